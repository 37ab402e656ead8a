"""A live stream: frames that are seen once, in batches of any length."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..sets import SetBatch
from ..tags import SKIP
from .arrays import as_cube, header_of


def check_start(place: int, cycle: tuple[str, ...]) -> int:
    """Return `place` if it lies in the cycle."""
    if not 0 <= place < len(cycle):
        raise InputError(
            f"`start` is {place}, outside the cycle of {len(cycle)} frames",
            f"Give a place from 0 to {len(cycle) - 1}",
        )
    return place


class Stream:
    """Gathers arriving frames into sets.

    Parameters
    ----------
    frames : array-like, Quantity or CCDData
        The first frames, which give the shape and unit. They are still to be added.
    header : astropy.io.fits.Header or None
        In place of that of `frames`.
    cycle : tuple of str
        The tags of one cycle.
    start : int
        The place in the cycle of the first frame.
    """

    paths: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    def __init__(self, frames: Any, header: fits.Header | None, cycle: tuple[str, ...], start: int):
        self.header, self.cycle = header_of(frames, header), cycle
        self.shape: tuple[int, int] = as_cube(frames).shape[1:]
        self._unit = getattr(frames, "unit", None)
        self._number, self._place, self._lost = 0, start, 0
        self._begun: list[NDArray] = []  # the frames seen of the set under way

    def _used(self, first: int, stop: int) -> int:
        return sum(tag != SKIP for tag in self.cycle[first:stop])

    @property
    def n_dropped(self) -> int:
        """The frames of abandoned sets and of the set under way, less skip frames."""
        return self._lost + self._used(self._place - sum(map(len, self._begun)), self._place)

    def _restart(self, place: int) -> None:
        self._number += check_start(place, self.cycle) < self._place
        self._lost, self._place, self._begun = self.n_dropped, place, []

    def _numbered(self, cube: NDArray) -> SetBatch:
        batch = SetBatch.from_frames(cube, self.cycle, self._number)
        self._number += len(batch)
        return batch

    def batches(self, frames: Any, start: int | None, max_sets: int) -> Iterator[SetBatch]:
        """Take the next frames, and yield the sets that they complete. See `Reducer.add`."""
        cube, length = as_cube(frames), len(self.cycle)
        if cube.shape[1:] != self.shape:
            raise InputError(
                f"these frames have shape {cube.shape[1:]}, and those before {self.shape}",
                "Use one Reducer for each frame shape",
            )
        if (unit := getattr(frames, "unit", self._unit)) != self._unit:
            raise InputError(
                f"these frames are in {unit}, and those before in {self._unit or 'no unit'}",
                "Give all frames in one unit",
            )
        if start is not None:
            self._restart(start)
        if self._place:
            head, cube = np.split(cube, [length - self._place])
            self._begun.append(head.copy())
            self._place += len(head)
            if self._place < length:
                return
            seen = np.concatenate(self._begun)
            if self._used(0, length - len(seen)):
                self._restart(0)
            else:  # Only leading skip frames are missing.
                self._place, self._begun = 0, []
                yield self._numbered(np.pad(seen, ((length - len(seen), 0), (0, 0), (0, 0))))
        whole, rest = np.split(cube, [len(cube) - len(cube) % length])
        for first in range(0, len(whole), length * max_sets):
            yield self._numbered(whole[first : first + length * max_sets])
        self._place, self._begun = len(rest), [rest.copy()]
