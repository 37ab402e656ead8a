"""Tolerant look-ups in a header, by the names that an observatory gives its cards."""

import datetime
import logging
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from .card_names import Cards

if TYPE_CHECKING:
    from astropy.units import UnitBase

log = logging.getLogger(__name__)

Header = Mapping[str, Any]

_MJD_ZERO = datetime.date(1858, 11, 17).toordinal()
_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T _]+(.+))?", re.I | re.A)
_DAY_FIRST = re.compile(r"(\d\d?)/(\d\d?)/(\d\d|\d{4})(?:[T _]+(.+))?", re.I | re.A)
_FIRST_YEAR = 1970  # Years of two digits lie in the century from here: no older frame is digital.
_CLOCK = re.compile(
    r"(\d\d?):(\d\d?)(?::(\d\d?)(?:[.:,](\d*))?)?\s*(?:Z|UTC?|([+-])(\d\d):?(\d\d)?)?", re.I | re.A
)
_LARGEST_ANGLE = 720  # Beyond two turns, a card holds a placeholder such as -999.
_TEMPLATE = re.compile(r"\{([^{}]+)\}")
_NOTHING = ("invalid", "unknown", "undefined", "n/a", "nan", "#no value#")
_CLEAR = (*_NOTHING, "open", "clear", "none", "empty", "out", "0")
ATTENUATOR = re.compile(r"(?<![a-z])[no]d(?![a-z])[ _=-]?([0-9.]*)", re.I)
_UNITS = (
    (r"adus?|dns?|counts?|cts?|data ?numbers?", "adu"),
    (r"e-?|electrons?|photo-?electrons?", "electron"),
    (r"photons?|ph", "ph"),
    (r"contrast|dimensionless|unitless|1", ""),
)


def _filled(text: str, header: Any) -> str:
    """Put the values of the cards that `text` names in braces in their place."""
    return _TEMPLATE.sub(lambda match: str(value(header, match[1].upper()) or ""), text)


def cards_in(header: Any, names: str | Iterable[str]) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value (text stripped) of each named card that has a readable one."""
    for name in (names,) if isinstance(names, str) else names:
        if "{" in name:
            name = _filled(name, header).upper().strip()
        try:
            found = header.get(name)
        except Exception:  # A malformed card; Astropy's error for it has no narrower base.
            continue
        if found is None:
            continue
        if isinstance(found, str):
            found = found.strip()
        if isinstance(found, (str, int, float)) and found != "":
            yield name, found


def _values(header: Any, names: str | Iterable[str]) -> Iterable[Any]:
    return (found for _, found in cards_in(header, names))


def stated(header: Any, names: str | Iterable[str]) -> Iterator[tuple[str, float | str]]:
    """Yield the named cards in a form to compare: numbers, or text in lower case.

    Cards that hold a placeholder such as ``invalid`` are left out.
    """
    for name, found in cards_in(header, names):
        text = " ".join(str(found).lower().split())
        if text not in _NOTHING:
            yield name, text if (figure := number(header, name)) is None else figure


def value(header: Any, names: str | Iterable[str]) -> Any:
    """Return the first of the named cards that has a readable value (text stripped), or None."""
    for _, found in cards_in(header, names):
        return found
    return None


def number(header: Any, names: str | Iterable[str]) -> float | None:
    """Return the first of the named cards that holds a finite number, quoted or not, or None."""
    for _, found in cards_in(header, names):
        try:
            if not isinstance(found, bool) and math.isfinite(float(found)):
                return float(found)
        except (ValueError, OverflowError):
            continue
    return None


def meets(header: Any, conditions: Mapping[str, Any]) -> bool:
    """Tell whether each card matches its pattern, equals its number, or lies in its range."""

    def holds(card: str, wanted: Any) -> bool:
        found = value(header, card)
        if isinstance(wanted, str):
            return re.fullmatch(wanted, "" if found is None else str(found), re.I) is not None
        if not isinstance(wanted, list | tuple):
            return wanted in (found, number(header, card))
        found = str(found or "") if isinstance(wanted[0], str) else number(header, card)
        return found is not None and wanted[0] <= found < wanted[1]

    return all(holds(card, wanted) for card, wanted in conditions.items())


def rule_for(header: Any, cards: Cards, name: str) -> Mapping[str, Any]:
    """Return the first of the rules that gives `name` and holds for this header, or no rule."""
    return next((rule for rule in cards.rules if name in rule and meets(header, rule["when"])), {})


def fact(header: Any, cards: Cards, name: str) -> Any:
    """Return what the rules say about `name` for a file with this header, or None."""
    found = rule_for(header, cards, name).get(name)
    return _filled(found, header) if isinstance(found, str) else found


def filter_name(header: Any, cards: Cards) -> str:
    """Name the filters in the beam, in all wheels together. Attenuators are not among them."""
    first = str(fact(header, cards, "filter") or value(header, cards.filter) or "")
    # NIRC2 names its wheels one by one, and again in one card with a plus sign between them.
    wheels = (str(found) for found in _values(header, cards.wheels))
    parts = [part for part in (first, *(w for w in wheels if w not in first.split(" + "))) if part]
    colours = [part for part in parts if not ATTENUATOR.match(part)]
    in_beam = dict.fromkeys(part for part in colours if part.lower() not in _CLEAR)
    return " + ".join(in_beam) or (colours[0] if colours else "open" if parts else "")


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


@lru_cache(maxsize=16)
def _day(year: int, month: int, day: int) -> int | None:
    with suppress(ValueError):
        return datetime.date(year, month, day).toordinal() - _MJD_ZERO
    return None


def _date(text: str, mjd: float | None) -> tuple[int, str | None] | None:
    """Return the day (MJD) in a date card and the text after it, or None if it is in doubt."""
    if match := _DATE.fullmatch(text):
        readings = {(int(match[1]), int(match[2]), int(match[3]))}
    elif match := _DAY_FIRST.fullmatch(text):
        day, month, year = map(int, match.groups()[:3])
        # DD/MM/YY was the FITS standard until 1999. With four digits the month may come first.
        readings = {(year, month, day), (year, day, month)}
        if len(match[3]) == 2:
            readings = {(_FIRST_YEAR + (year - _FIRST_YEAR) % 100, month, day)}
    else:
        return None
    days = [found for reading in readings if (found := _day(*reading)) is not None]
    if mjd and match.re is _DAY_FIRST:
        days = [day for day in days if -1 < mjd - day < 2]
    return (days[0], match[4]) if len(days) == 1 else None


def date_and_time(header: Any, cards: Cards) -> tuple[int | None, float | None]:
    """Return the day (MJD) and the time of day (in days) that the date and time cards give."""
    for text in _values(header, cards.date):
        mjd = number(header, cards.mjd) if "/" in str(text) else None
        if date := _date(str(text).rstrip("Zz"), mjd):
            if date[1] and (clock := _clock(date[1])) is not None:
                return date[0], clock
            clocks = map(_clock, _values(header, cards.time))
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


def angle_card(header: Any, names: Iterable[str]) -> float | None:
    """Return the first of the named cards that holds an angle, and no placeholder, or None."""
    found = (number(header, name) for name in names)
    return next((a for a in found if a is not None and abs(a) <= _LARGEST_ANGLE), None)


def parallactic_range(header: Any, cards: Cards) -> tuple[float, float] | None:
    """Return the parallactic angles at a file's start and end, in degrees, or None.

    The start lies from -180 to 180, and the end within 180 of it. With one card they are equal.
    """
    first, last = (angle_card(header, names) for names in (cards.parang, cards.parang_end))
    if first is None:
        return None
    turn = 0.0 if last is None else math.remainder(last - first, 360)
    first = math.remainder(first, 360)
    return first, first + turn


def plate_scale(header: Any, cards: Cards) -> float | None:
    """Return the arcseconds in a pixel, from a card or else the camera's known value, or None."""
    scale = number(header, cards.plate_scale)
    if scale and scale > 0:
        return scale * cards.plate_scale_unit
    return fact(header, cards, "arcsec_per_pixel") or cards.arcsec_per_pixel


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
