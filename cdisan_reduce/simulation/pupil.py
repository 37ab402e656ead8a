"""A telescope's pupil, and the Fourier transforms between it and the focal plane."""

import os
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..io.products import read_array
from .parameters import PROBES, Number

_LARGEST = 4096  # pixels a side
_OPEN = 0.01  # the least transmission that counts towards the pupil's extent
_ROUNDING = 1e-6  # resampling can leave a transmission this far below zero


@dataclass(frozen=True, eq=False)
class Pupil:
    """An amplitude transmission (at most 1) with its pixels' positions, in diameters."""

    transmission: NDArray[np.float64]
    x: NDArray[np.float64]
    y: NDArray[np.float64]

    @classmethod
    def circle(cls, size: int) -> Self:
        """Return a clear circle that fills `size` pixels."""
        size = Number(whole=True, at_least=8, at_most=_LARGEST).check("the pupil's size", size)
        axis = (np.arange(size) - (size - 1) / 2) / size
        return cls((np.hypot(axis, axis[:, None]) <= 0.5).astype(float), axis, axis)

    @classmethod
    def load(cls, source: ArrayLike | str | os.PathLike[str], diameter: float | None) -> Self:
        """Take a pupil from an image or a FITS file. By default D is its longer extent."""
        path = source if isinstance(source, str | os.PathLike) else None
        if path is not None:
            source = read_array(path, what="pupil")[0]
        image = np.asarray(getattr(source, "shaped", source))  # an HCIPy field is flat
        if image.ndim != 2 or max(image.shape) > _LARGEST or image.dtype.kind not in "biuf":
            raise InputError(
                f"the pupil has shape {image.shape} and type {image.dtype}",
                f"Give its amplitude transmission as a 2-D image, up to {_LARGEST} pixels a side",
                path,
            )
        image = np.where(np.isnan(image), 0, image.astype(float))  # maps are often NaN outside
        if not (np.isfinite(image).all() and image.min() > -_ROUNDING * image.max() < 0):
            cause = "the pupil is empty, or has negative or infinite values"
            raise InputError(cause, "Give its amplitude transmission, with zero outside", path)
        image = image / image.max()
        rows, columns = (np.flatnonzero(image.max(axis) > _OPEN) for axis in (1, 0))
        if diameter is None:
            extent = max(np.ptp(rows), np.ptp(columns)) + 1
            diameter = PROBES["diameter"].check("the pupil's diameter in pixels", extent)
        x = (np.arange(image.shape[1]) - (columns[0] + columns[-1]) / 2) / diameter
        y = (np.arange(image.shape[0]) - (rows[0] + rows[-1]) / 2) / diameter
        return cls(image, x, y)

    @property
    def diameter(self) -> float:
        """Pixels across D."""
        return 1 / (self.x[1] - self.x[0])

    def focus(self, field: NDArray, axis: NDArray) -> NDArray[np.complex128]:
        """Pass `field` through the pupil, to the square focal grid `axis` (lambda/D).

        A field of 1 gives 1 on the axis. A phase that rises with x moves the light towards +x.
        """
        along_x, along_y = (np.exp(-2j * np.pi * np.outer(axis, p)) for p in (self.x, self.y))
        return along_y @ (self.transmission * field) @ along_x.T / self.transmission.sum()

    def source(self, focal: NDArray, axis: NDArray, origin: tuple[float, float]) -> NDArray:
        """Return the field, centred on `origin`, that `focus` would turn into `focal`.

        That holds where the field falls on clear parts of the pupil.
        """
        along_x = np.exp(2j * np.pi * np.outer(self.x - origin[0], axis))
        along_y = np.exp(2j * np.pi * np.outer(self.y - origin[1], axis))
        cell = ((axis[1] - axis[0]) / self.diameter) ** 2
        return along_y @ focal @ along_x.T * cell * self.transmission.sum()
