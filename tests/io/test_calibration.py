import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from cdisan_reduce import dq
from cdisan_reduce.errors import InputError
from cdisan_reduce.instrument import stacks
from cdisan_reduce.instrument.calibration import load_calibration
from cdisan_reduce.io.cards import Cards

SHAPE = (21, 24)
Y, X = np.indices(SHAPE)
BIAS, CURRENT = 1000.0 + X, 5.0 + Y
STAR = 5000 * np.exp(-((X - 12) ** 2 + (Y - 10) ** 2) / 4)


def load(**given):
    header = fits.Header({"EXPTIME": 2.0, "BUNIT": "counts"})
    return load_calibration(SHAPE, header, cards=Cards(), **given)


@pytest.fixture
def save(tmp_path):
    def write(data, name=None, **cards):
        path = tmp_path / (name or f"{len(list(tmp_path.iterdir()))}.fits")
        kind = fits.CompImageHDU if path.suffix == ".fz" else fits.PrimaryHDU
        kind(data, fits.Header(cards)).writeto(path)
        return path

    return write


@pytest.mark.parametrize("form", ["cube.fits", "cube.fits.gz", "cube.fz", "4d", "files", "array"])
def test_raw_darks_give_their_mean_without_a_cosmic_ray(save, form):
    cube = np.random.default_rng(1).normal(BIAS + 39000, 3, (20, *SHAPE)).astype("u2")
    clean = cube.mean(axis=0)
    cube[7, 3, 4] = 65000
    given = {
        "4d": lambda: save(cube[:, None]),
        "files": lambda: [save(frame) for frame in cube],
        "array": lambda: cube,
    }.get(form, lambda: save(cube, form))()
    error = load(dark=given).dark - clean
    assert abs(error[3, 4]) < 1
    error[3, 4] = 0
    assert abs(error).max() < 1e-9


def test_a_long_dark_is_never_held_whole(save, monkeypatch):
    monkeypatch.setattr(stacks, "_CHUNK_PIXELS", 2**14)
    load(dark=np.zeros((3, *SHAPE)))
    path = save(np.full((8000, *SHAPE), 7, "u2"))
    tracemalloc.start()
    dark = load(dark=path).dark
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (dark == 7).all()
    assert peak < path.stat().st_size / 4


def test_darks_of_two_other_exposures_give_the_right_one(save):
    result = load(dark=[save(BIAS + t * CURRENT, EXPTIME=t) for t in (0, 10)])
    np.testing.assert_allclose(result.dark, BIAS + 2 * CURRENT)


def test_only_matching_darks_are_used_when_there_are_some(save):
    result = load(dark=[save(BIAS + t * CURRENT, EXPTIME=t) for t in (2, 10)])
    np.testing.assert_allclose(result.dark, BIAS + 2 * CURRENT)


@pytest.mark.parametrize("seconds", [0, 1, 4])
def test_one_dark_of_a_near_exposure_is_not_scaled_and_not_silent(save, seconds):
    result = load(dark=save(BIAS, EXPTIME=seconds))
    assert (result.dark == BIAS).all()
    assert f"{seconds} s was subtracted unscaled" in result.notes[0]


def test_one_much_longer_dark_is_left_out(save):
    result = load(dark=save(BIAS + 10 * CURRENT, EXPTIME=10))
    assert result.dark is None
    assert "None was subtracted" in result.notes[0]


@pytest.mark.parametrize("pattern", ["", "*.fits", "d*"])
def test_a_folder_or_pattern_gives_its_darks_only(save, tmp_path, pattern):
    save(BIAS - 1, "d1.fits", IMAGETYP="Dark Frame")
    save(BIAS + 1, "dark2.fits")
    save(BIAS + STAR, "d3.fits", IMAGETYP="Light Frame")
    assert (load(dark=tmp_path / pattern).dark == BIAS).all()


@pytest.mark.parametrize("dark", [BIAS * u.adu, BIAS * u.ct, CCDData(BIAS, unit="adu"), BIAS])
def test_a_dark_in_memory(dark):
    assert (load(dark=dark).dark == BIAS).all()


@pytest.mark.parametrize("level", [1.0, 20000.0])
def test_a_flat_is_normalised_and_its_zeros_are_masked(level):
    response = 1 + 0.1 * (X % 3 - 1)
    flat = level * response
    flat[0, :3] = 0, np.nan, -5
    result = load(flat=flat)
    assert (result.dq[0, :3] == dq.DEAD | dq.DO_NOT_USE).all()
    assert np.count_nonzero(result.dq) == 3
    np.testing.assert_allclose(result.flat[1:], response[1:])
    assert np.isfinite(1 / result.flat).all()


@pytest.mark.parametrize(
    ("dtype", "pedestal", "cards"),
    [("u2", 1, {}), ("f8", 1, {}), ("f8", 0, {"DARKSUB": True}), ("f8", 0, {"BUNIT": "electron"})],
)
def test_a_flat_loses_the_dark_of_its_own_exposure_if_it_has_one(save, dtype, pedestal, cards):
    response = 1 + 0.1 * (X % 3 - 1)
    counts = np.round(pedestal * (BIAS + 5 * CURRENT) + 2000 * response)
    flat = save(counts.astype(dtype), EXPTIME=5, **cards)
    darks = [save(BIAS + t * CURRENT, EXPTIME=t) for t in (2, 5)]
    np.testing.assert_allclose(load(dark=darks, flat=flat).flat, response)


@pytest.mark.parametrize(
    ("psf", "exposure", "dark"),
    [
        (STAR, 2, BIAS),
        (STAR + BIAS, 2, BIAS),
        (STAR + 1000, 2, None),
        (STAR[3:-3, 5:-5] + 1000, 2, BIAS),
        (STAR[8:13, 10:15], 2, BIAS),
        (np.stack([STAR / 20 + BIAS] * 3), 0.1, BIAS),
    ],
)
def test_the_psf_peak_whatever_the_pedestal_and_exposure(save, psf, exposure, dark):
    assert load(dark=dark, psf=save(psf, EXPTIME=exposure)).psf_peak == pytest.approx(5000)


def test_a_bad_pixel_is_not_the_psf_peak():
    bad = (X == 3) & (Y == 3)
    assert load(psf=STAR + 1e5 * bad, bad_pixels=bad).psf_peak == pytest.approx(5000)


def test_the_peak_given_beats_the_psf_which_beats_the_card():
    def with_card(card, **given):
        return load_calibration(SHAPE, {"PSFPEAK": card}, cards=Cards(), psf=STAR, **given)

    assert with_card(7, psf_peak=3 * u.adu).psf_peak == 3
    assert (with_card(7).psf_peak, with_card(7, card_first=True).psf_peak) == (5000, 7)
    assert with_card(None, card_first=True).psf_peak == 5000
    assert [len(with_card(card).notes) for card in (5050, 5200)] == [0, 1]


@pytest.mark.parametrize(
    ("unit", "gain", "electrons"),
    [
        ("adu", 4, 4),
        ("counts", 4 * u.electron / u.DN, 4),
        ("adu", 0.25 * u.adu / u.electron, 4),
        ("adu", 4000 * u.ph / u.kct, 4),
        ("adu/s", 4 * u.electron / u.adu, 8),
        ("e-/s", None, 2),
        ("electron", 4 * u.electron / u.adu, 1),
    ],
)
def test_the_gain_is_converted_to_the_frames_unit(unit, gain, electrons):
    header = {"EXPTIME": 2, "BUNIT": unit}
    assert load_calibration(SHAPE, header, cards=Cards(), gain=gain).gain == electrons


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"dark": BIAS.T}, "21 x 24 .* frames have 24 x 21"),
        ({"dark": "nowhere.fits"}, "does not exist"),
        ({"dark": BIAS * u.electron}, "in electron"),
        ({"flat": 0 * BIAS}, "no pixel above zero"),
        ({"psf": 0 * BIAS}, "no star"),
        ({"psf_peak": -1}, "positive"),
        ({"psf_peak": 3 * u.m}, "in m "),
        ({"saturation": 3 * u.electron}, "in electron "),
        ({"gain": 3 * u.m}, "in m,"),
    ],
)
def test_bad_calibrations_get_a_clear_error(given, cause):
    with pytest.raises(InputError, match=cause):
        load(**given)
