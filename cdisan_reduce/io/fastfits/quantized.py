"""Floating-point tiles that were stored as dithered integers (FITS standard 4.0, section 10.2)."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ...jit import compiled

PERIOD = 10_000
_EXACT_ZERO = -2147483646


@cache
def _randoms() -> NDArray[np.float32]:
    """Return the standard's table of random numbers (appendix I)."""
    modulus = 2**31 - 1
    seed, values = 1, []
    for _ in range(PERIOD):
        seed = 16807 * seed % modulus
        values.append(seed / modulus)
    return np.array(values, np.float32)


@compiled
def _restore(
    stored: NDArray,
    edges: NDArray[np.int64],
    scaling: NDArray[np.float64],
    settings: tuple[int, int, int],
    randoms: NDArray[np.float32],
    out: NDArray,
) -> None:
    method, seed, blank = settings
    for tile in range(len(edges) - 1):
        scale, zero = scaling[tile, 0], scaling[tile, 1]
        series = (seed + tile - 1) % PERIOD
        place = int(randoms[series] * np.float32(500))
        for pixel in range(edges[tile], edges[tile + 1]):
            value = stored[pixel]
            if value == blank:
                out[pixel] = np.nan
            elif method == 0:
                out[pixel] = value * scale + zero
            elif method == 2 and value == _EXACT_ZERO:
                out[pixel] = 0
            else:
                out[pixel] = (np.float64(value) - randoms[place] + 0.5) * scale + zero
            place += 1
            if place == PERIOD:
                series = (series + 1) % PERIOD
                place = int(randoms[series] * np.float32(500))


def restore(
    stored: NDArray,
    edges: NDArray[np.int64],
    rows: NDArray,
    settings: tuple[int, int, int],
    dtype: np.dtype,
) -> NDArray:
    """Return the values of the tiles ``stored[edges[i]:edges[i + 1]]``, which `rows` describe.

    `settings` are the dither method (0, 1 or 2), the first tile's seed, and the integer for NaN.
    """
    values = np.empty(len(stored), dtype)
    scaling = np.column_stack([rows[name].astype(np.float64) for name in ("ZSCALE", "ZZERO")])
    _restore(stored, edges, scaling, settings, _randoms(), values)
    return values
