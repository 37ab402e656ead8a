"""Reducing frames that arrive in memory, batch by batch."""

import uuid
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..engine.preparation import set_up
from ..errors import InputError
from ..moments.accumulator import Accumulator
from ..products.reduction import Reduction, solve
from ..sets import SetBatch
from ..settings.options import Options
from ..sources.arrays import as_cube, check_start, header_of
from ..tags import PAPER_CYCLE, SKIP, parse_cycle


class Reducer:
    """Reduces frames as they come, in batches of any length, in constant memory.

    It sees each frame once, so it takes the first 32 sets as the measure of normal ones, and
    reports frames that are out of step with the sequence instead of repairing them.

    Parameters
    ----------
    sequence : str or iterable of str
        The tags of one cycle. By default the paper's: ``0a,0b,1+a,1+b,1-a,1-b,2+a,2+b,2-a,2-b``.
    start : int
        The 0-based place in the cycle of the first frame.
    header : astropy.io.fits.Header, optional
        Gives the unit, WCS, target and times, as a file's header would.
    **options
        The calibration and estimator keywords of `reduce`, such as ``dark`` and ``psf_peak``.
    """

    def __init__(
        self,
        sequence: str | Iterable[str] = PAPER_CYCLE,
        *,
        start: int = 0,
        header: fits.Header | None = None,
        **options: Any,
    ):
        self._cycle = parse_cycle(sequence)
        self._options = Options(start=start, **options)
        self._options.check_without_files()
        self._header = header
        self._accumulator: Accumulator | None = None
        self._notes: tuple[str, ...] = ()
        self._unit: Any = None
        self._number = self._place = self._dropped = 0
        self._begun: list[NDArray] = []  # the frames seen of the set under way
        self._restart(start)

    def _used(self, first: int, stop: int) -> int:
        return sum(tag != SKIP for tag in self._cycle[first:stop])

    def _waiting(self) -> int:
        """Count the frames of the set under way, less skip frames."""
        return self._used(self._place - sum(map(len, self._begun)), self._place)

    def _restart(self, place: int) -> None:
        check_start(place, self._cycle)
        self._dropped += self._waiting()
        self._number += place < self._place
        self._place, self._begun = place, []

    def _open(self, frames: Any, shape: tuple[int, int]) -> Accumulator:
        if self._accumulator is None:
            header, key = header_of(frames, self._header), uuid.uuid4().hex
            setup, calibration = set_up(
                header, shape, self._cycle, self._options, key, inputs="frames in memory"
            )
            self._accumulator = Accumulator(setup, self._options.threads)
            self._notes, self._unit = tuple(calibration.notes), getattr(frames, "unit", None)
        if shape != (before := self._accumulator.acquisition.shape):
            raise InputError(
                f"these frames have shape {shape}, and those before {before}",
                "Use one Reducer for each frame shape",
            )
        if (unit := getattr(frames, "unit", self._unit)) != self._unit:
            raise InputError(
                f"these frames are in {unit}, and those before in {self._unit or 'no unit'}",
                "Give all frames in one unit",
            )
        return self._accumulator

    def _add_sets(self, accumulator: Accumulator, cube: NDArray) -> None:
        step = len(self._cycle) * accumulator.batch_sets(cube.itemsize)
        for first in range(0, len(cube), step):
            batch = SetBatch.from_frames(cube[first : first + step], self._cycle, self._number)
            self._number += len(batch)
            accumulator.add(batch)

    def _finish_set(self, accumulator: Accumulator) -> None:
        if self._waiting() < self._used(0, len(self._cycle)):
            self._restart(0)
            return
        seen = np.concatenate(self._begun)
        self._place, self._begun = 0, []
        unseen = len(self._cycle) - len(seen)  # leading skip frames
        self._add_sets(accumulator, np.pad(seen, ((unseen, 0), (0, 0), (0, 0))))

    def add(self, frames: Any, *, start: int | None = None) -> None:
        """Add the next frames. The caller may reuse their memory afterwards.

        Parameters
        ----------
        frames : array-like, Quantity or CCDData
            Shape (frames, ny, nx), or one frame. Sets may span batches. A NaN or a masked value
            costs its pixel that set.
        start : int, optional
            After frames were lost, the place in the cycle of the first of these. The set that was
            under way is dropped.
        """
        cube = as_cube(frames)
        accumulator = self._open(frames, (cube.shape[1], cube.shape[2]))
        if start is not None:
            self._restart(start)
        length = len(self._cycle)
        if self._place:
            head, cube = np.split(cube, [length - self._place])
            self._begun.append(head.copy())
            self._place += len(head)
            if self._place < length:
                return
            self._finish_set(accumulator)
        whole = len(cube) - len(cube) % length
        self._add_sets(accumulator, cube[:whole])
        self._place = len(cube) - whole
        self._begun = [cube[whole:].copy()] if self._place else []

    def result(self) -> Reduction:
        """Return the images of the complete sets so far. More frames can be added afterwards.

        Returns
        -------
        Reduction
        """
        if self._accumulator is None:
            raise InputError("no frames were added", "Add at least one whole set")
        moments = self._accumulator.snapshot()
        incomplete = {self._accumulator.acquisition.key: self._dropped + self._waiting()}
        ledger = replace(moments.ledger, incomplete=incomplete, notes=self._notes)
        return solve(replace(moments, ledger=ledger))
