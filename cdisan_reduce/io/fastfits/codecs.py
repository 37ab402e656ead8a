"""Unpacking tiles that are not Rice-coded (FITS standard 4.0, section 10.4).

Each function takes the bytes of tiles of one size, and returns their values as the rows of an
array. Damaged data raise `ValueError` or `zlib.error`.
"""

import io
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ...quiet import quietly
from .hdus import SPARE_BYTES
from .header import padded

_TABLE_BLOCK = 32  # The cells in a Rice block of a packed table, which no card gives.
_GZIP_OR_ZLIB = 47  # zlib's `wbits` for a stream with either header.
_WIDEST_PIXEL = 8


def plain(tiles: Sequence[Any], pixels: int, kind: str, shuffled: bool = False) -> NDArray:
    """Read big-endian numbers of a NumPy `kind`, whose width follows from the tiles' length.

    In `shuffled` tiles all first bytes come first, then all second bytes, and so on.
    """
    width = len(tiles[0]) // pixels
    if set(map(len, tiles)) != {width * pixels} or width not in (1, 2, 4, 8)[2 * (kind == "f") :]:
        raise ValueError("a tile has the wrong length")
    raw = np.frombuffer(b"".join(tiles), np.uint8)
    if shuffled:
        raw = np.stack(list(raw.reshape(-1, width, pixels).swapaxes(0, 1)), axis=-1)
    return raw.view("u1" if width == 1 else f">{kind}{width}").reshape(-1, pixels)


def gunzip(tiles: Sequence[Any], most: int) -> list[bytes]:
    """Unpack gzip streams, but never more than `most` bytes of one."""
    unpacked = []
    for tile in tiles:
        stream = zlib.decompressobj(_GZIP_OR_ZLIB)
        unpacked.append(stream.decompress(tile, most + 1))
        if not stream.eof:
            too_long = len(unpacked[-1]) > most
            raise ValueError(
                "a tile expands past what the header claims" if too_long else "a tile ends too soon"
            )
    return unpacked


def unpack(algorithm: str, tiles: Sequence[Any], shape: tuple[int, ...], kind: str) -> NDArray:
    """Return the values of tiles of one `shape`, which are integers unless `kind` is ``f``."""
    pixels = int(np.prod(shape))
    if algorithm in ("GZIP_1", "GZIP_2"):
        return plain(gunzip(tiles, _WIDEST_PIXEL * pixels), pixels, kind, algorithm == "GZIP_2")
    if algorithm == "NOCOMPRESS":
        return plain(tiles, pixels, kind)
    return _through_astropy(algorithm, tiles, shape).reshape(-1, pixels)


def column(algorithm: str, packed: NDArray[np.uint8], n: int, dtype: np.dtype) -> NDArray:
    """Return the `n` cells of one column in one tile of a packed table."""
    if algorithm == "RICE_1" and dtype.kind in "iu" and dtype.itemsize < 8:
        from . import rice

        heap, extents = np.pad(packed, (0, SPARE_BYTES)), np.array([[0, len(packed)]])
        state = np.zeros((1, 3), np.uint64)
        return rice.decode(heap, extents, state, 0, range(n), _TABLE_BLOCK, dtype.itemsize)[0]
    if algorithm not in ("GZIP_1", "GZIP_2", "NOCOMPRESS"):
        raise ValueError(f"a column of type {dtype} cannot be packed by {algorithm}")
    raw = packed.data if algorithm == "NOCOMPRESS" else gunzip([packed.data], n * dtype.itemsize)[0]
    cells = np.frombuffer(raw, np.uint8)
    if algorithm == "GZIP_2" and dtype.kind != "S":
        return cells.reshape(dtype.itemsize, n).T.copy().view(dtype)[:, 0]
    return cells.view(dtype).reshape(n)


def _through_astropy(algorithm: str, tiles: Sequence[Any], shape: tuple[int, ...]) -> NDArray:
    """Wrap PLIO or HCOMPRESS tiles as a small file of integers in memory, and read that."""
    height, width = int(np.prod(shape[:-1])), shape[-1]
    form, itemsize = ("1PI", 2) if algorithm == "PLIO_1" else ("1PB", 1)
    lengths = np.array([len(tile) for tile in tiles])
    rows = np.column_stack((lengths // itemsize, np.cumsum(lengths) - lengths)).astype(">i4")
    header = fits.BinTableHDU().header
    header.update(NAXIS1=8, NAXIS2=len(rows), PCOUNT=int(lengths.sum()), TFIELDS=1)
    header.update(TTYPE1="COMPRESSED_DATA", TFORM1=form, ZIMAGE=True, ZCMPTYPE=algorithm)
    header.update(ZBITPIX=32, ZNAXIS=2, ZNAXIS1=width, ZNAXIS2=height * len(rows))
    header.update(ZTILE1=width, ZTILE2=height, ZNAME1="SCALE", ZVAL1=0, ZNAME2="SMOOTH", ZVAL2=0)
    text = fits.PrimaryHDU().header.tostring() + header.tostring()
    content = b"".join([text.encode("ascii"), rows.tobytes(), *tiles])
    try:
        with quietly(), fits.open(io.BytesIO(content.ljust(padded(len(content)), b"\0"))) as hdus:
            return hdus[1].data
    except Exception as error:  # Astropy's codecs raise many types, some of them private.
        raise ValueError(str(error) or type(error).__name__) from None
