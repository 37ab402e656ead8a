"""The star's drift on the detector, from the coherent light that moves with it.

A coronagraph hides the star itself. The maps of ``I_X+ - I_X-`` and of the probes' intensity show
the lasting speckles and the probes, and hold no planet, dark or background. They are averaged over
a few *epochs*, and each is cross-correlated with those before it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..geometry import Floats
from ..moments.moments import Moments

_MOST_EPOCHS = 24  # A steady drift needs few; a jump is smeared over one.
_LEAST_LIKENESS = 0.5  # Unrelated maps of a hundred speckles correlate by up to about 0.4.
_LEAST_DRIFT = 0.1  # FWHM; it lowers a planet's peak by under 1%.
_LEAST_SIGMA = 5
_TAPER = 0.25  # The share of the frame over which its edges, which do not move, fade out.


class Drift(NamedTuple):
    """The star's x and y in each block less those at the start, and whether to take them out."""

    offsets: Floats
    significant: bool

    @property
    def reach(self) -> float:
        """The farthest that the star got, in pixels."""
        return float(np.hypot(*self.offsets.T).max())


def _offset(spectra: NDArray, reference: NDArray, fwhm: float) -> tuple[Floats, float] | None:
    """Return how far some maps lie from the `reference`, and its error; None if they are unlike."""
    power = [np.sum(np.abs(each) ** 2, axis=(1, 2), keepdims=True) for each in (spectra, reference)]
    cross = spectra * reference.conj() / np.sqrt(power[0] * power[1]).clip(1e-300)
    shape = np.array(spectra.shape[1:])
    likeness = fft.ifft2(cross, norm="forward").real
    peaks = likeness.max(axis=(1, 2)).clip(max=1 - 1e-4)
    # These weights make the sum of the maps' correlations a log-likelihood.
    weights = np.where(peaks > _LEAST_LIKENESS, peaks / (1 - peaks**2), 0)
    if not weights.any():
        return None
    cross, total = np.tensordot(weights, cross, 1), np.tensordot(weights, likeness, 1)
    place = (np.unravel_index(total.argmax(), total.shape) + shape // 2) % shape - shape // 2.0
    waves = 2 * np.pi * np.array(np.meshgrid(*map(fft.fftfreq, shape), indexing="ij"))
    for _ in range(3):  # Newton's method, on the correlation as a Fourier series.
        turned = cross * np.exp(1j * np.tensordot(place, waves, 1))
        curvature = np.einsum("iyx,jyx,yx->ij", waves, waves, turned.real)
        if (flattest := np.linalg.eigvalsh(curvature)[0]) <= 0:
            return None
        step = np.linalg.solve(curvature, np.einsum("iyx,yx->i", waves, turned.imag))
        place -= step.clip(-0.5, 0.5)
    light = np.abs(fft.ifft2(spectra[weights.argmax()])) ** 2
    speckles = max(light.sum() ** 2 / np.sum(light**2) / fwhm**2, 1)
    return place[::-1], float(1 / np.sqrt(flattest * speckles))


class Tracker:
    """Takes the moments of the blocks in order, and follows the star. Its memory does not grow."""

    def __init__(self, sets: NDArray[np.int64], fwhm: float):
        self._middles = np.cumsum(sets) - sets / 2
        self._epochs = (self._middles / sets.sum() * _MOST_EPOCHS).astype(int)
        self._fwhm, self._added = fwhm, 0
        self._sums, self._count, self._time = np.zeros(()), np.zeros(()), np.zeros(2)
        self._reference: NDArray | None = None
        self._found: list[tuple[float, float, float, float]] = []  # time, x, y and error

    def add(self, moments: Moments) -> None:
        """Fold in the next block."""
        sums, index = moments.sums, self._added
        self._added += 1
        if moments.n_sets:
            probes = sum(sums[f"s{x}"] for x in moments.probes)
            self._sums = self._sums + np.array([sums["d1"], sums["d2"], probes])
            self._count = self._count + sums["n"]
            self._time += np.array([self._middles[index], 1]) * moments.n_sets
        if self._time[1] and self._epochs[index] not in self._epochs[index + 1 : index + 2]:
            self._register(self._sums / np.maximum(self._count, 1), self._count > 0)
            self._sums, self._count, self._time = np.zeros(()), np.zeros(()), np.zeros(2)

    def _register(self, maps: Floats, good: NDArray[np.bool_]) -> None:
        good = good & np.isfinite(maps).all(axis=0)

        def smooth(sigma: float) -> Floats:
            weight = ndimage.gaussian_filter(good.astype(float), sigma).clip(1e-3)
            return ndimage.gaussian_filter(np.where(good, maps, 0), sigma, axes=(1, 2)) / weight

        detail = smooth(self._fwhm / 4) - smooth(self._fwhm)
        detail[np.abs(detail) < 1e-9 * np.abs(maps[:, good]).max(initial=0)] = 0  # Rounding.
        inward = (1 - np.abs(np.linspace(-1, 1, n + 2)[1:-1]) for n in good.shape)
        taper = np.outer(*(np.sin(np.pi / 2 * (d / _TAPER).clip(max=1)) ** 2 for d in inward))
        spectra, time = fft.fft2(detail * taper), self._time[0] / self._time[1]
        if self._reference is None:
            self._reference, self._found = spectra, [(time, 0.0, 0.0, 0.0)]
        elif found := _offset(spectra, self._reference, self._fwhm):
            (x, y), error = found
            self._reference += ndimage.fourier_shift(spectra, (0, -y, -x))
            self._found.append((time, x, y, error))

    def result(self) -> Drift | None:
        """Return the drift, or None if the pattern did not last through most of the epochs."""
        if len(self._found) <= max(1, len(set(self._epochs)) / 2):
            return None
        time, x, y, error = np.array(self._found).T
        offsets = np.c_[np.interp(self._middles, time, x), np.interp(self._middles, time, y)]
        least = np.maximum(_LEAST_DRIFT * self._fwhm, _LEAST_SIGMA * error)
        return Drift(offsets, bool(np.any(np.hypot(x, y) > least)))
