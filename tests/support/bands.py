"""Small recordings with planets, for the tests of bands."""

import numpy as np


def spot(shape, x, y, fwhm=3.0):
    rows, columns = np.indices(shape)
    return np.exp2(-4 * ((columns - x) ** 2 + (rows - y) ** 2) / fwhm**2)


def frames(seed=0, shape=(12, 16), sets=40, light=0.0):
    rng = np.random.default_rng(seed)
    field = rng.normal(0, 5, (sets, 1, *shape, 2)) @ [1, 1j]
    probes = np.repeat([0, 20, -20, 20j, -20j], 2)[:, None, None]
    return rng.poisson(abs(field + probes) ** 2 + light).reshape(-1, *shape).astype("u2")
