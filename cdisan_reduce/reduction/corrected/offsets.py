"""Probes that are not opposite.

The field in state X+- is ``E + c_X +- P_X``. With ``c_X = b_X1 P_1 + b_X2 P_2``::

    d_X = 4 P_X . (E + c_X)
    s_X = 2 |P_X|^2 + 2 |c_X|^2 + b_X1 (4 P_1 . E) + b_X2 (4 P_2 . E)

so the way that the moving speckles stir ``s_X`` reveals the offsets ``b``.
"""

from typing import NamedTuple

import numpy as np

from .motion import Motion
from .patches import Floats, ramp
from .pixels import Pixels
from .pooling import Evidence, Fit, fit


class Jitter(NamedTuple):
    """For each probe, the variance of ``s_X`` that neither noise, drift nor an offset explains."""

    detected: Floats
    possible: Floats


def solve_probes(denominator: Floats, mean_d: Floats, b: Floats, sine: Floats) -> Floats:
    """Return ``|P_X|`` and the mean speckle field along each probe, from ``D_X`` and ``<d_X>``."""
    power, true_d = denominator / 2, mean_d
    for _ in range(6 if b.any() else 0):
        dot = -sine * np.sqrt(power[0] * power[1])
        along = b * power + b[:, ::-1] * dot  # c_X . P_Y
        true_d = mean_d - 4 * along[[0, 1], [0, 1]]
        power = (denominator - (b * (2 * along + true_d)).sum(axis=1)) / 2
        power = np.clip(power, denominator / 8, 2 * denominator)
    return np.array([np.sqrt(power), true_d / (4 * np.sqrt(power))])


def fit_jitter(pixels: Pixels, motion: Motion) -> Jitter:
    """Measure how unsteady the probes are from set to set."""
    expected = [[motion.expected(s, d) for d in ("d1", "d2")] for s in ("s1", "s2")]
    left = pixels.unexplained(np.array(expected)) - pixels.noise_s
    maps = np.zeros((2, 2, *pixels.n.shape))
    for x, name in enumerate("12"):
        halves = sum(motion.expected(e, e) for e in (f"e{name}p", f"e{name}m")) / 4
        drift = motion.expected(f"s{name}", f"s{name}") - motion.expected("e0", "e0") - halves
        evidence = pixels.evidence(
            left[x] - drift,
            pixels.probe[x] ** 4,
            white=4 * pixels.noise_s[x] ** 2,
            speckled=2 * motion.memory * left[x] ** 2,
            bias=motion.doubt * drift,
        )
        found = fit(evidence, largest=1.0)
        maps[:, x] = np.maximum([found.beyond(3).value, found.value], 0) * pixels.probe[x] ** 4
    return Jitter(*maps)


def _covariance(pixels: Pixels, motion: Motion, jitter: Jitter, x: int, y: int) -> Floats:
    """Return the offset's part in the covariance of ``s_X`` and ``x_Y``, and two likely errors."""
    drift = motion.expected(f"s{x + 1}", f"d{y + 1}")
    value = pixels.central(f"s{x + 1}", f"d{y + 1}") - drift
    pattern = np.zeros_like(value)
    if x == y:
        # Jitter counts once if + and - share it, and twice if they do not.
        unsteady = jitter.detected[x] * pixels.static[x] / pixels.probe[x]
        value -= pixels.imbalance[x] + 1.5 * unsteady
        pattern = pixels.noise_doubt * pixels.imbalance[x] + 0.5 * unsteady
    return np.array([value, motion.doubt * drift, pattern]) / (4 * pixels.probe[y])


def _evidence(
    pixels: Pixels, motion: Motion, jitter: Jitter, x: int, y: int, covariances: Floats
) -> tuple[Evidence, float]:
    """Return the evidence on ``b_XY |P_Y|``, and how far (0 to 1) it contradicts the cycle."""
    leak = pixels.cross / pixels.scatter[1 - y]
    value, bias, pattern = covariances[y] - leak * covariances[1 - y]
    signal = pixels.scatter[y] - pixels.noise[y] + motion.loss[y] - leak * pixels.cross
    s = f"s{x + 1}"
    white = pixels.noise_s[x] * pixels.scatter[y]
    white += (
        np.maximum(motion.expected(s, s), 0) + 1.2 * pixels.noise_d[x] * (x == y)
    ) * pixels.noise[y]
    speckled = motion.across(x, y) * motion.step_memory * motion.unmeasured
    speckled += jitter.possible[x] * motion.memory
    # This is what a wrong idea of the time between two states would leave.
    mistimed = 4 * pixels.static[y] * pixels.moving * motion.decay(motion.timing.length / 2)

    def weighed(measured: Floats, patterns: list[Floats]) -> Evidence:
        return pixels.evidence(
            measured,
            4 * signal,
            white=white,
            speckled=speckled * pixels.moving,
            bias=bias,
            lever=4 * pixels.share[y] * pixels.scatter[y] * motion.trust,
            patterns=[each for each in patterns if each.any()],
        )

    if motion.guessed:
        return weighed(value, [pattern, mistimed]), 1.0
    evidence = weighed(value, [pattern])
    if motion.timed:
        return evidence, 0.0
    amount, error = weighed(value, []).measure(weighed(mistimed, []).score)
    wrong = float(ramp(abs(amount) / error, 3, 5) * ramp(abs(amount), 1.2, 2))
    return (weighed(value - wrong * amount * mistimed, [pattern]) if wrong else evidence), wrong


def fit_offsets(pixels: Pixels, motion: Motion, jitter: Jitter) -> tuple[Fit, float]:
    """Return ``b``, shape (2, 2, ny, nx), and the significance that a detection needs.

    What is smooth, and so is fitted, is ``b_XY |P_Y|``. With ideal probes any fit only adds noise,
    so the offsets must be detected together beyond doubt, and each a little by itself.
    """
    value, variance = np.zeros((2, 2, 2, *pixels.n.shape))
    significances, mistimed = [], 0.0
    for x in range(2):
        covariances = np.array([_covariance(pixels, motion, jitter, x, y) for y in range(2)])
        for y in range(2):
            evidence, wrong = _evidence(pixels, motion, jitter, x, y, covariances)
            found = fit(evidence, largest=0.2 * float(pixels.probe.max()), detailed=True)
            found = found.times(motion.trust * ramp(found.significance, 1.5, 3))
            value[x, y] = found.value / pixels.probe[y]
            variance[x, y] = found.variance / pixels.probe[y] ** 2
            significances.append(found.significance)
            mistimed = max(mistimed, wrong)
    needed = 4 + 6 * mistimed * float(ramp(np.average(motion.change), 0.02, 0.1))
    return Fit(value, variance, float(np.linalg.norm(significances))).beyond(needed), needed
