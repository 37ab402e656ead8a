"""Places and position angles in every celestial system of the FITS standard."""

import astropy.units as u
import erfa
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, FK4NoETerms, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData

from cdisan_reduce.finishing import detect
from cdisan_reduce.instrument import sky
from cdisan_reduce.io.products import write_product
from cdisan_reduce.io.wcs import header_wcs
from support.images import spot

STAR = SkyCoord(86.8, -71.0, unit="deg")
PLANET = STAR.directional_offset_by(65 * u.deg, 0.12 * u.arcsec)
MJD = 61017.4


def apparent(place):
    """The apparent place, from the classical bias-precession-nutation matrix."""
    astrom = erfa.apcg13(erfa.DJM0, MJD)
    seen = erfa.ab(erfa.s2c(place.ra.rad, place.dec.rad), astrom["v"], astrom["em"], astrom["bm1"])
    return np.degrees(erfa.c2s(erfa.pnm06a(erfa.DJM0, MJD) @ seen))


def in_frame(frame):
    def convert(place):
        spherical = place.transform_to(frame).spherical
        return spherical.lon.deg, spherical.lat.deg

    return convert


def axes(longitude, latitude):
    return {"CTYPE1": f"{longitude:-<5}TAN", "CTYPE2": f"{latitude:-<5}TAN"}


SYSTEMS = {
    "ICRS": ({"RADESYS": "ICRS"}, in_frame("icrs")),
    "FK5": ({"RADESYS": "FK5", "EQUINOX": 1975.0}, in_frame(FK5(equinox="J1975"))),
    "FK4": ({"RADESYS": "FK4", "EQUINOX": 1950.0}, in_frame(FK4())),
    "FK4-NO-E": ({"RADESYS": "FK4-NO-E"}, in_frame(FK4NoETerms())),
    "GAPPT": ({"RADESYS": "GAPPT", "MJD-OBS": MJD}, apparent),
    "old card": ({"RADECSYS": "GAPPT", "DATE-OBS": "2025-12-08"}, apparent),
    "lower case": ({"RADESYS": "fk4"}, in_frame(FK4())),
    "not standard": ({"RADESYS": "J2000"}, in_frame("icrs")),
    "galactic": (axes("GLON", "GLAT"), in_frame("galactic")),
    "supergalactic": (axes("SLON", "SLAT"), in_frame("supergalactic")),
    "ecliptic": (axes("ELON", "ELAT") | {"RADESYS": "ICRS"}, in_frame(BarycentricMeanEcliptic())),
}


def image_with_planet(cards, convert):
    longitude, latitude = convert(STAR)
    header = fits.Header(axes("RA", "DEC") | cards)
    header.update(CRVAL1=longitude, CRVAL2=latitude, CRPIX1=21, CRPIX2=21)
    header.update(CDELT1=-0.01 / 3600, CDELT2=0.01 / 3600)
    wcs = header_wcs(header)
    x, y = wcs.world_to_pixel_values(*convert(PLANET))
    data = spot((41, 41), x, y, 3) + 1e-4 * np.random.default_rng(0).normal(size=(41, 41))
    times = {name: cards[name] for name in ("MJD-OBS", "DATE-OBS") if name in cards}
    return CCDData(data, unit="", wcs=wcs, meta=times)


@pytest.mark.parametrize("system", SYSTEMS)
def test_candidates_are_in_icrs(tmp_path, system):
    write_product(image_with_planet(*SYSTEMS[system]), tmp_path / "image.fits")
    best = detect(tmp_path / "image.fits", fwhm=3)[0]
    assert best["pa"] == pytest.approx(65, abs=0.03)
    assert SkyCoord(best["ra"], best["dec"], unit="deg").separation(PLANET).arcsec < 0.2


def test_apparent_places_without_a_date_give_an_angle_and_no_place():
    best = detect(image_with_planet({"RADESYS": "GAPPT"}, apparent), fwhm=3)[0]
    assert best["pa"] == pytest.approx(65, abs=0.5)
    assert "ra" not in best.colnames


@pytest.mark.parametrize("north", sky.North)
@pytest.mark.parametrize("pointing", [None, (10, 20)])
def test_what_is_known_of_north_survives_astropy(tmp_path, north, pointing):
    plain = image_with_planet(*SYSTEMS["ICRS"]).wcs
    plain.wcs.ctype = ["XOFFSET", "YOFFSET"]
    turn, mirrored = (0, False) if north is sky.North.UNKNOWN else (40, True)
    wcs = sky.oriented(plain, (3, 4), north, turn=turn, mirrored=mirrored, pointing=pointing)
    CCDData(np.zeros((9, 9)), unit="adu", wcs=wcs).write(tmp_path / "image.fits")
    read = CCDData.read(tmp_path / "image.fits").wcs
    assert sky.north_of(read) is north
    assert sky.turn_to_north(read, (3, 4)) == pytest.approx(turn, abs=1e-3)
    assert sky.is_mirrored(read, (3, 4)) == mirrored
    assert sky.on_sky(read) == (north is sky.North.KNOWN and pointing is not None)
