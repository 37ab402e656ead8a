"""Probes whose amplitude changes from one move of the mirror to the next."""

from typing import NamedTuple

import numpy as np

from .motion import Motion
from .patches import Floats, ramp
from .pixels import Pixels
from .pooling import Evidence, fit

# The moving aberration multiplies the probes, and alone passes for a jitter of 2% (empirical).
_REAL_JITTER = 0.02, 0.03


class Jitter(NamedTuple):
    """For each probe, the variance of ``s_X`` that neither noise, drift nor an offset explains.

    Attributes
    ----------
    possible : ndarray
        The best guess, which counts as noise.
    detected : ndarray
        What is significant.
    separate : ndarray
        The part that the states do not share. It adds as much to ``<d_X^2>``, as noise does, but
        the halves do not see it.
    swing : float
        The variance of the relative probe intensity over longer times.
    """

    possible: Floats
    detected: Floats
    separate: Floats
    swing: float


def _excess(pixels: Pixels, motion: Motion, x: int, y: int, measured: Floats) -> Evidence:
    """Weigh the covariance of ``s_X`` and ``s_Y`` beyond noise and drift, over ``P_X^2 P_Y^2``."""
    # The halves' differences stand for the noise, but they hold some drift too.
    drift = motion.expected(f"s{x + 1}", f"s{y + 1}") - motion.expected("e0", "e0")
    if x == y:
        drift -= sum(motion.expected(e, e) for e in (f"e{x + 1}p", f"e{x + 1}m")) / 4
    left = measured - (pixels.noise_s[x] if x == y else 4 * pixels.noise_0)
    slope, white = (pixels.probe[x] * pixels.probe[y]) ** 2, pixels.noise_s[x] * pixels.noise_s[y]
    bias = motion.doubt * drift + motion.unseen(f"s{x + 1}", f"s{y + 1}")
    return pixels.evidence(left - drift, slope, 4 * white, 2 * motion.memory * left**2, bias)


def unseen_flicker(pixels: Pixels, motion: Motion) -> float:
    """Return the variance of the starlight that was too fast for its levels to follow.

    It moves ``s_1`` and ``s_2`` together, and raises ``<d_X^2>`` by its own size.
    """
    shared = _excess(pixels, motion, 0, 1, _left(pixels, motion)[0, 1])
    return 0.0 if motion.guessed else max(pixels.typical(fit(shared, largest=1.0).value), 0) / 4


def _left(pixels: Pixels, motion: Motion) -> Floats:
    expected = [[motion.expected(s, d) for d in ("d1", "d2")] for s in ("s1", "s2")]
    return pixels.unexplained(expected + np.eye(2)[:, :, None, None] * pixels.imbalance)


def fit_jitter(pixels: Pixels, motion: Motion, swing: float) -> Jitter:
    """Measure how unsteady the probes are from set to set."""
    left = _left(pixels, motion)
    first, second = (_excess(pixels, motion, x, x, left[x, x]) for x in range(2))
    found = fit(first.plus(second), largest=1.0)
    possible, detected = np.maximum([found.value, found.beyond(2).value], 0)
    detected *= ramp(np.sqrt(pixels.typical(detected) / 8), *_REAL_JITTER) * (1 - motion.weakness)
    separate = np.zeros_like(detected)
    if detected.any() and not motion.guessed:
        shared = fit(_excess(pixels, motion, 0, 1, left[0, 1]), largest=1.0).value
        separate = np.maximum(detected - np.maximum(shared, 0), 0)
    square = pixels.probe**4
    return Jitter(possible * square, detected * square, separate * square, swing)
