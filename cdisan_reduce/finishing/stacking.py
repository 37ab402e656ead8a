"""Derotating and combining a cube."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import ArrayLike

from ..errors import InputError, about
from ..geometry import Floats, Point
from ..headers import record_step
from ..instrument import sky
from ..io.angles import read_angles
from ..io.products import cube_parts
from ..progress import progress
from .combine import LOSS_TO_MENTION, Block, Combiner, padded_grid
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
from .pupil import checked_method, fit_pupil, record_adi

log = logging.getLogger(__name__)

Planets = Callable[[float], Floats]  # Their image in a frame that has this angle.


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
    """A cube and the checked options of `stack`.

    `parts` yields the cube in runs of frames, and `cube` is the first of them.
    """

    parts: Callable[[], Iterable[CCDData]]
    cube: CCDData
    angles: Floats
    center: Point
    adi: str | None
    modes: int | None
    median: bool

    def _blocks(self, planets: Planets | None = None) -> Iterator[Block]:
        angles = iter(self.angles)
        for part in self.parts():
            layers = (part.mask, variance_of(part), part.flags)
            for index, (data, angle) in enumerate(zip(part.data, angles, strict=False)):
                mask, variance, flags = (None if a is None else a[index] for a in layers)
                data = data if planets is None else data + planets(angle)
                yield Block(Planes.clean(data, mask, variance), angle, flags)

    def combine(
        self, shape: tuple[int, int], new_center: Point, planets: Planets | None = None
    ) -> tuple[Combiner, int | None]:
        """Stack the cube with `planets` added, and return the number of PCA's modes too."""
        blocks, modes = self._blocks(planets), None
        if self.adi:
            model = fit_pupil(self._blocks(planets), self.adi, self.modes)
            blocks = model.subtracted(blocks)
            modes = None if model.modes is None else len(model.modes)
        combiner = Combiner(self.center, shape, new_center, median=self.median)
        with progress("Derotating", len(self.angles)) as advance:
            for block in blocks:
                combiner.add(*block)
                advance(1)
        return combiner, modes

    def image(self, pad: bool = False) -> CCDData:
        """Stack the cube."""
        cube = self.cube
        shape, new_center = cube.shape[1:], self.center
        if pad:
            used = reduce(np.logical_or, (block.planes.good for block in self._blocks()))
            shape, new_center = padded_grid(used, self.center)
        combiner, modes = self.combine(shape, new_center)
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
            record_adi(header, self.adi, modes)
        if variance is not None and variance_of(cube) is None:
            header["VARFROM"] = ("scatter", "the variance is measured on the data")
        record_step(
            header,
            "stack",
            center=self.center,
            angles=f"{self.angles[0]:g} to {self.angles[-1]:g} degrees",
            adi=self.adi,
            modes=modes,
            combine="median" if self.median else "mean",
        )
        wcs = sky.north_up(cube.wcs, self.center, new_center)
        return build(data, good, variance, flags, unit=cube.unit, wcs=wcs, header=header)


def stacker_for(
    cube: Any, angles: Any, center: Any, adi: str | None, combine: str, modes: int | None = None
) -> Stacker:
    """Check the options of `stack`."""
    parts: Callable[[], Iterable[CCDData]]
    if isinstance(cube, str | os.PathLike):
        count, parts = cube_parts(cube)
    else:
        whole = as_ccd(cube, 3)
        count, parts = len(whole.data), lambda: [whole]
    checked_method(adi, modes, count)
    if combine not in ("mean", "median"):
        raise InputError(f"frames cannot be combined by {combine!r}", "Give 'mean' or 'median'")
    degrees = checked_angles(angles, count)
    if len(degrees) < (2 if adi else 1):
        raise InputError(f"the cube has {len(degrees)} frame(s)", "Give a longer cube")
    span = np.ptp(np.unwrap(degrees, period=360))
    if adi and span < 2 * np.pi:
        log.warning(
            "The angles span only %.2g degrees, so ADI removes most of a planet. Are they radians?",
            span,
        )
    first = next(iter(parts()))
    center = star_center(first, center)
    return Stacker(parts, first, degrees, center, adi, modes, combine == "median")


@names_its_file
def stack(
    cube: ImageLike,
    angles: ArrayLike | os.PathLike[str],
    *,
    center: Point | None = None,
    adi: str | None = None,
    combine: str = "mean",
    pad: bool = False,
    modes: int | None = None,
) -> CCDData:
    """Turn each frame counter-clockwise by its angle, as VIP and pyKLIP do, and combine them.

    Parameters
    ----------
    cube : CCDData, path or array
        Shape (frames, ny, nx). Masked and non-finite pixels are left out. A file is read a few
        frames at a time.
    angles : array-like, Quantity or path
        For each frame, the degrees that bring north up. They may wrap anywhere.
    center : pair of float, optional
        The star's x and y. By default from ``STARX`` and ``STARY``, the WCS or pixel ``n // 2``.
    adi : {None, "median", "pca"}
        What to subtract first: the median frame, or each frame's principal components.
    combine : {"mean", "median"}
        The mean is weighted by the frames' smoothed variance, if they have one.
    pad : bool
        Whether to enlarge the image, so that nothing turns out of it. The star is then at the
        middle pixel; otherwise it stays where it was.
    modes : int, optional
        The number of principal components. By default those above the noise, at most ten.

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
    return stacker_for(cube, angles, center, adi, combine, modes).image(pad)
