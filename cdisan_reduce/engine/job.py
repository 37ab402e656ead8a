"""A source with its calibrations and frame steps, ready to be summed whole or in parts."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol, Self

from ..instrument.calibration import Calibration
from ..instrument.star import Star
from ..io.wcs import header_wcs
from ..moments.accumulator import Accumulator, Acquisition
from ..moments.moments import Moments
from ..moments.screening.screen import Screening
from ..products.reduction import Reduction, solve
from ..products.steps import StepSum
from ..sets import SetBatch
from ..settings.schema import Settings
from ..sources.recording import Recording
from ..sources.source import Source


class FrameStep(Protocol):
    """A change to the frames on their way to the sums. It is pickled for workers."""

    def __call__(self, batch: SetBatch) -> SetBatch:
        """Return the changed sets. The frames of `batch` may be read-only."""

    def part(self, first: int, stop: int) -> "FrameStep":
        """Return the step with only what the sets ``first <= n < stop`` need."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """One reduction. It can be pickled, and holds no open file.

    Attributes
    ----------
    source : Source
        The frames.
    settings, calibration, star
        What the user asked for, and what follows from that and from the frames' header.
    acquisition : Acquisition
        What the accumulator must know of the frames, as they are after the steps.
    steps : tuple of FrameStep
        In order. With none, the kernel reads the frames where and as they are stored.
    probe_steps : mapping
        If the probes change: the first set of each of their steps, in order, and its screening.
    inputs : object
        What the user gave, so that the source can be opened again in another phase.
    notes : tuple of str
        Warnings that belong to neither the source nor the calibration.
    """

    source: Source
    settings: Settings
    calibration: Calibration
    star: Star
    acquisition: Acquisition
    steps: tuple[FrameStep, ...] = ()
    probe_steps: Mapping[int, Screening | None] = field(default_factory=dict, repr=False)
    inputs: Any = field(default=None, repr=False)
    notes: tuple[str, ...] = ()

    @property
    def recording(self) -> Recording:
        """The source, for work that must see all of it beforehand."""
        assert isinstance(self.source, Recording)
        return self.source

    @cached_property
    def wcs(self) -> Any:
        """The WCS of the products, before any derotation."""
        return header_wcs(self.acquisition.header)

    def with_step(self, step: FrameStep, **changes: Any) -> Self:
        """Return the job with one more step, and with the `changes` it makes to the acquisition."""
        # A step's frames are floating-point, so they no longer show the top of an integer type.
        top = self.source.integer_top if isinstance(self.source, Recording) else None
        levels = filter(None, (self.acquisition.saturation, None if self.steps else top))
        changes = {"saturation": min(levels, default=None), **changes}
        acquisition = replace(self.acquisition, **changes)
        if screening := acquisition.screening:
            screening = replace(screening, saturation=acquisition.saturation)
        acquisition = replace(acquisition, screening=screening)
        return replace(self, steps=(*self.steps, step), acquisition=acquisition)

    def through_steps(self, batch: SetBatch) -> SetBatch:
        """Return some sets as they are to be summed."""
        for step in self.steps:
            batch = step(batch)
        return batch

    @cached_property
    def _starts(self) -> list[int]:
        return list(self.probe_steps)

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """The set numbers of each step of the probes, or of the whole recording."""
        return list(pairwise([*(self._starts or [0]), self.recording.span]))

    def _step_at(self, number: int) -> dict[int, Screening | None]:
        """Return the entry of `probe_steps` that holds a set, if the probes change."""
        index = max(bisect_right(self._starts, number) - 1, 0)
        return {start: self.probe_steps[start] for start in self._starts[index : index + 1]}

    def part(self, first: int, stop: int) -> Self:
        """Return a job that knows only the sets ``first <= n < stop``, for a worker."""
        steps = tuple(step.part(first, stop) for step in self.steps)
        source, own = self.recording.part(first, stop), self._step_at(first)
        return replace(self, source=source, steps=steps, probe_steps=own, inputs=None)

    def accumulate(
        self,
        first: int = 0,
        stop: int | None = None,
        advance: Callable[[float], None] = lambda sets: None,
    ) -> Moments:
        """Sum the sets ``first <= n < stop``, and tell `advance` the length of each batch.

        They must lie within one step of the probes.
        """
        recording = self.recording
        stop = recording.span if stop is None else stop
        counts = recording.sets_before(first), recording.sets_before(stop)
        acquisition, step = self.acquisition, self._step_at(first)
        for screening in step.values():
            acquisition = replace(acquisition, screening=screening)
        accumulator = Accumulator(acquisition, self.settings.threads, *counts)
        size = accumulator.batch_sets(8 if self.steps else recording.itemsize)
        with closing(recording.batches(first, stop, max_sets=size)) as batches:
            for batch in batches:
                accumulator.add(self.through_steps(batch))
                advance(len(batch))
        moments = accumulator.close()
        faults = (f._replace(place=recording.describe(f.first)) for f in moments.ledger.faults)
        steps = tuple((acquisition.key, start) for start in step)
        return replace(moments, ledger=replace(moments.ledger, faults=tuple(faults), steps=steps))

    def finish(self, moments: Moments, *, quiet: bool = False) -> Reduction:
        """Close the ledger of some summed moments, and work out their images."""
        ledger = replace(
            moments.ledger,
            incomplete={self.acquisition.key: self.source.n_dropped},
            notes=(*self.notes, *self.source.notes, *self.calibration.notes),
        )
        closed = replace(moments, ledger=ledger, header=self.acquisition.header)
        return solve(closed, quiet=quiet, allow_unprobed=self.settings.allow_unprobed)

    def finish_steps(self, steps: StepSum) -> Reduction:
        """Finish the sum of all steps, and add their own images if those were kept."""
        assert steps.total is not None
        result = self.finish(steps.total)
        return replace(result, steps=steps.steps(result.best))
