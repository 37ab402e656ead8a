"""Averaging calibration frames, from any number of files, in bounded memory."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from .cards import Cards, data_unit, exposure_time, value
from .fitsfiles import is_image, merged_header, open_fits

_CHUNK_PIXELS = 2**22
_MOST_BLOCKS = 16
_BLOCK_PIXELS = 2**24
_CLIP_SIGMA = 8.0


@dataclass(frozen=True)
class Frames:
    """A file or array of calibration frames, described but not read."""

    source: Any
    what: str
    shape: tuple[int, ...]
    count: int
    header: fits.Header
    unit: u.UnitBase | None
    exposure: float | None
    raw: bool
    """Whether the values are stored as integers, as only a camera's own are."""

    @property
    def path(self) -> Any:
        """The file, or None for an array."""
        return self.source if isinstance(self.source, str | os.PathLike) else None

    def chunks(self) -> Iterator[NDArray]:
        """Yield the frames a few at a time, as float arrays (frames, ny, nx)."""
        step = max(1, _CHUNK_PIXELS // (self.shape[0] * self.shape[1]))
        if self.path is None:
            cube = self.source.reshape(-1, *self.shape)
            for first in range(0, len(cube), step):
                yield np.ma.filled(cube[first : first + step].astype(float), np.nan)
            return
        with open_fits(self.path, self.what, scaled=False) as hdus:
            for hdu in _frame_hdus(hdus):
                for stored in _stored_chunks(hdu, self.shape, step):
                    frames = stored.astype(float)
                    if stored.dtype.kind in "iu" and "BLANK" in hdu.header:
                        frames[stored == value(hdu.header, "BLANK")] = np.nan
                    frames *= value(hdu.header, "BSCALE") or 1
                    frames += value(hdu.header, "BZERO") or 0
                    yield frames.reshape(-1, *self.shape)


def _stored_chunks(hdu: Any, shape: tuple[int, ...], step: int) -> Iterator[NDArray]:
    count = int(np.prod(hdu.shape)) // (shape[0] * shape[1])
    if isinstance(hdu, fits.CompImageHDU):
        axis = int(np.argmax(hdu.shape[:-2])) if count > 1 else 0
        for first in range(0, hdu.shape[axis] if count > 1 else 1, step):
            span = slice(first, first + step) if count > 1 else slice(None)
            yield hdu.section[(*[slice(None)] * axis, span)]
        return
    # Straight through the stream: Astropy's sections seek back, which restarts a gzip file.
    bitpix, place = hdu.header["BITPIX"], hdu.fileinfo()
    dtype = np.dtype(f">{'f' if bitpix < 0 else 'u' if bitpix == 8 else 'i'}{abs(bitpix) // 8}")
    place["file"].seek(place["datLoc"])
    for first in range(0, count, step):
        size = min(step, count - first) * shape[0] * shape[1] * dtype.itemsize
        if len(raw := place["file"].read(size)) < size:
            raise EOFError("it ends before its last frame")
        yield np.frombuffer(raw, dtype)


def _plane(shape: tuple[int, ...]) -> tuple[int, ...]:
    while len(shape) > 2 and shape[-1] == 1:
        shape = shape[:-1]
    return shape[-2:]


def _frame_hdus(hdus: fits.HDUList) -> list[Any]:
    """Return the first image, and the later ones that are more frames of the same kind."""
    images = [hdu for hdu in hdus if is_image(hdu)]

    def kind(hdu: Any) -> tuple[Any, ...]:
        return hdu.shape, hdu.name.rstrip("0123456789_"), hdu.header["BITPIX"]

    return [hdu for hdu in images if kind(hdu) == kind(images[0])]


def describe(source: Any, what: str, cards: Cards) -> Frames:
    """Describe a path, array, Quantity or CCDData that holds one or more frames."""
    if isinstance(source, str | os.PathLike):
        with open_fits(source, what, scaled=False) as hdus:
            if not (images := _frame_hdus(hdus)):
                raise InputError(f"the {what} holds no image", "Name another file", source)
            header, shape = merged_header(hdus, images[0]), images[0].shape
            size = len(images) * int(np.prod(shape))
        unit, raw, path = data_unit(header), header["BITPIX"] > 0, source
    else:
        header, unit = getattr(source, "meta", fits.Header()), getattr(source, "unit", None)
        mask = getattr(source, "mask", None)
        source = np.asarray(source)
        if source.dtype.kind not in "biuf":
            raise InputError(f"the {what} is not numeric", "Give a FITS file or an array")
        shape, size, raw, path = source.shape, source.size, source.dtype.kind in "iu", None
        source = source if mask is None else np.ma.masked_array(source, mask)
    if len(shape) < 2 or not size:
        raise InputError(f"the {what} has shape {shape}", "Give an image or a cube", path)
    ny, nx = _plane(shape)
    exposure = exposure_time(header, cards)
    return Frames(source, what, (ny, nx), size // (ny * nx), header, unit, exposure, raw)


def _block_means(stack: Sequence[Frames], blocks: int) -> tuple[NDArray, NDArray]:
    """Average runs of consecutive frames; return the means, and how many values each has."""
    total, seen = sum(frames.count for frames in stack), 0
    sums = np.zeros((blocks, *stack[0].shape))
    counts = np.zeros(sums.shape, np.float32)
    for frames in stack:
        for chunk in frames.chunks():
            place = (seen + np.arange(len(chunk))) * blocks // total
            seen += len(chunk)
            good = np.isfinite(chunk)
            chunk[~good] = 0
            for block in np.unique(place):
                run = slice(*np.searchsorted(place, [block, block + 1]))
                sums[block] += chunk[run].sum(axis=0)
                counts[block] += good[run].sum(axis=0)
    with np.errstate(invalid="ignore"):
        sums /= counts
    return sums, counts


def _clipped_mean(means: NDArray, counts: NDArray, least_spread: float) -> NDArray:
    from astropy.nddata import CCDData
    from astropy.stats import mad_std
    from ccdproc import Combiner

    def spread(data: Any, axis: Any) -> NDArray:
        # A few values say little about one pixel's scatter, so it never falls below the typical.
        own = mad_std(data, axis=axis, ignore_nan=True)
        return np.fmax(own, max(least_spread, np.nanmedian(np.nanstd(data, axis=axis))))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About pixels with no good value, which become NaN.
        combiner = Combiner([CCDData(mean, unit="adu", mask=np.isnan(mean)) for mean in means])
        combiner.sigma_clipping(_CLIP_SIGMA, _CLIP_SIGMA, func="median", dev_func=spread)
        weights = np.where(np.ma.getmaskarray(combiner.data_arr), 0, counts)
        return np.nansum(means * weights, axis=0) / weights.sum(axis=0, dtype=float)


def average(stack: Sequence[Frames], *, clip: bool = True) -> NDArray[np.float64]:
    """Average frames of one shape, leaving out values that are not finite.

    With `clip`, the frames are first averaged in up to 16 runs, and ccdproc rejects a run in
    which a pixel lies 8 sigma from the others: a cosmic ray that is large enough to matter.
    """
    total, (ny, nx) = sum(frames.count for frames in stack), stack[0].shape
    blocks = min(total, _MOST_BLOCKS, max(3, _BLOCK_PIXELS // (ny * nx)))
    if blocks < 3 or not clip:
        return _block_means(stack, 1)[0][0]
    means, counts = _block_means(stack, blocks)
    rounding = 0.5 * (blocks / total) ** 0.5 if stack[0].raw else 0.0
    rows = max(1, 2**20 // (blocks * nx))
    strips = [slice(first, first + rows) for first in range(0, ny, rows)]
    return np.vstack([_clipped_mean(means[:, s], counts[:, s], rounding) for s in strips])
