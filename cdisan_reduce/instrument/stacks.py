"""Averaging calibration frames, from any number of files, in bounded memory."""

import logging
import math
import os
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..io.cards import Cards, data_unit, exposure_time
from ..io.fastfits.hdus import scan_file
from ..io.fastfits.image import Image, image_of
from ..io.fastfits.pixels import FrameReader
from ..io.fitsfiles import check_format

log = logging.getLogger(__name__)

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
    header: Mapping[str, Any]
    unit: u.UnitBase | None
    exposure: float | None
    raw: bool
    """Whether the values are stored as integers, as only a camera's own are."""
    images: tuple[Image, ...]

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
        with FrameReader() as reader:
            for image in self.images:
                for first in range(0, image.n, step):
                    stored = reader.read(image, first, min(first + step, image.n))
                    yield image.encoding.physical(stored)


def _file_images(path: Path, what: str) -> tuple[tuple[Image, ...], Mapping[str, Any]]:
    """Return the first image, with the later ones that are more frames of it, and its header."""
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"the {what} {cause}", "Name a FITS file", path)
    hdus = scan_file(path)
    check_format(hdus[0].header, path)
    found = [(hdu, image) for hdu in hdus if (image := image_of(hdu))]
    if not found or not found[0][1].n:
        raise InputError(
            f"the {what} holds no whole image", "Check that it is the right file", path
        )
    kinds = [(im.shape, im.encoding.dtype, hdu.name.rstrip("0123456789_")) for hdu, im in found]
    images = tuple(im for (_, im), kind in zip(found, kinds, strict=True) if kind == kinds[0])
    if any(image.n < image.claimed for image in images):
        log.warning("%s: the %s is cut short; its whole frames were used.", path, what)
    return images, ChainMap(found[0][0].header, hdus[0].header)  # type: ignore[arg-type]


def describe(source: Any, what: str, cards: Cards) -> Frames:
    """Describe a path, array, Quantity or CCDData that holds one or more frames."""
    if isinstance(source, str | os.PathLike):
        images, header = _file_images(Path(source), what)
        shape = (sum(image.n for image in images), *images[0].shape)
        unit, raw = data_unit(header), images[0].encoding.dtype.kind != "f"
    else:
        header, unit = getattr(source, "meta", {}), getattr(source, "unit", None)
        mask = getattr(source, "mask", None)
        source = np.asarray(source)
        if source.dtype.kind not in "biuf":
            raise InputError(f"the {what} is not numeric", "Give a FITS file or an array")
        images, shape, raw = (), source.shape, source.dtype.kind in "iu"
        if len(shape) < 2 or not source.size:
            raise InputError(f"the {what} has shape {shape}", "Give an image or a cube")
        source = source if mask is None else np.ma.masked_array(source, mask)
    count, exposure = math.prod(shape[:-2]), exposure_time(header, cards)
    return Frames(source, what, shape[-2:], count, header, unit, exposure, raw, images)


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
