"""Probes that are not at right angles.

With the probes 90 degrees + theta apart, and ``x_X`` the field along each::

    cos^2(theta) |E|^2 = x_1^2 + x_2^2 + 2 sin(theta) x_1 x_2

The moving speckles test this in two direct ways. If they are circular they give a third.
"""

import numpy as np

from .jitter import Jitter
from .motion import Motion
from .offsets import solve_probes
from .patches import Floats, Patches, ratio
from .pixels import PRECISION, Pixels
from .pooling import Evidence, Fit, fit

_LARGEST_SINE = 0.7  # The probes are then 45 degrees from parallel, and the noise has doubled.
_PLAUSIBLE = 0.3  # The greatest rms of the sine at any one scale.
_REAL_OFFSET = 0.003  # An offset that shows the probes not to be ideal (empirical).
_COMPARED = 6  # The width in pixels over which two kinds of evidence are compared: a few speckles.
# The likely relative errors of the model's terms for drift, jitter and photon skew (empirical).
_SHARED_DOUBT, _FAST_DOUBT, _JITTER_DOUBT, _PHOTON_DOUBT = 0.5, 0.05, 0.3, 0.2


class _Equations:
    """The evidence on ``sin(theta)``, given the offsets and a guess at it."""

    def __init__(self, pixels: Pixels, motion: Motion, jitter: Jitter, b: Floats, sine: Floats):
        self.pixels, self.motion, self.jitter, self.b, self.sine = pixels, motion, jitter, b, sine
        self.probe, self.static = solve_probes(pixels.pair("s#"), pixels.pair("d#"), b, sine)
        rescale, both = (pixels.probe / self.probe) ** 2, self.probe.prod(axis=0)
        self.scatter, self.noise = pixels.scatter * rescale, pixels.noise * rescale
        self.signal = self.scatter - self.noise + motion.loss * rescale
        self.cross = self.moment("d1", "d2")
        # Motion correlates x_1 and x_2 as an angle would.
        self.apparent = motion.expected("d1", "d2") / (16 * both)
        self.shared = motion.shared("d1", "d2") / (16 * both)
        self.doubt = motion.error("d1", "d2") / (16 * both) + _SHARED_DOUBT * self.shared
        self.share = pixels.share * motion.trust
        self.floor = (PRECISION * both) ** 2

    def moment(self, *terms: str) -> Floats:
        """Return a central moment, with each ``d_X`` turned into the field ``x_X``."""
        value = self.pixels.central(*terms)
        for term in terms:
            value = value / (4 * self.probe[int(term[1]) - 1]) if term[0] == "d" else value
        return value

    def isotropy(self) -> Evidence:
        """Circular speckles correlate ``x_1`` and ``x_2`` only through the angle.

        The difference of their variances shows how far from circular chance has left them.
        """
        pixels, oval = self.pixels, (self.signal[0] - self.signal[1]) / 2
        weight = pixels.validity * self.share.prod(axis=0)
        ovalness = ratio((weight * oval**2 / self.scatter.prod(axis=0)).sum(), weight.sum())
        slope, lever = self.signal.mean(axis=0), np.sqrt((self.share * self.scatter).prod(axis=0))
        noisy = self.noise.sum(axis=0) / self.scatter.sum(axis=0)
        fast = _FAST_DOUBT * self.motion.change**2 * slope
        white = self.noise.sum(axis=0) * self.scatter.mean(axis=0)
        speckled = np.maximum(ovalness * pixels.n, 1) * lever**2
        bias = self.doubt + np.copysign(fast, self.doubt) + pixels.noise_doubt * noisy * self.cross
        return pixels.evidence(self.apparent - self.cross, slope, white, speckled, bias, lever)

    def curvature(self) -> Evidence:
        """``I_0`` less its linear part depends on the product of the moving ``x_1`` and ``x_2``."""
        pixels, motion, m = self.pixels, self.motion, self.moment
        scatter, cross, both = self.scatter, self.cross, self.scatter.prod(axis=0)
        skews = np.array([m("d1", "d1", "d2"), m("d1", "d2", "d2")])

        def linear_part(along: Floats) -> Floats:
            """Return what a term's regression on the two fields adds to its covariance here."""
            slopes = scatter[::-1] * along - cross * along[::-1]
            return (slopes * skews).sum(axis=0) / np.maximum(both - cross**2, 1e-6 * both)

        along = (1 - self.sine**2) * np.array([m("i0", "d1"), m("i0", "d2")])
        along -= np.array([m("d1", "d1", "d1"), m("d2", "d2", "d2")]) + skews[::-1]
        value = (1 - self.sine**2) * m("i0", "d1", "d2") - linear_part(along)
        value -= m("d1", "d1", "d1", "d2") + m("d1", "d2", "d2", "d2")
        value += (scatter + 2 * self.noise).sum(axis=0) * cross
        signal = self.signal.sum(axis=0)

        pairs = ("i0", "d1"), ("i0", "d2"), ("d1", "d2")
        decay = np.array([motion.decay(motion.timing.between(*pair)) for pair in pairs])
        square = m("d1", "d1", "d2", "d2") - cross**2 - both + (scatter - self.noise).prod(axis=0)
        square -= linear_part(skews)
        fading = np.maximum(2 * np.exp(-decay[2]) - np.exp(-decay[0] - decay[1]), 0.5)

        white = pixels.noise_0 + 4 * (self.noise * (self.static**2 + 3 * scatter)).sum(axis=0)
        drift = 8 * pixels.moving * ((self.static**2 + 2 * pixels.moving) * decay[:2]).sum(axis=0)
        wobble = (self.jitter.possible / self.probe**4).mean(axis=0) + (self.b**2).sum(axis=(0, 1))
        wobble += 8 * self.jitter.swing
        speckled = drift * motion.step_memory + wobble / 4 * pixels.speckle**2 * motion.memory
        bias = signal * (self.doubt + 2 * self.shared + decay[1] * self.apparent)
        bias += pixels.gain * pixels.moving * (self.static / self.probe).prod(axis=0) / 2
        bias += pixels.gain * signal * cross / self.probe.prod(axis=0)
        bias += 2 * pixels.noise_doubt * self.noise.sum(axis=0) * cross
        value += signal * (self.apparent + self.shared)
        white, speckled = (white + self.floor) * (both + 4 * cross**2), speckled * (both + cross**2)
        lever = 2 * self.share.prod(axis=0) * both
        return pixels.evidence(value, 2 * square * fading, white, speckled, bias, lever)

    def gradient(self, x: int) -> Evidence:
        """Under a static speckle, ``I_X+ + I_X-`` has a slope in ``x_X`` that the angle sets."""
        pixels, motion, m, y = self.pixels, self.motion, self.moment, 1 - x
        d, other, probe = f"d{x + 1}", f"d{y + 1}", self.probe
        along = pixels.pair("d#")[x] / (4 * probe[x])
        across = self.static[y] + self.b[x, y] * probe[y] - self.sine * self.b[x, x] * probe[x]
        # The covariances of I+ + I- with x_X, for this probe and the other.
        imbalance = pixels.imbalance[x] / (4 * probe[x])
        own = m(f"s{x + 1}", d) + 2 * m("i0", d) - imbalance
        crossed = m(f"s{y + 1}", d) + 2 * m("i0", d)
        drift = motion.expected(f"t{x + 1}", d) / (4 * probe[x])
        unsteady = self.jitter.detected[x] * along / (4 * probe[x] ** 2)
        # Photon noise grows with the intensity, and is skewed.
        photons = (3 * own + imbalance) / probe[x] ** 2 + crossed / probe[y] ** 2
        photons *= pixels.gain / 16
        cross = self.cross - self.apparent
        value = (1 - self.sine**2) * (own - drift - unsteady) / 2
        value -= 2 * (along * self.signal[x] + across * cross)
        value -= m(d, d, d) + m(*sorted((d, other, other))) - photons

        fields = 4 * (self.noise * (self.static**2 + 2 * self.scatter)).sum(axis=0)
        white = (pixels.noise_d[x] / 4 + fields + self.floor) * self.scatter[x]
        apart, within = (motion.decay(motion.timing.between(d, v)) for v in (other, d))
        speckled = 8 * pixels.moving * (across**2 + 2 * pixels.moving) * apart * motion.step_memory
        speckled += self.jitter.possible[x] / 4 * motion.memory
        bias = 2 * across * self.doubt - motion.doubt * drift / 2 + _JITTER_DOUBT * unsteady
        bias += (_PHOTON_DOUBT + pixels.noise_doubt) * photons
        bias += 2 * along * (pixels.noise_doubt * self.noise[x] + within * pixels.moving)
        # The probes' scale is only as good as the offsets, and a steady amplitude.
        scale = (self.b**2).sum(axis=(0, 1)) / 2 + self.sine**2 / 20 + self.jitter.swing / 2
        bias += 2 * along * pixels.moving * scale
        white += 8 * (self.static[x] * self.noise[x]) ** 2
        swung = 2 * self.jitter.swing * pixels.speckle**3 * motion.memory
        slope = 2 * (along * cross + across * self.signal[x] + m(*sorted((d, d, other))))
        lever = 2 * across * self.share[x] * self.scatter[x]
        return pixels.evidence(value, slope, white, speckled * pixels.moving + swung, bias, lever)


def _agreement(isotropy: Evidence, direct: Evidence) -> float:
    """Return from 1 to 0 as the direct evidence shows that the speckles are not circular."""
    patches = Patches(direct.score.shape, _COMPARED)
    values, variances = np.swapaxes([isotropy.solved(patches), direct.solved(patches)], 0, 1)
    weight = ratio((variances > 0).all(axis=0), variances.sum(axis=0))
    weight = ratio(weight, weight.max()) ** 2
    mismatch = max((weight * ((values[0] - values[1]) ** 2 - 3 * variances.sum(axis=0))).sum(), 0)
    return 1 - float(ratio(mismatch, mismatch + (weight * variances[0]).sum()))


def fit_angle(
    pixels: Pixels, motion: Motion, jitter: Jitter, b: Floats, given: Floats, needed: float
) -> Fit:
    """Return what to add to the `given` sine of theta.

    That takes `needed` sigmas, unless offsets have already shown that the probes are not ideal.
    """
    found = Fit(np.zeros_like(given), np.zeros_like(given), 0.0)
    limit = np.maximum(abs(given), _LARGEST_SINE)
    not_ideal = min(float(abs(b).max()) / _REAL_OFFSET, 1)
    for detailed in (False, True):  # the equations hold the angle itself, weakly
        equations = _Equations(pixels, motion, jitter, b, given + found.value)
        direct = equations.curvature().plus(equations.gradient(0)).plus(equations.gradient(1))
        isotropy = equations.isotropy()
        evidence = direct.plus(isotropy, _agreement(isotropy, direct))
        evidence = evidence._replace(score=evidence.score - evidence.information * given)
        found = fit(evidence, largest=_PLAUSIBLE, detailed=detailed)
        detection = max(found.detection(needed), not_ideal * found.detection(1))
        found = found.times(motion.trust * detection)
        found = found._replace(value=np.clip(given + found.value, -limit, limit) - given)
    return found
