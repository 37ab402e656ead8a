"""Which pixels the probes reach."""

import numpy as np
from numpy.typing import NDArray

from ..dq import DO_NOT_USE
from .moments import Moments
from .variance import box_mean, variance_of_mean

_SIGMAS = 5.0
_FEW_SETS = 16


def _error_of_denominator(moments: Moments, x: str) -> NDArray[np.float64]:
    counts = moments.sums["n"]
    mean = moments.mean(f"s{x}")
    scatter = (
        np.maximum(moments.mean(f"s{x}s{x}") - mean**2, 0) * counts / np.maximum(counts - 1, 1)
    )
    if moments.n_sets == 1 and moments.has_halves:
        scatter = moments.mean(f"v{x}") / 4 + moments.mean("e0e0")
    if moments.n_sets < _FEW_SETS:
        return np.sqrt(box_mean(scatter, counts > 0, 5) / counts) * 1.2
    variance = scatter / counts * (1 + 6.5 / counts) ** 2  # Student's t, to first order
    if moments.n_sets >= 8 * _FEW_SETS:
        # Drift cancels between sets, so their scatter can be far too cautious.
        variance = np.fmin(variance, 2 * variance_of_mean(moments, {f"s{x}": 1.0}, counts > 0))
    return np.sqrt(variance)


def probed_pixels(moments: Moments) -> NDArray[np.bool_]:
    """Return true where both probes are strong enough for the equations to mean something."""
    with np.errstate(divide="ignore", invalid="ignore"):
        level = 1e-9 * np.abs(moments.mean("i0"))
        seen = (moments.flags & DO_NOT_USE) == 0
        for x in "12":
            error = _error_of_denominator(moments, x)
            seen &= moments.mean(f"s{x}") > np.maximum(_SIGMAS * error, level)
        return seen
