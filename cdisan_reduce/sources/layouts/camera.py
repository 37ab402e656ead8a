"""What a camera and its logger say beside the headers: counters in pixels, and a second clock."""

import logging
from itertools import pairwise

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ...io.cards import Cards, value
from ...io.fastfits.pixels import FrameReader
from .cubes import Cube, stretches_of
from .remarks import Remarks

log = logging.getLogger(__name__)

_WORD = 1 << 16
_TAI_AHEAD = 37.0  # Seconds by which TAI has led UTC since 2017 (IERS Bulletin C).
_CLOCK_TOLERANCE = 1.5  # Seconds. A header's time may be cut to a whole second.
_FRAMES_AT_ONCE = 4096


def _pixel_counter(cube: Cube, reader: FrameReader) -> NDArray[np.float64]:
    """Return the count that each frame has in its first two pixels, the low word first."""
    image = cube.image.cut(0, (range(1), range(2)))

    def counts(first: int, stop: int) -> NDArray[np.float64]:
        stored = (reader.map if image.mappable else reader.read)(image, first, stop)
        with np.errstate(invalid="ignore"):
            words = image.encoding.physical(stored)[:, 0] % _WORD
        reader.release()
        return words @ [1.0, _WORD]

    if cube.n > 2 and not image.sequential:  # Most cubes lose no frame, as their ends show.
        first, last = counts(0, 1)[0], counts(cube.n - 1, cube.n)[0]
        if last - first == cube.n - 1:
            return first + np.arange(cube.n)
    edges = [*range(0, cube.n, _FRAMES_AT_ONCE), cube.n]
    return np.concatenate([counts(first, stop) for first, stop in pairwise(edges)])


def count_by_pixels(cubes: list[Cube], remarks: Remarks) -> None:
    """Give cubes that have no other frame counter the one in their first pixels.

    It is used only if it mostly rises by one. A program that saves a frame now and then from a
    running camera leaves other steps, which say nothing about the mirror's cycle.
    """
    if any(c.counter is not None or any(s.counter is not None for s in c.stretches) for c in cubes):
        return
    cubes = [cube for cube in cubes if cube.n and cube.image.shape[1] > 1]
    found, ends, consecutive = [], set(), 0
    with FrameReader() as reader:
        for cube in cubes:
            counter = _pixel_counter(cube, reader)
            consecutive += int(np.sum(np.diff(counter) == 1)) + (counter[0] - 1 in ends)
            ends.add(counter[-1])
            found.append(stretches_of(counter, cube.stamps()[1]))
    if 2 * consecutive < sum(cube.n for cube in cubes) - 1:
        remarks.add(
            None,
            "The counter in the first pixels does not rise by one from frame to frame, and was "
            "ignored; lost frames are not seen in it",
        )
        return
    for cube, stretches in zip(cubes, found, strict=True):
        cube.stretches = stretches


def on_the_loggers_clock(header: fits.Header, cubes: list[Cube], cards: Cards) -> None:
    """Make a recording's ``TIMESYS`` that of its timing files, which give the frames their times.

    milk's logger reads CLOCK_TAI, which is UTC only on a computer where no offset is set. The
    timing files do not say which, but headers from another clock show the leap seconds between.
    """
    if not any(cube.timing for cube in cubes):
        return
    stated = str(value(header, "TIMESYS") or cards.time_system).upper()
    leads = [cube.logger_lead for cube in cubes if cube.logger_lead is not None]
    other, lead = {"UTC": ("TAI", _TAI_AHEAD), "TAI": ("UTC", -_TAI_AHEAD)}.get(stated, ("", 0))
    if cards.logger_time_system:
        header["TIMESYS"] = cards.logger_time_system
    elif other and leads and abs(np.median(leads) - lead) < _CLOCK_TOLERANCE:
        log.info("The timing files are in %s, as they lie %+g s from the headers.", other, lead)
        header["TIMESYS"] = other
