"""What stays fixed in the pupil while the sky turns: a median frame, or principal components."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits

from ..errors import InputError
from ..geometry import Floats
from .combine import Block
from .noise import smooth_variance
from .pile import Pile

METHODS = ("median", "pca")
# More components than this take much of a planet, unless the user knows better.
MOST_DEFAULT_MODES = 10
# Consecutive frames of a longer cube are averaged to this many before their components are found,
# so that the cost grows only as the cube does.
_MOST_LIBRARY_FRAMES = 500


@dataclass(frozen=True)
class PupilModel:
    """The light to take out of each frame.

    Attributes
    ----------
    typical : ndarray
        The median frame; with `modes`, the mean frame, which stands in for masked pixels.
    modes : ndarray or None
        Orthonormal components, of shape (modes, pixels), of the frames divided by `noise`.
    noise : ndarray or float
        The standard deviation of each pixel, where the frames have one.
    """

    typical: Floats
    modes: Floats | None = None
    noise: Floats | float = 1.0

    def subtracted(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Yield the blocks without that light."""
        for block in blocks:
            planes, light = block.planes, self.typical
            if self.modes is not None:
                filled = np.where(planes.good, planes.data, light) / self.noise
                light = (self.modes @ filled.ravel() @ self.modes).reshape(light.shape) * self.noise
            yield block._replace(planes=replace(planes, data=(planes.data - light) * planes.good))


def checked_method(method: str | None, modes: int | None, frames: int) -> None:
    """Refuse a method of ADI that does not exist, or that `frames` frames cannot bear."""
    if method not in (None, *METHODS):
        raise InputError(f"there is no ADI method {method!r}", "Give 'median', 'pca', or none")
    if modes is not None and method != "pca":
        raise InputError("only PCA has modes", "Pass `adi=pca`, or leave `modes` out")
    most = min(frames, _MOST_LIBRARY_FRAMES // 2) - 1
    if modes is not None and not (isinstance(modes, int | np.integer) and 1 <= modes <= most):
        raise InputError(
            f"{modes} modes cannot be taken from {frames} frames", f"Give `modes` from 1 to {most}"
        )


def record_adi(header: fits.Header, method: str, modes: int | None) -> None:
    """Say in a header what was subtracted."""
    header["ADI"] = (method, "subtracted before derotation")
    if modes is not None:
        header["ADIMODES"] = (modes, "principal components")


def _modes_above_noise(powers: Floats, pixels: int) -> int:
    """Count the components that pass the threshold of Gavish & Donoho (2014, equation 5)."""
    ratio = min(len(powers), pixels) / max(len(powers), pixels)
    factor = np.polyval([0.56, -0.95, 1.82, 1.43], ratio)
    above = np.count_nonzero(powers > factor**2 * np.median(powers))
    return int(np.clip(above, 1, MOST_DEFAULT_MODES))


def _components(pile: Pile, noise: Floats, modes: int | None) -> PupilModel:
    """Find the components from the frames' inner products (Soummer et al. 2012).

    As in VIP, the frames are not centred, so the first component is close to the mean frame.
    """
    starts = np.arange(0, pile.count, -(-pile.count // _MOST_LIBRARY_FRAMES))
    mean = np.zeros(pile.shape)

    def library() -> Iterator[tuple[slice, Floats]]:
        for part, band in pile.bands():
            known = ~np.isnan(band)
            mean.ravel()[part] = np.nansum(band, axis=0) / np.maximum(known.sum(axis=0), 1)
            band = np.where(known, band, mean.ravel()[part]) / noise.ravel()[part]
            yield part, np.add.reduceat(band, starts)

    powers, mixtures = np.linalg.eigh(sum(band @ band.T for _, band in library()))
    count = modes or _modes_above_noise(powers, int(np.count_nonzero(mean)) or 1)
    # A power within rounding of zero belongs to no direction.
    kept = np.flatnonzero(powers > len(powers) * np.finfo(float).eps * powers[-1])[-count:]
    weights = (mixtures[:, kept] / np.sqrt(powers[kept])).T
    return PupilModel(mean, np.hstack([weights @ band for _, band in library()]), noise)


def fit_pupil(blocks: Iterable[Block], method: str, modes: int | None = None) -> PupilModel:
    """Model the frames by their median or, with `method` ``pca``, their first `modes` components.

    By default those are the components that stand above the noise, from one to ten.
    """
    pile, variance, count = Pile(), np.zeros(()), np.zeros(())
    for block in blocks:
        planes = block.planes
        pile.append(planes)
        if planes.variance is not None:
            variance, count = variance + planes.variance, count + planes.good
    if method == "median":
        return PupilModel(np.nan_to_num(pile.median()))
    noise = np.ones(pile.shape)
    if count.any():
        noise = np.sqrt(smooth_variance(variance / np.maximum(count, 1), count > 0))
    return _components(pile, noise, modes)
