"""Each pixel's moments, restated as fields: what every correction starts from."""

from collections.abc import Mapping, Sequence

import numpy as np

from .patches import Floats, Mask, Patches, ramp, ratio
from .pooling import PATTERN_LEFT, Evidence
from .terms import central, completed

PRECISION = 1e-6  # Single precision gives no intensity better than this, relative to the probes.
FEWEST_SETS = 8  # This many sets give no evidence, and twice as many count in full.
_LARGEST_SPECKLE = 80  # The area in pixels of a speckle at 9 pixels per lambda/D.
# The rest are empirical.
_WEAK = 0.2  # Probes count for less below this share of the typical probe-to-speckle ratio.
_NOISE_SIGMAS = 1.5  # The variance must exceed the noise by this much to be surely the speckles'.
# The widths in pixels over which that share, the speckles' level and their likeness are averaged.
_SHARE_WIDTH, _LEVEL_WIDTH, _LIKENESS_WIDTH = 1.7, 3.6, 5
_SHARED_AREA = 0.3  # An error that a speckle shares is weighed by this much of its area.


class Pixels:
    """Statistics of some pixels. Maps with a first axis of two hold one for each probe.

    Fields are in the root of the intensity unit, and are measured along the two probes as the
    paper does: ``x_X = d_X / (4 |P_X|)``. `lean` is the slope of the floor of pixels and
    bandwidth against each, which is taken out of ``I_0`` lest it pass for an angle.

    Attributes
    ----------
    has_halves : bool
    n : ndarray
        Sets.
    probe : ndarray
        ``|P_X|``, from ``D_X``.
    static : ndarray
        The mean of ``x_X``.
    scatter, noise : ndarray
        The variance of ``x_X``, and the detector's part of it.
    cross : ndarray
        The covariance of ``x_1`` and ``x_2``.
    share : ndarray
        The part of the variance that is surely due to speckles, averaged over nearby pixels so that
        it can weigh a pixel's evidence without biasing it.
    moving, speckle : ndarray
        The variance of one component of the field, and the mean intensity of the speckles.
    noise_d, noise_0, imbalance : ndarray
        The detector's variance in ``d_X`` and in ``I_0``, and that in ``I_X+`` less that in
        ``I_X-``.
    noise_s, rest_s : ndarray
        The detector's variance in ``s_X``, and all that an offset of the probes does not explain.
    gain : float
        The photon variance of a state over its intensity.
    noise_doubt : float
        The likely relative error of those variances.
    validity : ndarray
        From 0 to 1: how far the probes are strong enough here for the model to hold.
    area : float
        Pixels in a speckle.
    """

    def __init__(self, means: Mapping[str, Floats], n: Floats, usable: Mask, lean: Floats):
        self._means = completed(means)
        self._central: dict[tuple[str, ...], Floats] = {}
        self.has_halves = "v1" in means
        self.n = n
        self.probe = np.sqrt(self.pair("s#") / 2)
        self.static = self.pair("d#") / (4 * self.probe)
        self.scatter = np.array([self.central(d, d) for d in ("d1", "d2")]) / (4 * self.probe) ** 2
        self.scatter = np.maximum(self.scatter, 0) + (PRECISION * self.probe / 4) ** 2
        self.cross = self.central("d1", "d2") / (16 * self.probe.prod(axis=0))
        self.rest_s = np.maximum(self.unexplained(0)[[0, 1], [0, 1]], 0)
        self._measure_noise(usable)

        noise = self.noise * (1 + self.noise_doubt + _NOISE_SIGMAS / np.sqrt(n))
        noise += (100 * PRECISION) ** 2 * (self.probe**2 + self.static**2)  # the sums' rounding
        share = Patches(n.shape, _SHARE_WIDTH).mean(1 - noise / self.scatter, usable.astype(float))
        self.share = np.maximum(share, 0)
        weight = self.scatter**-2
        signal = np.maximum(self.scatter - self.noise, 0)
        self.moving = (signal * weight).sum(axis=0) / weight.sum(axis=0)
        self.speckle = (self.static**2).sum(axis=0) + 2 * self.moving
        self.validity = self._validity(usable)
        self.area = self._speckle_area()
        for x, d in enumerate(("d1", "d2")):
            floor = lean[x] * signal[x] + lean[1 - x] * self.cross
            self._central["i0", d] = self.central("i0", d) - 4 * self.probe[x] * floor

    def pair(self, name: str) -> Floats:
        """Return the means of a sum for both probes, whose number `name` gives as ``#``."""
        return np.array([self._means[name.replace("#", x)] for x in "12"])

    def central(self, *terms: str) -> Floats:
        """Return the mean product of some terms, each less its own mean."""
        if terms not in self._central:
            self._central[terms] = central(self._means, *terms)
        return self._central[terms]

    def _measure_noise(self, usable: Mask) -> None:
        floor = (PRECISION * self.probe**2) ** 2
        if self.has_halves:
            self.noise_d, self.noise_0 = self.pair("v#") / 4 + floor, self._means["e0e0"] / 4
            self.imbalance = (2 * self.pair("e#pe#p") - self.pair("v#")) / 4
            lever = usable * self.pair("d#") / self.noise_d**2
            gain = ratio((lever * self.imbalance).sum(), (lever * self.pair("d#")).sum())
            self.gain, self.noise_doubt = max(float(gain), 0), 0.0
        else:
            # Noise and drift cannot be told apart. Each gets half the scatter, give or take all.
            speckle = (self.static**2 + self.scatter).sum(axis=0)
            per_photon = self.rest_s / 2 / (2 * self.probe**2 + 6 * speckle)
            self.noise_d = 2 * per_photon * (self.probe**2 + speckle) + floor
            self.noise_0 = per_photon.mean(axis=0) * speckle
            self.imbalance = per_photon * self.pair("d#")
            self.gain, self.noise_doubt = float(np.median(per_photon[:, usable])), 1.0
        self.noise = self.noise_d / (4 * self.probe) ** 2
        self.noise_s = self.noise_d + 4 * self.noise_0

    def unexplained(self, expected: Floats | float) -> Floats:
        """Return the covariances of ``s_1`` and ``s_2`` that ``d_1`` and ``d_2`` do not explain.

        `expected` is the part of the covariances of ``s_X`` and ``d_Y`` to leave out.
        """
        both = [[self.central(s, d) for d in ("d1", "d2")] for s in ("s1", "s2")]
        first, second = ((np.array(both) - expected) / (4 * self.probe)).swapaxes(0, 1)
        slope = self.cross / self.scatter[0]
        rest = np.maximum(self.scatter[1] - slope * self.cross, 1e-6 * self.scatter[1])
        parts = first / np.sqrt(self.scatter[0]), (second - slope * first) / np.sqrt(rest)
        total = [[self.central(*sorted((u, v))) for v in ("s1", "s2")] for u in ("s1", "s2")]
        return np.array(total) - sum(part[:, None] * part for part in parts)

    def typical(self, values: Floats) -> float:
        """Return the mean of a map over the pixels where the probes are strong."""
        return float(ratio((values * self.validity).sum(), self.validity.sum()))

    def _validity(self, usable: Mask) -> Floats:
        weaker = usable * self.probe.min(axis=0) ** 2
        around = Patches(usable.shape, _LEVEL_WIDTH).mean(self.speckle + sum(self.noise), weaker)
        strength = np.minimum(ratio(weaker, around), 100)
        enough = min(_WEAK * np.average(strength, weights=weaker**2), 2)
        return ramp(strength / enough, 0.1, 1) ** 2 * ramp(self.n, FEWEST_SETS, 2 * FEWEST_SETS)

    def _speckle_area(self) -> float:
        """Find the size of a speckle from the likeness of neighbouring pixels' mean fields."""
        field = self.static[0] / self.probe[0] + 1j * self.static[1] / self.probe[1]
        power = abs(field) ** 2 - (self.noise / self.probe**2).sum(axis=0) / self.n
        alike = total = 0.0
        for z, p, w in ((field, power, self.validity), (field.T, power.T, self.validity.T)):
            if len(z) > 1:
                weight, patches = w[1:] * w[:-1], Patches(z[1:].shape, _LIKENESS_WIDTH)
                alike += abs(patches.gather(weight * z[1:] * z[:-1].conj())).sum()
                total += patches.gather(weight * (p[1:] + p[:-1]) / 2).sum()
        likeness = min(float(ratio(alike, total)), 0.999)
        return min(1 + np.pi / 2 * likeness / (1 - likeness), _LARGEST_SPECKLE)

    def evidence(
        self,
        value: Floats,
        slope: Floats,
        white: Floats,
        speckled: Floats,
        bias: Floats,
        lever: Floats | None = None,
        patterns: Sequence[Floats] = (),
    ) -> Evidence:
        """Weigh the equation ``value = slope * parameter``.

        `white` and `speckled` are its variances in one set, and `bias` its likely error. `lever`
        stands in for the slope in the weights, where the slope's own noise would bias them.
        `patterns` are likely errors whose amounts the frame itself can tell.
        """
        white, speckled = white / self.n, speckled / self.n
        shared = speckled + bias**2 + sum((PATTERN_LEFT * pattern) ** 2 for pattern in patterns)
        shared *= 1 + _SHARED_AREA * self.area
        gain = ratio(slope if lever is None else lever, white + shared)
        weight = self.validity * gain
        errors = weight * gain * white, weight * gain * speckled, weight * bias
        evidence = Evidence(weight * value, np.maximum(weight * slope, 0), *errors, self.area)
        for pattern in patterns:
            evidence = evidence.without(weight * pattern)
        return evidence
