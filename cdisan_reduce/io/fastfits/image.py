"""An image HDU seen as a run of frames."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .. import limits
from .hdus import DTYPES, RECOPY, Hdu
from .tiling import Tiling

# Tiles up to this many frames deep cost less to unpack than a batch of sets does to sum.
_SHALLOW_FRAMES = 256


class Encoding(NamedTuple):
    """How stored values stand for physical ones."""

    dtype: np.dtype
    bscale: float = 1.0
    bzero: float = 0.0
    blank: int | None = None

    def physical(self, stored: NDArray) -> NDArray[np.float64]:
        """Return the physical values, with NaN for BLANK."""
        if self.dtype.kind == "i" and self.dtype.itemsize == 8 and self.bzero == 2.0**63:
            # Unsigned 64-bit counts would lose their low bits in a floating-point sum.
            values = (stored.astype(np.int64).view(np.uint64) ^ np.uint64(1 << 63)) * self.bscale
        else:
            with np.errstate(invalid="ignore", over="ignore"):
                values = stored.astype(np.float64) * self.bscale + self.bzero
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values


@dataclass(frozen=True, slots=True)
class Image:
    """Where the frames of one HDU lie. It has `n` whole frames of the `claimed` number.

    `unverified` is as in `Hdu`.
    """

    path: Path
    gzipped: bool
    header_offset: int
    offset: int
    n: int
    claimed: int
    shape: tuple[int, int]
    encoding: Encoding
    tiling: Tiling | None
    unverified: int

    @property
    def mappable(self) -> bool:
        """Whether the frames lie in the file as they are."""
        return not (self.gzipped or self.tiling)

    @property
    def sequential(self) -> bool:
        """Whether a frame can be reached only by unpacking many of those before it."""
        return self.gzipped or bool(self.tiling and self.tiling.depth > _SHALLOW_FRAMES)

    @property
    def frame_bytes(self) -> int:
        """The size of one frame, uncompressed."""
        return self.shape[0] * self.shape[1] * self.encoding.dtype.itemsize


def _scaling(hdu: Hdu, name: str, default: float) -> float:
    number = hdu.header.get(name)
    if number is None:
        return default
    try:
        number = float(number)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (name == "BSCALE" and number == 0):
        raise InputError(f"{name} = {hdu.header[name]!r} is not valid", "Mend the card", hdu.path)
    return number


def _encoding(hdu: Hdu, bitpix: int) -> Encoding:
    dtype = DTYPES[bitpix].newbyteorder("=") if hdu.tiled else DTYPES[bitpix]
    blank = hdu.header.get("BLANK", hdu.header.get("ZBLANK") if hdu.tiled else None)
    if bitpix < 0 or type(blank) is not int:
        blank = None
    elif not np.iinfo(dtype).min <= blank <= np.iinfo(dtype).max:
        blank = None  # No stored value can equal it.
    return Encoding(dtype, _scaling(hdu, "BSCALE", 1.0), _scaling(hdu, "BZERO", 0.0), blank)


def image_of(hdu: Hdu) -> Image | None:
    """Return the frames of an HDU, or None if it is no image of two axes or more."""
    if not hdu.tiled and str(hdu.header.get("XTENSION", "IMAGE")).strip() != "IMAGE":
        return None
    z = "Z" if hdu.tiled else ""
    axes = [hdu.integer(f"{z}NAXIS{i + 1}") for i in range(hdu.integer(f"{z}NAXIS"))]
    if len(axes) < 2 or 0 in axes[:2]:
        return None
    # An axis of length 1 may come anywhere, such as the colour axis of (frames, ny, nx, 1).
    kept = list(range(len(axes)))
    for axis in [*range(len(axes) - 1, 1, -1), 0, 1]:
        if len(kept) > 3 and axes[axis] == 1 and (axis < 2 or 1 not in axes[:2]):
            kept.remove(axis)
    kept = kept[:2] + [axis for axis in kept[2:] if axes[axis] != 1]
    if len(kept) > 3:
        raise InputError(
            f"the data have shape {tuple(axes[::-1])}, so it is not clear which axis is time",
            "Save them as a cube of (frames, ny, nx)",
            hdu.path,
        )
    nx, ny, claimed = (*(axes[axis] for axis in kept), 1)[:3]
    if nx * ny > limits.MAX_FRAME_PIXELS:
        raise InputError(
            f"frames of {nx} x {ny} pixels are above the limit of {limits.MAX_FRAME_PIXELS} pixels",
            "Check the header, or crop the frames",
            hdu.path,
        )
    bitpix = hdu.integer(f"{z}BITPIX", least=-64)
    if bitpix not in DTYPES:
        raise InputError(f"the header is damaged: ZBITPIX = {bitpix}", RECOPY, hdu.path)
    tiling = (
        Tiling.of(hdu, axes, kept[2] if len(kept) > 2 else len(axes))
        if hdu.tiled and claimed
        else None
    )
    held = tiling.whole_frames(hdu) if tiling else hdu.held // (nx * ny * abs(bitpix) // 8)
    return Image(
        hdu.path,
        hdu.gzipped,
        hdu.header_offset,
        hdu.offset,
        min(held, claimed),
        claimed,
        (ny, nx),
        _encoding(hdu, -64 if bitpix > 0 and tiling and tiling.quantized else bitpix),
        tiling,
        hdu.unverified,
    )
