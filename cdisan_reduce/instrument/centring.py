"""Locating a star behind its coronagraph, from the four satellite spots that the mirror makes."""

from itertools import combinations

import numpy as np
from astropy.stats import mad_std
from numpy.typing import NDArray
from scipy import ndimage

from ..geometry import Point, window

_SMOOTHING = 1.2  # This sigma in pixels matches a spot whose FWHM is 2 to 5.
_CANDIDATES = 24  # The spots are among this many of the brightest peaks, also with two fields.
_LEAST_SIGMA = 6
_LEAST_RADIUS = 5  # Nearer to the star, in pixels, a square of peaks is the mask's own pattern.
# The middles of the diagonals, and the diagonals turned by a right angle, agree to so many pixels.
_SQUARE_WITHIN = 1.0
_DISTORTION = 0.02  # Pixels may be oblong by this share.
_EVEN_WITHIN = 3  # The brightest spot is at most this many times the faintest.


def _peaks(image: NDArray) -> tuple[NDArray, NDArray]:
    """Return the positions, as x + iy, and the heights of the brightest compact peaks."""
    filled = np.where(np.isfinite(image), image, np.nanmedian(image))
    local = ndimage.median_filter(filled, 3)
    # A hot pixel stands further above its neighbours than they stand above their surroundings.
    around = ndimage.gaussian_filter(local, 4 * _SMOOTHING)
    filled = np.where(filled - local > 3 * np.abs(local - around), local, filled)
    sharp = ndimage.gaussian_filter(filled, _SMOOTHING) - around
    tops = (sharp == ndimage.maximum_filter(sharp, 5)) & (sharp > _LEAST_SIGMA * mad_std(sharp))
    rows, columns = np.nonzero(tops)
    order = np.argsort(-sharp[tops])[:_CANDIDATES]
    places = []
    for row, column in zip(rows[order], columns[order], strict=True):
        part = window(image.shape, column, row, 3)
        y, x = np.mgrid[part]
        weights = np.maximum(sharp[part] - sharp[row, column] / 2, 0)
        places.append(np.average(x + 1j * y, weights=weights))
    return np.array(places), sharp[tops][order]


def spots_center(image: NDArray) -> Point | None:
    """Return the middle of the brightest square of four spots in an image, or None."""
    places, heights = _peaks(image)
    best, faintest = None, 0.0
    diagonals = list(combinations(range(len(places)), 2))
    for (a, b), (c, d) in combinations(diagonals, 2):
        one, other = places[a] - places[b], places[c] - places[d]
        if abs(places[a] + places[b] - places[c] - places[d]) > 2 * _SQUARE_WITHIN:
            continue
        four = heights[[a, b, c, d]]
        skew = min(abs(one - 1j * other), abs(one + 1j * other))
        square = skew < _SQUARE_WITHIN + _DISTORTION * abs(one) and abs(one) > 2 * _LEAST_RADIUS
        if square and faintest < four.min() > four.max() / _EVEN_WITHIN:
            best, faintest = places[[a, b, c, d]].mean(), four.min()
    return None if best is None else (float(best.real), float(best.imag))
