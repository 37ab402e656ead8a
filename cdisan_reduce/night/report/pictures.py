"""Drawing the pictures of one observation from the files in its folder."""

import logging
from collections.abc import Iterator
from pathlib import Path

from astropy.nddata import CCDData
from astropy.table import Table
from matplotlib.colors import Normalize
from scipy.ndimage import binary_fill_holes

from ... import dq
from ...finishing.adi import recorded_throughput
from ...io.output import atomic_path
from ...io.products import read_product
from ...io.records import Record
from ...progress import log_level
from ..analysis import DEBIASED, optional_image
from ..state import Store
from . import maps, plots

FOLDER = "figures"

Pictures = Iterator[tuple[str, bytes | None]]

_SNR_SCALE = -3, 10  # The same on every page, so that noise always looks the same.


def _optional_table(path: Path) -> Table | None:
    return Table.read(path) if path.exists() else None


def _on_detector(folder: Path, view: maps.View, *, turning: bool) -> Pictures:
    """Draw the speckles and the probes, with the edge of the region that was used.

    If the sky was `turning` on the detector, north has no one direction there.
    """
    for name, colours in (("raw", "inferno"), ("probes", "cividis")):
        if (ccd := optional_image(folder / f"{name}.fits")) is not None:
            used, ccd.mask = ~ccd.mask, ccd.flags & (dq.DEAD | dq.HOT) > 0
            scale = maps.robust_scale(ccd.data[used if used.any() else ~ccd.mask], 3)
            if name == "probes" and scale.vmax > 0:  # type: ignore[operator]
                scale = Normalize(0, scale.vmax)
            edge = used | ccd.mask & binary_fill_holes(used)  # A bad pixel needs no outline.
            look: Record = {"scale": scale, "colours": colours, "compass": not turning}
            yield name, maps.sky_picture(ccd, view, outline=edge, **look)
    for name in ("dark", "flat", "psf"):
        if (ccd := optional_image(folder / f"{name}.fits")) is not None:
            yield name, maps.calibration_picture(ccd, logarithmic=name == "psf")


def _on_sky(folder: Path, image: CCDData, view: maps.View, candidates: Table) -> Pictures:
    searched = read_product(folder / DEBIASED)
    starlight = optional_image(folder / "coherent.fits")
    yield "reduced", maps.sky_picture(image, view, candidates=candidates)
    yield "debiased", maps.sky_picture(searched, view, candidates=candidates)
    snr, scale = read_product(folder / "snr.fits"), Normalize(*_SNR_SCALE)
    yield "snr", maps.sky_picture(snr, view, scale=scale, colours="viridis", candidates=candidates)
    if measured := recorded_throughput(searched.meta):
        yield "throughput", plots.throughput_plot(*measured)
    fwhm = candidates.meta["fwhm"]
    for rank, (x, y) in enumerate(candidates[: maps.MOST_MARKED].iterrows("x", "y"), 1):
        yield f"candidate_{rank}", maps.cutout(searched, x, y, fwhm)
        if starlight is not None and starlight.shape == searched.shape:
            yield f"starlight_{rank}", maps.cutout(starlight, x, y, fwhm)


def _curves(folder: Path, candidates: Table, unit: str) -> Pictures:
    if curve := _optional_table(folder / "contrast.ecsv"):
        yield "contrast", plots.contrast_plot(curve, candidates, unit)
    if noise := _optional_table(folder / "noise.ecsv"):
        yield "noise", plots.noise_plot(noise, unit)
    if profiles := _optional_table(folder / "profiles.ecsv"):
        yield "profiles", plots.profile_plot(profiles, unit)
    if timeline := _optional_table(folder / "timeline.ecsv"):
        yield "time_speckle", plots.time_plot(timeline, "speckle", unit)
        yield "time_probes", plots.time_plot(timeline, "probe", unit)
        yield "time_dropped", plots.time_plot(timeline, "dropped", "sets")
        yield "time_angle", plots.time_plot(timeline, "angle", "degrees", from_zero=False)


@log_level("cdisan_reduce.finishing", logging.WARNING)
def draw_pictures(store: Store, label: str, facts: Record) -> tuple[list[Path], Record]:
    """Draw what the folder `label` holds into its ``figures``.

    Returns the files written, and their names for the page.
    """
    folder = store.folder / label
    image, candidates = read_product(folder / facts["best"]), Table.read(folder / "candidates.ecsv")
    view = maps.View.of(image)
    drawn = (
        *_on_detector(folder, view, turning=bool(facts.get("derotated"))),
        *_on_sky(folder, image, view, candidates),
        *_curves(folder, candidates, facts["unit"]),
    )
    pictures = {folder / FOLDER / f"{name}.png": content for name, content in drawn if content}
    store.guard(pictures)
    for path, content in pictures.items():
        with atomic_path(path) as partial:
            partial.write_bytes(content)
    return list(pictures), {"pictures": [path.stem for path in pictures]}
