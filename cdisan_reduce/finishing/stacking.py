"""Derotating and combining a cube."""

import logging
import os
import warnings
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, about
from ..geometry import Floats, Point
from ..headers import record_step
from ..instrument import sky
from ..io.text import read_angles
from ..progress import progress
from .combine import LOSS_TO_MENTION, Combiner, padded_grid
from .image import (
    ImageLike,
    Planes,
    as_ccd,
    build,
    header_of,
    names_its_file,
    star_center,
    variance_of,
)

log = logging.getLogger(__name__)

_BAND_PIXELS = 2**22


def checked_angles(angles: Any, count: int) -> Floats:
    """Return one finite angle for each of `count` frames, in degrees; of a file too."""
    if isinstance(angles, str | os.PathLike):
        with about(angles):
            return checked_angles(read_angles(angles), count)
    degrees = np.atleast_1d(np.squeeze(u.Quantity(angles, u.deg).value))
    if degrees.shape != (count,):
        raise InputError(
            f"there are {degrees.size} angles for {count} frames", "Give one angle for each frame"
        )
    if not np.isfinite(degrees).all():
        raise InputError("an angle is not a number", "Give a finite angle for each frame")
    return degrees


@dataclass(frozen=True)
class Stacker:
    """A cube and the checked options of `stack`."""

    cube: CCDData
    angles: Floats
    center: Point
    adi: bool
    median: bool

    def _frame(self, data: NDArray, variance: NDArray | None, index: int) -> Planes:
        mask = None if self.cube.mask is None else self.cube.mask[index]
        return Planes.clean(data[index], mask, None if variance is None else variance[index])

    def _reference(self, data: NDArray) -> Floats:
        """Return the median of the unmasked frames, a band of rows at a time."""
        reference = np.empty(data.shape[1:])
        rows = max(1, _BAND_PIXELS // (data.shape[0] * data.shape[2]))
        for first in range(0, data.shape[1], rows):
            part = np.s_[:, first : first + rows]
            band = data[part].astype(float)
            bad = ~np.isfinite(band) | (self.cube.mask is not None and self.cube.mask[part])
            band[bad] = np.nan
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                reference[part[1]] = (np.nanmedian if bad.any() else np.median)(band, axis=0)
        return np.nan_to_num(reference)

    def combine(self, data: NDArray, shape: tuple[int, int], new_center: Point) -> Combiner:
        """Stack `data`, which is the cube's own or the same with planets added."""
        reference = self._reference(data) if self.adi else 0.0
        variance, flags = variance_of(self.cube), self.cube.flags
        combiner = Combiner(self.center, shape, new_center, median=self.median)
        with progress("Derotating", len(data)) as advance:
            for index, angle in enumerate(self.angles):
                planes = self._frame(data, variance, index)
                planes.data[...] -= reference * planes.good
                combiner.add(planes, angle, None if flags is None else flags[index])
                advance(1)
        return combiner

    def image(self, pad: bool = False) -> CCDData:
        """Stack the cube."""
        cube = self.cube
        shape, new_center = cube.shape[1:], self.center
        if pad:
            used = np.ones(shape, bool) if cube.mask is None else ~cube.mask.all(axis=0)
            shape, new_center = padded_grid(used, self.center)
        combiner = self.combine(cube.data, shape, new_center)
        if combiner.share_lost > LOSS_TO_MENTION:
            log.warning(
                "%.0f%% of the pixels turn out of the frame. Pass `pad=True` to keep them.",
                100 * combiner.share_lost,
            )
        data, good, variance, flags = combiner.result()
        header = header_of(cube)
        header["CDISPROD"] = "stack"
        header["STARX"], header["STARY"] = new_center
        header["NCOMBINE"] = (len(self.angles), "frames derotated and combined")
        if self.adi:
            header["ADI"] = ("median", "subtracted before derotation")
        if variance is not None and variance_of(cube) is None:
            header["VARFROM"] = ("scatter", "the variance is measured on the data")
        record_step(
            header,
            "stack",
            center=self.center,
            angles=f"{self.angles[0]:g} to {self.angles[-1]:g} degrees",
            adi="median" if self.adi else None,
            combine="median" if self.median else "mean",
        )
        wcs = sky.north_up(cube.wcs, self.center, new_center)
        return build(data, good, variance, flags, unit=cube.unit, wcs=wcs, header=header)


def stacker_for(cube: Any, angles: Any, center: Any, adi: str | None, combine: str) -> Stacker:
    """Check the options of `stack`."""
    ccd = as_ccd(cube, 3)
    if adi not in (None, "median"):
        raise InputError(f"there is no ADI method {adi!r}", "Give 'median', or none")
    if combine not in ("mean", "median"):
        raise InputError(f"frames cannot be combined by {combine!r}", "Give 'mean' or 'median'")
    degrees = checked_angles(angles, len(ccd.data))
    if len(degrees) < (2 if adi else 1):
        raise InputError(f"the cube has {len(degrees)} frame(s)", "Give a longer cube")
    span = np.ptp(np.unwrap(degrees, period=360))
    if adi and span < 2 * np.pi:
        log.warning(
            "The angles span only %.2g degrees, so ADI removes most of a planet. Are they radians?",
            span,
        )
    return Stacker(ccd, degrees, star_center(ccd, center), bool(adi), combine == "median")


@names_its_file
def stack(
    cube: ImageLike,
    angles: ArrayLike | os.PathLike[str],
    *,
    center: Point | None = None,
    adi: str | None = None,
    combine: str = "mean",
    pad: bool = False,
) -> CCDData:
    """Turn each frame counter-clockwise by its angle, as VIP and pyKLIP do, and combine them.

    Parameters
    ----------
    cube : CCDData, path or array
        Shape (frames, ny, nx). Masked and non-finite pixels are left out.
    angles : array-like, Quantity or path
        For each frame, the degrees that bring north up. They may wrap anywhere.
    center : pair of float, optional
        The star's x and y. By default from ``STARX`` and ``STARY``, the WCS or pixel ``n // 2``.
    adi : {None, "median"}
        Whether to subtract the median frame first.
    combine : {"mean", "median"}
        The mean is weighted by the frames' smoothed variance, if they have one.
    pad : bool
        Whether to enlarge the image, so that nothing turns out of it. The star is then at the
        middle pixel; otherwise it stays where it was.

    Returns
    -------
    CCDData
        North up. The variance is propagated, or else measured from the frames' scatter.

    Examples
    --------
    >>> cube = np.zeros((2, 9, 9))
    >>> cube[0, 4, 7] = cube[1, 1, 4] = 1  # one source, before and after the field has turned
    >>> print(f"{stack(cube, [0, 90]).data[4, 7]:.2f}")
    1.00
    """
    return stacker_for(cube, angles, center, adi, combine).image(pad)
