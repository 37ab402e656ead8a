"""Smooth surfaces fitted to the weighted pixels of one region."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, linalg, ndimage

from ..geometry import Bools, Floats, Point, radius_map

MAX_DEGREE = 12
_RADIAL_TERMS = (0, 2, 3, 4, 6, 8, 11, 15, 20)
_MOST_PIXELS = 30_000
_PENALTY = 4.0


@dataclass(frozen=True)
class Surface:
    """A fit, what works out its variance for inverse-variance weights, and its description."""

    values: Floats
    variance: Callable[[], Floats]
    shape: str


def median_surface(data: Floats, weight: Floats) -> Surface:
    """Fit a constant: the weighted median."""
    used = weight > 0
    order = np.argsort(data[used])
    values, weights = data[used][order], weight[used][order]
    level = np.interp(weights.sum() / 2, np.cumsum(weights) - weights / 2, values)
    return Surface(
        np.full(data.shape, level), lambda: np.full(data.shape, np.pi / 2 / weights.sum()), ""
    )


def correlation_area(pull: Floats, used: Bools, fwhm: float) -> float:
    """Return how many pixels make one independent sample of a residual; 1 for white noise."""
    lag = int(np.ceil(fwhm))
    size = [fft.next_fast_len(side + 2 * lag, real=True) for side in pull.shape]
    power = np.abs(fft.rfft2(np.where(used, pull, 0), size)) ** 2
    near = np.arange(-lag, lag + 1)
    correlation = fft.irfft2(power, size)[np.ix_(near, near)]
    if not correlation[lag, lag] > 0:
        return 1.0
    correlation /= correlation[lag, lag]
    # A flexible fit eats the long lags, so the area is also extrapolated from the shortest.
    neighbours = max(correlation[lag, lag + 1] + correlation[lag + 1, lag], 0) / 2
    area = max(correlation.sum(), np.sum(neighbours ** (near**2)) ** 2)
    return float(np.clip(area, 1, 2 * fwhm**2))


def _scaled(values: Floats) -> Floats:
    return 2 * (values - values.min()) / (np.ptp(values) or 1) - 1


class SeriesFitter:
    """Least squares on a polynomial in x and y plus a smooth profile in radius.

    Terms are added while each lowers chi-squared by 4 on average, counting independent samples
    and not pixels, so that a flat image costs one term.

    Parameters
    ----------
    region : ndarray of bool
        The pixels on which the surface is wanted.
    degrees : range
        The total degrees of the polynomial to choose from.
    center : pair of float or None
        The origin of the radial profile. None leaves the profile out.
    fwhm : float
        Keeps the surface too stiff to follow a point source.
    """

    def __init__(self, region: Bools, degrees: range, center: Point | None, fwhm: float):
        self._region, self._fwhm = region, fwhm
        y, x = np.nonzero(region)
        radius = radius_map(region.shape, center or (0, 0))[region]
        self._grid = [_scaled(np.arange(float(side))) for side in region.shape[::-1]]
        self._axes = [self._grid[0][x], self._grid[1][y], _scaled(np.sqrt(radius + fwhm))]
        most = max(1, len(x) / (2 * fwhm**2))
        self._degrees = [d for d in degrees if _terms(d) <= most or d == degrees[0]]
        rings = 0 if center is None else min(np.ptp(radius) / fwhm + 1, most)
        self._radial = [count for count in _RADIAL_TERMS if count <= rings]
        self._sample = np.arange(len(x))
        if len(x) > _MOST_PIXELS:
            self._sample = np.sort(np.random.default_rng(0).choice(len(x), _MOST_PIXELS, False))
        self._design = self._basis(self._sample)
        self._area = 1.0

    def _basis(self, pixels: np.ndarray | slice) -> Floats:
        """Return one row for each term: the radial ones, then the polynomial's by degree."""
        radial, degree = self._radial[-1], self._degrees[-1]
        x, y = (legendre.legvander(axis[pixels], degree).T for axis in self._axes[:2])
        rings = legendre.legvander(self._axes[2][pixels], radial).T[1:]
        return np.array(
            [*rings, *(x[d - i] * y[i] for d in range(degree + 1) for i in range(d + 1))]
        )

    def _columns(self, radial: int, degree: int) -> np.ndarray:
        return np.r_[:radial, self._radial[-1] + np.arange(_terms(degree))]

    def _evaluate(self, coefficients: Floats) -> Floats:
        radial, degree = self._radial[-1], self._degrees[-1]
        table = np.zeros((degree + 1, degree + 1))
        powers = [(i, d - i) for d in range(degree + 1) for i in range(d + 1)]
        table[*np.transpose(powers)] = coefficients[radial:]
        x, y = (legendre.legvander(axis, degree) for axis in self._grid)
        surface = y @ table @ x.T * self._region
        surface[self._region] += legendre.legval(self._axes[2], np.r_[0, coefficients[:radial]])
        return surface

    def _variance(self, spread: Floats) -> Floats:
        parts = (slice(n, n + _MOST_PIXELS) for n in range(0, len(self._axes[0]), _MOST_PIXELS))
        variance = np.zeros(self._region.shape)
        variance[self._region] = np.concatenate(
            [np.sum((spread @ self._basis(part)) ** 2, axis=0) for part in parts]
        )
        return variance

    def __call__(self, data: Floats, weight: Floats) -> Surface:
        """Fit `data`; pixels of zero weight are left out."""
        root = np.sqrt(weight[self._region][self._sample])
        level = np.average(data, weights=weight)
        values = (data[self._region][self._sample] - level) * root
        design = self._design * root
        gram, moments = design @ design.T, design @ values
        gram[np.diag_indices_from(gram)] += 1e-12 * gram.diagonal().max() or 1.0
        samples = max(np.count_nonzero(root) / self._area, 2)
        total = values @ values or 1.0
        scores: dict[tuple[int, int], float] = {}
        factors = {}
        for radial in self._radial:
            columns = self._columns(radial, self._degrees[-1])
            lower = linalg.cholesky(gram[np.ix_(columns, columns)], lower=True)
            whitening = linalg.solve_triangular(lower, np.eye(len(columns)), lower=True)
            factors[radial] = whitening, whitening @ moments[columns]
            left = np.maximum(1 - np.cumsum(factors[radial][1] ** 2) / total, 1e-10)
            for degree in self._degrees:
                terms = radial + _terms(degree)
                if terms <= samples / 2 or not scores:
                    scores[radial, degree] = samples * np.log(left[terms - 1]) + terms * _PENALTY
        # Models that score alike are averaged, so that a little noise cannot flip the surface.
        best = min(scores, key=scores.__getitem__)
        odds = {model: np.exp((scores[best] - score) / 4) for model, score in scores.items()}
        coefficients, spread = np.zeros(len(gram)), np.zeros((0, len(gram)))
        for model, share in odds.items():
            columns = self._columns(*model)
            whitening, amplitudes = factors[model[0]]
            whitening = whitening[: len(columns), : len(columns)]
            coefficients[columns] += share * (amplitudes[: len(columns)] @ whitening)
            if model == best:
                spread = np.zeros((len(columns), len(gram)))
                spread[:, columns] = whitening
        surface = self._evaluate(coefficients / sum(odds.values())) + level * self._region
        self._area = correlation_area((data - surface) * np.sqrt(weight), weight > 0, self._fwhm)
        radial, degree = best
        shape = f"degree {degree}" + (f", {radial} radial terms" if radial else "")
        return Surface(surface, partial(self._variance, spread), shape)


def _terms(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


def mesh_fitter(
    trend: Callable[[Floats, Floats], Surface], box: int, fwhm: float
) -> Callable[[Floats, Floats], Surface]:
    """Return a fitter that lays a photutils mesh over `trend`.

    A box at the edge of a region is only partly filled, so a mesh alone misplaces a gradient
    there. The trend takes the gradient, and the mesh what is left, as far as that exceeds noise.
    """
    from photutils.background import Background2D, MeanBackground

    def fit(data: Floats, weight: Floats) -> Surface:
        base, used = trend(data, weight), weight > 0
        rows, columns = np.indices(data.shape) // box
        boxes = rows * (columns.max() + 1) + columns
        count = np.bincount(boxes.ravel(), used.ravel())
        total = np.bincount(boxes.ravel(), weight.ravel())
        full = count > 0.25 * box**2
        if full.sum() < 4:
            return base
        # The plain mean of a box of data * share is its weighted mean.
        share = weight * (count / np.where(full, total, np.inf))[boxes]
        residual, mesh = data - base.values, np.zeros(data.shape)
        for _ in range(3):
            mesh += Background2D(
                (residual - mesh) * share,
                box,
                mask=~(used & full[boxes]),
                exclude_percentile=100,
                filter_size=1,
                sigma_clip=None,
                bkg_estimator=MeanBackground(sigma_clip=None),
            ).background
        pull = (residual - mesh) * np.sqrt(weight)
        noise = np.mean(pull[used] ** 2) * correlation_area(pull, used, fwhm)
        sums = np.bincount(boxes.ravel(), (weight * residual).ravel())
        signal = np.mean(sums[full] ** 2 / total[full])
        gain = 1 - noise / signal if signal > noise else 0.0
        variance = ndimage.uniform_filter((1 / np.where(full, total, np.inf))[boxes], box)
        return Surface(
            base.values + gain * mesh,
            lambda: base.variance() + gain**2 * np.maximum(variance, 0),
            f"{base.shape}, boxes of {box} pixels",
        )

    return fit
