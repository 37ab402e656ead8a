"""Simulated pair-wise probe frames, and their least-squares solution, in plain NumPy."""

import numpy as np


def tags_for(pairs, halves=True):
    states = ["0", *(f"{k}{sign}" for k in range(1, pairs + 1) for sign in "+-")]
    return tuple(state + half for state in states for half in ("ab" if halves else [""]))


def fields(sets, shape=(12, 14), *, level=100.0, static=0.5, seed=0):
    """Return a speckle field for each set, of which the share `static` of the light stays."""
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=(sets + 1, *shape, 2)) @ [1, 1j] * np.sqrt(level / 2)
    return np.sqrt(static) * normal[0] + np.sqrt(1 - static) * normal[1:]


def probed_frames(field, phases, *, amplitude=20.0, planet=0.0, halves=True, photons=None):
    """Return frames in the order of `tags_for`. `photons` is the seed of photon noise.

    `phases` are degrees, (pairs,) or (pairs, ny, nx). `amplitude` broadcasts to
    (sets, pairs, ny, nx), and a vector is one for each set.
    """
    phases, amplitude = np.radians(phases), np.asarray(amplitude, float)
    units = np.exp(1j * (phases if phases.ndim == 3 else phases[:, None, None]))
    probes = (amplitude[:, None, None, None] if amplitude.ndim == 1 else amplitude) * units
    probes = np.broadcast_to(probes, (len(field), len(phases), *field.shape[1:]))
    pushes = [0, *(sign * probes[:, k] for k in range(len(phases)) for sign in (1, -1))]
    frames = np.stack([np.abs(field + push) ** 2 + planet for push in pushes], axis=1)
    frames = np.repeat(frames, 2 if halves else 1, axis=1).reshape(-1, *field.shape[1:])
    return frames if photons is None else np.random.default_rng(photons).poisson(frames) * 1.0


def least_squares_image(frames, phases):
    """Return I_p1 of frames without halves, solving each pixel with NumPy's own least squares."""
    sets = frames.reshape(-1, 2 * len(phases) + 1, frames[0].size)
    plus, minus, zero = sets[:, 1::2], sets[:, 2::2], sets[:, :1]
    amplitude = np.sqrt((plus + minus - 2 * zero).mean(axis=0) / 2)
    axes = np.column_stack([np.cos(np.radians(phases)), np.sin(np.radians(phases))])
    speckles = [
        (np.linalg.lstsq(4 * amplitude[:, [i]] * axes, (plus - minus)[:, :, i].T)[0] ** 2).sum()
        for i in range(frames[0].size)
    ]
    return (zero.mean(axis=0)[0] - np.array(speckles) / len(sets)).reshape(frames.shape[1:])
