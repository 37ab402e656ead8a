"""Reducing one observation of a night."""

import logging
import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import CCDData
from astropy.table import Table

from ..engine.job import Job, prepare
from ..engine.mending import in_step
from ..engine.rotation import plan_rotation
from ..engine.workers import Workers
from ..errors import InputError
from ..instrument.stacks import describe
from ..io.cards import Cards
from ..io.products import write_product, write_table
from ..io.records import Record
from ..products.diagnostics import noise_levels, probe_figures
from ..products.reduction import Reduction, product_paths
from ..settings.config import Config
from ..settings.options import Options
from ..tags import SKIP
from .checkpoints import Summation
from .sorting import Group
from .state import Store

log = logging.getLogger(__name__)

_EXTRAS = ("raw.fits", "photon_limit.fits", "psf.fits", "noise.ecsv")


def _job(science: Group, paths: list[Path], masters: dict[str, Any], config: Config) -> Job:
    keywords = masters | config.keywords()
    if science.first.sequence not in ("untagged", "split"):
        keywords |= {"sequence": None, "start": None}
    return prepare(paths, Options(**keywords))


def _noise_table(points: list[Record], result: Reduction, seconds: float | None) -> Table:
    sets = np.array([point["sets"] for point in points])
    table = Table({"sets": sets})
    if seconds:
        table["integration"] = table.Column(sets * seconds, unit="s")
    for name in ("scatter", "stated", "photon_limit"):
        table[name] = np.array([point[name] for point in points], float) * result.best.unit
    return table


def _write(folder: Path, summed: "_Summed", noise: Table) -> list[Path]:
    written = summed.result.write(folder, overwrite=True)
    job, unturned = summed.job, summed.unturned
    raw, limit, psf = unturned.raw, unturned.photon_limit, job.calibration.psf
    raw.mask = raw.mask | unturned.ip1.mask
    images = {"raw": raw}
    if limit is not None:
        images["photon_limit"] = CCDData(
            np.asarray(limit), unit=raw.unit, mask=raw.mask, wcs=raw.wcs, meta=raw.meta.copy()
        )
    if psf is not None:
        images["psf"] = CCDData(psf / psf.max(), unit="")
    for path in (folder / name for name in _EXTRAS):
        if path.stem in images:
            images[path.stem].meta["CDISPROD"] = path.stem
            write_product(images[path.stem], path, overwrite=True)
        elif path.stem == "noise":
            write_table(noise, path, overwrite=True)
        else:
            path.unlink(missing_ok=True)
    return written + [folder / name for name in _EXTRAS if (folder / name).exists()]


@dataclass(frozen=True)
class _Summed:
    """A reduction, the same in the detector's frame, and the noise on the way."""

    job: Job
    result: Reduction
    unturned: Reduction
    noise: list[Record]


def _sum(job: Job, *, science: Group, key: str, store: Store, workers: Workers) -> _Summed:
    plan = plan_rotation(job)
    ranges = [(0, job.recording.span)] if plan is None else plan.blocks
    stamps = {file.path: file.stamp for file in science.files}
    summation = Summation(job, ranges, key, stamps, store.scratch(science.label))
    if plan is None:
        (moments,) = summation.sums(workers)
        result = job.finish(moments)
        return _Summed(job, result, result, summation.noise())

    from ..engine.derotation import Derotator

    with Derotator(job, plan) as derotator:
        for moments in summation.sums(workers):
            derotator.add(moments)
        result = derotator.result()
    if not job.options.asks_rotation:
        note = (
            f"The parallactic angle changed by {np.ptp(plan.angles):.1f} degrees, so the images "
            "are derotated. If the instrument itself held the field still, pass --no-derotate."
        )
        log.warning("%s", note)
        result = replace(result, notes=(*result.notes, note))
    return _Summed(job, result, job.finish(result.moments, quiet=True), summation.noise())


def _is_readable(path: Path) -> bool:
    try:
        for _ in describe(path, "file", Cards()).chunks():
            pass
    except InputError:
        return False
    return True


def reduce_observation(
    science: Group,
    masters: dict[str, Any],
    key: str,
    *,
    config: Config,
    store: Store,
    workers: Workers,
) -> tuple[list[Path], Record]:
    """Reduce a group of science frames; `key` digests what the sums depend on, but for the frames.

    A file whose frames turn out to be unreadable is left out. Returns the files written, and the
    facts for the summary.
    """
    folder = store.folder / science.label
    store.guard([*product_paths(folder), *(folder / name for name in _EXTRAS)])
    paths, unread = [file.path for file in science.files], []
    log.info("Reducing %s: %d frames in %d file(s).", science.label, science.frames, len(paths))
    while True:
        try:
            job = _job(science, paths, masters, config)
            summed = in_step(
                job, partial(_sum, science=science, key=key, store=store, workers=workers)
            )
            break
        except InputError as error:
            if error.path not in paths or len(paths) == 1 or _is_readable(Path(error.path)):
                raise
            paths.remove(Path(error.path))
            unread.append([os.fspath(error.path), f"{error.cause}; it was left out"])

    job, result, points = summed.job, summed.result, summed.noise
    moments, recording, exposure = result.moments, job.recording, science.first.exposure
    seconds = exposure and exposure * sum(tag != SKIP for tag in recording.cycle)
    levels = noise_levels(summed.unturned)
    noise = _noise_table([*points, {"sets": moments.n_sets, **levels}], result, seconds)
    angles = None if config["derotate"] is False else recording.set_angles()
    offset = config["angle_offset"] or 0
    facts = {
        "best": f"{result.best.meta['CDISPROD']}.fits",
        "sets": moments.n_sets,
        "dropped": moments.n_dropped,
        "integration": seconds and seconds * moments.n_sets,
        "layout": recording.layout,
        "sequence": ",".join(recording.cycle),
        "start": recording.start_mjd,
        "end": recording.end_mjd,
        "parang": None if angles is None else float(angles[1].mean() + offset),
        "derotated": bool(result.best.meta.get("DEROTATE")),
        "notes": list(result.notes),
        "unread": unread,
        **levels,
        **probe_figures(summed.unturned),
    }
    return _write(folder, summed, noise), facts
