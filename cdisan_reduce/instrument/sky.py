"""Directions on the sky, as an image's WCS gives them.

The WCS also says whether north is known, so that the answer survives any reader and writer of
FITS. A celestial WCS knows it unless its name says that it is assumed. A WCS of offsets from the
star knows it only if its name says so. Where north is not known, +y stands in for it.
"""

from collections.abc import Mapping
from enum import Enum
from typing import Any

import astropy.units as u
import erfa
import numpy as np
from astropy.coordinates import FK5, BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from ..geometry import Floats, Point
from ..io.cards import Cards, date_and_time, number, start_mjd, value
from ..io.wcs import header_pointing, header_wcs


class North(Enum):
    """How well north is known. The value ends the name of a WCS that this package builds."""

    KNOWN = "north is known"
    WITHOUT_OFFSET = "an offset of 0 is assumed"
    UNKNOWN = "north up and east left are assumed"


_ANGLE_MEANINGS = {
    North.KNOWN: "degrees east of north",
    North.WITHOUT_OFFSET: "degrees from the detector's +y axis plus the parallactic angle; the "
    "camera's offset from north is not known",
    North.UNKNOWN: "degrees counter-clockwise from the detector's +y axis; north is not known",
}
_ONCE_TURNED = "once turned; "
_FRAMES = {"GLON": "galactic", "SLON": "supergalactic", "ELON": BarycentricMeanEcliptic()}


def has_sky_axes(wcs: WCS | None) -> bool:
    """Tell whether the axes of a WCS are equatorial, or can be made so."""
    return wcs is not None and wcs.has_celestial and wcs.wcs.lngtyp in ("RA", *_FRAMES)


def north_of(wcs: WCS | None) -> North:
    """Tell how well a WCS knows north."""
    if wcs is not None and wcs.wcs.name.startswith(_ONCE_TURNED):
        return North.UNKNOWN
    named = (north for north in North if wcs is not None and wcs.wcs.name.endswith(north.value))
    return next(named, North.KNOWN if has_sky_axes(wcs) else North.UNKNOWN)


def knows_north(wcs: WCS | None) -> bool:
    """Tell whether a WCS knows which way north is."""
    return north_of(wcs) is North.KNOWN


def on_sky(wcs: WCS | None) -> bool:
    """Tell whether a WCS gives true places on the sky."""
    return has_sky_axes(wcs) and knows_north(wcs) and not _is_apparent_and_undated(wcs)


def angle_meaning(wcs: WCS | None) -> str:
    """Say what the position angles in an image count from, as a label for them."""
    return _ANGLE_MEANINGS[north_of(wcs)]


def _is_apparent_and_undated(wcs: WCS) -> bool:
    return wcs.wcs.radesys == "GAPPT" and not np.isfinite(wcs.wcs.mjdobs)


def _places(wcs: WCS, x: Floats, y: Floats) -> SkyCoord:
    """Return the ICRS places of pixels. Apparent places without a date stay as they are."""
    plane = wcs.celestial
    if plane.wcs.lngtyp == "RA" and plane.wcs.radesys in ("ICRS", "FK5", "FK4", "FK4-NO-E"):
        return plane.pixel_to_world(x, y).icrs
    # Astropy has no frame for the rest, or takes ecliptic axes for equatorial ones.
    world = np.radians(plane.pixel_to_world_values(x, y))
    longitude, latitude = world[plane.wcs.lng], world[plane.wcs.lat]
    frame = _FRAMES.get(plane.wcs.lngtyp, "icrs")
    if plane.wcs.lngtyp == "RA" and plane.wcs.radesys == "GAPPT" and plane.wcs.mjdobs > 0:
        date = erfa.DJM0, plane.wcs.mjdobs
        longitude, latitude, _ = erfa.atic13(longitude + erfa.eo06a(*date), latitude, *date)
    elif plane.wcs.lngtyp in ("RA", "ELON") and plane.wcs.equinox > 0:
        kind = FK5 if plane.wcs.lngtyp == "RA" else BarycentricMeanEcliptic
        frame = kind(equinox=f"J{plane.wcs.equinox}")
    return SkyCoord(longitude * u.rad, latitude * u.rad, frame=frame).icrs


def east_north(wcs: WCS | None, center: Point) -> Floats:
    """Return the matrix from pixel offsets at `center` to arcseconds east and north.

    Without a plate scale the unit is the pixel.
    """
    if wcs is not None and has_sky_axes(wcs):
        places = _places(wcs, *np.add(center, [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)]).T)
        offsets = np.array([each.arcsec for each in places[0].spherical_offsets_to(places[1:])])
        return (offsets[:, :2] - offsets[:, 2:]) / 2
    west_north = np.eye(2)
    if wcs is not None and north_of(wcs) is not North.UNKNOWN:
        west_north = wcs.sub(2).pixel_scale_matrix
        west_north = west_north / np.sqrt(abs(np.linalg.det(west_north)))
    return np.diag([-1.0, 1.0]) @ west_north * (plate_scale(wcs) or 1)


def turn_to_north(wcs: WCS | None, center: Point) -> float:
    """Return the degrees, counter-clockwise, by which an image has to turn to have north up."""
    x, y = np.linalg.solve(east_north(wcs, center), [0, 1])
    return float(np.degrees(np.arctan2(x, y)))


def plate_scale(wcs: WCS | None) -> float | None:
    """Return the arcseconds in a pixel, or None if the WCS does not say."""
    if wcs is None:
        return None
    plane = wcs.celestial if wcs.has_celestial else wcs.sub(2)
    area = plane.wcs.cunit[0] * plane.wcs.cunit[1] * abs(np.linalg.det(plane.pixel_scale_matrix))
    return float(np.sqrt(area.to_value("arcsec2"))) if area.unit.is_equivalent("sr") else None


def is_mirrored(wcs: WCS | None, center: Point) -> bool:
    """Tell whether east lies clockwise from north."""
    return bool(np.linalg.det(east_north(wcs, center)) > 0)


def sky_positions(wcs: WCS, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return ICRS right ascensions and declinations, in degrees."""
    places = _places(wcs, x, y)
    return places.ra.deg, places.dec.deg


def header_place(header: Mapping[str, Any], cards: Cards) -> tuple[float, float] | None:
    """Return the ICRS place of a header's RA and Dec cards, in whatever system it states them."""
    place = header_pointing(header, cards)
    system, equinox = value(header, ("RADESYS", "RADECSYS")), number(header, "EQUINOX")
    # FK5 at 2000 is within 0.03 arcseconds of ICRS, far closer than a telescope points.
    if place is None or (system in (None, "ICRS", "FK5") and equinox in (None, 0, 2000)):
        return place
    stated = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": place[0], "CRVAL2": place[1]}
    stated |= {"CRPIX1": 1, "CRPIX2": 1, "RADESYS": system, "EQUINOX": equinox}
    stated["MJD-OBS"] = start_mjd(header, cards) or date_and_time(header, cards)[0]
    wcs = header_wcs(fits.Header({name: item for name, item in stated.items() if item is not None}))
    if not on_sky(wcs):
        return None
    ra, dec = sky_positions(wcs, np.zeros(1), np.zeros(1))
    return float(ra[0]), float(dec[0])


def oriented(
    wcs: WCS | None,
    center: Point,
    north: North,
    *,
    turn: float = 0.0,
    mirrored: bool = False,
    pointing: tuple[float, float] | None = None,
) -> WCS:
    """Return a WCS with the scale of `wcs` and another orientation.

    Parameters
    ----------
    wcs : astropy.wcs.WCS or None
        If it has sky axes, so has the result, unless north is not known at all.
    center : pair of float
        The star's pixel.
    north : North
        How well the orientation is known.
    turn : float
        The degrees by which the image would have to turn counter-clockwise to have north up.
    mirrored : bool
        Whether east would then be on the right.
    pointing : pair of float, optional
        The star's ICRS place in degrees, by default that in `wcs`. With it and a plate scale, the
        result has sky axes.
    """
    scale = plate_scale(wcs)
    if pointing is None and has_sky_axes(wcs) and not _is_apparent_and_undated(wcs):
        ra, dec = sky_positions(wcs, *np.array(center))
        pointing = float(ra), float(dec)
    built = WCS(naxis=2)
    if scale and pointing is not None and north is not North.UNKNOWN:
        built.wcs.ctype, built.wcs.radesys = ["RA---TAN", "DEC--TAN"], "ICRS"
        built.wcs.crval, built.wcs.cdelt = pointing, [-scale / 3600, scale / 3600]
        built.wcs.name = f"from the pointing; {north.value}"
    else:
        built.wcs.ctype = ["XOFFSET", "YOFFSET"]
        built.wcs.cunit = ["arcsec" if scale else "pixel"] * 2
        built.wcs.cdelt = [scale or 1.0] * 2
        built.wcs.name = "offsets from the star"
        if north is not North.UNKNOWN:
            built.wcs.name = f"offsets west and north; {north.value}"
    if mirrored:
        built.wcs.cdelt = built.wcs.cdelt * [-1, 1]
    if turn:
        cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
        built.wcs.pc = [[cos, -sin], [sin, cos]]
    built.wcs.crpix = np.add(center, 1)
    built.wcs.set()
    return built


def once_turned(wcs: WCS) -> WCS:
    """Mark a north-up WCS as that of frames which have yet to be turned. `north_up` undoes it."""
    marked = wcs.deepcopy()
    marked.wcs.name = _ONCE_TURNED + wcs.wcs.name
    return marked


def north_up(wcs: WCS | None, center: Point, new_center: Point) -> WCS:
    """Return the WCS of a derotated image whose star moves from `center` to `new_center`.

    The star keeps its place on the sky, and the image its scale and parity. The angles that turned
    it are trusted, unless `wcs` says that they lack the camera's offset.
    """
    if wcs is not None:
        wcs = wcs.deepcopy()
        wcs.wcs.name = wcs.wcs.name.removeprefix(_ONCE_TURNED)
    north = North.WITHOUT_OFFSET if north_of(wcs) is North.WITHOUT_OFFSET else North.KNOWN
    turned = oriented(wcs, center, north, mirrored=is_mirrored(wcs, center))
    turned.wcs.crpix = np.add(new_center, 1)
    turned.wcs.set()
    return turned
