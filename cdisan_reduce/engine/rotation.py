"""Cutting a recording whose field rotates into blocks too short to smear a planet."""

import logging
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError
from ..instrument.star import Star
from ..moments.cohorts import cohort_length
from .job import Job
from .turning import evident_turning, find_turning

log = logging.getLogger(__name__)

_SMEAR = 0.25  # FWHM; it lowers the peak of a planet at the frame's edge by 1.4%
_FIRST_CHUNK = 4096  # Sets searched at once for a block's end; it only sets the speed.


@dataclass(frozen=True, kw_only=True)
class RotationPlan:
    """The blocks of a rotating reduction.

    Attributes
    ----------
    blocks : list of (int, int)
        Ranges ``first <= n < stop`` of set numbers, in order. None is empty.
    sets : ndarray of int
        The complete sets in each.
    angles : ndarray
        The degrees by which each is to be turned counter-clockwise.
    wcs : astropy.wcs.WCS
        Of a block that has been turned about the star.
    source : str
        Where the angles come from.
    notes : tuple of str
        Warnings, in plain words.
    """

    blocks: list[tuple[int, int]]
    sets: NDArray[np.int64]
    angles: NDArray[np.float64]
    wcs: WCS
    source: str
    notes: tuple[str, ...]


def smearing_angle(star: Star, shape: tuple[int, int]) -> float:
    """Return the degrees of rotation that begin to smear a planet at the edge of the frame."""
    (ny, nx), (x, y) = shape, star.center
    return float(np.degrees(_SMEAR * star.width / max(x, y, nx - x, ny - y)))


def tolerance_of(job: Job) -> float:
    """Return the degrees of rotation that one block may span."""
    return job.settings.block_angle or smearing_angle(job.star, job.source.shape)


def unheeded_rotation(job: Job) -> float:
    """Return the span of the recorded angles if it smears planets and no option decides, else 0."""
    if job.settings.derotate is not None or job.settings.asks_rotation:
        return 0.0
    try:
        turning = evident_turning(job)
    except InputError:  # The job's notes have it.
        return 0.0
    span = 0.0 if turning is None else float(np.ptp(turning.of_set))
    return span if span > tolerance_of(job) else 0.0


def _edges(numbers: NDArray, angles: NDArray, tolerance: float, snap: int) -> list[int]:
    """Return the indices that cut the sets into runs that each span at most `tolerance`.

    Cuts depend only on the sets before them, so they stay put as a recording grows. Those of long
    blocks fall on multiples of `snap`, within which the reducer judges outliers.
    """
    edges = [0]
    while (first := edges[-1]) < len(angles):
        length = _FIRST_CHUNK
        while True:
            ahead = angles[first : first + length]
            span = np.maximum.accumulate(ahead) - np.minimum.accumulate(ahead)
            stop = first + int(np.searchsorted(span, tolerance, side="right"))
            if stop < first + length:
                break
            length *= 4
        if first + 4 * snap <= stop < len(angles):
            snapped = int(np.searchsorted(numbers, numbers[stop] // snap * snap))
            steady = abs(angles[stop] - angles[stop - 1]) < tolerance / 2
            stop = snapped if steady else stop
        edges.append(stop)
    return edges


def plan_rotation(job: Job) -> RotationPlan | None:
    """Return the blocks in which to reduce a recording, or None if it is not to be derotated."""
    if not job.settings.asks_rotation:
        return None
    log.info("The star is taken to be at %g,%g, from %s.", *job.star.center, job.star.source)
    turning = find_turning(job)
    numbers, angles = turning.numbers, turning.of_set
    tolerance = tolerance_of(job)
    edges = _edges(numbers, angles, tolerance, cohort_length(job.source.shape))
    changes = np.searchsorted(numbers, [*job.probe_steps]).tolist()  # of the probes
    ranges = list(pairwise(sorted({*edges, *changes})))
    if job.settings.adi or job.settings.modes:
        from ..finishing.pupil import checked_method  # It loads the finishing steps.

        checked_method(job.settings.adi, job.settings.modes, len(ranges))
    notes = list(turning.notes)
    steps = np.abs(np.diff(angles))[np.diff(numbers) == 1]
    if len(steps) and np.median(steps) > 2 * tolerance:
        notes.append(
            f"The field turns by {np.median(steps):.2g} degrees within one set, so planets far "
            "from the star are smeared."
        )
    for note in notes:
        log.warning("%s", note)
    log.info(
        "The field turns through %.2f degrees, by %s: %d block(s) of at most %.2g degrees.",
        np.ptp(angles),
        turning.source,
        len(ranges),
        tolerance,
    )
    return RotationPlan(
        blocks=[(int(numbers[a]), int(numbers[b - 1]) + 1) for a, b in ranges],
        sets=np.array([b - a for a, b in ranges]),
        angles=np.array([angles[a:b].mean() for a, b in ranges]),
        wcs=turning.wcs,
        source=turning.source,
        notes=tuple(notes),
    )
