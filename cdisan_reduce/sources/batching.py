"""From planned sets to batches of frames."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..io.ahead import Extent
from ..io.fastfits.image import Image, Region
from ..io.fastfits.pixels import FrameReader, extents_of
from ..sets import SetBatch
from .layouts.plan import Grid, Integers, Plan

_MOST_WINDOWS = 24  # Each mapped window keeps a file open.
_SMALLEST_WINDOW = 256 << 10  # Mapping fewer bytes costs more than copying them.
_MOST_BYTES = 512 << 20  # The largest batch of any kind.
_COPIED_BYTES = 32 << 20  # A batch that is copied should stay in the processor's cache...
_FEWEST_COPIED_SETS = 16  # ...but with fewer sets the kernel's cost for each batch shows.
_LONGEST_GAP = 64  # Frames further apart than this, or than a cycle, are read separately.


class Batcher:
    """Turns complete sets into batches.

    Parameters
    ----------
    images : sequence of Image
        The images that the plan's cube numbers refer to.
    plan : Plan
        The plan.
    reader : FrameReader
        Reads the frames.
    region : Region
        What to read of each. With several planes the buffers have an axis for them, and their
        frames need not be contiguous; `banding.sets_of` makes them fit for the kernel.
    """

    def __init__(self, images: Sequence[Image], plan: Plan, reader: FrameReader, region: Region):
        self._images, self._plan, self._reader, self._region = images, plan, reader, region

    def _image(self, cube: int) -> Image:
        image = self._images[cube]
        return image if image.region == self._region else replace(image, region=self._region)

    def batches(self, grid: Grid) -> Iterator[SetBatch]:
        """Yield the sets of a grid, in as few batches as the files allow."""
        cubes = grid.cube[:, self._plan.needed]
        lowest = cubes.min()
        used = lowest + np.flatnonzero(np.bincount((cubes - lowest).ravel()))
        images = [self._images[index] for index in used.tolist()]
        encodings = list(dict.fromkeys(image.encoding for image in images))
        kind = np.zeros(len(cubes), np.int64)
        if len(encodings) > 1:
            kinds = np.array([encodings.index(image.encoding) for image in images])
            of_frame = kinds[np.searchsorted(used, cubes)]
            kind = np.where((of_frame == of_frame[:, :1]).all(axis=1), of_frame[:, 0], -1)
        # The BZERO of unsigned 64-bit counts is so large that adding it would round them away.
        for index, encoding in enumerate(encodings):
            if encoding.bzero == 2.0**63:
                kind[kind == index] = -1
        if len(grid.extra):
            kind[np.isin(grid.number, grid.extra[:, 0])] = -1
        plain = len(used) <= _MOST_WINDOWS and all(image.mappable for image in images)
        # Each batch from tiles through time costs a pass over their bytes, so it stays whole.
        deep = images[0].sequential and not images[0].gzipped
        pixels = math.prod(map(len, self._region))
        for begin, end in pairwise([0, *(np.flatnonzero(np.diff(kind)) + 1).tolist(), len(kind)]):
            mixed = kind[begin] < 0
            itemsize = 8 if mixed else encodings[kind[begin]].dtype.itemsize
            set_bytes = len(self._plan.cycle) * pixels * itemsize
            step = max(1, _MOST_BYTES // set_bytes)
            if mixed or not (plain or deep):
                step = min(step, max(_COPIED_BYTES // set_bytes, _FEWEST_COPIED_SETS))
            step = 2 ** int(math.log2(step))  # Such batches seldom cut a cohort in two.
            for first in range(begin, end, step):
                some = grid.select(slice(first, min(first + step, end)))
                yield self._converted(some) if mixed else self._as_stored(some)
                self._reader.release()

    def _windows(self, cube: Integers, row: Integers) -> tuple[Integers, list[list[int]]]:
        """Return the window of each frame, and each window's cube, first row and stop."""
        order = np.argsort(cube * (row.max() + 1) + row, kind="stable")
        cube, row = cube[order], row[order]
        new = np.ones(len(order), bool)
        gap = min(_LONGEST_GAP, len(self._plan.cycle))
        new[1:] = (cube[1:] != cube[:-1]) | (row[1:] - row[:-1] > gap)
        window = np.empty(len(order), np.int64)
        window[order] = np.cumsum(new) - 1
        return window, np.column_stack(
            (cube[new], row[new], row[np.append(new[1:], True)] + 1)
        ).tolist()

    def extents(self, grid: Grid) -> list[Extent]:
        """Return the bytes that the sets of a grid need."""
        needed = self._plan.needed
        _, windows = self._windows(grid.cube[:, needed].ravel(), grid.row[:, needed].ravel())
        return [each for cube, *rows in windows for each in extents_of(self._image(cube), *rows)]

    def _as_stored(self, grid: Grid) -> SetBatch:
        needed = self._plan.needed
        rows = grid.row[:, needed]
        window, windows = self._windows(grid.cube[:, needed].ravel(), rows.ravel())
        window = window.reshape(rows.shape)
        model = self._image(windows[0][0])
        buffers: list[NDArray] = []
        sources, shifts, to_copy = [], [], []
        copied = 0
        for cube, first, stop in windows:
            image = self._image(cube)
            large = (stop - first) * self._images[cube].frame_bytes >= _SMALLEST_WINDOW
            if large and len(buffers) < _MOST_WINDOWS and image.mappable:
                sources.append(len(buffers))
                shifts.append(-first)
                buffers.append(self._reader.map(image, first, stop))
            else:
                sources.append(-1)
                shifts.append(copied - first)
                to_copy.append((image, first, slice(copied, copied + stop - first)))
                copied += stop - first
        if copied:
            buffers.append(np.empty((copied, *model.frame_shape), model.encoding.dtype))
            for image, first, target in to_copy:
                self._reader.read_into(image, first, buffers[-1][target])
        source, row = np.zeros_like(grid.row), np.zeros_like(grid.row)
        source[:, needed] = (np.array(sources) % len(buffers))[window]
        row[:, needed] = rows + np.array(shifts)[window]
        _, bscale, bzero, blank = model.encoding
        return SetBatch(
            cycle=self._plan.cycle,
            buffers=tuple(buffers),
            source=source,
            row=row,
            number=grid.number,
            bscale=bscale,
            bzero=bzero,
            blank=blank,
            timed=self._plan.timed,
        )

    def _physical(self, cube: int, row: int) -> NDArray[np.float64]:
        image = self._image(cube)
        return image.encoding.physical(self._reader.read(image, row, row + 1))[0]

    def _converted(self, grid: Grid) -> SetBatch:
        """Copy sets that mix data types, or have more frames than the cycle, as float64."""
        cycle = np.array(self._plan.cycle)
        sets, places = np.nonzero((grid.cube >= 0) & self._plan.needed)
        frames = np.zeros(grid.cube.shape + self._image(grid.cube[sets[0], places[0]]).frame_shape)
        members = np.concatenate(
            (
                np.column_stack(
                    (grid.number[sets], places, grid.cube[sets, places], grid.row[sets, places])
                ),
                grid.extra,
            )
        )
        # Files are read forwards, as gzip needs.
        with np.errstate(invalid="ignore", over="ignore"):
            for number, place, cube, row in members[np.lexsort((members[:, 3], members[:, 2]))]:
                frames[np.searchsorted(grid.number, number), place] += self._physical(cube, row)
            for number, tag in {(number, cycle[place]) for number, place, _, _ in grid.extra}:
                count = ((members[:, 0] == number) & (cycle[members[:, 1]] == tag)).sum()
                one_set = frames[np.searchsorted(grid.number, number)]
                one_set[cycle == tag] = one_set[cycle == tag].sum(axis=0) / count
        row = np.arange(grid.row.size).reshape(grid.row.shape)
        return SetBatch(
            cycle=self._plan.cycle,
            buffers=(frames.reshape(-1, *frames.shape[2:]),),
            source=np.zeros_like(row),
            row=row,
            number=grid.number,
            timed=self._plan.timed,
        )
