"""Images for the report, on colour scales that outliers cannot set."""

from dataclasses import dataclass

import numpy as np
from astropy.nddata import CCDData
from astropy.stats import mad_std
from astropy.table import Table
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, LogNorm, Normalize
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ...finishing.image import star_center
from ...instrument import sky
from .canvas import PANEL, STRIP, new_axes, png, tick_label
from .digits import figure as written

MOST_MARKED = 9  # candidates, since more circles would hide the image

_MASKED, _MARK, _DARK = "#c9ccd1", "#3df5d0", "#10141c"
_OUTLINED = [patheffects.withStroke(linewidth=2.2, foreground=_DARK)]
_LABEL = {"color": "white", "size": 8.5, "ha": "center", "va": "center"} | {
    "bbox": {"boxstyle": "round,pad=0.15", "facecolor": _DARK, "alpha": 0.75, "linewidth": 0}
}
# A scale runs from 3 robust sigmas below the median to 12 above, or to the 97th percentile if a
# disc reaches further. It is linear within 5 sigmas, and logarithmic beyond.
_SIGMAS_BELOW, _SIGMAS_ABOVE, _LINEAR_SIGMAS, _TOP_PERCENTILE = 3, 12, 5, 97
_FAINTEST_PSF = 1e-4  # of its peak
_CUTOUT_FWHMS = 3  # from the middle of a cutout to its edge, to hold two Airy rings


def robust_scale(values: NDArray, sigmas_above: float = _SIGMAS_ABOVE) -> Normalize:
    """Return a colour scale for some pixel values, which 3% of wild ones leave much as it is."""
    values = values if values.size else np.zeros(1)
    middle, (least, top) = np.median(values), np.percentile(values, [0.5, _TOP_PERCENTILE])
    sigma = mad_std(values) or (top - middle) / 2 or abs(middle) / 100 or 1.0
    width = _LINEAR_SIGMAS * sigma
    return FuncNorm(
        (lambda v: np.arcsinh((v - middle) / width), lambda s: np.sinh(s) * width + middle),
        vmin=max(middle - _SIGMAS_BELOW * sigma, least - sigma / 10),
        vmax=max(middle + sigmas_above * sigma, top),
    )


def _pixels(ccd: CCDData) -> np.ma.MaskedArray:
    return np.ma.masked_invalid(np.ma.masked_array(ccd.data, ccd.mask))


def _show(axes: Axes, data: np.ma.MaskedArray, scale: Normalize, colours: str) -> None:
    palette = colormaps[colours].with_extremes(bad=_MASKED)
    axes.imshow(data, origin="lower", cmap=palette, norm=scale, interpolation="nearest")
    axes.autoscale(False)
    axes.set_facecolor(_MASKED)


def _colour_bar(axes: Axes, box: tuple[float, float, float, float]) -> None:
    image = axes.images[0]
    ticks = None if isinstance(image.norm, LogNorm) else MaxNLocator(5, steps=[1, 2, 5, 10])
    axes.figure.colorbar(image, axes.figure.add_axes(box), format=tick_label, ticks=ticks)


def _label(axes: Axes, x: float, y: float, text: str) -> None:
    """Write at a place given in shares of the axes, legibly on any background."""
    axes.text(x, y, text, _LABEL, transform=axes.transAxes)


def _line(axes: Axes, start: NDArray, end: NDArray) -> None:
    x, y = np.transpose([start, end])
    axes.plot(x, y, color="white", lw=1.1, transform=axes.transAxes, path_effects=_OUTLINED)


def _scale_bar(axes: Axes, ccd: CCDData) -> None:
    arcseconds = sky.plate_scale(ccd.wcs)
    field = np.ptp(axes.get_xlim()) * (arcseconds or 1)
    length = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, field)[1]
    start = np.array([0.05, 0.04])
    _line(axes, start, start + np.array([length / field, 0]))
    unit = "\N{DOUBLE PRIME}" if arcseconds else " px"
    _label(axes, start[0] + length / field / 2, 0.085, written(float(length), trim=True) + unit)


def compass_directions(ccd: CCDData) -> dict[str, NDArray]:
    """Return the unit vectors in the image towards east and north, or none if they are unknown."""
    if not sky.knows_north(ccd.wcs):
        return {}
    vectors = np.linalg.inv(sky.east_north(ccd.wcs, star_center(ccd))).T
    return {name: each / np.hypot(*each) for name, each in zip("EN", vectors, strict=True)}


def _compass(axes: Axes, ccd: CCDData) -> None:
    if directions := compass_directions(ccd):
        reach = 0.135 * np.array([[0, 0], *directions.values()])
        corner = np.array([0.95 - reach[:, 0].max(), 0.05 - reach[:, 1].min()])
        for name, direction in directions.items():
            _line(axes, corner, corner + 0.09 * direction)
            _label(axes, *(corner + 0.135 * direction), name)  # type: ignore[call-arg]


@dataclass(frozen=True)
class View:
    """A square part of the sky, as offsets in pixels from the star."""

    left: float
    bottom: float
    side: float

    @classmethod
    def of(cls, ccd: CCDData) -> "View":
        """Return the view that holds the star and every unmasked pixel, with a margin."""
        y, x = np.nonzero(~ccd.mask if not ccd.mask.all() else ccd.mask)
        offsets = np.vstack([np.transpose([x, y]) - star_center(ccd), [0, 0]])
        low, high = offsets.min(axis=0), offsets.max(axis=0)
        tight = (high - low).max() + 1
        side = max(tight, min(1.15 * tight, max(ccd.shape)))
        left, bottom = (low + high - side) / 2
        return cls(left, bottom, side)


def sky_picture(
    ccd: CCDData,
    view: View,
    *,
    scale: Normalize | None = None,
    colours: str = "inferno",
    candidates: Table | None = None,
    outline: NDArray | None = None,
    compass: bool = True,
) -> bytes:
    """Draw an image with its star, a scale bar and, where north is known, a compass.

    Masked pixels are grey. `candidates` are circled, and the edge of the region `outline` is drawn.
    """
    figure, axes = new_axes(PANEL, (0.07, 0.075, 0.725, 0.895))
    data, (x, y) = _pixels(ccd), star_center(ccd)
    _show(axes, data, scale or robust_scale(data.compressed()), colours)
    _colour_bar(axes, (0.812, 0.075, 0.03, 0.895))
    if outline is not None and outline.any() and not outline.all():
        axes.contour(outline, [0.5], colors="white", linewidths=0.7)
    left, bottom = x + view.left, y + view.bottom
    axes.set(xlim=(left, left + view.side), ylim=(bottom, bottom + view.side))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.plot(x, y, "+", color="white", markersize=8, path_effects=_OUTLINED)
    if candidates is not None:
        radius = 1.3 * candidates.meta["fwhm"]
        for rank, (x, y) in enumerate(candidates[:MOST_MARKED].iterrows("x", "y"), 1):
            axes.add_patch(Circle((x, y), radius, fill=False, color=_MARK, lw=1))
            axes.text(x + radius, y + radius, str(rank), _LABEL, color=_MARK, clip_on=True)
    _scale_bar(axes, ccd)
    if compass:
        _compass(axes, ccd)
    return png(figure)


def calibration_picture(ccd: CCDData, *, logarithmic: bool = False) -> bytes:
    """Draw a dark or a flat, small; or, `logarithmic`, a PSF whose peak is 1."""
    figure, axes = new_axes(STRIP, (0.11, 0.11, 0.58, 0.86))
    data = _pixels(ccd)
    if logarithmic:
        _show(axes, np.ma.maximum(data, _FAINTEST_PSF), LogNorm(_FAINTEST_PSF, 1), "inferno")
    else:
        _show(axes, data, robust_scale(data.compressed(), _SIGMAS_BELOW), "cividis")
    _colour_bar(axes, (0.72, 0.11, 0.035, 0.86))
    return png(figure)


def cutout(ccd: CCDData, x: float, y: float, fwhm: float) -> bytes:
    """Draw the surroundings of a place, on a linear scale up to the value at that place."""
    figure, axes = new_axes((1.2, 1.2), (0, 0, 1, 1))
    data, reach = _pixels(ccd), _CUTOUT_FWHMS * fwhm
    rows, columns = np.indices(ccd.shape)
    distance = np.hypot(columns - x, rows - y)
    around = robust_scale(data[distance < reach].compressed(), _SIGMAS_BELOW)
    peak = data[distance < fwhm / 2].compressed().max(initial=around.vmax)
    _show(axes, data, Normalize(around.vmin, peak), "inferno")
    axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), xticks=[], yticks=[])
    for side in (np.array([1.0, 1.8]) * fwhm, np.array([-1.0, -1.8]) * fwhm):
        axes.plot(x + side, [y, y], [x, x], y + side, color=_MARK, lw=0.8)
    return png(figure)
