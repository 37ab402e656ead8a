"""``cdisan tag``."""

import argparse
import logging

from .arguments import add_output
from .inspect import add_recording, recording_options

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_recording(parser)
    add_output(parser, "DIR", "the folder for the copies")
    add = parser.add_argument
    add("--table", action="store_true", help="write a FRAMES table instead of MODSEQ and MODSTART")
    add("--replace", action="store_true", help="ignore and replace the tags that the files have")


def run(args: argparse.Namespace) -> None:
    """Write the tagged copies."""
    from ..sources.tagging import write_tags

    paths = write_tags(
        args.inputs,
        args.output,
        table=args.table,
        replace=args.replace,
        overwrite=args.overwrite,
        **recording_options(args),
    )
    log.info("Wrote %d tagged file(s) to %s.", len(paths), args.output)
