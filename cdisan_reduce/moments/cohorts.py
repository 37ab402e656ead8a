"""Regrouping batches into whole cohorts of sets.

A cohort is a few dozen consecutive sets, among which outliers are judged. Cohorts lie at fixed set
numbers, so that the verdicts do not depend on how a recording is cut into files, batches or parts.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ..sets import SetBatch
from ..tags import used_places
from .kernel import COHORT_SETS


def cohort_length(shape: tuple[int, int]) -> int:
    """Return the sets in a cohort: fewer for frames so large that they would fill the memory."""
    return COHORT_SETS if shape[0] * shape[1] <= 640 * 512 else 8


def copied(batch: SetBatch) -> SetBatch:
    """Return a batch that owns its frames."""
    frames = np.zeros((*batch.row.shape, *batch.shape), batch.buffers[0].dtype)
    for i, j in product(range(len(batch)), used_places(batch.cycle)):
        frames[i, j] = batch.buffers[batch.source[i, j]][batch.row[i, j]]
    return _holding(batch, frames)


def _holding(batch: SetBatch, frames: np.ndarray) -> SetBatch:
    own = SetBatch.from_frames(frames.reshape(-1, *batch.shape), batch.cycle)
    return replace(batch, buffers=own.buffers, source=own.source, row=own.row)


def _joined(parts: list[SetBatch]) -> SetBatch:
    """Join batches that have one buffer each."""
    if len({(p.buffers[0].dtype, p.bscale, p.bzero, p.blank) for p in parts}) > 1:
        parts = [
            replace(_holding(p, p.physical()), bscale=1.0, bzero=0.0, blank=None) for p in parts
        ]
    return replace(
        parts[0],
        buffers=tuple(part.buffers[0] for part in parts),
        source=np.concatenate([part.source + index for index, part in enumerate(parts)]),
        row=np.concatenate([part.row for part in parts]),
        number=np.concatenate([part.number for part in parts]),
    )


class Cohorts:
    """Passes whole cohorts on as they are, and keeps a copy of one that is not yet whole."""

    def __init__(self, length: int):
        self.length = length
        self.waiting: list[SetBatch] = []

    def __copy__(self) -> "Cohorts":
        twin = Cohorts(self.length)
        twin.waiting = list(self.waiting)
        return twin

    def regroup(self, batch: SetBatch) -> Iterator[SetBatch]:
        """Take the next batch, and yield the cohorts that it completes."""
        cohort = batch.number // self.length
        start, stop = 0, len(batch)
        if not stop:
            return
        unfinished = cohort[-1] if (batch.number[-1] + 1) % self.length else None
        if self.waiting:
            last = self.waiting[-1]
            open_cohort = last.number[-1] // self.length
            if last.cycle == batch.cycle and cohort[0] == open_cohort:
                start = int(np.searchsorted(cohort, open_cohort, side="right"))
                self.waiting.append(copied(batch.select(slice(start))))
                if unfinished == open_cohort:
                    return
            yield from self.flush()
        if unfinished is not None:
            stop = int(np.searchsorted(cohort, unfinished))
        if start < stop:
            yield batch.select(slice(start, stop))
        if stop < len(batch):
            self.waiting.append(copied(batch.select(slice(stop, None))))

    def flush(self) -> Iterator[SetBatch]:
        """Yield the last cohort, whole or not."""
        parts, self.waiting = self.waiting, []
        if parts:
            yield _joined(parts)
