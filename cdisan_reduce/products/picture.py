"""The before and after picture of a reduction."""

import numpy as np
from astropy.nddata import CCDData
from matplotlib import colormaps
from matplotlib.figure import Figure


def before_and_after(raw: CCDData, reduced: CCDData) -> Figure:
    """Draw the mean unprobed image beside a reduced one, in which masked pixels are grey."""
    figure = Figure(figsize=(9.6, 4.2), dpi=110, layout="constrained")
    colours = colormaps["magma"].with_extremes(bad="0.82")
    before, after = (np.ma.array(ccd.data, mask=ccd.mask) for ccd in (raw, reduced))
    probed = before[~after.mask] if before.shape == after.shape else before
    panels = (
        (before, probed.compressed(), "Before: mean unprobed frame"),
        (after, after.compressed(), f"After: {reduced.meta['CDISPROD']}, {raw.meta['NSETS']} sets"),
    )
    for axes, (image, sample, title) in zip(figure.subplots(1, 2), panels, strict=True):
        low, high = np.percentile(sample, [0.5, 99.8]) if len(sample) else (None, None)
        shown = axes.imshow(image, origin="lower", cmap=colours, vmin=low, vmax=high)
        axes.set(title=title, xlabel="x (pixels)", ylabel="y (pixels)")
        figure.colorbar(shown, ax=axes, label=str(raw.unit) or "contrast", shrink=0.85)
    if "OBJECT" in raw.meta:
        figure.suptitle(str(raw.meta["OBJECT"]), parse_math=False)
    return figure
