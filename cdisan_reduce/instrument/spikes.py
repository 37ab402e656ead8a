"""Taking hot pixels and cosmic rays out of an image of a star."""

from typing import Any

import numpy as np
from astropy.stats import mad_std
from numpy.typing import NDArray
from scipy import ndimage

# The core is where the smoothed star is above this share of its top. A Gaussian fits it well.
_CORE_LEVEL = 0.3
_LEAST_CORE = 9  # A round Gaussian has four parameters, so fewer pixels cannot judge one of theirs.
_ELLIPTICAL_FROM = 16  # From this many pixels the two further parameters can be afforded.
_CORE_EXCESS = 0.08  # An Airy core departs from a Gaussian by less than this share of its peak.
_SIGMA = 8
_MOST_IN_CORE = 3
_MOST_BLOTS = 6
_LEAST_BLOT = 5  # A star narrower than a pixel may light four, and end as abruptly as a blot.
_ABRUPT = 0.03  # The rim of a larger core is above this share of its top.
_FAINTEST = 0.02  # The first Airy ring, at 1.7% of the peak, must never pass for a spike.
_ABOVE_NEIGHBOURS = 3  # Starlight that is sampled at all is not this many times its local median.


def _mend_core(image: NDArray, core: NDArray[np.bool_], missing: NDArray[np.bool_]) -> int:
    """Replace missing pixels of the core, and those far above a Gaussian through the others."""
    rows, columns = np.nonzero(core)
    y, x, values = rows - rows.mean(), columns - columns.mean(), image[core]
    terms = [x**0, x, y, x * x + y * y, x * x - y * y, x * y]
    design = np.transpose(terms if len(values) >= _ELLIPTICAL_FROM else terms[:4])
    known = ~missing[core] & (values > 0)

    def fit(use: NDArray[np.bool_]) -> tuple[NDArray, float]:
        solution = np.linalg.lstsq(design[use], np.log(values[use]), rcond=None)[0]
        model = np.exp(design @ solution)
        spare = use.sum() - design.shape[1]
        return model, float(np.sqrt(np.sum((values - model)[use] ** 2) / spare))

    spikes = 0
    while known.sum() >= _LEAST_CORE - 1 and spikes < _MOST_IN_CORE:
        worst = np.argmax(np.where(known, values / fit(known)[0], 0))
        others = known & (np.arange(len(values)) != worst)
        model, scatter = fit(others)
        if values[worst] - model[worst] < max(_CORE_EXCESS * model.max(), _SIGMA / 2 * scatter):
            break
        known, spikes = others, spikes + 1
    if known.sum() >= _LEAST_CORE - 2:
        image[core] = np.where(known, values, fit(known)[0])
        missing[core] = False
    return spikes


def _brightest_place(image: NDArray) -> tuple[NDArray, tuple[Any, ...] | None]:
    """Return the image's local median, and the place of what stands out most in it, if any."""
    smooth = ndimage.median_filter(image, 3)
    # The second smoothing prefers a star to a clump of a few hot pixels.
    place = np.unravel_index(np.argmax(ndimage.uniform_filter(smooth, 3)), image.shape)
    return smooth, place if smooth[place] > _SIGMA * mad_std(np.diff(smooth, axis=1)) else None


def _without_blots(image: NDArray) -> NDArray:
    """Take out patches that end more abruptly than starlight can, if a star is then left."""
    cleaned = image.copy()
    for _ in range(_MOST_BLOTS):
        smooth, place = _brightest_place(cleaned)
        if place is None:
            break
        labels, _ = ndimage.label(cleaned > smooth[place] / 4)
        patch = labels == labels[place]
        rim = cleaned[ndimage.binary_dilation(patch) & ~patch]
        if patch.sum() < _LEAST_BLOT or not rim.size or np.median(rim) > _ABRUPT * smooth[place]:
            return cleaned if smooth[place] > _FAINTEST * image.max() else image
        cleaned[patch] = np.median(rim)
    return image


def without_spikes(psf: NDArray) -> tuple[NDArray, bool, bool]:
    """Mend the bad pixels, hot pixels and cosmic rays in an image of a star without a pedestal.

    Returns the image, whether a spike would have changed the star's peak, and whether a bad pixel
    at the peak could not be mended.
    """
    missing = ~np.isfinite(psf)
    before = np.nanmax(psf)
    image = _without_blots(np.where(missing, 0.0, psf))
    smooth, place = _brightest_place(image)
    if place is None:
        return image, False, False
    labels, _ = ndimage.label(smooth > _CORE_LEVEL * smooth[place], np.ones((3, 3)))
    core = labels == labels[place]
    near = ndimage.binary_dilation(core, np.ones((3, 3)))
    if core.sum() < _LEAST_CORE:
        core = np.zeros(image.shape, bool)
        y, x = np.unravel_index(np.argmax(np.where(near, smooth + 1e-6 * image, 0)), image.shape)
        core[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2] = True
    in_core = _mend_core(image, core, missing)
    peak = image[core].max()
    excess = image - smooth
    least = max(_FAINTEST * peak, _SIGMA * mad_std(excess))
    spikes = ~core & (excess > np.maximum(least, _ABOVE_NEIGHBOURS * np.abs(smooth)))
    # Whatever else outshines the star is a clump of hot pixels, or a track.
    bright = ndimage.binary_dilation(~near & (image > peak), np.ones((3, 3))) & ~near
    image = np.where(spikes | missing, smooth, image)
    if bright.any():
        image[bright] = np.minimum(smooth, ndimage.median_filter(image, 9))[bright]
    return image, bool(in_core or before > image.max()), bool((missing & core).any())
