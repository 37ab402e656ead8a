"""``cdisan stack``."""

import argparse
import logging

from .arguments import add_output
from .finishing_arguments import add_center, add_stacking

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
    from ..instrument import sky
    from ..io.cards import Cards
    from ..io.output import check_outputs
    from ..io.products import write_product
    from ..io.wcs import celestial_wcs, wcs_cards

    check_outputs([args.output], inputs=[args.cube, args.angles], overwrite=args.overwrite)
    options = {name: getattr(args, name) for name in ("center", "adi", "combine", "pad", "modes")}
    image = stack(args.cube, args.angles, **options)
    if not sky.plate_scale(image.wcs) or args.plate_scale is not None or args.pointing is not None:
        center, north = (image.meta["STARX"], image.meta["STARY"]), sky.north_of(image.wcs)
        given = {"plate_scale": args.plate_scale, "pointing": args.pointing}
        wcs = celestial_wcs(image.meta + wcs_cards(image.wcs), image.shape, cards=Cards(), **given)
        from_cards = north is sky.North.KNOWN and not sky.has_sky_axes(wcs)
        image.wcs = sky.oriented(
            wcs,
            center,
            north,
            mirrored=sky.is_mirrored(image.wcs, center),
            pointing=sky.header_place(image.meta, Cards()) if from_cards else None,
        )
    write_product(image, args.output, overwrite=args.overwrite)
    log.info("Wrote %s, from %d frames.", args.output, image.meta["NCOMBINE"])
