"""Turning and shifting an image, with its variance, without spreading its mask."""

import math
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from ..geometry import Bools, Floats, Point
from ..instrument.psf import airy
from ..jit import compiled
from .image import Planes

_HALF = 8
_STEPS = 512
_DESIGN_FWHM = 2.8  # the image is taken to be correlated as an Airy pattern of this width


@cache
def _kernels() -> Floats:
    """Tabulate, for 2 to 16 taps, the weights that best predict a diffraction-limited image."""
    table = np.zeros((_HALF + 1, _STEPS + 1, 2 * _HALF))
    for half in range(1, _HALF + 1):
        taps = np.arange(1 - half, half + 1)
        places = np.r_[taps, np.linspace(0, 1, _STEPS + 1)]
        rows = np.ones((2 * half + 1, len(places)))
        rows[:-1] = airy(taps[:, None] - places, np.zeros(1), _DESIGN_FWHM)
        system = np.c_[rows[:, : 2 * half], np.r_[np.ones(2 * half), 0]]
        table[half, :, : 2 * half] = np.linalg.solve(system, rows[:, 2 * half :])[:-1].T
        table[half, [0, -1], : 2 * half] = taps == np.array([[0], [1]])
    return table


@compiled
def _bridge(data: Floats, variance: Floats, good: Bools) -> Bools:
    """Fill, in place, the lone bad pixels that have two good ones on each side in a line."""
    ny, nx = data.shape
    known = good.copy()
    for y in range(2, ny - 2):
        for x in range(2, nx - 2):
            if good[y, x]:
                continue
            lines, value, spread = 0, 0.0, 0.0
            for j, i in ((0, 1), (1, 0)):
                near = good[y - j, x - i] and good[y + j, x + i]
                if near and good[y - 2 * j, x - 2 * i] and good[y + 2 * j, x + 2 * i]:
                    lines += 1
                    value += 4 * (data[y - j, x - i] + data[y + j, x + i])
                    value -= data[y - 2 * j, x - 2 * i] + data[y + 2 * j, x + 2 * i]
                    spread += variance[y - j, x - i] + variance[y + j, x + i]
            if lines:
                data[y, x], variance[y, x] = value / (6 * lines), spread / (2 * lines)
                known[y, x] = True
    return known


@compiled
def _reach(known: Bools) -> NDArray[np.int64]:
    """Return how many taps a side fit on known pixels, for each square between four pixels."""
    ny, nx = known.shape
    reach = np.zeros((ny + 1, nx + 1), np.int64)
    for y in range(1, ny):
        for x in range(1, nx):
            if known[y - 1, x - 1] and known[y - 1, x] and known[y, x - 1] and known[y, x]:
                above = min(reach[y - 1, x - 1], reach[y - 1, x], reach[y - 1, x + 1])
                reach[y, x] = min(min(above, reach[y, x - 1]) + 1, _HALF)
    for y in range(ny - 1, 0, -1):
        for x in range(nx - 1, 0, -1):
            below = min(reach[y + 1, x - 1], reach[y + 1, x], reach[y + 1, x + 1])
            reach[y, x] = min(reach[y, x], min(below, reach[y, x + 1]) + 1)
    return reach


@partial(compiled, fastmath=True, inline="always")
def _weighted_sum(
    plane: Floats, top: int, left: int, down: Floats, across: Floats, taps: int
) -> float:
    total = 0.0
    for j in range(taps):
        row, line = np.uint64(top + j), 0.0
        for i in range(taps):
            line += across[i] * plane[row, np.uint64(left + i)]
        total += down[j] * line
    return total


@partial(compiled, fastmath=True)
def _resample(
    data: Floats,
    variance: Floats,
    good: Bools,
    kernels: Floats,
    transform: tuple[float, float, float, float],
    with_variance: bool,
    out: Floats,
    nearest: NDArray[np.int64],
) -> None:
    ny, nx = data.shape
    known = _bridge(data, variance, good)
    reach = _reach(known)
    cos, sin, x_origin, y_origin = transform
    across, down = np.empty(2 * _HALF), np.empty(2 * _HALF)
    for row in range(out.shape[1]):
        for column in range(out.shape[2]):
            x = x_origin + cos * column + sin * row
            y = y_origin - sin * column + cos * row
            i, j = math.floor(x + 0.5), math.floor(y + 0.5)
            if not (0 <= i < nx and 0 <= j < ny):
                continue
            nearest[row, column] = j * nx + i
            if not good[j, i]:
                continue
            left, top = math.floor(x), math.floor(y)
            half = reach[top + 1, left + 1]
            if half == 0:
                total = value = spread = 0.0
                for j in range(max(top, 0), min(top + 2, ny)):
                    for i in range(max(left, 0), min(left + 2, nx)):
                        weight = (1 - abs(x - i)) * (1 - abs(y - j)) * known[j, i]
                        total += weight
                        value += weight * data[j, i]
                        spread += weight**2 * variance[j, i]
                out[0, row, column], out[1, row, column] = value / total, spread / total**2
                continue
            x_step, y_step = (x - left) * _STEPS, (y - top) * _STEPS
            i, j = min(int(x_step), _STEPS - 1), min(int(y_step), _STEPS - 1)
            x_step, y_step = x_step - i, y_step - j
            for k in range(2 * _HALF):
                across[k] = kernels[half, i, k] * (1 - x_step) + kernels[half, i + 1, k] * x_step
                down[k] = kernels[half, j, k] * (1 - y_step) + kernels[half, j + 1, k] * y_step
            top, left = top + 1 - half, left + 1 - half
            if half == _HALF:  # A constant count lets the compiler unroll the loops.
                out[0, row, column] = _weighted_sum(data, top, left, down, across, 2 * _HALF)
            else:
                out[0, row, column] = _weighted_sum(data, top, left, down, across, 2 * half)
            if with_variance:
                for k in range(2 * _HALF):
                    across[k], down[k] = across[k] ** 2, down[k] ** 2
                out[1, row, column] = _weighted_sum(variance, top, left, down, across, 2 * half)


def turn(
    planes: Planes,
    angle: float,
    center: Point,
    shape: tuple[int, int],
    new_center: Point,
    zoom: float = 1.0,
) -> tuple[Planes, NDArray[np.int64]]:
    """Turn an image counter-clockwise about `center`, which lands on `new_center`.

    It is enlarged by `zoom`.
    A pixel of the result is good if the pixel nearest to its origin is. The kernel has sixteen
    taps a side, and fewer near the mask, so that no masked value is ever read.

    Returns
    -------
    planes : Planes
        Of `shape`. The variance is exact for noise that is independent between pixels.
    nearest : ndarray of int
        The flat index of each pixel's origin, or -1 outside the image.
    """
    cos, sin = (round(f(math.radians(angle)) / zoom, 15) for f in (math.cos, math.sin))
    transform = (
        cos,
        sin,
        center[0] - cos * new_center[0] - sin * new_center[1],
        center[1] + sin * new_center[0] - cos * new_center[1],
    )
    out, nearest = np.zeros((2, *shape)), np.full(shape, -1)
    known = planes.variance is not None
    variance = np.zeros(planes.data.shape) if planes.variance is None else planes.variance.copy()
    good = np.ascontiguousarray(planes.good)
    _resample(planes.data.copy(), variance, good, _kernels(), transform, known, out, nearest)
    return Planes(
        out[0], good.ravel()[nearest] & (nearest >= 0), out[1] if known else None
    ), nearest
