"""A live stream: frames that are seen once, in batches of any length."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..bands import Band, parse_windows
from ..errors import InputError
from ..io.fastfits.image import whole_region
from ..sets import SetBatch
from ..settings.schema import Settings
from ..tags import SKIP
from .arrays import as_cube, header_of, in_roles
from .banding import bands_of, frames_of, plane_header, whole_frames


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
    band : Band
        The part of the frames that it is given.
    header : astropy.io.fits.Header
        That band's cards.
    cycle : tuple of str
        The tags of one cycle.
    start : int
        The place in the cycle of the first frame.
    """

    paths: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    def __init__(self, band: Band, header: fits.Header, cycle: tuple[str, ...], start: int):
        self.band, self.shape, self.header, self.cycle = band, band.shape, header, cycle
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

    def batches(self, cube: NDArray, start: int | None, max_sets: int) -> Iterator[SetBatch]:
        """Take the next frames, and yield the sets that they complete. See `Reducer.add`."""
        length = len(self.cycle)
        if start is not None:
            self._restart(start)
        if self._place:
            head, cube = np.split(cube, [length - self._place])
            self._begun.append(head.copy())
            self._place += len(head)
            if self._place < length:
                return
            # In the frames' own byte order, or the whole cohort would have to be converted.
            alike = len({part.dtype for part in self._begun}) == 1
            seen = np.concatenate(self._begun, dtype=head.dtype if alike else None)
            if self._used(0, length - len(seen)):
                self._restart(0)
            else:  # Only leading skip frames are missing.
                self._place, self._begun = 0, []
                yield self._numbered(np.pad(seen, ((length - len(seen), 0), (0, 0), (0, 0))))
        whole, rest = np.split(cube, [len(cube) - len(cube) % length])
        for first in range(0, len(whole), length * max_sets):
            yield self._numbered(whole[first : first + length * max_sets])
        self._place, self._begun = len(rest), [rest.copy()]


class Feed:
    """Checks the arriving frames against the first, and cuts them into a stream for each band.

    Parameters
    ----------
    frames : array-like, Quantity or CCDData
        The first frames, which give the shape and unit. They are still to be added.
    header : astropy.io.fits.Header or None
        In place of that of `frames`.
    cycle, start
        As for `Stream`.
    settings : Settings
        They give the windows and the band axis.
    """

    def __init__(
        self,
        frames: Any,
        header: fits.Header | None,
        cycle: tuple[str, ...],
        start: int,
        settings: Settings,
    ):
        self._header, self._axis = header_of(frames, header), settings.band_axis
        cube, axes = in_roles(as_cube(frames), self._header, self._axis)
        self._shape, self._unit = cube.shape[1:], getattr(frames, "unit", None)
        self._region = whole_region(axes)
        self.streams = [
            Stream(band, plane_header(self._header, axes, band.plane), cycle, start)
            for band in bands_of([whole_frames(axes, "", parse_windows(settings.window))], None)
        ]

    def cut(self, frames: Any) -> list[NDArray]:
        """Return each stream's part of the next frames."""
        cube = as_cube(frames)
        if cube.shape == self._shape and len(cube) > 1:  # One frame of several bands.
            cube = cube[None]
        elif cube.ndim == 3 and self._shape[0] == 1:
            cube = cube[:, None]
        else:
            cube = in_roles(cube, self._header, self._axis)[0]
        if cube.shape[1:] != self._shape:
            now, before = (shape[shape[0] == 1 :] for shape in (cube.shape[1:], self._shape))
            raise InputError(
                f"these frames have shape {now}, and those before {before}",
                "Use one Reducer for each frame shape",
            )
        if (unit := getattr(frames, "unit", self._unit)) != self._unit:
            raise InputError(
                f"these frames are in {unit}, and those before in {self._unit or 'no unit'}",
                "Give all frames in one unit",
            )
        return [frames_of(stream.band, cube, self._region) for stream in self.streams]
