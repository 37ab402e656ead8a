"""Probes whose amplitude drifts through the recording, measured under the windows in time.

The paper's quotient then weights each set's speckles by its probe intensity, while ``<I_0>``
weights them all alike. Dividing each window's sums by its own intensity restores the balance.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...moments.moments import Moments
from .patches import Floats, Mask, ramp, ratio

_SMALLEST = 0.015  # The rms of the probe intensity below which the image gains nothing (empirical).
_SIGMAS = 3  # The drift must also be this significant.
_SAMPLE = 20_000  # This many pixels measure the intensity well enough.
_SPECKLE = 12  # Pixels that share their errors: a speckle at 3 to 4 pixels per lambda/D.
_FULL = 0.2  # A window with less than this share of the fullest one's sets sets no extreme.
_DAMPING = 0.1  # It keeps the fitted line from ringing at a step (empirical).
_LOWEST = 0.7, 0.02  # The line stays above these shares of the lowest window, and of the mean.
_POWERS = {"d1": 0.5, "d2": 0.5} | dict.fromkeys(
    ["s1", "s2", "d1d1", "d2d2", "d1d2", "v1", "v2"], 1.0
)

Tile = tuple[slice, slice]


class Amplitude:
    """The probes' intensity against time, common to the whole frame.

    Attributes
    ----------
    extremes : tuple of float
        The least and the greatest amplitude, relative to its rms.
    swing : float
        The variance of the relative intensity that is corrected.
    drifts : bool
        Whether it changes enough to be corrected. If not, the methods change nothing.
    """

    def __init__(self, moments: Moments, probed: Mask):
        self._moments = moments
        windows, gram = moments.windows, moments.windows.gram
        which = np.flatnonzero(probed)
        which = which[:: 1 + len(which) // _SAMPLE]
        n = moments.sums["n"].ravel()[which]
        seen, expected = np.zeros((2, len(gram)))
        precision = 0.0
        for s in ("s1", "s2"):
            mean, square = (moments.sums[name].ravel()[which] / n for name in (s, s + s))
            weight = 1 / np.maximum(square / mean**2 - 1, 1e-4)
            seen += windows.of(s)[:, which] @ (weight / mean)
            expected += windows.of("n")[:, which] @ weight
            precision += weight.sum() / min(max(len(which), 1), _SPECKLE) / 2

        sets = gram.sum(axis=1)
        self._share = ratio(expected, expected.sum())
        level = np.where(expected > 0, ratio(seen, expected), 1)
        spread = np.sqrt(self._share @ (level - 1) ** 2)
        error = np.sqrt(self._share @ ratio(gram.diagonal(), sets**2 * precision))
        strength = float(ramp(spread / max(_SMALLEST, _SIGMAS * error), 1, 1.5))
        full = np.maximum(level[self._share >= _FULL * self._share.max()], 0)
        self.extremes = float(full.min() ** 0.5), float(full.max() ** 0.5)
        self.drifts = strength > 0

        # The windows overlap, so their means are smoother than the line that fits best.
        held = _DAMPING * sets + 1e-9
        line = np.linalg.solve(gram + np.diag(held), (sets + held) * level)
        self._level = 1 + strength * (
            np.maximum(line, max(_LOWEST[0] * full.min(), _LOWEST[1])) - 1
        )
        self._level /= self._share @ self._level if self.drifts else 1
        self.swing = float((self._level - 1) @ gram @ (self._level - 1) / gram.sum())

    def _weighted(self, name: str, tile: Tile, factors: Floats) -> Floats:
        """Return the mean of a term times a factor that is given for each window."""
        sums = self._moments.windows.of(name).reshape(-1, *self._moments.shape)
        counts = self._moments.sums["n"][tile]
        return ratio(np.tensordot(factors, sums[:, *tile], 1), counts)

    def balanced(self, means: Mapping[str, Floats], tile: Tile) -> Mapping[str, Floats]:
        """Return the means of the paper's terms, with each set divided by its probe intensity."""
        if not self.drifts:
            return means
        return dict(means) | {
            name: means[name] + self._weighted(name, tile, self._level**-power - 1)
            for name, power in _POWERS.items()
            if name in means
        }

    def steady(self, means: Mapping[str, Floats], tile: Tile) -> Mapping[str, Floats]:
        """Return all the means as they would be with a steady amplitude."""
        if not self.drifts:
            return means
        level = self._level
        means = dict(means)
        moved = {name: self._weighted(name, tile, level - 1) for name in ("s1", "s2", "d1", "d2")}
        # This much of the covariances is only the drift of D itself.
        for s in ("s1", "s2"):
            for d in ("d1", "d2"):
                means[s + d] = means[s + d] - means[s] * moved[d]
        for u, v in (("s1", "s1"), ("s1", "s2"), ("s2", "s2")):
            own = means[u] * moved[v] + means[v] * moved[u] - means[u] * means[v] * self.swing
            means[u + v] = means[u + v] - own
        return {k: mean / (self._share @ level ** (k.count("d") / 2)) for k, mean in means.items()}

    def combined(self, slopes: dict[str, Floats]) -> tuple[Moments, Mapping[str, Floats | int]]:
        """Return moments and slopes whose variance is that of these slopes on `balanced` means."""
        if not self.drifts:
            return self._moments, slopes
        windows = self._moments.windows
        sums = np.empty((len(self._level), 2, windows.sums.shape[2]), np.float32)
        sums[:, 0] = windows.of("n")
        for k, level in enumerate(self._level):
            sums[k, 1] = sum(
                windows.of(name)[k] * slope.ravel() * level ** -_POWERS.get(name, 0)
                for name, slope in slopes.items()
            )
        windows = replace(windows, names=("n", "u"), sums=sums)
        return replace(self._moments, windows=windows), {"u": 1}
