"""Averaging calibration frames, from any number of files, in bounded memory."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.stats import mad_std
from numpy.typing import NDArray

from ..errors import InputError
from ..quiet import quietly
from .readout import DARK_KINDS
from .stacks import Frames
from .units import in_frame_unit

_RUN_PIXELS = 2**24  # The means of all runs together take 128 MB.
_MOST_RUNS = 16
_CLIP_SIGMA = 8.0  # Noise never reaches this, even when it is estimated from a few runs.
# A star flickers, so it takes more runs to tell how much a pixel of it may vary.
_LEAST_RUNS = {**dict.fromkeys((*DARK_KINDS, "flat"), 3), "psf": 8, "center": 8}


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

    The frames are first averaged in runs of consecutive ones. ccdproc then rejects a run in which a
    pixel lies far from the others: a cosmic ray that is large enough to matter.
    """
    first = stack[0]
    factors = {in_frame_unit(1 * (f.unit or u.one), unit, f.what, f.path) for f in stack}
    if len({(frames.readout.shape, factor) for frames in stack for factor in factors}) > 1:
        raise InputError(f"the {first.what} files differ in unit or shape", "Give some that agree")
    total, (ny, nx) = sum(frames.count for frames in stack), first.readout.shape
    runs = min(total, _MOST_RUNS, max(3, _RUN_PIXELS // (ny * nx)))
    if runs < _LEAST_RUNS.get(first.kind, np.inf):
        return _run_means(stack, 1)[0][0] * factors.pop()
    means, counts = _run_means(stack, runs)
    rounding = 0.5 * (runs / total) ** 0.5 if first.raw else 0.0
    rows = max(1, 2**20 // (runs * nx))
    strips = [slice(row, row + rows) for row in range(0, ny, rows)]
    clipped = [_clipped_mean(means[:, strip], counts[:, strip], rounding) for strip in strips]
    return np.vstack(clipped) * factors.pop()
