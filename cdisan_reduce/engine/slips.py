"""Finding, from the frames themselves, where a recording falls out of step with its tags."""

import copy
import logging
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..moments.cohorts import cohort_length
from ..moments.screening.phase import find_stretches
from ..moments.screening.screen import Screening
from ..sources.recording import Recording
from ..tags import SKIP
from .job import Job
from .preparation import open_inputs

log = logging.getLogger(__name__)


class Slip(NamedTuple):
    """Frame `frame` of the recording truly lies at `place` in the cycle.

    The slip itself happened within `margin` frames of it.
    """

    frame: int
    place: int
    margin: int
    note: str


def _with_skip_frames(recording: Recording) -> Recording:
    """Return a recording that delivers its skip frames too, under another tag."""
    plan = copy.copy(recording.plan)
    stand_in = next(tag for tag in plan.cycle if tag != SKIP)
    plan.cycle = tuple(stand_in if tag == SKIP else tag for tag in plan.cycle)
    plan.needed = np.ones_like(plan.needed)
    return replace(recording, plan=plan)


def _find_slips(job: Job, screening: Screening, cycle: tuple[str, ...]) -> list[Slip]:
    """Survey a whole recording, which has a used frame at every place of `cycle`."""
    recording = job.recording
    with closing(recording.batches(max_sets=cohort_length(recording.shape))) as batches:
        surveyed = [(batch.number, screening.flux(job.through_steps(batch))) for batch in batches]
    numbers, flux = map(np.concatenate, zip(*surveyed, strict=True))
    stretches = find_stretches(flux, cycle)
    if isinstance(stretches, int):
        number = int(numbers[stretches])
        raise InputError(
            f"from {recording.describe(number)} on, the frames do not follow the sequence "
            f"{','.join(cycle)}, and no one shift of it fits them beyond doubt: the unprobed "
            "frames must be the faintest, and frames of one state equally bright",
            "Check the sequence against the mirror's, tag frames in which it moves with x, or turn "
            "this test off with `screening=False`",
            recording.locate(number)[0],
        )
    slips = []
    for first, shift, unsure in stretches:
        frame = recording.locate(number := int(numbers[first]))[2]
        if first:
            note = (
                f"The cycle slipped near {recording.describe(number)}, as when a frame is lost "
                "uncounted. The phase was found again from the unprobed frames."
            )
            slips.append(Slip(frame, shift, unsure * len(cycle), note))
        elif shift:
            place = (shift - frame) % len(cycle)
            note = (
                f"The start was wrong: the first frame is {cycle[place]}, at place {place} of the "
                "sequence. That was found from the unprobed frames, and used."
            )
            slips.append(Slip(0, place, 0, note))
    return slips


def _sets_near(recording: Recording, slip: Slip) -> range:
    """Return the numbers of the sets that have a frame within the slip's margin."""

    def first_frame(number: int) -> int:
        return recording.locate(number)[2]

    numbers, length = range(recording.span), len(recording.cycle)
    return range(
        bisect_right(numbers, slip.frame - slip.margin - length, key=first_frame),
        bisect_left(numbers, slip.frame + slip.margin, key=first_frame),
    )


def in_step(jobs: Sequence[Job], equipped: Job) -> list[Job]:
    """Return some bands of the same files, following the slips that one of them has met.

    That one is `equipped`. The sets are numbered anew, so all work must be done again.
    """
    job = jobs[0]
    recording, screening = equipped.recording, equipped.acquisition.screening
    assert screening is not None
    log.info("The frames are out of step with their tags; searching for the true phase.")
    counted = recording.layout in ("interleaved", "untagged")
    cycle = tuple(tag for tag in recording.cycle if counted or tag != SKIP)
    surveyed = replace(equipped, source=_with_skip_frames(recording)) if counted else equipped
    slips = _find_slips(surveyed, screening, cycle)
    if slips and not counted:
        raise InputError(
            f"from frame {slips[0].frame} of the recording on, the frames' own tags are wrong: "
            f"the faint, unprobed frames show that the set there begins with "
            f"{cycle[slips[0].place]}, not {cycle[0]}",
            "Mend the tags, or turn this test off with `screening=False`",
            recording.paths[0],
        )
    for slip in slips:
        log.warning("%s", slip.note)
    if slips:
        places = [slip[:2] for slip in slips]
        (recording,) = open_inputs(job.inputs, job.settings, places, recording.band.filter)
        return [_mended(job, recording.of_band(job.source.band), slips) for job in jobs]
    return [_mended(job, job.recording, slips) for job in jobs]


def _mended(job: Job, recording: Recording, slips: list[Slip]) -> Job:
    assert job.acquisition.screening is not None
    unsure = tuple(_sets_near(recording, slip) for slip in slips if slip.margin)
    acquisition = replace(
        job.acquisition,
        screening=replace(job.acquisition.screening, unsure=unsure),
        key=f"{job.acquisition.key}-mended",
    )
    notes = (*job.notes, *(slip.note for slip in slips))
    return replace(job, source=recording, acquisition=acquisition, notes=notes)
