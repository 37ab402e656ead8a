"""Artificial planets."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.table import Row, Table

from ..errors import InputError
from ..geometry import Point
from ..headers import record_step
from ..instrument import sky
from .image import ImageLike, as_ccd, build, header_of, names_its_file, variance_of
from .star import describe_star


def _checked(name: str, value: Any, units: list[u.UnitBase]) -> Any:
    """Return a finite number in the first of `units`, or a Quantity that is in another."""
    for unit in units:
        with suppress(TypeError, ValueError):
            converted = u.Quantity(value, unit)
            if np.isfinite(converted) and not (name == "separation" and converted < 0):
                return float(converted.value) if unit is units[0] else value
    raise InputError(
        f"a planet's {name} is {value}",
        "Give finite numbers or Quantities of the right kind, and no negative separation",
    )


@dataclass(frozen=True, kw_only=True)
class Planet:
    """An artificial planet, placed by pixel or by separation and position angle.

    Parameters
    ----------
    contrast : float
        Its peak over the star's peak.
    x, y : float or Quantity, optional
        Its 0-based pixel. When the field rotates, this is in the derotated image.
    separation : float or Quantity, optional
        Its distance from the star, in pixels, or as an angle if the plate scale is known.
    pa : float or Quantity, optional
        Its position angle in degrees, east of north.

    Examples
    --------
    >>> by_pixel = Planet(x=50, y=40, contrast=1e-6)
    >>> on_sky = Planet(separation=200 * u.mas, pa=40 * u.deg, contrast=1e-6)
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
        kinds = {"contrast": [u.one], "x": [u.pix], "y": [u.pix], "pa": [u.deg]}
        for name, units in (kinds | {"separation": [u.pix, u.arcsec]}).items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked(name, value, units))

    def _pixel(self, center: Point, wcs: Any) -> Point:
        if self.x is not None and self.y is not None:
            return self.x, self.y
        pa = math.radians(self.pa)
        offset = np.linalg.solve(sky.east_north(wcs, center), [math.sin(pa), math.cos(pa)])
        if isinstance(self.separation, u.Quantity):
            if sky.plate_scale(wcs) is None:
                raise InputError(
                    f"the separation is {self.separation}, but the plate scale is not known",
                    "Give `plate_scale`, or the separation in pixels",
                )
            offset *= self.separation.to_value(u.arcsec)
        else:
            offset *= self.separation / np.hypot(*offset)
        return center[0] + float(offset[0]), center[1] + float(offset[1])


def _as_planet(item: Any) -> Planet:
    if isinstance(item, Row):
        place = ("x", "y") if "x" in item.colnames else ("separation", "pa")
        columns = (item.table[name] for name in (*place, "contrast"))
        values = (
            u.Quantity(each)[item.index] if each.unit else each[item.index] for each in columns
        )
        return Planet(**dict(zip((*place, "contrast"), values, strict=True)))
    if isinstance(item, Planet):
        return item
    x, y, contrast = item
    return Planet(x=x, y=y, contrast=contrast)


def as_planets(planets: Any) -> tuple[Planet, ...]:
    """Return Planets from Planets, (x, y, contrast) triples, or the rows of a table."""
    try:
        return tuple(map(_as_planet, [planets] if isinstance(planets, Planet | Row) else planets))
    except InputError:
        raise
    except (TypeError, ValueError, KeyError):
        raise InputError(
            f"{planets!r} is not a list of planets",
            "Give Planets, (x, y, contrast) triples, or a table with those columns",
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


@names_its_file
def add_planets(
    image: ImageLike,
    planets: Iterable[Planet | tuple[float, float, float]] | Table,
    *,
    psf: Any = "airy",
    fwhm: float | u.Quantity | None = None,
    psf_peak: float | u.Quantity | None = None,
    center: Point | None = None,
) -> CCDData:
    """Add planets to a reduced image.

    A planet passes through I_p1 and I_p2 unchanged, so but for its photon noise this equals
    injecting it into the raw frames.

    Parameters
    ----------
    image : CCDData, Reduction, path or array
        The image, which is not changed. Of a Reduction, the best one.
    planets : iterable or astropy.table.Table
        `Planet` objects, (x, y, contrast) triples, or a table such as `detect` and `inject`
        return: ``contrast`` with ``x`` and ``y``, or with ``separation`` and ``pa``.
    psf : array, CCDData, path, "airy" or "gaussian"
        Their shape.
    fwhm : float or Quantity, optional
        The width of a model, in pixels or as an angle. By default the card ``FWHM``.
    psf_peak : float or Quantity, optional
        The star's peak, for an image that is not in contrast. By default the card ``PSFPEAK``,
        or the peak of `psf`.
    center : pair of float, optional
        The star's x and y. By default from ``STARX`` and ``STARY``, the WCS or the middle pixel.

    Returns
    -------
    CCDData
        With the same variance, mask and WCS.

    Examples
    --------
    >>> image = add_planets(np.zeros((64, 64)), [(50, 40, 2e-6)], fwhm=3)
    >>> print(f"{image.data[40, 50]:.1e}")
    2.0e-06
    """
    ccd, chosen = as_ccd(image), as_planets(planets)
    star = describe_star(ccd, fwhm, center, psf, psf_peak)
    pixels = planet_pixels(chosen, star.center, ccd.wcs)
    check_inside(pixels, in_frame(pixels, ccd.shape), ccd.shape)
    data, header = ccd.data.astype(float), header_of(ccd)
    for planet, (x, y) in zip(chosen, pixels, strict=True):
        star.shape.add(data, x, y, planet.contrast * star.peak)
        record_step(header, "add a planet", x=x, y=y, contrast=planet.contrast, fwhm=star.fwhm)
    good = np.isfinite(data) & (ccd.mask is None or ~ccd.mask)
    return build(data, good, variance_of(ccd), ccd.flags, unit=ccd.unit, wcs=ccd.wcs, header=header)
