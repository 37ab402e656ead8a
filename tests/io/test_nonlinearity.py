"""The detector's non-linearity: each form of the curve, and each way into the reducer."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from scipy.interpolate import RegularGridInterpolator

from cdisan_reduce import InputError, Reducer, inject, reduce
from cdisan_reduce.engine.preparation import prepare
from cdisan_reduce.engine.steps import equip
from cdisan_reduce.instrument.nonlinearity import load_nonlinearity
from cdisan_reduce.io.cards import Cards
from cdisan_reduce.night.masters import Masters
from cdisan_reduce.night.run import _begin, _look
from cdisan_reduce.night.state import Store
from cdisan_reduce.settings.config import load_settings
from cdisan_reduce.simulation import Scene, simulate_night

BEND = 4e-6
CURVE = [0, 1, BEND]
SCENE = Scene(shape=(16, 16), regions=(1,), flux=3e4, intervals=10, planets=[(9, 7, 1e-6)])
LEVELS = np.linspace(0, 60000, 601)
GAINS = np.array([1.0, 100, 2000])
OF_GAINS = np.block([[np.nan, GAINS], [LEVELS[:, None], 1 + np.outer(LEVELS, [1, 2, 4]) * 1e-6]])
QUICK = {"corrected": False}


def bent(linear, bend=BEND):
    return (np.sqrt(1 + 4 * bend * np.asarray(linear, float)) - 1) / (2 * bend)


def straight(recorded):
    return recorded + BEND * np.asarray(recorded, float) ** 2


def write(path, data, **cards):
    hdu = fits.PrimaryHDU(data)
    hdu.header.update(cards)
    hdu.writeto(path)
    return path


def write_frames(path, data, **cards):
    return write(path, data, MODSEQ=",".join(SCENE.sequence), **cards)


def same(found, expected, within=0.01):
    np.testing.assert_array_equal(found.ip2.mask, expected.ip2.mask)
    assert np.abs(found.ip2.data - expected.ip2.data).max() < within * expected.ip2.data.std()


@pytest.fixture(scope="module")
def frames():
    return SCENE.frames().astype(float) + 1000


FORMS = {
    "list": lambda path: CURVE,
    "polynomial": lambda path: np.polynomial.Polynomial.fit(LEVELS, straight(LEVELS), 2),
    "text": lambda path: np.savetxt(path / "c.txt", CURVE) or path / "c.txt",
    "image": lambda path: write(path / "c.fits", np.array(CURVE)),
    "per pixel": lambda path: np.multiply.outer(CURVE, np.ones(SCENE.shape)),
    "values": lambda path: np.column_stack([LEVELS, straight(LEVELS)]),
    "factors": lambda path: write(path / "f.fits", np.array([LEVELS, 1 + BEND * LEVELS])),
    "headed": lambda path: Table({"True": straight(LEVELS), "Measured": LEVELS}),
    "gains": lambda path: write(path / "g.fits", OF_GAINS),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_curve_gives_the_linear_image(tmp_path, frames, form):
    found = reduce(bent(frames), nonlinearity=FORMS[form](tmp_path), em_gain=2000, **QUICK)
    same(found, reduce(frames, **QUICK))


@pytest.mark.parametrize("dtype", ["u2", "i2", "i4", "f4"])
def test_the_command_corrects_frames_dark_flat_and_psf_alike(tmp_path, cdisan, frames, dtype):
    rng = np.random.default_rng(0)
    flat = rng.uniform(0.7, 1.3, SCENE.shape)
    raw = {
        "frames": (frames - 1000) * flat + 1000,
        "dark": np.full((2, *SCENE.shape), 1000),
        "flat": 25000 * flat + 1000,
        "psf": SCENE.psf(16) * (2e4 / SCENE.psf_peak) * flat + 1000,
    }
    raw = {kind: np.rint(bent(image)).astype(dtype) for kind, image in raw.items()}
    linear = {kind: straight(image) for kind, image in raw.items()}
    expected = reduce(linear.pop("frames"), **linear, **QUICK)
    path = write_frames(tmp_path / "frames.fits", raw.pop("frames"))
    flags = [w for k, v in raw.items() for w in (f"--{k}", write(tmp_path / f"{k}.fits", v))]
    flags += ["--no-corrected", "--nonlinearity", "0,1,4e-6"]
    assert cdisan("reduce", path, "-o", tmp_path / "out", *flags)[0] == 0
    image = CCDData.read(tmp_path / "out/ip2.fits")
    assert np.abs(image.data - expected.ip2.data).max() < 1e-3 * expected.ip2.data.std()
    assert "0,1,4e-06" in "".join(image.meta["HISTORY"])
    same(reduce(path, config=tmp_path / "out/config.toml"), expected)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_live_stream_judges_saturation_on_the_recorded_values(frames, dtype):
    recorded = np.rint(bent(frames)).astype(dtype)
    level = int(recorded.max()) + 1
    recorded[12, 3, 4] = level
    reducer = Reducer(nonlinearity=[0, 1, BEND], saturation=level, **QUICK)
    for part in np.array_split(recorded, 3):
        reducer.add(part)
    found = reducer.result()
    assert np.argwhere(found.ip2.flags & 2).tolist() == [[3, 4]]
    same(found, reduce(straight(recorded), saturation=straight(level) - 0.1, **QUICK))


def test_a_table_counts_from_the_bias_and_each_file_has_its_own_gain(tmp_path, frames):
    star = SCENE.psf(16) * (2e4 / SCENE.psf_peak)
    path = write_frames(tmp_path / "a.fits", bent(frames - 1000) + 1000, EMGAIN_C=9, EMGAIN_A=2000)
    psf = write(tmp_path / "psf.fits", bent(star, 1e-6) + 1000, EMGAIN_M=1)
    options = {"nonlinearity": OF_GAINS, "dark": 1000, "psf": psf, **QUICK}
    found = reduce(path, nonlinearity_bias=1000, **options)
    same(found, reduce(frames, dark=1000, psf=star, **QUICK))
    assert not any("nonlinearity_bias" in note for note in found.notes)
    assert any("nonlinearity_bias" in note for note in reduce(path, **options).notes)


def test_each_state_gets_the_curve_of_its_own_em_gain(tmp_path):
    light = SCENE.frames().astype(float).reshape(-1, 10, *SCENE.shape) / 2000
    (tmp_path / "raw").mkdir()
    for place, tag in enumerate(SCENE.sequence):
        gain, bend = (2000, 4e-6) if place < 2 else (100, 2e-6)
        cards = {"MODSTATE": tag[:-1], "HALFEXP": tag[-1], "EMGAIN": gain, "PSFPEAK": 5e4 * gain}
        write(tmp_path / f"raw/{place}.fits", bent(gain * light[:, place], bend), **cards)
    found = reduce(tmp_path / "raw", nonlinearity=OF_GAINS, **QUICK)
    same(found, reduce(SCENE.frames(), psf_peak=1e8, **QUICK))
    inject(tmp_path / "raw", tmp_path / "with", [(5, 5, 1e-5)], fwhm=2, nonlinearity=OF_GAINS)
    added = reduce(tmp_path / "with", nonlinearity=OF_GAINS, **QUICK).ip2.data - found.ip2.data
    assert added[5, 5] == pytest.approx(1e-5, rel=1e-5)


def test_a_window_takes_its_own_pixels_polynomials(frames):
    bends = np.random.default_rng(0).uniform(1e-6, 8e-6, SCENE.shape)
    curves, options = np.array([0 * bends, 1 + 0 * bends, bends]), {"window": "4:14,2:13", **QUICK}
    found = reduce(bent(frames, bends), dark=bent(1000, bends), nonlinearity=curves, **options)
    same(found, reduce(frames, dark=1000, **options))


def test_a_part_of_the_job_can_be_sent_to_a_worker(tmp_path, frames):
    path = write_frames(tmp_path / "a.fits", np.rint(bent(frames)).astype("u2"))
    job = equip(prepare(path, load_settings(nonlinearity=CURVE, **QUICK)))
    sent = pickle.loads(pickle.dumps(job.part(0, 20)))
    same(job.finish(sent.accumulate(0, 20)), reduce(straight(fits.getdata(path)), **QUICK))


def test_linear_frames_and_normalised_flats_are_left_alone(tmp_path, frames):
    flat = np.random.default_rng(0).uniform(0.7, 1.3, SCENE.shape)
    path = write_frames(tmp_path / "a.fits", frames, LINEARIZ=True)
    found = reduce(path, flat=flat, nonlinearity=[50, 1, BEND], **QUICK)
    same(found, reduce(frames, flat=flat, **QUICK), 1e-9)
    assert any("not corrected again" in note for note in found.notes)


def test_injected_copies_hold_what_the_detector_would_have_recorded(tmp_path, frames):
    recorded = bent(frames)
    recorded[3, 5, 5] = np.nan
    path = write_frames(tmp_path / "a.fits", recorded, PSFPEAK=1e8, FWHM=2.5)
    inject(path, tmp_path / "with", [(5, 5, 1e-5)], nonlinearity=CURVE)
    added = straight(fits.getdata(tmp_path / "with/a.fits")) - frames
    np.testing.assert_allclose(np.delete(added[:, 5, 5], 3), 1000, rtol=1e-6)
    direct = reduce(path, planets=[(5, 5, 1e-5)], nonlinearity=CURVE, **QUICK)
    same(reduce(tmp_path / "with", nonlinearity=CURVE, **QUICK), direct, 1e-6)


def test_a_night_corrects_its_masters_and_builds_them_again_for_a_curve(tmp_path):
    simulate_night(tmp_path / "raw", intervals=2, nonlinearity=CURVE)
    raw = tmp_path / "raw/2026-03-14"
    science = raw / "SIM-A/sim_00000.fits"
    files = {"dark": "calib/dark_1", "flat": "calib/flat_H", "psf": "SIM-A/psf"}
    files = {kind: raw / f"{name}.fits" for kind, name in files.items()}
    expected = reduce(science, **files, nonlinearity=CURVE, **QUICK)
    (tmp_path / "out").mkdir()
    store, errors = Store(tmp_path / "out"), []
    for curve in (None, CURVE):
        settings = load_settings(nonlinearity=curve)
        _, (observation,), _ = _look(
            _begin(raw, tmp_path / "out", settings, overwrite=True), settings
        )
        masters = Masters(store, settings).for_observation(observation)[0]
        found = reduce(science, **masters, nonlinearity=CURVE, **QUICK)
        errors.append(np.std((found.raw.data - expected.raw.data)[~found.ip2.mask]))
    assert errors[1] < errors[0] / 100


def test_the_roman_table_is_interpolated_as_corgidrp_defines(shared_data):
    path = shared_data / "roman/nonlin_table_TVAC.fits"
    table, levels = fits.getdata(path), np.linspace(-50, 12000, 997)
    factors = RegularGridInterpolator((table[1:, 0], table[0, 1:]), table[1:, 1:])
    for gain in (1, 800, 1140, 9000):
        points = levels.clip(table[1, 0], table[-1, 0]), min(gain, table[0, -1])
        found = load_nonlinearity(path, {"EMGAIN_C": gain}, Cards())(levels)
        np.testing.assert_allclose(found, levels * factors(points), rtol=1e-9)


def test_the_simulated_curve_is_undone():
    scene = replace(SCENE, nonlinearity=OF_GAINS, em_gain=100)
    found = reduce(scene.frames(), nonlinearity=OF_GAINS, em_gain=100, **QUICK)
    same(found, reduce(replace(scene, nonlinearity=None).frames(), **QUICK))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nonlinearity": [BEND, 1, 0]}, "constant term up"),
        ({"nonlinearity": "nowhere.csv"}, "does not exist"),
        ({"nonlinearity": OF_GAINS}, "frames state none"),
        ({"nonlinearity": [[0, 0], [100, 90], [200, 80]]}, "do not rise"),
        ({"nonlinearity": [[0, 0], [100, 870], [200, 1750]]}, "times as bright"),
        ({"nonlinearity": np.multiply.outer(CURVE, np.ones((8, 8)))}, "8 x 8 pixels"),
        ({"nonlinearity": CURVE, "psf": SCENE.psf()}, "far beyond"),
    ],
)
def test_a_curve_that_cannot_be_right_is_refused(frames, options, words):
    with pytest.raises(InputError, match=words):
        reduce(frames, **options, **QUICK)
