"""How the speckles change: a new field every t0, which the frames in between mix with the last."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .model import SceneModel

Numbers = NDArray[np.int64]


def random_keys(seed: int) -> dict[str, np.uint64]:
    """Return an independent key for each use of random numbers."""
    uses = ("speckles", "detector", "jitter", "starlight", "multiplier")
    keys = np.random.SeedSequence(seed).generate_state(len(uses), np.uint64)
    return dict(zip(uses, keys, strict=True))


def sets_of(scene: SceneModel, interval: int) -> Iterator[Numbers]:
    """Yield the frames' numbers for each set of one t0."""
    for number in range(interval * scene.sets_per_t0, (interval + 1) * scene.sets_per_t0):
        yield number * len(scene.sequence) + np.arange(len(scene.sequence))


def instants(scene: SceneModel, frames: Numbers) -> Numbers:
    """Return when the frames see their speckles. Without that noise, it is as their set begins."""
    return frames if "speckle" in scene.noises else frames - frames % len(scene.sequence)


def knot_weights(scene: SceneModel, frames: Numbers) -> tuple[NDArray, NDArray]:
    """Return each frame's weights of the old and the new field, which keep the mean intensity."""
    per_t0 = scene.sets_per_t0 * len(scene.sequence)
    w = (instants(scene, frames) % per_t0 + 1) / per_t0
    norm = np.sqrt(w**2 + (1 - w) ** 2 + 2 * scene.correlation * w * (1 - w))
    return (1 - w) / norm, w / norm


def field_weights(scene: SceneModel, frames: Numbers) -> NDArray[np.float64]:
    """Return the weights of the static, the old and the new field, with shape (frames, 3)."""
    old, new = math.sqrt(1 - scene.static) * np.array(knot_weights(scene, frames))
    return np.column_stack([np.full(len(frames), math.sqrt(scene.static)), old, new])
