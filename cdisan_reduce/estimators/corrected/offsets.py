"""Probes that are not opposite.

The field in state X+- is ``E + c_X +- P_X``. With ``c_X = b_X1 P_1 + b_X2 P_2``::

    d_X = 4 P_X . (E + c_X)
    s_X = 2 |P_X|^2 + 2 |c_X|^2 + b_X1 (4 P_1 . E) + b_X2 (4 P_2 . E)

so the way that the moving speckles stir ``s_X`` reveals the offsets ``b``.
"""

import numpy as np

from .jitter import Jitter
from .motion import Motion
from .patches import Floats, ramp
from .pixels import Pixels
from .pooling import Evidence, Fit, fit

_ITERATIONS = 6  # Each gains a factor of the offset, which is mostly under 0.1.
_PLAUSIBLE = 0.2  # The greatest rms of an offset at any one scale.
# These are empirical. The offsets together need the first significance, and the second more if
# the order of the states is in doubt while the field drifts; each needs the third by itself.
_SIGMAS, _MISTIMED_SIGMAS, _OWN_SIGMAS, _DRIFTING = 4, 6, (1.5, 3), (0.02, 0.1)
# The sigmas, and the multiple of half a cycle's drift, that show the order of states to be wrong.
_WRONG_SIGMAS, _WRONG_AMOUNT = (3, 5), (1.2, 2)
# The change within a set that spoils the model of drift, and how far weak probes do.
_SPOILING, _WEAK_DOUBT = (0.3, 0.6), 0.4
_OVER_DRIFT = 0.03, 0.06  # What is left of the drift can pass for an offset of this share of it.


def solve_probes(denominator: Floats, mean_d: Floats, b: Floats, sine: Floats) -> Floats:
    """Return ``|P_X|`` and the mean speckle field along each probe, from ``D_X`` and ``<d_X>``."""
    power, true_d = denominator / 2, mean_d
    for _ in range(_ITERATIONS if b.any() else 0):
        dot = -sine * np.sqrt(power[0] * power[1])
        along = b * power + b[:, ::-1] * dot  # c_X . P_Y
        true_d = mean_d - 4 * along[[0, 1], [0, 1]]
        power = (denominator - (b * (2 * along + true_d)).sum(axis=1)) / 2
        power = np.clip(power, denominator / 8, 2 * denominator)
    return np.array([np.sqrt(power), true_d / (4 * np.sqrt(power))])


def _covariance(pixels: Pixels, motion: Motion, jitter: Jitter, x: int, y: int) -> Floats:
    """Return the offset's part in the covariance of ``s_X`` and ``x_Y``, and two likely errors."""
    pair = f"s{x + 1}", f"d{y + 1}"
    drift = motion.expected(*pair)
    value = pixels.central(*pair) - drift
    # The drift of |E|^2 enters by high derivatives at long lags, which fast drift spoils,
    # and it looms large beside weak probes.
    spoiled = np.maximum(ramp(motion.change, *_SPOILING), _WEAK_DOUBT * motion.weakness)
    bias = motion.error(*pair) + spoiled * motion.shared(*pair)
    pattern = np.zeros_like(value)
    if x == y:
        # Jitter counts once if + and - share it, and twice if they do not.
        lever = pixels.static[x] / pixels.probe[x]
        value -= pixels.imbalance[x] + lever * (jitter.detected[x] + jitter.separate[x])
        pattern = pixels.noise_doubt * pixels.imbalance[x] + 0.5 * lever * jitter.detected[x]
    return np.array([value, bias, pattern]) / (4 * pixels.probe[y])


def _evidence(
    pixels: Pixels, motion: Motion, jitter: Jitter, x: int, y: int, covariances: Floats
) -> tuple[Evidence, float]:
    """Return the evidence on ``b_XY |P_Y|``, and how far (0 to 1) it contradicts the cycle."""
    leak = pixels.cross / pixels.scatter[1 - y]
    value, bias, pattern = covariances[y] - leak * covariances[1 - y]
    signal = pixels.scatter[y] - pixels.noise[y] + motion.loss[y] - leak * pixels.cross
    s = f"s{x + 1}"
    white = pixels.noise_s[x] * pixels.scatter[y]
    skewed = 1.2 * pixels.noise_d[x] * (x == y)  # the noise of the measured imbalance (empirical)
    white += (np.maximum(motion.expected(s, s), 0) + skewed) * pixels.noise[y]
    speckled = motion.across(x, y) * motion.step_memory * motion.unmeasured
    speckled += jitter.possible[x] * motion.memory
    # This is what a wrong idea of the time between two states would leave.
    mistimed = 4 * pixels.static[y] * pixels.moving * motion.decay(motion.timing.length / 2)

    def weighed(measured: Floats, patterns: list[Floats]) -> Evidence:
        lever = 4 * pixels.share[y] * pixels.scatter[y] * motion.trust
        errors = white, speckled * pixels.moving, bias
        return pixels.evidence(measured, 4 * signal, *errors, lever, [*filter(np.any, patterns)])

    if motion.guessed:
        return weighed(value, [pattern, mistimed]), 1.0
    evidence = weighed(value, [pattern])
    if motion.timed:
        return evidence, 0.0
    amount, error = weighed(value, []).measure(weighed(mistimed, []).score)
    wrong = float(ramp(abs(amount) / error, *_WRONG_SIGMAS) * ramp(abs(amount), *_WRONG_AMOUNT))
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
            found = fit(evidence, largest=_PLAUSIBLE * float(pixels.probe.max()), detailed=True)
            found = found.times(motion.trust * ramp(found.significance, *_OWN_SIGMAS))
            value[x, y] = found.value / pixels.probe[y]
            variance[x, y] = found.variance / pixels.probe[y] ** 2
            significances.append(found.significance)
            mistimed = max(mistimed, wrong)
    change = pixels.typical(motion.change)
    needed = _SIGMAS + _MISTIMED_SIGMAS * mistimed * float(ramp(change, *_DRIFTING))
    found = Fit(value, variance, float(np.linalg.norm(significances))).beyond(needed)
    size = pixels.typical((value**2).sum(axis=(0, 1))) ** 0.5
    return found.times(ramp(size / max(change, 1e-12), *_OVER_DRIFT)), needed
