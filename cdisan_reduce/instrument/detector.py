"""The detector's gain and saturation, from its header and from a sample of its frames."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io.cards import Cards, Header, cards_in, fact, number, value
from .readout import Reading

_PER_COUNT = re.compile(r"(?<![a-z])(e-?|el\w*) ?(/|per) ?(adu|dn|count|ct)", re.I)
_PER_ELECTRON = re.compile(r"(adu|dn|count|ct)s? ?(/|per) ?e", re.I)

_LEAST_RANGE = 255  # No camera has fewer than eight bits.
_MOST_PADDING = 256  # Eight bits are sometimes stored in the upper half of sixteen.
# The tops of ranges of 8 to 16 bits, as they are and padded to 16.
_CEILINGS = {
    top for bits in (8, 10, 12, 14, 15, 16) for top in (2**bits - 1, 2**16 - 2 ** (16 - bits))
}
_LEAST_CLIPPED = 5  # Fewer equal values at the top of a sample can be chance.
_PILE_UP = 5  # The top value of a smooth tail is not this many times as common as those below it.
_NEIGHBOURS = 10  # This many of the next lower values show what the tail is like.
_NEAR_TOP = 0.9  # Light that is clipped also comes this near to the ceiling,
_OFTEN = 0.1  # or else reaches it in a whole state, which is at least this share of the frames.
_LEAST_LEVELS = 50  # With fewer different values, a common step between them can be chance.


def _comment(header: Any, card: str) -> str:
    try:
        return str(header.comments[card])
    except (AttributeError, KeyError, ValueError):
        return ""


def conversion(header: Header, cards: Cards) -> Reading | None:
    """Return the detected electrons for each count, if the header or the preset gives them.

    ``GAIN`` is as often a setting of the camera, so it counts only if its comment gives its unit.
    Multiplication in an EMCCD is allowed for.
    """
    found = [(card, number(header, card) or 0) for card, _ in cards_in(header, cards.conversion)]
    found.append(("the preset", fact(header, cards, "gain") or 0))
    if (gain := number(header, "GAIN")) and _PER_COUNT.search(comment := _comment(header, "GAIN")):
        found.append(("GAIN", gain))
    elif gain and _PER_ELECTRON.search(comment):
        found.append(("GAIN", 1 / gain))
    multiplied = max(number(header, cards.em_gain) or 1, 1)
    return next(
        (Reading("electrons a count", card, g / multiplied) for card, g in found if g > 0), None
    )


def is_ceiling(level: float) -> bool:
    """Tell whether a value is the top of a range of whole bits, padded or not."""
    return level in _CEILINGS


def saturation_card(header: Header, cards: Cards, pedestal: float | None = None) -> Reading | None:
    """Return the lowest level of saturation that the header and the preset give for raw frames.

    `pedestal` is the level of the dark, above which some presets state the linear range.
    """
    coadds = number(header, cards.coadds) or 1
    levels = [(card, number(header, card) or 0) for card, _ in cards_in(header, cards.saturation)]
    if str(value(header, "BUNIT") or "adu").lower() in ("adu", "dn", "count", "counts"):
        levels.append(("the preset", coadds * (fact(header, cards, "saturation") or 0)))
        if pedestal is not None and (span := fact(header, cards, "linear_range")):
            levels.append(("the preset", pedestal + coadds * span))
    # Many programs write the file's own extremes into these cards, and those are no limits.
    top, bottom = number(header, "DATAMAX") or 0, number(header, "DATAMIN") or 0
    if top >= _LEAST_RANGE and (is_ceiling(top) or (top % 100 == 0 and bottom % 100 == 0)):
        levels.append(("DATAMAX", top))
    usable = (Reading("saturation", card, float(level)) for card, level in levels if level > 1)
    return min(usable, key=lambda reading: reading.value, default=None)


def padding_of(sample: NDArray) -> int:
    """Return the step between the values of whole-number frames: 16 for 12 bits padded to 16."""
    levels = np.unique(sample[np.isfinite(sample)])
    if len(levels) < _LEAST_LEVELS or (levels % 1).any() or np.abs(levels).max() >= 2**16:
        return 1
    step = int(np.gcd.reduce(np.diff(levels).astype(np.int64)))
    return step if step <= _MOST_PADDING and step & (step - 1) == 0 else 1


def clipping_level(sample: NDArray) -> float | None:
    """Return the value at which noisy frames (frames, pixels) pile up against a ceiling, if any."""
    levels, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    if len(levels) < _LEAST_LEVELS or levels[-1] < _LEAST_RANGE:
        return None
    top, at_top = float(levels[-1]), sample == levels[-1]
    if counts[-1] < max(_LEAST_CLIPPED, _PILE_UP * np.median(counts[-_NEIGHBOURS - 1 : -1])):
        return None
    shares = at_top.mean(axis=0)
    # One pixel that is stuck at a high value is no ceiling for the others, nor are rare spikes.
    stuck = np.count_nonzero(shares) == 1 and shares.max() == 1
    reached = levels[-2] > _NEAR_TOP * top or shares.max() >= _OFTEN
    return top if is_ceiling(top) or (reached and not stuck) else None
