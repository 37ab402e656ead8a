"""Reducing a whole recording that is in memory, with the same repairs as one in files."""

import logging
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..moments.accumulator import Accumulator, Acquisition
from ..moments.screening.phase import PhaseError
from ..moments.screening.screen import Screening, stops_among
from ..products.reduction import Reduction, solve
from ..sets import SetBatch
from ..settings.options import Options
from ..sources.arrays import as_cube, check_start, header_of
from ..tags import PAPER_CYCLE, SKIP, parse_cycle
from .preparation import set_up
from .slips import Slip, find_slips, unskipped

log = logging.getLogger(__name__)


class _Sets:
    """The complete sets of a cube whose phase restarts at each of `slips`."""

    def __init__(self, cube: NDArray, cycle: tuple[str, ...], slips: Sequence[Slip]):
        length, used = len(cycle), np.array([tag != SKIP for tag in cycle])
        earliest, latest = np.flatnonzero(used)[[0, -1]]
        places = {slip.frame: slip.place for slip in slips}
        firsts, numbers, slot, usable = [], [], 0, 0
        for begin, end in pairwise([*sorted(places), len(cube)]):
            slot += (places[begin] - slot) % length
            number = np.arange(slot // length, (slot + end - begin) // length + 1)
            first = begin + number * length - slot
            whole = (first + earliest >= begin) & (first + latest < end)
            firsts.append(first[whole])
            numbers.append(number[whole])
            usable += np.resize(np.roll(used, -slot), end - begin).sum()
            slot += end - begin
        self.first = np.concatenate(firsts)
        row = self.first[:, None] + np.arange(length)
        self.all = SetBatch(
            cycle=cycle,
            buffers=(cube,),
            source=np.zeros_like(row),
            row=row,
            number=np.concatenate(numbers),
        )
        self.dropped = int(usable - len(row) * used.sum())
        if not len(row):
            raise InputError(
                f"the {len(cube)} frames hold no complete set of {length}", "Give more frames"
            )

    def batches(self, length: int) -> Iterator[SetBatch]:
        """Yield the sets, cut at multiples of `length`."""
        cuts = np.flatnonzero(np.diff(self.all.number // length, prepend=-1, append=-1))
        return (self.all.select(slice(*cut)) for cut in pairwise(cuts))

    def referred(self, screening: Screening) -> Screening:
        """Return `screening` with a reference from these sets."""
        stops = stops_among(len(self.all))
        return screening.referred_to(self.all.select(np.array(stop)) for stop in stops)

    def near(self, slip: Slip) -> range:
        """Return the numbers of the sets that have a frame within the slip's margin."""
        after = self.first + len(self.all.cycle) > slip.frame - slip.margin
        near = self.all.number[after & (self.first < slip.frame + slip.margin)]
        return range(near[0], near[-1] + 1) if len(near) else range(0)

    def locate(self, number: int) -> tuple[None, int, int]:
        """Return where a set begins."""
        frame = int(self.first[np.searchsorted(self.all.number, number)])
        return None, frame, frame


def _reduce(sets: _Sets, setup: Acquisition, threads: int | None, notes: list[str]) -> Reduction:
    accumulator = Accumulator(setup, threads, 0, len(sets.all))
    for batch in sets.batches(accumulator.batch_sets(sets.all.buffers[0].itemsize)):
        accumulator.add(batch)
    moments = accumulator.close()
    ledger = replace(moments.ledger, incomplete={setup.key: sets.dropped}, notes=tuple(notes))
    return solve(replace(moments, ledger=ledger))


def reduce_cube(frames: Any, options: Options) -> Reduction:
    """Reduce an array, Quantity or CCDData of shape (frames, ny, nx)."""
    cube = np.ascontiguousarray(as_cube(frames))
    cycle = parse_cycle(PAPER_CYCLE if options.sequence is None else options.sequence)
    given = [Slip(0, check_start(options.start or 0, cycle), 0, "")]
    sets = _Sets(cube, cycle, given)
    header, key = header_of(frames, None), uuid.uuid4().hex
    setup, calibration = set_up(
        header, sets.all.shape, cycle, options, key, inputs="frames in memory"
    )
    screening = setup.screening and sets.referred(setup.screening)
    try:
        return _reduce(
            sets, replace(setup, screening=screening), options.threads, calibration.notes
        )
    except PhaseError:
        assert screening is not None

    surveyed = _Sets(cube, unskipped(cycle), given)
    slips = find_slips(surveyed.batches(256), cycle, screening, surveyed.locate)
    for slip in slips:
        log.warning("%s", slip.note)
    sets = _Sets(cube, cycle, given + slips)
    unsure = tuple(sets.near(slip) for slip in slips if slip.margin)
    setup = replace(setup, screening=sets.referred(replace(screening, unsure=unsure)))
    return _reduce(sets, setup, options.threads, calibration.notes + [slip.note for slip in slips])
