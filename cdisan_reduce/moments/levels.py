"""The level of the probes' light in each set, which follows the starlight or the mirror's gain.

Screening measures it on a sample of pixels before a set is summed. The pass keeps each windowed sum
once more with every set weighted by its level, and the sums of the level's own powers. So changes
that are far faster than the windows in time can be corrected.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.typing import NDArray

from .sums import LEVELLED, level_power

POWERS = np.arange(-1, 5.5, 0.5)  # of the level, up to one more than the highest degree of a sum
_SIGMAS = 3  # A component of the level must exceed its noise by this factor.
_FEWEST_SETS = 6  # Fewer in a cohort do not tell their noise, and so share their median.
_STEADY = 0.01  # A cohort whose levels are this near to 1 (rms) costs the pass nothing.
_LOWEST = (
    0.05  # No set counts as fainter than this, since some of its sums are divided by its level.
)

Sums = Mapping[str, NDArray[np.float64]]


@cache
def _cosines(count: int) -> NDArray[np.float64]:
    """Return the rows of the orthonormal cosine transform."""
    rows = np.cos(np.pi * np.outer(np.arange(count), np.arange(count) + 0.5) / count)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def smoothed_levels(measured: NDArray[np.float64], cohorts: NDArray) -> NDArray[np.float64]:
    """Return the levels of some sets without their noise. `cohorts` holds the bounds of each.

    The noise is measured in the upper half of a cohort's frequencies, and only what stands above it
    in the lower half is kept. An unknown level is NaN, and counts as the usual one, which is 1.
    """
    levels, sizes = np.ones(len(measured)), np.diff(cohorts)
    for size in np.unique(sizes).tolist():
        sets = cohorts[:-1][sizes == size, None] + np.arange(size)
        change = np.nan_to_num(measured[sets] - 1)
        if size < _FEWEST_SETS:
            change[:] = np.median(change, axis=1, keepdims=True)
        else:
            cosines, half = _cosines(size), size // 2
            # Not a matrix product, whose rounding would depend on how many cohorts come together.
            parts = (change[:, None] * cosines).sum(axis=2)
            noise = _SIGMAS**2 * (parts[:, half:] ** 2).mean(axis=1, keepdims=True)
            kept = np.sqrt(1 - noise / np.maximum(parts[:, :half] ** 2, noise + 1e-30))
            change = ((kept * parts[:, :half])[..., None] * cosines[:half]).sum(axis=1)
        varies = (change**2).mean(axis=1) > _STEADY**2
        levels[sets[varies]] = np.maximum(1 + change[varies], _LOWEST)
    return levels


def power_sums(levels: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the sum of each of the `POWERS` of some levels."""
    return (levels[:, None] ** POWERS).sum(axis=0)


def mean_power(sums: tuple[float, ...] | NDArray, power: float) -> float:
    """Return the mean of a power of the level, from its `power_sums`."""
    return float(sums[round(2 * (power - POWERS[0]))] / sums[round(-2 * POWERS[0])])


def on_scale_of(
    first: Sums, first_powers: tuple[float, ...], second: Sums, powers: tuple[float, ...]
) -> tuple[dict[str, NDArray[np.float64]], tuple[float, ...]]:
    """Restate the levels of a second recording, whose own usual level is 1, for the first's."""
    a, b = ((sums["s1"] + sums["s2"]) / np.maximum(sums["n"], 1) for sums in (first, second))
    both = np.where((first["n"] > 0) & (second["n"] > 0), np.maximum(a + b, 0), 0)
    lit = both > (both**2).sum() / max(both.sum(), 1e-300) / 2
    ours, theirs = a[lit].sum() * mean_power(powers, 1), b[lit].sum() * mean_power(first_powers, 1)
    factor = theirs / ours if min(ours, theirs) > 0 else 1.0
    sums = {
        k: each * factor ** level_power(k) if k.startswith(LEVELLED) else each
        for k, each in second.items()
    }
    return sums, tuple((np.array(powers) * factor**POWERS).tolist())
