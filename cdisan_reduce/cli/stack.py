"""``cdisan stack``."""

import argparse
import logging

from ..errors import about
from .arguments import add_output
from .finishing_arguments import add_center, add_stacking, cube_and_angles

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("cube", metavar="CUBE", help="a FITS cube, with or without UNCERT and MASK")
    add_output(parser, "F", "the combined image, north up")
    add_stacking(parser, required=True)
    add_center(parser)
    add("--pad", action="store_true", help="enlarge the image, so that nothing turns out of it")
    add("--plate-scale", type=float, metavar="ARCSEC", help="per pixel, for a cube without a WCS")
    add("--pointing", metavar="RA,DEC", help="of the star, for a cube without a WCS")


def run(args: argparse.Namespace) -> None:
    """Derotate and combine the cube."""
    from ..finishing.stacking import stack
    from ..io.cards import Cards
    from ..io.output import check_outputs
    from ..io.products import write_product
    from ..io.wcs import celestial_wcs, wcs_cards

    check_outputs([args.output], inputs=[args.cube, args.angles], overwrite=args.overwrite)
    cube, angles = cube_and_angles(args.cube, args.angles)
    with about(args.cube):
        image = stack(
            cube, angles, center=args.center, adi=args.adi, combine=args.combine, pad=args.pad
        )
        if image.wcs is None or args.plate_scale is not None or args.pointing is not None:
            header = image.meta + (wcs_cards(image.wcs) if image.wcs else [])
            image.wcs = celestial_wcs(
                header,
                image.shape,
                cards=Cards(),
                plate_scale=args.plate_scale,
                pointing=args.pointing,
            )
    write_product(image, args.output, overwrite=args.overwrite)
    log.info("Wrote %s, from %d frames.", args.output, len(angles))
