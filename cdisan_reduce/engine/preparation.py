"""From the user's inputs and settings to a job, without reading a science frame."""

import hashlib
import logging
import os
import uuid
from collections.abc import Iterable
from typing import Any

import astropy.units as u

from ..headers import record_step
from ..instrument.calibration import load_calibration
from ..instrument.cameras import first_headers
from ..instrument.star import find_star
from ..io.cards import plate_scale
from ..io.metadata import product_header, set_times
from ..io.wcs import celestial_wcs, header_wcs, wcs_cards
from ..moments.accumulator import Acquisition
from ..moments.screening.screen import Screening
from ..settings.schema import Settings, options_of
from ..sources.arrays import header_of, is_frames, open_array
from ..sources.exposures import unprobed_header
from ..sources.recording import Recording, open_recording
from ..sources.source import Source
from .job import Job
from .north import orient
from .probe_phases import load_phases

log = logging.getLogger(__name__)

_NAMED_INPUTS = 6  # The history gives more files than this by their first and last.


def open_inputs(
    inputs: Any, settings: Settings, slips: Iterable[tuple[int, int]] = ()
) -> Recording:
    """Open files, less those that the settings name, or frames in memory."""
    tags: dict[str, Any] = {"sequence": settings.sequence, "start": settings.start, "slips": slips}
    if is_frames(inputs):
        return open_array(inputs, cards=settings.card_names, **tags)
    return open_recording(inputs, cards=settings.card_names, exclude=settings.files, **tags)


def _key(source: Source) -> str:
    """Name a recording by its first file, so that the name stays as more files arrive."""
    if not source.paths:
        return uuid.uuid4().hex
    status = source.paths[0].stat()
    identity = (source.paths[0].resolve(), status.st_size, status.st_mtime_ns)
    return hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]


def _input_names(source: Source) -> str:
    names = [path.name for path in source.paths]
    if len(names) > _NAMED_INPUTS:
        return f"{len(names)} files, {names[0]} to {names[-1]}"
    return ", ".join(names) or "frames in memory"


def prepare(inputs: Any, settings: Settings) -> Job:
    """Read the headers and the calibrations of files, or of frames in memory."""
    if not (is_frames(inputs) or isinstance(inputs, str | os.PathLike)):
        inputs = list(inputs)
    headers = [header_of(inputs, None)] if is_frames(inputs) else first_headers(inputs)
    settings = settings.for_headers(headers)
    return job_for(open_inputs(inputs, settings), settings, inputs)


def job_for(source: Source, settings: Settings, inputs: Any = None) -> Job:
    """Load the calibrations of any source, find its star, and describe its products."""
    shape, cards = source.shape, settings.card_names
    header = unprobed_header(source, cards, settings.exposures)
    given = {name: getattr(settings, name) for name in options_of("calibration")}
    calibration = load_calibration(shape, header, cards=cards, **given)
    unit, peak, gain = calibration.unit, calibration.psf_peak, calibration.gain
    star = find_star(
        header,
        header_wcs(header),
        shape,
        center=settings.center,
        fwhm=settings.fwhm,
        psf=calibration.star,
        spots=calibration.center,
        plate_scale=settings.plate_scale or plate_scale(header, cards),
    )
    kept = product_header(header, cards)
    star.record(kept)
    if peak is not None:
        kept["PSFPEAK"] = (peak, "peak of the unocculted star in one frame")
    elif unit != u.dimensionless_unscaled:
        log.info("No PSF peak is known, so results are in %s per frame, not in contrast.", unit)
    place = {"center": star.center if star.located else None, "pointing": settings.pointing}
    wcs = celestial_wcs(header, shape, cards=cards, plate_scale=settings.plate_scale, **place)
    kept.extend(wcs_cards(wcs))
    done = {name: getattr(settings, name) for name in options_of("frames", "estimators")}
    done |= {"sequence": ",".join(source.cycle), **calibration.sources}
    if isinstance(source, Recording):
        set_times(kept, source.start_mjd, source.end_mjd)
        done["layout"] = source.layout
    record_step(kept, "reduce", inputs=_input_names(source), **done)
    usable = calibration.dq == 0
    acquisition = Acquisition(
        shape=shape,
        cycle=source.cycle,
        dark=calibration.dark,
        scale=1 / (peak or 1.0) / (1.0 if calibration.flat is None else calibration.flat),
        flags=calibration.dq,
        saturation=calibration.saturation,
        corrected=settings.corrected,
        screening=Screening(calibration.saturation, usable) if settings.screening else None,
        key=_key(source),
        unit=unit if peak is None else u.dimensionless_unscaled,
        header=kept,
        phases=load_phases(settings, source.cycle, shape),
        gain=None if gain is None else gain * (peak or 1.0),
    )
    job = Job(
        source=source,
        settings=settings,
        calibration=calibration,
        star=star,
        acquisition=acquisition,
        inputs=inputs,
    )
    return orient(job)
