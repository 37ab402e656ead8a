"""How an image changes from one part of a recording to the next.

The sums that are kept against time for the variance give this, so no frame is read again. The
change is taken to first order, which is exact for a planet: it enters the equations linearly.
"""

import numpy as np

from ..geometry import Floats
from ..moments.moments import Moments
from ..sets import PARTS
from .paper import equation


def part_changes(moments: Moments) -> Floats:
    """Return each part's image less that of the whole, with NaN where it has no set.

    The parts hold equally many sets, and overlap by one of the windows in time.
    """
    windows, count = moments.windows, min(PARTS, moments.n_sets)
    sets = windows.gram.sum(axis=1)
    before, edges = np.cumsum(sets) - sets, np.linspace(0, sets.sum(), count + 1)
    passed = np.clip((edges[:, None] - before) / np.maximum(sets, 1e-9), 0, 1)
    shares = np.diff(passed, axis=0).astype(np.float32)
    used = shares @ windows.of("n")
    change = np.zeros(used.shape)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for name, slope in equation(moments, moments.has_halves)[1].items():
            sums = np.float64(shares @ windows.of(name))
            change += slope.ravel() * (sums / used - sums.sum(axis=0) / used.sum(axis=0))
    return np.where(np.isfinite(change), change, np.nan).reshape(count, *moments.shape)
