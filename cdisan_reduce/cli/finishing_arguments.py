"""Arguments that the finishing commands share."""

import argparse
from typing import Any

from .arguments import pixel


def add_center(parser: argparse.ArgumentParser) -> None:
    """Add ``--center``."""
    parser.add_argument(
        "--center",
        type=pixel,
        metavar="X,Y",
        help="0-based position of the star; by default from STARX and STARY, else the WCS's "
        "reference pixel, else pixel n // 2",
    )


def add_star(parser: argparse.ArgumentParser) -> None:
    """Add what `detect` and `contrast` need to know about the star and the noise."""
    add = parser.add_argument
    add("--fwhm", type=float, metavar="PIXELS", help="of the PSF; by default from --psf or FWHM")
    add_center(parser)
    add("--psf", metavar="F", help="a planet's shape: the unocculted star, 'airy' or 'gaussian'")
    add("--psf-peak", type=float, metavar="V", help="the star's peak, if IMAGE is not in contrast")
    add(
        "--no-weights",
        dest="weighted",
        action="store_false",
        help="ignore what the image's variance says of how its noise changes",
    )
    add(
        "--test",
        choices=["matched", "ring"],
        help="a matched filter over the whole region's noise, or one ring's apertures; "
        "by default the first, except after ADI of frames without probes",
    )
    add("--region", metavar="F", help="an image that is not zero where to search")
    add(
        "--reduction",
        metavar="DIR",
        help="the folder with IMAGE's coherent.fits and parts.fits; by default that of IMAGE",
    )


def add_stacking(parser: argparse.ArgumentParser, *, required: bool) -> None:
    """Add the options for derotating a cube."""
    add = parser.add_argument
    add(
        "--angles",
        required=required,
        metavar="F",
        help="text or FITS: the degrees by which to turn each frame counter-clockwise",
    )
    add("--adi", choices=["median", "pca"], help="first subtract what stays fixed in the frames")
    add("--modes", type=int, metavar="N", help="of PCA; by default those above the noise, up to 10")
    add("--combine", choices=["mean", "median"], default="mean", help="(default: mean)")


def star_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that `add_star` stands for."""
    names = ("fwhm", "center", "psf", "psf_peak", "weighted", "test", "region", "reduction")
    return {name: getattr(args, name) for name in names}
