"""Where the star is in a recording, and how the sky turns around it."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import NDArray

from ..errors import InputError
from ..finishing.image import star_center
from ..geometry import Point
from ..instrument import sky
from ..instrument.psf import measured_psf
from ..io.cards import Cards, number, value
from ..io.wcs import celestial_wcs, header_wcs, parse_pointing
from ..sources.layouts.cubes import Cube
from .angles import Floats, FrameAngles, computed_angles, find_site, given_angles
from .job import Job

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Field:
    """The star's pixel, the frames' WCS, and the PSF's width in pixels if it is known."""

    center: Point
    wcs: Any
    fwhm: float | None


@dataclass(frozen=True)
class Turning:
    """The counter-clockwise turn, in degrees, that brings north up.

    Attributes
    ----------
    of_cube : callable
        For each frame of a cube.
    numbers, of_set : ndarray
        The complete sets, and the turn of each, without jumps.
    source : str
        Where the angles come from.
    """

    of_cube: FrameAngles
    numbers: NDArray[np.int64]
    of_set: Floats
    source: str


def find_field(job: Job) -> Field:
    """Place the star by the option, its cards, the WCS, a PSF frame, or else the middle pixel."""
    header, options, psf = job.setup.header, job.options, job.calibration.psf
    wcs, shape = header_wcs(header), job.setup.shape
    star = None if psf is None else measured_psf(psf)
    known = "STARX" in header or sky.on_sky(wcs)
    whole_frame = psf is not None and psf.shape == shape
    if not known and star is not None and star.center is not None and whole_frame:
        center = star.center
        log.info("The star is taken to be at %.2f,%.2f, as measured on the PSF.", *center)
        wcs = celestial_wcs(
            job.recording.header,
            shape,
            cards=options.card_names,
            plate_scale=options.plate_scale,
            center=center,
            pointing=options.pointing,
        )
    else:
        frame = CCDData(np.empty(shape), unit=u.one, wcs=wcs if known else None, meta=header)
        center = star_center(frame, options.center)
    given = None if options.fwhm is None else u.Quantity(options.fwhm, u.pix).value
    return Field(center, wcs, given or (star and star.fwhm) or number(header, "FWHM"))


def _target(job: Job, field: Field, cards: Cards) -> tuple[float, float]:
    if job.options.pointing is not None:
        return parse_pointing(job.options.pointing)
    if sky.on_sky(field.wcs):
        ra, dec = sky.sky_positions(field.wcs, *np.transpose([field.center]))
        return float(ra[0]), float(dec[0])
    pair = value(job.recording.header, cards.ra), value(job.recording.header, cards.dec)
    if None in pair:
        raise InputError(
            "the frames have no parallactic angles, and no target to work them out for",
            "Give --angles, or --pointing RA,DEC",
            job.recording.paths[0],
        )
    return parse_pointing(pair)


def _turn(parallactic: FrameAngles, sign: float, offset: float, cube: Cube) -> Floats | None:
    angles = parallactic(cube)
    return None if angles is None else sign * (angles + offset)


def find_turning(job: Job, field: Field) -> Turning:
    """Take the angles from the option, else the recording, else its times, site and target."""
    recording, options, cards = job.recording, job.options, job.options.card_names
    parallactic: FrameAngles
    if options.angles is not None:
        parallactic, source = given_angles(options.angles, recording), "the given angles"
    elif options.site is None and recording.set_angles() is not None:
        parallactic, source = Cube.angles, "the recorded parallactic angles"
    else:
        site, target = find_site(options.site, recording.header), _target(job, field, cards)
        time_system = str(value(recording.header, "TIMESYS") or cards.time_system)
        parallactic = computed_angles(site, target, time_system)
        source = "the times, site ({:.4f}, {:.4f}) and target ({:.4f}, {:.4f})".format(
            *site, *target
        )
    # In a mirrored image the sky turns the other way.
    sign = -1.0 if sky.is_mirrored(field.wcs, field.center) else 1.0
    offset = u.Quantity(0 if options.angle_offset is None else options.angle_offset, u.deg).value
    of_cube = partial(_turn, parallactic, sign, float(offset))
    found = recording.set_means(0, None, of_cube, 360.0)
    assert found is not None
    return Turning(of_cube, *found, source + ", reversed for the mirrored WCS" * (sign < 0))
