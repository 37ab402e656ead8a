"""Tile-compressed images (fpack, ``.fz``), a few frames at a time."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Self, cast

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .. import limits
from . import other_tiles
from .bintable import row_type
from .hdus import Hdu, damaged, open_bytes, read_exactly, read_header, reading
from .header import RawHeader

_DATA = "COMPRESSED_DATA"
_ELEMENT_BYTES = {"B": 1, "I": 2, "J": 4, "K": 8, "E": 4, "D": 8}
_DITHERS = {"NO_DITHER": 0, "SUBTRACTIVE_DITHER_1": 1, "SUBTRACTIVE_DITHER_2": 2}
_STEP_BYTES = 4 << 20


def _quantization(header: RawHeader, row: np.dtype) -> tuple[int, int, int] | None:
    """Return the dither method, seed and null of tiles quantized in the usual way."""
    scalars = {name for name in row.names or () if row[name].kind == "f"}
    settings = (
        _DITHERS.get(header.get("ZQUANTIZ", "NO_DITHER")),
        header.get("ZDITHER0", 0),
        header.get("ZBLANK", 1 << 40),
    )
    usual = all(type(setting) is int and abs(setting) <= 1 << 40 for setting in settings)
    plain = scalars == {"ZSCALE", "ZZERO"} and "ZBLANK" not in (row.names or ())
    return cast(tuple[int, int, int], settings) if usual and plain else None


@dataclass(frozen=True, slots=True)
class Tiling:
    """How an image is cut into tiles. A *layer* is the `tiles` tiles that hold `depth` frames.

    Attributes
    ----------
    tile : tuple of int
        A tile's (depth, ny, nx).
    tiles : int
        Tiles in a layer.
    time_axis : int
        The number of the FITS axis along which frames follow each other, or 0.
    row : dtype
        A row of the table, which describes one tile.
    heap_columns : tuple
        The name and element size of each column that points into the heap.
    heap, size : int
        The heap's start and the end of the data, both from the start of the data.
    algorithm : str
        ``ZCMPTYPE``.
    rice : tuple of int, or None
        Pixels in a block and bytes in a pixel, if our decoder can read this image.
    quantized : tuple of int, or None
        For floating-point values, the dither method, its seed and the integer that means NaN.
    """

    tile: tuple[int, int, int]
    tiles: int
    time_axis: int
    row: np.dtype
    heap_columns: tuple[tuple[str, int], ...]
    heap: int
    size: int
    algorithm: str
    rice: tuple[int, int] | None
    quantized: tuple[int, int, int] | None

    @classmethod
    def of(cls, hdu: Hdu, axes: list[int], kept: list[int]) -> Self:
        """Describe an HDU whose x, y and time axes are `kept` among its `axes`."""
        header = hdu.header
        sizes = [
            min(axes[axis], hdu.integer(f"ZTILE{axis + 1}", 1 if axis else axes[0], least=1))
            for axis in kept
        ]
        counts = [-(-axes[axis] // size) for axis, size in zip(kept, sizes, strict=True)]
        width, height, depth = (*sizes, 1)[:3]
        bitpix = hdu.integer("ZBITPIX", least=-64)
        if depth * axes[kept[0]] * axes[kept[1]] * abs(bitpix) // 8 > limits.MAX_TILE_BYTES:
            raise InputError(
                f"tiles {depth} frames deep unpack to more than the limit of "
                f"{limits.MAX_TILE_BYTES >> 20} MB",
                "Unpack the file with funpack, or compress it by rows or frames",
                hdu.path,
            )
        row, numbers = row_type(hdu)
        heap_columns = tuple(
            (name, _ELEMENT_BYTES.get(str(header[f"TFORM{n}"]).strip().lstrip("1")[1:2], 1))
            for name, n in numbers.items()
            if row[name].shape
        )
        if math.prod(counts) != hdu.integer("NAXIS2") or _DATA not in dict(heap_columns):
            raise damaged(hdu.path, "the header claims other tiles than the file holds")
        algorithm = str(header.get("ZCMPTYPE")).strip().upper()
        settings = {str(header.get(f"ZNAME{i}")).upper(): header.get(f"ZVAL{i}") for i in (1, 2, 3)}
        block, bytepix = settings.get("BLOCKSIZE", 32), settings.get("BYTEPIX", 4)
        is_rice = algorithm in ("RICE_1", "RICE_ONE")
        if is_rice and (
            type(block) is not int or not 0 < block < 65536 or bytepix not in (1, 2, 4)
        ):
            raise damaged(hdu.path, "BLOCKSIZE or BYTEPIX is not valid")
        quantized = _quantization(header, row) if bitpix < 0 and bytepix == 4 else None
        integers = bitpix > 0 and list(numbers) == [_DATA] and "ZSCALE" not in header
        ours = is_rice and heap_columns[0] == (_DATA, 1) and (integers or quantized is not None)
        return cls(
            (depth, height, width),
            counts[0] * counts[1],
            kept[2] + 1 if len(kept) > 2 else 0,
            row,
            heap_columns,
            hdu.integer("THEAP", row.itemsize * math.prod(counts)),
            hdu.size,
            algorithm,
            (block, int(bytepix)) if ours else None,
            quantized,
        )

    def _rows(self, stream: IO[bytes], path: Path, offset: int, first: int, stop: int) -> NDArray:
        layer_bytes = self.tiles * self.row.itemsize
        raw = np.empty((stop - first) * layer_bytes, np.uint8)
        read_exactly(stream, path, offset + first * layer_bytes, raw)
        return raw.view(self.row)

    def _extents(self, rows: NDArray) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return where the bytes of each tile begin and end in the heap, for each heap column."""
        begin = np.array([rows[name][:, 1] for name, _ in self.heap_columns], dtype=np.int64)
        size = np.array([rows[name][:, 0].astype(np.int64) * n for name, n in self.heap_columns])
        return begin, begin + size

    def whole_frames(self, hdu: Hdu) -> int:
        """Count the frames whose tiles are all in the file."""
        layers = hdu.integer("NAXIS2") // self.tiles
        if hdu.held == hdu.size:
            return layers * self.tile[0]
        if hdu.held <= max(self.heap, layers * self.tiles * self.row.itemsize):
            return 0
        step = max(1, 65536 // self.tiles)
        with reading(hdu.path), open_bytes(hdu.path, hdu.gzipped) as stream:
            for first in range(0, layers, step):
                rows = self._rows(stream, hdu.path, hdu.offset, first, min(first + step, layers))
                beyond = (self._extents(rows)[1] > hdu.held - self.heap).any(axis=0)
                if beyond.any():
                    return (first + int(beyond.argmax()) // self.tiles) * self.tile[0]
        return layers * self.tile[0]

    def read(
        self,
        stream: IO[bytes],
        path: Path,
        offsets: tuple[int, int],
        frames: tuple[int, int],
        out: NDArray,
    ) -> None:
        """Fill `out` with stored values.

        `offsets` are those of the header and the data. `frames` are the first frame wanted and
        the number that the image has.
        """
        first, total = frames
        depth = self.tile[0]
        step = depth * max(1, _STEP_BYTES // (depth * out[0].nbytes))
        stop = first + len(out)
        for begin in range(first - first % depth, stop, step):
            end = min(begin + step, -(-stop // depth) * depth, total)
            inside = first <= begin and end <= stop
            layers = (
                out[begin - first : end - first]
                if inside
                else np.empty((end - begin, *out.shape[1:]), out.dtype)
            )
            self._read_layers(stream, path, offsets, begin // depth, layers)
            if not inside:
                low, high = max(begin, first), min(end, stop)
                out[low - first : high - first] = layers[low - begin : high - begin]

    def _read_layers(
        self, stream: IO[bytes], path: Path, offsets: tuple[int, int], first: int, out: NDArray
    ) -> None:
        rows = self._rows(stream, path, offsets[1], first, first - (-len(out) // self.tile[0]))
        begin, end = self._extents(rows)
        filled = end > begin
        if (begin < 0).any() or (end < begin).any() or not filled.any(axis=0).all():
            raise damaged(path, "a tile is missing")
        low, high = int(begin[filled].min()), int(end[filled].max())
        if high > self.size - self.heap or high - low > 2 * limits.MAX_TILE_BYTES:
            raise damaged(path, "a tile lies outside the data")
        heap = np.empty(high - low, np.uint8)
        read_exactly(stream, path, offsets[1] + self.heap + low, heap)
        begin, end = np.where(filled, begin - low, 0), np.where(filled, end - low, 0)
        # A tile that could not be quantized lies in another column.
        if self.rice and filled[0].all():
            from . import quantized, rice

            restore = None
            if self.quantized:
                method, seed, blank = self.quantized
                settings = method, seed + first * self.tiles, blank
                restore = partial(quantized.restore, rows=rows, settings=settings, dtype=out.dtype)
            if not rice.decode_tiles(heap, begin[0], end[0], self.tile, *self.rice, out, restore):
                raise damaged(path, "a tile ends too soon")
            return
        for index, (name, _) in enumerate(self.heap_columns):
            rows[name][:, 1] = begin[index]
            if "GZIP" in (self.algorithm if name == _DATA else name):
                other_tiles.check_expansion(
                    path, 8 * math.prod(self.tile), heap, begin[index], end[index]
                )
        stream.seek(offsets[0])
        header = read_header(stream, path, b"XTENSION")
        if header is None:
            raise damaged(path, "the header has changed")
        other_tiles.unpack(path, header, self.time_axis, first * self.tiles, rows, heap, out)
