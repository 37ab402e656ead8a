"""The corrected estimator: the paper's equation, with its errors measured and put right.

Every correction comes from covariances in time, to which steady incoherent light adds nothing.
So planets and discs pass through as they do through I_p2.

A threshold that is called *empirical* was chosen on the simulated scenes of
``benchmarks/estimators.py``, with other seeds than those of the published figures. One that is a
pair of numbers gives the two ends of a `ramp`.
"""

from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np

from ...moments.moments import Moments
from ...moments.sums import table
from ...tags import needed_tags
from ..paper import Estimate, paper_estimate
from ..variance import variance_of_mean
from .amplitude import Amplitude, Tile
from .patches import Floats, Mask
from .report import Report, scatter_over_sigma
from .solution import fit_corrections, solve
from .timing import Timing

_TILE = 256  # pixels: larger frames are fitted in parts, which bounds time and memory


def has_sums(moments: Moments) -> bool:
    """Tell whether the moments hold what the corrected estimator needs."""
    needed = table(2, moments.has_halves, corrected=True)
    return {*needed.names} <= {*moments.sums} and {*needed.windowed} <= {*moments.windows.names}


def _tiles(shape: tuple[int, int]) -> Iterator[Tile]:
    edges = (np.linspace(0, size, -(-size // _TILE) + 1).astype(int) for size in shape)
    for rows, columns in product(*map(pairwise, edges)):
        yield slice(*rows), slice(*columns)


def estimate(moments: Moments, probed: Mask) -> Estimate:
    """Return the best estimate of the incoherent light.

    Masked pixels keep the value of the equation, or NaN where it has none.
    """
    shape, sums = moments.shape, table(2, moments.has_halves, corrected=True)
    theta = np.radians(0.0 if moments.theta is None else moments.theta)
    given = np.broadcast_to(np.sin(theta), shape)
    probed = probed & np.isfinite(given)
    given = np.nan_to_num(given)
    timing = Timing(moments.cycle if moments.timed else needed_tags(moments.cycle))
    amplitude, report = Amplitude(moments, probed), Report()

    image, added = np.empty((2, *shape))
    slopes: dict[str, Floats] = {}
    for tile in _tiles(shape):
        counts = moments.sums["n"][tile]
        means = {name: moments.sums[name][tile] / np.maximum(counts, 1) for name in sums.names}
        steady = {**amplitude.steady(means, tile), "n": counts}
        corrections = fit_corrections(
            steady, sums.degree, probed[tile], given[tile], timing, moments.timed, amplitude.swing
        )
        probed[tile] &= ~corrections.wild
        report.add(corrections, given[tile], probed[tile])
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            image[tile], parts, added[tile] = solve(
                amplitude.balanced(means, tile), corrections, given[tile]
            )
        for name, part in parts.items():
            slopes.setdefault(name, np.zeros(shape))[tile] = np.where(np.isfinite(part), part, 0)

    finite = np.isfinite(image)
    usable = probed & finite
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        variance = variance_of_mean(*amplitude.combined(slopes), usable) + added
        static = np.add(*(moments.mean(f"d{x}") ** 2 / moments.mean(f"s{x}") for x in "12"))
    if (single := usable & (moments.sums["n"] < 2)).any():
        variance[single] = paper_estimate(moments, probed, moments.has_halves).variance[single]
    usable &= np.isfinite(variance)
    cards, notes = report.finish(amplitude, scatter_over_sigma(image, variance, static, usable))
    return Estimate(
        image=np.where(finite, image, np.nan),
        variance=np.where(finite, variance, np.nan),
        mask=~usable,
        cards=cards,
        notes=notes,
    )
