"""Arguments that ``simulate``, ``probes`` and ``plan`` share."""

import argparse
import re
from typing import Any


def frame_size(text: str) -> tuple[int, int]:
    """Parse ``NXxNY`` into a shape (ny, nx)."""
    if (match := re.fullmatch(r"\s*(\d+)\s*[xX,]\s*(\d+)\s*", text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not NXxNY (such as 100x50)")
    return int(match[2]), int(match[1])


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that were given, so that the library's defaults hold."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
