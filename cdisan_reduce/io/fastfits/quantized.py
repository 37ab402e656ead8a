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
    stored: NDArray, tiles: NDArray, first: int, method: int, randoms: NDArray, out: NDArray
) -> None:
    for tile in range(len(tiles)):
        scale, zero, blank = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2]
        series = int(tiles[tile, 3] - 1) % PERIOD
        place = int(randoms[series] * np.float32(500)) + first
        for pixel in range(stored.shape[1]):
            while place >= PERIOD:
                series = (series + 1) % PERIOD
                place += int(randoms[series] * np.float32(500)) - PERIOD
            value = stored[tile, pixel]
            if value == blank:
                out[tile, pixel] = np.nan
            elif method == 0:
                out[tile, pixel] = value * scale + zero
            elif method == 2 and value == _EXACT_ZERO:
                out[tile, pixel] = 0
            else:
                out[tile, pixel] = (np.float64(value) - randoms[place] + 0.5) * scale + zero
            place += 1


def restore(stored: NDArray, tiles: NDArray, first: int, method: int, dtype: np.dtype) -> NDArray:
    """Return the values of tiles whose integers, from pixel `first` on, are the rows of `stored`.

    Each row of `tiles` holds a tile's scale, its zero, the integer that means NaN, and the seed of
    its dither. `method` is 0 for no dither, or the number of the subtractive method.
    """
    values = np.empty(stored.shape, dtype)
    _restore(stored.astype(np.int32, copy=False), tiles, first, method, _randoms(), values)
    return values
