"""Doing a job again, in the right phase, when its frames prove out of step with their tags."""

import copy
import logging
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..errors import InputError
from ..moments.cohorts import cohort_length
from ..moments.screening.phase import PhaseError
from ..sources.recording import Recording
from ..tags import SKIP
from .job import Job, open_inputs, reference_sets
from .slips import Slip, find_slips, unskipped

log = logging.getLogger(__name__)

Result = TypeVar("Result")


def _with_skip_frames(recording: Recording) -> Recording:
    plan = copy.copy(recording.plan)
    plan.cycle, plan.needed = unskipped(plan.cycle), np.ones_like(plan.needed)
    return replace(recording, plan=plan)


def _sets_near(recording: Recording, slip: Slip) -> range:
    """Return the numbers of the sets that have a frame within the slip's margin."""

    def first_frame(number: int) -> int:
        return recording.locate_from(number)[2]

    numbers, length = range(recording.span), len(recording.cycle)
    return range(
        bisect_right(numbers, slip.frame - slip.margin - length, key=first_frame),
        bisect_left(numbers, slip.frame + slip.margin, key=first_frame),
    )


def _mended(job: Job) -> Job:
    """Search the frames for slips, and return a job that follows them.

    Its sets are numbered anew, so work that this job has done must be done again.
    """
    recording, screening = job.recording, job.setup.screening
    assert screening is not None
    log.info("The frames are out of step with their tags; searching for the true phase.")
    counted = recording.layout in ("interleaved", "untagged")
    cycle = tuple(tag for tag in recording.cycle if counted or tag != SKIP)
    surveyed = _with_skip_frames(recording) if counted else recording
    with closing(surveyed.batches(max_sets=cohort_length(recording.shape))) as batches:
        slips = find_slips(batches, cycle, screening, surveyed.locate)
    if slips and not counted:
        raise InputError(
            f"from frame {slips[0].frame} of the recording on, the frames' own tags are wrong: "
            f"the faint, unprobed frames show that the set there begins with "
            f"{cycle[slips[0].place]}, not {cycle[0]}",
            "Mend the tags, or turn this test off with --no-screening",
            recording.paths[0],
        )
    for slip in slips:
        log.warning("%s", slip.note)
    if slips:
        recording = open_inputs(job.inputs, job.options, slips)
    unsure = tuple(_sets_near(recording, slip) for slip in slips if slip.margin)
    screening = replace(screening, unsure=unsure).referred_to(reference_sets(recording))
    setup = replace(job.setup, screening=screening, key=f"{job.setup.key}-mended")
    return replace(job, recording=recording, setup=setup, slips=tuple(slips))


def in_step(job: Job, work: Callable[[Job], Result]) -> Result:
    """Return ``work(job)``; or, if the frames prove out of step, ``work`` of the mended job."""
    try:
        return work(job)
    except PhaseError:
        pass
    return work(_mended(job))
