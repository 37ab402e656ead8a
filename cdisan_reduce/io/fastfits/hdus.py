"""The HDUs of a file and the geometry of their frames, from the headers alone."""

import gzip
import math
import os
import re
import stat
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from ...errors import InputError
from .. import limits
from .header import BLOCK, CARD, RawHeader, padded
from .recall import Recall

DTYPES = {
    bitpix: np.dtype(code)
    for bitpix, code in {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}.items()
}
GZIP_MAGIC = b"\x1f\x8b"
SPARE_BYTES = 8  # The Rice decoder loads whole words, and so reads this far past a tile.
RECOPY = "Copy the file again from its source, or leave it out"

_HEADER_BUFFER = 4096  # One page, so that on a cold cache little is fetched but the header.
_END = re.compile(rb"(?:.{80})*?END[ \0]{5}", re.DOTALL)
_sizes = Recall[int]()


class NotFitsError(InputError):
    """A file that is empty, or does not begin with a whole FITS header."""


@dataclass(frozen=True, slots=True)
class Hdu:
    """One header, and where its data lie in the file (after gunzip, if `gzipped`).

    `size` is the number of data bytes that the header claims, and `held` how many are there. If a
    gzip file's checksum has yet to be verified, `unverified` is the length it should unpack to.
    """

    path: Path
    gzipped: bool
    header: RawHeader
    header_offset: int
    offset: int
    size: int
    held: int
    unverified: int = 0

    @property
    def tiled(self) -> bool:
        """Whether this is a tile-compressed image."""
        return self.header.get("ZIMAGE") is True

    @property
    def name(self) -> str:
        """The extension's name in upper case."""
        return str(self.header.get("EXTNAME") or "").strip().upper()

    def integer(self, name: str, default: int | None = None, least: int = 0) -> int:
        """Return a structural card."""
        return _integer(self.header, name, self.path, default, least)


def _integer(
    header: Mapping[str, Any], name: str, path: Path, default: int | None = None, least: int = 0
) -> int:
    number = header.get(name, default)
    if type(number) is not int or number < least:
        state = "is missing" if number is None else f"= {number!r} is not valid"
        raise InputError(f"the header is damaged: {name} {state}", RECOPY, path)
    return number


def damaged(path: Path, how: str) -> InputError:
    """Return the error for compressed data that cannot be unpacked."""
    return InputError(f"the compressed data are damaged ({how})", RECOPY, path)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the ways in which reading a file can fail into `InputError`."""
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise damaged(path, str(error)) from None
    except OSError as error:
        raise InputError(
            f"the file cannot be read ({error.strerror or error})",
            "Check that it is still there, and its permissions",
            path,
        ) from None


def open_bytes(path: Path, gzipped: bool) -> IO[bytes]:
    """Open a file for reading, through gunzip if it needs that."""
    return cast(IO[bytes], gzip.open(path)) if gzipped else open(path, "rb", buffering=0)


def read_header(stream: IO[bytes], path: Path, opening: bytes) -> RawHeader | None:
    """Read a header that begins with `opening`; return None if there is no whole one."""
    blocks: list[bytes] = []
    while len(blocks) * BLOCK <= limits.MAX_HEADER_CARDS * CARD:
        try:
            block = stream.read(BLOCK)
        except EOFError:
            return None
        if len(block) < BLOCK or not (blocks or block.startswith(opening)):
            return None
        if end := _END.match(block):
            return RawHeader(b"".join([*blocks, block[: end.end() - 8]]))
        blocks.append(block)
    raise InputError(
        f"a header has no END within the limit of {limits.MAX_HEADER_CARDS} cards", RECOPY, path
    )


def _data_size(header: RawHeader, path: Path) -> int:
    bitpix = _integer(header, "BITPIX", path, least=-64)
    if bitpix not in DTYPES:
        raise InputError(f"the header is damaged: BITPIX = {bitpix} is not valid", RECOPY, path)
    naxis = _integer(header, "NAXIS", path)
    if naxis == 0:
        return 0
    count = math.prod(_integer(header, f"NAXIS{i + 1}", path) for i in range(naxis))
    if "XTENSION" in header:
        count += _integer(header, "PCOUNT", path, 0)
    return count * abs(bitpix) // 8


def _gunzip_to(stream: IO[bytes], target: int) -> int:
    """Go forward as far as `target`, and return the place reached."""
    unzipped = cast(gzip.GzipFile, stream)
    try:
        while (left := target - stream.tell()) > 0 and unzipped.read1(min(left, 1 << 20)):
            pass
    except EOFError:
        pass
    return stream.tell()


def _walk(stream: IO[bytes], path: Path, gzipped: bool, length: int) -> list[Hdu]:
    """List the HDUs. For gzip, `length` is what the trailer says: the length modulo 2**32."""
    hdus: list[Hdu] = []
    begin = 0
    while header := read_header(stream, path, b"XTENSION" if hdus else b"SIMPLE"):
        if len(hdus) == limits.MAX_HDUS:
            raise InputError(f"more HDUs than the limit of {limits.MAX_HDUS}", "Use cubes", path)
        size = _sizes((header,), partial(_data_size, header, path))
        offset = stream.tell()
        hdu = Hdu(path, gzipped, header, begin, offset, size, size)
        begin = offset + padded(size)
        if not gzipped:
            reached = length
        elif begin % 2**32 == length and begin <= 1100 * os.path.getsize(path):
            # The trailer says that the file ends with this HDU, so its data need no pass. Deflate
            # cannot shrink by more than 1032.
            return [replace(each, unverified=begin) for each in (*hdus, hdu)]
        else:
            reached = _gunzip_to(stream, begin)
        hdus.append(hdu if reached >= offset + size else replace(hdu, held=reached - offset))
        if reached < begin or (reached == begin and not gzipped):
            return hdus
        stream.seek(begin)
    limit = begin + limits.MAX_TRAILING_BYTES
    if hdus and gzipped and _gunzip_to(stream, limit) >= limit:
        raise InputError("the file expands far past what its header claims", RECOPY, path)
    return hdus


def scan_file(path: Path) -> list[Hdu]:
    """Read every header of a FITS file, plain or gzipped, whatever its name.

    Parameters
    ----------
    path : Path
        The file.

    Returns
    -------
    list of Hdu
        At least the primary HDU. The last may hold less than it claims.
    """
    with reading(path):
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise NotFitsError("this is not a regular file", "Name a FITS file", path)
        with open(path, "rb", buffering=_HEADER_BUFFER) as file:
            length = status.st_size
            if length >= 18 and file.read(2) == GZIP_MAGIC:
                file.seek(-4, os.SEEK_END)
                trailer = int.from_bytes(file.read(4), "little")
                with open_bytes(path, True) as stream:
                    hdus = _walk(stream, path, True, trailer)
            else:
                file.seek(0)
                hdus = _walk(file, path, False, length)
    if not hdus:
        cause = "this is not a FITS file, or its header is cut short"
        raise NotFitsError(cause if length else "the file is empty", RECOPY, path)
    return hdus


def verify_gzip(stream: IO[bytes], path: Path, length: int) -> None:
    """Read to the end of a gzip file of this unpacked length, so that its checksum is compared."""
    with reading(path):
        stream.seek(length)
        if stream.read(1):
            raise damaged(path, "they expand past what the header claims")


def headers_of(path: Path, gzipped: bool, offset: int) -> tuple[RawHeader, RawHeader]:
    """Read a file's primary header again, and the header at `offset`."""
    with reading(path), open_bytes(path, gzipped) as stream:
        primary = header = read_header(stream, path, b"SIMPLE")
        if offset:
            stream.seek(offset)
            header = read_header(stream, path, b"XTENSION")
    if primary is None or header is None:
        raise shrunk(path)
    return primary, header


def read_exactly(stream: IO[bytes], path: Path, offset: int, target: Any) -> None:
    """Fill a contiguous array with the bytes at `offset`."""
    view = target.reshape(-1).view(np.uint8).data
    stream.seek(offset)
    # gunzip makes a temporary copy of whatever is asked for.
    step = 1 << 20 if isinstance(stream, gzip.GzipFile) else 1 << 30
    while len(view):
        count = cast(gzip.GzipFile, stream).readinto(view[:step])
        if not count:
            raise shrunk(path)
        view = view[count:]


def shrunk(path: Path) -> InputError:
    """Return the error for a file that no longer holds what it did."""
    return InputError(
        "the file is shorter than when its header was read",
        "Run again once nothing is writing to it",
        path,
    )
