"""Arguments for field rotation and artificial planets, which `reduce` and `inject` share."""

import argparse
from collections.abc import Callable
from typing import Any

_ANGULAR_UNITS = ("arcsec", "mas")


def _triple(text: str, form: str) -> tuple[float, float, float]:
    try:
        first, second, contrast = (float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {form}") from None
    return first, second, contrast


def _by_pixel(text: str) -> tuple[float, float, float]:
    return _triple(text, "X,Y,CONTRAST (such as 80.5,64,1e-6)")


def _by_angle(text: str) -> tuple[str, float, float, float]:
    unit = next((name for name in _ANGULAR_UNITS if f"{name}," in text), "pix")
    return unit, *_triple(text.replace(f"{unit},", ",", 1), "SEP,PA,CONTRAST (such as 18,45,1e-6)")


def add_angles(add: Callable[..., object]) -> None:
    """Add the options that say where the parallactic angles come from."""
    add("--angles", metavar="F", help="text or FITS: the parallactic angle of each frame")
    add("--angle-offset", type=float, metavar="DEG", help="the instrument's, added to each angle")
    add("--site", metavar="LON,LAT", help="degrees east and north, to work the angles out")


def add_planets(add: Callable[..., object]) -> None:
    """Add the options that describe artificial planets."""
    add(
        "--planet",
        type=_by_pixel,
        action="append",
        metavar="X,Y,CONTRAST",
        help="a planet at a 0-based pixel; repeats",
    )
    add(
        "--planet-at",
        type=_by_angle,
        action="append",
        metavar="SEP,PA,CONTRAST",
        help="a planet by separation (pixels, or such as 0.2arcsec or 200mas) and degrees east of "
        "north; repeats",
    )
    add("--planets", metavar="F", help="a text file of planets")
    add("--fwhm", type=float, metavar="PIXELS", help="of the PSF; by default measured, or FWHM")
    add("--planet-noise", action="store_true", help="give the planets photon noise")
    add("--seed", type=int, default=0, metavar="N", help="of that noise (default: 0)")


def planets_of(args: argparse.Namespace) -> list[Any]:
    """Return the planets that `add_planets` collected."""
    planets = [*(args.planet or ()), *filter(None, [args.planets])]
    if args.planet_at:
        import astropy.units as u

        from ..finishing.planets import Planet

        for unit, separation, pa, contrast in args.planet_at:
            planets.append(Planet(separation=separation * u.Unit(unit), pa=pa, contrast=contrast))
    return planets
