"""The public interface only grows."""

import argparse
import dataclasses
import importlib
import inspect
from pathlib import Path

from cdisan_reduce.cli.main import COMMANDS
from cdisan_reduce.settings.schema import OPTIONS, REDUCING, options_of

# Members of public classes that their docstrings declare internal.
INTERNAL = {
    "Scene": {"imaged", "response", "quadrature"},
    "Moments": {"sums", "windows", "flags", "cycle", "timed", "ledger", "header", "theta", "gain"}
    | {"phases", "modulation", "corrected"},
}
NOT_CONSTRUCTED = {"Moments", "Reduction", "Summary", "Plan", "ProbeDesign"}


def parameters(name, function):
    yield name
    for index, each in enumerate(inspect.signature(function).parameters.values()):
        place = (
            f"position {index}"
            if each.kind == each.POSITIONAL_OR_KEYWORD
            else each.kind.name.lower()
        )
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}({each.name}{default}) {place}"


def members(name, cls):
    short = cls.__name__
    yield from [name] if short in NOT_CONSTRUCTED else parameters(name, cls)
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    ours = [base for base in cls.__mro__ if base.__module__.startswith("cdisan_reduce")]
    for member in set(fields).union(*map(vars, ours)) - INTERNAL.get(short, set()):
        if not member.startswith("_"):
            found = getattr(cls, member, None)
            yield from (
                parameters(f"{name}.{member}", found)
                if inspect.isfunction(found)
                else [f"{name}.{member}"]
            )


def public_interface():
    for package in ("", ".finishing", ".simulation", ".night"):
        module = importlib.import_module(f"cdisan_reduce{package}")
        for name in module.__all__:
            found = getattr(module, name)
            describe = members if inspect.isclass(found) else parameters
            yield from describe(f"{module.__name__}.{name}", found)
    yield "cdisan_reduce.reduce(cards = None) keyword_only"
    for name in set(options_of(*REDUCING, "workers")) - {"workers"}:
        yield f"cdisan_reduce.reduce({name} = {OPTIONS[name].default!r}) keyword_only"
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"cdisan_reduce.cli.{command}").add_arguments(parser)
        for action in parser._actions:
            yield from (
                f"cdisan {command} {flag}" for flag in action.option_strings or [action.metavar]
            )


def test_the_public_interface_is_the_recorded_one():
    recorded = set(Path(__file__).with_name("public_api.txt").read_text().splitlines())
    present = set(public_interface())
    assert not recorded - present, "released names must keep working"
    assert not present - recorded, "add new public names to public_api.txt, deliberately"


if __name__ == "__main__":
    print(*sorted(set(public_interface())), sep="\n")
