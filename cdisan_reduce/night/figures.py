"""The pictures of the report, as PNG."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.nddata import CCDData
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..geometry import Point

_BLUE, _ORANGE, _GREY, _GREEN = "#0b5cad", "#c2571a", "#555555", "#19d27c"
_MOST_MARKED = 9


@FuncFormatter
def _plain(value: float, _: object) -> str:
    if value == 0 or 0.01 <= abs(value) < 1e5:
        return f"{value:g}"
    return np.format_float_scientific(value, 2, trim="-", exp_digits=1).replace("+", "")


def _png(box: tuple[float, float, float, float], draw: Callable[[Figure, Axes], None]) -> bytes:
    figure = Figure(figsize=(4.2, 3.4), dpi=140)
    axes = figure.add_axes(box)
    draw(figure, axes)
    for each in figure.axes:
        each.tick_params(labelsize=8)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def picture(ccd: CCDData, style: str, star: Point, candidates: Table | None = None) -> bytes:
    """Draw an image in the `style` ``raw``, ``reduced`` or ``snr``. Masked pixels are grey."""
    data = np.ma.masked_invalid(np.ma.masked_array(ccd.data, ccd.mask))
    values = data.compressed() if data.count() else np.array([0.0, 1.0])
    low, high = np.percentile(values, [1, 99.9])
    high = max(high, low + 1e-30, 5 if style == "snr" else -2 * low)
    norm = PowerNorm(0.5, low, high) if style == "raw" else Normalize(low, high)
    colours = colormaps["viridis" if style == "snr" else "inferno"].with_extremes(bad="#c9ccd1")

    def draw(figure: Figure, axes: Axes) -> None:
        shown = axes.imshow(data, origin="lower", cmap=colours, norm=norm, interpolation="nearest")
        bar = figure.add_axes((0.825, 0.09, 0.035, 0.87))
        figure.colorbar(shown, cax=bar, format=_plain, ticks=MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.autoscale(False)
        axes.plot(*star, "+", color="#22b8e6", markersize=9)
        if candidates is not None:
            radius = 1.5 * candidates.meta["fwhm"]
            for rank, row in enumerate(candidates[:_MOST_MARKED], 1):
                x, y = row["x"], row["y"]
                colour = "white" if style == "snr" else _GREEN
                axes.add_patch(Circle((x, y), radius, fill=False, color=colour, lw=1.2))
                axes.text(x + radius, y + radius, str(rank), color=colour, size=9, weight="bold")

    return _png((0.09, 0.09, 0.71, 0.87), draw)


def _plot(
    lines: list[tuple[Any, Any, str, str, str]], xlabel: str, ylabel: str, log_x: bool
) -> bytes:
    """Draw lines of (x, y, format, colour, label) on a logarithmic axis."""

    def draw(_: Figure, axes: Axes) -> None:
        for x, y, form, colour, label in lines:
            y = np.array(y, float)
            if (y > 0).any():
                y = np.where(y > 0, y, np.nan)
                axes.plot(np.array(x), y, form, color=colour, label=label, markersize=3, lw=1.4)
        if not axes.lines:
            axes.text(0.5, 0.5, "nothing to show", ha="center", color=_GREY)
            axes.set_axis_off()
            return
        axes.set(yscale="log", xscale="log" if log_x else "linear")
        low, high = axes.get_ylim()
        axes.set_ylim(low, high * (high / low) ** 0.3)  # Room for the legend.
        for axis in (axes.yaxis, axes.xaxis)[: 1 + log_x]:
            decades = np.ptp(np.log10(axis.get_view_interval()))
            steps = (1,) if decades > 2.5 else (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 5, 7)
            axis.set_major_locator(LogLocator(subs=steps))
            axis.set_major_formatter(_plain)
            axis.set_minor_formatter(NullFormatter())
        axes.set_xlabel(xlabel, size=9)
        axes.set_ylabel(ylabel, size=9)
        axes.grid(alpha=0.25, lw=0.5)
        axes.legend(frameon=False, fontsize=8, ncols=2, loc="upper right", columnspacing=1)

    return _png((0.175, 0.14, 0.795, 0.82), draw)


def contrast_plot(curve: Table, unit: str) -> bytes:
    """Draw the detection limit beside the raw speckles and the photon limit."""
    on_sky = "separation_arcsec" in curve.colnames
    x, sigma = curve["separation_arcsec" if on_sky else "separation"], curve.meta["sigma"]
    lines = [
        (x, curve[name], *look)
        for name, *look in (
            ("raw_contrast", "-", _ORANGE, "raw speckles"),
            ("contrast", "o-", _BLUE, f"{sigma:g} sigma limit"),
            ("photon_limit", "--", _GREY, "photon limit"),
        )
        if name in curve.colnames
    ]
    return _plot(lines, f"separation ({'arcsec' if on_sky else 'pixels'})", unit, False)  # type: ignore[arg-type]


def noise_plot(noise: Table, unit: str) -> bytes:
    """Draw the noise of a pixel against the time spent, beside the photon limit."""
    timed = "integration" in noise.colnames
    x = noise["integration" if timed else "sets"]
    lines = [
        (x, noise["scatter"], "o-", _BLUE, "scatter in the image"),
        (x, noise["stated"], "s-", _ORANGE, "stated error"),
        (x, noise["photon_limit"], "--", _GREY, "photon limit"),
    ]
    return _plot(lines, "integration time (s)" if timed else "sets", f"1 sigma ({unit})", True)


def profile_plot(profiles: Table, unit: str) -> bytes:
    """Draw the mean and scatter on rings, before and after the reduction."""
    lines = [
        (profiles["separation"], profiles[name], form, colour, name.replace("_", ", "))
        for name, form, colour in (
            ("raw_mean", "-", _ORANGE),
            ("raw_scatter", ":", _ORANGE),
            ("reduced_mean", "o-", _BLUE),
            ("reduced_scatter", ":", _BLUE),
        )
        if name in profiles.colnames
    ]
    return _plot(lines, "separation (pixels)", unit, False)
