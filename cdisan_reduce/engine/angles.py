"""The parallactic angle of each frame: from a file, the recording, or time, site and target."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import astropy.units as u
import erfa
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..geometry import Floats
from ..instrument import sky
from ..io.angles import read_angles
from ..io.cards import number, value
from ..io.wcs import header_pointing, parse_pointing
from ..quiet import quietly
from ..sources.layouts.cubes import Cube
from ..sources.recording import Recording
from .job import Job

FrameAngles = Callable[[Cube], Floats | None]

_SITE_CARDS = (
    ("OBSGEO-L", "OBSGEO-B"),
    ("SITELONG", "SITELAT"),
    ("ESO TEL GEOLON", "ESO TEL GEOLAT"),
    ("LONGITUD", "LATITUDE"),
)
_BEHIND_TAI = {"TAI": 0.0, "TT": -32.184, "GPS": 19.0}


def parallactic_angles(
    mjd: Floats, site: tuple[float, float], target: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Return the zenith's position angle from ICRS north, and the altitude, in degrees.

    UTC stands in for UT1, which is within 0.9 s of it, so no table has to be downloaded.

    Parameters
    ----------
    mjd : ndarray
        UTC, within one night.
    site, target : pair of float
        East longitude and latitude; ICRS right ascension and declination. In degrees.
    """
    (longitude, latitude), (ra, dec) = np.radians(site), np.radians(target)
    of_date = erfa.s2c(erfa.era00(erfa.DJM0, mjd) + longitude, latitude)
    zenith = erfa.c2s(of_date @ erfa.c2i00b(erfa.DJM0, mjd[0]))
    return np.degrees(erfa.pas(ra, dec, *zenith)), 90 - np.degrees(erfa.seps(ra, dec, *zenith))


def find_site(site: Any, header: fits.Header) -> tuple[float, float]:
    """Return the east longitude and the latitude in degrees, from `site` or else the header."""
    if site is None:
        x, y, z = (number(header, f"OBSGEO-{axis}") for axis in "XYZ")
        if x is not None and y is not None and z is not None:
            longitude, latitude, _ = np.degrees(erfa.gc2gd(1, [x, y, z]))
            return float(longitude), float(latitude)
        pairs = ([value(header, name) for name in names] for names in _SITE_CARDS)
        site = next((pair for pair in pairs if None not in pair), None)
    if site is None:
        raise InputError(
            "the frames have no parallactic angles, and no site to work them out for",
            "Give `angles`, or the longitude and latitude as `site`",
        )
    from astropy.coordinates import Angle

    try:
        parts = site.split(",") if isinstance(site, str) else site
        longitude, latitude = (float(Angle(part, u.deg).deg) for part in parts)
        if abs(longitude) <= 360 and abs(latitude) <= 90:
            return longitude, latitude
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"the site {site!r} is not a place on Earth",
        "Give the east longitude and the latitude in degrees, such as -155.476,19.826",
    )


def _utc(mjd: Floats, time_system: str) -> Floats:
    if time_system not in _BEHIND_TAI:
        return mjd
    with quietly(erfa.ErfaWarning):
        leap_seconds = erfa.dat(*erfa.jd2cal(erfa.DJM0, mjd[0]))
    return mjd + (_BEHIND_TAI[time_system] - leap_seconds) / 86400


def _computed(
    site: tuple[float, float], target: tuple[float, float], time_system: str, cube: Cube
) -> Floats:
    if (times := cube.times()) is None:
        raise InputError(
            "the frames have neither parallactic angles nor times", "Give `angles`", cube.path
        )
    angles, altitude = parallactic_angles(_utc(times, time_system), site, target)
    if altitude.min() < 0:
        raise InputError(
            f"the star would be {-altitude.min():.0f} degrees below the horizon",
            "Check the times (UTC), the pointing, and the site (longitude counts east)",
            cube.path,
        )
    return angles


def computed_angles(
    site: tuple[float, float], target: tuple[float, float], time_system: str
) -> FrameAngles:
    """Return the angles that follow from the frames' times."""
    return partial(_computed, site, target, time_system.strip().upper())


def given_angles(angles: Any, recording: Recording) -> FrameAngles:
    """Return the angles of a file or an array, which has one for each frame of the recording."""
    path = angles if isinstance(angles, str) else None
    degrees = np.ravel(angles).astype(float) if path is None else read_angles(path)
    if len(degrees) != recording.n_frames or not np.isfinite(degrees).all():
        raise InputError(
            f"there are {np.isfinite(degrees).sum()} angles for {recording.n_frames} frames",
            "Give one angle for each frame, skip frames included, file after file in time order",
            path,
        )
    return lambda cube: degrees[cube.index : cube.index + cube.n]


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


def _target(job: Job) -> tuple[float, float]:
    if job.settings.pointing is not None:
        return parse_pointing(job.settings.pointing)
    if sky.on_sky(job.wcs):
        ra, dec = sky.sky_positions(job.wcs, *np.transpose([job.star.center]))
        return float(ra[0]), float(dec[0])
    if target := header_pointing(job.source.header, job.settings.card_names):
        return target
    raise InputError(
        "the frames have no parallactic angles, and no target to work them out for",
        "Give `angles`, or the star's RA and Dec as `pointing`",
        job.recording.cubes[0].path,
    )


def _turn(parallactic: FrameAngles, sign: float, offset: float, cube: Cube) -> Floats | None:
    angles = parallactic(cube)
    return None if angles is None else sign * (angles + offset)


def find_turning(job: Job) -> Turning:
    """Take the angles from the option, else the recording, else its times, site and target."""
    recording, settings, cards = job.recording, job.settings, job.settings.card_names
    parallactic: FrameAngles
    if settings.angles is not None:
        parallactic, source = given_angles(settings.angles, recording), "the given angles"
    elif settings.site is None and recording.set_angles() is not None:
        parallactic, source = Cube.angles, "the recorded parallactic angles"
    else:
        site, target = find_site(settings.site, recording.header), _target(job)
        time_system = str(value(recording.header, "TIMESYS") or cards.time_system)
        parallactic = computed_angles(site, target, time_system)
        source = "the times, site ({:.4f}, {:.4f}) and target ({:.4f}, {:.4f})".format(
            *site, *target
        )
    # In a mirrored image the sky turns the other way.
    sign = -1.0 if sky.is_mirrored(job.wcs, job.star.center) else 1.0
    of_cube = partial(_turn, parallactic, sign, settings.angle_offset or 0.0)
    found = recording.set_means(0, None, of_cube, 360.0)
    assert found is not None
    return Turning(
        of_cube, *found, f"{source}, reversed for the mirrored WCS" if sign < 0 else source
    )
