"""Arguments that several commands share."""

import argparse
import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from ..settings.schema import OPTIONS

_PLANET_FLAGS = {
    "--planet": ("X,Y,CONTRAST", "A planet at a pixel, counted from 0. It repeats."),
    "--planet-at": (
        "SEP,PA,CONTRAST",
        "A planet by separation (pixels, 0.2arcsec or 200mas) and degrees east of north.",
    ),
}


def pixel(text: str) -> tuple[float, float]:
    """Parse a 0-based position ``X,Y``."""
    try:
        x, y = (float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not X,Y (such as 63.5,64)") from None
    return x, y


def add_settings(parser: argparse.ArgumentParser, names: Iterable[str], **more: Any) -> None:
    """Add ``--config``, and a flag for each named option. `more` has extra keywords for some."""
    parser.add_argument(
        "--config", metavar="F", help="TOML settings, which flags override; see `cdisan config`"
    )
    groups: dict[str, Any] = {}
    for name in names:
        group, kind, meaning, default, _ = OPTIONS[name]
        if group not in groups:
            groups[group] = parser.add_argument_group(group).add_argument
        how: dict[str, Any] = {"metavar": kind.metavar}
        if kind.type is bool:
            how = {"action": argparse.BooleanOptionalAction}
        elif name in ("dark", "planets", "window"):
            how["action"] = "append"
        how["help"] = meaning if default is None else f"{meaning} The default is {default}."
        groups[group](f"--{name.replace('_', '-')}", **how | more.get(name, {}))
        if name == "planets":
            for flag, (form, meaning) in _PLANET_FLAGS.items():
                parse = partial(_planet, form)
                groups[group](
                    flag, dest=name, type=parse, action="append", metavar=form, help=meaning
                )


def keywords_of(args: argparse.Namespace) -> dict[str, Any]:
    """Return what the flags of `add_settings` hold, as keywords."""
    # The truth table lists the planets by pixel first, then those of files, then those by angle.
    order: list[type] = [list, str, dict]
    (vars(args).get("planets") or []).sort(key=lambda each: order.index(type(each)))
    return {name: item for name, item in vars(args).items() if name in ("config", *OPTIONS)}


def _planet(form: str, text: str) -> Any:
    try:
        first, second, contrast = text.split(",")
        if form.startswith("X"):
            return [float(first), float(second), float(contrast)]
        number, unit = re.split(r"(?<=[\d.])\s*(?=arcsec$|mas$|$)", first.strip(), maxsplit=1)
        separation = f"{float(number)!r} {unit}" if unit else float(number)
        return {"separation": separation, "pa": float(second), "contrast": float(contrast)}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {form} (such as 18,45,1e-6)") from None


def with_flags(message: str, flags: Mapping[str, list[str]]) -> str:
    """Turn the library's keywords, such as `` `pad=True` ``, into this command's flags."""

    def flag(match: re.Match[str]) -> str:
        name, given = match.groups()
        if name not in flags:
            return match[0]
        if given == "False":
            return flags[name][-1] if flags[name][-1].startswith("--no-") else match[0]
        first = next(each for each in flags[name] if each.startswith("--"))
        return first if given in (None, "True") else f"{first} {given}"

    return re.sub(r"`(\w+)(?:=([^`]*))?`", flag, message)


def add_output(parser: argparse.ArgumentParser, metavar: str, what: str) -> None:
    """Add ``-o`` and ``--overwrite``."""
    parser.add_argument("-o", "--output", required=True, metavar=metavar, help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")
