"""What the motion of the speckles adds to the covariance of two terms, for any cycle.

Frame ``i`` holds ``|E(t_i) + P_i|^2``. Let each component of the field have the semivariogram
``g(t)``, and let ``<dE_1(0) dE_2(t)> = w(t)`` be its rotation. Then the covariance of two frames
differs from that for a frozen field by::

    -4 g(t_j - t_i) [I_s + mu . (P_i + P_j) + P_i . P_j]  +  4 w(t_j - t_i) (mu + P_i) x (mu + P_j)

Every term is a weighted sum of frames, so its share follows from the order of the tags. Under a
rolling shutter the weights and the probes ``P_i`` differ from row to row, so the arrays here have
two axes for the pixels before that of the frames. Their lengths are 1 where nothing varies.
"""

import numpy as np

from .mirror import Mirror
from .patches import Floats


class Timing:
    """The lags between the frames of a cycle, in frames.

    Attributes
    ----------
    length : int
        Frames in a cycle.
    lags : ndarray
        The lags that the last axis of `drift` and `wind` stands for.
    weights : dict
        Each restated term as weights of the frames. ``t_X`` is ``I_X+ + I_X-``.
    pushes, squares : ndarray
        For each probe, its mean amount in each frame, and the mean square of that.
    """

    def __init__(self, mirror: Mirror):
        self.length = len(mirror.cycle.tags)
        self.lags = np.fft.fftfreq(2 * self.length, 1 / (2 * self.length))
        self._tagged, self.weights = mirror.cycle.weights, mirror.weights()
        for x in "12":
            self.weights[f"t{x}"] = self.weights[f"s{x}"] + 2 * self.weights["i0"]
            self.weights[f"f{x}"] = self.weights[f"e{x}p"] - self.weights[f"e{x}m"]
        self.squares, self.pushes = np.split(np.moveaxis(mirror.frames()[..., 1:], -1, 0) * 2, 2)
        factors = np.array([np.ones_like(self.pushes[0]), *self.pushes])
        self._spectra = {
            name: np.fft.rfft(weights * factors, len(self.lags))
            for name, weights in self.weights.items()
        }
        self._known: dict[tuple[str, str], Floats] = {}

    def _pairs(self, u: str, v: str) -> Floats:
        """Return the summed weights of pairs of frames at each lag, times 1 or a probe's amount."""
        if (u, v) not in self._known:
            both = self._spectra[u].conj()[:, None] * self._spectra[v]
            self._known[u, v] = np.fft.irfft(both).round(13)
        return self._known[u, v]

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
        first, second = (np.fft.rfft(abs(self._tagged[name]), len(self.lags)) for name in (u, v))
        pairs = np.fft.irfft(first.conj() * second)
        return float(pairs @ abs(self.lags) / pairs.sum())
