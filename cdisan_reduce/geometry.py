"""Places and distances on a grid of pixels."""

import numpy as np
from numpy.typing import NDArray

Point = tuple[float, float]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]


def radius_map(shape: tuple[int, ...], center: Point) -> Floats:
    """Return each pixel's distance from `center`."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    return np.hypot(x - center[0], y - center[1])


def window(shape: tuple[int, ...], x: float, y: float, radius: float) -> tuple[slice, slice]:
    """Return the part of an image that holds a circle."""
    rows, columns = (
        slice(*np.clip([np.ceil(at - radius), np.floor(at + radius) + 1], 0, size).astype(int))
        for at, size in ((y, shape[0]), (x, shape[1]))
    )
    return rows, columns
