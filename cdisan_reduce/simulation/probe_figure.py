"""A picture of a probe design."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from .probe_design import ProbeDesign


def probe_figure(design: "ProbeDesign") -> Figure:
    """Draw the two shapes, and on the detector the amplitude, the argument and theta."""
    figure = Figure(figsize=(10, 5.6), dpi=90, layout="constrained")
    axes = figure.subplots(2, 3)
    stroke = max(np.abs(design.phase_range))
    hidden = np.where(design.evaluated, 1, np.nan)
    amplitude = {"cmap": "viridis", "vmin": 0, "vmax": 1.2}
    panels = (
        ("Phase of 1+ (rad)", design.phases[0], _either_side(0, stroke)),
        ("Amplitude of 1+ / asked for", design.amplitude[0], amplitude),
        ("Angle from 1+ to 2+ (deg)", design.argument * hidden, _either_side(90, 5)),
        ("Phase of 2+ (rad)", design.phases[2], _either_side(0, stroke)),
        ("Amplitude of 2+ / asked for", design.amplitude[1], amplitude),
        ("Theta for the reducer (deg)", design.theta * hidden, _either_side(0, 5)),
    )
    rows, columns = np.nonzero(design.amplitude[0])
    for index, (ax, (title, image, colours)) in enumerate(zip(axes.flat, panels, strict=True)):
        figure.colorbar(ax.imshow(image, origin="lower", **colours), ax=ax)
        on_detector = index % 3 > 0
        ax.set(title=title, xlabel="detector pixel" if on_detector else "pupil pixel")
        if on_detector:
            ax.set(xlim=(columns.min() - 0.5, columns.max() + 0.5), facecolor="0.8")
            ax.set(ylim=(rows.min() - 0.5, rows.max() + 0.5))
    verdict = "meets" if design.passed else "fails"
    figure.suptitle(f"Probes of contrast {design.contrast:g}: {verdict} the paper's criteria")
    return figure


def _either_side(middle: float, span: float) -> dict:
    return {"cmap": "RdBu_r", "vmin": middle - span, "vmax": middle + span}
