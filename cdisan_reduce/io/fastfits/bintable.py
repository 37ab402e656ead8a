"""The rows of a binary table, as a NumPy record type."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .. import limits
from . import codecs
from .hdus import RECOPY, Hdu, damaged, open_bytes, read_exactly, reading

_FORM = re.compile(r"([0-9]{0,9})([LXBIJKAEDCMPQ])")
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
WIDTHS = dict(zip("LBIJKAEDCMPQ", (1, 1, 2, 4, 8, 1, 4, 8, 8, 16, 8, 16), strict=True))
_CHUNK_BYTES = 1 << 20


def row_type(hdu: Hdu, unpacked: bool = False) -> tuple[np.dtype, dict[str, int]]:
    """Return the type of a row, and the number of each column in it, by upper-case name.

    Only texts, single numbers and heap descriptors (length, offset) become fields. For a table that
    ``fpack -table`` has packed, `unpacked` asks for the rows that it stands for.
    """
    z = "Z" if unpacked else "T"
    fields: dict[str, tuple[object, int]] = {}
    numbers = {}
    offset = 0
    for number in range(1, hdu.integer("TFIELDS") + 1):
        form = _FORM.match(str(hdu.header.get(f"{z}FORM{number}")).strip().upper())
        if form is None:
            raise InputError(f"the header is damaged: TFORM{number} is not valid", RECOPY, hdu.path)
        repeat, code = int(form[1] or 1), form[2]
        name = str(hdu.header.get(f"TTYPE{number}")).strip().upper()
        kind: object = None
        if code == "A" and repeat:
            kind = f"S{repeat}"
        elif repeat == 1:
            kind = {**_NUMBERS, "P": (">u4", 2), "Q": (">i8", 2)}.get(code)
        if kind and name not in fields:
            fields[name], numbers[name] = (kind, offset), number
        offset += -(-repeat // 8) if code == "X" else repeat * WIDTHS[code]
    if (
        offset != hdu.integer("ZNAXIS1" if unpacked else "NAXIS1", least=1)
        or offset > limits.MAX_TABLE_BYTES
    ):
        raise InputError("the header is damaged: the columns do not fill NAXIS1", RECOPY, hdu.path)
    layout = {
        "names": list(fields),
        "formats": [kind for kind, _ in fields.values()],
        "offsets": [place for _, place in fields.values()],
        "itemsize": offset,
    }
    return np.dtype(layout), numbers  # type: ignore[call-overload]


@dataclass(frozen=True, slots=True)
class Packing:
    """The tiles of a table that ``fpack -table`` has packed (FITS standard 4.0, section 10.3).

    Each tile holds `length` rows. It has a descriptor, of type `tile`, that points into the `heap`
    for each column, and `algorithms` tells how that is packed.
    """

    length: int
    tile: np.dtype
    heap: range
    algorithms: dict[str, str]

    @classmethod
    def of(cls, hdu: Hdu) -> Self:
        """Describe a packed table."""
        tile, numbers = row_type(hdu)
        length, tiles = hdu.integer("ZTILELEN", least=1), hdu.integer("NAXIS2")
        rows = hdu.integer("ZNAXIS2")
        too_large = min(length, rows) * hdu.integer("ZNAXIS1") > limits.MAX_TABLE_BYTES
        described = all(name in numbers and tile[name].shape for name in row_type(hdu, True)[1])
        if tiles != -(-rows // length) or too_large or not described:
            raise damaged(hdu.path, "the header claims other tiles than the table holds")
        heap = range(hdu.integer("THEAP", tile.itemsize * tiles), hdu.size)
        kinds = {name: str(hdu.header.get(f"ZCTYP{n}", "GZIP_2")) for name, n in numbers.items()}
        return cls(length, tile, heap, kinds)


@dataclass(frozen=True, slots=True)
class BinTable:
    """Where a table's rows lie, and each column's (scale, zero, null, unit).

    The file holds `n` rows of the `claimed` number.
    """

    path: Path
    gzipped: bool
    offset: int
    n: int
    claimed: int
    dtype: np.dtype
    columns: dict[str, tuple[float, float, int | None, str]]
    packing: Packing | None

    @classmethod
    def of(cls, hdu: Hdu) -> Self:
        """Describe a table HDU."""
        packing = Packing.of(hdu) if hdu.header.get("ZTABLE") is True else None
        dtype, numbers = row_type(hdu, packing is not None)
        columns = {}
        for name, number in numbers.items():
            scale = hdu.header.get(f"TSCAL{number}", 1)
            zero = hdu.header.get(f"TZERO{number}", 0)
            if not isinstance(scale, int | float) or not isinstance(zero, int | float):
                raise InputError(f"the scaling of column {name} is not valid", RECOPY, hdu.path)
            null = hdu.header.get(f"TNULL{number}")
            unit = str(hdu.header.get(f"TUNIT{number}") or "").strip().lower()
            if not dtype[name].shape:
                columns[name] = (scale, zero, null if type(null) is int else None, unit)
        claimed = hdu.integer("ZNAXIS2" if packing else "NAXIS2")
        n = min(claimed, hdu.held // dtype.itemsize)
        if packing:
            n = claimed if hdu.held == hdu.size else 0
        return cls(hdu.path, hdu.gzipped, hdu.offset, n, claimed, dtype, columns, packing)

    def chunks(self, first: int, stop: int) -> Iterator[NDArray]:
        """Yield the rows from `first` to `stop`, a megabyte or a tile at a time."""
        step = max(1, _CHUNK_BYTES // self.dtype.itemsize)
        with reading(self.path), open_bytes(self.path, self.gzipped) as stream:
            if packing := self.packing:
                for top in range(first - first % packing.length, stop, packing.length):
                    yield self._unpack(stream, packing, top)[max(0, first - top) : stop - top]
            else:
                for begin in range(first, stop, step):
                    yield self.read(stream, begin, min(begin + step, stop))

    def _unpack(self, stream: IO[bytes], packing: Packing, top: int) -> NDArray:
        """Return the rows of the tile that begins with row `top`."""
        tile = np.empty(1, packing.tile)
        read_exactly(stream, self.path, self.offset + top // packing.length * tile.itemsize, tile)
        rows = np.zeros(min(packing.length, self.claimed - top), self.dtype)
        for name in self.columns:
            size, begin = tile[name][0].tolist()
            if min(size, begin) < 0 or packing.heap.start + begin + size > packing.heap.stop:
                raise damaged(self.path, "a tile lies outside the data")
            packed = np.empty(size, np.uint8)
            read_exactly(stream, self.path, self.offset + packing.heap.start + begin, packed)
            try:
                rows[name] = codecs.column(
                    packing.algorithms[name], packed, len(rows), self.dtype[name]
                )
            except ValueError as error:
                raise damaged(self.path, str(error)) from None
        return rows

    def read(self, stream: IO[bytes], first: int, stop: int) -> NDArray:
        """Return the rows from `first` to `stop` of the open file, if they are not packed."""
        raw = np.empty((stop - first) * self.dtype.itemsize, np.uint8)
        read_exactly(stream, self.path, self.offset + first * self.dtype.itemsize, raw)
        return raw.view(self.dtype)

    def numbers(self, rows: NDArray, name: str) -> NDArray[np.float64]:
        """Return a column of some rows as numbers, with NaN where there is none."""
        scale, zero, null, _ = self.columns[name]
        stored = rows[name]
        if stored.dtype.kind == "S":
            return np.array([_number(text) for text in stored.tolist()], dtype=np.float64)
        if stored.dtype == ">i8" and zero == 2**63:
            values = (stored.view(">u8") ^ np.uint64(1 << 63)).astype(np.float64)
        else:
            with np.errstate(invalid="ignore", over="ignore"):
                values = stored.astype(np.float64) * float(scale) + float(zero)
        if null is not None:
            values[stored == null] = np.nan
        values[np.isinf(values)] = np.nan
        return values


def _number(text: bytes) -> float:
    try:
        number = float(text)
    except ValueError:
        return np.nan
    return number if np.isfinite(number) else np.nan
