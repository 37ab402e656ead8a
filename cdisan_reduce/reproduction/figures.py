"""The paper's figures, drawn from our runs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..simulation.model import NOISES
from ..simulation.probe_design import ProbeDesign
from .experiments import AMPLITUDES, CURED_THETA, DRIFT_SETS, THETAS
from .noise_claims import Results
from .results import Result

FIGURE_NAMES = ("image", "noises", "columns", "theta", "amplitude", "probes")
_COLOURS = {"speckle": "tab:red", "photon": "k", "read": "tab:blue"}


def figures(results: Results, designs: list[ProbeDesign]) -> list[Figure]:
    """Return the figures, in the order of `FIGURE_NAMES`."""
    drawn = [draw(results) for draw in (_image, _noises, _by_length, _theta, _amplitude)]
    return [*drawn, _probes(designs)]


def _canvas(rows: int, columns: int, width: float, height: float) -> tuple[Figure, Iterator[Axes]]:
    figure = Figure(figsize=(width, height), dpi=80, layout="constrained")
    return figure, iter(figure.subplots(rows, columns, squeeze=False).flat)


def _image(results: Results) -> Figure:
    result = results["image"]
    figure, axes = _canvas(2, 2, 11, 6)
    scene, clean = result.scene, result.debiased()
    speckles = next(replace(scene, noises=(), planets=()).batches(1))[0] / scene.psf_peak
    panels = {
        "One unprobed frame, without noise": speckles,
        f"$|I_{{p2}}|$, M = 2, R = 0.1, N = {scene.intervals:,}": result.images["ip2"][-1],
        "The same, less each region's median": clean,
    }
    for title, image in panels.items():
        ax = next(axes)
        shown = ax.imshow(np.abs(image).clip(1e-10), origin="lower", norm=LogNorm(1e-10, 1e-3))
        figure.colorbar(shown, ax=ax, label="contrast", shrink=0.8)
        ax.set(title=title, xlabel="x", ylabel="y")
    ax = next(axes)
    for decade, y in enumerate((40, 30, 20, 10)):
        ax.semilogy(np.abs(clean[y]), linewidth=1, label=f"y = {y}: BC/{10**decade}")
    ax.set(title="Its profiles through the planets", xlabel="x", ylim=(1e-10, 3e-2))
    ax.legend(fontsize="small", ncols=2)
    return figure


def _curves(ax: Axes, result: Result, kind: str, labels: list[str], limit: NDArray | None) -> None:
    for region, label in enumerate(labels):
        (line,) = ax.loglog(result.lengths, result.sd(kind)[:, region], "o-", ms=4, label=label)
        style: dict[str, Any] = {"color": line.get_color(), "linewidth": 1}
        ax.loglog(result.lengths, result.rms(kind)[:, region], "o-", ms=6, mfc="none", **style)
        if limit is not None:
            ax.loglog(result.lengths, limit[:, region], "--", **style)
    ax.set(xlabel="N", ylabel="relative to BC")


def _noises(results: Results) -> Figure:
    figure, axes = _canvas(2, 3, 12, 7.6)
    photon, read = results["photon"], results["R=1"]
    labels = [f"BP = {flux:,.0f}" for flux in photon.flux]
    for kind in ("ip2", "ip1"):
        name = f"$I_{{p{kind[-1]}}}$"
        ax = next(axes)
        for m in DRIFT_SETS:
            _curves(ax, results[f"M={m}"], kind, [f"M = {m}"], None)
        ax.set_title(f"{name}: speckle variation")
        ax.legend(fontsize="small", loc="lower left")
        for result, limit, title in (
            (photon, photon.photon_limit(), "photon noise"),
            (read, read.read_limit(), "read noise, R = 1"),
        ):
            _curves(ax := next(axes), result, kind, labels, limit)
            ax.set_title(f"{name}: {title}")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower right", ncols=len(labels))
    figure.suptitle("Filled: SD. Open: rms, which includes the bias. Dashed: the paper's limit.")
    return figure


def _columns(ax: Axes, results: Results, name: str, n: int, kind: str = "ip2") -> None:
    """Draw the SD down each column for each noise; `name` has a place for the noise."""
    for noise in NOISES:
        result = results[name.format(noise)]
        sd = np.nanstd(result.images[kind][result.at(n)], axis=0, ddof=1)
        ax.semilogy(sd, color=_COLOURS[noise], linewidth=1.2, label=f"{noise} noise")
    ax.semilogy(result.images["raw"][result.at(n)].mean(axis=0), color="0.6", label="raw contrast")
    contrast = result.scene.contrast
    ax.set(xlabel="x", ylabel="contrast", ylim=(1e-7 * contrast, 300 * contrast))


def _by_length(results: Results) -> Figure:
    lengths = [n for n in results["photon"].lengths if str(n).startswith("1")]
    figure, axes = _canvas(2, (len(lengths) + 1) // 2, 11, 6.4)
    for n in lengths:
        _columns(ax := next(axes), results, "{}", n)
        ax.set_title(f"N = {n:,}")
    _columns(ax := next(axes), results, "{}, space", 100)
    ax.set_title("In space: C = 1e-9, N = 100")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _theta(results: Results) -> Figure:
    figure, axes = _canvas(1, 3, 11, 3.6)
    n = results["photon"].scene.intervals
    for angle, kind in (*((angle, "ip2") for angle in THETAS), (CURED_THETA, "cured")):
        _columns(ax := next(axes), results, f"{{}}, theta={angle}", n, kind)
        cure = ", free-argument solution" if kind == "cured" else f", N = {n:,}"
        ax.set_title(f"$\\theta$ = {angle}°{cure}")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _amplitude(results: Results) -> Figure:
    figure, (ax,) = _canvas(1, 1, 5.5, 4)
    relative = np.array([results[f"A={a}"].sd()[-1] for a in AMPLITUDES]) / results["A=2"].sd()[-1]
    for flux, curve, marker in zip(results["A=2"].flux, relative.T, "sDo", strict=True):
        ax.loglog(AMPLITUDES, curve, marker=marker, label=f"BP = {flux:,.0f}")
    ax.loglog([0.25, 1], [16, 1], "k--", label="$1/A^2$")
    ax.set(xlabel="A", ylabel="SD of $I_{p2}$ over that at A = 2")
    ax.set_xticks(AMPLITUDES, [f"{a:g}" for a in AMPLITUDES])
    ax.legend()
    return figure


def _probes(designs: list[ProbeDesign]) -> Figure:
    figure, axes = _canvas(3, len(designs), 11, 7.4)
    rows: dict[str, tuple[Any, dict[str, Any]]] = {
        "phase of 1+ (rad)": (lambda d: d.phases[0], {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}),
        "amplitude / asked for": (lambda d: d.amplitude[0], {"vmin": 0, "vmax": 1.2}),
        "relative argument (deg)": (
            lambda d: np.where(d.evaluated, d.argument, np.nan),
            {"cmap": "RdBu_r", "vmin": 86, "vmax": 94},
        ),
    }
    for index, (label, (image, colours)) in enumerate(rows.items()):
        for design in designs:
            ax, reach = next(axes), 12.25 if index else 0.5
            shown = ax.imshow(image(design), origin="lower", extent=(-reach, reach) * 2, **colours)
            ax.set(facecolor="0.8", xlabel="$\\lambda/D$" if index else "D")
            ax.set_title("" if index else f"contrast {design.contrast:.0e}")
        figure.colorbar(shown, ax=ax, label=label)
    return figure
