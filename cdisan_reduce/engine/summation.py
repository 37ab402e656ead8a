"""Summing ranges of a recording's sets, part by part, wherever the workers are."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from ..moments.cohorts import cohort_length
from ..moments.moments import Moments
from ..progress import progress
from .job import Job
from .workers import Workers

log = logging.getLogger(__name__)

_LARGEST_PART = 2**32  # Bytes of frames. A lost worker costs no more than this.
_PARTS_PER_WORKER = 2  # With as many parts for one worker as for another, none waits at the end.


class Part(NamedTuple):
    """The sets ``first <= n < stop``, which one worker sums at one go."""

    first: int
    stop: int


def plus(total: Moments | None, more: Moments) -> Moments:
    """Add to a sum that may not have begun."""
    return more if total is None else total + more


class Summation:
    """The sums over some ranges of set numbers, which ascend and each have a complete set."""

    def __init__(self, job: Job, ranges: list[tuple[int, int]], workers: Workers):
        self.job, self.workers = job, workers
        self.parts = [list(self._cut(*each)) for each in ranges]
        self._running: Moments | None = None
        self._range, self._done = 0, list[int]()  # The range under way; the parts done in each.

    def _part_length(self, first: int) -> int:
        """Return about how many sets the part that begins at `first` should have."""
        recording = self.job.recording
        if self.workers.serial:
            return 2 * recording.span + cohort_length(recording.shape)
        share = recording.nbytes / self.workers.size()
        parts = self.workers.size() * max(_PARTS_PER_WORKER, math.ceil(share / _LARGEST_PART))
        return math.ceil(recording.span / parts) + cohort_length(recording.shape) - 1

    def _cut(self, first: int, stop: int) -> Iterator[Part]:
        """Cut a range between cohorts, so that outliers are judged as in one pass."""
        recording, cohort = self.job.recording, cohort_length(self.job.recording.shape)
        while first < stop:
            end = (first + max(cohort, self._part_length(first))) // cohort * cohort
            part = Part(first, min(stop, recording.cheap_cut(end, cohort)))
            if self._count([part]):
                yield part
            first = part.stop

    def _count(self, parts: list[Part]) -> int:
        before = self.job.recording.sets_before
        return sum(before(part.stop) - before(part.first) for part in parts)

    def _n_stored(self, parts: list[Part]) -> int:
        """Return how many of a range's parts an earlier run has summed."""
        return 0

    def _stored(self, part: Part) -> Moments:
        """Return the sum that an earlier run had reached at the end of `part`."""
        raise NotImplementedError

    def _reached(self, parts: list[Part], part: Part, running: Moments) -> None:
        """Take note of the sum of a range at the end of one of its parts."""

    def _ended(self, total: Moments) -> None:
        """Take note of the sum of a range that is not the last."""

    def begin(self) -> list[Part]:
        """Return the parts that are still to be summed. Their moments go to `add`, in order."""
        self._done = [self._n_stored(parts) for parts in self.parts]
        todo = [part for parts, n in zip(self.parts, self._done, strict=True) for part in parts[n:]]
        if any(self._done):
            total = sum(map(self._count, self.parts))
            log.info(
                "Resuming: %d of %d sets are already summed.", total - self._count(todo), total
            )
        return todo

    def _so_far(self) -> Moments | None:
        if self._running is None and (n := self._done[self._range]):
            return self._stored(self.parts[self._range][n - 1])
        return self._running

    def add(self, moments: Moments) -> None:
        """Take the moments of the next part."""
        parts, self._running = self.parts[self._range], plus(self._so_far(), moments)
        self._reached(parts, parts[self._done[self._range]], self._running)
        self._done[self._range] += 1

    def finished(self) -> Iterator[Moments]:
        """Yield, once, the sum of each range that lacks no more parts."""
        while (i := self._range) < len(self.parts) and self._done[i] == len(self.parts[i]):
            total, self._running = self._so_far(), None
            assert total is not None
            self._range += 1
            if self._range < len(self.parts):
                self._ended(total)
            yield total


def sums(summations: Sequence[Summation]) -> Iterator[tuple[int, Moments]]:
    """Sum some bands of the same files in one pass; yield a band's index and each range's sum."""
    takers, total = defaultdict[Part, list[int]](list), 0
    for index, summation in enumerate(summations):
        todo = summation.begin()
        total += summation._count(todo)
        for part in todo:
            takers[part].append(index)
        yield from ((index, moments) for moments in summation.finished())
    # Bands whose blocks differ still go through the files together, and share the page cache.
    parts = sorted(takers)
    tasks = (([summations[index].job for index in takers[part]], *part) for part in parts)
    with (
        progress("Reducing", total) as advance,
        closing(summations[0].workers.moments(tasks, advance)) as results,
    ):
        for part, found in zip(parts, results, strict=True):
            for index, moments in zip(takers[part], found, strict=True):
                summations[index].add(moments)
                yield from ((index, moments) for moments in summations[index].finished())
