"""By how much an image's errors exceed its stated sigma: the card ``SYSFAC``."""

import numpy as np

from .patches import Floats, Mask, Patches, block_sums, fine_structure, ramp, ratio

_FEWEST_PIXELS = 100  # About ten speckles, which give a scatter to 25%.
_TENTH, _QUARTER = 1.2816, 0.6745  # The sigmas that these shares of normal errors exceed, each way.
# The rest are empirical. What varies more slowly than the first width, in pixels, may be a disc.
_BACKGROUND, _SPECKLE, _WINGS = 8, 2, (4, 16)
_OUTSTANDING = 5  # A peak this far above the upper quartile may be a planet.
_UNDER_SPECKLES = 1.3, 2  # The extra scatter under static speckles that shows them to be its cause.
_EXTENDED = 1.5  # The most moving speckles, over the static ones, to which their share is extended.
_SURE, _REAL_LIGHT = 4, (0.8, 1.6)  # The sigmas that it needs if its error is this many of a pixel.


def _static_share(
    image: Floats, sigma: Floats, static: Floats, speckles: Floats, usable: Mask
) -> float:
    """Return the factor that follows from the share of the static speckles left in the image.

    The same share is taken to stay of the moving ones, whose floor is smooth and so cannot be seen.
    """
    information, score = block_sums(fine_structure(static[None], image, usable * 1.0)[0])
    share = ratio(score.sum(), information.sum())
    error = ratio(np.linalg.norm(score - share * information), information.sum())
    level = np.minimum(speckles, static + _EXTENDED * static[usable].mean())
    scale = np.mean((level / sigma)[usable] ** 2)
    # An error far above the noise comes from real light, which may follow the speckles by chance.
    margin = 1 + (_SURE**2 - 1) * ramp(error * scale**0.5, *_REAL_LIGHT)
    return float(np.sqrt(1 + max(share**2 - margin * error**2, 0) * scale))


def scatter_over_sigma(
    image: Floats, variance: Floats, static: Floats, speckles: Floats, usable: Mask
) -> float | None:
    """Return by what factor the image's errors exceed its sigma; None if that cannot be told.

    Planets and discs scatter the image too. But they are never negative, they take no notice of
    the `static` speckles, and they do not roughen the whole field. Each gives a lower bound.
    """
    usable = usable & (variance > 0)
    if usable.sum() < _FEWEST_PIXELS:
        return None
    image, sigma = np.where(usable, image, 0), np.sqrt(np.where(usable, variance, np.inf))
    floor = _static_share(image, sigma, static, speckles, usable)
    negative = np.sqrt(2 * np.mean(np.minimum(image / sigma, 0)[usable] ** 2))

    # A bright planet's rings are rough too, so each outstanding peak excuses its surroundings.
    peaks = np.maximum(image - _OUTSTANDING * np.quantile(abs(image[usable]), 0.75), 0)
    wings = sum(Patches(image.shape, w).mean(peaks, np.ones_like(peaks)) for w in _WINGS)
    # So does a narrow disc, as far as it stands above the errors that the negative pixels show.
    glow = Patches(image.shape, _SPECKLE).mean(image, usable * 1.0)
    glow = np.maximum(glow - _OUTSTANDING * max(negative, floor) * np.where(usable, sigma, 0), 0)
    sigma = np.hypot(sigma, (wings + glow) / 2)

    patches, kept = Patches(image.shape, _BACKGROUND), usable
    weight = (sigma.min() / sigma) ** 2
    for _ in range(3):
        rough = abs(image - patches.mean(image, kept * weight)) / sigma
        kept = usable & (rough <= 2 * np.quantile(rough[usable], 0.8))
    thirds = np.array_split(rough[usable][np.argsort(static[usable] / sigma[usable])], 3)
    factors = np.array([np.quantile(third, 0.8) for third in thirds]) / _TENTH
    speckled = np.sqrt(np.mean(factors**2)) * ramp(
        factors[2] / max(factors[0], 1), *_UNDER_SPECKLES
    )

    fine = (image - Patches(image.shape, _SPECKLE).mean(image, weight)) / sigma
    everywhere = np.quantile(abs(fine[usable]), 0.5) / _QUARTER
    return float(max(negative, speckled, everywhere, floor))
