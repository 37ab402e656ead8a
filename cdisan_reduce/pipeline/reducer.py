"""Reducing frames that arrive in memory, batch by batch."""

import logging
import uuid
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..io.wcs import wcs_cards
from ..reduction.accumulator import Accumulator
from ..reduction.decoding import STORED_TYPES
from ..sets import SetBatch
from ..tags import PAPER_CYCLE, SKIP, parse_cycle
from .options import Options
from .preparation import set_up
from .result import Reduction, solve

log = logging.getLogger(__name__)


def header_of(frames: Any, header: fits.Header | None) -> fits.Header:
    """Return `header`, or that of a CCDData, with the unit and WCS that `frames` carries."""
    meta = getattr(frames, "meta", None) if header is None else header
    found = meta.copy() if isinstance(meta, fits.Header) else fits.Header()
    if (unit := getattr(frames, "unit", None)) is not None:
        found["BUNIT"] = unit.to_string() or "1"
    if (wcs := getattr(frames, "wcs", None)) is not None:
        found.update(wcs_cards(wcs if wcs.naxis == 2 else wcs.sub(2)))
    return found


def as_cube(frames: Any) -> NDArray:
    """Return frames as a plain array (frames, ny, nx) of a type that the kernel reads."""
    try:
        if isinstance(frames, list | tuple) and frames:
            return np.concatenate([as_cube(frame) for frame in frames])
        cube = np.asarray(frames.data if hasattr(frames, "uncertainty") else frames)
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError("the frames differ in shape", "Give frames of one shape") from None
    if cube.ndim not in (2, 3) or cube.dtype.kind not in "iuf" or 0 in cube.shape[-2:]:
        raise InputError(
            f"the frames have shape {cube.shape} and type {cube.dtype}",
            "Give real numbers of shape (frames, ny, nx)",
        )
    if np.any(mask := getattr(frames, "mask", False)):
        cube = np.where(mask, np.nan, cube)
    if cube.dtype.str[1:] not in STORED_TYPES:
        cube = cube.astype(np.float64)
    return cube.reshape(-1, *cube.shape[-2:])


class Reducer:
    """Reduces frames as they come, in batches of any length, in constant memory.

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

    Examples
    --------
    >>> reducer = Reducer("0,1-,1+,2-,2+", psf_peak=3.1e6)  # doctest: +SKIP
    >>> for frames in camera:  # doctest: +SKIP
    ...     reducer.add(frames)
    >>> reducer.result().ip1  # doctest: +SKIP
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
        if not 0 <= start < len(self._cycle):
            raise InputError(
                f"start is {start}, outside the cycle of {len(self._cycle)} frames",
                f"Give a place from 0 to {len(self._cycle) - 1}",
            )
        self._options = Options(start=start, **options)
        self._header = header
        self._accumulator: Accumulator | None = None
        self._notes: tuple[str, ...] = ()
        self._unit: Any = None
        self._place, self._number, self._dropped = start, 0, 0
        # Frames of the set under way; None if its beginning was not seen.
        self._begun: list[NDArray] | None = None if self._used(0, start) else []

    def _used(self, first: int, stop: int) -> int:
        return sum(tag != SKIP for tag in self._cycle[first:stop])

    def _open(self, frames: Any, shape: tuple[int, int]) -> Accumulator:
        if self._accumulator is None:
            header, key = header_of(frames, self._header), uuid.uuid4().hex
            setup, calibration = set_up(
                header, shape, self._cycle, self._options, key, inputs="frames in memory"
            )
            self._accumulator = Accumulator(setup, self._options.threads)
            self._notes, self._unit = tuple(calibration.notes), getattr(frames, "unit", None)
        if shape != self._accumulator.setup.shape:
            raise InputError(
                f"these frames have shape {shape}, and those before {self._accumulator.setup.shape}",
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

    def add(self, frames: Any) -> None:
        """Add the next frames. The caller may reuse their memory afterwards.

        Parameters
        ----------
        frames : array-like, Quantity or CCDData
            Shape (frames, ny, nx), or one frame. Sets may span batches. A NaN or a masked value
            costs its pixel one set, so a frame of NaN can stand in for a lost one.
        """
        cube = as_cube(frames)
        accumulator = self._open(frames, (cube.shape[1], cube.shape[2]))
        length = len(self._cycle)
        if self._place:
            head, cube = np.split(cube, [length - self._place])
            if self._begun is None:
                self._dropped += self._used(self._place, self._place + len(head))
            else:
                self._begun.append(head.copy())
            self._place = (self._place + len(head)) % length
            if self._place:
                return
            self._finish_set(accumulator)
        self._place = len(cube) % length
        self._add_sets(accumulator, cube[: len(cube) - self._place])
        self._begun = [cube[len(cube) - self._place :].copy()]

    def _finish_set(self, accumulator: Accumulator) -> None:
        if self._begun is None:
            self._number += 1
        else:  # Leading skip frames need not have been seen.
            seen = np.concatenate(self._begun)
            self._add_sets(
                accumulator, np.pad(seen, ((len(self._cycle) - len(seen), 0), (0, 0), (0, 0)))
            )

    def result(self) -> Reduction:
        """Return the images of the complete sets so far. More frames can be added afterwards.

        Returns
        -------
        Reduction
        """
        if self._accumulator is None:
            raise InputError("no frames were added", "Add at least one whole set")
        moments = self._accumulator.snapshot()
        waiting = 0 if self._begun is None else self._used(0, self._place)
        incomplete = {self._accumulator.setup.key: self._dropped + waiting}
        ledger = replace(moments.ledger, incomplete=incomplete, notes=self._notes)
        return solve(replace(moments, ledger=ledger))
