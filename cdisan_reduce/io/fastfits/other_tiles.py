"""Tiles that our decoder does not read: wrapped as a small file in memory, for Astropy."""

import io
import warnings
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .hdus import damaged
from .header import RawHeader, padded

_DITHER_PERIOD = 10_000
_HARMLESS_BYTES = 4 << 20


def check_expansion(path: Path, claim: int, heap: NDArray, begin: NDArray, end: NDArray) -> None:
    """Refuse a gzip tile that expands past its claim, since Astropy would unpack all of it."""
    # Deflate expands by 1032 at most, so a short tile cannot do harm.
    for tile in np.flatnonzero((end - begin) * 1032 > max(claim, _HARMLESS_BYTES)):
        unpacker = zlib.decompressobj(wbits=47)
        unpacked = unpacker.decompress(heap[begin[tile] : end[tile]].data, claim + 1)
        if len(unpacked) > claim or unpacker.unused_data.strip(b"\0"):
            raise damaged(path, "a tile expands past what the header claims")


def unpack(
    path: Path,
    raw: RawHeader,
    time_axis: int,
    first: int,
    rows: NDArray,
    heap: NDArray,
    out: NDArray,
) -> None:
    """Fill `out` from the tiles that `rows` describe; the first is row `first` of its table."""
    from astropy.io import fits

    header = raw.to_astropy()
    # Astropy is to return stored values, and not to take the extension for a primary HDU.
    for name in ("THEAP", "BSCALE", "BZERO", "ZSIMPLE", "ZEXTEND", "CHECKSUM", "DATASUM"):
        header.remove(name, ignore_missing=True)
    header.update(NAXIS2=len(rows), PCOUNT=len(heap))
    if time_axis:
        header[f"ZNAXIS{time_axis}"] = len(out)
    data = rows.view(np.uint8).tobytes() + heap.tobytes()
    try:
        # Each tile's dither depends on its place in the whole table.
        seed = header.get("ZDITHER0", 0) + first
        header["ZDITHER0"] = (seed - 1) % _DITHER_PERIOD + 1
        text = fits.PrimaryHDU().header.tostring() + header.tostring()
        file = io.BytesIO(text.encode("ascii") + data.ljust(padded(len(data)), b"\0"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with fits.open(file, do_not_scale_image_data=True) as hdus:
                out[...] = hdus[1].data.reshape(out.shape)
    except Exception as error:  # Astropy's codecs raise many types, some of them private.
        raise damaged(path, str(error) or type(error).__name__) from None
