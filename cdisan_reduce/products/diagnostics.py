"""Figures that say how well a recording went: its noise, its probes and its radial profiles."""

from typing import Any

import numpy as np
from astropy.nddata import CCDData
from astropy.stats import mad_std
from astropy.table import Table

from ..geometry import Point, radius_map
from .reduction import Reduction

FEWEST_PIXELS = 10


def noise_levels(result: Reduction) -> dict[str, float | None]:
    """Return the noise of one pixel of the best image, typical of the probed region.

    ``scatter`` is measured across the image, and so holds any bias; ``stated`` comes from the
    variance; ``photon_limit`` is the paper's. Each is None if it cannot be had.
    """
    image, limit = result.best, result.photon_limit
    good = ~image.mask
    if good.sum() < FEWEST_PIXELS:
        return dict.fromkeys(("scatter", "stated", "photon_limit"))
    return {
        "scatter": float(mad_std(image.data[good])),
        "stated": float(np.sqrt(np.median(image.uncertainty.array[good]))),
        "photon_limit": None if limit is None else float(np.median(np.asarray(limit)[good])),
    }


def probe_figures(result: Reduction) -> dict[str, float | None]:
    """Return the speckle level, the probes' intensities, and the angle between them in degrees.

    The angle comes from the correlation of the two probes' differences as the speckles change, so
    it takes their changes to favour no phase. It is None unless they stand out from the noise.
    """
    moments, good = result.moments, ~result.ip1.mask
    figures: dict[str, float | None] = dict.fromkeys(("speckle", "probe1", "probe2", "probe_angle"))
    if good.sum() < FEWEST_PIXELS:
        return figures

    def mean(name: str) -> Any:
        return moments.mean(name)[good]

    figures["speckle"] = float(np.median(mean("i0")))
    for x in "12":
        figures[f"probe{x}"] = float(np.median(mean(f"s{x}")) / 2)

    def spread(a: str, b: str) -> Any:
        return mean(a + b) - mean(a) * mean(b)

    def noise_in(x: str) -> Any:
        if moments.has_halves:
            return mean(f"v{x}") / 4
        # The sum's scatter is noise too; by photons, the probed frames have this share of it.
        unprobed = np.maximum(mean("i0"), 0)
        return spread(f"s{x}", f"s{x}") * (1 - 4 * unprobed / (mean(f"s{x}") + 6 * unprobed))

    total = [np.sum(spread(f"d{x}", f"d{x}") / mean(f"s{x}")) for x in "12"]
    noise = [np.sum(noise_in(x) / mean(f"s{x}")) for x in "12"]
    joint = np.sum(spread("d1", "d2") / np.sqrt(mean("s1") * mean("s2")))
    if all(t > 1.5 * n and t > 0 for t, n in zip(total, noise, strict=True)):
        correlation = joint / np.sqrt((total[0] - noise[0]) * (total[1] - noise[1]))
        figures["probe_angle"] = float(np.degrees(np.arccos(np.clip(correlation, -1, 1))))
    return figures


def radial_profiles(images: dict[str, tuple[CCDData, Point]], width: float) -> Table:
    """Return each image's mean and scatter in rings about its star, over unmasked pixels.

    There is a row for each ring in which the first image has three pixels or more.
    """
    rings = {
        name: ((radius_map(ccd.shape, center) / width).astype(int)[~ccd.mask], ccd.data[~ccd.mask])
        for name, (ccd, center) in images.items()
    }
    counts = np.bincount(next(iter(rings.values()))[0])
    kept = np.flatnonzero(counts >= 3)
    table = Table({"separation": (kept + 0.5) * width, "pixels": counts[kept]})
    table["separation"].unit = "pix"
    for name, (ring, values) in rings.items():
        count, first, second = (
            np.bincount(ring, values**power, len(counts))[kept] for power in (0, 1, 2)
        )
        count = np.where(count > 1, count, np.nan)
        mean, unit = first / count, images[name][0].unit
        table[f"{name}_mean"] = mean * unit
        table[f"{name}_scatter"] = (
            np.sqrt(np.maximum(second - first * mean, 0) / (count - 1)) * unit
        )
    return table
