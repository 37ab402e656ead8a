"""The one rule for the star's position and width."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce import InputError
from cdisan_reduce.instrument.psf import gaussian, measured_psf
from cdisan_reduce.instrument.star import ASSUMED_FWHM, find_star
from cdisan_reduce.io.cards import Cards
from cdisan_reduce.io.wcs import celestial_wcs

SHAPE = (40, 48)


def psf_at(x, y, shape=SHAPE):
    rows, columns = np.indices(shape)
    return measured_psf(gaussian(columns - x, rows - y, 4.0))


def wcs_of(**options):
    return celestial_wcs(fits.Header(), SHAPE, cards=Cards(), **options)


def test_each_source_of_the_position_outranks_the_next():
    cards, psf = {"STARX": 11, "STARY": "12"}, psf_at(21, 27)
    on_sky = wcs_of(plate_scale=0.01, center=(15, 16), pointing="10,20")
    assert find_star(cards, on_sky, SHAPE, center=(5, 6) * u.pix, psf=psf).center == (5, 6)
    assert find_star(cards, on_sky, SHAPE, psf=psf).center == (11, 12)
    assert find_star({}, on_sky, SHAPE, psf=psf).center == (15, 16)
    assert find_star({}, wcs_of(), SHAPE, psf=psf).center == pytest.approx((21, 27), abs=0.01)


def test_an_assumed_position_is_not_recorded():
    star, header = find_star({}, wcs_of(), SHAPE, psf=psf_at(9, 9, (20, 20))), fits.Header()
    star.record(header)
    assert (star.center, star.located, list(header)) == ((24, 20), False, ["FWHM"])


@pytest.mark.parametrize("fwhm", [3.1, 3.1 * u.pix, 31 * u.mas, 0.031 * u.arcsec])
def test_the_width_may_have_a_unit(fwhm):
    star = find_star({"FWHM": 9}, wcs_of(plate_scale=0.01), SHAPE, fwhm=fwhm, psf=psf_at(21, 27))
    assert star.fwhm == pytest.approx(3.1)


def test_the_width_comes_from_the_psf_then_the_card():
    assert find_star({"FWHM": 9}, None, SHAPE, psf=psf_at(21, 27)).fwhm == pytest.approx(4, 0.01)
    assert find_star({"FWHM": 9}, None, SHAPE).fwhm == 9
    assert find_star({}, None, SHAPE).width == ASSUMED_FWHM


@pytest.mark.parametrize("fwhm", [31 * u.mas, 3 * u.s, 0.03, np.nan, "wide", [3, 4]])
def test_a_width_that_means_nothing_is_refused(fwhm):
    with pytest.raises(InputError, match="`fwhm`"):
        find_star({}, wcs_of(), SHAPE, fwhm=fwhm)
