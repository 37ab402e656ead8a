"""The frame steps, in their order, and what must be seen of the frames before a pass."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from itertools import islice
from typing import Any

from ..moments.screening.screen import SETS_PER_STOP, STOPS, stops_among
from ..sets import SetBatch
from ..sources.recording import Recording
from .clipping import with_clipping
from .job import Job

# Each module has a function ``add_step(job) -> Job``. It is loaded only for a job that needs it.
FRAME_STEPS: dict[str, Callable[[Job], bool]] = {
    ".injector": lambda job: job.settings.planets is not None,
}

_MANY_GZIP_FILES = 40  # With fewer, seeking would add much to the time of the pass.


def _reference_sets(recording: Recording) -> Iterator[SetBatch]:
    """Yield a few sets at each of several moments, to show what normal frames are like."""
    if recording.gzipped and len(recording.paths) < _MANY_GZIP_FILES:
        with closing(recording.batches(max_sets=SETS_PER_STOP)) as batches:
            yield from islice(batches, STOPS)
        return
    for stop in stops_among(recording.span):
        with closing(recording.batches(stop.start, max_sets=SETS_PER_STOP)) as batches:
            yield from islice(batches, 1)


def equip(job: Job, first_frames: Any = None) -> Job:
    """Give a prepared job its frame steps, and its screening a sample of what they deliver.

    A live stream can be sampled only in its `first_frames`.
    """
    job = with_clipping(job, first_frames)
    for module, is_needed in FRAME_STEPS.items():
        if is_needed(job):
            job = import_module(module, __package__).add_step(job)
    if (screening := job.acquisition.screening) and isinstance(job.source, Recording):
        screening = screening.referred_to(map(job.through_steps, _reference_sets(job.source)))
        job = replace(job, acquisition=replace(job.acquisition, screening=screening))
    return job
