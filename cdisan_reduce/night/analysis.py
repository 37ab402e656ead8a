"""From a reduced image to its candidates, limits and profiles.

The reduced image keeps all the light that is not the star's. Points are searched for in a copy
without its smooth surface, which would hide them but may be a disc.
"""

import logging
import math
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.stats import mad_std
from astropy.table import Table

from ..errors import InputError
from ..finishing import band_contrasts, contrast_curve, detect, remove_bias, snr_map
from ..finishing.bands import joint_views
from ..finishing.image import star_center
from ..geometry import radius_map
from ..instrument import sky
from ..instrument.psf import measured_psf
from ..instrument.star import Star, find_star
from ..io.products import read_product
from ..io.records import Record
from ..products.diagnostics import FEWEST_PIXELS, radial_profiles
from ..progress import log_level
from ..settings.schema import Settings
from .files import replace_files
from .state import Store

log = logging.getLogger(__name__)

DEBIASED = "debiased.fits"
REJECTED = "rejected"

_TABLES = ("candidates.ecsv", "contrast.ecsv", "profiles.ecsv")
_MOST_LISTED = 20  # candidates in the report; candidates.ecsv has them all
_SOURCE_FWHMS = 2  # The radius that holds a source's core and first Airy ring.


def unit_name(unit: u.UnitBase) -> str:
    """Name the unit of an image for a reader."""
    return unit.to_string() or "contrast"


def optional_image(path: Path) -> CCDData | None:
    """Read a product that only some observations have."""
    return read_product(path) if path.exists() else None


def _star(image: CCDData, psf: CCDData | None, settings: Settings, notes: list[str]) -> Star:
    """Return the star of a reduced image, and add to `notes` whatever had to be assumed."""
    try:
        measured = None if psf is None else measured_psf(psf)
    except InputError as error:
        measured = None
        notes.append(f"A model stands in for the PSF's shape, because {error.cause}.")
    # Of a width for each band, the image's header holds its own.
    fwhm = None if isinstance(settings.fwhm, list) else settings.fwhm
    star = find_star(image.meta, image.wcs, image.shape, fwhm=fwhm, psf=measured)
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


def _noise_left(searched: CCDData, candidates: Table, fwhm: float) -> Record:
    """Measure the scatter of the searched image away from its sources, and its stated error."""
    quiet = ~searched.mask
    for place in candidates.iterrows("x", "y"):
        quiet &= radius_map(searched.shape, place) > _SOURCE_FWHMS * fwhm
    quiet = quiet if quiet.sum() >= FEWEST_PIXELS else ~searched.mask
    if quiet.sum() < FEWEST_PIXELS:
        return {}
    return {
        "noise": float(mad_std(searched.data[quiet])),
        "noise_stated": float(np.sqrt(np.median(searched.uncertainty.array[quiet]))),
    }


def _plain(item: Any) -> Any:
    """Return a cell of a table as JSON holds it."""
    if item is np.ma.masked:
        return None
    item = item.item() if isinstance(item, np.generic) else item
    return None if isinstance(item, float) and not math.isfinite(item) else item


def _found(candidates: Table) -> Record:
    rows = [{name: _plain(row[name]) for name in row.colnames} for row in candidates]
    return {
        "n_candidates": sum(row.get("verdict") != REJECTED for row in rows),
        "n_listed": len(rows),
        "candidates": rows[:_MOST_LISTED],
    }


def _middle_limit(curve: Table | None) -> Record:
    """Return the limit at the middle one of the separations that were searched."""
    if not curve:
        return {}
    row = curve[len(curve) // 2]
    names = {"contrast": "limit", "separation": "limit_separation"}
    names["separation_arcsec"] = "limit_arcsec"
    return {fact: _plain(row[name]) for name, fact in names.items() if name in row.colnames}


@log_level("cdisan_reduce.finishing", logging.WARNING)
def analyse(
    store: Store, label: str, known: Record, settings: Settings
) -> tuple[list[Path], Record]:
    """Debias and search the image in an observation's folder, and write what comes of it.

    `known` are the facts of the step that made it. An ADI image is searched in place of the best
    one. Combined nights already have their debiased image. Returns the files written, and the
    facts for the summary.
    """
    folder, combined = store.folder / label, "members" in known
    reduced = read_product(folder / known["best"])
    searched = read_product(folder / "adi.fits") if known.get("adi") else reduced
    raw, limit, psf = (optional_image(folder / f"{n}.fits") for n in ("raw", "photon_limit", "psf"))
    notes: list[str] = []
    star = _star(reduced, psf, settings, notes)
    fwhm, psf = star.width, psf if star.psf else None
    if combined:
        searched = read_product(folder / DEBIASED)
    elif settings.debias != "none":
        searched = remove_bias(searched, method=settings.debias, fwhm=fwhm)
    images = {} if combined else {Path(DEBIASED).stem: searched}

    search: dict[str, Any] = {"fwhm": fwhm, "psf": psf, "sigma": settings.sigma}
    search |= {"test": settings.test, "reduction": folder}
    bands = {name: store.folder / own for name, own in known.get("band_labels", {}).items()}
    if bands:
        each = ((read_product(own / DEBIASED), own) for own in bands.values())
        search["reduction"] = joint_views(searched, each)
    candidates = detect(searched, **search)
    if bands:
        psfs = {name: optional_image(own / "psf.fits") for name, own in bands.items()}
        debiased = {name: own / DEBIASED for name, own in bands.items()}
        candidates = band_contrasts(candidates, searched, debiased, psfs=psfs)
    images["snr"] = snr_map(searched, fwhm=fwhm, exclude=list(candidates.iterrows("x", "y")))
    tables = {"candidates": candidates}
    try:
        tables["contrast"] = contrast_curve(searched, **search, raw=raw, photon_limit=limit)
    except InputError as error:
        notes.append(f"There is no contrast curve, because {error.cause}.")
    profiled = {"reduced": reduced} if raw is None else {"reduced": reduced, "raw": raw}
    rings = {name: (ccd, star_center(ccd)) for name, ccd in profiled.items()}
    tables["profiles"] = radial_profiles(rings, max(1.0, fwhm / 2))

    for note in notes:
        log.warning("%s", note)
    facts: Record = {
        "unit": unit_name(reduced.unit),
        "fwhm": fwhm,
        "sigma": settings.sigma,
        "star": [float(each) for each in star.center],
        "star_located": star.located,
        "north": sky.knows_north(reduced.wcs),
        "angle_meaning": sky.angle_meaning(reduced.wcs),
        "debiased": "BIASMETH" in searched.meta,
        "searched": not searched.mask.all(),
        "notes": notes + [n for table in tables.values() for n in table.meta.get("notes", ())],
        **_noise_left(searched, candidates, fwhm),
        **_found(candidates),
        **_middle_limit(tables.get("contrast")),
    }
    paths = [folder / f"{name}.fits" for name in images] + [folder / name for name in _TABLES]
    store.guard(paths)
    return replace_files(paths, images | tables), facts
