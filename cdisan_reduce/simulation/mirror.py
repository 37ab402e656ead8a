"""What the mirror does during each exposure.

A mirror's shape is a complex number: the field that it adds, in units of the first probe's.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..tags import SKIP, state_of, states_of
from .model import SceneModel

Shapes = NDArray[np.complex128]


def commands(scene: SceneModel, sets: int, rng: np.random.Generator) -> tuple[Shapes, Shapes]:
    """Return the shapes asked for before and after each frame, as arrays (sets, places).

    The two differ only in ``x`` frames, during which the mirror moves.
    """
    probes = np.exp(1j * np.radians(scene.phases))
    names, states = states_of(scene.sequence), np.append(0, np.outer(probes, [1, -1]))
    shapes = states * (1 + scene.jitter * rng.standard_normal((sets, len(states))))
    held = [place for place, tag in enumerate(scene.sequence) if tag != SKIP]
    state = np.array([names.index(state_of(scene.sequence[place])) for place in held])
    places = np.arange(len(scene.sequence))
    before = state[np.searchsorted(held, places, side="right") - 1]
    after = state[np.searchsorted(held, places) % len(held)]
    return shapes[:, before], shapes[:, after]


def exposed_shapes(scene: SceneModel, rng: np.random.Generator) -> Iterator[tuple[Shapes, NDArray]]:
    """Yield, set by set, the mean shape and its mean square in each frame and row.

    Both have shape (places, rows, 1). The mirror gets each command `lag` frames after a row begins
    its exposure, and approaches the new shape exponentially.
    """
    lag = scene.lag + scene.rolling_shutter * np.linspace(0, 1, scene.shape[0])
    places = len(scene.sequence)
    # These are the exposures' edges on the mirror's clock, which starts one set earlier.
    frame, part = np.divmod(np.arange(places, 2 * places + 1)[:, None] - lag, 1)
    frame = frame.astype(int)
    moves = _moves(scene, rng)
    window = [next(moves), next(moves)]
    for following in moves:
        window = [*window[-2:], following]
        target, gap = np.concatenate(window, axis=1)
        whole = _integrals(target, gap, 1.0, scene.settling)
        begun = _integrals(target[frame], gap[frame], part, scene.settling)
        mean, square = np.diff((whole.cumsum(axis=1) - whole)[:, frame] + begun, axis=1)[..., None]
        yield mean, square.real


def _moves(scene: SceneModel, rng: np.random.Generator) -> Iterator[Shapes]:
    """Yield each frame's target shape and the gap to it as the frame begins, from set -1 on."""
    left = math.exp(-1 / scene.settling) if scene.settling else 0.0
    shape, targets = 0j, commands(scene, 1, np.random.default_rng(0))[1][0]
    while True:
        gaps = np.empty_like(targets)
        for place, target in enumerate(targets):
            gaps[place] = shape - target
            shape = target + left * gaps[place]
        yield np.array([targets, gaps])
        targets = commands(scene, 1, rng)[1][0]


def _integrals(target: Shapes, gap: Shapes, time: NDArray | float, settling: float) -> Shapes:
    """Integrate ``target + gap exp(-t / settling)`` and its squared modulus from 0 to `time`."""
    once, twice = (-tau * np.expm1(-time / tau) if tau else 0 for tau in (settling, settling / 2))
    square = abs(target) ** 2 * time + 2 * (target * gap.conj()).real * once + abs(gap) ** 2 * twice
    return np.array([target * time + gap * once, square])
