"""Frames in memory, as users hold them."""

from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..io.wcs import wcs_cards
from ..sets import STORED_TYPES


def header_of(frames: Any, header: fits.Header | None) -> fits.Header:
    """Return `header`, or that of a CCDData, with the unit and WCS that `frames` carries."""
    meta = getattr(frames, "meta", None) if header is None else header
    found = meta.copy() if isinstance(meta, fits.Header) else fits.Header()
    if (unit := getattr(frames, "unit", None)) is not None:
        found["BUNIT"] = unit.to_string() or "1"
    if (wcs := getattr(frames, "wcs", None)) is not None:
        found.update(wcs_cards(wcs if wcs.naxis == 2 else wcs.sub(2)))
    return found


def as_cube(frames: Any) -> NDArray:
    """Return frames as a plain array (frames, ny, nx) of a type that the kernel reads."""
    try:
        if isinstance(frames, list | tuple) and frames:
            return np.concatenate([as_cube(frame) for frame in frames])
        cube = np.asarray(frames.data if hasattr(frames, "uncertainty") else frames)
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError("the frames differ in shape", "Give frames of one shape") from None
    if cube.ndim not in (2, 3) or cube.dtype.kind not in "iuf" or 0 in cube.shape[-2:]:
        raise InputError(
            f"the frames have shape {cube.shape} and type {cube.dtype}",
            "Give real numbers of shape (frames, ny, nx)",
        )
    if np.any(mask := getattr(frames, "mask", False)):
        cube = np.where(mask, np.nan, cube)
    if cube.dtype.str[1:] not in STORED_TYPES:
        cube = cube.astype(np.float64)
    return cube.reshape(-1, *cube.shape[-2:])


def check_start(place: int, cycle: tuple[str, ...]) -> int:
    """Return `place` if it lies in the cycle."""
    if not 0 <= place < len(cycle):
        raise InputError(
            f"start is {place}, outside the cycle of {len(cycle)} frames",
            f"Give a place from 0 to {len(cycle) - 1}",
        )
    return place
