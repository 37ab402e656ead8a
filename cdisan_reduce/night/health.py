"""What a reduction says about how the observation went: its figures, and the files behind them."""

from pathlib import Path
from typing import Any, cast

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.stats import mad_std
from astropy.table import Table

from ..engine.checkpoints import ResumableSummation
from ..engine.job import Job
from ..engine.run import Reduced
from ..engine.turning import find_turning
from ..io.cards import number
from ..io.records import Record
from ..products.diagnostics import noise_levels, probe_figures
from ..products.reduction import Reduction
from ..sources.recording import SetValues
from .files import replace_files
from .timeline import timeline

IMAGES = ("raw", "probes", "photon_limit", "dark", "flat", "psf")
TABLES = ("noise", "timeline")
NAMES = (*(f"{name}.fits" for name in IMAGES), *(f"{name}.ecsv" for name in TABLES))

# The cards of the corrected image that the report shows.
_BENCH_CARDS = (
    *("LAG", "LAGAXIS", "LAGFIRST", "LAGLAST", "SETTLE", "WIND"),
    *("PIXWIDTH", "PIXFROM", "BANDWID", "BANDFROM"),
    *("FLOOR", "STARVAR", "SYSFAC", "CORRECTS", "SKIPPED", "STARMOVE", "DRIFTCOR"),
)


def _noise_table(points: list[Record], unit: u.UnitBase, seconds: float | None) -> Table:
    sets = np.array([point["sets"] for point in points])
    table = Table({"sets": sets})
    if seconds:
        table["integration"] = table.Column(sets * seconds, unit="s")
    for name in ("scatter", "stated", "photon_limit"):
        table[name] = np.array([point[name] for point in points], float) * unit
    return table


def _images(job: Job, unturned: Reduction) -> dict[str, CCDData]:
    """Return the speckles, probes and calibrations, all as the detector saw them."""
    raw, calibration = unturned.raw, job.calibration
    raw.mask = raw.mask | unturned.ip1.mask
    images = {"raw": raw}
    maps = {"probes": unturned.probe_intensity.min(axis=0), "photon_limit": unturned.photon_limit}
    for name, data in maps.items():
        if data is not None:
            images[name] = CCDData(data, mask=raw.mask, wcs=raw.wcs, meta=raw.meta.copy())
            images[name].flags = raw.flags
    for name, unit in (("dark", calibration.unit), ("flat", u.one)):
        if (data := getattr(calibration, name)) is not None:
            images[name] = CCDData(data, unit=unit, mask=calibration.dq != 0)
            images[name].flags = calibration.dq
    if calibration.psf is not None:
        images["psf"] = CCDData(calibration.psf / calibration.psf.max(), unit=u.one)
    for name, image in images.items():
        image.meta["CDISPROD"] = name
    return images


def _peak(job: Job) -> Record:
    """Return the star's peak that was adopted, and where it comes from."""
    peak, cards = job.calibration.psf_peak, job.settings.card_names
    source = "the PSF"
    if job.settings.psf_peak is not None:
        source = "`psf_peak`"
    elif peak == number(job.source.header, cards.psf_peak):
        source = "the header"
    return {"psf_peak": peak, "psf_peak_source": source, "frame_unit": str(job.calibration.unit)}


def _bench(result: Reduction) -> dict[str, Any]:
    header = result.best.meta
    return {name: header[name] for name in _BENCH_CARDS if name in header}


def _angles(job: Job, *, derotated: bool) -> SetValues | None:
    """Return the angles by which the sets were turned, or else the recorded parallactic ones."""
    if not derotated:
        return job.recording.set_angles()
    turning = find_turning(job)
    return turning.numbers, turning.of_set


def check_health(
    reduced: Reduced, folder: Path, seconds: float | None
) -> tuple[list[Path], Record]:
    """Write the files of `NAMES` beside a reduction's products, and return them with its figures.

    `seconds` is the exposure time in one set.
    """
    job, result, moments = reduced.job, reduced.result, reduced.result.moments
    derotated = bool(result.best.meta.get("DEROTATE"))
    unturned = job.finish(moments, quiet=True) if derotated else result
    angles = _angles(job, derotated=derotated)
    levels, probed = noise_levels(unturned), ~unturned.ip1.mask
    points = cast(ResumableSummation, reduced.summation).noise()
    tables = {
        "noise": _noise_table([*points, {"sets": moments.n_sets, **levels}], moments.unit, seconds),
        "timeline": timeline(moments, probed, job.recording, angles),
    }
    images = _images(job, unturned)
    facts = {**levels, **probe_figures(unturned), **_peak(job), "bench": _bench(result)}
    facts["rotation"] = angles and float(np.ptp(angles[1]))
    facts["limit_from_halves"] = moments.gain is None
    facts["bad_pixels"] = int(np.count_nonzero(job.calibration.dq))
    if probed.any():
        facts["speckle_scatter"] = float(mad_std(images["raw"].data[probed]))
        facts["level"] = float(np.nanmedian(unturned.best.data[probed]))
        facts["probes"] = np.median(unturned.probe_intensity.value[:, probed], axis=1).tolist()
    return replace_files((folder / name for name in NAMES), images | tables), facts
