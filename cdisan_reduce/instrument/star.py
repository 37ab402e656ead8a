"""Where the star is, and how wide its image is. Every entry point asks here."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from ..errors import InputError
from ..geometry import Point
from ..io.cards import number
from . import sky

if TYPE_CHECKING:
    from .psf import Psf

ASSUMED_FWHM = 3.0
"""The width in pixels where nothing gives it. Coronagraph cameras sample the PSF with 2 to 4."""

_MIDDLE = "the middle pixel"


@dataclass(frozen=True)
class Star:
    """The star on the detector.

    Attributes
    ----------
    center : pair of float
        Its 0-based x and y.
    source : str
        Where the position comes from, in words for a message.
    fwhm : float or None
        The width of its image in pixels, if anything gives it.
    psf : Psf or None
        The shape of its image, if that is known.
    """

    center: Point
    source: str
    fwhm: float | None
    psf: "Psf | None"

    @property
    def located(self) -> bool:
        """Whether the position is known, and not merely taken to be the middle pixel."""
        return self.source != _MIDDLE

    @property
    def width(self) -> float:
        """The FWHM in pixels, or `ASSUMED_FWHM` if it is not known."""
        return self.fwhm or ASSUMED_FWHM

    def record(self, header: Any) -> None:
        """Write what is known, and nothing that is assumed, as ``STARX``, ``STARY``, ``FWHM``."""
        if self.located:
            for name, value in zip(("STARX", "STARY"), self.center, strict=True):
                header[name] = (value, "[pixel] position of the star, counted from 0")
        if self.fwhm is not None:
            header["FWHM"] = (self.fwhm, "[pixel] width of the PSF")


def in_pixels(length: Any, name: str, plate_scale: float | None) -> float:
    """Return a number, or a Quantity in pixels or an angle, as pixels.

    `name` is the keyword for messages, and `plate_scale` is in arcseconds a pixel.
    """
    try:
        if not u.Quantity(length).unit.is_equivalent(u.arcsec):
            return float(u.Quantity(length, u.pix).value)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` is {length}", "Give it in pixels, or as an angle") from None
    if not plate_scale:
        raise InputError(
            f"`{name}` is {length}, but the plate scale is not known", "Give it in pixels"
        )
    return float(u.Quantity(length).to_value(u.arcsec)) / plate_scale


def _given_center(center: Any, shape: tuple[int, int]) -> Point:
    ny, nx = shape
    try:
        x, y = (u.Quantity(each, u.pix).value for each in center)
    except (TypeError, ValueError):
        x = y = np.nan
    # A window may leave the star outside, but not by more than its own size or so.
    if not np.all(np.abs([x - nx / 2, y - ny / 2]) < 2 * max(shape)):
        raise InputError(
            f"the star's position {center} is not in or near the {nx} x {ny} frame",
            "Give `center` as x and y in 0-based pixels",
        )
    return float(x), float(y)


def _locate(header: Any, wcs: Any, shape: tuple[int, int], psf: "Psf | None") -> tuple[Any, str]:
    x, y = number(header, "STARX"), number(header, "STARY")
    if x is not None and y is not None:
        return (x, y), "STARX and STARY"
    middle = shape[1] // 2, shape[0] // 2
    if wcs is not None:
        x, y = wcs.wcs.crpix[:2] - 1
        # Offsets from the middle pixel are what a product gets when its star is not known.
        from_star = "OFFSET" in wcs.wcs.ctype[0] and (x, y) != middle
        inside = -0.5 <= x <= shape[1] - 0.5 and -0.5 <= y <= shape[0] - 0.5
        if inside and (sky.has_sky_axes(wcs) or from_star):
            return (x, y), "the reference pixel of the WCS"
    if psf is not None and psf.shape == shape:
        return psf.center, "the PSF frame"
    return middle, _MIDDLE


def find_star(
    header: Any,
    wcs: Any,
    shape: tuple[int, ...],
    *,
    center: Any = None,
    fwhm: Any = None,
    psf: "Psf | None" = None,
    spots: Point | None = None,
    plate_scale: float | None = None,
) -> Star:
    """Decide where the star is and how wide its image is.

    The position is `center`, else `spots`, else the cards ``STARX`` and ``STARY``, else the WCS's
    reference pixel, else the star in a PSF frame as large as the images, else the middle pixel. The
    PSF frame comes late because the star is often moved off the coronagraph to take it. The width
    is `fwhm`, else that of `psf`, else the card ``FWHM``.

    Parameters
    ----------
    header : mapping
        The cards of the recording or image.
    wcs : astropy.wcs.WCS or None
        Its world coordinates.
    shape : tuple of int
        Its shape. Only the last two axes count.
    center : pair of float or Quantity, optional
        The star's 0-based x and y.
    fwhm : float or Quantity, optional
        The PSF's width, in pixels or as an angle.
    psf : Psf, optional
        The measured image of the unocculted star.
    spots : pair of float, optional
        The middle of the satellite spots in centring frames.
    plate_scale : float, optional
        Arcseconds a pixel, in case the WCS gives none.

    Returns
    -------
    Star

    Examples
    --------
    >>> star = find_star({"STARX": 21, "STARY": 27}, None, (48, 48), fwhm=3.5 * u.pix)
    >>> star.center, star.fwhm
    ((21.0, 27.0), 3.5)
    """
    frame = shape[-2], shape[-1]
    if center is None and spots is not None:
        (x, y), source = spots, "the satellite spots"
    elif center is None:
        (x, y), source = _locate(header, wcs, frame, psf)
    else:
        (x, y), source = _given_center(center, frame), "the option"
    if fwhm is None:
        width = psf.fwhm if psf is not None else number(header, "FWHM")
        # Other software keeps the seeing in arcseconds under the same name.
        width = width if width and width >= 1 else None
    else:
        width = in_pixels(fwhm, "fwhm", sky.plate_scale(wcs) or plate_scale)
        if not 1 <= width <= max(*frame, 10 * ASSUMED_FWHM):
            raise InputError(
                f"the FWHM is {width:g} pixels", "Give `fwhm` from 1 pixel to the size of the image"
            )
    return Star((float(x), float(y)), source, width, psf)
