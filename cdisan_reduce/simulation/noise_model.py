"""The noise of I_p2 in one pixel, worked out for the paper's sequence and speckles.

I_p2 is linearised about its means. With ``q_jk`` the product of the differences of pairs j and k,
``D_k`` a pair's denominator and bars for expectations, a set adds
``u = I_0 - sum_jk W_jk (q_jk / 8 Dbar - qbar_jk D_k / 8 Dbar^2)``. W holds the weights of the
least-squares field, and is the identity for the paper's two pairs. Intensities are in photons per
t0, and results are relative to the speckle level.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

PAPER_PHASES = (0.0, 90.0)
_FEWEST_INTERVALS = 10  # the shortest run against which the model is checked
_PIXEL_FLOOR, _BAND_FLOOR = 0.04, 0.08  # fitted to simulations; see benchmarks/floors.py
_PROBE_SNR = 8.0  # the reducer masks a pixel whose probes it sees at under 5 sigma


def _frames_per_set(pairs: int) -> int:
    """Return the frames of a set in which the unprobed state and each probed one has two halves."""
    return 2 * (1 + 2 * pairs)


def remaining_floors(
    sampling: float | None, bandwidth: float, separation: float | None
) -> dict[str, float]:
    """Return the errors, over the speckle level, that pixels and the band leave when corrected."""
    floors = {}
    if sampling is not None:
        floors["pixels"] = _PIXEL_FLOOR / sampling**2
    if separation is not None:
        floors["band"] = min(_BAND_FLOOR * (bandwidth * separation) ** 3, 1.0)
    return floors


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
    flux: float,
    sets_per_t0: int,
    amplitude: float,
    read_noise: float,
    *,
    photon_noise: bool = True,
    phases: Sequence[float] = PAPER_PHASES,
) -> NoiseModel:
    """Return the noises of a pixel whose speckles give `flux` photons in t0.

    `phases` are those of the pairs, in degrees. The product of photon and read noise is counted
    as read noise.
    """
    frames = _frames_per_set(len(phases)) * sets_per_t0
    probes = np.exp(1j * np.radians(phases))
    probe = amplitude**2 * noise_intensity(flux, frames, read_noise) / flux
    s, shot = flux / frames, float(photon_noise)
    photon, both = (
        _detector_variance(s, probe * s, shot, r**2, probes) / (s**2 * sets_per_t0)
        for r in (0, read_noise)
    )
    speckle, edges, bias = _drift(sets_per_t0, probe, probes)
    # The relative variance of D after one t0.
    denominator = (3 * (s + read_noise**2) + probe * s) / (4 * (probe * s) ** 2 * sets_per_t0)
    fewest = max(_PROBE_SNR**2 * denominator, _FEWEST_INTERVALS)
    return NoiseModel(photon, both - photon, speckle, edges, bias, probe, fewest)


def _least_squares(probes: NDArray) -> tuple[NDArray, NDArray]:
    """Return the weights W, and each pair's share of the fit's two degrees of freedom."""
    design = np.column_stack([probes.real, probes.imag])
    inverse = np.linalg.pinv(design)
    return inverse.T @ inverse, np.diag(design @ inverse)


def _detector_variance(s: float, a: float, shot: float, read: float, probes: NDArray) -> float:
    """Return the variance of a set's u, for `s` speckle and `a` probe photons in a frame.

    A frame of intensity I has the variance ``shot I + read``.
    """
    g, speckles, floor = s / (4 * a), shot * s, shot * a + read
    unprobed = (1 - 4 * g) ** 2 * (speckles + read) / 2
    weights, shares = _least_squares(probes)
    linear = np.sum(shares**2) * (g**2 * (speckles + floor) - g * speckles)
    linear += np.trace(weights) * s * (2 * speckles + floor) / (8 * a)
    # Subtracting V leaves only the products of different frames' noises.
    products, own = speckles**2 + (speckles + floor) ** 2, np.sum(np.diag(weights) ** 2)
    quadratic = own * (products + 2 * a * speckles) + 2 * np.sum(weights**2) * products
    return float(unprobed + linear + quadratic / (16 * a) ** 2)


def _drift(sets: int, probe: float, probes: NDArray) -> tuple[float, float, float]:
    """Return the drift's two variance terms and its bias.

    Over one t0, u is a quartic in the old and the new field, so a five-point Gauss-Hermite rule
    in each of their four components gives its variance exactly.
    """
    nodes, weights = np.polynomial.hermite.hermgauss(5)
    field = np.array([complex(x, y) for x, y in product(nodes, nodes)])
    chance = np.outer(weights, weights).ravel() / math.pi
    frames = _frames_per_set(len(probes)) * sets
    w = np.arange(1, frames + 1).reshape(sets, -1, 2) / frames
    old, new = field.reshape(-1, 1, 1, 1, 1), field.reshape(-1, 1, 1, 1)
    states = math.sqrt(probe) * np.append(0, np.outer(probes, [1, -1]))[:, None]
    halves = np.abs((old * (1 - w) + new * w) / np.hypot(w, 1 - w) + states) ** 2

    images, v = halves.mean(axis=-1), np.diff(halves)[..., 0] ** 2 / 4  # old, new, set, state
    zero, plus, minus = images[..., 0], images[..., 1::2], images[..., 2::2]
    weights, _ = _least_squares(probes)
    q = np.einsum("...sj,...sk->...jk", plus - minus, plus - minus) / sets
    q -= (v[..., 1::2] + v[..., 2::2]).mean(axis=-2)[..., None] * np.eye(len(probes))
    d = (plus + minus - 2 * zero[..., None]).mean(axis=-2)
    q_mean, d_mean = (np.tensordot(np.outer(chance, chance), x) for x in (q, d))
    weights = weights / (8 * np.sqrt(np.outer(d_mean, d_mean)))
    u = zero.mean(axis=-1) - np.tensordot(q, weights)
    bias = chance @ u @ chance
    u += d / d_mean @ (weights * q_mean).sum(axis=0)
    u -= chance @ u @ chance
    variance = chance @ u**2 @ chance
    neighbours = chance @ ((chance @ u) * (u @ chance))  # they share one field
    return float(variance + 2 * neighbours), float(-2 * neighbours), float(bias)
