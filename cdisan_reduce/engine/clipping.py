"""Looking at a few raw frames for a ceiling that no card states."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sets import SetBatch
from ..sources.arrays import as_cube
from ..sources.recording import Recording
from ..tags import SKIP
from .job import Job

_SETS = 8  # These are read at the start, and in the middle and at the end if seeking is cheap.
_MOST_VALUES = 2**24  # Fewer sets are read of large frames.
_PIXELS = 512  # A ceiling shows first in the brightest, so only this many are looked at.


def _brightest(batch: SetBatch, usable: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return the values (frames, pixels) of the usable pixels that get brightest in a batch."""
    used = np.array([tag != SKIP for tag in batch.cycle])
    places = zip(batch.source[:, used].flat, batch.row[:, used].flat, strict=True)
    frames = [batch.buffers[source][row] for source, row in places]
    top = frames[0].astype(frames[0].dtype.newbyteorder("="))
    for frame in frames[1 : used.sum()]:
        np.fmax(top, frame, out=top)
    rank = np.where(usable & np.isfinite(top), top * np.sign(batch.bscale), -np.inf).ravel()
    chosen = np.argpartition(rank, -min(_PIXELS, rank.size))[-_PIXELS:]
    pixels = np.unravel_index(chosen[rank[chosen] > -np.inf], top.shape)
    stored = np.array([frame[pixels] for frame in frames])
    return np.where(stored == batch.blank, np.nan, stored * batch.bscale + batch.bzero)


def _samples(recording: Recording, usable: NDArray[np.bool_]) -> list[NDArray]:
    sets = int(np.clip(_MOST_VALUES // (usable.size * len(recording.cycle)), 1, _SETS))
    later = () if recording.cubes[0].image.sequential else (recording.span // 2, recording.span - 1)
    samples = []
    for first in sorted({number // sets * sets for number in (0, *later)}):
        with closing(recording.batches(first, max_sets=sets)) as batches:
            samples.append(_brightest(next(batches), usable))
    return samples


def with_clipping(job: Job, first_frames: Any = None) -> Job:
    """Lower a job's level of saturation to where its frames are seen to be clipped."""
    calibration, usable = job.calibration, job.calibration.dq == 0
    if isinstance(job.source, Recording):
        samples = _samples(job.source, usable)
    else:
        cube = as_cube(first_frames)[: _SETS * len(job.source.cycle)]
        if not len(cube):
            return job
        samples = [_brightest(SetBatch.from_frames(cube, ("0",) * len(cube)), usable)]
    for sample in samples:
        calibration = calibration.after_seeing(sample)
    if (level := calibration.saturation) == job.calibration.saturation:
        return job
    screening = job.acquisition.screening and replace(job.acquisition.screening, saturation=level)
    acquisition = replace(job.acquisition, saturation=level, screening=screening)
    return replace(job, calibration=calibration, acquisition=acquisition)
