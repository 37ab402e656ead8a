"""Directions on the sky, as an image's WCS gives them.

The WCS also says whether north is known, so that the answer survives any reader and writer of
FITS. A celestial WCS knows it unless its name says that it is assumed. A WCS of offsets from the
star knows it only if its name says so. Where north is not known, +y stands in for it.
"""

import numpy as np
from astropy.wcs import WCS

from ..geometry import Floats, Point

# The ends of a WCSNAME.
NORTH_KNOWN = "to the west and north"
NO_OFFSET_ASSUMED = "a camera offset of 0 is assumed"


def on_sky(wcs: WCS | None) -> bool:
    """Tell whether a WCS gives true places on the sky."""
    return wcs is not None and wcs.has_celestial and NO_OFFSET_ASSUMED not in wcs.wcs.name


def knows_north(wcs: WCS | None) -> bool:
    """Tell whether a WCS knows which way north is."""
    return on_sky(wcs) or (wcs is not None and wcs.wcs.name.endswith(NORTH_KNOWN))


def angle_meaning(wcs: WCS | None) -> str:
    """Say what the position angles in an image count from, as a label for them."""
    if knows_north(wcs):
        return "degrees east of north"
    if wcs is not None and wcs.wcs.name.endswith(NO_OFFSET_ASSUMED):
        return "degrees from the detector's +y axis, plus the parallactic angle; north is not known"
    return "degrees counter-clockwise from the detector's +y axis; north is not known"


def east_north(wcs: WCS | None, center: Point) -> Floats:
    """Return the matrix from pixel offsets at `center` to arcseconds east and north.

    Without a plate scale the unit is the pixel.
    """
    if wcs is None or not wcs.has_celestial:
        return np.diag([-1.0, 1.0]) * (plate_scale(wcs) or 1)
    x, y = np.add(center, [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)]).T
    places = wcs.celestial.pixel_to_world(x, y).icrs
    offsets = np.array([each.arcsec for each in places[0].spherical_offsets_to(places[1:])])
    return (offsets[:, :2] - offsets[:, 2:]) / 2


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
    places = wcs.celestial.pixel_to_world(x, y).icrs
    return places.ra.deg, places.dec.deg


def north_up(wcs: WCS | None, center: Point, new_center: Point) -> WCS | None:
    """Return the WCS of a derotated image whose star moves from `center` to `new_center`.

    The star keeps its place on the sky, and the image its scale and parity.
    """
    if wcs is None:
        return None
    if wcs.has_celestial:
        area = np.linalg.det(east_north(wcs, center))
        turned = WCS(naxis=2)
        turned.wcs.ctype, turned.wcs.radesys = ["RA---TAN", "DEC--TAN"], "ICRS"
        turned.wcs.crval = sky_positions(wcs, *np.array(center))
        turned.wcs.cdelt = np.array([np.sign(area), 1]) * np.sqrt(abs(area)) / 3600
    else:
        turned = wcs.sub(2)
        turned.wcs.crval = [0, 0]
    turned.wcs.crpix = np.add(new_center, 1)
    turned.wcs.set()
    return turned
