"""The height and position of a point source, with errors from the noise elsewhere in the image."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from astropy.stats import mad_std
from scipy import optimize, special

from ..geometry import Bools, Floats, Point, window
from ..instrument.psf import AIRY_FWHM, Psf, gaussian
from .matched import PLANE_RADIUS

FIT_RADIUS = 1.75  # FWHM: the core and the first ring
# An unknown PSF is a `_blend`. These priors on the logarithm of its width, on the share and on the
# blocked area hold a faint source's shape, and give way to a bright one's.
_SHAPE, _SHAPE_SIGMA = np.array([0.0, 0.5, 0.0]), np.array([0.015, 0.25, 0.04])
_MOST_TRIALS = 400
_LEAST_COVER = 0.7  # of a fit's squared weights must be unmasked at an empty place
# A fifth of the peak at the first ring, 1.6 FWHM out, covers obstructed pupils.
_FIRST_RING, _RING_HEIGHT = 1.6, 0.2
# A spike stands this many sigmas off its neighbours, which hold less than this share of what a
# source would give them. A fainter one cannot reach 3 sigma in the matched filter.
_SPIKE_SIGMAS, _SPIKE_SHARE = 6.0, 0.25
_ONE_PIXEL = Psf(lambda dx, dy: (np.hypot(dx, dy) < 0.5).astype(float), fwhm=1.0, reach=1.0)


def ring_height(distance: float | Floats) -> float | Floats:
    """Return the most, of its peak, that a source's rings reach at `distance`, in FWHM."""
    return _RING_HEIGHT * (_FIRST_RING / distance) ** 3


def _blend(dx: Floats, dy: Floats, fwhm: float, share: float, blocked: float) -> Floats:
    """Return a `share` of the pattern of a pupil whose middle is `blocked`, and a Gaussian."""
    # An obstruction narrows the core, which the square root undoes.
    z = np.maximum(np.hypot(dx, dy) * (AIRY_FWHM / fwhm / np.sqrt(1 + blocked)), 1e-9)
    inner = z * max(np.sqrt(abs(blocked)), 1e-9)
    field = 2 * (special.j1(z) / z - blocked * special.j1(inner) / inner) / (1 - blocked)
    return share * field**2 + (1 - share) * gaussian(dx, dy, fwhm)


@dataclass(frozen=True)
class Source:
    """A source's peak, position and shape."""

    height: float
    x: float
    y: float
    psf: Psf

    @property
    def is_spike(self) -> bool:
        """Whether it is one pixel alone."""
        return self.psf is _ONE_PIXEL

    def image(self, shape: tuple[int, ...]) -> Floats:
        """Return the source alone."""
        image = np.zeros(shape)
        self.psf.add(image, self.x, self.y, self.height)
        return image


@dataclass(frozen=True)
class Stamp:
    """The unmasked pixels around a place, and their offsets from it."""

    rows: np.ndarray
    columns: np.ndarray
    dx: Floats
    dy: Floats

    @classmethod
    def around(cls, good: Bools, at: Point, radius: float) -> "Stamp":
        """Take the pixels within `radius`."""
        rows, columns = (axis.ravel() for axis in np.mgrid[window(good.shape, *at, radius)])
        dx, dy = columns - at[0], rows - at[1]
        inside = good[rows, columns] & (np.hypot(dx, dy) <= radius)
        return cls(rows[inside], columns[inside], dx[inside], dy[inside])

    def of(self, image: np.ndarray) -> np.ndarray:
        """Return the values of an image, or of several, on these pixels."""
        return image[..., self.rows, self.columns]

    @property
    def plane(self) -> Floats:
        """The three terms of a plane."""
        return np.array([np.ones(len(self.dx)), self.dx, self.dy])

    def slopes(self, psf: Psf) -> Floats:
        """Return a source of height 1, and how it changes as it moves in x and in y."""
        step, dx, dy = 0.01, self.dx, self.dy
        along_x = psf.profile(dx - step, dy) - psf.profile(dx + step, dy)
        along_y = psf.profile(dx, dy - step) - psf.profile(dx, dy + step)
        return np.array([psf.profile(dx, dy), along_x / (2 * step), along_y / (2 * step)])

    def shape_leeway(self, fwhm: float) -> Floats:
        """Return how a source of height 1 changes with one sigma of each prior on its shape."""

        def blend(p: Floats) -> Floats:
            return _blend(self.dx, self.dy, fwhm * np.exp(p[0]), p[1], p[2])

        return np.array([blend(_SHAPE + step) - blend(_SHAPE) for step in np.diag(_SHAPE_SIGMA)])

    def response(self, templates: Floats, sigma: Floats, leeway: Floats | None = None) -> Floats:
        """Return how the amount of each template, above a plane, follows each pixel's pull.

        The patterns in `leeway` are fitted too, each with a prior of zero, give or take one.
        """
        loose = np.empty((0, len(self.dx))) if leeway is None else leeway
        design = np.concatenate([templates, self.plane, loose]) / self.of(sigma)
        priors = np.eye(len(design))[len(design) - len(loose) :]
        design = np.concatenate([design.T, priors])
        sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        inverse = np.linalg.pinv(design / sizes, 1e-9) / sizes[:, None]
        return inverse[: len(templates), : len(self.dx)]

    def trials(self, response: Floats, pulls: Floats, fwhm: float) -> Floats | None:
        """Apply each row of a `response` at empty places. Return None if there are too few.

        `pulls` is an image without sources and background, over its sigma, and NaN where masked.
        It may be several images, and each row then has weights for each.
        """
        middle = np.round([self.rows[0] - self.dy[0], self.columns[0] - self.dx[0]]).astype(int)
        images = pulls.reshape(-1, *pulls.shape[-2:])
        places = np.argwhere(np.isfinite(images).any(axis=0))
        places = places[np.hypot(*(places - middle).T) > FIT_RADIUS * fwhm]
        places = places[:: len(places) // _MOST_TRIALS + 1] - middle
        rows, columns = places[:, :1] + self.rows, places[:, 1:] + self.columns
        ny, nx = images.shape[1:]
        inside = (rows >= 0) & (rows < ny) & (columns >= 0) & (columns < nx)
        weights = response.reshape(len(response), -1)
        stamps = np.where(inside, images[:, rows % ny, columns % nx], np.nan)
        stamps = stamps.swapaxes(0, 1).reshape(len(places), weights.shape[1])
        cover = np.isfinite(stamps) @ weights[0] ** 2 / (weights[0] @ weights[0] or np.inf)
        usable = cover > _LEAST_COVER
        if usable.sum() < min(2 * fwhm**2, _MOST_TRIALS / 4):
            return None
        return np.nan_to_num(stamps[usable]) @ weights.T / np.sqrt(cover[usable, None])

    def covariance(self, response: Floats, pulls: Floats, fwhm: float) -> Floats:
        """Return the covariance of the `trials`, in which correlated noise counts in full."""
        if (shifts := self.trials(response, pulls, fwhm)) is None:
            return response @ response.T
        # A scatter from few samples is uncertain.
        samples = max(np.isfinite(pulls).sum() / (1.5 * fwhm**2), 3)
        return shifts.T @ shifts / len(shifts) * (samples + 1) / (samples - 1)


def fit_source(
    data: Floats,
    good: Bools,
    sigma: Floats,
    at: Point,
    fwhm: float,
    psf: Psf | None = None,
    *,
    plane: bool = False,
) -> Source:
    """Fit a source within half a FWHM of `at`, above a `plane` or else a level of zero.

    Without `psf`, its shape is fitted too.
    """
    stamp = Stamp.around(good, at, (PLANE_RADIUS if plane else FIT_RADIUS) * fwhm)
    values = stamp.of(data)
    if plane:
        values = values - np.median(values)
    top = float(np.abs(values).max()) or 1.0
    errors = np.maximum(stamp.of(sigma), 1e-6 * top)
    background = np.linalg.qr((stamp.plane / errors).T)[0][:, : 3 if plane else 0]

    def shape_of(p: Floats) -> Psf:
        if psf is not None:
            return psf
        width = fwhm * float(np.exp(p[3]))
        return Psf(partial(_blend, fwhm=width, share=p[4], blocked=p[5]), width, 20 * width)

    def misfit(p: Floats) -> Floats:
        model = top * p[0] * shape_of(p).profile(stamp.dx - p[1], stamp.dy - p[2])
        pulls = (model - values) / errors
        pulls -= background @ (pulls @ background)
        return pulls if psf is not None else np.r_[pulls, (p[3:] - _SHAPE) / _SHAPE_SIGMA]

    count = 6 if psf is None else 3
    start = np.array([1, 0, 0, *_SHAPE])[:count]
    low = np.array([-np.inf, -fwhm / 2, -fwhm / 2, -0.7, -0.5, -0.1])[:count]
    high = np.array([np.inf, fwhm / 2, fwhm / 2, 0.7, 3, 0.4])[:count]
    best = optimize.least_squares(
        misfit, start, bounds=(low, high), xtol=1e-5, ftol=1e-5, max_nfev=25
    ).x
    return Source(best[0] * top, at[0] + best[1], at[1] + best[2], shape_of(best))


def find_spike(data: Floats, good: Bools, at: Point, psf: Psf) -> Source | None:
    """Return the hot or cold pixel beside `at`, if there is one."""
    near, wide = (Stamp.around(good, at, radius) for radius in (1.5, max(3.5, psf.fwhm)))
    if not len(near.rows):
        return None
    level = np.median(wide.of(data))
    index = np.argmax(np.abs(near.of(data) - level))
    spike = Source(0.0, float(near.columns[index]), float(near.rows[index]), _ONE_PIXEL)
    sides = Stamp.around(good, (spike.x, spike.y), 1)
    others = sides.of(data)[np.hypot(sides.dx, sides.dy) > 0]
    if len(others) < 2:
        return None
    height, beside = near.of(data)[index] - level, others.mean() - level
    expected = float(psf.profile(np.ones(1), np.zeros(1))[0]) * height
    alone = beside / (expected or np.inf) < _SPIKE_SHARE
    stands_out = abs(height - beside) > _SPIKE_SIGMAS * mad_std(wide.of(data))
    return replace(spike, height=height - beside) if alone and stands_out else None
