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
from .hdus import RECOPY, Hdu, open_bytes, read_exactly, reading

_FORM = re.compile(r"([0-9]{0,9})([LXBIJKAEDCMPQ])")
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
WIDTHS = dict(zip("LBIJKAEDCMPQ", (1, 1, 2, 4, 8, 1, 4, 8, 8, 16, 8, 16), strict=True))
_CHUNK_BYTES = 1 << 20


def row_type(hdu: Hdu) -> tuple[np.dtype, dict[str, int]]:
    """Return the type of a row, and the number of each column in it, by upper-case name.

    Only texts, single numbers and heap descriptors (length, offset) become fields.
    """
    fields: dict[str, tuple[object, int]] = {}
    numbers = {}
    offset = 0
    for number in range(1, hdu.integer("TFIELDS") + 1):
        form = _FORM.match(str(hdu.header.get(f"TFORM{number}")).strip().upper())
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
    if offset != hdu.integer("NAXIS1", least=1) or offset > limits.MAX_TABLE_BYTES:
        raise InputError("the header is damaged: the columns do not fill NAXIS1", RECOPY, hdu.path)
    layout = {
        "names": list(fields),
        "formats": [kind for kind, _ in fields.values()],
        "offsets": [place for _, place in fields.values()],
        "itemsize": offset,
    }
    return np.dtype(layout), numbers  # type: ignore[call-overload]


@dataclass(frozen=True, slots=True)
class BinTable:
    """Where a table's rows lie, and each column's (scale, zero, null, unit)."""

    path: Path
    gzipped: bool
    offset: int
    n: int
    dtype: np.dtype
    columns: dict[str, tuple[float, float, int | None, str]]

    @classmethod
    def of(cls, hdu: Hdu) -> Self:
        """Describe a table HDU."""
        dtype, numbers = row_type(hdu)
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
        n = min(hdu.integer("NAXIS2"), hdu.held // dtype.itemsize)
        return cls(hdu.path, hdu.gzipped, hdu.offset, n, dtype, columns)

    def chunks(self, first: int, stop: int) -> Iterator[NDArray]:
        """Yield the rows from `first` to `stop`, a megabyte at a time."""
        step = max(1, _CHUNK_BYTES // self.dtype.itemsize)
        with reading(self.path), open_bytes(self.path, self.gzipped) as stream:
            for begin in range(first, stop, step):
                yield self.read(stream, begin, min(begin + step, stop))

    def read(self, stream: IO[bytes], first: int, stop: int) -> NDArray:
        """Return the rows from `first` to `stop` of the open file."""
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
