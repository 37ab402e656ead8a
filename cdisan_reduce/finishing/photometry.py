"""The height and position of a point source, with errors from the noise on its ring."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from astropy.stats import mad_std
from scipy import optimize

from ..geometry import Bools, Floats, Point, radius_map, window
from ..instrument.psf import Psf, airy, gaussian
from .apertures import Apertures

_FIT_RADIUS = 1.75  # FWHM: the core and the first ring
# An unknown PSF is a blend of an Airy pattern and a Gaussian. These priors on the logarithm of
# its width and on the blend hold a faint source's shape, and give way to a bright one's.
_SHAPE, _SHAPE_SIGMA = np.array([0.0, 0.5]), np.array([0.015, 0.25])
_MOST_TRIALS = 400
# A fifth of the peak at the first ring, 1.6 FWHM out, covers obstructed pupils.
_FIRST_RING, _RING_HEIGHT = 1.6, 0.2


def ring_height(distance: float) -> float:
    """Return the most, of its peak, that a source's rings reach at `distance`, in FWHM."""
    return _RING_HEIGHT * (_FIRST_RING / distance) ** 3


def _blend(dx: Floats, dy: Floats, fwhm: float, share: float) -> Floats:
    return share * airy(dx, dy, fwhm) + (1 - share) * gaussian(dx, dy, fwhm)


@dataclass(frozen=True)
class Source:
    """A fitted source.

    `response` says how its height, x and y change with each of the `pixels` (rows and columns)
    that were fitted, per sigma of that pixel. `covariance` is that of the same three.
    """

    height: float
    x: float
    y: float
    psf: Psf
    pixels: np.ndarray
    response: Floats
    covariance: Floats

    def image(self, shape: tuple[int, ...]) -> Floats:
        """Return the source alone."""
        image = np.zeros(shape)
        self.psf.add(image, self.x, self.y, self.height)
        return image


def fit_source(
    data: Floats, good: Bools, sigma: Floats, at: Point, fwhm: float, psf: Psf | None = None
) -> Source:
    """Fit a source on a level of zero, within half a FWHM of `at`.

    Without `psf`, its shape is fitted too. The covariance is that for independent pixels.
    """
    x, y = at
    rows, columns = (
        axis.ravel() for axis in np.mgrid[window(data.shape, x, y, _FIT_RADIUS * fwhm)]
    )
    inside = good[rows, columns] & (np.hypot(columns - x, rows - y) <= _FIT_RADIUS * fwhm)
    rows, columns = rows[inside], columns[inside]
    values = data[rows, columns]
    top = float(np.abs(values).max()) or 1.0
    errors = np.maximum(sigma[rows, columns], 1e-6 * top)

    def shape_of(p: Floats) -> Psf:
        if psf is not None:
            return psf
        width = fwhm * float(np.exp(p[3]))
        return Psf(partial(_blend, fwhm=width, share=p[4]), width, 20 * width)

    def misfit(p: Floats) -> Floats:
        model = top * p[0] * shape_of(p).profile(columns - x - p[1], rows - y - p[2])
        pulls = (model - values) / errors
        return pulls if psf is not None else np.r_[pulls, (p[3:] - _SHAPE) / _SHAPE_SIGMA]

    count = 5 if psf is None else 3
    start = np.array([1, 0, 0, *_SHAPE])[:count]
    low = np.array([-np.inf, -fwhm / 2, -fwhm / 2, -0.7, -0.5])[:count]
    high = np.array([np.inf, fwhm / 2, fwhm / 2, 0.7, 3])[:count]
    best = optimize.least_squares(
        misfit, start, bounds=(low, high), xtol=1e-5, ftol=1e-5, max_nfev=25
    )
    response = np.linalg.pinv(best.jac)[:3, : len(rows)] * np.array([[top], [1], [1]])
    height, dx, dy = best.x[:3] * [top, 1, 1]
    pixels = np.array([rows, columns])
    return Source(height, x + dx, y + dy, shape_of(best.x), pixels, response, response @ response.T)


def fit_on_ring(data: Floats, apertures: Apertures, at: Point, psf: Psf | None) -> Source:
    """Fit a source above the level of its ring, with the errors that the ring's noise gives."""
    fwhm, good = apertures.fwhm, apertures.good
    off_ring = np.abs(radius_map(data.shape, apertures.center) - math.dist(at, apertures.center))
    away = good & (radius_map(data.shape, at) > _FIT_RADIUS * fwhm)
    ring = away & (off_ring <= fwhm / 2)
    if ring.sum() < fwhm**2:
        ring = away if away.any() else good
    relative, light = np.sqrt(apertures.variance), np.zeros(data.shape)
    # The second fit is made with the source's own wings taken off the ring.
    for _ in range(2):
        level = np.median((data - light)[ring])
        scale = mad_std(((data - light - level) / relative)[ring])
        sigma = relative * max(scale, 1e-6 * np.max(np.abs(data) / relative))
        source = fit_source(data - level, good, sigma, at, fwhm, psf)
        light = source.image(data.shape)
        if np.max(np.abs(light / sigma)[ring]) < 0.3:
            break
    pulls = np.where(good, (data - level - light) / sigma, np.nan)
    # A shape that fits badly, as a bright source's may, widens the errors.
    excess = np.mean(pulls[*source.pixels] ** 2) / (2 * np.mean(pulls[ring] ** 2) or np.inf)
    covariance = _ring_covariance(source, pulls, np.argwhere(ring), fwhm)
    return replace(source, covariance=covariance * max(1, excess))


def _ring_covariance(source: Source, pulls: Floats, places: np.ndarray, fwhm: float) -> Floats:
    """Apply the fit's linear response at empty places, so that correlated noise counts in full."""
    response, offsets = source.response, source.pixels - [[round(source.y)], [round(source.x)]]
    samples = max(len(places) / (1.5 * fwhm**2), 3)
    places = places[:: len(places) // _MOST_TRIALS + 1]
    pad = int(np.abs(offsets).max())
    rows, columns = places.T[:, :, None] + offsets[:, None, :] + pad
    stamps = np.pad(pulls, pad, constant_values=np.nan)[rows, columns]
    cover = np.isfinite(stamps) @ response[0] ** 2 / (response[0] @ response[0] or np.inf)
    usable = cover > 0.7
    if usable.sum() < 2 * fwhm**2 and usable.sum() < _MOST_TRIALS / 4:
        return source.covariance
    shifts = np.nan_to_num(stamps[usable]) @ response.T / np.sqrt(cover[usable, None])
    # The ring's level was measured too, and a scatter from few samples is uncertain.
    return shifts.T @ shifts / len(shifts) * (samples + 1) / (samples - 1) * (1 + 1 / samples)
