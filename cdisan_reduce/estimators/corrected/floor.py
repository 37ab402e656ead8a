"""The starlight that pixels with an area, and a band of wavelengths, hide from the probes.

The probes measure the field averaged over the pixel and the band. Its variance across both is left,
and looks like incoherent light. Let ``q`` be the field over the probe's, ``r`` the vector from the
star in pixels, ``w`` the pixel's width and ``b`` the fractional bandwidth. Then::

    floor = |P|^2 < w^2 |grad q|^2 + b^2 |r . grad q|^2 > / 12

The mean field, and its means under the windows in time, give their own gradients. What moves faster
has the same spatial spectrum as those, since the pupil sets it, so its gradient follows from its
variance. Steady incoherent light changes none of this.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import correlate1d, uniform_filter

from .blur import static_floor
from .patches import Floats, Mask, Patches, ratio

REACH = 7  # The gradient takes this many pixels on each side.
# Speckles are resolved if less than this share of the field's power is white from pixel to pixel.
_WHITE = 0.5
_FEWEST_PIXELS = 60  # About six speckles. Fewer do not tell whether they are resolved.
_NOISE_WINDOWS, _NOISE_WIDTH = 8, 7  # The windows, and the pixels across, that measure the noise.
_MENDING_ROUNDS = 8  # In filling bad pixels. A single one takes one round.
# A blur of length L hides 1 + this times (k L)^2 of its lowest order, for a pupil's spectrum.
_HIGHER_ORDER = 0.1
# These are empirical. The pixels over which the turn of the field's phase, and the level of the
# speckles, are averaged. The likely relative errors of the static and of the moving field's floor,
# how they grow with the square of the share that a band hides: in all, and for weak probes.
_TURN_WIDTH, _HALO_WIDTH = 4, 6
_DOUBT, _MOVING_DOUBT, _BLUR_DOUBT, _UNSEEN_DOUBT = 0.05, 0.08, 0.7, 4
_SATURATED = 0.55  # The lowest order overstates a larger share than this.
_CHECKER = np.array([1, -4, 6, -4, 1]) / 70**0.5  # On both axes, it passes only white noise.
_CUBIC = np.array([-1, 4, 0, 4, -1]) / 6


def _stencil() -> Floats:
    """Return the weights of a gradient that is true up to 2.5 radians a pixel.

    A probe a quarter of the pupil off centre reaches that at 2.2 pixels per lambda/D. A pixel blurs
    a ripple by ``sinc(k / 2)`` and hides the rest of its power, so the gradient is sharpened to
    give just that.
    """
    k, steps = np.linspace(0.01, 2.5, 100), np.arange(1, REACH + 1)
    wanted = np.sqrt(12 * (np.sinc(k / (2 * np.pi)) ** -2 - 1))
    weight = (1 / k / (1 + k**2))[:, None]
    half = np.linalg.lstsq(2 * np.sin(np.outer(k, steps)) * weight, wanted[:, None] * weight)[0]
    return np.concatenate([-half[::-1, 0], [0], half[:, 0]])


_STENCIL = _stencil()
NOISE_GAIN = float(_STENCIL @ _STENCIL)


class Field(NamedTuple):
    """What the probes measured, as an ideal mirror would have shown it. Pixels come last.

    Attributes
    ----------
    mean, denominator : ndarray
        ``<d_X>`` and ``D_X``, shape (pairs, ny, nx).
    changes : ndarray
        The mean of ``d_X`` under each window, less `mean`: shape (windows, pairs, ny, nx).
    inverse : ndarray
        The map from ``d_X`` to the field's two components, shape (pairs, 2, ny, nx).
    variance : ndarray
        That of the field from set to set, noise included.
    noise : ndarray
        The most that noise can add to it, by the halves; infinite without them.
    """

    mean: Floats
    denominator: Floats
    changes: NDArray[np.float32]
    inverse: Floats
    variance: Floats
    noise: Floats

    @property
    def static(self) -> Floats:
        """The intensity of the mean field."""
        return (np.einsum("kyx,kayx->ayx", self.mean, self.inverse) ** 2).sum(axis=0)


def _mended(planes: NDArray, known: Mask) -> NDArray:
    """Return images whose unknown pixels are interpolated."""
    if known.all():
        return planes
    planes = np.where(known, planes, 0)
    rows, columns = np.nonzero(~known)
    offsets, (ny, nx) = np.arange(-2, 3)[:, None], known.shape
    across = (rows + offsets).clip(0, ny - 1), (columns + offsets).clip(0, nx - 1)
    for _ in range(_MENDING_ROUNDS):
        near = planes[..., across[0], columns] + planes[..., rows, across[1]]
        planes[..., rows, columns] += 0.8 * (_CUBIC @ near / 2 - planes[..., rows, columns])
    return planes


def _gradient(planes: NDArray) -> NDArray:
    """Return the slopes along x and y, on a new first axis. Slopes go on beyond the edges."""
    slopes = []
    for axis in (-1, -2):
        pads = [(REACH * (k == axis),) * 2 for k in range(-planes.ndim, 0)]
        padded = np.pad(planes, pads, "reflect", reflect_type="odd")
        inner = (..., slice(REACH, -REACH), *[slice(None)] * (-1 - axis))
        slopes.append(correlate1d(padded, _STENCIL, axis)[inner])
    return np.array(slopes)


def _products(a: NDArray, b: NDArray) -> Floats:
    """Return the xx, xy and yy parts of the product of two gradients (2, 2, ny, nx)."""
    parts = a[0] * b[0], (a[0] * b[1] + a[1] * b[0]) / 2, a[1] * b[1]
    return np.array([part.sum(axis=0) for part in parts])


def _twist(field: NDArray, slope: NDArray) -> Floats:
    """Return the power of a field times the gradient of its phase."""
    return field[0] * slope[:, 1] - field[1] * slope[:, 0]


class Floor:
    """The floor for any pixel and band.

    Parameters
    ----------
    field : Field
    gram : ndarray
        That of the windows.
    known, usable : ndarray of bool
        The pixels that were measured at all, and those of them that the probes reach.
    radius : ndarray
        The x and y of each pixel from the star.

    Attributes
    ----------
    resolved : bool
        Whether speckles span several pixels. If not, there is no gradient to measure.
    moves : bool
        Whether the windows show speckles that move, and not just noise.
    windows, share, noise_share : ndarray
        The windows that hold sets, and their shares of the sets and of one set's noise.
    static, fields, noise : ndarray
        The mean field, its change under each of those windows, and its noise in one set.
    slope, slopes, fall : ndarray
        The gradients of the first two, and how fast the probes fall off. x and y come first.
    """

    def __init__(self, field: Field, gram: Floats, known: Mask, usable: Mask, radius: Floats):
        self.resolved = self.moves = False
        if usable.sum() < _FEWEST_PIXELS or min(usable.shape) <= REACH:
            return
        self._usable, self.radius = usable, radius
        self._inverse = np.where(usable, field.inverse, 0).astype(np.float32)
        sets = gram.sum(axis=1)
        self.windows = np.flatnonzero(sets > 0) if sets.sum() > 1 else np.arange(0)
        self.sets = float(sets.sum())
        self.share = sets[self.windows] / sets.sum()
        # A window's mean has this share of one set's noise, once the overall mean is taken off.
        self.noise_share = gram.diagonal()[self.windows] / sets[self.windows] ** 2 - 1 / sets.sum()
        mean = _mended(field.mean, known)
        self._known = known
        changes = _mended(field.changes[self.windows], known)

        self._static_noise = self._white(mean[None])
        some = slice(None, None, 1 + len(changes) // _NOISE_WINDOWS)
        weights = np.sqrt(self.share[some]).astype(np.float32)[:, None, None, None]
        noise = self.share[some] @ self.noise_share[some]
        self.noise = ratio(self._white(changes[some] * weights), noise)
        self.static, self.fields = self._field(mean), self._field(changes)
        self._slow = np.tensordot(self.share, (self.fields**2).sum(axis=1), 1)
        self._slow_noise = self.noise * (self.share @ self.noise_share)
        power = (self.static**2).sum(axis=0)
        self._white_shares = [
            1 - float(ratio(*(each[usable].sum() for each in (total - white, total))))
            for total, white in ((power, self._static_noise), (self._slow, self._slow_noise))
        ]
        self.resolved, self.moves = min(self._white_shares) < _WHITE, self._white_shares[1] < _WHITE
        # Fine speckles leak into the measure of white noise, and drift into that of the halves.
        self.noise = np.fmin(self.noise, np.maximum(field.noise, 0))
        self._slow_noise = self.noise * (self.share @ self.noise_share)
        self._static_noise = np.fmin(self._static_noise, np.maximum(field.noise, 0) / sets.sum())
        if self.resolved:
            self._measure(field, mean, changes, _mended(field.denominator, known))

    def _field(self, differences: NDArray) -> NDArray:
        return np.einsum("...kyx,kayx->...ayx", differences, self._inverse)

    def _white(self, samples: NDArray) -> Floats:
        """Return the power of the field that is white from pixel to pixel, summed over samples."""
        rough = (correlate1d(correlate1d(samples, _CHECKER, -1), _CHECKER, -2) ** 2).sum(axis=0)
        rough[:, [0, 1, -2, -1]] = rough[:, :, [0, 1, -2, -1]] = 0
        inside = np.pad(self._usable[2:-2, 2:-2] * 1.0, 2)
        size = 1, _NOISE_WIDTH, _NOISE_WIDTH
        around = uniform_filter(inside, _NOISE_WIDTH)
        rough = uniform_filter(rough * inside, size) / np.maximum(around, 1 / _NOISE_WIDTH**2)
        return np.maximum(rough * (self._inverse**2).sum(axis=1), 0).sum(axis=0)

    def _measure(self, field: Field, mean: NDArray, changes: NDArray, denominator: Floats) -> None:
        tilt = ratio(_gradient(denominator), denominator * self._usable).astype(np.float32)
        # White noise of unit power in the field adds this to the products of its gradient.
        self.white = _products(tilt, tilt) / len(mean)
        self.white[::2] += NOISE_GAIN

        def gradient(differences: NDArray) -> NDArray:
            return self._field(_gradient(differences) - tilt * differences)

        self._measured, self.slope = (mean, denominator), gradient(mean)
        self._static = _products(self.slope, self.slope) - self.white * self._static_noise
        self.slopes = [gradient(each) for each in changes]
        slow, twist = -self.white * self._slow_noise, 0.0
        for share, field_k, slope in zip(self.share, self.fields, self.slopes, strict=True):
            slow += share * _products(slope, slope)
            twist += share * _twist(field_k, slope)

        # The spectrum is the same everywhere, but for the fall of the probes at their edges. The
        # moving field tells it best, as far as it stands above the noise.
        self.fall = -tilt.mean(axis=1) / 2
        edges = _products(self.fall[:, None], self.fall[:, None])
        powers = np.array(
            [(self.static**2).sum(axis=0) - self._static_noise, self._slow - self._slow_noise]
        )
        weights = np.maximum(1 - np.array(self._white_shares), 0) ** 4 * [1, len(changes) / 2]
        # Wind cancels within a window, but for what crosses the pupil's edge, which is finer.
        moved = np.where(self._usable, field.variance - self.noise, 0).sum()
        weights[1] *= (
            min(float(ratio(powers[1].sum(), moved * (self.share @ self.noise_share))), 1) ** 2
        )
        weights = ratio(weights, powers[:, self._usable].sum(axis=1))
        power = np.tensordot(weights, powers, 1)
        both = weights[0] * self._static + weights[1] * slow - edges * power
        spectrum = ratio(both[:, self._usable].sum(axis=1), power[self._usable].sum())
        self._spectrum = spectrum[:, None, None] + edges
        fast = np.where(self._usable, field.variance, 0) - self.noise - powers[1]
        speckles = powers[0] + np.where(self._usable, field.variance, 0) - self.noise
        self._halo = Patches(power.shape, _HALO_WIDTH).mean(speckles, self._usable * 1.0)
        self._moving = slow + self._spectrum * fast * bool(len(changes))

        patches, twist = Patches(power.shape, _TURN_WIDTH), weights[1] * twist
        twist += weights[0] * _twist(self.static, self.slope)
        self._turn = patches.spread(ratio(patches.gather(twist), patches.gather(power)))

    def parts(self, products: Floats) -> Floats:
        """Return the floors of unit ``w^2`` and of unit ``b^2``, for some products of gradients."""
        (xx, xy, yy), (x, y) = products, self.radius
        return np.stack(np.broadcast_arrays(xx + yy, x * x * xx + 2 * x * y * xy + y * y * yy)) / 12

    def factors(self, bandwidth: float) -> Floats:
        """Return the factors by which the two `parts` grow beyond the lowest order.

        A band blurs a ripple as a pixel does, but along the radius and by a length that varies.
        So this goes by the mean spectrum: ``k^4 / k^2`` is about twice ``k^2``.
        """
        radial = 12 * self.parts(self._spectrum)[1]
        return np.array(
            [np.ones_like(radial), 1 + _HIGHER_ORDER * bandwidth**2 * np.maximum(radial, 0)]
        )

    def maps(self, bandwidth: float) -> Floats:
        """Return the mean floors of unit ``w^2`` and ``b^2``, near some bandwidth."""
        return self.parts(self._static + self._moving) * self.factors(bandwidth) * self._usable

    def level(self, pixel: float, band: float) -> tuple[Floats, Floats]:
        """Return the mean floor, with that of the mean field to all orders, and its variance."""
        if not (pixel or band):
            return np.zeros(self._usable.shape), np.zeros(self._usable.shape)
        rest = self.parts(self._moving - self.white * self._static_noise) * self.factors(band)
        static, unseen = static_floor(
            *self._measured, self._inverse, self._known, self.radius, pixel, band
        )
        moving = np.tensordot([pixel**2, band**2], rest, 1)
        level = (static + moving) * self._usable
        blur = np.clip(band**2 * self.parts(self._spectrum)[1], 0, 1)
        doubts = (
            _DOUBT * static,
            _MOVING_DOUBT * moving,
            _BLUR_DOUBT * np.minimum(blur, _SATURATED) ** 2 * level,
            np.minimum(_UNSEEN_DOUBT * blur**2, 1) * unseen * self._halo,
        )
        return level, np.square(doubts).sum(axis=0)

    def levers(self) -> Floats:
        """Return the derivative of each of the two `parts` by the gradient of the field."""
        radial = (self.radius[:, None] * self.slope).sum(axis=0)
        return np.array([self.slope, self.radius[:, None] * radial]) / 6

    def lean(self, pixel: float, band: float) -> Floats:
        """Return how the floor changes with each component of the moving field.

        Probes that are off the pupil's centre have a phase that turns across the image. So a
        change of the field changes its gradient too, and with it the floor under a static speckle.
        """
        lever = np.tensordot([pixel**2, band**2], self.levers(), 1)
        turned = np.stack([lever[:, 1], -lever[:, 0]], axis=1)
        return (self._turn[:, None] * turned + self.fall[:, None] * lever).sum(axis=0)

    @cached_property
    def changes(self) -> NDArray[np.float32]:
        """How the two `parts` differ from window to window: (windows, 2, ny, nx)."""
        parts = [self.parts(_products(each, each + 2 * self.slope)) for each in self.slopes]
        return np.array(parts, np.float32)

    def taken_from(self, series: NDArray, counts: NDArray, pixel: float, band: float) -> NDArray:
        """Return an image's sums under the windows, without the changes of the floor."""
        if not len(self.windows):
            return series
        amounts = np.reshape([pixel**2, band**2], (2, 1, 1)) * self.factors(band)
        changes = (self.changes * amounts).sum(axis=1)
        series = series.copy()
        series[self.windows] -= counts[self.windows] * changes
        return series
