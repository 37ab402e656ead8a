"""``cdisan detect``."""

import argparse
import logging
import os

from ..errors import InputError
from .arguments import add_output
from .finishing_arguments import add_star, star_options

log = logging.getLogger(__name__)

_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("image", metavar="IMAGE", help="a product of reduce, debias or stack, or any image")
    add_output(parser, "T.ecsv", "the table of candidates, best first")
    add_star(parser)
    add("--threshold", type=float, metavar="S", help="the least S/N to list")
    add(
        "--sigma",
        type=float,
        metavar="S",
        help="the least significance to list, in Gaussian sigma; 5 if there is no --threshold",
    )
    add("--snr-map", metavar="F", help="also write the S/N map")


def run(args: argparse.Namespace) -> None:
    """List the candidates."""
    from ..finishing.candidates import detect
    from ..finishing.rings import snr_map
    from ..finishing.search import SECURE_SIGMA
    from ..io.output import check_outputs
    from ..io.products import write_product, write_table

    outputs = [path for path in (args.output, args.snr_map) if path is not None]
    if len(set(map(os.path.realpath, outputs))) < len(outputs):
        raise InputError("this is both the table and the S/N map", "Give two names", args.output)
    check_outputs(outputs, inputs=[args.image, args.psf, args.region], overwrite=args.overwrite)
    table = detect(args.image, threshold=args.threshold, sigma=args.sigma, **star_options(args))
    table.meta["image"] = args.image
    if args.snr_map is not None:
        secure = table[~(table["significance"] < SECURE_SIGMA)].iterrows("x", "y")
        star = {name: table.meta[name] for name in ("fwhm", "center")}
        snr = snr_map(args.image, exclude=secure, weighted=args.weighted, **star)
        write_product(snr, args.snr_map, overwrite=args.overwrite)
    write_table(table, args.output, overwrite=args.overwrite)
    for row in table[:_SHOWN]:
        log.info(
            "  x %(x).2f  y %(y).2f  separation %(separation).2f  pa %(pa).1f  "
            "contrast %(contrast).3g +- %(contrast_err).2g  "
            "S/N %(snr).1f (%(significance).1f sigma)  %(verdict)s: %(reason)s",
            dict(row),
        )
    if len(table):
        log.info("pa is in %s.", table["pa"].description)
    log.info("Wrote %s, with %d candidate(s).", args.output, len(table))
