"""Wind: a field that turns steadily in the complex plane while a set is exposed.

If the moving field is ``e exp(i w t)``, every term of a set is still linear in ``e``. So what the
turn adds to each follows from ``d_1`` and ``d_2``, and the states can be made simultaneous.
"""

import numpy as np

from .offsets import solve_probes
from .patches import Floats
from .restating import Restatement
from .terms import Means
from .timing import Timing

_TERMS = "i0", "s1", "s2", "d1", "d2", "e0", "e1p", "e1m", "e2p", "e2m"
_LEAST_AREA = 0.3  # Of that between the probes at rest: with less, d_1 and d_2 hardly tell e.


def without_wind(
    means: Means, timing: Timing, wind: Floats, b: Floats, sine: Floats
) -> Restatement:
    """Return the map that stops a turn of `wind` radians a frame.

    `b` are the probes' offsets, and `sine` is that of theta.
    """
    pairs = (np.array([means[f"{k}1"], means[f"{k}2"]]) for k in "sd")
    size, along = solve_probes(next(pairs), next(pairs), b, sine)
    cosine = np.sqrt(1 - sine**2)
    probes = np.array([size[0] + 0j, size[1] * (1j * cosine - sine)])
    static = along[0] + 1j * (along[1] + sine * along[0]) / cosine
    offsets = (b * probes).sum(axis=1)

    # A term's response is the complex number r for which it holds 2 Re(r* e).
    times = np.arange(timing.length) - (timing.length - 1) / 2
    fields = static[..., None] + (probes[..., None] * timing.pushes).sum(axis=0)
    fields += (offsets[..., None] * timing.squares).sum(axis=0)
    change = fields * (np.exp(-1j * wind[..., None] * times) - 1)
    added = {term: (timing.weights[term] * change).sum(axis=-1) for term in _TERMS}
    first, second = (2 * probes[k] + added[d] for k, d in enumerate(("d1", "d2")))
    area = np.maximum((first.conj() * second).imag, _LEAST_AREA * 4 * size.prod(axis=0) * cosine)
    by_d = {
        term: {"d1": -(r.conj() * second).imag / area, "d2": -(first.conj() * r).imag / area}
        for term, r in added.items()
    }
    return Restatement(by_d, exact={})
