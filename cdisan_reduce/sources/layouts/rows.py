"""The rows of a recording's ``FRAMES`` tables, as one stream in pieces of bounded size."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...io import limits
from ...io.cards import Cards
from ...tags import SKIP
from .cubes import Cube, FramesTable
from .cycles import CODES, TAGS, Codes, starts_of
from .remarks import Remarks
from .spelling import tag_of

# `tick` counts frames in time, with the lost ones. `lost` is how many were lost just before.
# `age` is the number of ticks since the SETID changed.
ROW = np.dtype(
    [("code", np.uint8)]
    + [(name, np.int64) for name in ("cube", "row", "tick", "lost", "age")]
    + [(name, np.float64) for name in ("setid", "counter", "mjd")],
    align=True,
)
PIECE_ROWS = 1 << 15


def _words(table: FramesTable, rows: NDArray, purpose: str) -> tuple[list[object], NDArray]:
    """Return the distinct values of a column, and which of them each row has."""
    if purpose not in table.names:
        return [None], np.zeros(len(rows), np.intp)
    column = rows[table.names[purpose]]
    if column.dtype.kind != "S":
        values, which = np.unique(table.numbers(rows, purpose), return_inverse=True)
        return [None if np.isnan(value) else value for value in values.tolist()], which
    values, which = np.unique(column, return_inverse=True)
    return [value.partition(b"\0")[0].decode("latin-1") for value in values.tolist()], which


def _codes(cube: Cube, table: FramesTable, rows: NDArray, first: int, cards: Cards) -> Codes:
    (states, state), (halves, half) = (_words(table, rows, name) for name in ("state", "half"))
    pairs, where, which = np.unique(
        state * len(halves) + half, return_index=True, return_inverse=True
    )
    codes = []
    for pair, row in zip(pairs.tolist(), where.tolist(), strict=True):
        try:
            tag = tag_of(states[pair // len(halves)], halves[pair % len(halves)], cards)
        except InputError as error:
            cause = f"row {cube.table_row + first + row + 1} of FRAMES: {error.cause}"
            raise InputError(cause, error.remedy, cube.path) from None
        codes.append(CODES[tag])
    return np.array(codes, np.uint8)[which]


class Rows:
    """Iterates over the frames that are not to be skipped, as arrays of type `ROW`.

    Attributes
    ----------
    usable, lost : int
        How many such frames have been met, repeats too, and how many the counter shows as lost.
    tags : Counter
        How often each tag was met.
    """

    def __init__(self, cubes: list[Cube], cards: Cards, remarks: Remarks):
        self._cubes, self._cards, self._remarks = cubes, cards, remarks
        self.usable = self.lost = 0
        self.tags: Counter[str] = Counter()

    def _of_cube(self, number: int, cube: Cube) -> Iterator[NDArray]:
        assert cube.table is not None
        logged = cube.stamps() if cube.timing else None
        counted = any(stretch.counter is not None for stretch in cube.stretches)
        first = 0
        for stored in cube.table_rows():
            rows = np.zeros(len(stored), ROW)
            rows["code"] = _codes(cube, cube.table, stored, first, self._cards)
            rows["cube"], rows["row"] = number, first + np.arange(len(rows))
            for name in ("setid", "counter", "mjd"):
                rows[name] = cube.table.numbers(stored, name)
            if logged:
                rows["counter"], rows["mjd"] = (values[rows["row"]] for values in logged)
            if not counted:
                rows["counter"] = np.nan
            first += len(rows)
            yield rows

    def _pieces(self) -> Iterator[NDArray]:
        waiting, count = [], 0
        for number, cube in enumerate(self._cubes):
            for rows in self._of_cube(number, cube):
                waiting.append(rows)
                count += len(rows)
                if count >= PIECE_ROWS:
                    yield np.concatenate(waiting)
                    waiting, count = [], 0
        if waiting:
            yield np.concatenate(waiting)

    def __iter__(self) -> Iterator[NDArray]:
        self.usable, self.lost, self.tags = 0, 0, Counter()
        counter, code, tick, lost_so_far = np.nan, -1, -1, 0
        for rows in self._pieces():
            step = np.diff(rows["counter"], prepend=counter)
            # The tags keep the phase, so a counter that resets only tells nothing at that frame.
            lost = np.where((step > 1) & (step <= limits.MAX_COUNTER_STEP), step - 1, 0)
            repeated = (step == 0) & (np.diff(rows["code"].astype(int), prepend=code) == 0)
            for index in np.unique(rows["cube"][repeated]):
                remark = "the frame counter repeats; the repeats were dropped"
                self._remarks.add(self._cubes[index].path, remark)
            rows["tick"] = tick + np.cumsum(lost.astype(np.int64) + ~repeated)
            rows["lost"] = self.lost + np.cumsum(lost.astype(np.int64))
            starts = starts_of(rows["setid"])
            rows["age"] = rows["tick"] - np.repeat(
                rows["tick"][starts], np.diff(starts, append=len(rows))
            )
            counter, code, tick = rows["counter"][-1], int(rows["code"][-1]), int(rows["tick"][-1])
            self.lost = int(rows["lost"][-1])
            self.tags += Counter(dict(zip(TAGS, np.bincount(rows["code"]).tolist(), strict=False)))
            wanted = rows["code"] != CODES[SKIP]
            self.usable += int(wanted.sum())
            rows = rows[wanted & ~repeated]
            if len(rows):
                total = int(rows["lost"][-1])
                rows["lost"] = np.diff(rows["lost"], prepend=lost_so_far)
                lost_so_far = total
                yield rows
