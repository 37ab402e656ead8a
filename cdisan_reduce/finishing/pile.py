"""Many frames on disk, read back a band of pixels at a time."""

import tempfile
from collections.abc import Iterator

import numpy as np

from ..geometry import Floats
from ..quiet import quietly
from .image import Planes

_BAND_VALUES = 2**21  # 16 MB; the median needs a few copies of it.


class Pile:
    """Frames of one shape, with NaN where they are masked. Only a small pile stays in memory."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(8 * _BAND_VALUES)  # noqa: SIM115
        self.count, self.shape = 0, (0, 0)

    def __del__(self) -> None:
        self._file.close()

    def append(self, planes: Planes) -> None:
        """Add a frame."""
        self._file.seek(0, 2)
        self._file.write(np.where(planes.good, planes.data, np.nan).tobytes())
        self.count, self.shape = self.count + 1, planes.data.shape

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges of the flattened pixels, each with its values of shape (frames, pixels)."""
        size, step = self.shape[0] * self.shape[1], max(1, _BAND_VALUES // self.count)
        for first in range(0, size, step):
            band = np.empty((self.count, min(step, size - first)))
            for index, row in enumerate(band):
                self._file.seek(8 * (index * size + first))
                self._file.readinto(row.data)
            yield slice(first, first + step), band

    def median(self) -> Floats:
        """Return each pixel's median over the frames in which it is not masked."""
        median = np.full(self.shape, np.nan)
        for part, band in self.bands():
            missing = np.isnan(band).sum(axis=0)
            whole, holed = missing == 0, (missing > 0) & (missing < self.count)
            with quietly(RuntimeWarning):
                median.ravel()[part][whole] = np.median(band[:, whole], axis=0)
                median.ravel()[part][holed] = np.nanmedian(band[:, holed], axis=0)
        return median
