"""Which frame belongs where, in memory that does not grow with the number of frames.

A frame's *slot* is its set's number times the length of the cycle, plus its place in the cycle.
Most cubes are one *run* of frames whose slots rise evenly. Others keep their slots compressed.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...tags import SKIP

Integers = NDArray[np.int64]

_RUN = np.dtype([(name, np.int64) for name in ("cube", "row", "n", "slot", "stride", "last")])
_PACKED_FRAMES = 8192
_WINDOW_SLOTS = 1 << 16


class Run(NamedTuple):
    """`n` frames of a cube from `row` on, `stride` slots apart.

    With a stride of 0, `packed` holds their rows and slots, which lie from `slot` to `last`.
    """

    cube: int
    row: int
    n: int
    slot: int
    stride: int
    last: int
    packed: bytes = b""


def even_run(cube: int, row: int, n: int, slot: int, stride: int = 1) -> Run:
    """Return the run of frames whose slots rise by `stride`."""
    return Run(cube, row, n, slot, stride, slot + (n - 1) * stride)


def runs_for(cube: int, rows: Integers, slots: Integers) -> Iterator[Run]:
    """Yield runs for any frames of one cube."""
    for begin in range(0, len(rows), _PACKED_FRAMES):
        both = np.stack([values[begin : begin + _PACKED_FRAMES] for values in (rows, slots)])
        steps = np.diff(both, prepend=0)
        row, n = int(both[0, 0]), both.shape[1]
        if (steps[:, 1:] == 1).all():
            yield even_run(cube, row, n, int(both[1, 0]))
        else:
            packed = zlib.compress(steps.astype("<i8").tobytes())
            yield Run(cube, row, n, int(both[1].min()), 0, int(both[1].max()), packed)


@dataclass(frozen=True)
class Grid:
    """Complete sets: for each set and place the cube and row, with cube -1 for no frame.

    `extra` has a row (set number, place, cube, row) for each frame that a set has beyond its cycle.
    """

    number: Integers
    cube: Integers
    row: Integers
    extra: Integers

    def select(self, which: slice) -> "Grid":
        """Return some consecutive sets."""
        number = self.number[which]
        extra = self.extra[np.isin(self.extra[:, 0], number)] if len(self.extra) else self.extra
        return Grid(number, self.cube[which], self.row[which], extra)


class Plan:
    """The slot of every frame that has one.

    Parameters
    ----------
    cycle : tuple of str
        The tag of each place.
    runs : list of Run
        The frames.
    usable : int
        How many frames the recording has that are not to be skipped, with a slot or without.
    timed : bool
        Whether `cycle` is the order in time.
    """

    def __init__(self, cycle: tuple[str, ...], runs: list[Run], usable: int, timed: bool = True):
        self.cycle, self.usable, self.timed = cycle, usable, timed
        self.needed = np.array([tag != SKIP for tag in cycle])
        runs = sorted((run for run in runs if run.n), key=lambda run: run.slot)
        self._runs = np.array([run[:-1] for run in runs], dtype=_RUN)
        self._packed = {index: run.packed for index, run in enumerate(runs) if run.packed}
        self._first = np.ascontiguousarray(self._runs["slot"])
        self._reach = np.maximum.accumulate(self._runs["last"])

    def _overlapping(self, low: int, high: int) -> Integers:
        found = np.arange(np.searchsorted(self._reach, low), np.searchsorted(self._first, high))
        return found[self._runs["last"][found] >= low]

    def _frames(self, low: int, high: int) -> Integers:
        """Return the slot, cube and row (first axis) of the frames with low <= slot < high."""
        found = self._overlapping(low, high)
        runs = self._runs[found]
        even = runs[runs["stride"] > 0]
        begin, end = (
            np.clip(-((even["slot"] - edge) // even["stride"]), 0, even["n"])
            for edge in (low, high)
        )
        counts = end - begin
        which = np.repeat(np.arange(len(even)), counts)
        step = np.arange(len(which)) - (np.cumsum(counts) - end)[which]
        slot = even["slot"][which] + step * even["stride"][which]
        parts = [np.stack((slot, even["cube"][which], even["row"][which] + step))]
        for index in found[runs["stride"] == 0]:
            steps = np.frombuffer(zlib.decompress(self._packed[index]), "<i8")
            row, slot = steps.reshape(2, -1).cumsum(axis=1)
            cube = np.full_like(row, self._runs["cube"][index])
            parts.append(np.stack((slot, cube, row))[:, (low <= slot) & (slot < high)])
        return np.concatenate(parts, axis=1)

    def _grid(self, first: int, stop: int) -> Grid:
        length = len(self.cycle)
        slot, cubes, rows = self._frames(first * length, stop * length)
        slot -= first * length
        holder = np.full((stop - first) * length, -1)
        holder[slot] = np.arange(len(slot))
        table = holder.reshape(-1, length)
        complete = table[:, self.needed].min(axis=1) >= 0
        table = table[complete]
        surplus = np.flatnonzero(holder[slot] != np.arange(len(slot)))
        surplus = surplus[complete[slot[surplus] // length]]
        number, place = np.divmod(slot[surplus], length)
        return Grid(
            first + np.flatnonzero(complete),
            np.where(table >= 0, cubes[table], -1),
            np.where(table >= 0, rows[table], 0),
            np.column_stack((first + number, place, cubes[surplus], rows[surplus])),
        )

    def grids(self, first: int, stop: int, size: int | None = None) -> Iterator[Grid]:
        """Yield the complete sets from `first` to `stop`, never across a multiple of `size`."""
        length = len(self.cycle)
        most = max(1, _WINDOW_SLOTS // length)
        stop = min(stop, self.end)
        while first < stop:
            # Lost frames can leave a long gap.
            ahead = np.searchsorted(self._reach, first * length)
            first = max(first, int(self._first[ahead]) // length)
            end = first + most
            end = min(stop, end - end % size if size and size <= most else end)
            if first < end and len((grid := self._grid(first, end)).number):
                cuts = np.flatnonzero(np.diff(grid.number // (size or stop))) + 1
                for a, b in pairwise([0, *cuts.tolist(), len(grid.number)]):
                    yield grid.select(slice(a, b))
            first = max(first, end)

    @property
    def end(self) -> int:
        """One more than the highest set number that any frame has."""
        return int(self._reach[-1]) // len(self.cycle) + 1 if len(self._reach) else 0

    def even_runs(self) -> dict[int, list[Run]]:
        """Return the runs whose slots rise evenly, by cube."""
        runs: dict[int, list[Run]] = {}
        for run in self._runs[self._runs["stride"] > 0].tolist():
            runs.setdefault(run[0], []).append(Run(*run))
        return runs

    def part(self, first: int, stop: int) -> tuple[Self, list[int]]:
        """Return a plan of only the cubes that some sets need, and those cubes' old indices."""
        found = self._overlapping(first * len(self.cycle), stop * len(self.cycle))
        runs = self._runs[found]
        cubes, runs["cube"] = np.unique(runs["cube"], return_inverse=True)
        kept = [
            Run._make((*run, self._packed.get(index, b"")))
            for index, run in zip(found.tolist(), runs.tolist(), strict=True)
        ]
        return type(self)(self.cycle, kept, self.usable, self.timed), cubes.tolist()
