"""Undoing the blur of pixel and band on the mean field, to find its floor to all orders.

At each wavelength ``d_X`` and ``D_X`` are the same smooth images, scaled about the star. A pixel
holds their mean over its area and over the band. So both images are deconvolved, the field is
formed at a few points in each pixel and in the band, and the floor is its variance among those.
"""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .patches import Floats, Mask, ratio

_TAPS = 8  # The interpolation takes this many pixels on each side.
_WAVELENGTHS, _POINTS = (3, 15), 3  # The nodes of the Gauss rules: across the band, and a pixel.
# The rest are empirical.
_DAMPING = 1e-3  # A ripple that the blur leaves less of its power than this is not restored.
_ROUNDS = 6, 4  # Of conjugate gradients: these, and so many for each pixel that the band spreads.
_MOST_ROUNDS = 30
_WEAK = 0.3  # Where a probe has less than this share of its mean, the field is in doubt.
_FAINT = 0.05  # And with less than this share it hardly tells the field at all.


def _resampling(radius: Floats, wavelength: float, shift: float, margin: int) -> sparse.csr_array:
    """Return the matrix that gives an axis at a wavelength, from a longer one at the central."""
    place = (radius + shift) / wavelength - radius[0] + margin
    taps = np.floor(place).astype(int)[:, None] + np.arange(1 - _TAPS, _TAPS + 1)
    apart = taps - place[:, None]
    weights = np.sinc(apart) * np.sinc(apart / _TAPS)
    weights /= weights.sum(axis=1, keepdims=True)
    rows = np.repeat(np.arange(len(place)), 2 * _TAPS)
    shape = len(place), len(place) + 2 * margin
    return sparse.csr_array((weights.ravel(), (rows, taps.ravel().clip(0, shape[1] - 1))), shape)


def _both_axes(rows: sparse.sparray, columns: sparse.sparray, images: NDArray) -> NDArray:
    return np.array([(columns @ (rows @ image).T).T for image in images])


def static_floor(
    mean: Floats, denominator: Floats, inverse: Floats, known: Mask, radius: Floats,
    pixel: float, band: float,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Return the floor of the mean field, and the share of the light that the probes barely meet.

    The arguments are as in `Field` and `Floor`.
    """
    gauss = np.polynomial.legendre.leggauss
    reach = band / 2 * abs(radius).max()  # the most pixels by which the band moves a speckle
    nodes, shares = gauss(int(np.clip(2 + 2 * reach, *_WAVELENGTHS)) if band else 1)
    points, areas = gauss(_POINTS if pixel else 1)
    shares, areas, margin = shares / 2, areas / 2, int(1.4 * reach) + _TAPS // 2
    sharp = [
        [
            [_resampling(axis, 1 + band * node / 2, pixel * point / 2, margin) for point in points]
            for axis in (radius[1, :, 0], radius[0, 0])
        ]
        for node in nodes
    ]
    blurs: list[list[Any]] = [
        [sum(a * m for a, m in zip(areas, axis, strict=True)) for axis in w] for w in sharp
    ]

    def mixed(pairs: list[list[Any]], images: NDArray) -> NDArray:
        parts = (s * _both_axes(a, b, images) for s, (a, b) in zip(shares, pairs, strict=True))
        return np.asarray(sum(parts))

    def blurred(images: NDArray) -> NDArray:
        return known * mixed(blurs, images)

    spread = partial(mixed, [[rows.T, columns.T] for rows, columns in blurs])
    seen = np.concatenate([mean, denominator])
    images = np.pad(seen, [(0, 0), *[(margin, margin)] * 2], "edge")
    step = left = spread(seen * known - blurred(images))
    for _ in range(min(int(_ROUNDS[0] + _ROUNDS[1] * 2 * reach), _MOST_ROUNDS)):
        effect, power = spread(blurred(step)) + _DAMPING * step, _inner(left, left)
        length = ratio(power, _inner(step, effect))
        images, left = images + length * step, left - length * effect
        step = left + ratio(_inner(left, left), power) * step

    centre = ratio(*np.split(blurred(images), 2))
    floor, unseen = np.zeros((2, *known.shape))
    denominator = np.maximum(denominator, 0)
    for share, (rows, columns) in zip(shares, sharp, strict=True):
        for j, k in product(range(len(areas)), repeat=2):
            d, probe = np.split(_both_axes(rows[j], columns[k], images), 2)
            scale = np.sqrt(ratio(denominator, np.maximum(probe, _FAINT * denominator)))
            excess = np.einsum("kyx,kayx->ayx", (d - centre * probe) * scale, inverse)
            weight = share * areas[j] * areas[k]
            floor += weight * (excess**2).sum(axis=0)
            unseen += weight * (1 - np.clip(ratio(probe, _WEAK * denominator), 0, 1).mean(axis=0))
    return floor, unseen


def _inner(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("kyx,kyx->k", a, b)[:, None, None]
