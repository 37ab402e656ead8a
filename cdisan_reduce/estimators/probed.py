"""Which pixels the probes reach.

A significant denominator is not enough. Outside the region that they are made for, probes leave
faint side lobes; and near the star a mirror shape's second-order field, which is the same for
both signs, adds light that tells nothing about the speckles.
"""

import numpy as np
from numpy.typing import NDArray

from ..dq import DO_NOT_USE
from ..moments.moments import Moments
from .variance import box_mean, box_sum, variance_of_mean

_SIGMAS = 5.0  # by which each probe's intensity must stand above its error
_FEW_SETS = 16  # below this, a pixel's own scatter is too uncertain and its neighbours' is pooled
_STRONG = 0.3  # of the probes' typical intensity
# Both ratios below are errors of the estimate over the speckles that it removes. Each may exceed
# its median in the well-probed pixels by some factor, and is always allowed up to a floor, at which
# the estimate still removes more than it adds.
_HARMLESS_RATIO = 0.7
_GLARE_FACTOR = 2.5  # speckles over probe: nine in ten exponentially distributed speckles pass
_SPECKLE_PEAK = 8  # by which one bright speckle may exceed the limit that its neighbours meet
_EVEN_FACTOR = 4  # even field over odd field, squared: twice the usual amplitude


def _error_of_denominator(moments: Moments, x: str) -> NDArray[np.float64]:
    counts = moments.sums["n"]
    scatter = _scatter_of_sum(moments, x) * counts / np.maximum(counts - 1, 1)
    if moments.n_sets == 1 and moments.has_halves:
        scatter = moments.mean(f"v{x}") / 4 + moments.mean("e0e0")
    if moments.n_sets < _FEW_SETS:
        return np.sqrt(box_mean(scatter, counts > 0, 5) / counts) * 1.2
    variance = scatter / counts * (1 + 6.5 / counts) ** 2  # Student's t, to first order
    if moments.n_sets >= 8 * _FEW_SETS:
        # Drift cancels between sets, so their scatter can be far too cautious.
        variance = np.fmin(variance, 2 * variance_of_mean(moments, {f"s{x}": 1.0}, counts > 0))
    return np.sqrt(variance)


def _significant(moments: Moments) -> NDArray[np.bool_]:
    rounding = 1e-9 * np.abs(moments.mean("i0"))
    seen = (moments.flags & DO_NOT_USE) == 0
    for x in "12":
        error = _error_of_denominator(moments, x)
        seen &= moments.mean(f"s{x}") > np.maximum(_SIGMAS * error, rounding)
    return seen


def _typical(values: NDArray) -> float:
    """Return the median weighted by the values, which any number of faint pixels leave alone."""
    ordered = np.sort(values)
    running = np.cumsum(ordered)
    return float(ordered[np.searchsorted(running, running[-1] / 2)])


def _mostly(good: NDArray[np.bool_], among: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Tell where most of a pixel's neighbours are good, so that one speckle decides nothing."""
    return box_mean(good, among, 5) > 0.5


def _scatter_of_sum(moments: Moments, x: str) -> NDArray[np.float64]:
    return np.maximum(moments.mean(f"s{x}s{x}") - moments.mean(f"s{x}") ** 2, 0)


def _speckles(moments: Moments) -> NDArray[np.float64]:
    """Return the speckle intensity, roughly free of noise bias even without halves."""
    total = np.zeros(moments.shape)
    for x in "12":
        noise = (
            moments.mean(f"v{x}") / 4 if moments.has_halves else _scatter_of_sum(moments, x) / 1.5
        )
        total += (moments.mean(f"d{x}d{x}") - noise) / (8 * moments.mean(f"s{x}"))
    return total


def _without_islands(good: NDArray[np.bool_], usable: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Drop patches no larger than a speckle or two, if there is a larger region."""
    core = box_mean(good, usable, 7) > 0.75
    if not core.any():
        return good
    for _ in range(6):
        core = good & (box_sum(core, 3) > 0)
    return core


def _even_over_odd(moments: Moments) -> NDArray[np.float64]:
    """Return how much more the speckles move a probe pair's sum than its difference.

    That is the square of the field common to both signs over that which changes sign.
    """
    mean = moments.mean
    even = _scatter_of_sum(moments, "1") + _scatter_of_sum(moments, "2")
    odd = mean("d1d1") + mean("d2d2")
    if not moments.has_halves:
        return even / odd / 4  # noise alone can make the ratio 3
    noise = (mean("v1") + mean("v2")) / 4
    doubt = 6 / np.sqrt(moments.sums["n"])
    return (even - (noise + 2 * mean("e0e0")) * (1 + doubt)) / np.maximum(odd - noise, doubt * odd)


def probed_pixels(moments: Moments) -> NDArray[np.bool_]:
    """Return true where both probes are strong enough for the equations to mean something."""
    with np.errstate(divide="ignore", invalid="ignore"):
        seen = _significant(moments)
        if not seen.any():
            return seen
        mean = moments.mean
        probe = np.minimum(mean("s1"), mean("s2")) / 2
        strong = seen & (probe > _STRONG * _typical(probe[seen]))

        # A fainter probe still serves where the speckles are fainter too.
        glare = _speckles(moments) / probe
        most = max(_GLARE_FACTOR * np.median(glare[strong]), _HARMLESS_RATIO)
        matched = _mostly(seen & (glare < most), seen) & (glare < _SPECKLE_PEAK * most)

        even = np.nan_to_num(_even_over_odd(moments))
        most = max(_EVEN_FACTOR * np.median(even[strong]), _HARMLESS_RATIO)
        good = seen & (strong | matched) & _mostly(even < most, seen)
        return _without_islands(good, (moments.flags & DO_NOT_USE == 0) & (moments.sums["n"] > 0))
