"""The noise of I_p2 in one pixel, worked out for the paper's sequence and speckles.

I_p2 is linearised about its means. With ``q`` a set's numerator, ``D`` its denominator and bars
for expectations, a set adds ``u = I_0 - sum_X (q / 8 Dbar - qbar D / 8 Dbar^2)``. Intensities are
in photons per t0, and results are relative to the speckle level.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

FRAMES_PER_SET = 10
_FEWEST_INTERVALS = 10  # the shortest run against which the model is checked
_PROBE_SNR = 8.0  # the reducer masks a pixel whose probes it sees at under 5 sigma


def noise_intensity(flux: Any, frames_per_t0: int, read_noise: float) -> Any:
    """Return the paper's expected noise intensity I_n, in photons per t0; `flux` may be a map."""
    return (flux**2 + flux + frames_per_t0 * read_noise**2) ** 0.5


@dataclass(frozen=True)
class NoiseModel:
    """Variances of I_p2 over the squared speckle level, for one t0, and the bias from drift.

    The drift's variance over N intervals is ``speckle / N + edges / N^2``: errors of neighbouring
    intervals largely cancel, but those at the two ends of the recording have no neighbour.
    """

    photon: float
    read: float
    speckle: float
    edges: float
    bias: float
    probe: float  # the probes' intensity over the speckles'
    fewest_intervals: float  # before which the probes are too poorly measured for this model

    def variances(self, intervals: float) -> dict[str, float]:
        """Return each noise's variance after `intervals` times t0."""
        speckle = self.speckle + self.edges / intervals
        terms = {"photon": self.photon, "read": self.read, "speckle": speckle}
        return {name: term / intervals for name, term in terms.items()}

    def sigma(self, intervals: float) -> float:
        """Return the SD after `intervals` times t0."""
        return math.sqrt(sum(self.variances(intervals).values()))

    def intervals(self, sigma: float) -> float:
        """Return the length, in t0, after which the SD is `sigma`."""
        total = self.photon + self.read + self.speckle
        return (total + math.sqrt(total**2 + 4 * sigma**2 * self.edges)) / (2 * sigma**2)


def noise_model(
    flux: float, sets_per_t0: int, amplitude: float, read_noise: float, *, photon_noise: bool = True
) -> NoiseModel:
    """Return the noises of a pixel whose speckles give `flux` photons in t0.

    The product of photon and read noise is counted as read noise.
    """
    frames = FRAMES_PER_SET * sets_per_t0
    probe = amplitude**2 * noise_intensity(flux, frames, read_noise) / flux
    s, shot = flux / frames, float(photon_noise)
    photon, both = (
        _detector_variance(s, probe * s, shot, r**2) / (s**2 * sets_per_t0) for r in (0, read_noise)
    )
    speckle, edges, bias = _drift(sets_per_t0, probe)
    # The relative variance of D after one t0.
    denominator = (3 * (s + read_noise**2) + probe * s) / (4 * (probe * s) ** 2 * sets_per_t0)
    fewest = max(_PROBE_SNR**2 * denominator, _FEWEST_INTERVALS)
    return NoiseModel(photon, both - photon, speckle, edges, bias, probe, fewest)


def _detector_variance(s: float, a: float, shot: float, read: float) -> float:
    """Return the variance of a set's u, for `s` speckle and `a` probe photons in a frame.

    A frame of intensity I has the variance ``shot I + read``.
    """
    g, speckles, floor = s / (4 * a), shot * s, shot * a + read
    unprobed = (1 - 4 * g) ** 2 * (speckles + read) / 2
    linear = g**2 * (speckles + floor) + s * (2 * speckles + floor) / (8 * a) - g * speckles
    # Subtracting V leaves only the products of different frames' noises.
    quadratic = (3 * (speckles**2 + (speckles + floor) ** 2) + 2 * a * speckles) / (16 * a) ** 2
    return unprobed + 2 * (linear + quadratic)


def _drift(sets: int, probe: float) -> tuple[float, float, float]:
    """Return the drift's two variance terms and its bias.

    Over one t0, u is a quartic in the old and the new field, so a five-point Gauss-Hermite rule
    in each of their four components gives its variance exactly.
    """
    nodes, weights = np.polynomial.hermite.hermgauss(5)
    field = np.array([complex(x, y) for x, y in product(nodes, nodes)])
    chance = np.outer(weights, weights).ravel() / math.pi
    w = np.arange(1, FRAMES_PER_SET * sets + 1).reshape(sets, 5, 2) / (FRAMES_PER_SET * sets)
    old, new = field.reshape(-1, 1, 1, 1, 1), field.reshape(-1, 1, 1, 1)
    states = math.sqrt(probe) * np.array([0, 1, -1, 1j, -1j])[:, None]
    halves = np.abs((old * (1 - w) + new * w) / np.hypot(w, 1 - w) + states) ** 2

    images, v = halves.mean(axis=-1), np.diff(halves)[..., 0] ** 2 / 4  # old, new, set, state
    u = images[..., 0].mean(axis=-1)
    bias = chance @ u @ chance
    for plus, minus in ((1, 2), (3, 4)):
        q = (images[..., plus] - images[..., minus]) ** 2 - v[..., plus] - v[..., minus]
        d = images[..., plus] + images[..., minus] - 2 * images[..., 0]
        q, d = q.mean(axis=-1), d.mean(axis=-1)
        q_mean, d_mean = chance @ q @ chance, chance @ d @ chance
        u = u - q / (8 * d_mean) + q_mean * d / (8 * d_mean**2)
        bias -= q_mean / (8 * d_mean)
    u -= chance @ u @ chance
    variance = chance @ u**2 @ chance
    neighbours = chance @ ((chance @ u) * (u @ chance))  # they share one field
    return float(variance + 2 * neighbours), float(-2 * neighbours), float(bias)
