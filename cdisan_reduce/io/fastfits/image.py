"""An image HDU seen as a run of frames."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, about
from .. import limits
from .axes import Axes, axes_of
from .hdus import DTYPES, RECOPY, Hdu
from .recall import Recall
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


class Region(NamedTuple):
    """Some of the bands, rows and columns of each frame."""

    bands: range
    y: range
    x: range


@lru_cache(maxsize=64)
def _is_whole(axes: Axes, region: Region) -> bool:
    in_order = len(region.bands) == 1 or axes.time < axes.band < axes.y
    return in_order and region == whole_region(axes)


@dataclass(frozen=True, slots=True)
class Image:
    """Where the frames of one HDU lie. It has `n` whole frames of the `claimed` number.

    Only the `region` of each is read, which at first is all of it. `unverified` is as in `Hdu`.
    """

    path: Path
    gzipped: bool
    header_offset: int
    offset: int
    n: int
    axes: Axes
    region: Region
    encoding: Encoding
    tiling: Tiling | None
    unverified: int

    @property
    def claimed(self) -> int:
        """The number of frames that the header claims."""
        return self.axes.lengths[self.axes.time]

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns that are read."""
        return len(self.region.y), len(self.region.x)

    @property
    def n_bands(self) -> int:
        """The number of bands that are read."""
        return len(self.region.bands)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of a frame as it is read, with a first axis for the bands if it has several."""
        return (self.n_bands, *self.shape) if self.n_bands > 1 else self.shape

    @property
    def strides(self) -> list[int]:
        """The bytes from one frame, band, row and column to the next, if they are not tiled."""
        lengths, itemsize = self.axes.lengths, self.encoding.dtype.itemsize
        return [itemsize * math.prod(lengths[axis + 1 :]) for axis in self.axes.roles]

    def cut(self, band: int | None = None, window: tuple[range, range] | None = None) -> Self:
        """Return the image with only one band, or only the rows and columns of a window."""
        bands = self.region.bands if band is None else range(band, band + 1)
        return replace(self, region=Region(bands, *(window or self.region[1:])))

    @property
    def whole(self) -> bool:
        """Whether the frames that are read lie in one piece, and in order."""
        return _is_whole(self.axes, self.region)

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
        """The size of what is read of one frame, uncompressed."""
        bands, y, x = self.region
        return len(bands) * len(y) * len(x) * self.encoding.dtype.itemsize


_images = Recall[Image | None]()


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


def whole_region(axes: Axes) -> Region:
    """Return all bands, rows and columns."""
    return Region(*(range(axes.lengths[axis]) for axis in axes.roles[1:]))


def _whole_frames(axes: Axes, pixels: int) -> int:
    """Count the frames that are whole, in every band, among the first `pixels` of an image."""
    claimed, stride = axes.lengths[axes.time], math.prod(axes.lengths[axes.time + 1 :])
    missing = math.prod(axes.lengths) - pixels
    return max(0, claimed - -(-missing // stride))


def image_of(hdu: Hdu, band_axis: int | None = None) -> Image | None:
    """Return the frames of an HDU, or None if it is no image of two axes or more.

    `band_axis` counts in NumPy's order, and overrides what the WCS and convention say.
    """
    if "ZIMAGE" in hdu.header:  # Its tiles belong to its own file.
        return _image_of(hdu, band_axis)
    like = _images((hdu.header,), lambda: _image_of(hdu, band_axis), hdu.held, band_axis)
    if like is None:
        return None
    place = hdu.path, hdu.gzipped, hdu.header_offset, hdu.offset
    return Image(*place, like.n, like.axes, like.region, like.encoding, None, hdu.unverified)


def _image_of(hdu: Hdu, band_axis: int | None = None) -> Image | None:
    if not hdu.tiled and str(hdu.header.get("XTENSION", "IMAGE")).strip() != "IMAGE":
        return None
    z = "Z" if hdu.tiled else ""
    lengths = [hdu.integer(f"{z}NAXIS{i + 1}") for i in range(hdu.integer(f"{z}NAXIS"))]
    if len(lengths) < 2 or 0 in lengths[:2]:
        return None
    with about(hdu.path):
        axes = axes_of(tuple(lengths[::-1]), hdu.header, band_axis)
    region = whole_region(axes)
    if math.prod(axes.lengths[axis] for axis in axes.roles[1:]) > limits.MAX_FRAME_PIXELS:
        raise InputError(
            f"frames of {region.x.stop} x {region.y.stop} pixels are above the limit of "
            f"{limits.MAX_FRAME_PIXELS} pixels, in all bands together",
            "Check the header, or crop the frames",
            hdu.path,
        )
    bitpix = hdu.integer(f"{z}BITPIX", least=-64)
    if bitpix not in DTYPES:
        raise InputError(f"the header is damaged: ZBITPIX = {bitpix}", RECOPY, hdu.path)
    if not region.bands:
        return None
    tiling = Tiling.of(hdu, axes) if hdu.tiled and 0 not in lengths else None
    held = tiling.whole_frames(hdu) if tiling else _whole_frames(axes, 8 * hdu.held // abs(bitpix))
    return Image(
        hdu.path,
        hdu.gzipped,
        hdu.header_offset,
        hdu.offset,
        min(held, axes.lengths[axes.time]),
        axes,
        region,
        _encoding(hdu, -64 if bitpix > 0 and tiling and tiling.quantized else bitpix),
        tiling,
        hdu.unverified,
    )
