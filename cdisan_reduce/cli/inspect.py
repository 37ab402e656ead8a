"""``cdisan inspect``."""

import argparse
from collections.abc import Iterable
from typing import Any

from ..settings.schema import options_of
from .arguments import add_settings, keywords_of, with_flags


def add_recording(parser: argparse.ArgumentParser, names: Iterable[str] = (), **more: Any) -> None:
    """Add the inputs, and the named options or else those that say how to read the frames."""
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or patterns")
    add_settings(parser, names or options_of("frames"), **more)


def recording_options(args: argparse.Namespace, *more: str) -> dict:
    """Return the keywords `sequence`, `start`, `cards` and `more`, from flags and configuration."""
    from ..instrument.cameras import first_headers
    from ..settings.config import load_settings

    settings = load_settings(**keywords_of(args)).for_headers(first_headers(args.inputs))
    named = {name: getattr(settings, name) for name in ("sequence", "start", *more)}
    return named | {"cards": settings.card_names}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_recording(parser, options_of("frames", "bands"))


def run(args: argparse.Namespace) -> None:
    """Print what the recording holds."""
    from ..sources.summary import inspect

    summary = inspect(args.inputs, **recording_options(args, *options_of("bands")))
    print(with_flags(str(summary), args.flags))
