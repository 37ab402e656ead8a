"""What the motion of the speckles adds to the covariance of two terms, for any cycle.

Frame ``i`` holds ``|E(t_i) + P_i|^2``. Let each component of the field have the semivariogram
``g(t)``, and let ``<dE_1(0) dE_2(t)> = w(t)`` be its rotation. Then the covariance of two frames
differs from that for a frozen field by::

    -4 g(t_j - t_i) [I_s + mu . (P_i + P_j) + P_i . P_j]  +  4 w(t_j - t_i) (mu + P_i) x (mu + P_j)

Every term is a weighted sum of frames, so its share follows from the order of the tags.
"""

import numpy as np

from ...tags import STATES, state_of
from .patches import Floats


def _frame_weights(cycle: tuple[str, ...]) -> dict[str, Floats]:
    """Return each term as weights of the frames in a cycle. ``t_X`` is ``I_X+ + I_X-``."""
    tags = np.array(cycle)

    def mean_of(tag: str) -> Floats:
        return (tags == tag) / max(cycle.count(tag), 1)

    level = {s: mean_of(s) + (mean_of(f"{s}a") + mean_of(f"{s}b")) / 2 for s in STATES}
    step = {s: mean_of(f"{s}a") - mean_of(f"{s}b") for s in STATES}
    weights = {"i0": level["0"], "e0": step["0"]}
    for x in "12":
        plus, minus = f"{x}+", f"{x}-"
        weights[f"t{x}"] = level[plus] + level[minus]
        weights[f"s{x}"] = level[plus] + level[minus] - 2 * level["0"]
        weights[f"d{x}"] = level[plus] - level[minus]
        weights[f"e{x}p"], weights[f"e{x}m"] = step[plus], step[minus]
        weights[f"f{x}"] = step[plus] - step[minus]
    return weights


class Timing:
    """The lags between the frames of a cycle, in frames.

    Attributes
    ----------
    length : int
        Frames in a cycle.
    lags : ndarray
        The lags that the last axis of `drift` and `wind` stands for.
    """

    def __init__(self, cycle: tuple[str, ...]):
        self.length = len(cycle)
        self.lags = np.fft.fftfreq(2 * self.length, 1 / (2 * self.length))
        self._weights = _frame_weights(cycle)
        states = np.array([state_of(tag) for tag in cycle])
        pushes = [(states == f"{x}+") * 1.0 - (states == f"{x}-") for x in "12"]
        factors = np.array([np.ones(self.length), *pushes])
        self._spectra = {
            name: np.fft.rfft(weights * factors, len(self.lags))
            for name, weights in self._weights.items()
        }

    def _pairs(self, u: str, v: str) -> Floats:
        """Return the summed weights of pairs of frames at each lag, times 1 or a probe's sign."""
        return np.fft.irfft(self._spectra[u].conj()[:, None] * self._spectra[v]).round(13)

    def drift(self, u: str, v: str) -> Floats:
        """Return the factors of ``g(lag)`` in the covariance of two terms.

        The rows multiply ``I_s``, ``mu . P_X`` and ``P_X^2`` for each probe, and ``P_1 . P_2``.
        """
        n = self._pairs(u, v)
        rows = n[0, 0], n[0, 1] + n[1, 0], n[0, 2] + n[2, 0], n[1, 1], n[2, 2], n[1, 2] + n[2, 1]
        return -4 * np.array(rows)

    def wind(self, u: str, v: str) -> Floats:
        """Return the factors of ``w(lag)``, for ``mu x P_1``, ``mu x P_2`` and ``P_1 x P_2``."""
        n = self._pairs(u, v)
        return 4 * np.array([n[0, 1] - n[1, 0], n[0, 2] - n[2, 0], n[1, 2] - n[2, 1]])

    def between(self, u: str, v: str) -> float:
        """Return the mean time between the frames of two terms."""
        first, second = (np.fft.rfft(abs(self._weights[name]), len(self.lags)) for name in (u, v))
        pairs = np.fft.irfft(first.conj() * second)
        return float(pairs @ abs(self.lags) / pairs.sum())
