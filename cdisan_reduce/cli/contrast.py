"""``cdisan contrast``."""

import argparse
import logging
from pathlib import Path
from typing import Any

from ..errors import InputError, about
from .arguments import add_output
from .finishing_arguments import add_stacking, add_star, star_options

log = logging.getLogger(__name__)

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("image", metavar="IMAGE", help="a product or any image; with --angles, a cube")
    add_output(parser, "T.ecsv", "the table of limits")
    add("--plot", metavar="F", help="PNG, PDF or SVG; by default a PNG named like the table")
    add_star(parser)
    add("--sigma", type=float, default=5.0, metavar="S", help="significance (default: 5)")
    add(
        "--moments",
        metavar="F",
        help="gives the raw contrast and the photon limit; by default the moments.fits beside "
        "IMAGE, if it is from the same reduction",
    )
    add_stacking(parser, required=False)


def _beside(args: argparse.Namespace, image: Any) -> dict[str, Any]:
    """Return the raw image and the photon limit, if the image's moments can be found."""
    from ..finishing.context import same_recording
    from ..moments.moments import Moments
    from ..products.reduction import solve

    path = Path(args.moments or Path(args.image).with_name("moments.fits"))
    if args.moments is None and not ("NSETS" in image.meta and path.is_file()):
        log.info("There is no raw contrast or photon limit without --moments.")
        return {}

    reduction = solve(Moments.read(path), quiet=True)
    raw = reduction.raw
    if args.moments is None and not same_recording(raw, image):
        log.warning("%s is from another reduction. Give the right one with --moments.", path)
        return {}
    raw.mask = reduction.best.mask
    return {"raw": raw, "photon_limit": reduction.photon_limit}


def run(args: argparse.Namespace) -> None:
    """Measure the limit, and plot it."""
    from ..finishing.limits import contrast_curve
    from ..finishing.plots import plot_contrast
    from ..io.fitsfiles import open_fits
    from ..io.output import atomic_path, check_outputs
    from ..io.products import read_product, write_table

    check_outputs([args.output], overwrite=args.overwrite)
    plot = Path(args.plot or Path(args.output).with_suffix(".png"))
    if plot.suffix.lower() not in _PLOT_SUFFIXES or plot.resolve() == Path(args.output).resolve():
        raise InputError(
            "the plot cannot have this name", "Give --plot a PNG, PDF or SVG file of its own", plot
        )
    moments = args.moments or Path(args.image).parent / "moments.fits"
    inputs = [args.image, args.psf, args.region, args.angles, moments]
    check_outputs([args.output, plot], inputs=inputs, overwrite=args.overwrite)
    options = star_options(args) | {"angles": args.angles}
    image = read_product(args.image, 2 if args.angles is None else 3)
    with open_fits(args.image, "image") as hdus:
        if image.meta.get("BIASREG") and "REGIONS" in hdus:
            options["regions"] = hdus["REGIONS"].data
    with about(args.image):
        options |= _beside(args, image)
        curve = contrast_curve(
            args.image,
            sigma=args.sigma,
            adi=args.adi,
            modes=args.modes,
            combine=args.combine,
            **options,
        )
    curve.meta["image"] = args.image
    with atomic_path(plot) as partial:
        plot_contrast(curve, title=str(image.meta.get("OBJECT", ""))).savefig(partial)
        write_table(curve, args.output, overwrite=args.overwrite)
    if len(curve):
        deepest = curve[curve["contrast"].argmin()]
        log.info("The deepest limit is %(contrast).3g, at %(separation).1f pixels.", dict(deepest))
    log.info("Wrote %s and %s.", args.output, plot)
