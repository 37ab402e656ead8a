"""The variance of a mean over sets that are not independent.

When speckles drift, the errors of neighbouring sets largely cancel, so the scatter between sets
overstates the error of their mean about tenfold. What counts is the power at zero frequency, which
smooth tapers over the whole recording measure.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .moments import Moments

ENOUGH_SETS = 500
_SMOOTHEST = 4  # tapers that count as zero frequency
_POOL = 21  # pixels across the patch that shares the shape of a spectrum
_FEW_TAPERS = 8


def box_sum(image: NDArray, width: int) -> NDArray[np.float64]:
    """Return the sum over a square of odd `width` around each pixel."""
    total = np.asarray(image, np.float64)
    for _ in range(2):
        padded = np.pad(total, ((width // 2,) * 2, (0, 0)))
        total = sum(padded[k : k + len(total)] for k in range(width)).T  # type: ignore[union-attr]
    return total


def box_mean(image: NDArray, usable: NDArray[np.bool_], width: int) -> NDArray[np.float64]:
    """Return the mean of the usable pixels around each pixel; NaN where there are none."""
    count = box_sum(usable, width)
    return box_sum(np.where(usable, image, 0), width) / np.where(count > 0, count, np.nan)


def variance_of_mean(
    moments: Moments, coefficients: Mapping[str, ArrayLike], usable: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """Return the variance of a linear combination of the means of windowed sums.

    Many tapers measure each pixel's power with little noise, but reach frequencies where drift
    adds to it. The ratio of the smoothest tapers' power to that of all is much the same in
    neighbouring pixels, so it is measured over a patch, and corrects each of them.

    Parameters
    ----------
    moments : Moments
        With at least two sets; otherwise the result is NaN.
    coefficients : mapping
        For some names of windowed sums, a number or a finite map.
    usable : ndarray of bool
        The pixels that may be pooled.

    Returns
    -------
    ndarray
    """
    tapers = int(np.clip(moments.n_sets // 24, 15, 31))
    every, smoothest = moments.windows.power(coefficients, (tapers, _SMOOTHEST))
    tapers = min(tapers, len(moments.windows.tapers))
    every, smoothest = every.reshape(moments.shape), smoothest.reshape(moments.shape)
    usable = usable & (every > 0) & np.isfinite(every)

    ratio = np.divide(smoothest, every, out=np.ones(moments.shape), where=usable)
    prior = 10  # pixels' worth of belief in a flat spectrum
    ratio = (box_sum(ratio * usable, _POOL) + prior) / (box_sum(usable, _POOL) + prior)
    if tapers < _FEW_TAPERS:
        every = np.where(usable, box_mean(every, usable, 5), every)
        tapers = _FEW_TAPERS
    # A noisy variance widens error / sigma; this takes back half of that.
    return every * ratio * tapers / (tapers - 1)
