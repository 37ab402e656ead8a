"""The frame step that makes frames of different exposure or gain like the first unprobed one."""

from dataclasses import dataclass, replace
from typing import Self

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..headers import record_step
from ..instrument.detector import conversion
from ..instrument.readout import Readout
from ..instrument.units import plain_unit
from ..io.fastfits.image import Encoding
from ..sets import SetBatch
from ..sources.exposures import Exposures, by_frame, find_exposures
from ..tags import used_places
from .job import Job

_NO_DARK = (
    "The frames differ in exposure or gain, and there is no dark for some, so any pedestal is "
    "scaled with the light and passes for a probe's. Give a dark for each setting."
)


@dataclass(frozen=True, eq=False)
class Scaler:
    """The step: each frame loses its own dark, is scaled, and gets the first way's dark.

    For each of the ways in `exposures` there is a dark, and in `gains` its counts for each of the
    first way's. Saturation is judged before, on the values that were recorded.
    """

    exposures: Exposures
    darks: list[NDArray[np.float64] | float]
    gains: NDArray[np.float64]
    by_time: bool
    saturation: float | None

    def factors(self, numbers: NDArray) -> NDArray[np.float64]:
        """Return the factor on the light of each frame of some sets, shape (sets, places)."""
        runs, first = self.exposures.runs(numbers), self.exposures.ways[0].seconds or 1.0
        longer = self.exposures.seconds[runs] / first if self.by_time else 1.0
        return 1 / (longer * self.gains[self.exposures.way[runs]])

    def __call__(self, batch: SetBatch) -> SetBatch:
        """Return some sets as if all their frames had been taken in the first way."""
        top = batch.saturated_from(self.saturation)
        encoding = Encoding(batch.buffers[0].dtype, batch.bscale, batch.bzero, batch.blank)
        ways, factors = (
            self.exposures.way[self.exposures.runs(batch.number)],
            self.factors(batch.number),
        )
        sets = np.zeros((*batch.row.shape, *batch.shape))
        for place in used_places(batch.cycle):
            for index, out in enumerate(sets[:, place]):
                at = index, place
                frame = encoding.physical(batch.buffers[batch.source[at]][batch.row[at]])
                np.subtract(frame, self.darks[ways[at]], out=out)
                out *= factors[at]
                out += self.darks[0]
                out[frame >= top] = np.inf  # That counts as saturated.
        return batch.holding(sets)

    def part(self, first: int, stop: int) -> Self:
        """Return the step for some of the sets."""
        return replace(self, exposures=self.exposures.part(first, stop))


def _gains(job: Job, headers: list[fits.Header]) -> NDArray[np.float64]:
    """Return the counts for an electron in each way, over those in the first."""
    cards = job.settings.card_names
    readouts = [Readout.of(header, job.source.shape, cards) for header in headers]
    multiplied = np.array([readout.count("EM gain") for readout in readouts])
    found = [conversion(header, cards) for header in headers]
    gains = np.array([1 / each.value for each in found if each]) if all(found) else multiplied
    converted = gains / multiplied
    for readout, own in zip(readouts, converted, strict=True):
        cause = readout.other_gain(readouts[0])
        if cause and np.isclose(own, converted[0]) and job.settings.exposures is None:
            raise InputError(
                f"one frame {cause.replace('the frames have', 'the first unprobed one has')}, and "
                "no card says by what factor that setting changes the counts",
                "State the electrons for each count in EGAIN, or give each tag's time multiplied "
                "by its gain as `exposures`, or reduce each setting apart and `merge` them",
            )
    return gains / gains[0]


def scaler_for(job: Job) -> Scaler | None:
    """Return the step for a job; None if its frames are alike, or calibrated already."""
    cards, unit = job.settings.card_names, plain_unit(job.calibration.unit)
    exposures = find_exposures(job.source, cards, job.settings.exposures)
    if exposures is None or len(exposures.ways) == 1 or unit == u.one:
        return None
    headers = [way.header(job.source.header, cards) for way in exposures.ways]
    darks = [job.calibration.dark, *map(job.calibration.dark_for, headers[1:])]
    return Scaler(
        exposures=exposures,
        darks=[0.0 if dark is None else dark for dark in darks],
        gains=_gains(job, headers) if u.adu in unit.bases else np.ones(len(headers)),
        by_time=all(base.physical_type != "time" for base in unit.bases),
        saturation=job.acquisition.saturation,
    )


def frame_brightness(job: Job) -> NDArray[np.float64] | None:
    """Return each frame's counts for one in the first unprobed frame; None if all are alike."""
    if (scaler := scaler_for(job)) is None:
        return None
    return 1 / by_frame(job.recording, scaler.factors, 1.0)


def add_step(job: Job) -> Job:
    """Return a job that scales the frames as it reads them, if they need it."""
    if (scaler := scaler_for(job)) is None:
        return job
    factors = scaler.factors(scaler.exposures.firsts)
    if not any(np.ndim(dark) for dark in scaler.darks) and np.allclose(factors, 1, atol=1e-3):
        return job
    header = job.acquisition.header.copy()
    record_step(header, "scale to an unprobed frame", least=factors.min(), most=factors.max())
    if not all(np.ndim(dark) for dark in scaler.darks):
        job.calibration.notes.add(_NO_DARK)
    return job.with_step(scaler, header=header, saturation=None)
