"""The images of several bands: their weighted mean, and a source's contrast in each."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy.nddata import CCDData
from astropy.stats import mad_std
from astropy.table import MaskedColumn, Table

from .. import dq
from ..errors import InputError
from ..geometry import Bools, Floats, Point, radius_map
from ..headers import header_text, record_step
from ..instrument import sky
from ..instrument.psf import Psf
from ..instrument.star import find_star
from ..products.reduction import parts_cube
from .combine import Combiner
from .context import context_of
from .image import ImageLike, Planes, as_ccd, build, header_of
from .noise import smooth_variance
from .resample import turn
from .star import describe_star

log = logging.getLogger(__name__)

COMBINED = "combined"

_OF_ONE_BAND = ("BAND", "BANDNUM", "FILTER", "WAVELEN", "PSFPEAK", "COMMENT")
_FIT_RADIUS = 1.0  # FWHM. The core is all that an Airy pattern and a real PSF have in common.
_CLEAR_RADIUS = 3.0  # FWHM. A fit that is centred further from a source misses its first ring.
_LEAST_COVER = 0.5  # With less of the fit's weight on good pixels, a band does not see a source.
_MOST_TRIALS = 400  # Empty places on a ring, whose scatter is then known to a few percent.
_FEWEST_APERTURES = 8  # With fewer on the ring, the image's own variance gives the error.


def _center(ccd: CCDData) -> Point:
    return find_star(ccd.meta, ccd.wcs, ccd.shape).center


def _offsets_to(target: CCDData, source: CCDData) -> Floats:
    """Return the matrix from offsets from the star in one image to those in the `target`."""
    if (sky.plate_scale(target.wcs) is None) != (sky.plate_scale(source.wcs) is None):
        raise InputError(
            "only some of the bands have a plate scale", "Give `plate_scale` for each band"
        )
    ours, theirs = (sky.east_north(ccd.wcs, _center(ccd)) for ccd in (target, source))
    return np.linalg.solve(ours, theirs).astype(np.float64)


class _Alignment:
    """Brings images that lie as `ccd` does onto the pixels of another."""

    def __init__(self, ccd: CCDData, onto: CCDData):
        matrix, (x, y) = _offsets_to(onto, ccd), _center(ccd)
        self._columns = slice(None)
        if np.linalg.det(matrix) < 0:  # One of two cameras behind a beam splitter sees a mirror.
            self._columns, matrix, x = slice(None, None, -1), matrix * [-1, 1], ccd.shape[1] - 1 - x
        angle = math.degrees(math.atan2(matrix[1, 0] - matrix[0, 1], np.trace(matrix)))
        self.zoom = math.sqrt(np.linalg.det(matrix))
        self._how = angle, (x, y), onto.shape, _center(onto), self.zoom

    def __call__(self, planes: Planes, flags: Any = None) -> tuple[Planes, np.ndarray]:
        """Return an image and its DQ bits."""
        at = slice(None), self._columns
        flags = np.zeros(planes.data.shape, np.uint32) if flags is None else flags[at]
        variance = None if planes.variance is None else planes.variance[at]
        turned, nearest = turn(Planes(planes.data[at], planes.good[at], variance), *self._how)
        return turned, np.where(nearest >= 0, flags.ravel()[nearest], dq.NON_SCIENCE)


def combine_bands(images: Mapping[str, ImageLike]) -> CCDData:
    """Align the images of several bands on the star, and take their weighted mean.

    The result lies on the pixels of the first band with the finest plate scale. The weights are
    inverse variances, which suits a planet of the star's colour.

    Parameters
    ----------
    images : mapping
        Each band's name, and its image as a CCDData, Reduction or path.

    Returns
    -------
    astropy.nddata.CCDData

    Examples
    --------
    >>> combined = combine_bands({"J": np.full((9, 9), 1e-6), "H": np.full((9, 9), 3e-6)})
    >>> print(f"{combined.data[4, 4]:.1e}")
    2.0e-06
    """
    bands = {name: as_ccd(image) for name, image in images.items()}
    if len(units := {str(ccd.unit) or "contrast" for ccd in bands.values()}) != 1:
        raise InputError(
            f"the bands are in {' and '.join(sorted(units)) or 'no unit, as there are none'}",
            "Give `psf_peak` or `psf` for every band, so that all are in contrast",
        )
    grid = min(bands.values(), key=lambda ccd: round(sky.plate_scale(ccd.wcs) or 0, 9))
    center, widths, header = _center(grid), [], header_of(grid)
    combiner = Combiner(center, grid.shape, center)
    for ccd in bands.values():
        align = _Alignment(ccd, grid)
        planes, flags = align(Planes.of(ccd), ccd.flags)
        if planes.good.any():
            combiner.add(planes, 0, flags)
            star = find_star(ccd.meta, ccd.wcs, ccd.shape)
            noise = 1 if planes.variance is None else np.median(planes.variance[planes.good])
            widths += [(star.fwhm * align.zoom, 1 / (noise or 1))] if star.fwhm else []
    for name in _OF_ONE_BAND:
        header.remove(name, ignore_missing=True, remove_all=True)
    header["CDISPROD"] = COMBINED
    header["NBANDS"] = (len(bands), "bands combined")
    if widths:
        width, weight = np.transpose(widths)
        header["FWHM"] = (np.average(width, weights=weight), "[pixel] mean width of the PSFs")
    record_step(header, "combine bands", bands=[header_text(name) for name in bands])
    return build(*combiner.result(), unit=grid.unit, wcs=grid.wcs, header=header)


class JointViews(NamedTuple):
    """What `detect` takes from a reduction to vet candidates, for a combination of bands."""

    best: CCDData
    coherent: CCDData | None
    parts: CCDData | None


def joint_views(combined: CCDData, reductions: Iterable[tuple[CCDData, Any]]) -> JointViews:
    """Combine the bands' coherent images and parts, with the weights of the `combined` image.

    `reductions` has each band's image, and its Reduction or folder. The parts are combined only if
    they are of the same times.
    """
    center = _center(combined)
    means = defaultdict[Any, Combiner](lambda: Combiner(center, combined.shape, center))
    times, angles, lacking = set(), None, False
    for ccd, reduction in reductions:
        context, align = context_of(ccd, ccd, reduction), _Alignment(ccd, combined)
        parts, own = list[Floats](() if context.parts is None else context.parts), Planes.of(ccd)
        times.add((len(parts), ccd.meta.get("DATE-OBS"), ccd.meta.get("FILTER")))
        angles, lacking = context.angles, lacking or context.coherent is None
        for key, view in [("coherent", context.coherent), *enumerate(parts)]:
            if view is not None and (own.good & np.isfinite(view)).any():
                means[key].add(align(Planes.clean(view, ~own.good, own.variance))[0], 0)

    def view_of(key: Any) -> Floats:
        data, good, *_ = means[key].result()
        return np.where(good, data, np.nan)

    coherent = cube = None
    if not lacking:
        data = view_of("coherent")
        coherent = CCDData(data, unit=combined.unit, mask=np.isnan(data), meta=combined.meta)
    if len(times) == 1 and (count := times.pop()[0]):
        cube = parts_cube(np.array([view_of(part) for part in range(count)]), combined)
        for number, ends in enumerate([] if angles is None else angles, 1):
            cube.meta[f"ANGBEG{number}"], cube.meta[f"ANGEND{number}"] = ends
    return JointViews(combined, coherent, cube)


def _height(
    planes: Planes, center: Point, at: Point, psf: Psf, empty: Bools
) -> tuple[float, float]:
    """Return the height of a source over its ring's `empty` pixels, and the error; or NaN."""
    shape, reach = planes.data.shape, math.ceil(_FIT_RADIUS * psf.fwhm) + 1
    nearest = np.round(at[::-1]).astype(int)
    if not all(0 <= place < size for place, size in zip(nearest, shape, strict=True)):
        return np.nan, np.nan
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    dy, dx = steps + (nearest - at[::-1])[:, None]
    profile = psf.profile(dx, dy) * (np.hypot(dx, dy) <= _FIT_RADIUS * psf.fwhm)
    near = np.abs(radius_map(shape, center) - math.dist(at, center)) <= psf.fwhm / 2
    ring = planes.good & near & empty
    measurable = ring.sum() >= _FEWEST_APERTURES * psf.fwhm**2
    variance = np.ones(shape)
    if planes.variance is not None:
        variance = np.maximum(smooth_variance(planes.variance, planes.good), np.finfo("f4").tiny)
    level = np.median(planes.data[ring]) if measurable else 0.0
    places = np.vstack([nearest, np.argwhere(ring)[:: ring.sum() // _MOST_TRIALS + 1]])
    rows, columns = places.T[:, :, None] + steps[:, None, :] + reach
    values, weights = (
        np.pad(each, reach)[rows, columns] for each in (planes.data - level, planes.good / variance)
    )
    seen = (weights > 0) @ profile**2 >= _LEAST_COVER * (profile @ profile)
    if not seen[0]:
        return np.nan, np.nan
    errors = (weights[seen] @ profile**2) ** -0.5
    heights = (values * weights)[seen] @ profile * errors**2
    # The same fit at empty places shows the noise, however it is correlated between pixels.
    if measurable and len(heights) > _FEWEST_APERTURES:
        apertures = ring.sum() / psf.fwhm**2
        excess = mad_std((heights / errors)[1:]) * math.sqrt((apertures + 3) / (apertures - 2))
        return heights[0], errors[0] * excess
    return heights[0], np.nan if planes.variance is None else errors[0]


def band_contrasts(
    candidates: Table,
    combined: ImageLike,
    images: Mapping[str, ImageLike],
    *,
    psfs: Mapping[str, Any] | None = None,
) -> Table:
    """Measure candidates in each band, at the places where the combined image shows them.

    Only the height is fitted, so a band that does not detect a candidate gives an unbiased value.

    Parameters
    ----------
    candidates : astropy.table.Table
        With ``x`` and ``y`` in the combined image, as from `detect`.
    combined : CCDData or path
        That image.
    images : mapping
        Each band's name, and its image as a CCDData, Reduction or path.
    psfs : mapping, optional
        The PSF images of some bands. The others get an Airy pattern as wide as their card ``FWHM``.

    Returns
    -------
    astropy.table.Table
        The candidates, with ``contrast_NAME`` and ``contrast_NAME_err`` for each band. They are
        masked where a band does not see a candidate.

    Examples
    --------
    >>> from cdisan_reduce.finishing import add_planets
    >>> images = {"J": add_planets(np.zeros((32, 32)), [(24, 16, 2e-6)], fwhm=3)}
    >>> table = band_contrasts(Table({"x": [24], "y": [16]}), combine_bands(images), images)
    >>> print(f"{table['contrast_J'][0]:.1e}")
    2.0e-06
    """
    table, grid = candidates.copy(), as_ccd(combined)
    offsets = np.array([table["x"], table["y"]], float).T - _center(grid)
    for name, image in images.items():
        ccd, psf = as_ccd(image), (psfs or {}).get(name)
        matrix, width = _offsets_to(ccd, grid), None
        if psf is None and find_star(ccd.meta, ccd.wcs, ccd.shape).fwhm is None:
            width = find_star(grid.meta, grid.wcs, grid.shape, fwhm=table.meta.get("fwhm")).width
            width *= math.sqrt(abs(np.linalg.det(matrix)))
        star, planes = describe_star(ccd, width, None, psf), Planes.of(ccd)
        places = offsets @ matrix.T + star.center
        empty = np.ones(ccd.shape, bool)
        for at in places:
            empty &= radius_map(ccd.shape, at) > _CLEAR_RADIUS * star.width
        heights = [_height(planes, star.center, at, star.shape, empty) for at in places]
        found = np.reshape(heights, (-1, 2))
        for suffix, values, text in zip(
            ("", "_err"), found.T / star.peak, (f"in the band {name}", "1 sigma"), strict=True
        ):
            table[f"contrast_{name}{suffix}"] = MaskedColumn(
                values, mask=np.isnan(values), unit=star.unit, description=text
            )
    table.meta["bands"] = list(images)
    return table
