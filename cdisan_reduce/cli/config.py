"""``cdisan config``."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="the file to write (default: standard output)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")


def run(args: argparse.Namespace) -> None:
    """Write the template."""
    from ..io.output import check_outputs, write_text
    from ..settings.reference import template

    if args.output is None:
        print(template(), end="")
    else:
        check_outputs([args.output], overwrite=args.overwrite)
        write_text(args.output, template())
