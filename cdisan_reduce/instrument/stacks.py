"""Averaging calibration frames, from any number of files, in bounded memory."""

import glob
import logging
import math
import os
from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.stats import mad_std
from numpy.typing import NDArray

from ..errors import InputError
from ..io.cards import Cards, Header, data_unit, value
from ..io.fastfits.hdus import scan_file
from ..io.fastfits.image import Image, image_of
from ..io.fastfits.pixels import FrameReader
from ..io.finding import find_files
from ..io.fitsfiles import check_format
from ..quiet import quietly
from .kinds import kind_of
from .readout import Readout
from .units import in_frame_unit

log = logging.getLogger(__name__)

_CHUNK_PIXELS = 2**22  # These are read at a time, which takes 32 MB.
_RUN_PIXELS = 2**24  # The means of all runs together take 128 MB.
_MOST_RUNS = 16
_CLIP_SIGMA = 8.0  # Noise never reaches this, even when it is estimated from a few runs.

_NAMES = {"psf": "PSF", "bad_pixels": "bad-pixel map"}
# Our own card, ccdproc's, and those of IRAF, MaxIm DL and the space telescopes.
_DARK_SUBTRACTED = ("DARKSUB", "SUBDARK", "DARKCOR", "CALSTAT", "DARKCORR", "S_DARK")


class Notes(list[str]):
    """Warnings in plain words."""

    def add(self, text: str) -> None:
        """Log a warning and keep it, unless it has been given."""
        if text not in self:
            log.warning("%s", text)
            self.append(text)


@dataclass(frozen=True, eq=False)
class Frames:
    """A file or array of calibration frames, described but not read."""

    source: Any
    kind: str
    readout: Readout
    count: int
    header: Header
    unit: u.UnitBase | None
    raw: bool
    """Whether the values are a camera's own, which are stored as integers, or a mean of such."""
    images: tuple[Image, ...]

    @property
    def path(self) -> Any:
        """The file, or None for an array."""
        return self.source if isinstance(self.source, str | os.PathLike) else None

    @property
    def dark_subtracted(self) -> bool:
        """Whether the header says that a dark has been subtracted."""
        return value(self.header, _DARK_SUBTRACTED) not in (
            None,
            False,
            "OMIT",
            "PERFORM",
            "SKIPPED",
        )

    def chunks(self) -> Iterator[NDArray]:
        """Yield the frames a few at a time, as float arrays (frames, ny, nx)."""
        step = max(1, _CHUNK_PIXELS // math.prod(self.readout.shape))
        if self.path is None:
            cube = self.source.reshape(-1, *self.readout.shape)
            for first in range(0, len(cube), step):
                yield np.ma.filled(cube[first : first + step].astype(float), np.nan)
            return
        with FrameReader() as reader:
            for image in self.images:
                for first in range(0, image.n, step):
                    stored = reader.read(image, first, min(first + step, image.n))
                    yield image.encoding.physical(stored)


def _file_images(path: Path, what: str) -> tuple[tuple[Image, ...], Header]:
    """Return the first image, with the later ones that are more frames of it, and its header."""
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


def describe(source: Any, kind: str, cards: Cards) -> Frames:
    """Describe a file, array, Quantity or CCDData that holds one or more frames."""
    what = _NAMES.get(kind, kind)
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
    # Our own masters have the standard cards, whichever camera they come from.
    readout = Readout.of(header, shape[-2:], Cards() if value(header, "CDISPROD") else cards)
    raw = raw or value(header, "CDISRAW") is True
    return Frames(source, kind, readout, math.prod(shape[:-2]), header, unit, raw, images)


def _expand(item: Any, kind: str, cards: Cards) -> list[Any]:
    """Turn a folder or a pattern into its files: those of this `kind`, if it holds several."""
    if not isinstance(item, str | os.PathLike) or os.path.isfile(item):
        return [item]
    if not (os.path.exists(item) or glob.has_magic(os.fspath(item))):
        raise InputError(f"the {_NAMES.get(kind, kind)} does not exist", "Check the path", item)
    paths = find_files(item)[0]
    headers = (_file_images(path, kind)[1] for path in paths)
    kinds = [kind_of(h, cards, Path(p.name))[0] for h, p in zip(headers, paths, strict=True)]
    return [path for path, own in zip(paths, kinds, strict=True) if own == kind] or paths


def _items(given: Any, kind: str, cards: Cards) -> list[Any]:
    several = isinstance(given, list | tuple) and all(
        isinstance(item, str | os.PathLike) or len(getattr(item, "shape", ())) > 1 for item in given
    )
    return [each for item in (given if several else [given]) for each in _expand(item, kind, cards)]


def files_of(given: Any, kind: str, cards: Cards) -> list[Path]:
    """List the files that a calibration option names, with folders and patterns expanded."""
    return [
        Path(item) for item in _items(given, kind, cards) if isinstance(item, str | os.PathLike)
    ]


def stack_of(given: Any, kind: str, cards: Cards) -> list[Frames]:
    """Describe what a calibration option holds: files, folders, patterns or arrays, or None."""
    items = [] if given is None else _items(given, kind, cards)
    if given is not None and not items:
        raise InputError(f"the list for `{kind}` is empty", "Name at least one file")
    return [describe(item, kind, cards) for item in items]


def fitting(stack: Sequence[Frames], science: Readout, notes: Notes) -> list[Frames]:
    """Keep the calibrations that fit the science frames, and refuse if none does."""
    what = _NAMES.get(stack[0].kind, stack[0].kind)
    causes = [frames.readout.mismatch(science, frames.kind) for frames in stack]
    if all(causes):
        remedy = f"Give a {what} taken with the same window, binning and camera settings"
        raise InputError(f"the {what} {causes[0]}", remedy, stack[0].path)
    for cause in filter(None, causes):
        notes.add(f"A {what} was left out, because it {cause}.")
    return [frames for frames, cause in zip(stack, causes, strict=True) if not cause]


def _run_means(stack: Sequence[Frames], runs: int) -> tuple[NDArray, NDArray]:
    """Average runs of consecutive frames; return the means, and how many values each has."""
    total, seen = sum(frames.count for frames in stack), 0
    sums = np.zeros((runs, *stack[0].readout.shape))
    counts = np.zeros(sums.shape, np.float32)
    for frames in stack:
        for chunk in frames.chunks():
            place = (seen + np.arange(len(chunk))) * runs // total
            seen += len(chunk)
            good = np.isfinite(chunk)
            chunk[~good] = 0
            for run in np.unique(place):
                part = slice(*np.searchsorted(place, [run, run + 1]))
                sums[run] += chunk[part].sum(axis=0)
                counts[run] += good[part].sum(axis=0)
    with np.errstate(invalid="ignore"):
        sums /= counts
    return sums, counts


def _clipped_mean(means: NDArray, counts: NDArray, least_spread: float) -> NDArray:
    from ccdproc import Combiner  # It takes a second to import, and most runs do not need it.

    def spread(data: Any, axis: Any) -> NDArray:
        # A few values say little about one pixel's scatter, so it never falls below the typical.
        own = mad_std(data, axis=axis, ignore_nan=True)
        return np.fmax(own, max(least_spread, np.nanmedian(np.nanstd(data, axis=axis))))

    with quietly():  # Pixels with no good value become NaN.
        combiner = Combiner([CCDData(mean, unit="adu", mask=np.isnan(mean)) for mean in means])
        combiner.sigma_clipping(_CLIP_SIGMA, _CLIP_SIGMA, func="median", dev_func=spread)
        weights = np.where(np.ma.getmaskarray(combiner.data_arr), 0, counts)
        return np.nansum(means * weights, axis=0) / weights.sum(axis=0, dtype=float)


def average(stack: Sequence[Frames], unit: u.UnitBase | None = None) -> NDArray[np.float64]:
    """Average frames of one shape in the given `unit`, leaving out values that are not finite.

    Darks and flats are first averaged in runs of consecutive frames. ccdproc then rejects a run in
    which a pixel lies far from the others: a cosmic ray that is large enough to matter. A star
    changes too much from frame to frame for that.
    """
    first, what = stack[0], _NAMES.get(stack[0].kind, stack[0].kind)
    factors = {in_frame_unit(1 * (f.unit or u.one), unit, what, f.path) for f in stack}
    if len({(frames.readout.shape, factor) for frames in stack for factor in factors}) > 1:
        raise InputError(f"the {what} files differ in unit or shape", "Give files that are alike")
    total, (ny, nx) = sum(frames.count for frames in stack), first.readout.shape
    runs = min(total, _MOST_RUNS, max(3, _RUN_PIXELS // (ny * nx)))
    if runs < 3 or first.kind not in ("dark", "flat"):
        return _run_means(stack, 1)[0][0] * factors.pop()
    means, counts = _run_means(stack, runs)
    rounding = 0.5 * (runs / total) ** 0.5 if first.raw else 0.0
    rows = max(1, 2**20 // (runs * nx))
    strips = [slice(row, row + rows) for row in range(0, ny, rows)]
    clipped = [_clipped_mean(means[:, strip], counts[:, strip], rounding) for strip in strips]
    return np.vstack(clipped) * factors.pop()
