"""Curves for the report: the limit, the noise, the profiles, and the observation against time."""

from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from .canvas import BLUE, GREY, ORANGE, PANEL, RED, STRIP, new_axes, png, tick_label
from .digits import time_unit
from .maps import MOST_MARKED

_BOX = 0.19, 0.125, 0.76, 0.845


class _Curve(NamedTuple):
    column: str
    style: str
    colour: str
    label: str


def _dress(axes: Axes, xlabel: str, ylabel: str) -> None:
    axes.set_xlabel(xlabel, size=9, labelpad=2)
    axes.set_ylabel(ylabel, size=9, labelpad=2)
    axes.grid(alpha=0.25, lw=0.5)
    axes.spines[["top", "right"]].set_visible(False)


def _logarithmic(table: Table, x: Any, curves: list[_Curve]) -> Axes:
    """Draw what is positive in some columns of a table. Columns that it lacks are left out."""
    _, axes = new_axes(PANEL, _BOX)
    for column, style, colour, label in curves:
        if column in table.colnames and (table[column] > 0).any():
            y = np.where(table[column] > 0, table[column], np.nan)
            axes.semilogy(np.array(x), y, style, color=colour, label=label, markersize=3, lw=1.4)
    return axes


def _finished(axes: Axes, xlabel: str, ylabel: str) -> bytes | None:
    if not axes.lines:
        return None
    low, high = axes.get_ylim()
    axes.set_ylim(low, high * (high / low) ** 0.25)  # Room for the legend.
    for axis in (axis for axis in (axes.xaxis, axes.yaxis) if axis.get_scale() == "log"):
        decades = np.ptp(np.log10(axis.get_view_interval()))
        steps = (1,) if decades > 2.5 else (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 5, 7)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(tick_label)
    _dress(axes, xlabel, ylabel)
    axes.legend(frameon=False, fontsize=8, ncols=2, loc="upper right", columnspacing=1)
    return png(axes.figure)  # type: ignore[arg-type]


def contrast_plot(curve: Table, candidates: Table, unit: str) -> bytes | None:
    """Draw the detection limit beside the raw speckles, the photon limit and the candidates."""
    in_arcseconds = "separation_arcsec" in curve.colnames
    separation = "separation_arcsec" if in_arcseconds else "separation"
    curves = [
        _Curve("raw_contrast", "-", ORANGE, "raw speckles"),
        _Curve("contrast", "-", BLUE, f"{curve.meta['sigma']:g} sigma limit"),
        _Curve("photon_limit", "--", GREY, "photon limit"),
    ]
    axes = _logarithmic(curve, curve[separation], curves)
    if axes.lines and len(marked := candidates[candidates["contrast"] > 0][:MOST_MARKED]):
        x, y = np.array(marked[separation]), np.array(marked["contrast"])
        axes.plot(x, y, "*", color=RED, markersize=8, label="candidates")
    return _finished(axes, f"separation ({'arcsec' if in_arcseconds else 'pixels'})", unit)


def noise_plot(noise: Table, unit: str) -> bytes | None:
    """Draw the noise of a pixel against the time spent, beside the photon limit."""
    timed = "integration" in noise.colnames
    curves = [
        _Curve("scatter", "o-", BLUE, "scatter in the image"),
        _Curve("stated", "s-", ORANGE, "stated error"),
        _Curve("photon_limit", "--", GREY, "photon limit"),
    ]
    axes = _logarithmic(noise, noise["integration" if timed else "sets"], curves)
    axes.set_xscale("log")
    return _finished(axes, "integration time (s)" if timed else "sets", f"1 sigma ({unit})")


def profile_plot(profiles: Table, unit: str) -> bytes | None:
    """Draw the mean and scatter on rings, before and after the reduction."""
    curves = [
        _Curve("raw_mean", "-", ORANGE, "raw, mean"),
        _Curve("raw_scatter", ":", ORANGE, "raw, scatter"),
        _Curve("reduced_mean", "o-", BLUE, "reduced, mean"),
        _Curve("reduced_scatter", ":", BLUE, "reduced, scatter"),
    ]
    axes = _logarithmic(profiles, profiles["separation"], curves)
    return _finished(axes, "separation (pixels)", unit)


def throughput_plot(radii: Any, throughput: Any) -> bytes:
    """Draw the share of a faint planet that ADI leaves, against separation."""
    figure, axes = new_axes(PANEL, _BOX)
    axes.plot(radii, throughput, "o-", color=BLUE, markersize=3, lw=1.4)
    axes.set_ylim(0, max(1.05, *throughput))
    _dress(axes, "separation (pixels)", "throughput")
    return png(figure)


def time_plot(timeline: Table, prefix: str, ylabel: str, *, from_zero: bool = True) -> bytes | None:
    """Draw the columns of a timeline whose names begin with `prefix`, if it has any."""
    names = [name for name in timeline.colnames if name.startswith(prefix)]
    if not names:
        return None
    x, xlabel = np.array(timeline["set"]), "set"
    if "time" in timeline.colnames and np.ptp(timeline["time"]) > 0:
        size, unit = time_unit(timeline["time"].max())
        x, xlabel = np.array(timeline["time"]) / size, f"time from the start ({unit})"
    figure, axes = new_axes(STRIP, (0.265, 0.2, 0.71, 0.76))
    axes.set_prop_cycle(color=[BLUE, ORANGE, GREY, RED])
    for name in names:
        label = name.removeprefix(prefix).strip("_")
        axes.plot(x, np.array(timeline[name]), ".-", markersize=3, lw=1, label=label)
    counts = timeline[names[0]].dtype.kind == "i"
    if from_zero:
        low, high = axes.get_ylim()
        high = max(high, 1) if counts else high
        axes.set_ylim(min(low, -0.05 * high) if counts else min(low, 0), 1.3 * high)
    if len(names) > 1:
        axes.legend(frameon=False, fontsize=7.5, ncols=5, loc="upper right", borderaxespad=0,
                    handlelength=1, columnspacing=0.8, handletextpad=0.4)  # fmt: skip
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=counts))
    axes.yaxis.set_major_formatter(tick_label)
    _dress(axes, xlabel, ylabel)
    return png(figure)
