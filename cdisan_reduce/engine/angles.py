"""The parallactic angle of each frame: from a file, the recording, or time, site and target."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import erfa
import numpy as np
from astropy.io import fits

from ..errors import InputError
from ..geometry import Floats
from ..instrument import sky
from ..io.angles import read_angles
from ..io.cards import number, value
from ..io.wcs import parse_pointing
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
# Degrees. A recorded angle further than this from the worked-out one is of another time or star.
_AGREEMENT = 2.0
_BRIEF = 0.1 / 86400  # Days in which the sky turns by 0.01 degrees, even 2 degrees from the zenith.


@lru_cache(maxsize=4)
def _axis_of_date(day: int) -> tuple[Floats, float]:
    """Return the matrix from ICRS to the day's equator, and the equation of the origins."""
    return erfa.c2i00b(erfa.DJM0, day), float(erfa.eo06a(erfa.DJM0, day))


def parallactic_angles(
    mjd: Floats, site: tuple[float, float], target: tuple[float, float], precess: bool = True
) -> tuple[Floats, Floats]:
    """Return the zenith's position angle from ICRS north, and the altitude, in degrees.

    UTC stands in for UT1, which is within 0.9 s of it, so no table has to be downloaded.

    Parameters
    ----------
    mjd : ndarray
        UTC, within one night.
    site, target : pair of float
        East longitude and latitude; ICRS right ascension and declination. In degrees.
    precess : bool
        If false, the target's place is taken for that of the date, as some pipelines take it.
    """
    (longitude, latitude), (ra, dec) = np.radians(site), np.radians(target)
    to_date, origins = _axis_of_date(round(mjd[0]))
    meridian = erfa.era00(erfa.DJM0, mjd) + longitude
    zenith = meridian - origins, latitude
    if precess:
        zenith = erfa.c2s(erfa.s2c(meridian, latitude) @ to_date)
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


def _target(job: Job) -> tuple[float, float]:
    if job.settings.pointing is not None:
        return parse_pointing(job.settings.pointing)
    header, first = job.source.header, job.recording.cubes[0]
    target, wcs = sky.header_place(header, job.settings.card_names), job.own_wcs
    # The cameras that have a preset write their pointing with more care than their WCS.
    if sky.on_sky(wcs) and not (target and first.pose.case):
        ra, dec = sky.sky_positions(wcs, *np.transpose([job.star.center]))
        return float(ra[0]), float(dec[0])
    if target:
        return target
    raise InputError(
        "the frames have no parallactic angles, and no target to work them out for",
        "Give `angles`, or the star's RA and Dec as `pointing`",
        first.path,
    )


@dataclass(frozen=True)
class _Ephemeris:
    """Works the angles of a cube's frames out. `alone` are the files that hold only one cube."""

    site: tuple[float, float]
    target: tuple[float, float]
    time_system: str
    precess: bool
    alone: frozenset[Path]

    def at(self, mjd: Floats) -> tuple[Floats, Floats]:
        """Return the angles and the altitudes at some times of the camera's clock."""
        return parallactic_angles(_utc(mjd, self.time_system), self.site, self.target, self.precess)

    def times(self, cube: Cube) -> Floats | None:
        """Return the middle of each frame. A file's stated end allows for the readouts."""
        start, end = cube.mjd, cube.pose.end
        if start and end and 0 < end - start < 1 and cube.path in self.alone and not cube.stamped:
            return start + (end - start) * (np.arange(cube.n) + 0.5) / cube.image.claimed
        return cube.times()

    def __call__(self, cube: Cube) -> Floats:
        if (times := self.times(cube)) is None:
            raise InputError(
                "the frames have neither parallactic angles nor times", "Give `angles`", cube.path
            )
        angles, altitude = self.at(times)
        if altitude.min() < 0:
            raise InputError(
                f"the star would be {-altitude.min():.0f} degrees below the horizon",
                "Check the times (UTC), the pointing, and the site (longitude counts east)",
                cube.path,
            )
        return angles

    def __str__(self) -> str:
        return "the times, site ({:.4f}, {:.4f}) and target ({:.4f}, {:.4f})".format(
            *self.site, *self.target
        )


def _ephemeris(job: Job, target: tuple[float, float] | None = None) -> _Ephemeris:
    recording, settings = job.recording, job.settings
    case = recording.cubes[0].pose.case
    site = case.site if case and settings.site is None else settings.site
    time_system = value(recording.header, "TIMESYS") or settings.card_names.time_system
    cubes_in = Counter(cube.path for cube in recording.cubes)
    return _Ephemeris(
        find_site(site, recording.header),
        target or _target(job),
        str(time_system).strip().upper(),
        case is None or case.precess,
        frozenset(path for path, count in cubes_in.items() if count == 1),
    )


class Parallactic(NamedTuple):
    """The parallactic angles of each cube's frames, where they come from, and any warnings."""

    of_cube: FrameAngles
    source: str
    notes: tuple[str, ...] = ()


def _is_recorded(cube: Cube) -> bool:
    return cube.parang is not None or (cube.table is not None and cube.angles() is not None)


def has_recorded_angles(recording: Recording) -> bool:
    """Tell whether any of a recording's files states a parallactic angle."""
    return any(map(_is_recorded, recording.cubes))


def _refined(job: Job) -> FrameAngles:
    """Return the recorded angles, improved as the pipeline of a camera with a preset does.

    One angle for a whole file is carried on from its start, since the sky turns meanwhile.
    """
    case = job.recording.cubes[0].pose.case
    if case is None or case.site is None:
        return Cube.angles
    star = case.star_in(job.source.header)
    try:
        ephemeris = _ephemeris(job, star)
    except InputError:
        return Cube.angles

    def of_cube(cube: Cube) -> Floats | None:
        tabled = cube.table is not None and "parang" in cube.table.names
        if tabled or not cube.parang or not (star or cube.parang[0] == cube.parang[1]):
            return cube.angles()
        times = ephemeris.times(cube)
        if times is None or cube.mjd is None or not (star or times[-1] - cube.mjd > _BRIEF):
            return cube.angles()
        angles = ephemeris.at(np.concatenate([[cube.mjd], times]))[0]
        apart = (cube.parang[0] - angles[0] + 180) % 360 - 180
        if abs(apart) > _AGREEMENT:
            return cube.angles()
        return angles[1:] + (0 if star else apart)

    return of_cube


def _recorded(job: Job) -> Parallactic:
    """Return the recorded angles. Files without any get theirs from those before and after."""
    cubes, stated = job.recording.cubes, _refined(job)
    lacking = [cube for cube in cubes if not _is_recorded(cube)]
    if not lacking:
        return Parallactic(stated, "the recorded parallactic angles")
    timed = len({cube.mjd for cube in cubes} - {None}) == len(cubes)

    def middle(cube: Cube) -> float:
        return np.mean(np.asarray(cube.times())) if timed else cube.index + cube.n / 2

    known = sorted(
        (middle(cube), np.unwrap(angles, period=360).mean())
        for cube in cubes
        if cube.n and (angles := stated(cube)) is not None
    )
    when, degrees = np.transpose(known)
    degrees = np.unwrap(degrees, period=360)

    def of_cube(cube: Cube) -> Floats:
        angles = stated(cube)
        return np.full(cube.n, np.interp(middle(cube), when, degrees)) if angles is None else angles

    note = (
        f"{len(lacking)} file(s) have no parallactic angle, the first being "
        f"{lacking[0].path.name}. Theirs are interpolated from the others."
    )
    return Parallactic(of_cube, "the recorded parallactic angles", (note,))


def find_parallactic(job: Job) -> Parallactic:
    """Take the angles from the recording, or else from its times, its site and its target."""
    if job.settings.site is None and has_recorded_angles(job.recording):
        return _recorded(job)
    ephemeris = _ephemeris(job)
    return Parallactic(ephemeris, str(ephemeris))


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
