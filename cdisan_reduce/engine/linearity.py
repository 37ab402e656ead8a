"""The frame step that corrects the detector's non-linearity."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..instrument.nonlinearity import Nonlinearity, stated_em_gain
from ..io.cards import number
from ..io.fastfits.image import Encoding
from ..jit import compiled
from ..sets import SetBatch
from ..sources.exposures import Exposures, by_frame, find_exposures
from ..tags import used_places
from .job import Job

_TABLES_KEPT = 64  # of 256 kB each; a recording needs one for each EM gain


@compiled
def _look_up(stored: NDArray, table: NDArray, out: NDArray) -> None:
    for i in range(len(stored)):
        out[i] = table[stored[i]]


def _linear(stored: NDArray, encoding: Encoding, curve: Nonlinearity, top: float) -> NDArray:
    """Correct stored values. From `top` up they become infinite, which counts as saturated."""
    plain = stored.dtype.kind == "f" and encoding.bscale == 1 and encoding.bzero == 0
    values = stored if plain else encoding.physical(stored)
    linear = curve(values)
    linear[values >= top] = np.inf
    return linear


@lru_cache(maxsize=_TABLES_KEPT)
def _table(encoding: Encoding, curve: Nonlinearity, top: float) -> NDArray[np.float32]:
    """Return the linear value for every pattern of bits that a short integer can hold."""
    size = encoding.dtype.itemsize
    patterns = np.arange(2 ** (8 * size), dtype=f"u{size}")
    return _linear(patterns.view(encoding.dtype), encoding, curve, top).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Linearizer:
    """The step. Saturation is judged before it, on the values that were recorded.

    There is a curve for each of the ways in `exposures`, or without them one for all frames.
    """

    curves: NDArray[np.object_]
    exposures: Exposures | None
    saturation: float | None
    places: int

    def curves_of(self, numbers: NDArray) -> NDArray[np.object_]:
        """Return the curve of each frame of some sets, shape (sets, places)."""
        if self.exposures is None:
            return np.broadcast_to(self.curves, (len(numbers), self.places))
        return self.curves[self.exposures.way[self.exposures.runs(numbers)]]

    def __call__(self, batch: SetBatch) -> SetBatch:
        """Return some sets with linear values."""
        dtype, top = batch.buffers[0].dtype, batch.saturated_from(self.saturation)
        encoding = Encoding(dtype, batch.bscale, batch.bzero, batch.blank)
        tabulated = dtype.itemsize <= 2 and not self.curves[0].response.per_pixel
        single = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
        sets = np.zeros((*batch.row.shape, *batch.shape), np.float32 if single else np.float64)
        curves, word = self.curves_of(batch.number), np.dtype(f"u{dtype.itemsize}")
        for place in used_places(batch.cycle):
            for index, out in enumerate(sets[:, place]):
                at = index, place
                frame = batch.buffers[batch.source[at]][batch.row[at]]
                if tabulated:
                    table = _table(encoding, curves[at], top)
                    _look_up(frame.ravel().view(word), table, out.ravel())
                else:
                    out[:] = _linear(frame, encoding, curves[at], top)
        return batch.holding(sets)

    def part(self, first: int, stop: int) -> Self:
        """Return the step for some of the sets."""
        return replace(self, exposures=self.exposures and self.exposures.part(first, stop))


def _linearizer(job: Job) -> Linearizer:
    curve, cards, header = job.calibration.nonlinearity, job.settings.card_names, job.source.header
    assert curve is not None
    curves, exposures = [curve], None
    if curve.response.gains is not None:
        exposures = find_exposures(job.source, cards, job.settings.exposures)
    if exposures is not None:
        # The first header may state a measured gain, which holds for frames with its setting.
        usual = number(header, cards.em_gain)
        gains = [number(way.header(header, cards), cards.em_gain) for way in exposures.ways]
        measured = curve.at_gain(stated_em_gain(header, cards))
        distinct = {gain: measured if gain == usual else curve.at_gain(gain) for gain in set(gains)}
        curves = [distinct[gain] for gain in gains]
    return Linearizer(
        np.array(curves), exposures, job.acquisition.saturation, len(job.source.cycle)
    )


def frame_curves(job: Job) -> NDArray[np.object_] | None:
    """Return the curve of each frame of a recording; None if they need no correction."""
    if (curve := job.calibration.nonlinearity) is None:
        return None
    return by_frame(job.recording, _linearizer(job).curves_of, curve)


def add_step(job: Job) -> Job:
    """Return a job that makes the frames linear as it reads them."""
    return job.with_step(_linearizer(job), saturation=None)
