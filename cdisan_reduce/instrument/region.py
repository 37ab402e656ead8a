"""The part of the field that the user wants kept."""

import os
from typing import Any

import numpy as np

from ..bands import Band
from ..errors import InputError
from ..geometry import Bools
from ..io.products import read_array


def load_region(region: Any, shape: tuple[int, ...], band: Band | None = None) -> Bools:
    """Return true inside a region: an image, or its file, that is zero or blank outside.

    For a `band` that is a window, the region may also be an image of the whole frame.
    """
    if region is None:
        return np.ones(shape, bool)
    path = region if isinstance(region, str | os.PathLike) else None
    given = region if path is None else read_array(path, what="region")[0]
    values: np.ndarray = np.ma.filled(np.ma.asarray(np.asanyarray(given), float), 0)
    if band is not None and values.shape == band.frame_shape:
        values = values[band.view]
    if values.shape != tuple(shape):
        raise InputError(
            f"the region has shape {values.shape}, and the image {tuple(shape)}",
            "Give `region` an image on the same pixels, which is not zero inside",
            path,
        )
    if not (inside := np.nan_to_num(np.asarray(values)) != 0).any():
        raise InputError("the region is empty", "Give an image that is not zero inside it", path)
    return inside
