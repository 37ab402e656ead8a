"""How a tile-compressed image (fpack, ``.fz``) is cut into tiles, from its header."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .. import limits
from .axes import Axes
from .bintable import WIDTHS, BinTable, row_type
from .hdus import Hdu, damaged

DATA = "COMPRESSED_DATA"
_DITHERS = {"SUBTRACTIVE_DITHER_1": 1, "SUBTRACTIVE_DITHER_2": 2}


@dataclass(frozen=True, slots=True)
class Tiling:
    """The tiles of an image. A *layer* is the tiles that hold the same frames.

    Attributes
    ----------
    axes, tile : tuple of int
        The shapes of the image and of a tile, in NumPy's order.
    time : int
        The axis along which frames follow each other.
    table : BinTable
        Its rows describe one tile each.
    heap_columns : dict
        The element size of each column that points into the heap.
    heap : range
        Where the heap lies, counted from the start of the table.
    algorithm : str
        ``ZCMPTYPE``.
    rice : tuple of int, or None
        For Rice coding, the pixels in a block and the bytes in a pixel.
    quantized : dict or None
        For floating-point values that are stored as integers, the numbers that hold for all tiles.
    shift : int
        What was added to the stored values before they were compressed.
    """

    axes: tuple[int, ...]
    tile: tuple[int, ...]
    time: int
    table: BinTable
    heap_columns: dict[str, int]
    heap: range
    algorithm: str
    rice: tuple[int, int] | None
    quantized: dict[str, float] | None
    shift: int

    @classmethod
    def of(cls, hdu: Hdu, roles: Axes) -> Self:
        """Describe a tiled HDU."""
        header, axes, time = hdu.header, roles.lengths, roles.time
        tile = [
            min(length, hdu.integer(f"ZTILE{number}", length if number == 1 else 1, least=1))
            for number, length in zip(range(len(axes), 0, -1), axes, strict=True)
        ]
        row, numbers = row_type(hdu)
        heap_columns = {
            name: WIDTHS.get(str(header[f"TFORM{n}"]).strip().lstrip("1")[1:2], 1)
            for name, n in numbers.items()
            if row[name].shape
        }
        count = math.prod(-(-length // size) for length, size in zip(axes, tile, strict=True))
        if count != hdu.integer("NAXIS2") or DATA not in heap_columns:
            raise damaged(hdu.path, "the header claims other tiles than the file holds")
        algorithm, bitpix = str(header.get("ZCMPTYPE")).strip().upper(), header["ZBITPIX"]
        tiling = cls(
            axes=axes,
            tile=tuple(tile),
            time=time,
            table=BinTable.of(hdu),
            heap_columns=heap_columns,
            heap=range(hdu.integer("THEAP", row.itemsize * count), hdu.size),
            algorithm=algorithm,
            rice=_rice_settings(hdu) if algorithm in ("RICE_1", "RICE_ONE") else None,
            quantized=_quantization(hdu) if "ZSCALE" in (*header, *numbers) else None,
            # PLIO has no negative numbers, so CFITSIO packs unsigned counts as they are.
            shift=32768 if (algorithm, bitpix, header.get("BZERO")) == ("PLIO_1", 16, 32768) else 0,
        )
        at_once = (
            math.prod(tile) if tiling.resumable else math.prod(axes) // axes[time] * tile[time]
        )
        if at_once * abs(bitpix) // 8 > limits.MAX_TILE_BYTES:
            raise InputError(
                f"tiles {tiling.depth} frames deep unpack to more than the limit of "
                f"{limits.MAX_TILE_BYTES >> 20} MB",
                "Unpack the file with funpack, or compress it by rows or frames",
                hdu.path,
            )
        return tiling

    @property
    def path(self) -> Path:
        """The file."""
        return self.table.path

    @property
    def depth(self) -> int:
        """The frames in a layer."""
        return self.tile[self.time]

    @property
    def counts(self) -> list[int]:
        """The number of tiles along each axis."""
        return [-(-length // size) for length, size in zip(self.axes, self.tile, strict=True)]

    @property
    def resumable(self) -> bool:
        """Whether unpacking can stop after any frame of a layer, and go on from there."""
        return self.rice is not None and math.prod(self.tile[: self.time]) == 1

    def extents(self, rows: NDArray) -> NDArray[np.int64]:
        """Return where tiles begin and end in the heap, in shape (heap columns, tiles, 2)."""
        extents = np.array([rows[name][:, ::-1] for name in self.heap_columns], dtype=np.int64)
        extents[..., 1] *= np.array(list(self.heap_columns.values()))[:, None]
        extents[..., 1] += extents[..., 0]
        return extents

    def whole_frames(self, hdu: Hdu) -> int:
        """Count the frames whose tiles are all in the file."""
        if hdu.held == hdu.size:
            return self.axes[self.time]
        if hdu.held <= self.heap.start or self.table.n < math.prod(self.counts):
            return 0
        rows = self.table.chunks(0, self.table.n)
        ends = (self.extents(some)[..., 1].max(axis=0) for some in rows)
        beyond = np.concatenate([end > hdu.held - self.heap.start for end in ends])
        lost = np.nonzero(beyond.reshape(self.counts))[self.time]
        return int(lost.min(initial=self.counts[self.time])) * self.depth


def _rice_settings(hdu: Hdu) -> tuple[int, int]:
    header = hdu.header
    settings = {str(header.get(f"ZNAME{i}")).upper(): header.get(f"ZVAL{i}") for i in (1, 2, 3)}
    block, bytepix = settings.get("BLOCKSIZE", 32), settings.get("BYTEPIX", 4)
    if type(block) is not int or not 0 < block < 65536 or bytepix not in (1, 2, 4):
        raise damaged(hdu.path, "BLOCKSIZE or BYTEPIX is not valid")
    return block, int(bytepix)


def _quantization(hdu: Hdu) -> dict[str, float]:
    defaults = {"ZSCALE": 1, "ZZERO": 0, "ZBLANK": math.nan, "ZDITHER0": 0}
    numbers = {name: hdu.header.get(name, default) for name, default in defaults.items()}
    if not all(isinstance(number, int | float) for number in numbers.values()):
        raise damaged(hdu.path, "the cards that describe the quantization are not valid")
    return {**numbers, "method": _DITHERS.get(hdu.header.get("ZQUANTIZ"), 0)}
