"""Cutting a recording into the steps between which its probes were changed."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..moments.cohorts import cohort_length
from ..moments.screening.probe_steps import (
    Levels,
    ProbeMeter,
    beyond_starlight,
    find_steps,
    gap_between,
    sample_states,
)
from ..moments.screening.screen import SETS_PER_STOP, STOPS
from ..sets import SetBatch
from ..sources.layouts.cubes import Cube
from .job import Job

_SMALL = 16 << 20  # These bytes are surveyed in less time than it takes to solve their images.


def marked_starts(job: Job) -> list[int] | None:
    """Return the first set of each step, if an option or a card tells them."""
    recording, every = job.recording, job.settings.probe_steps
    if every == 0:
        return []
    if every is not None:
        numbers = np.concatenate([grid.number for grid in recording.plan.grids(0, recording.span)])
        marks = numbers // every
    elif recording.cubes[0].steps() is not None and (
        found := recording.set_means(0, None, Cube.steps)
    ):
        numbers, marks = found
    else:
        return None
    starts = numbers[np.diff(marks, prepend=np.nan) != 0].tolist()
    return starts if len(starts) > 1 else None if every is None else []


class StepSearch:
    """Finds the steps from the frames. A steady recording costs no more than a few glances."""

    def __init__(self, job: Job):
        self._job = job
        self._stops: dict[int, NDArray[np.float64]] = {}  # samples, by their first set

    def glancing_at(self, batches: Iterable[SetBatch]) -> Iterator[SetBatch]:
        """Pass on a few sets from each of several moments, and keep a sample of them."""
        for batch in batches:
            self._stops[int(batch.number[0])] = sample_states(
                batch, self._job.acquisition.saturation
            )
            yield batch

    def _read(self, meter: ProbeMeter, first: int, stop: int) -> tuple[NDArray, Levels] | None:
        job, recording = self._job, self._job.recording
        size = cohort_length(recording.shape)
        with closing(recording.batches(first, stop, max_sets=size)) as batches:
            found = [(batch.number, meter.levels(job.through_steps(batch))) for batch in batches]
        if not found:
            return None
        numbers, levels = zip(*found, strict=True)
        return np.concatenate(numbers), Levels.joined(levels)

    def _has_jump(self, meter: ProbeMeter, stops: dict[int, Levels]) -> bool:
        """Close in on the greatest change between two stops, until it proves sudden or smooth."""
        while True:
            gaps = {(a, b): gap_between(stops[a], stops[b]) for a, b in pairwise(sorted(stops))}
            if not any(gaps.values()):
                return False
            first, last = max(gaps, key=gaps.__getitem__)
            middle = (first + last) // 2
            if last - first <= 2 * SETS_PER_STOP or self._job.recording.cubes[0].image.sequential:
                return True
            if (found := self._read(meter, middle, middle + SETS_PER_STOP)) is None:
                return True
            stops = {first: stops[first], middle: found[1], last: stops[last]}

    def _may_change(self, meter: ProbeMeter) -> bool:
        recording = self._job.recording
        if recording.nbytes <= _SMALL or recording.n_sets <= 2 * STOPS * SETS_PER_STOP:
            return True
        stops = {first: meter.levels_of(sample) for first, sample in self._stops.items()}
        if not recording.cubes[0].image.sequential:
            for first in (0, max(recording.span - SETS_PER_STOP, 0)):
                if found := self._read(meter, first, first + SETS_PER_STOP):
                    stops[first] = found[1]
        return beyond_starlight(Levels.joined(stops.values())) or self._has_jump(meter, stops)

    def starts(self) -> list[int]:
        """Return the first set of each step; none if the probes are steady."""
        acquisition, recording = self._job.acquisition, self._job.recording
        meter = ProbeMeter(self._stops.values(), acquisition.saturation, acquisition.flags == 0)
        if not (meter.sees_probes and self._may_change(meter)):
            return []
        found = self._read(meter, 0, recording.span)
        assert found is not None
        later = find_steps(found[1], recording.has_halves)
        return found[0][[0, *later]].tolist() if later else []
