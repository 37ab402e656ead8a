"""Batches of complete sets: what the readers and the simulator hand to the reducer."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .tags import SKIP

ENOUGH_SETS = 500
"""From this many sets up, simulated errors over their sigma scatter by 0.85 to 1.15."""
PARTS = 4
"""The parts of a recording. A source of 5 sigma still has 2.5 in each."""
# The types that a buffer may have. Single precision holds the first five exactly.
STORED_TYPES = ("i1", "u1", "i2", "u2", "f4", "i4", "u4", "i8", "u8", "f8")


@dataclass(frozen=True, kw_only=True)
class SetBatch:
    """Some complete sets, as references to frames that stay as they were stored.

    Place ``j`` of set ``i`` is the frame ``buffers[source[i, j]][row[i, j]]``. Nothing is copied
    or converted, so a buffer can be a window mapped straight from a FITS file.

    Attributes
    ----------
    cycle : tuple of str
        The canonical tag of each place in a set, skip frames included.
    buffers : tuple of ndarray
        Arrays of shape (frames, ny, nx) with contiguous frames. All have the same integer or
        floating type, in either byte order.
    source, row : ndarray of int
        Shape (sets, places). Their values at skip frames mean nothing.
    number : ndarray of int
        For each set, how many cycles passed before it since the recording began. Ascending, with
        gaps where sets were dropped.
    bscale, bzero, blank
        The FITS scaling of the stored values.
    timed : bool
        Whether `cycle` is known to be the order in time.
    """

    cycle: tuple[str, ...]
    buffers: tuple[NDArray, ...]
    source: NDArray[np.int64]
    row: NDArray[np.int64]
    number: NDArray[np.int64]
    bscale: float = 1.0
    bzero: float = 0.0
    blank: int | None = None
    timed: bool = True

    @classmethod
    def from_frames(cls, frames: NDArray, cycle: tuple[str, ...], first: int = 0) -> Self:
        """Wrap whole cycles of frames (frames, ny, nx); the first set gets the number `first`."""
        row = np.arange(len(frames), dtype=np.int64).reshape(-1, len(cycle))
        return cls(
            cycle=cycle,
            buffers=(np.ascontiguousarray(frames),),
            source=np.zeros_like(row),
            row=row,
            number=first + np.arange(len(row), dtype=np.int64),
        )

    def __len__(self) -> int:
        return len(self.number)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a frame."""
        ny, nx = self.buffers[0].shape[1:]
        return ny, nx

    def saturated_from(self, saturation: float | None) -> float:
        """Return the lower of a level of saturation and the top of the frames' integer type."""
        dtype, level = self.buffers[0].dtype, np.inf if saturation is None else saturation
        if dtype.kind == "f" or self.bscale <= 0:
            return level
        return min(level, (np.iinfo(dtype).max - 0.5) * self.bscale + self.bzero)

    def select(self, which: slice | NDArray) -> Self:
        """Return a batch of only some of the sets."""
        return replace(
            self, source=self.source[which], row=self.row[which], number=self.number[which]
        )

    def holding(self, sets: NDArray) -> Self:
        """Return these sets with other physical values, of shape (sets, places, ny, nx)."""
        own = self.from_frames(sets.reshape(-1, *sets.shape[2:]), self.cycle)
        return replace(own, number=self.number, timed=self.timed)

    def physical(self) -> NDArray[np.float64]:
        """Return scaled values, shape (sets, places, ny, nx), NaN for BLANK and skip frames."""
        values = np.full((*self.row.shape, *self.shape), np.nan)
        used = np.array([tag != SKIP for tag in self.cycle])
        for index, buffer in enumerate(self.buffers):
            here = (self.source == index) & used
            stored = buffer[self.row[here]]
            scaled = stored.astype(np.float64) * self.bscale + self.bzero
            if self.blank is not None:
                scaled[stored == self.blank] = np.nan
            values[here] = scaled
        return values
