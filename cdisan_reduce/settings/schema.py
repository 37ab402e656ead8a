"""Every key of the configuration file: its section, type, default and meaning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from ..io.cards import Cards
from ..tags import parse_cycle, parse_tag

KINDS = ("science", "dark", "flat", "psf", "ignore")
DEBIAS_METHODS = ("auto", "median", "poly", "mesh", "radial", "none")


@dataclass(frozen=True)
class Type:
    """The values a key accepts."""

    wanted: str
    accepts: Callable[[Any], object]
    is_path: bool = False


def _is_number(item: Any) -> bool:
    return isinstance(item, int | float) and not isinstance(item, bool) and abs(item) < 1e300


def _is_text(item: Any) -> bool:
    return isinstance(item, str) and bool(item.strip()) and "\0" not in item


def _is_list(item: Any, each: Callable[[Any], bool]) -> bool:
    return isinstance(item, list) and all(map(each, item))


def _is_texts(item: Any) -> bool:
    return _is_text(item) or _is_list(item, _is_text)


def _is_spelling(item: Any) -> object:
    return isinstance(item, str) and (item.strip().lower() in ("a", "b") or parse_tag(item))


def _whole(least: int) -> Type:
    return Type(f"a whole number, {least} or more", lambda v: type(v) is int and least <= v < 2**31)


def _choice(choices: tuple[str, ...]) -> Type:
    return Type(f"one of {', '.join(choices)}", lambda v: v in choices)


def _table(wanted: str, each: Callable[[Any], object]) -> Type:
    return Type(wanted, lambda v: isinstance(v, dict) and all(map(each, v.values())))


TEXT = Type("text in quotes", _is_text)
FLAG = Type("true or false", lambda v: isinstance(v, bool))
POSITIVE = Type("a positive number", lambda v: _is_number(v) and v > 0)
SECONDS = Type("a number, 0 or more", lambda v: _is_number(v) and v >= 0)
FILE = Type("a file name in quotes", _is_text, is_path=True)
FILES = Type("a file name in quotes, or a list of them", lambda v: v and _is_texts(v), True)
NAMES = Type("a card name in quotes, or a list of them", lambda v: v == "" or _is_texts(v))
PIXEL = Type("[x, y]", lambda v: _is_list(v, _is_number) and len(v) == 2)
ANGLE = Type(
    "a number of degrees, or a file name in quotes",
    lambda v: _is_text(v) or (_is_number(v) and math.isfinite(v)),
    is_path=True,
)
SEQUENCE = Type("tags in quotes", lambda v: _is_texts(v) and parse_cycle(v))
POINTING = Type(
    '[RA, Dec] or "RA,Dec"',
    lambda v: _is_text(v) or (_is_list(v, lambda x: _is_number(x) or _is_text(x)) and len(v) == 2),
)
SITE = Type('[longitude, latitude] or "LON,LAT"', POINTING.accepts)
DEGREES = Type("a number of degrees", _is_number)


@dataclass(frozen=True)
class Setting:
    """One key. Without a default, the template shows `example`."""

    type: Type
    meaning: str
    default: Any = None
    example: Any = None


_REDUCE = {
    "instrument": Setting(TEXT, "A camera preset; [cards] overrides it.", example="vampires"),
    "sequence": Setting(
        SEQUENCE, "The tags of one cycle, for untagged files.", example="0,1-,1+,2-,2+"
    ),
    "start": Setting(_whole(0), "The first frame's place in the cycle, from 0.", example=0),
    "dark": Setting(FILES, "A master dark, or raw darks.", example="dark.fits"),
    "flat": Setting(FILES, "A flat field.", example="flat.fits"),
    "bad_pixels": Setting(FILE, "An image that is not zero at bad pixels.", example="bad.fits"),
    "psf": Setting(FILES, "An image of the unocculted star.", example="psf.fits"),
    "psf_peak": Setting(POSITIVE, "The unocculted star's peak in one frame.", example=3.1e6),
    "theta": Setting(ANGLE, "Degrees by which the probes miss 90 apart, or a map.", example=4.0),
    "gain": Setting(POSITIVE, "Electrons for each count.", example=2.0),
    "saturation": Setting(POSITIVE, "The raw value at which a pixel saturates.", example=60000),
    "plate_scale": Setting(POSITIVE, "Arcseconds a pixel.", example=0.0059),
    "center": Setting(PIXEL, "The star's pixel, 0-based.", example=[63.5, 63.5]),
    "pointing": Setting(POINTING, "The star's RA and Dec in degrees.", example=[86.82, -51.07]),
    "fwhm": Setting(POSITIVE, "The PSF's width in pixels, if no PSF frame gives it.", example=3.0),
    "derotate": Setting(FLAG, "Whether the field turns, and is to be derotated.", example=True),
    "angles": Setting(FILE, "The parallactic angle of each frame.", example="angles.txt"),
    "angle_offset": Setting(DEGREES, "The instrument's offset to each angle.", example=104.39),
    "site": Setting(SITE, "Degrees east and north, to work angles out.", example=[-155.48, 19.83]),
    "block_angle": Setting(POSITIVE, "The most degrees of rotation in one block.", example=0.5),
    "pad": Setting(FLAG, "Whether to enlarge derotated images to hold every pixel.", default=False),
    "corrected": Setting(FLAG, "Whether to write ip_corrected.fits.", default=True),
    "screening": Setting(FLAG, "Whether to look for cosmic rays and other faults.", default=True),
}

_RUN = {
    "workers": Setting(_whole(1), "Processes on this machine.", default=1),
    "scheduler": Setting(TEXT, "A Dask scheduler's address.", example="tcp://127.0.0.1:8786"),
    "threads": Setting(_whole(1), "Threads in each process; by default, all cores.", example=4),
}

_NIGHT = {
    "debias": Setting(_choice(DEBIAS_METHODS), "The smooth surface to remove.", default="auto"),
    "sigma": Setting(POSITIVE, "The significance of candidates and limits.", default=5.0),
    "combine": Setting(FLAG, "Whether to combine the nights of each target.", default=True),
    "night_gap": Setting(POSITIVE, "Hours without a file that end a night.", default=8.0),
    "poll": Setting(POSITIVE, "With --watch, seconds between looks at the folder.", default=2.0),
    "settle": Setting(SECONDS, "With --watch, seconds a file must stay unchanged.", default=2.0),
    "idle": Setting(POSITIVE, "With --watch, stop after these seconds of quiet.", example=3600.0),
}

_CARD_MEANINGS = {
    "state": "The mirror state.",
    "half": "The half-exposure.",
    "sequence": "The tags of one cycle.",
    "start": "The place in the cycle of a file's first frame.",
    "setid": "The number of the set.",
    "counter": "The camera's frame counter.",
    "psf_peak": "The unocculted star's peak.",
    "kind": "Whether a file is science, a dark, a flat or a PSF.",
    "target": "The target's name.",
    "filter": "The filter.",
    "camera": "Which camera or detector wrote the file.",
    "exposure": "The exposure time of one frame.",
    "coadds": "A number that multiplies the exposure time.",
    "date": "The date, with or without the time.",
    "time": "The time of day, if the date lacks it.",
    "mjd": "The modified Julian date, if there is no date and time.",
    "unix_seconds": "Unix time, which is preferred to the date.",
    "unix_nanoseconds": "Nanoseconds to add to Unix time.",
    "parang": "The parallactic angle in degrees, at the start of the file.",
    "parang_end": "The parallactic angle at the end of the file.",
    "plate_scale": "The plate scale.",
    "ra": "The right ascension.",
    "dec": "The declination.",
}

_CARDS = {
    item.name: Setting(NAMES, _CARD_MEANINGS[item.name], default=list(item.default))  # type: ignore[arg-type]
    for item in fields(Cards)
    if isinstance(item.default, tuple)
} | {
    "exposure_unit": Setting(POSITIVE, "Seconds in the exposure card's unit.", default=1.0),
    "plate_scale_unit": Setting(POSITIVE, "Arcseconds in the plate scale's unit.", default=1.0),
    "arcsec_per_pixel": Setting(POSITIVE, "The plate scale if no card has it.", example=0.0059),
    "date_is_end": Setting(FLAG, "Whether times mark the end of the exposure.", default=False),
    "time_system": Setting(TEXT, "The time scale, if there is no TIMESYS card.", default="UTC"),
    "spellings": Setting(
        _table("a table of your words and the tags, states or halves they mean", _is_spelling),
        "Your words for tags, states and halves.",
        example={"FLAT": "0", "P1": "1+", "first": "a"},
    ),
    "kinds": Setting(
        _table(f"a table of your words and one of {', '.join(KINDS)}", lambda v: v in KINDS),
        "Your words for kinds of file.",
        example={"BKG": "dark", "ACQ": "ignore"},
    ),
}

SECTIONS = {"reduce": _REDUCE, "run": _RUN, "night": _NIGHT, "cards": _CARDS}
SECTION_TITLES = {
    "reduce": "How each recording is reduced. File names are relative to this file.",
    "run": "Where the work runs. These change results only by rounding.",
    "night": "For `cdisan night` only.",
    "cards": "Your observatory's card names. A list is tried in order.",
}
