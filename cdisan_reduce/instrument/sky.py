"""Directions on the sky. Without a celestial WCS, north is up and east is left."""

from typing import Any

import numpy as np

from ..geometry import Floats, Point


def on_sky(wcs: Any) -> bool:
    """Tell whether a WCS gives places on the sky."""
    return wcs is not None and wcs.has_celestial


def _standard_frame(coordinates: Any) -> Any:
    """Keep equatorial coordinates in their frame, and make others equatorial."""
    return coordinates if hasattr(coordinates, "dec") else coordinates.icrs


def east_north(wcs: Any, center: Point) -> Floats:
    """Return the matrix from pixel offsets at `center` to arcseconds east and north.

    Without a celestial WCS the unit is the plate scale if there is one, and else the pixel.
    """
    if not on_sky(wcs):
        return np.diag([-1.0, 1.0]) * (plate_scale(wcs) or 1)
    x, y = center
    places = _standard_frame(
        wcs.celestial.pixel_to_world(x + np.array([0, 1, 0, -1, 0]), y + np.array([0, 0, 1, 0, -1]))
    )
    angle = places[0].position_angle(places[1:]).rad
    offsets = places[0].separation(places[1:]).arcsec * np.array([np.sin(angle), np.cos(angle)])
    return (offsets[:, :2] - offsets[:, 2:]) / 2


def plate_scale(wcs: Any) -> float | None:
    """Return the arcseconds in a pixel, or None if the WCS does not say."""
    if wcs is None:
        return None
    plane = wcs.celestial if on_sky(wcs) else wcs.sub(2)
    units = plane.wcs.cunit
    if not (units[0].is_equivalent("arcsec") and units[1].is_equivalent("arcsec")):
        return None
    area = abs(np.linalg.det(plane.pixel_scale_matrix))
    return float(np.sqrt(area * units[0].to("arcsec") * units[1].to("arcsec")))


def is_mirrored(wcs: Any, center: Point) -> bool:
    """Tell whether east lies clockwise from north."""
    return bool(np.linalg.det(east_north(wcs, center)) > 0)


def sky_positions(wcs: Any, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return ICRS right ascensions and declinations, in degrees."""
    places = wcs.celestial.pixel_to_world(x, y).icrs
    return places.ra.deg, places.dec.deg


def north_up(wcs: Any, center: Point, new_center: Point) -> Any:
    """Return the WCS of a derotated image whose star moves from `center` to `new_center`.

    The star keeps its place on the sky, and the image its scale and parity.
    """
    if wcs is None:
        return None
    from astropy.wcs import WCS

    if not on_sky(wcs):
        turned = wcs.sub(2)
        turned.wcs.crpix = np.add(new_center, 1)
        turned.wcs.crval = [0, 0]
        turned.wcs.set()
        return turned
    plane = wcs.celestial
    star = _standard_frame(plane.pixel_to_world(*center))
    scale = np.linalg.det(east_north(wcs, center))
    step = np.sqrt(abs(scale)) / 3600
    turned = WCS(naxis=2)
    turned.wcs.ctype, turned.wcs.cunit = ["RA---TAN", "DEC--TAN"], ["deg", "deg"]
    turned.wcs.crpix = np.add(new_center, 1)
    turned.wcs.crval = [star.ra.deg, star.dec.deg]
    turned.wcs.cdelt = [np.copysign(step, scale), step]
    if star.frame.name == "icrs":
        turned.wcs.radesys = "ICRS"
    else:
        turned.wcs.radesys, turned.wcs.equinox = plane.wcs.radesys, plane.wcs.equinox
    turned.wcs.set()
    return turned
