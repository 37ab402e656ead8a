"""The matched filter: at every pixel, the height of a point source above a local plane."""

import math

import numpy as np
from astropy.stats import mad_std
from scipy import fft

from ..geometry import Bools, Floats, window
from ..instrument.psf import Psf

PLANE_RADIUS = 2.5
"""The radius in FWHM over which the background is a plane. Fitting it costs 7% of the S/N."""

_LEAST_COVER = 0.5  # of a source's squared light must fall on unmasked pixels
# Noise with the grain of speckles calls for a filter narrower than the PSF. At 0.6 of its width
# the S/N is within a few per cent of the best, and there are half as many samples again.
_MOST_NARROWING = 0.4
_LEAST_AREA = np.pi / 4  # square FWHM for each sample: one aperture
_WEIGHT_RANGE = 1e8  # more would be lost in the rounding of the Fourier transforms


def difference_noise(data: Floats, good: Bools, variance: Floats, lag: int = 1) -> float:
    """Return the noise, over that stated, which the differences of pixels `lag` apart imply."""
    pulls = []
    for values, kept, noise in ((data, good, variance), (data.T, good.T, variance.T)):
        steps = (values[lag:] - values[:-lag]) / np.sqrt(noise[lag:] + noise[:-lag])
        pulls.append(steps[kept[lag:] & kept[:-lag]])
    return max((float(mad_std(each)) for each in pulls if len(each)), default=0.0)


def speckle_share(data: Floats, good: Bools, variance: Floats, psf: Psf) -> float:
    """Return the share of the noise that has the grain of speckles. The rest is white."""
    far_lag = max(round(psf.fwhm), 2)
    near, far = (difference_noise(data, good, variance, lag) for lag in (1, far_lag))
    neighbour = float(psf.profile(np.ones(1), np.zeros(1))[0])
    return float(np.clip((1 - (near / far) ** 2) / max(neighbour, 0.1), 0, 1)) if far else 0.0


class MatchedFilter:
    """A weighted fit of a source and a plane around each pixel, for any image with this mask.

    Parameters
    ----------
    good : ndarray of bool
        The unmasked pixels.
    variance : ndarray
        Their variance, up to a common factor.
    psf : Psf
        The shape of a source.
    grain : float
        The `speckle_share` of the noise.

    Attributes
    ----------
    covered : ndarray of bool
        Where enough of a source is unmasked for it to be measured.
    sigma : ndarray
        The noise of the heights, if the pixels are independent and have just that variance.
    """

    def __init__(self, good: Bools, variance: Floats, psf: Psf, grain: float = 0.0):
        self._shape, self._psf, self._grain = good.shape, psf, grain
        reach = self._reach = math.ceil(PLANE_RADIUS * psf.fwhm)
        self._size = [fft.next_fast_len(side + 2 * reach, real=True) for side in good.shape]
        dy, dx = self._offsets = np.indices((2 * reach + 1,) * 2) - float(reach)
        disc = np.hypot(dx, dy) <= PLANE_RADIUS * psf.fwhm
        narrow = 1 - _MOST_NARROWING * grain * (psf.fwhm > 2)
        source, kernel = (psf.profile(dx / each, dy / each) * disc for each in (1, narrow))
        terms = np.array([kernel, disc, disc * dx / reach, disc * dy / reach])
        self._kernel = (kernel - kernel[disc].mean()) * disc
        self._terms = terms
        self._spectra = [self._transform(term[::-1, ::-1]) for term in terms]

        typical = float(np.median(variance[good])) if good.any() else 1.0
        self._weight = good / np.clip(variance / typical, 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)
        cover = self.correlate(good, source**2) / np.sum(source**2)
        covered = cover >= _LEAST_COVER - 1e-9
        weights = self._transform(self._weight)

        def sums(stamp: Floats) -> Floats:
            return self._inverse(weights * self._transform(stamp[::-1, ::-1]))[covered]

        gram = np.empty((np.count_nonzero(covered), 4, 4))
        for i, j in zip(*np.triu_indices(4), strict=True):
            gram[:, i, j] = gram[:, j, i] = sums(terms[i] * terms[j])
        plane = gram[:, 1:, 1:] + 1e-9 * gram[:, 1:2, 1:2] * np.eye(3)
        shares = -np.linalg.solve(plane, gram[:, 1:, :1])[..., 0]
        mix = np.c_[np.ones(len(gram)), shares].T
        response = np.sum(mix * [sums(term * source) for term in terms], axis=0)
        power = np.sum(mix.T * gram[:, 0], axis=1)
        # In a patch no larger than a source, the plane takes all of it.
        distinct = (response > 1e-2 * gram[:, 0, 0]) & (power > 0)
        covered[covered] = distinct
        self.covered, self._mix = covered, np.full((4, *good.shape), np.nan)
        self._mix[:, covered] = mix[:, distinct] / response[distinct]
        self.sigma = np.full(good.shape, np.nan)
        self.sigma[covered] = np.sqrt(typical * power[distinct]) / response[distinct]

    def _transform(self, image: Floats | Bools) -> np.ndarray:
        return fft.rfft2(np.asarray(image, float), self._size)

    def _inverse(self, spectrum: np.ndarray) -> Floats:
        image = fft.irfft2(spectrum, self._size)[self._reach :, self._reach :]
        return image[: self._shape[0], : self._shape[1]]

    def correlate(self, image: Floats | Bools, stamp: Floats) -> Floats:
        """Return the sum around each pixel, weighted by a stamp as large as the filter."""
        return self._inverse(self._transform(image) * self._transform(stamp[::-1, ::-1]))

    def heights(self, data: Floats) -> Floats:
        """Return the peak of a source centred on each pixel, or NaN where none can be measured."""
        weighted = self._transform(np.where(self._weight > 0, data, 0) * self._weight)
        sums = [self._inverse(weighted * spectrum) for spectrum in self._spectra]
        return np.sum(self._mix * sums, axis=0)

    def height(self, data: Floats, row: int, column: int) -> float:
        """Return one of the `heights`."""
        rows, columns = part = window(self._shape, column, row, self._reach)
        top, left = rows.start - row + self._reach, columns.start - column + self._reach
        weighted = np.where(self._weight[part] > 0, data[part], 0) * self._weight[part]
        terms = self._terms[:, top : top + weighted.shape[0], left : left + weighted.shape[1]]
        return float(self._mix[:, row, column] @ np.sum(terms * weighted, axis=(1, 2)))

    @property
    def between_pixels(self) -> float:
        """The share of its height that a source shows on the nearest pixel, on average."""
        dy, dx = self._offsets
        centred, shifted = (
            np.sum(self._kernel * self._psf.profile(dx - shift, dy - shift))
            for shift in (0, np.sqrt(1 / 12))
        )
        return float(shifted / centred)

    def samples(self, used: Bools) -> float:
        """Return the number of independent heights that would measure the noise as these do."""
        dy, dx = self._offsets
        size = [2 * len(dx)] * 2
        speckles = np.abs(fft.rfft2(self._psf.profile(dx, dy), size))
        spectrum = np.abs(fft.rfft2(self._kernel, size)) ** 2
        lags = fft.irfft2(spectrum * (1 - self._grain + self._grain * speckles), size)
        near = np.arange(-self._reach, self._reach + 1)
        overlap = self.correlate(used, (lags[np.ix_(near, near)] / lags[0, 0]) ** 2)
        if not used.any():
            return 0.0
        # In a small patch the plane ties the heights together more than the kernel alone does.
        most = used.sum() / max(_LEAST_AREA * self._psf.fwhm**2, 1)
        return float(min(used.sum() ** 2 / overlap[used].sum(), most))


def white_noise(psf: Psf) -> float:
    """Return the noise of a height far from any mask, for independent pixels of unit noise."""
    reach = math.ceil(PLANE_RADIUS * psf.fwhm)
    ones = np.ones((2 * reach + 1,) * 2)
    return float(MatchedFilter(ones > 0, ones, psf).sigma[reach, reach])
