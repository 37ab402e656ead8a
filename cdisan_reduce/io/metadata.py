"""The cards that a product inherits from its input."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

from astropy.io import fits

from ..headers import header_text
from .cards import Cards, date_and_time, exposure_time, filter_name, number, start_mjd, value
from .fastfits.header import mended_card
from .wcs import is_wcs_card

_MJD_ZERO = datetime.datetime(1858, 11, 17)
_TEXT = ("TELESCOP", "INSTRUME", "DETECTOR", "OBSERVAT", "OBSERVER", "ORIGIN", "PROP-ID")
_NUMBERS = ("AIRMASS", "SITELAT", "SITELONG", "SITEELEV", "WAVELEN", "FWHM", "STARX", "STARY")
_STRUCTURE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|BUNIT|EXTNAME|EXTVER"
    r"|CHECKSUM|DATASUM|DATAMIN|DATAMAX|INHERIT|LONGSTRN|END"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:[\d.]+)?")
_TIMES = re.compile(r"(DATE|MJD)-?(OBS|BEG|AVG|END|REF[IF]?)|OBSGEO-.")


def iso_time(mjd: float) -> str:
    """Write an MJD as a FITS date and time, to the microsecond."""
    return (_MJD_ZERO + datetime.timedelta(days=mjd)).isoformat(timespec="microseconds")


def set_times(header: fits.Header, start: float | None, end: float | None = None) -> None:
    """Write the start and end (MJD) as date and MJD cards that agree; None changes nothing."""
    for suffix, mjd, what in (("OBS", start, "start"), ("END", end, "end")):
        if mjd is not None and 0 < mjd < 1e6:
            header[f"DATE-{suffix}"] = (iso_time(mjd), f"{what} of the observation")
            header[f"MJD-{suffix}"] = (float(mjd), f"[d] {what} of the observation")


def _copy_times(source: Mapping[str, Any], header: fits.Header, cards: Cards) -> None:
    if (start := start_mjd(source, cards)) is not None:
        set_times(header, start)
    elif (day := date_and_time(source, cards)[0]) is not None and day > 0:
        header["DATE-OBS"] = (iso_time(day)[:10], "the time of day is not known")
        header["MJD-OBS"] = float(day)
    set_times(header, None, start_mjd(source, Cards(date=("DATE-END",), time=(), mjd=("MJD-END",))))


def product_header(header: Mapping[str, Any], cards: Cards) -> fits.Header:
    """Return the target, time, site, filter and exposure cards under their standard names."""
    kept = fits.Header()
    if band := filter_name(header, cards):
        kept["FILTER"] = header_text(band)
    for name, names in (("OBJECT", cards.target), *((name, name) for name in _TEXT)):
        if (found := value(header, names)) is not None:
            kept[name] = header_text(found)
    for name, names in (("RA", cards.ra), ("DEC", cards.dec)):
        if (found := value(header, names)) is not None:
            kept[name] = header_text(found) if isinstance(found, str) else found
    for name in _NUMBERS:
        if (found := number(header, name)) is not None:
            kept[name] = found
    if (exposure := exposure_time(header, cards)) is not None:
        kept["EXPTIME"] = (exposure, "[s] exposure of one frame")
    _copy_times(header, kept, cards)
    if "DATE-OBS" in kept:
        kept["TIMESYS"] = header_text(value(header, "TIMESYS") or cards.time_system)
    return kept


def valid_header(header: fits.Header) -> fits.Header:
    """Copy a header without its structural, WCS, repeated and malformed cards.

    Times are rewritten so that Astropy finds nothing to mend when it reads them.
    """
    kept = fits.Header()
    for card in header.cards:
        name = card.keyword
        if _STRUCTURE.fullmatch(name) or _TIMES.fullmatch(name) or is_wcs_card(name):
            continue
        if name in kept and name not in ("HISTORY", "COMMENT", ""):
            continue
        card = mended_card(card)
        if card is None or isinstance(card.value, fits.Undefined):
            continue
        if not name.startswith("DATE") or _ISO_DATE.fullmatch(str(card.value)):
            kept.append(card, end=True)
    _copy_times(header, kept, Cards())
    return kept
