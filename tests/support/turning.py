"""Frames with static speckles, ideal probes and a planet that turns with the sky."""

import numpy as np

from cdisan_reduce.tags import PAPER_CYCLE
from support.images import noise, spot

SHAPE, STAR, PEAK = (36, 41), (20, 18), 1e6
PROBES = {"0": 0, "1+": 1, "1-": -1, "2+": 1j, "2-": -1j}


def place(offset, angle, center=STAR):
    """Where a source is, that a counter-clockwise turn by `angle` brings to `offset`."""
    z = complex(*center) + complex(*offset) * np.exp(-1j * np.radians(angle))
    return z.real, z.imag


def frames(sets, *, angles=None, offset=(9.3, 6.4), contrast=0.0, probed=True, seed=None):
    """Return counts for a star of `PEAK`. `angles` are of sets; `seed` adds photon noise."""
    rng = np.random.default_rng(0)
    field = 7 * (noise(rng, SHAPE, 3) + 1j * noise(rng, SHAPE, 3))
    cycle = np.array([np.abs(field + 14 * probed * PROBES[tag[:-1]]) ** 2 for tag in PAPER_CYCLE])
    counts = np.tile(cycle, (sets, 1, 1, 1))
    if contrast:
        for light, angle in zip(counts, np.zeros(sets) if angles is None else angles, strict=True):
            light += contrast * PEAK * spot(SHAPE, *place(offset, angle), 3)
    if seed is not None:
        counts = np.random.default_rng(seed).poisson(counts)
    return counts.reshape(-1, *SHAPE).astype(np.float32)
