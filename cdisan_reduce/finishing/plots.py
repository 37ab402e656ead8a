"""The plot of a contrast curve."""

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

_LIMIT, _RAW, _PHOTON = "#0b5cad", "#c2571a", "#555555"


def plot_contrast(curve: Table, *, title: str = "") -> Figure:
    """Draw the detection limit beside the raw contrast and the photon limit, over the throughput.

    Parameters
    ----------
    curve : astropy.table.Table
        From `contrast_curve`.
    title : str
        Shown as it is, above the plot.

    Returns
    -------
    matplotlib.figure.Figure
        Made without pyplot; save it with its ``savefig``.

    Examples
    --------
    >>> from cdisan_reduce.finishing import contrast_curve
    >>> image = 1e-7 * np.random.default_rng(0).standard_normal((64, 64))
    >>> figure = plot_contrast(contrast_curve(image, fwhm=3), title="HD 1")
    """
    figure = Figure(figsize=(7, 5.2), dpi=130, layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[4, 1])
    on_sky = "separation_arcsec" in curve.colnames
    x = np.asarray(curve["separation_arcsec" if on_sky else "separation"])
    sigma = f"{curve.meta['sigma']:g}\N{GREEK SMALL LETTER SIGMA}"
    if "raw_contrast" in curve.colnames:
        top.plot(x, curve["raw_contrast"], color=_RAW, label="raw speckles")
    top.plot(x, curve["contrast"], "o-", color=_LIMIT, markersize=3, label=f"{sigma} limit")
    spread = curve["contrast_best"], curve["contrast_worst"]
    top.fill_between(x, *spread, color=_LIMIT, alpha=0.15, lw=0, label="10 to 90% of the ring")
    if "photon_limit" in curve.colnames:
        top.plot(x, curve["photon_limit"], "--", color=_PHOTON, label=f"{sigma} photon limit")
    if len(curve):
        top.set_yscale("log")
        # Rings of a few apertures have limits so high that they would flatten the rest.
        raw = np.nanmax(np.r_[0, curve["raw_contrast"]]) if "raw_contrast" in curve.colnames else 0
        top.set_ylim(top=min(top.get_ylim()[1], max(3 * raw, 100 * np.median(curve["contrast"]))))
    unit = curve["contrast"].unit
    top.set_ylabel(f"planet's peak ({unit})" if unit else "contrast")
    top.set_title(title, parse_math=False)
    top.legend(frameon=False)
    bottom.plot(x, curve["throughput"], color=_LIMIT)
    bottom.set(ylim=(0, 1.15), ylabel="throughput")
    bottom.set_xlabel(f"separation ({'arcsec' if on_sky else 'pixels'})")
    for axes in (top, bottom):
        axes.grid(alpha=0.25, which="both", lw=0.5)
    return figure
