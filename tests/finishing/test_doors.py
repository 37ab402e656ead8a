"""What the finishing steps take, and that what they return survives Astropy's write and read."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.table import QTable

from cdisan_reduce import InputError, reduce
from cdisan_reduce.finishing import Planet, add_planets, detect, remove_bias, snr_map, stack
from cdisan_reduce.tags import PAPER_CYCLE
from support.images import image, noise, spot, tangent_wcs

SHAPE = (40, 40)


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    field = 7 * (rng.normal(size=(60, 1, *SHAPE)) + 1j * rng.normal(size=(60, 1, *SHAPE)))
    probes = 20 * np.repeat([0, 1, -1, 1j, -1j], 2)[:, None, None]
    frames = rng.poisson(abs(field + probes) ** 2 + 60 * spot(SHAPE, 32, 25, 3))
    sky = {"center": (20, 20), "plate_scale": 0.01, "pointing": "10,20"}
    return reduce(frames.reshape(-1, *SHAPE), sequence=PAPER_CYCLE, psf_peak=1e6, fwhm=3, **sky)


STEPS = {
    "reduce": lambda result: result.best,
    "debias": remove_bias,
    "add_planets": lambda result: add_planets(result, [(8, 9, 0)]),
    "pickled": lambda result: remove_bias(pickle.loads(pickle.dumps(result.best))),
    "stack": lambda result: stack(
        image(result.best.data[None], 1e-12, wcs=result.best.wcs, FWHM=3, PSFPEAK=1e6), [0]
    ),
}


@pytest.mark.parametrize("step", STEPS)
def test_an_image_survives_astropys_write_and_read(result, step, tmp_path):
    before = STEPS[step](result)
    before.write(tmp_path / "saved.fits")
    after = CCDData.read(tmp_path / "saved.fits")
    assert after.unit == before.unit == u.one
    np.testing.assert_array_equal(after.mask, before.mask)
    np.testing.assert_array_equal(after.uncertainty.array, before.uncertainty.array)
    assert after.wcs.pixel_to_world(3, 4).separation(before.wcs.pixel_to_world(3, 4)) < 1 * u.uas
    after.write(tmp_path / "again.fits")
    for saved in (after, tmp_path / "saved.fits", str(tmp_path / "again.fits")):
        assert detect(saved)["contrast"][0] == pytest.approx(6e-5, rel=0.1)


def test_an_image_that_was_saved_without_its_unit_is_still_in_contrast(result, tmp_path):
    bare = result.best.copy()
    del bare.meta["BUNIT"]
    bare.write(tmp_path / "saved.fits")
    assert detect(tmp_path / "saved.fits")["contrast"][0] == pytest.approx(6e-5, rel=0.1)


def test_the_width_may_be_an_angle(result):
    np.testing.assert_allclose(snr_map(result, fwhm=31 * u.mas), snr_map(result, fwhm=3.1), 1e-6)
    assert remove_bias(result, fwhm=31 * u.mas).meta["BIASFWHM"] == pytest.approx(3.1)
    assert detect(result, fwhm=3.1 * u.pix).meta["fwhm"] == 3.1


def test_add_planets_takes_a_table():
    blank = image(1e-9 * noise(np.random.default_rng(1), SHAPE), wcs=tangent_wcs((20, 20)), FWHM=3)
    expected = blank.data + 1e-5 * spot(SHAPE, 10, 20, 3)
    on_sky = QTable({"separation": [100] * u.mas, "pa": [np.pi / 2] * u.rad})
    on_sky["contrast"] = [1e-3] * u.percent
    found = detect(image(expected, FWHM=3))
    for planets in (found, found[0], on_sky, [(10 * u.pix, 20 * u.pix, 1e-5)]):
        np.testing.assert_allclose(add_planets(blank, planets).data, expected, atol=1e-8)


@pytest.mark.parametrize("wrong", [{"x": 3 * u.mas}, {"contrast": 3 * u.adu}, {"y": np.nan}])
def test_a_planet_in_the_wrong_unit_is_refused(wrong):
    with pytest.raises(InputError, match=f"planet's {next(iter(wrong))}"):
        Planet(**{"x": 1, "y": 2, "contrast": 1e-5} | wrong)
