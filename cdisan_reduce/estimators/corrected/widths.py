"""The width of the pixels and of the band, measured on the floor that they leave.

The floor changes as the speckles move, and so the image does from window to window. Steady light
takes no part in that regression, so planets and discs cannot sway it.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from .floor import Floor
from .patches import Floats, Mask, Patches, ratio

GIVEN, MEASURED, ASSUMED = "given", "measured", "assumed"

_FEWEST_WINDOWS = 10  # Each pixel spends four on its own errors.
_BLOCK = 4  # Pixels across the blocks whose errors count as independent: about a speckle.
_SMOOTH = 2.5  # pixels. What varies more slowly in the image may be a disc, and is no evidence.
_MOST = 4.0, 0.5**2  # The largest plausible squares of the two widths.
# The rest are empirical.
_SLOPE_DOUBT = 0.1  # The relative error to allow the regression's slopes, in choosing widths.
_WIDENED = 2  # And the factor of their variance, as neighbouring blocks share some errors too.
_PRICE = 12  # The chi-square that a freely fitted width must gain: 3.5 sigma.
_POINT_PRICE = 4  # And that which pixels without an area must gain, since no camera has them.
_TELLING = 0.3  # The error of the pixel's area below which it counts as measured.
_OUTLYING = 3  # sigmas. A pixel of the image that is further out may be a planet.


class Widths(NamedTuple):
    """The pixel's width and the fractional bandwidth, and the floor that they leave.

    Attributes
    ----------
    pixel, band : float
    sources : tuple of str
        For each, whether it was given, measured or assumed.
    floor, variance : ndarray
        The floor, and its mean square error.
    hint : float
        A bandwidth that the image suggests, although it could not be measured; or zero.
    """

    pixel: float
    band: float
    sources: tuple[str, str]
    floor: Floats
    variance: Floats
    hint: float


class _Normal(NamedTuple):
    """Normal equations for the squares of the two widths, whose `matrix` is their precision."""

    matrix: Floats
    score: Floats

    @classmethod
    def of(cls, matrices: Floats, scores: Floats) -> "_Normal":
        """Pool equations for each pixel. Their scatter between blocks gives the errors."""
        total = matrices.sum(axis=(-2, -1))
        scale = np.sqrt(np.maximum(total.diagonal(), 0))
        if not (scale.all() and abs(total[0, 1]) < scale.prod()):
            return cls(np.zeros((2, 2)), np.zeros(2))
        best = np.linalg.solve(total, scores.sum(axis=(-2, -1)))
        left = scores - np.einsum("abyx,b->ayx", matrices, best)
        for axis in (1, 2):
            left = np.add.reduceat(left, np.arange(0, left.shape[axis], _BLOCK), axis)
        spread = np.linalg.solve(total, left.reshape(2, -1))
        covariance = _WIDENED * spread @ spread.T + np.diag((_SLOPE_DOUBT * best) ** 2)
        precision = np.linalg.inv(covariance + 1e-12 * np.diag(_MOST) ** 2)
        return cls(precision, precision @ best)

    def misfit(self, squares: Floats) -> float:
        """Return the chi-square, less a constant."""
        return float(squares @ self.matrix @ squares - 2 * self.score @ squares)

    def solved(self, fixed: list[float | None]) -> tuple[Floats, Floats]:
        """Return the squares that fit best where they are not `fixed`, and their covariance."""
        free = np.array([value is None for value in fixed])
        squares = np.array([value or 0.0 for value in fixed])
        covariance, both = np.zeros((2, 2)), np.ix_(free, free)
        covariance[both] = np.linalg.inv((self.matrix + np.diag(np.power(_MOST, -2)))[both])
        squares += covariance @ (self.score - self.matrix @ squares)
        return np.where(free, squares.clip(0, _MOST), squares), covariance


def _in_time(floor: Floor, errors: Floats, usable: Mask, bandwidth: float) -> _Normal:
    """Regress the image under each window on the floor's two parts."""
    count = len(floor.windows)
    if count < _FEWEST_WINDOWS:
        return _Normal(np.zeros((2, 2)), np.zeros(2))
    root = np.sqrt(floor.share)[:, None]
    fields = floor.fields[:, :, usable].astype(float)
    columns = [root * np.ones(usable.sum()), *(root * fields.swapaxes(0, 1))]
    columns += [root * (fields**2).sum(axis=1)]
    both = np.concatenate(
        [floor.changes()[:, :, usable], errors[floor.windows][:, None, usable]], 1
    )
    both = both * root[..., None]
    # Any error in a pixel's other corrections goes with its own field, so that is taken out.
    for k, column in enumerate(columns):
        column = column * ratio(1, np.linalg.norm(column, axis=0))
        both -= column[:, None] * np.einsum("kp,kap->ap", column, both)
        columns[k + 1 :] = [c - column * (column * c).sum(axis=0) for c in columns[k + 1 :]]
    products = np.zeros((3, 3, *usable.shape))
    products[..., usable] = np.einsum("kap,kbp->abp", both, both)

    # The noise of the neighbouring pixels is in the gradients, and would flatten the slopes.
    x, y = floor.radius
    slope = floor.slope
    levers = np.array([slope, np.array([x, y])[:, None] * (x * slope[0] + y * slope[1])]) / 6
    noise = floor.noise / 2 * (floor.share @ floor.noise_share) * (1 - len(columns) / count)
    matrices = (
        products[:2, :2] - np.einsum("aicyx,bicyx->abyx", levers, levers) * noise * floor.gain
    )
    moving = np.zeros(usable.shape)
    moving[usable] = products[2, 2][usable]
    weight = ratio(usable, Patches(usable.shape, 1.0).mean(moving, usable * 1.0))
    factors = floor.factors(bandwidth)
    return _Normal.of(
        matrices * factors * factors[:, None] * weight, products[2, :2] * factors * weight
    )


def _in_space(maps: Floats, image: Floats, usable: Mask) -> _Normal:
    """Regress the fine structure of the image on that of the floor's two parts."""
    both = np.where(usable, [*maps, image], 0)
    kept = usable * 1.0
    for _ in range(3):
        rough = (both - Patches(image.shape, _SMOOTH).mean(both, kept)) * usable
        products = rough[:, None] * rough * kept
        total = products.sum(axis=(2, 3))
        fitted = np.linalg.lstsq(total[:2, :2], total[:2, 2:])[0]
        left = abs(rough[2] - np.tensordot(fitted[:, 0], rough[:2], 1))
        kept = usable * 1.0 * (left <= _OUTLYING * np.quantile(left[usable], 0.68))
    return _Normal.of(products[:2, :2], products[2, :2])


def _simplest(evidence: _Normal, given: list[float | None], free: bool) -> tuple[Floats, Floats]:
    """Return the plainest squares that the evidence allows, and the covariance of fitted ones."""
    pixels: dict[float | None, float] = {1.0: 0, 0.0: _POINT_PRICE} | (
        {None: _PRICE} if free else {}
    )
    bands: dict[float | None, float] = {0.0: 0, None: _PRICE}
    choices: list[dict[float | None, float]] = [
        options if value is None else {value**2: 0}
        for value, options in zip(given, (pixels, bands), strict=True)
    ]
    fits = []
    for (pixel, first), (band, second) in product(*(choice.items() for choice in choices)):
        solution = evidence.solved([pixel, band])
        fits.append((evidence.misfit(solution[0]) + first + second, solution))
    return min(fits, key=lambda fit: fit[0])[1]


def fit_widths(
    floor: Floor, errors: Floats, image: Floats, usable: Mask, given: list[float | None]
) -> Widths:
    """Return the widths that are not `given`, and the floor.

    `errors` is the image under each window less its mean, and `image` still holds the floor. Where
    the speckles do not move enough to tell, pixels are taken to be 1 wide unless the image clearly
    lacks their floor, and the band is taken to be narrow.
    """
    evidence, hint = _Normal(np.zeros((2, 2)), np.zeros(2)), 0.0
    if None in given:
        evidence = _in_time(floor, errors, usable, 0.0)
    squares, covariance = _simplest(evidence, given, free=True)
    factors = floor.factors(squares[1] ** 0.5)
    if given[1] is None:  # The regression's slope holds the higher orders too.
        for _ in range(3):
            growth = np.average(factors[1], weights=np.maximum(floor.maps(0)[1], 0) + 1e-300)
            factors = floor.factors((squares[1] / growth) ** 0.5)
        squares[1] /= growth
    unknown = evidence.solved([None if value is None else value**2 for value in given])[1]
    maps = floor.maps(squares[1] ** 0.5)
    # A bandwidth is as well known as the pixel's area is, if its floor is.
    worth = np.array([1, ratio(maps[1].sum(), maps[0].sum())])
    telling = np.sqrt(unknown.diagonal()) * worth < _TELLING
    telling |= covariance.diagonal() > 0
    if not telling.all():
        fixed = [value**0.5 if told else None for value, told in zip(squares, telling, strict=True)]
        seen = _simplest(_in_space(maps, image, usable), fixed, free=False)[0]
        squares[0], hint = seen[0], 0.0 if telling[1] else seen[1] ** 0.5
    first, second = (
        GIVEN if value is not None else MEASURED if told else ASSUMED
        for value, told in zip(given, telling, strict=True)
    )
    pixel, band = np.sqrt(squares).tolist()
    level, variance = floor.level(pixel, band)
    # The errors were widened for the choice of widths. Here the floor's own doubt covers that.
    least = np.minimum(ratio((_SLOPE_DOUBT * squares) ** 2, covariance.diagonal()), 1)
    scaled = maps * np.sqrt((1 - least) / _WIDENED)[:, None, None]
    variance = variance + np.einsum("ayx,ab,byx->yx", scaled, covariance, scaled)
    return Widths(pixel, band, (first, second), level, variance, hint)
