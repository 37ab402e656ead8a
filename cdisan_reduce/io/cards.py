"""The names an observatory gives its header cards, and tolerant look-ups by those names."""

# The helpers below only call `field`, so no default is shared between instances.
# ruff: noqa: RUF009

import datetime
import logging
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from astropy.units import UnitBase

log = logging.getLogger(__name__)

Names = tuple[str, ...]
Header = Mapping[str, Any]

KINDS = ("science", "dark", "flat", "psf", "ignore")

_MJD_ZERO = datetime.date(1858, 11, 17).toordinal()
_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T _]+(.+))?", re.I | re.A)
_DAY_FIRST = re.compile(r"(\d\d?)/(\d\d?)/(\d\d|\d{4})(?:[T _]+(.+))?", re.I | re.A)
_FIRST_YEAR = 1970  # Years of two digits lie in the century from here: no older frame is digital.
_CLOCK = re.compile(
    r"(\d\d?):(\d\d?)(?::(\d\d?)(?:[.:,](\d*))?)?\s*(?:Z|UTC?|([+-])(\d\d):?(\d\d)?)?", re.I | re.A
)
_UNITS = (
    (r"adus?|dns?|counts?|cts?|data ?numbers?", "adu"),
    (r"e-?|electrons?|photo-?electrons?", "electron"),
    (r"photons?|ph", "ph"),
    (r"contrast|dimensionless|unitless|1", ""),
)


def _key(meaning: str, default: Any, **more: Any) -> Any:
    """Declare a key of the ``[cards]`` section. One without a default value has an `example`."""
    metadata = {"meaning": meaning, **more}
    if isinstance(default, dict):
        return field(default_factory=dict, hash=False, metadata=metadata)
    return field(default=default, metadata=metadata)


def _names(meaning: str, *names: str) -> Any:
    return _key(meaning, names)


@dataclass(frozen=True, kw_only=True)
class Cards:
    """An observatory's card names and spellings: the ``[cards]`` section of the configuration.

    A field that names cards holds a tuple, tried in order; a single name may be given for it.
    `spellings` maps the observatory's words for tags, states or halves to ours, and `kinds` its
    words for kinds of file to one of `KINDS`. Their keys are stripped and in lower case.

    Examples
    --------
    >>> Cards(exposure="HIERARCH ESO DET DIT", kinds={"BKG": "dark"}).exposure
    ('ESO DET DIT',)
    """

    state: Names = _names("The mirror state.", "MODSTATE")
    half: Names = _names("The half-exposure.", "HALFEXP")
    sequence: Names = _names("The tags of one cycle.", "MODSEQ")
    start: Names = _names("The place in the cycle of a file's first frame.", "MODSTART")
    setid: Names = _names("The number of the set.", "SETID")
    counter: Names = _names("The camera's frame counter.", "FRAMENUM", "FRAMENO")
    psf_peak: Names = _names("The unocculted star's peak.", "PSFPEAK")
    kind: Names = _names("The kind of file.", "IMAGETYP", "OBSTYPE", "DATA-TYP", "ESO DPR TYPE")
    target: Names = _names("The target's name.", "OBJECT", "TARGNAME", "TARGET")
    filter: Names = _names("The filter.", "FILTER", "FILTNAME", "FILTER01")
    camera: Names = _names("Which camera or detector wrote the file.", "DETECTOR", "CAMERA")
    exposure: Names = _names(
        "The exposure time of one frame.", "ESO DET SEQ1 DIT", "ESO DET DIT", "EXPTIME", "EXPOSURE"
    )
    coadds: Names = _names("A number that multiplies the exposure time.")
    date: Names = _names("The date, with or without the time.", "DATE-BEG", "DATE-OBS", "DATE_OBS")
    time: Names = _names(
        "The time of day, if the date lacks it.", "TIME-OBS", "UT-STR", "UTSTART", "UTC", "UT"
    )
    mjd: Names = _names(
        "The modified Julian date, if there is no date.", "MJD-BEG", "MJD-STR", "MJD-OBS", "MJD"
    )
    unix_seconds: Names = _names("Unix time, which is preferred to the date.")
    unix_nanoseconds: Names = _names("Nanoseconds to add to Unix time.")
    parang: Names = _names(
        "The parallactic angle in degrees at the file's start.", "PARANG", "ESO TEL PARANG START"
    )
    parang_end: Names = _names("The parallactic angle at the file's end.", "ESO TEL PARANG END")
    plate_scale: Names = _names("The plate scale.", "PIXSCALE", "PLTSCALE")
    ra: Names = _names("The right ascension.", "RA", "OBJCTRA")
    dec: Names = _names("The declination.", "DEC", "OBJCTDEC")
    exposure_unit: float = _key("Seconds in the exposure card's unit.", 1.0)
    plate_scale_unit: float = _key("Arcseconds in the plate scale's unit.", 1.0)
    arcsec_per_pixel: float | None = _key("The plate scale if no card has it.", None, example=0.01)
    date_is_end: bool = _key("Whether times mark the end of the exposure.", False)
    time_system: str = _key("The time scale, if there is no TIMESYS card.", "UTC")
    logger_time_system: str | None = _key(
        "The time scale of timing files, if it is not the headers'.", None, example="TAI"
    )
    counter_pixels: int = _key("How many pixels at a frame's start hold its counter and tags.", 0)
    spellings: Mapping[str, str] = _key(
        "Your words for tags, states and halves.", {}, example={"FLAT": "0", "P1": "1+"}
    )
    kinds: Mapping[str, str] = _key(
        "Your words for kinds of file.", {}, example={"BKG": "dark", "ACQ": "ignore"}
    )

    def __post_init__(self) -> None:
        for item in fields(self):
            given = getattr(self, item.name)
            if item.type is Names:
                names = [given] if isinstance(given, str) else given
                cleaned = (re.sub(r"^HIERARCH ", "", " ".join(n.upper().split())) for n in names)
                object.__setattr__(self, item.name, tuple(filter(None, cleaned)))
            elif item.name in ("spellings", "kinds"):
                words = {str(k).strip().lower(): str(v) for k, v in dict(given).items()}
                object.__setattr__(self, item.name, words)


def _values(header: Any, names: str | Iterable[str]) -> Iterable[Any]:
    for name in (names,) if isinstance(names, str) else names:
        try:
            found = header.get(name)
        except Exception:  # A malformed card; Astropy's error for it has no narrower base.
            continue
        if isinstance(found, str):
            found = found.strip()
        if isinstance(found, str | int | float) and found != "":
            yield found


def value(header: Any, names: str | Iterable[str]) -> Any:
    """Return the first of the named cards that has a readable value (text stripped), or None."""
    return next(iter(_values(header, names)), None)


def number(header: Any, names: str | Iterable[str]) -> float | None:
    """Return the first of the named cards that holds a finite number, quoted or not, or None."""
    for found in _values(header, names):
        try:
            if not isinstance(found, bool) and math.isfinite(float(found)):
                return float(found)
        except (ValueError, OverflowError):
            continue
    return None


def unix_to_mjd(seconds: Any) -> Any:
    """Turn a Unix time, or an array of them, into MJD."""
    return 40587 + seconds / 86400


def _clock(text: object) -> float | None:
    """Return the time of day, in days."""
    if (match := _CLOCK.fullmatch(str(text))) is None:
        return None
    hours, minutes, seconds, fraction, sign, zone_hours, zone_minutes = match.groups("0")
    if int(hours) > 24 or int(minutes) > 59 or int(seconds) > 60:
        return None
    zone = (3600 * int(zone_hours) + 60 * int(zone_minutes)) * (-1 if sign == "-" else 1)
    whole = 3600 * int(hours) + 60 * int(minutes) + int(seconds) - zone
    return (whole + float(f"0.{fraction}")) / 86400


def _date(text: str, mjd: float | None) -> tuple[int, str | None] | None:
    """Return the day (MJD) in a date card and the text after it, or None if it is in doubt."""
    if match := _DATE.fullmatch(text):
        readings = {tuple(map(int, match.groups()[:3]))}
    elif match := _DAY_FIRST.fullmatch(text):
        day, month, year = map(int, match.groups()[:3])
        # DD/MM/YY was the FITS standard until 1999. With four digits the month may come first.
        readings = {(year, month, day), (year, day, month)}
        if len(match[3]) == 2:
            readings = {(_FIRST_YEAR + (year - _FIRST_YEAR) % 100, month, day)}
    else:
        return None
    days = []
    for reading in readings:
        with suppress(ValueError):
            days.append(datetime.date(*reading).toordinal() - _MJD_ZERO)
    if mjd and match.re is _DAY_FIRST:
        days = [day for day in days if -1 < mjd - day < 2]
    return (days[0], match[4]) if len(days) == 1 else None


def date_and_time(header: Any, cards: Cards) -> tuple[int | None, float | None]:
    """Return the day (MJD) and the time of day (in days) that the date and time cards give."""
    for text in _values(header, cards.date):
        mjd = number(header, cards.mjd) if "/" in str(text) else None
        if date := _date(str(text).rstrip("Zz"), mjd):
            clocks = (_clock(found) for found in (date[1], *_values(header, cards.time)))
            return date[0], next((clock for clock in clocks if clock is not None), None)
    return None, None


def start_mjd(header: Any, cards: Cards) -> float | None:
    """Return when a file's first exposure began, or None if no card gives the time of day."""
    day, clock = date_and_time(header, cards)
    if seconds := number(header, cards.unix_seconds):
        seconds += 1e-9 * (number(header, cards.unix_nanoseconds) or 0)
        mjd = unix_to_mjd(seconds)
    elif day is not None and clock is not None:
        mjd = day + clock
    else:
        mjd = number(header, cards.mjd) or 0
    if cards.date_is_end:
        mjd -= (exposure_time(header, cards) or 0) / 86400
    return mjd if 0 < mjd < 1e6 else None


def exposure_time(header: Any, cards: Cards) -> float | None:
    """Return the exposure of one frame in seconds, or None."""
    exposure = number(header, cards.exposure)
    if exposure is None or exposure < 0:
        return None
    return exposure * cards.exposure_unit * (number(header, cards.coadds) or 1)


def same_exposure(first: float, second: float) -> bool:
    """Tell whether two exposure times differ by no more than a header's rounding."""
    return math.isclose(first, second, rel_tol=1e-3)


def parallactic_range(header: Any, cards: Cards) -> tuple[float, float] | None:
    """Return the parallactic angles at a file's start and end, in degrees, or None.

    The start lies from -180 to 180, and the end within 180 of it. With one card they are equal.
    """
    first, last = number(header, cards.parang), number(header, cards.parang_end)
    if first is None:
        return None
    turn = 0.0 if last is None else math.remainder(last - first, 360)
    first = math.remainder(first, 360)
    return first, first + turn


def plate_scale(header: Any, cards: Cards) -> float | None:
    """Return the arcseconds in a pixel, from a card or else the camera's known value, or None."""
    scale = number(header, cards.plate_scale)
    return scale * cards.plate_scale_unit if scale and scale > 0 else cards.arcsec_per_pixel


def data_unit(header: Any) -> "UnitBase | None":
    """Return the unit that ``BUNIT`` means, or None. ADU, DN and counts are all ``adu``."""
    import astropy.units as u

    text = value(header, "BUNIT")
    if text is None:
        return None
    plain = re.sub(r"\s*(/|per )\s*(pix(el)?|frame|coadd)\b", "", str(text).lower().strip("[]"))
    for pattern, name in _UNITS:
        rate = r"(\s*(/|per )\s*s(ec(ond)?)?|[ .*]s(\^|\*\*)?-1)?"
        if match := re.fullmatch(f"(?:{pattern}){rate}", plain):
            return u.Unit(name) / u.s if match[1] else u.Unit(name)
    try:
        return u.Unit(str(text))
    except (ValueError, TypeError, ArithmeticError):
        log.warning("BUNIT = %r is not a unit that is known; it is ignored.", text)
        return None
