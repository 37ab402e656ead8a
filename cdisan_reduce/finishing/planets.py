"""Artificial planets."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData

from ..errors import InputError
from ..geometry import Point
from ..headers import record_step
from ..instrument import sky
from .image import as_ccd, build, header_of, star_center, variance_of
from .star import describe_star


@dataclass(frozen=True, kw_only=True)
class Planet:
    """An artificial planet, placed by pixel or by separation and position angle.

    Parameters
    ----------
    contrast : float
        Its peak over the star's peak.
    x, y : float, optional
        Its 0-based pixel. When the field rotates, this is in the derotated image.
    separation : float or Quantity, optional
        Its distance from the star, in pixels, or as an angle if the plate scale is known.
    pa : float or Quantity, optional
        Its position angle in degrees, east of north.
    """

    contrast: float
    x: float | None = None
    y: float | None = None
    separation: Any = None
    pa: Any = None

    def __post_init__(self) -> None:
        given = [value is not None for value in (self.x, self.y, self.separation, self.pa)]
        if given not in ([True, True, False, False], [False, False, True, True]):
            raise InputError("a planet has no one position", "Give x and y, or separation and pa")
        values = [self.contrast, self.x, self.y, self.separation, self.pa]
        numbers = [u.Quantity(value).value for value in values if value is not None]
        if not np.isfinite(numbers).all() or (self.separation is not None and numbers[1] < 0):
            raise InputError(
                f"a planet has the contrast and position {', '.join(f'{n:g}' for n in numbers)}",
                "Give finite numbers, and a separation that is not negative",
            )

    def _pixel(self, center: Point, wcs: Any) -> Point:
        if self.x is not None and self.y is not None:
            return float(self.x), float(self.y)
        pa = u.Quantity(self.pa, u.deg).to_value(u.rad)
        offset = np.linalg.solve(sky.east_north(wcs, center), [math.sin(pa), math.cos(pa)])
        if u.Quantity(self.separation).unit.is_equivalent(u.arcsec):
            if sky.plate_scale(wcs) is None:
                raise InputError(
                    f"the separation is {self.separation}, but the plate scale is not known",
                    "Give --plate-scale, or the separation in pixels",
                )
            offset *= self.separation.to_value(u.arcsec)
        else:
            offset *= u.Quantity(self.separation, u.pix).value / np.hypot(*offset)
        return center[0] + float(offset[0]), center[1] + float(offset[1])


def as_planets(planets: Iterable[Any]) -> tuple[Planet, ...]:
    """Return Planets from Planets or (x, y, contrast) triples."""
    try:
        return tuple(
            item
            if isinstance(item, Planet)
            else Planet(**dict(zip(("x", "y", "contrast"), map(float, item), strict=True)))
            for item in planets
        )
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{planets!r} is not a list of planets", "Give Planets, or (x, y, contrast) triples"
        ) from None


def planet_pixels(planets: Iterable[Planet], center: Point, wcs: Any) -> np.ndarray:
    """Return the x and y of each planet, shape (planets, 2)."""
    return np.array([planet._pixel(center, wcs) for planet in planets]).reshape(-1, 2)


def before_turning(pixels: np.ndarray, center: Point, angle: float) -> np.ndarray:
    """Return where points lie in a frame that is still to be turned by `angle` degrees."""
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return center + (pixels - center) @ np.array([[cos, -sin], [sin, cos]])


def in_frame(pixels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Tell which points lie in a frame."""
    return np.all((pixels >= -0.5) & (pixels <= np.array(shape[::-1]) - 0.5), axis=-1)


def check_inside(pixels: np.ndarray, inside: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuse a planet that is not `inside` the frame."""
    for x, y in pixels[~inside]:
        raise InputError(
            f"the planet at {x:g},{y:g} is outside the {shape[1]} x {shape[0]} frame",
            "Give 0-based X,Y within it",
        )


def add_planets(
    image: CCDData,
    planets: Iterable[Planet | tuple[float, float, float]],
    *,
    psf: Any = "airy",
    fwhm: float | None = None,
    psf_peak: float | None = None,
    center: Point | None = None,
) -> CCDData:
    """Add planets to a reduced image.

    A planet passes through I_p1 and I_p2 unchanged, so but for its photon noise this equals
    injecting it into the raw frames.

    Parameters
    ----------
    image : CCDData
        The image, which is not changed. An array will do.
    planets : iterable
        `Planet` objects, or (x, y, contrast) triples.
    psf : ndarray, CCDData, "airy" or "gaussian"
        Their shape.
    fwhm : float, optional
        The width of a model in pixels. By default the card ``FWHM``.
    psf_peak : float or Quantity, optional
        The star's peak, for an image that is not in contrast. By default the card ``PSFPEAK``,
        or the peak of `psf`.
    center : pair of float, optional
        The star's x and y. By default from ``STARX`` and ``STARY``, the WCS or the middle pixel.

    Returns
    -------
    CCDData
        With the same variance, mask and WCS.
    """
    ccd, chosen = as_ccd(image), as_planets(planets)
    star = describe_star(ccd, fwhm, psf, psf_peak)
    pixels = planet_pixels(chosen, star_center(ccd, center), ccd.wcs)
    check_inside(pixels, in_frame(pixels, ccd.shape), ccd.shape)
    data, header = ccd.data.astype(float), header_of(ccd)
    for planet, (x, y) in zip(chosen, pixels, strict=True):
        star.shape.add(data, x, y, planet.contrast * star.peak)
        record_step(header, "add a planet", x=x, y=y, contrast=planet.contrast, fwhm=star.fwhm)
    good = np.isfinite(data) & (ccd.mask is None or ~ccd.mask)
    return build(data, good, variance_of(ccd), ccd.flags, unit=ccd.unit, wcs=ccd.wcs, header=header)
