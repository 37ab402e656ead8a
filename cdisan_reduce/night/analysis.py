"""From a reduced image to its candidates, limits, profiles and pictures."""

import logging
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.table import Table

from .. import dq
from ..errors import InputError
from ..finishing import contrast_curve, detect, remove_bias, snr_map
from ..finishing.image import star_center
from ..instrument.psf import measured_psf
from ..instrument.star import Star, find_star
from ..io.output import atomic_path
from ..io.products import read_product, write_product, write_table
from ..io.records import Record
from ..products.diagnostics import radial_profiles
from ..progress import log_level
from ..settings.schema import Settings
from . import figures
from .state import Store

log = logging.getLogger(__name__)

DEBIASED = "debiased.fits"
FIGURES = ("raw", "reduced", "snr", "contrast", "noise", "profiles")

_MOST_LISTED = 20  # candidates in the report; candidates.ecsv has them all


def unit_name(unit: u.UnitBase) -> str:
    """Name the unit of an image for a reader."""
    return unit.to_string() or "contrast"


def _optional(path: Path) -> CCDData | None:
    return read_product(path) if path.exists() else None


def _star(image: CCDData, psf: CCDData | None, settings: Settings, notes: list[str]) -> Star:
    """Return the star of a reduced image, and add to `notes` whatever had to be assumed."""
    try:
        measured = None if psf is None else measured_psf(psf)
    except InputError as error:
        measured = None
        notes.append(f"A model stands in for the PSF's shape, because {error.cause}.")
    star = find_star(image.meta, image.wcs, image.shape, fwhm=settings.fwhm, psf=measured)
    if star.fwhm is None:
        notes.append(
            f"Nothing gives the width of the PSF, so the search takes it to be {star.width:g} "
            "pixels. Give `fwhm` or PSF frames."
        )
    if not star.located:
        x, y = star.center
        notes.append(
            f"Nothing gives the star's position, so it is taken as {x:g},{y:g}. Give `center`."
        )
    return star


def _pictures(
    folder: Path, images: dict[str, CCDData | None], tables: dict[str, Table], unit: str
) -> dict[str, bytes]:
    pictures = {
        name: figures.picture(
            ccd, name, star_center(ccd), None if name == "raw" else tables["candidates"]
        )
        for name, ccd in images.items()
        if ccd is not None
    }
    if "contrast" in tables:
        pictures["contrast"] = figures.contrast_plot(tables["contrast"], unit)
    if (folder / "noise.ecsv").exists():
        pictures["noise"] = figures.noise_plot(Table.read(folder / "noise.ecsv"), unit)
    pictures["profiles"] = figures.profile_plot(tables["profiles"], unit)
    return pictures


@log_level("cdisan_reduce.finishing", logging.WARNING)
def analyse(
    store: Store, label: str, source: str, settings: Settings, *, debias: bool = True
) -> tuple[list[Path], Record]:
    """Debias and search the image `source` of an observation's folder, and write what comes of it.

    Returns the files written, and the facts for the summary.
    """
    folder = store.folder / label
    reduced = image = read_product(folder / source)
    raw, limit = _optional(folder / "raw.fits"), _optional(folder / "photon_limit.fits")
    notes: list[str] = []
    psf = _optional(folder / "psf.fits")
    star = _star(image, psf, settings, notes)
    fwhm, psf = star.width, psf if star.psf else None
    products = {}
    if debias:
        if settings.debias != "none":
            image = remove_bias(image, method=settings.debias, fwhm=fwhm)
        products[DEBIASED] = image
    candidates = detect(image, fwhm=fwhm, psf=psf, sigma=settings.sigma)
    places = zip(candidates["x"], candidates["y"], strict=True)
    products["snr.fits"] = snr_map(image, fwhm=fwhm, exclude=list(places))
    tables = {"candidates": candidates}
    try:
        tables["contrast"] = contrast_curve(
            image, fwhm=fwhm, psf=psf, sigma=settings.sigma, raw=raw, photon_limit=limit
        )
    except InputError as error:
        notes.append(f"There is no contrast curve, because {error.cause}.")
    regions = {"reduced": (reduced, star_center(reduced))}
    if raw is not None:
        regions["raw"] = (raw, star_center(raw))
    tables["profiles"] = radial_profiles(regions, max(1.0, fwhm / 2))

    unit = unit_name(image.unit)
    whole = None if raw is None else _with_unprobed(raw)
    shown = {"raw": whole, "reduced": image, "snr": products["snr.fits"]}
    pictures = _pictures(folder, shown, tables, unit)

    names = [*products, *(f"{name}.ecsv" for name in ("candidates", "contrast", "profiles"))]
    paths = [folder / name for name in (*names, *(f"figures/{name}.png" for name in FIGURES))]
    store.guard(paths)
    for path in paths:
        if path.name in products:
            write_product(products[path.name], path, overwrite=True)
        elif path.suffix == ".ecsv" and path.stem in tables:
            write_table(tables[path.stem], path, overwrite=True)
        elif path.suffix == ".png" and path.stem in pictures:
            with atomic_path(path) as partial:
                partial.write_bytes(pictures[path.stem])
        else:
            path.unlink(missing_ok=True)

    facts: Record = {"unit": unit, "fwhm": fwhm, "sigma": settings.sigma}
    facts["searched"] = not image.mask.all()
    facts["n_candidates"] = len(candidates)
    facts["candidates"] = [
        {name: float(row[name]) for name in row.colnames} for row in candidates[:_MOST_LISTED]
    ]
    if len(curve := tables.get("contrast", ())):
        facts["limit"] = float(np.median(curve["contrast"]))  # type: ignore[call-overload]
    for note in notes:
        log.warning("%s", note)
    facts["notes"] = notes + [n for table in tables.values() for n in table.meta.get("notes", ())]
    return [path for path in paths if path.exists()], facts


def _with_unprobed(ccd: CCDData) -> CCDData:
    whole = ccd.copy()
    whole.mask = ccd.flags & (dq.DEAD | dq.HOT) > 0
    return whole
