"""``cdisan merge``."""

import argparse
import logging
from collections.abc import Mapping

from .arguments import add_output

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "parts", nargs="+", metavar="MOMENTS", help="moments files or their folders"
    )
    add_output(parser, "DIR", "folder for the products")
    parser.add_argument(
        "--theta", metavar="DEG", help="as in reduce; by default, that of the parts"
    )
    parser.add_argument("--probe-phases", metavar="DEG,...|F", help="likewise")
    parser.add_argument("--bandwidth", type=float, metavar="FRACTION", help="likewise")
    parser.add_argument("--pixel-width", type=float, metavar="PIXELS", help="likewise")
    parser.add_argument(
        "--allow-unprobed", action="store_true", help="accept images with every pixel masked"
    )


def run(args: argparse.Namespace) -> None:
    """Merge the parts."""
    from ..api.merge import merge

    names = (
        "theta",
        "probe_phases",
        "bandwidth",
        "pixel_width",
        "allow_unprobed",
        "output",
        "overwrite",
    )
    result = merge(args.parts, **{name: getattr(args, name) for name in names})
    what = (
        f"{len(result)} bands" if isinstance(result, Mapping) else f"{result.moments.n_sets} sets"
    )
    log.info("Wrote the products of %s in %s.", what, args.output)
