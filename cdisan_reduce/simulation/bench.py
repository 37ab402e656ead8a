"""The frames of a scene that has the flaws of a real bench."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np
from numpy.typing import NDArray

from .boiling import field_weights, random_keys, sets_of
from .kernels import add_noise
from .mirror import exposed_shapes
from .model import SceneModel
from .optics import Fields, Optics
from .speckles import Speckles

_STARLIGHT_WAVES = 64  # enough sinusoids for their sum to be close to normal


def bench_sets(scene: SceneModel) -> Iterator[NDArray[np.float32]]:
    """Yield the frames one set at a time.

    With a speckle field E, a probe P and a mirror shape c, a pixel collects the average of
    ``|E + c P|^2``. That is ``<|E|^2> + 2 Re(<c>* <E P*>) + <|c|^2> <|P|^2>``, where E and P are
    averaged over the pixel and the band, and c over the exposure.
    """
    keys, places = random_keys(scene.seed), len(scene.sequence)
    if scene.imaged:
        optics = Optics(scene)
        probe, speckles = optics.probe(), optics.speckles(keys["speckles"])
    else:
        probe, speckles = np.ones((1, *scene.shape), np.complex64), _paper_speckles(scene)
    averages = _averages(speckles, probe, places)
    shapes = exposed_shapes(scene, np.random.default_rng(keys["jitter"]))
    starlight = _starlight(scene, np.random.default_rng(keys["starlight"]))
    multiplier = np.random.default_rng(keys["multiplier"])

    speckle_level, probe_level = scene.speckle_level, scene.probe_intensity
    cross_level, light = 2 * np.sqrt(speckle_level * probe_level), scene.truth
    probe_level = probe_level * np.square(np.abs(probe)).sum(axis=0)
    photons = scene.psf_peak * scene.exposures / scene.frame_time
    response = scene.response
    for first in range(0, scene.n_frames, places):
        (intensity, cross), (mean, square) = next(averages), next(shapes)
        frames = speckle_level * intensity + cross_level * (cross * mean.conj()).real
        frames += probe_level * square + light
        frames *= (photons * next(starlight))[:, None, None]
        frames = frames.clip(0).astype(np.float32)
        draws = keys["detector"], first * frames[0].size
        if "photon" in scene.noises:
            add_noise(frames.reshape(-1), *draws, True, np.float32(0))
        frames = multiply_electrons(frames, scene.em_gain, multiplier).astype(np.float32)
        if "read" in scene.noises:
            add_noise(frames.reshape(-1), *draws, False, np.float32(scene.read_noise))
        yield frames if response is None else response.recorded(frames).astype(np.float32)


def multiply_electrons(electrons: NDArray, gain: float, rng: np.random.Generator) -> NDArray:
    """Return what an EMCCD's register makes of `electrons`, divided by its mean `gain`.

    The register adds ``1 - 1 / gain`` to the variance for each electron (Robbins and Hadwen 2003).
    """
    excess = 1 - 1 / gain
    return rng.gamma(electrons / excess, excess) if excess else electrons


def _paper_speckles(scene: SceneModel) -> Iterator[tuple[Fields, NDArray]]:
    """Yield the paper's fields in the form of `Optics.speckles`."""
    key, kept = random_keys(scene.seed)["speckles"], scene.correlation
    field = Speckles(scene.shape, scene.contrast, scene.sampling, key).field
    static, new = field(0), field(1)
    for interval in count():
        old, new = new, kept * new + math.sqrt(1 - kept**2) * field(interval + 2)
        fields = np.array([static, old, new])[:, None]
        for frames in sets_of(scene, interval):
            yield fields, field_weights(scene, frames)


def _averages(
    speckles: Iterator[tuple[Fields, NDArray]], probe: Fields, places: int
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield ``<|E|^2>`` and ``<E P*>`` for the frames of each set.

    Frames that mix the same few fields share the averages of those fields' products.
    """
    conjugate, known, parts = probe.conj(), None, []
    for fields, weights in speckles:
        if fields is not known:
            known, (i, j) = fields, np.triu_indices(len(fields))
            real = fields.view(np.float32)
            products = np.array(
                [np.einsum("p...,p...", real[a], real[b]) for a, b in zip(i, j, strict=True)]
            )
            products = products[..., ::2] + products[..., 1::2]
            crosses = (fields * conjugate).sum(axis=1)
        mixes = weights[:, i] * weights[:, j] * np.where(i == j, 1, 2)
        parts.append((np.tensordot(mixes, products, 1), np.tensordot(weights, crosses, 1)))
        if len(parts) * len(weights) == places:
            intensity, cross = map(np.concatenate, zip(*parts, strict=True))
            yield intensity, cross
            parts = []


def _starlight(scene: SceneModel, rng: np.random.Generator) -> Iterator[NDArray]:
    """Yield the star's brightness in each set's frames: smooth, log-normal, and 1 on average."""
    sd = math.sqrt(math.log1p(scene.starlight**2))
    rates = rng.normal(0, math.sqrt(2) / scene.starlight_sets, _STARLIGHT_WAVES)
    phases = rng.uniform(0, 2 * np.pi, _STARLIGHT_WAVES)
    within = np.arange(len(scene.sequence))[:, None] / len(scene.sequence)
    for number in count():
        normal = np.cos((number + within) * rates + phases).sum(axis=1)
        yield np.exp(sd * normal * math.sqrt(2 / _STARLIGHT_WAVES) - sd**2 / 2)
