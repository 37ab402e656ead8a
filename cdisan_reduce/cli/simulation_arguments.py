"""Flags of ``simulate``, ``probes`` and ``plan``, made from the tables of their parameters."""

import argparse
import re
from collections.abc import Collection
from typing import Any

from ..simulation.parameters import Number


def numbers(text: str) -> tuple[float, ...]:
    """Parse numbers that are separated by commas."""
    return tuple(float(part) for part in text.split(","))


def frame_size(text: str) -> tuple[int, int]:
    """Parse ``NXxNY`` into a shape (ny, nx)."""
    if (match := re.fullmatch(r"\s*(\d+)\s*[xX,]\s*(\d+)\s*", text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not NXxNY (such as 100x50)")
    return int(match[2]), int(match[1])


def number(text: str) -> float:
    """Parse a number. A whole one keeps all its digits, as a seed must."""
    return int(text) if text.isdecimal() else float(text)


def add_flags(group: Any, parameters: dict[str, Number], required: Collection[str] = ()) -> None:
    """Add a flag for each parameter to a parser or to one of its groups."""
    for name, each in parameters.items():
        flags = ["--size" if name == "shape" else f"--{name.replace('_', '-')}"]
        if len(each.symbol) == 1:
            flags.insert(0, f"-{each.symbol}")
        kind = frame_size if name == "shape" else number if each.length == 1 else numbers
        shown = {"metavar": each.symbol, "help": each.help}
        group.add_argument(*flags, dest=name, type=kind, required=name in required, **shown)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that were given, so that the library's defaults hold."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
