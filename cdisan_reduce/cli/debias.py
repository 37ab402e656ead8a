"""``cdisan debias``."""

import argparse
import logging

from ..errors import about
from .arguments import add_output
from .finishing_arguments import add_center

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("image", metavar="IMAGE", help="a product of reduce or stack, or any image")
    add_output(parser, "F", "the image less the surface, with the surface in extension BIAS")
    add(
        "--method",
        choices=["auto", "median", "poly", "mesh", "radial"],
        default="auto",
        help="the default, auto, is a polynomial plus a radial profile",
    )
    add("--regions", metavar="LABELS.fits", help="fit each label apart; label 0 is left alone")
    add("--fwhm", type=float, metavar="PIXELS", help="of a source; by default FWHM, or else 3")
    add_center(parser)
    add("--degree", type=int, metavar="N", help="of the polynomial; by default, from the data")
    add("--box", type=int, metavar="PIXELS", help="side of the mesh's boxes (default: 4 FWHM)")


def run(args: argparse.Namespace) -> None:
    """Remove the surface."""
    import numpy as np

    from ..finishing.bias import remove_bias
    from ..finishing.bias_model import region_labels
    from ..io.output import check_outputs
    from ..io.products import read_array, read_product, write_product

    check_outputs([args.output], inputs=[args.image, args.regions], overwrite=args.overwrite)
    image, regions = read_product(args.image), None
    if args.regions is not None:
        with about(args.regions):
            regions = region_labels(read_array(args.regions, what="map of regions")[0], image.shape)
    options = {name: getattr(args, name) for name in ("method", "fwhm", "center", "degree", "box")}
    with about(args.image):
        clean = remove_bias(image, regions=regions, **options)
    surface = np.subtract(image.data, clean.data, out=np.zeros(image.shape), where=~clean.mask)
    extensions = {"BIAS": surface * image.unit}
    if regions is not None:
        extensions["REGIONS"] = regions.astype(np.int32)
    write_product(clean, args.output, overwrite=args.overwrite, extensions=extensions)
    log.info("Wrote %s.", args.output)
