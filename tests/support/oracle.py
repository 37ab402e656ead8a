"""The paper's equations in plain float64 NumPy, and simple frames to apply them to."""

import numpy as np

from support.recordings import PAPER

STATES = ("0", "1+", "1-", "2+", "2-")


def halves_of(frames, cycle):
    """Return {state: [half a, half b] or [whole]}, each of shape (sets, ny, nx)."""
    sets = np.asarray(frames, np.float64).reshape(-1, len(cycle), *frames.shape[1:])
    tags = np.array(cycle)
    return {
        state: [
            sets[:, tags == t].mean(axis=1) for t in (state, state + "a", state + "b") if t in cycle
        ]
        for state in STATES
    }


def paper_images(frames, cycle=PAPER, theta=0.0):
    """Return I_p1 and I_p2 (None without halves). A NaN costs its pixel that set."""
    halves = halves_of(frames, cycle)
    i = {state: np.mean(parts, axis=0) for state, parts in halves.items()}
    good = np.isfinite(sum(i.values()))

    def mean(values):
        return np.where(good, values, 0).sum(axis=0) / good.sum(axis=0)

    d = [i[x + "+"] - i[x + "-"] for x in "12"]
    big_d = [mean(i[x + "+"]) + mean(i[x + "-"]) - 2 * mean(i["0"]) for x in "12"]
    angle = np.radians(theta)

    def image(noise):
        speckles = sum((mean(d[k] ** 2) - noise[k]) / (8 * big_d[k]) for k in (0, 1))
        if np.any(angle):
            speckles += np.sin(angle) * mean(d[0] * d[1]) / (4 * np.sqrt(big_d[0] * big_d[1]))
        return mean(i["0"]) - speckles / np.cos(angle) ** 2

    if len(halves["0"]) == 1:
        return image([0, 0]), None
    v = {state: mean((a - b) ** 2) / 4 for state, (a, b) in halves.items()}
    return image([0, 0]), image([v[x + "+"] + v[x + "-"] for x in "12"])


def speckle_frames(
    sets, shape=(6, 7), *, cycle=PAPER, level=20.0, planet=0.0, theta=0.0, noise=0.0, seed=0
):
    """Return frames whose field is new in each set and constant within it, probed at A = 2.

    Skip frames hold nonsense. `noise` is the rms of Gaussian noise.
    """
    rng = np.random.default_rng(seed)
    field = rng.normal(size=(sets, 1, *shape, 2)) @ [1, 1j] * np.sqrt(level / 2)
    second = 1j * np.exp(1j * np.radians(theta))
    probes = {"0": 0, "1+": 1, "1-": -1, "2+": second, "2-": -second, "x": 2.5}
    probe = np.array([np.broadcast_to(probes[tag.rstrip("ab")], shape) for tag in cycle])
    frames = np.abs(field + probe * 2 * np.sqrt(level)) ** 2 + planet
    if noise:
        frames += rng.normal(0, noise, frames.shape)
    return frames.reshape(-1, *shape)
