"""The frame steps, in their order, and what must be seen of the frames before a pass."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from itertools import islice, pairwise
from typing import Any

from ..moments.screening.screen import SETS_PER_STOP, STOPS, stops_among
from ..sets import SetBatch
from ..sources.exposures import may_differ
from ..sources.recording import Recording
from .clipping import with_clipping
from .job import Job
from .probe_steps import StepSearch, marked_starts

# Each module has a function ``add_step(job) -> Job``. It is loaded only for a job that needs it.
FRAME_STEPS: dict[str, Callable[[Job], bool]] = {
    ".linearity": lambda job: job.calibration.nonlinearity is not None,
    ".scaling": lambda job: job.settings.exposures is not None or may_differ(job.source),
    ".injector": lambda job: job.settings.planets is not None,
}

_MANY_GZIP_FILES = 40  # With fewer, seeking would add much to the time of the pass.


def _reference_sets(job: Job, first: int, stop: int) -> Iterator[SetBatch]:
    """Yield a few sets at each of several moments, to show what normal frames are like."""
    recording, size = job.recording, SETS_PER_STOP
    # Batches end at multiples of their size, wherever a step of the probes begins.
    if (aligned := first + -first % size) + size <= stop:
        first = aligned
    elif first:
        size = stop
    if recording.gzipped and len(recording.paths) < _MANY_GZIP_FILES:
        with closing(recording.batches(first, stop, max_sets=size)) as batches:
            yield from map(job.through_steps, islice(batches, STOPS))
        return
    for sets in stops_among(stop - first):
        with closing(recording.batches(first + sets.start, stop, max_sets=size)) as some:
            yield from map(job.through_steps, islice(some, 1))


def _screened(job: Job) -> Job:
    """Find the steps of the probes, and give the screening of each its reference."""
    screening, starts = job.acquisition.screening, marked_starts(job)
    if screening is None:
        return replace(job, probe_steps=dict.fromkeys(starts or ()))
    search = StepSearch(job)
    stops = _reference_sets(job, 0, job.recording.span)
    referred = screening.referred_to(search.glancing_at(stops))
    starts = search.starts() if starts is None else starts
    own = {
        first: screening.referred_to(_reference_sets(job, first, stop))
        for first, stop in pairwise([*starts, job.recording.span])
    }
    return replace(job, acquisition=replace(job.acquisition, screening=referred), probe_steps=own)


def equip(job: Job, first_frames: Any = None) -> Job:
    """Give a prepared job its frame steps, and its screening a sample of what they deliver.

    A live stream can be sampled only in its `first_frames`.
    """
    job = with_clipping(job, first_frames)
    for module, is_needed in FRAME_STEPS.items():
        if is_needed(job):
            job = import_module(module, __package__).add_step(job)
    return _screened(job) if isinstance(job.source, Recording) else job
