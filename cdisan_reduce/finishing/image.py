"""What every finishing step reads from an image, and how it writes one."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from numpy.typing import NDArray

from .. import dq
from ..errors import InputError
from ..geometry import Bools, Floats, Point
from ..headers import as_header

log = logging.getLogger(__name__)


def as_ccd(image: Any, ndim: int = 2) -> CCDData:
    """Wrap an array, masked array or Quantity; a plain array is taken to be in contrast."""
    if np.ndim(image.data if isinstance(image, CCDData) else image) != ndim:
        raise InputError(
            f"the data have shape {np.shape(image)}",
            "Give a 2-D image" if ndim == 2 else "Give a cube of shape (frames, ny, nx)",
        )
    if isinstance(image, CCDData):
        return image
    return CCDData(
        np.asarray(image),
        unit=getattr(image, "unit", u.dimensionless_unscaled),
        mask=np.ma.getmaskarray(image) if np.ma.isMaskedArray(image) else None,
    )


def variance_of(ccd: CCDData) -> NDArray | None:
    """Return an uncertainty of any type as a variance, or None if it holds nothing positive."""
    if ccd.uncertainty is None:
        return None
    variance = ccd.uncertainty
    if not isinstance(variance, VarianceUncertainty):
        with np.errstate(divide="ignore"):
            variance = variance.represent_as(VarianceUncertainty)
    values = u.Quantity(variance.array, variance.unit or ccd.unit**2, copy=False)
    values = np.broadcast_to(values.to_value(ccd.unit**2), ccd.shape)
    return values if np.any((values > 0) & (values < np.inf)) else None


@dataclass(frozen=True)
class Planes:
    """An image as plain arrays, which hold zero wherever it is not `good`."""

    data: Floats
    good: Bools
    variance: Floats | None

    @classmethod
    def clean(cls, data: NDArray, mask: Any = None, variance: NDArray | None = None) -> Self:
        """Rule out what is masked, and what has no finite value or variance."""
        good = np.isfinite(data)
        if mask is not None:
            good &= np.asarray(mask) == 0
        if variance is not None:
            good &= (variance >= 0) & (variance < np.inf)
            variance = np.where(good, variance, 0).astype(np.float64)
        return cls(np.where(good, data, 0).astype(np.float64), good, variance)

    @classmethod
    def of(cls, ccd: CCDData) -> Self:
        """Unpack an image."""
        return cls.clean(ccd.data, ccd.mask, variance_of(ccd))


def header_of(ccd: CCDData) -> fits.Header:
    """Return a copy of an image's metadata as a FITS header."""
    return as_header(ccd.meta).copy()


def card(ccd: CCDData, name: str) -> float | None:
    """Return a card of an image if it holds a finite number."""
    found = ccd.meta.get(name)
    is_number = isinstance(found, int | float | np.number) and not isinstance(found, bool)
    return float(found) if is_number and np.isfinite(found) else None


def build(
    data: NDArray,
    good: Bools,
    variance: NDArray | None,
    flags: NDArray | None,
    *,
    unit: u.UnitBase,
    wcs: Any,
    header: fits.Header,
) -> CCDData:
    """Pack arrays as an image whose mask and DQ bits agree."""
    ccd = CCDData(data, unit=unit, mask=~good, wcs=wcs and wcs.deepcopy(), meta=header)
    if variance is not None:
        ccd.uncertainty = VarianceUncertainty(variance)
    flags = np.zeros(data.shape, np.uint32) if flags is None else np.array(flags, np.uint32)
    flags[~good] |= dq.DO_NOT_USE
    ccd.flags = flags
    return ccd


def positive(value: Any, name: str, unit: Any = None) -> float:
    """Return a positive, finite number, from a Quantity in `unit` too."""
    try:
        number = float(u.Quantity(value, unit).value)
    except (TypeError, ValueError):
        number = np.nan
    if not 0 < number < np.inf:
        raise InputError(
            f"{name} is {value}", f"Give a positive number{f' ({unit})' if unit else ''}"
        )
    return number


def psf_width(ccd: CCDData, fwhm: Any, default: float | None = None) -> float:
    """Return the PSF's FWHM in pixels: the one given, the card ``FWHM``, or `default`."""
    if fwhm is None:
        fwhm = card(ccd, "FWHM") or default
    if fwhm is None:
        raise InputError("the width of the PSF is not known", "Give --fwhm, in pixels, or --psf")
    width = positive(fwhm, "the FWHM", u.pix)
    if not 1 <= width <= max(*ccd.shape[-2:], default or 0):
        raise InputError(
            f"the FWHM is {width:g}", "Give it in pixels, from 1 to the size of the image"
        )
    return width


def locate_star(ccd: CCDData, center: Any = None) -> tuple[Point, str]:
    """Return the star's 0-based x and y, and where they come from."""
    ny, nx = ccd.shape[-2:]
    x, y = card(ccd, "STARX"), card(ccd, "STARY")
    source = "STARX and STARY"
    if center is not None:
        try:
            x, y = u.Quantity(center, u.pix).value
        except (TypeError, ValueError):
            x = y = np.nan
        if not (abs(x - nx / 2) < 2 * max(nx, ny) and abs(y - ny / 2) < 2 * max(nx, ny)):
            raise InputError(
                f"the star's position {center} is not in or near the {nx} x {ny} frame",
                "Give X,Y in 0-based pixels",
            )
        source = "the option"
    elif x is None or y is None:
        x, y = (np.nan, np.nan) if ccd.wcs is None else ccd.wcs.wcs.crpix[:2] - 1
        source = "the reference pixel of the WCS"
        if not (-0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5):
            x, y, source = nx // 2, ny // 2, "the middle pixel"
    return (float(x), float(y)), source


def star_center(ccd: CCDData, center: Any = None) -> Point:
    """Return the star's 0-based x and y, and log where they come from."""
    found, source = locate_star(ccd, center)
    log.info("The star is taken to be at %g,%g, from %s.", *found, source)
    return found
