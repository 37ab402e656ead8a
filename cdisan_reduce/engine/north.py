"""The WCS of images that are not derotated: no pixel moves, and the WCS says where north is."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..errors import InputError
from ..headers import record_step
from ..instrument import sky
from ..instrument.sky import North, north_of
from ..instrument.star import find_star
from ..io.cards import parallactic_range
from ..io.wcs import header_wcs, set_wcs
from ..sources.recording import Recording
from .job import Job
from .rotation import smearing_angle, tolerance_of
from .turning import (
    SAME_ANGLE,
    Turning,
    as_recorded,
    evident_turning,
    find_turning,
    first_pose,
    fixed_bearing,
    has_unrotated_wcs,
    mirrored_axis,
    sky_wcs,
)

log = logging.getLogger(__name__)


def _with(job: Job, wcs: WCS | None, *notes: str, **history: object) -> Job:
    header = job.acquisition.header.copy()
    if wcs is not None:
        set_wcs(header, wcs)
    if history:
        record_step(header, "orient", **history)
    for note in notes:
        log.warning("%s", note)
    acquisition = replace(job.acquisition, header=header)
    return replace(job, acquisition=acquisition, notes=(*job.notes, *notes))


def _at_angle(job: Job, turn: float, north: North, source: str, *notes: str) -> Job:
    turn = math.remainder(turn, 360)
    log.info("The WCS is rotated by %.2f degrees, by %s.", turn, source)
    return _with(job, sky_wcs(job, north, turn), *notes, turn=round(turn, 4), source=source)


def _without_north(job: Job, *notes: str) -> Job:
    """Keep the frames' own WCS, unless a preset knows that it cannot hold."""
    overruled = first_pose(job).case and job.own_wcs
    return _with(job, sky_wcs(job, North.UNKNOWN) if overruled else None, *notes)


def _still(job: Job) -> Job:
    """Orient frames of which no angles are known but a constant one."""
    settings = job.settings
    unsure = first_pose(job).case is None and settings.derotate is None
    # A live stream does not show how the angle of its header goes on.
    if unsure and parallactic_range(job.source.header, settings.card_names):
        return job
    if (bearing := fixed_bearing(job)) is None:
        return _without_north(job)
    note = (
        "The frames have no parallactic angle, so `angle_offset` alone says where north is. If the "
        "field stands still on the detector, `derotate=False` confirms it; if not, give `angles`."
    )
    turn = as_recorded(bearing, mirrored_axis(job))
    return _at_angle(job, turn, North.KNOWN, "the camera's offset", *([note] if unsure else []))


def _steady(job: Job, turning: Turning) -> Job:
    """Orient a recording that turns too little to smear a planet, by its mean angle."""
    settings, turn = job.settings, float(turning.of_set.mean())
    told = first_pose(job).case or settings.asks_rotation or settings.angle_offset is not None
    if not told and job.own_wcs:
        if north_of(turning.wcs) is North.KNOWN or not has_unrotated_wcs(job):
            return job
        return _with(
            job,
            None,
            "The frames' WCS is trusted, though it shows nothing of their parallactic angle. If "
            "the sky turns on the detector, pass `angle_offset`; if not, `derotate=False`.",
        )
    notes = () if settings.asks_rotation else turning.notes  # The derotation gives them.
    return _at_angle(job, turn, north_of(turning.wcs), turning.source, *notes)


def orient(job: Job) -> Job:
    """Give a job the WCS of its frames as they lie on the detector."""
    asked = job.settings.asks_rotation and isinstance(job.source, Recording)
    try:
        turning = find_turning(job) if asked else evident_turning(job)
    except InputError as error:
        if asked:  # The plan of the derotation refuses the job in the same words.
            return job
        note = (
            f"North is not known, and if the field rotates it is smeared: {error} If the field "
            "stands still, as on a bench, pass `derotate=False`."
        )
        return _without_north(job, note) if job.settings.derotate is None else _still(job)
    if turning is None:
        return _still(job)
    if np.ptp(turning.of_set) <= tolerance_of(job):
        return _steady(job, turning)
    return _without_north(job)


def orient_merged(
    header: fits.Header, parts: Sequence[tuple[fits.Header, int]], shape: tuple[int, int]
) -> list[str]:
    """Turn the WCS in `header` to the mean of some parts, each with its sets, and return warnings.

    If the parts lie too differently on the sky, the header no longer claims north.
    """
    systems = [header_wcs(part) for part, _ in parts]
    wcs, norths = systems[0], {north_of(each) for each in systems}
    if norths == {North.UNKNOWN}:
        return []
    star = find_star(header, wcs, shape)
    turns = np.unwrap([sky.turn_to_north(each, star.center) for each in systems], period=360)
    if len(norths) > 1 or np.ptp(turns) > smearing_angle(star, shape):
        set_wcs(header, sky.oriented(wcs, star.center, North.UNKNOWN))
        if len(norths) > 1:
            return ["The parts do not all know north alike, so the result does not claim it."]
        return [
            f"North differs by {np.ptp(turns):.1f} degrees between the parts, so planets are "
            "smeared. Reduce the frames together with `derotate=True`, or `stack` their images."
        ]
    if np.ptp(turns) > SAME_ANGLE:
        turn = float(np.average(turns, weights=[sets or 1 for _, sets in parts]))
        north, mirrored = north_of(wcs), sky.is_mirrored(wcs, star.center)
        set_wcs(header, sky.oriented(wcs, star.center, north, turn=turn, mirrored=mirrored))
    return []
