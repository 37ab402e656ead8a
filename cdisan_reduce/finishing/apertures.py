"""Apertures one FWHM across, and the ring of their like around the star (Mawet et al. 2014)."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from photutils.geometry import circular_overlap_grid
from scipy import special

from ..geometry import Bools, Floats, Point
from ..jit import compiled

MIN_REFERENCES = 3

_PHASES = 16
_MIN_COVER = 0.6
_MOST_REFERENCES = 200


@lru_cache(maxsize=4)
def _overlaps(fwhm: float) -> Floats:
    """Return the share of the aperture in each pixel, for each phase in y and in x."""
    half = math.ceil(fwhm / 2)
    size = 2 * half + 1
    edges = -half - np.arange(_PHASES) / _PHASES
    grids = [
        [circular_overlap_grid(x, x + size, y, y + size, size, size, fwhm / 2, 1, 1) for x in edges]
        for y in edges
    ]
    return np.array(grids) / (np.pi * fwhm**2 / 4)


@partial(compiled, fastmath={"reassoc", "contract"}, inline="always")
def _aperture(planes: Floats, overlaps: Floats, x: float, y: float) -> tuple[float, float]:
    """Return the mean in an aperture and its relative weight, which is 0 if it is unusable."""
    size = overlaps.shape[2]
    column, x_phase = divmod(math.floor((x + 0.5) * _PHASES + 0.5), _PHASES)
    row, y_phase = divmod(math.floor((y + 0.5) * _PHASES + 0.5), _PHASES)
    inside = 0 <= row <= planes.shape[0] - size and 0 <= column <= planes.shape[1] - size
    if not inside or planes[row + size // 2, column + size // 2, 1] == 0:
        return np.nan, 0.0
    flux = cover = variance = 0.0
    for j in range(size):
        for i in range(size):
            share = overlaps[y_phase, x_phase, j, i]
            flux += share * planes[row + j, column + i, 0]
            cover += share * planes[row + j, column + i, 1]
            variance += share * planes[row + j, column + i, 2]
    if cover < _MIN_COVER:
        return np.nan, 0.0
    return flux / cover, cover * cover / variance


@compiled
def _rings(
    planes: Floats,
    overlaps: Floats,
    owners: NDArray[np.int32],
    xs: Floats,
    ys: Floats,
    center: Point,
    fwhm: float,
    most: int,
) -> Floats:
    out = np.full((5, len(xs)), np.nan)
    out[4] = 0
    for index in range(len(xs)):
        flux, own_weight = _aperture(planes, overlaps, xs[index], ys[index])
        out[0, index], out[1, index] = flux, own_weight
        dx, dy = xs[index] - center[0], ys[index] - center[1]
        radius = math.hypot(dx, dy)
        if own_weight == 0 or radius < fwhm - 1e-9 or most == 0:
            continue
        owner = owners[int(ys[index] + 0.5), int(xs[index] + 0.5)]
        # Touching apertures run clockwise from the source; a long ring keeps the nearest.
        step = 2 * math.asin(fwhm / 2 / radius)
        others = int(2 * math.pi / step + 1e-6) - 1
        cos, sin = math.cos(step), math.sin(step)
        count, total, mean, squares = 0, 0.0, 0.0, 0.0
        for place in range(others):
            dx, dy = cos * dx + sin * dy, cos * dy - sin * dx
            if most // 2 <= place < others - most // 2:
                continue
            x, y = center[0] + dx, center[1] + dy
            value, weight = _aperture(planes, overlaps, x, y)
            if weight == 0:
                continue
            there = owners[int(y + 0.5), int(x + 0.5)]
            if there != 0 and there != owner:
                continue
            count += 1
            total += weight
            change = value - mean
            mean += change * (weight / total)
            squares += weight * change * (value - mean)
        out[4, index] = count
        if count >= MIN_REFERENCES:
            out[2, index] = mean
            out[3, index] = math.sqrt(max(squares, 0) / (count - 1) * (1 / own_weight + 1 / total))
    return out


@dataclass(frozen=True)
class Ring:
    """For some positions, the aperture there and the other apertures at its separation.

    Attributes
    ----------
    flux, weight : ndarray
        The mean in the aperture, and its inverse variance up to a common factor.
    mean : ndarray
        The weighted mean of the others.
    noise : ndarray
        The standard deviation that their scatter implies for ``flux - mean``.
    others : ndarray
        How many there are.
    """

    flux: Floats
    weight: Floats
    mean: Floats
    noise: Floats
    others: Floats

    @property
    def snr(self) -> Floats:
        """Student's t, with ``others - 1`` degrees of freedom."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.flux - self.mean) / self.noise


@dataclass(frozen=True)
class Apertures:
    """Measures apertures on any image that has this mask, variance and star."""

    good: Bools
    variance: Floats
    center: Point
    fwhm: float

    @property
    def white_noise(self) -> float:
        """The standard deviation of an aperture's mean over independent pixels of unit noise."""
        return float(np.sqrt(np.sum(_overlaps(self.fwhm) ** 2) / _PHASES**2))

    def phase_noise(self, x: float, y: float) -> float:
        """Return how much noisier than usual an aperture is, for sitting squarely on a pixel."""
        i, j = (math.floor((at + 0.5) * _PHASES + 0.5) % _PHASES for at in (x, y))
        return float(np.sqrt(np.sum(_overlaps(self.fwhm)[j, i] ** 2))) / self.white_noise

    def measure(
        self,
        data: Floats,
        x: ArrayLike,
        y: ArrayLike,
        *,
        owners: NDArray[np.int32] | None = None,
        rings: bool = True,
    ) -> Ring:
        """Measure at `x` and `y`. A ring skips the zones of `owners` other than the source's."""
        overlaps = _overlaps(self.fwhm)
        pad = overlaps.shape[2] // 2
        planes = np.zeros((data.shape[0] + 2 * pad, data.shape[1] + 2 * pad, 3))
        for index, plane in enumerate((data, self.good, self.variance)):
            np.copyto(planes[pad:-pad, pad:-pad, index], plane, where=self.good)
        if owners is None:
            owners = np.zeros(data.shape, np.int32)
        xs, ys = (np.array(values, float, ndmin=1) for values in (x, y))
        most = _MOST_REFERENCES if rings else 0
        owners = np.pad(owners, (0, 1), mode="edge")
        return Ring(*_rings(planes, overlaps, owners, xs, ys, self.center, self.fwhm, most))


def gaussian_sigma(snr: ArrayLike, freedom: ArrayLike) -> Floats:
    """Return the Gaussian deviate that is as rare as Student's t with some degrees of freedom."""
    tail = special.stdtr(freedom, -np.abs(snr))
    return -np.sign(snr) * special.ndtri(np.maximum(tail, 1e-300))


def student_threshold(sigma: float, freedom: ArrayLike) -> Floats:
    """Return the S/N with some degrees of freedom that is as rare as a Gaussian `sigma`."""
    return -special.stdtrit(freedom, special.ndtr(-sigma))
