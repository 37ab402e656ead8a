"""Reducing one observation of a night."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..engine.checkpoints import ResumableSummation
from ..engine.job import Job
from ..engine.preparation import prepare_bands
from ..engine.rotation import unheeded_rotation
from ..engine.run import Reduced, output_paths, run
from ..engine.workers import Workers
from ..errors import InputError
from ..instrument.stacks import describe
from ..io.cards import Cards
from ..io.records import Record
from ..settings.schema import Settings
from ..tags import SKIP
from . import health
from .sorting import Group
from .state import Store

log = logging.getLogger(__name__)


def prepare_observation(
    science: Group, paths: list[Path], masters: dict[str, Any], settings: Settings
) -> list[Job]:
    """Prepare the job of each band in some science files."""
    own = {kind: master for kind, master in masters.items() if getattr(settings, kind) is None}
    own["card_first"] = "psf" in own
    if science.first.sequence not in ("untagged", "split"):
        own |= {"sequence": None, "start": None}
    settings = replace(settings.with_preset(science.first.cards.preset), **own)
    return [_derotating(job) for job in prepare_bands(paths, settings)]


def _derotating(job: Job) -> Job:
    """Derotate a field that turns, which a night does unasked."""
    if span := unheeded_rotation(job):
        note = (
            f"The parallactic or rotator angle changed by {span:.1f} degrees, so the images are "
            "derotated."
        )
        if job.recording.cubes[0].pose.case is None:
            note += " If the instrument itself held the field still, pass `derotate=False`."
        log.warning("%s", note)
        return replace(job, settings=replace(job.settings, derotate=True), notes=(*job.notes, note))
    return job


def _is_readable(path: Path) -> bool:
    try:
        for _ in (chunk for chip in describe(path, "file", Cards()) for chunk in chip.chunks()):
            pass
    except InputError:
        return False
    return True


def reduce_observation(
    science: Group,
    masters: dict[str, Any],
    key: str,
    *,
    settings: Settings,
    store: Store,
    workers: Workers,
) -> tuple[list[Path], Record]:
    """Reduce a group of science frames; `key` digests what the sums depend on, but for the frames.

    A file whose frames turn out to be unreadable is left out. Returns the files written, and the
    facts for the summary; with several bands, those of each under ``bands``.
    """
    folder = store.folder / science.label
    paths, unread = [file.path for file in science.files], []
    log.info("Reducing %s: %d frames in %d file(s).", science.label, science.frames, len(paths))

    def summing(job: Job, *more: Any) -> ResumableSummation:
        scratch = store.scratch(science.label) / job.source.band.name
        return ResumableSummation(job, *more, key=key, folder=scratch)

    while True:
        try:
            jobs = prepare_observation(science, paths, masters, settings)
            for own in (folder / job.source.band.name for job in jobs):
                store.guard([*output_paths(settings, own), *(own / name for name in health.NAMES)])
            bands = run(jobs, workers, folder, overwrite=True, summing=summing)
            break
        except InputError as error:
            if error.path not in paths or len(paths) == 1 or _is_readable(Path(error.path)):
                raise
            paths.remove(Path(error.path))
            unread.append([os.fspath(error.path), f"{error.cause}; it was left out"])

    written, facts = [], {}
    for reduced in bands:
        name = reduced.job.source.band.name
        files, facts[name] = _described(reduced, folder / name, science, settings)
        written += files
    return written, (facts.get("") or {"bands": facts}) | {"unread": unread}


def _described(
    reduced: Reduced, folder: Path, science: Group, settings: Settings
) -> tuple[list[Path], Record]:
    """Check the health of one band; return all its files, and its facts."""
    job, result = reduced.job, reduced.result
    moments, recording, exposure = result.moments, job.recording, science.first.exposure
    seconds = exposure and exposure * sum(tag != SKIP for tag in recording.cycle)
    angles = None if settings.derotate is False else recording.set_angles()
    offset = settings.angle_offset or 0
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
        "adi": None if result.adi is None else result.adi.meta["ADI"],
        "notes": list(result.notes),
    }
    written, figures = health.check_health(reduced, folder, seconds)
    return reduced.written + written, facts | figures
