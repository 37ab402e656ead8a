"""Fitting a smooth surface to each region of an image, with its point sources left out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import CCDData
from astropy.stats import mad_std
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..geometry import Bools, Floats, Point
from ..instrument.star import find_star
from .blobs import find_blobs, mask_blobs, source_light, source_places
from .image import Planes
from .noise import local_mean, scatter_variance, sigma_about_zero, smooth_variance
from .surfaces import (
    MAX_DEGREE,
    SeriesFitter,
    Surface,
    correlation_area,
    median_surface,
    mesh_fitter,
)

METHODS = ("auto", "median", "poly", "mesh", "radial")

AROUND_THE_STAR = ("auto", "radial")
_OUTLIER = 4.0  # sigmas beyond which a pixel counts less in the fit (Huber's weights)
_MASKING_ROUNDS, _MODELLING_ROUNDS = 4, 3


@dataclass(frozen=True, kw_only=True)
class BiasModel:
    """The checked options of `remove_bias`, which fit any image of the same shape."""

    method: str
    fwhm: float
    center: Point | None
    degree: int | None
    box: int | None
    regions: NDArray[np.int64] | None

    def _fitter(self, region: Bools, star: Point | None) -> Callable[[Floats, Floats], Surface]:
        if self.method == "median":
            return median_surface
        degrees = range(1 if self.method == "radial" else MAX_DEGREE + 1)
        if self.degree is not None:
            degrees = range(self.degree, self.degree + 1)
        series = SeriesFitter(region, degrees, star, self.fwhm)
        if self.method == "mesh":
            return mesh_fitter(series, self.box or round(4 * self.fwhm), self.fwhm)
        return series

    def _fit_region(
        self, data: Floats, variance: Floats | None, region: Bools, star: Point | None
    ) -> tuple[Surface, Floats]:
        """Return the surface, and the local variance of the image about it.

        Sources are first masked. Once the surface is near, their light is fitted and taken
        out instead, which clears a bright one's wings and costs a faint one fewer pixels.
        """
        fit, fwhm = self._fitter(region, star), self.fwhm
        noise = np.ones(data.shape) if variance is None else smooth_variance(variance, region)
        residual, light = data - np.median(data[region]), np.zeros(data.shape)
        used, places = region, []
        for turn in range(_MASKING_ROUNDS + _MODELLING_ROUNDS):
            weight = region * (noise[region].min() / noise)
            if turn == _MASKING_ROUNDS:
                places = source_places(find_blobs(residual, weight, fwhm, star), fwhm)
            if turn >= _MASKING_ROUNDS:
                if not places:
                    break
                sigma = np.sqrt(noise) * mad_std((residual / np.sqrt(noise))[used])
                residual += light
                light = source_light(residual, region, sigma, places, fwhm)
                residual -= light
            used = region & ~mask_blobs(find_blobs(residual, weight, fwhm, star), region, fwhm)
            pull = np.abs(residual) * np.sqrt(weight)
            if (limit := _OUTLIER * sigma_about_zero(pull[used])) > 0:
                weight *= limit / np.maximum(pull, limit)
            surface, fitted = fit(data - light, weight * used), weight * used
            residual = data - light - surface.values
            if variance is None and turn >= 1 and residual[used].any():
                noise = scatter_variance(residual, used, 2 * fwhm)
        pull = residual * np.sqrt(fitted)
        scale = mad_std(pull[used]) ** 2 * correlation_area(pull, used, self.fwhm)
        noise = noise if residual[used].any() else np.zeros(data.shape)
        return Surface(surface.values, lambda: scale * surface.variance(), surface.shape), noise

    def _fits(self, planes: Planes) -> Iterator[tuple[tuple[slice, ...], Bools, Surface, Floats]]:
        """Yield each region's box, its pixels in that box, its surface and the noise about it."""
        labels = _patches(planes.good, self.fwhm) if self.regions is None else self.regions
        for label, part in enumerate(ndimage.find_objects(labels * planes.good), 1):
            if part is None:
                continue
            region = (labels[part] == label) & planes.good[part]
            star = self.center and (self.center[0] - part[1].start, self.center[1] - part[0].start)
            own = None if planes.variance is None else planes.variance[part]
            surface, noise = self._fit_region(planes.data[part], own, region, star)
            yield part, region, surface, noise if own is None else own

    def surface(self, planes: Planes) -> Floats:
        """Return the surface alone."""
        values = np.zeros(planes.data.shape)
        for part, region, surface, _ in self._fits(planes):
            values[part][region] = surface.values[region]
        return values

    def fit(self, planes: Planes) -> tuple[Floats, Floats, list[str]]:
        """Return the surface, the variance of the image less the surface, and the fits' shapes."""
        values, shapes = np.zeros(planes.data.shape), []
        variance = values + (np.nan if planes.variance is None else planes.variance)
        for part, region, surface, noise in self._fits(planes):
            values[part][region] = surface.values[region]
            variance[part][region] = (noise + surface.variance())[region]
            shapes.append(surface.shape)
        if (left := planes.good & np.isnan(variance)).any():
            level = local_mean(planes.data, left, 2 * self.fwhm)
            variance[left] = scatter_variance(planes.data - level, left, 2 * self.fwhm)[left]
        return values, variance, shapes


def _patches(good: Bools, fwhm: float) -> NDArray:
    """Label the separate patches of an image. A crumb joins the nearest patch."""
    labels, _ = ndimage.label(ndimage.maximum_filter(good, 2 * round(fwhm / 2) + 1))
    large = np.bincount(labels[good], minlength=labels.max() + 1) >= 16 * fwhm**2
    if large.sum() <= 1:
        return np.ones(good.shape, int)
    nearest = ndimage.distance_transform_edt(
        ~large[labels], return_distances=False, return_indices=True
    )
    return labels[tuple(nearest)]


def region_labels(regions: Any, shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Check a map of regions, and number them from 1 without gaps."""
    labels = np.nan_to_num(np.asarray(regions, float))
    if labels.shape != shape:
        raise InputError(
            f"the regions have shape {labels.shape} and the image {shape}",
            "Give one label for each pixel",
        )
    if np.any(labels != np.round(labels)) or not np.any(labels > 0):
        raise InputError("the regions are not labels", "Number the regions from 1, with 0 for none")
    numbers = np.searchsorted(np.unique(labels[labels > 0]), labels) + 1
    return np.where(labels > 0, numbers, 0)


def bias_model(
    ccd: CCDData, method: str, *, fwhm: Any, center: Any, degree: Any, box: Any, regions: Any
) -> BiasModel:
    """Check the options of `remove_bias`, and fill in their defaults from the image."""
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}", f"Choose from {', '.join(METHODS)}")
    if degree is not None and (
        method in ("median", "radial") or degree not in range(MAX_DEGREE + 1)
    ):
        raise InputError(
            f"the degree is {degree} and the method {method}",
            f"Give a degree from 0 to {MAX_DEGREE}, and only with auto, poly or mesh",
        )
    if box is not None and (method != "mesh" or box not in range(3, max(ccd.shape) + 1)):
        raise InputError(
            f"the box is {box} and the method {method}",
            "Give a box from 3 pixels to the size of the image, and only with mesh",
        )
    return BiasModel(
        method=method,
        fwhm=find_star(ccd.meta, ccd.wcs, ccd.shape, fwhm=fwhm).width,
        center=center if method in AROUND_THE_STAR else None,
        degree=None if degree is None else int(degree),
        box=None if box is None else int(box),
        regions=None if regions is None else region_labels(regions, ccd.shape),
    )
