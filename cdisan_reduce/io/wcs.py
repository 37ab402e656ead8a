"""The world coordinates of a product: the input's own, or offsets from the star."""

import logging
import re
from contextlib import suppress
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..errors import InputError
from ..quiet import quietly
from . import cards as lookup
from .cards import Cards

log = logging.getLogger(__name__)

_TEXT_CARDS = r"(CTYPE|CUNIT|CNAME)[12]|PS[12]_\d+|RADESYS|RADECSYS|WCSNAME"
_NUMERIC_CARDS = (
    r"(CRPIX|CRVAL|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|(CD|PC)00[12]00[12]|PV[12]_\d+"
    r"|(A|B|AP|BP)_(ORDER|\d+_\d+)|LONPOLE|LATPOLE|EQUINOX|EPOCH"
)
_WCS_CARDS = re.compile(
    r"((CTYPE|CUNIT|CNAME|CRPIX|CRVAL|CDELT|CROTA|CRDER|CSYER|CPDIS|CQDIS|CPERR)\d+"
    r"|(CD|PC|PV|PS)\d+_\d+|WCSAXES|WCSNAME|RADESYS|LONPOLE|LATPOLE|EQUINOX)[A-Z]?"
    r"|(CD|PC)\d{6}|(A|B|AP|BP)_(ORDER|DMAX|\d+_\d+)|RADECSYS|EPOCH|(DP|DQ)\d(\..*)?|D2IM.*"
)


def is_wcs_card(name: str) -> bool:
    """Tell whether a card belongs to a world coordinate system."""
    return bool(_WCS_CARDS.fullmatch(name))


def header_wcs(header: fits.Header) -> WCS | None:
    """Return the WCS of a header's first two axes, or None if it has none that works."""
    if not (lookup.value(header, "CTYPE1") and lookup.value(header, "CTYPE2")):
        return None
    plane = fits.Header()
    for name in header:
        found: Any = None
        if re.fullmatch(_TEXT_CARDS, name):
            found = lookup.value(header, name)
            if found is not None and name.startswith("RADE"):
                found = str(found).upper()
        elif re.fullmatch(_NUMERIC_CARDS, name):
            found = lookup.number(header, name)
            if found is None and name not in ("EQUINOX", "EPOCH"):
                log.warning("The input's WCS is not used: %s is not a number.", name)
                return None
        if found is not None:
            plane[name] = int(found) if name.endswith("ORDER") else found
    if "GAPPT" in (plane.get("RADESYS"), plane.get("RADECSYS")):
        # Apparent places mean nothing without their date, of which the day is enough.
        day = lookup.start_mjd(header, Cards()) or lookup.date_and_time(header, Cards())[0]
        if day is not None:
            plane["MJD-OBS"] = day
    for axis in ("CTYPE1", "CTYPE2"):
        if "A_ORDER" in plane and len(str(plane[axis])) == 8:
            plane[axis] += "-SIP"
    if any(re.fullmatch(r"CPDIS\d|D2IM.*", name) for name in header):
        log.warning("The input's WCS has distortion tables, which are not carried over.")
    try:
        with quietly():
            wcs = WCS(plane)
            wcs.wcs.set()
            # WCSLIB turns a placeholder of zeros into one degree a pixel.
            scales = [plane[name] for name in plane if name.startswith("CD")]
            if (scales and not any(scales)) or not np.linalg.det(wcs.pixel_scale_matrix):
                raise ValueError("its pixels have no size.")
    except (ValueError, KeyError, TypeError, MemoryError) as error:
        log.warning("The input's WCS is not used: %s", str(error).strip().split("\n")[-1])
        return None
    return wcs


def wcs_cards(wcs: WCS) -> fits.Header:
    """Return the cards that describe `wcs`, without the time cards that come with them."""
    with quietly():
        header = wcs.to_header(relax=True)
    return fits.Header([card for card in header.cards if is_wcs_card(card.keyword)])


def set_wcs(header: fits.Header, wcs: WCS) -> None:
    """Put `wcs` into a header, in place of any that it has."""
    for name in set(filter(is_wcs_card, header)):
        del header[name]
    header.extend(wcs_cards(wcs))


def _degrees(angle: Any, hours: bool) -> float:
    """Read degrees, a Quantity, or sexagesimal text (in hours if `hours`)."""
    if isinstance(angle, u.Quantity):
        return float(angle.to_value(u.deg))
    parts = re.split(r"[\s:hdms]+", str(angle).strip().rstrip("s"))
    if len(parts) == 1:
        return float(angle)
    size = sum(abs(float(part)) / 60**place for place, part in enumerate(parts))
    return size * (-1 if parts[0].startswith("-") else 1) * (15 if hours else 1)


def parse_pointing(pointing: Any) -> tuple[float, float]:
    """Return RA and Dec in degrees from a SkyCoord, ``"RA,DEC"``, or a pair of angles."""
    if hasattr(pointing, "icrs"):
        return float(pointing.icrs.ra.deg), float(pointing.icrs.dec.deg)
    with suppress(ValueError, TypeError):
        first, second = pointing.split(",") if isinstance(pointing, str) else pointing
        ra, dec = _degrees(first, hours=True), _degrees(second, hours=False)
        if abs(ra) <= 360 and abs(dec) <= 90:
            return ra % 360, dec
    raise InputError(
        f"the pointing {pointing!r} is not a position on the sky",
        "Give RA,DEC in degrees (86.82,-51.07) or sexagesimal (05:47:17.1,-51:03:59)",
    )


def header_pointing(header: fits.Header, cards: Cards) -> tuple[float, float] | None:
    """Return the RA and Dec of a header's cards in degrees, or None if they are not a position."""
    with suppress(InputError):
        return parse_pointing((lookup.value(header, cards.ra), lookup.value(header, cards.dec)))
    return None


def _arcseconds(scale: Any) -> float:
    if isinstance(scale, u.Quantity):
        angle = scale * u.pix if scale.unit.is_equivalent(u.arcsec / u.pix) else scale
        scale = angle.to_value(u.arcsec) if angle.unit.is_equivalent(u.arcsec) else scale
    if isinstance(scale, u.Quantity) or not 0 < scale < np.inf:
        raise InputError(
            f"the plate scale is {scale}", "Give a positive angle a pixel, in arcseconds"
        )
    return float(scale)


def celestial_wcs(
    header: fits.Header,
    shape: tuple[int, int],
    *,
    cards: Cards,
    plate_scale: Any = None,
    center: Any = None,
    pointing: Any = None,
) -> WCS:
    """Return the WCS for the products of a recording.

    The input's celestial WCS is carried over. Without one, `pointing` asks for a tangent
    projection, which needs the plate scale and the star's pixel too, and whose name says that north
    is assumed. Otherwise the axes are offsets from the star, and claim no place on the sky.

    Parameters
    ----------
    header : astropy.io.fits.Header
        The recording's header.
    shape : tuple of int
        The shape of a frame.
    cards : Cards
        Where the header keeps its plate scale.
    plate_scale : float or Quantity, optional
        Arcseconds a pixel.
    center : pair of float, optional
        The star's 0-based x and y. By default, the cards ``STARX`` and ``STARY``.
    pointing : SkyCoord, str or pair, optional
        The star's RA and Dec.

    Returns
    -------
    astropy.wcs.WCS
        Of two axes.
    """
    scale = lookup.plate_scale(header, cards) if plate_scale is None else _arcseconds(plate_scale)
    sky = None if pointing is None else parse_pointing(pointing)
    own = header_wcs(header)
    if own is not None and own.has_celestial:
        if plate_scale is not None or pointing is not None:
            log.warning("The input has its own WCS, so the plate scale and pointing are not used.")
        return own
    if center is None:
        star = lookup.number(header, "STARX"), lookup.number(header, "STARY")
        center = None if None in star else star
    wcs = WCS(naxis=2)
    origin = (shape[1] // 2, shape[0] // 2) if center is None else center
    wcs.wcs.crpix = u.Quantity(origin, u.pix).value + 1
    if scale and sky and center is not None:
        wcs.wcs.name = "from the pointing; north up and east left are assumed"
        wcs.wcs.ctype, wcs.wcs.cunit = ["RA---TAN", "DEC--TAN"], ["deg", "deg"]
        wcs.wcs.crval, wcs.wcs.cdelt = sky, [-scale / 3600, scale / 3600]
        wcs.wcs.radesys = "ICRS"
    else:
        if pointing is not None:
            log.warning("The pointing needs a plate scale and the star's pixel; it is not used.")
        wcs.wcs.name = f"offsets from the {'middle pixel' if center is None else 'star'}"
        wcs.wcs.ctype = ["XOFFSET", "YOFFSET"]
        wcs.wcs.cunit = ["arcsec" if scale else "pixel"] * 2
        wcs.wcs.cdelt = [scale or 1.0] * 2
    wcs.wcs.set()
    return wcs
