"""How the speckles move within a set, measured on the differences between halves.

Relative to the variance of the field, the semivariogram is ``rate * lag**exponent`` and the
rotation is ``wind * lag``, as long as both are small.
"""

import math

import numpy as np

from .patches import WHOLE, Floats, Patches, ramp, ratio
from .pixels import Pixels
from .pooling import Evidence, fit
from .timing import Timing

_EXPONENTS = np.linspace(1, 2, 101)  # They run from a random walk to smooth motion.
_LONGEST_GAP = 4.5  # No order of ten frames puts + and - further apart than this times the paper's.
# The rest are empirical.
_LONGEST_MEMORY = 10  # The most sets that count as one sample.
_GLARE = 0.4, 0.7  # The ratio of speckles to probes at which the probes count as weak.
# Trust in the model ends at this change and this turn within a set, and this unknown change.
_FAST_CHANGE, _FAST_TURN, _UNKNOWN_CHANGE = (1, 0.5), (0.6, 0.2), (0.06, 0.12)
_DOUBT, _CHANGE_DOUBT, _LEAK_DOUBT = 0.03, 0.1, 0.1  # The likely relative errors of the model.
_WINDY = 0.2, 0.1  # Without halves, the share of the drift that may be wind's if it is trusted.
_CHANCE_WIDTH, _CHANCE_TAKEN, _CHANCE_KNOWN = 0.4, 0.8, 0.6  # See `_add_chance_rotation`.
_WRONG_ORDER, _WRONG_GAP = 16, 0.25  # The chi-square, and error of the gap, that deny the order.


def _steps(x: int) -> tuple[tuple[str, str], tuple[str, str]]:
    """Return the pairs of terms that measure the semivariogram's curvature, and its slope."""
    return (f"e{x + 1}p", f"e{x + 1}m"), (f"s{x + 1}", f"f{x + 1}")


def _dot(factors: Floats, terms: Floats) -> Floats:
    """Return the sum of some maps times factors, which are numbers or differ from line to line."""
    if factors[0].size == 1:
        return np.tensordot(factors.ravel(), terms, 1)
    return np.einsum("k...,k...->...", factors, terms)


class Motion:
    """The drift and rotation of the field.

    Attributes
    ----------
    rate, wind : ndarray
    steady_wind : ndarray
        The part of `wind` that is beyond chance.
    exponent : float
    loss : ndarray
        For each probe, how much drift takes from the paper's ``<x_X^2>``.
    change : ndarray
        The relative semivariogram from the unprobed state to the later probe.
    doubt : ndarray
        The likely relative error of the model of motion.
    trust : ndarray
        From 1 to 0 as the field comes to change altogether within a set.
    memory : float
        Sets over which the field stays alike.
    unmeasured : ndarray
        The share of the variance of the field's chance rotation that `wind` does not hold.
    weakness : float
        From 0 to 1 as the speckles come to rival the probes, which can hide their motion.
    timed : bool
        Whether the cycle is known to be the order in time.
    guessed : bool
        Whether `expected` is no more than a guess: without halves, or if they contradict the cycle.
    """

    def __init__(self, pixels: Pixels, timing: Timing, timed: bool):
        self.pixels, self.timing, self.timed = pixels, timing, timed
        self.rate, self.wind = np.zeros((2, *pixels.n.shape))
        self.loss = np.zeros((2, *pixels.n.shape))
        self.unmeasured = np.ones(pixels.n.shape)
        self.exponent, self.memory, self.guessed = 2.0, 1.0, not pixels.has_halves
        self._span = max(timing.between("i0", d) for d in ("d1", "d2"))
        self._rate_error = 0.0
        self._typical = np.zeros_like(timing.lags)  # the relative semivariogram of the whole tile

        probe, static = pixels.probe, pixels.static
        both, skew = probe.prod(axis=0), pixels.cross / np.sqrt(pixels.scatter.prod(axis=0))
        drift_terms = [pixels.speckle, *(probe * static), *probe**2, both * skew]
        wind_terms = [-static[1] * probe[0], static[0] * probe[1], both]
        self._drift_terms = np.array(drift_terms) * pixels.moving
        self._wind_terms = np.array(wind_terms) * pixels.moving
        self._stirred = np.maximum(pixels.rest_s - pixels.noise_s, 0)

        glare = pixels.typical(np.minimum(pixels.speckle / both, 2))
        self.weakness, calm = float(ramp(glare, *_GLARE)), 1.0
        if pixels.has_halves:
            slopes = (self._drift_evidence(x, 1, 2) for x in range(2))
            self.rate += np.mean([ratio(abs(e.score.sum()), e.information.sum()) for e in slopes])
            for last in (False, True):  # each is a small part of the other's evidence
                rotation = self._wind_evidence()
                self.wind = fit(rotation, largest=1.0).beyond(3).value
                self._fit_drift()
                self._settle(saturate=not (last or self.guessed))
        else:
            calm = self._guess_drift()
            self._settle(saturate=False)
        self.change, angle = self.decay(self._span), abs(self.wind) * self._span
        self.trust = calm * ramp(self.change, *_FAST_CHANGE) * ramp(angle, *_FAST_TURN)
        self.doubt = _DOUBT + _CHANGE_DOUBT * self.change + angle**2 / 2 + self.guessed
        self.steady_wind = self.wind.copy()
        if pixels.has_halves:
            self._add_chance_rotation(rotation)

    def distrust(self, unexplained: Floats) -> None:
        """Allow that variance in ``s_X`` which is not accounted for may be hidden drift."""
        drift = np.array([self._drift(s, s) for s in ("s1", "s2")])
        seen, slope = (self.pixels.typical(v / self.pixels.probe**4) for v in (unexplained, drift))
        hidden = self.weakness * ratio(seen, slope)
        self._rate_error = float(np.hypot(self._rate_error, hidden))
        unknown = self._rate_error * self._span**self.exponent
        self.trust = self.trust * (1 - self.weakness * ramp(unknown, *_UNKNOWN_CHANGE))

    def decay(self, lag: float) -> Floats:
        """Return the relative semivariogram at some lag."""
        return np.maximum(self.rate, 0) * lag**self.exponent

    def _variogram(self, exponent: Floats | float) -> Floats:
        return np.power.outer(abs(self.timing.lags), exponent).T / (1 + self._typical / 4)

    def _factors(self, u: str, v: str, exponent: float | None = None) -> Floats:
        return self.timing.drift(u, v) @ self._variogram(exponent or self.exponent)

    def _drift(self, u: str, v: str, exponent: float | None = None) -> Floats:
        return _dot(self._factors(u, v, exponent), self._drift_terms)

    def _turn(self, u: str, v: str) -> Floats:
        angles = self.timing.lags * np.exp(-self._typical / 2.5)
        return _dot(self.timing.wind(u, v) @ angles, self._wind_terms)

    def expected(self, u: str, v: str) -> Floats:
        """Return what the motion adds to the covariance of two terms."""
        return self.rate * self._drift(u, v) + self.wind * self._turn(u, v)

    def error(self, u: str, v: str) -> Floats:
        """Return the likely error of `expected`. Under weak probes the rate's own error counts."""
        return self.doubt * self.expected(u, v) + self.weakness * self.unseen(u, v)

    def unseen(self, u: str, v: str) -> Floats:
        """Return what one sigma of the rate adds to the covariance of two terms."""
        return self._rate_error * self._drift(u, v)

    def shared(self, u: str, v: str) -> Floats:
        """Return the part of `expected` that is the drift of ``|E|^2``, in both terms."""
        return self.rate * self._factors(u, v)[0] * self._drift_terms[0]

    def across(self, x: int, y: int) -> Floats:
        """Return the variance of ``s_X`` from drift at right angles to probe Y.

        Drift along Y times the field along Y is a derivative, and cancels from set to set.
        """
        pixels, factors = self.pixels, self._factors(f"s{x + 1}", f"s{x + 1}")
        variance = factors[0] * (pixels.static[1 - y] ** 2 + 1.5 * pixels.moving)
        variance += factors[3 + x] * pixels.probe[x] ** 2 * (x != y)
        return np.maximum(self.rate * pixels.moving * variance, 0)

    @property
    def step_memory(self) -> float:
        """Sets over which the field's rate of change stays alike."""
        return max(self.memory * (self.exponent - 1) / 2, 1)

    def _settle(self, saturate: bool) -> None:
        """Take the typical rate, for the memory and for the bend of the semivariogram."""
        weight = self.pixels.validity * self.pixels.share.prod(axis=0)
        rate = max(float(ratio((self.rate * weight).sum(), weight.sum())), 1e-12)
        frames = 2 * math.gamma(1 + 1 / self.exponent) * (2 * rate) ** (-1 / self.exponent)
        self.memory = float(np.clip(frames / self.timing.length, 1, _LONGEST_MEMORY))
        if saturate:
            self._typical = rate * abs(self.timing.lags) ** self.exponent

    def _guess_drift(self) -> float:
        """Take the rate from the scatter of ``s``. Return 0 if wind may be its cause, else 1."""
        pixels, patches = self.pixels, Patches(self.rate.shape, 6)
        weight = pixels.validity / pixels.probe.prod(axis=0) ** 2
        both = np.array([sum(self._stirred), self._drift("s1", "s1") + self._drift("s2", "s2")])
        self.rate = ratio(*patches.mean(both, weight))

        # An offset of the probes looks like wind too, but it accounts for little of the scatter.
        pairs = ("s1", "d2"), ("s2", "d1")
        turns = np.array([self._turn(*pair) for pair in pairs])
        seen = np.array([pixels.central(*pair) for pair in pairs])
        both = np.array([seen * turns, turns**2]).sum(axis=1)
        wind = ratio(*patches.mean(both, weight / pixels.probe.prod(axis=0) ** 2))
        blown = pixels.typical(np.minimum(wind**2 / 2, self.rate))
        return float(ramp(ratio(blown, pixels.typical(self.rate)), *_WINDY))

    def _wind_evidence(self) -> Evidence:
        pixels, parts = self.pixels, []
        for x, (d, f) in enumerate((("d1", "f2"), ("d2", "f1"))):
            drift = self.rate * self._drift(d, f)
            power = 16 * pixels.probe[x] ** 2 * pixels.scatter[x]
            steps = np.maximum(self.expected(f, f), 0) * 2 * self.step_memory
            errors = power * 4 * pixels.noise_d[1 - x], power * steps, _LEAK_DOUBT * drift
            parts.append(pixels.evidence(pixels.central(d, f) - drift, self._turn(d, f), *errors))
        return parts[0].plus(parts[1])

    def _add_chance_rotation(self, evidence: Evidence) -> None:
        """Even boiling speckles turn a little one way by chance, which would pass for an offset."""
        patches = Patches(self.rate.shape, _CHANCE_WIDTH * evidence.area**0.5)
        real = patches.variance(0, evidence.speckled, evidence.area)
        share = ratio(real, real + patches.variance(evidence.white, 0, evidence.area))
        left = patches.gather(evidence.score - evidence.information * self.wind)
        chance = share * ratio(left, patches.gather(evidence.information))
        self.wind += _CHANCE_TAKEN * patches.spread(chance)
        self.unmeasured -= _CHANCE_KNOWN * patches.spread(share)

    def _drift_evidence(self, x: int, k: int, exponent: float, gap: float = 1) -> Evidence:
        """Weigh one of the `_steps` of a probe."""
        pixels, noise, pair = self.pixels, self.pixels.noise_d[x], _steps(x)[k]
        wind, slope = self.wind * self._turn(*pair), gap**k * self._drift(*pair, exponent)
        # Where the probe is as bright as the speckles, the two parts of the slope can cancel.
        shared = abs(self._factors(*pair, exponent)[0]) * self._drift_terms[0]
        lever = slope * ramp(ratio(shared, abs(slope) + 1e-3 * shared), 3, 1.5)
        doubt = 0.05 * shared
        if k:
            # An uneven pace adds the drift of |E|^2 to <s f>.
            doubt += self.decay(7) * abs(slope) * pixels.speckle / pixels.probe[x] ** 2
        white = 4 * noise * (pixels.noise_s[x] + self._stirred[x] if k else noise)
        speckled = 2 * self.step_memory * (self.rate * slope) ** 2
        bias = _LEAK_DOUBT * wind + np.copysign(self.rate * doubt, slope)
        return pixels.evidence(pixels.central(*pair) - wind, slope, white, speckled, bias, lever)

    def _shape(self, x: int) -> tuple[float, float]:
        """Return the exponent, and the time between + and - over that in the cycle."""
        whole = Patches(self.rate.shape, WHOLE)
        scores, variances, slopes = np.zeros(3), np.zeros(3), np.zeros((3, len(_EXPONENTS)))
        for row, (k, exponent) in enumerate(((0, 2), (1, 2), (1, 1))):
            pair, part = _steps(x)[k], self._drift_evidence(x, k, exponent)
            scores[row] = part.score.sum()
            variances[row] = part.noise(whole).item() + (0.01 * scores[row]) ** 2
            slope = self._drift(*pair, exponent)
            factors = self.timing.drift(*pair)
            terms = self._drift_terms * ratio(part.information * slope, slope**2)
            terms = terms.sum(tuple(k for k in (1, 2) if factors.shape[k] == 1), keepdims=True)
            slopes[row] = self._variogram(_EXPONENTS) @ np.tensordot(terms, factors, 3)
        weights = ratio(1, variances)
        amounts = ratio(weights * scores @ slopes, weights @ slopes**2)
        misfit = weights @ (scores[:, None] - np.maximum(amounts, 0) * slopes) ** 2
        if not self.timed and misfit[-1] > _WRONG_ORDER:
            curvature, gradient = ratio(scores[:2], slopes[:2, -1])
            gap = gradient / max(curvature, abs(gradient) / _LONGEST_GAP, 1e-30)
            if abs(gap - 1) > _WRONG_GAP and gradient < _LONGEST_GAP * curvature:
                self.guessed = True
                return 2.0, gap
        misfit += ((2 - _EXPONENTS) / 0.5) ** 2
        best = np.exp(-np.minimum((misfit - misfit.min()) / 0.05, 500))  # a minimum without steps
        return float(np.average(_EXPONENTS, weights=best)), 1.0

    def _fit_drift(self) -> None:
        rates, exponents, errors, self.guessed = [], [], [], False
        for x in range(2):
            exponent, gap = self._shape(x)
            curvature, slope = (self._drift_evidence(x, k, exponent, gap) for k in range(2))
            both = curvature.plus(slope)
            rate, whole = fit(both, largest=1.0), Patches(self.rate.shape, WHOLE)
            errors.append(ratio(both.noise(whole).item() ** 0.5, both.information.sum()))
            # Drift lowers <d^2>, and it raises the halves' differences, which count as noise.
            lost = sum(self._drift(e, e, exponent) for e in _steps(x)[0]) / 4
            lost -= self._drift(f"d{x + 1}", f"d{x + 1}", exponent)
            lost += 32 * (gap**2 - 1) * (self._drift_terms[3 + x] - self._drift_terms[0])
            lost /= 16 * self.pixels.probe[x] ** 2
            self.loss[x] = np.maximum(rate.beyond(2).value, 0) * lost
            rates.append(rate.beyond(1).value)
            exponents.append(exponent)
        self._rate_error = float(np.mean(errors))
        self.rate, self.exponent = np.mean(rates, axis=0), float(np.mean(exponents))
