"""A recording with its calibrations, ready to be summed whole or in parts."""

import hashlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from ..instrument.calibration import Calibration
from ..io.metadata import set_times
from ..moments.accumulator import Accumulator, Acquisition
from ..moments.cohorts import cohort_length
from ..moments.moments import Moments
from ..moments.screening.screen import SETS_PER_STOP, STOPS, stops_among
from ..products.reduction import Reduction, solve
from ..progress import progress
from ..sets import SetBatch
from ..settings.options import Options
from ..sources.recording import Recording, open_recording
from .preparation import set_up
from .slips import Slip, describe

log = logging.getLogger(__name__)

_NAMED_INPUTS = 6
_MANY_GZIP_FILES = 40  # with fewer, seeking would add much to the time of the pass


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """One reduction. It can be pickled, and holds no open file."""

    recording: Recording
    options: Options
    calibration: Calibration
    setup: Acquisition
    inputs: Any = field(repr=False)
    slips: tuple[Slip, ...] = ()

    def parts(self, target_bytes: float) -> list[tuple[int, int]]:
        """Cut the set numbers into ranges of whole blocks, each of about `target_bytes`."""
        recording, block = self.recording, cohort_length(self.setup.shape)
        per_block = block * recording.nbytes / max(recording.n_sets, 1)
        step = block * max(1, round(target_bytes / per_block))
        ranges = ((n, min(n + step, recording.span)) for n in range(0, recording.span, step))
        return [(a, b) for a, b in ranges if recording.sets_before(a) < recording.sets_before(b)]

    def part(self, first: int, stop: int) -> "Job":
        """Return a job that knows only the files of sets ``first <= n < stop``, for a worker."""
        return replace(self, recording=self.recording.part(first, stop), inputs=None)

    def accumulate(
        self,
        first: int = 0,
        stop: int | None = None,
        *,
        transform: Callable[[SetBatch], SetBatch] | None = None,
        advance: Callable[[float], None] | None = None,
    ) -> Moments:
        """Sum the sets ``first <= n < stop``.

        Parameters
        ----------
        first, stop : int
            Set numbers.
        transform : callable, optional
            Changes each batch before it is summed.
        advance : callable, optional
            Is told the number of sets in each batch. Without it, a pass over the whole recording
            shows its own progress.
        """
        recording = self.recording
        if advance is None and stop is None:
            with progress("Reducing", recording.n_sets) as advance:
                return self.accumulate(first, transform=transform, advance=advance)
        stop = recording.span if stop is None else stop
        accumulator = Accumulator(
            self.setup,
            self.options.threads,
            recording.sets_before(first),
            recording.sets_before(stop),
        )
        size = accumulator.batch_sets(8 if transform else recording.itemsize)
        with closing(recording.batches(first, stop, max_sets=size)) as batches:
            for batch in batches:
                accumulator.add(transform(batch) if transform else batch)
                if advance:
                    advance(len(batch))
        moments = accumulator.close()
        faults = (
            fault._replace(place=describe(recording.locate(fault.first)))
            for fault in moments.ledger.faults
        )
        return replace(moments, ledger=replace(moments.ledger, faults=tuple(faults)))

    def finish(self, moments: Moments, *, quiet: bool = False) -> Reduction:
        """Give summed moments this job's header and notes, and work out the images."""
        ledger = replace(
            moments.ledger,
            incomplete={self.setup.key: self.recording.n_dropped},
            notes=(*self.recording.notes, *self.calibration.notes, *(s.note for s in self.slips)),
        )
        return solve(replace(moments, ledger=ledger, header=self.setup.header), quiet=quiet)


def _key(recording: Recording) -> str:
    """Name a recording by its first file, so that the name stays as more files arrive."""
    first = recording.paths[0]
    status = first.stat()
    identity = (first.resolve(), status.st_size, status.st_mtime_ns)
    return hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]


def _input_names(recording: Recording) -> str:
    names = [path.name for path in recording.paths]
    if len(names) > _NAMED_INPUTS:
        return f"{len(names)} files, {names[0]} to {names[-1]}"
    return ", ".join(names)


def open_inputs(inputs: Any, options: Options, slips: Iterable[Slip] = ()) -> Recording:
    """Open a recording with the options' tags and cards, less the files that they name."""
    return open_recording(
        inputs,
        sequence=options.sequence,
        start=options.start,
        cards=options.card_names,
        slips=[(slip.frame, slip.place) for slip in slips],
        exclude=options.files,
    )


def reference_sets(recording: Recording) -> Iterator[SetBatch]:
    """Yield a few sets at each of several moments, to show what normal frames are like."""
    if recording.cubes[0].image.gzipped and len(recording.paths) < _MANY_GZIP_FILES:
        with closing(recording.batches(max_sets=SETS_PER_STOP)) as batches:
            yield from islice(batches, STOPS)
        return
    for stop in stops_among(recording.span):
        with closing(recording.batches(stop.start, max_sets=SETS_PER_STOP)) as batches:
            yield from islice(batches, 1)


def prepare(inputs: Any, options: Options) -> Job:
    """Read the headers and the calibrations of a recording."""
    inputs = inputs if isinstance(inputs, str | os.PathLike) else list(inputs)
    recording = open_inputs(inputs, options)
    setup, calibration = set_up(
        recording.header,
        recording.shape,
        recording.cycle,
        options,
        _key(recording),
        inputs=_input_names(recording),
        layout=recording.layout,
    )
    set_times(setup.header, recording.start_mjd, recording.end_mjd)
    if setup.screening:
        setup = replace(setup, screening=setup.screening.referred_to(reference_sets(recording)))
    return Job(
        recording=recording, options=options, calibration=calibration, setup=setup, inputs=inputs
    )
