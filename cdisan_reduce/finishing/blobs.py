"""Keeping compact sources out of a surface fit, by masking them or by modelling their light."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry import Bools, Floats, Point, radius_map, window
from .noise import local_mean, sigma_about_zero
from .photometry import fit_source, ring_height

_SIGMAS = 4.0  # noise passes this in one resolution element of 16,000
_MOST_MASKED = 200
_MOST_MODELLED = 20


class Blob(NamedTuple):
    """A compact peak or hollow, with its rough height in units of the noise."""

    x: int
    y: int
    height: float


def find_blobs(residual: Floats, weight: Floats, fwhm: float, star: Point | None) -> list[Blob]:
    """List the compact features of a residual, strongest first.

    Only what is compact counts, so that a bump of the bias which the fit has not yet caught
    stays in the fit. So does whatever lies on the `star`.
    """
    region = weight > 0
    narrow, wide = (local_mean(residual, weight, width * fwhm) for width in (0.35, 1.0))
    height = np.where(region, narrow - wide, 0)
    depth = np.sqrt(ndimage.gaussian_filter(weight, 0.35 * fwhm, mode="constant"))
    score = np.abs(height) * depth
    limit = _SIGMAS * sigma_about_zero(score[region])
    peaks = (score == ndimage.maximum_filter(score, 3)) & (score > limit)
    if star is not None:
        peaks &= radius_map(peaks.shape, star) > fwhm
    noise = sigma_about_zero(((residual - wide) * np.sqrt(weight))[region])
    sigmas = 2 * height * depth / (noise or 1e-9 * score.max() or 1)
    places = np.argwhere(peaks)[np.argsort(-np.abs(height[peaks]))[:_MOST_MASKED]]
    return [Blob(x, y, sigmas[y, x]) for y, x in places]


def mask_blobs(blobs: list[Blob], region: Bools, fwhm: float) -> Bools:
    """Mask blobs out to where an Airy pattern sinks into the noise, but at most half a region."""
    masked = np.zeros(region.shape, bool)
    room = np.count_nonzero(region) // 2
    for x, y, height in blobs:
        if masked[y, x]:
            continue
        full = fwhm * np.clip(0.55 * np.cbrt(abs(height)), 1.3, 8)
        for radius in full * np.array([1, 0.7, 0.5, 0.35]):
            part = window(region.shape, x, y, radius)
            rows, columns = np.ogrid[part]
            new = (np.hypot(columns - x, rows - y) <= radius) & region[part] & ~masked[part]
            if new.sum() <= room:
                masked[part] |= new
                room -= int(new.sum())
                break
    return masked


def source_places(blobs: list[Blob], fwhm: float) -> list[Point]:
    """Pick the peaks that are not the rings of a brighter one."""
    kept: list[Blob] = []
    for blob in blobs:
        rings = (b.height * ring_height(math.dist(b[:2], blob[:2]) / fwhm) for b in kept)
        if blob.height > max(rings, default=0):
            kept.append(blob)
    return [(float(x), float(y)) for x, y, _ in kept[:_MOST_MODELLED]]


def source_light(
    image: Floats, region: Bools, sigma: Floats, places: list[Point], fwhm: float
) -> Floats:
    """Fit a point source at each place, and return their light, wings and all."""
    light = np.zeros(image.shape)
    for place in places:
        source = fit_source(image - light, region, sigma, place, fwhm)
        source.psf.add(light, source.x, source.y, source.height)
    return light
