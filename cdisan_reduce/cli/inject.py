"""``cdisan inject``."""

import argparse

from ..settings.schema import INJECTING
from .arguments import add_output, keywords_of
from .inspect import add_recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    names = [name for name in INJECTING if name != "planet_psf"]
    add_recording(
        parser, names, psf={"default": "airy", "help": "The star: a file, gaussian or airy."}
    )
    add_output(parser, "DIR", "the folder for the copies")
    parser.add_argument(
        "--rotate", action=argparse.BooleanOptionalAction, help="follow the field's rotation"
    )


def run(args: argparse.Namespace) -> None:
    """Write the copies."""
    from ..api.inject import inject

    options = keywords_of(args) | {"rotate": args.rotate, "overwrite": args.overwrite}
    inject(args.inputs, args.output, noise=options.pop("planet_noise"), **options)
