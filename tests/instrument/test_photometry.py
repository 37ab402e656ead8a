"""The star's peak, the detector's gain and its saturation."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from scipy.special import j1

from cdisan_reduce import Reducer, dq, reduce
from cdisan_reduce.errors import InputError
from cdisan_reduce.instrument.calibration import load_calibration
from cdisan_reduce.instrument.cameras import load_preset
from cdisan_reduce.instrument.centring import spots_center

SHAPE = (33, 33)
Y, X = np.indices(SHAPE)
PROBES = np.repeat([0, 1, -1, 1j, -1j], 2)[:, None, None]


def airy(fwhm=3.5, x=16, y=16):
    phase = np.maximum(3.2327 * np.hypot(X - x, Y - y) / fwhm, 1e-9)
    return 5000 * (2 * j1(phase) / phase) ** 2


def load(header=(), preset="generic", psf=None, psf_cards=(), **given):
    psf = None if psf is None else CCDData(psf, unit="adu", meta=dict(psf_cards))
    return load_calibration(SHAPE, header or {}, cards=load_preset(preset), psf=psf, **given)


def photons(sets, level, seed=0, drift=0.0):
    """Simulated frames of speckles that change from set to set, and by `drift` within one."""
    rng = np.random.default_rng(seed)

    def field(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5

    speckles = 0.5 * field(1, 1, *SHAPE) + 0.3 * field(sets, 1, *SHAPE)
    speckles = speckles + drift * field(sets, 10, *SHAPE)
    return rng.poisson(level * abs(speckles + PROBES) ** 2).reshape(-1, *SHAPE)


@pytest.mark.parametrize("fwhm", [2.2, 3.5, 6])
@pytest.mark.parametrize(
    "where",
    [
        (3, 4),
        (0, 0),
        (16, 16),
        (16, 17),
        (18, 18),
        np.s_[5:7, 5:7],
        np.s_[4, 2:12],
        np.s_[4:7, 4:7],
    ],
    ids=["far", "corner", "peak", "beside", "flank", "clump", "track", "blob"],
)
def test_a_hot_pixel_or_cosmic_ray_is_never_the_peak(fwhm, where):
    psf = airy(fwhm) + np.random.default_rng(0).normal(0, 3, SHAPE)
    psf[where] += 30000
    found = load(psf=psf)
    assert found.psf_peak == pytest.approx(5000, rel=0.1 if where == (16, 16) else 0.03)
    assert found.star.center == pytest.approx((16, 16), abs=0.1)
    assert any("hot pixel" in note for note in found.notes)


@pytest.mark.parametrize("fwhm", [1.2, 1.6, 2, 2.5, 3.5, 6])
@pytest.mark.parametrize("offset", [0, 0.3, 0.5])
def test_a_clean_star_is_not_mended(fwhm, offset):
    psf = airy(fwhm, 16 + offset, 16 + offset / 2)
    found = load(psf=psf)
    assert found.psf.max() == pytest.approx(psf.max(), rel=1e-3)
    assert not any("hot pixel" in note for note in found.notes)


@pytest.mark.parametrize(
    ("preset", "frames", "star", "option", "density"),
    [
        ("generic", {}, {"NDFILTER": 2.0}, None, 2),
        ("generic", {"FILTER": "H"}, {"FILTER": "H", "FILTER2": "ND3"}, None, 3),
        ("generic", {"ND": "ND_1.0"}, {"ND": "OD 3.5"}, None, 2.5),
        ("generic", {"ND": "ND_1.0"}, {"ND": "ND_1.0"}, None, 0),
        ("generic", {}, {"NDFILTER": 2.0}, 2.31, 2.31),
        ("generic", {}, {}, 1.5, 1.5),
        ("roman", {"FPAMNAME": "HLC12_C2R1"}, {"FPAMNAME": "ND475"}, None, 4.75),
        ("sphere", {"ESO INS COMB IFLT": "BB_H", "ESO INS4 FILT2 NAME": "OPEN"},
         {"ESO INS COMB IFLT": "BB_H", "ESO INS4 FILT2 NAME": "ND_3.5"}, None, 3.07),
    ],
)  # fmt: skip
def test_neutral_density_from_the_header_or_the_option(preset, frames, star, option, density):
    found = load(frames, preset, airy(), star, neutral_density=option)
    assert found.psf_peak == pytest.approx(5000 * 10**density, rel=1e-3)


def test_an_attenuator_of_unknown_density_is_reported():
    found = load(psf=airy(), psf_cards={"NDFILTER": "ND_B"})
    assert "NDFILTER = 'ND_B'" in found.notes[0]
    assert "`neutral_density`" in found.notes[0]


def test_the_psf_is_scaled_by_exposure_and_gain():
    frames = {"CAMERA": "camsci1", "CAMSCI1 EXPTIME": 1.0, "CAMSCI1 EMGAIN": 50}
    star = {"CAMERA": "camsci1", "CAMSCI1 EXPTIME": 0.01, "CAMSCI1 EMGAIN": 1}
    assert load(frames, "magaox", airy(), star).psf_peak == pytest.approx(5000 * 100 * 50, rel=1e-3)
    frames, star = {"GAIN": 200, "EGAIN": 0.5}, {"GAIN": 0, "EGAIN": 4.0}
    assert load(frames, psf=airy(), psf_cards=star).psf_peak == pytest.approx(40000, rel=1e-3)
    with pytest.raises(InputError, match="GAIN = 0"):
        load({"GAIN": 200}, psf=airy(), psf_cards={"GAIN": 0})


@pytest.mark.parametrize(
    ("preset", "cards", "electrons"),
    [
        ("generic", [("GAIN", 360)], None),
        ("generic", [("GAIN", 2, "Sensor gain")], None),
        ("generic", [("GAIN", 120), ("EGAIN", 0.8)], 0.8),
        ("generic", [("GAIN", 2.5, "[e-/ADU]")], 2.5),
        ("generic", [("GAIN", 4, "ADU per electron")], 0.25),
        ("vampires", [("GAIN", -1, "[e-/adu]"), ("U_DETMOD", "Slow")], 0.105),
        ("nirc2", [("DATE-OBS", "2019-01-01")], 4),
        ("nirc2", [("DATE-OBS", "2025-01-01")], 8),
        ("roman", [("KGAINPAR", 8.7), ("EMGAIN_C", 100)], 0.087),
    ],
)
def test_a_gain_setting_is_not_electrons_a_count(preset, cards, electrons):
    assert load(fits.Header(cards), preset).gain == pytest.approx(electrons)


@pytest.mark.parametrize(
    ("preset", "header", "level"),
    [
        ("nirc2", {"DATE-OBS": "2025-12-01", "COADDS": 45}, 45 * 4500),
        ("nirc2", {"DATE-OBS": "2020-12-01", "COADDS": 2}, 2 * 9000),
        ("generic", {"DATAMAX": 4095}, 4095),
        ("generic", {"DATAMAX": 60000.0}, 60000),
        ("generic", {"DATAMAX": 65535, "SATURATE": 51234}, 51234),
        ("generic", {"DATAMAX": 1873, "DATAMIN": 12}, None),
    ],
)
def test_saturation_from_the_preset_and_the_cards(preset, header, level):
    assert load(header, preset).saturation == level
    assert load(header, preset, saturation=70000).saturation == 70000


@pytest.mark.parametrize(("top", "step"), [(4095, 1), (4095, 16), (3700, 1)])
def test_clipping_is_noticed_in_the_frames(top, step):
    frames = photons(12, 100)
    frames[:, 4:7, 5:8] *= 25
    clipped = (frames >= top).any(axis=0)
    frames = (np.minimum(frames, top) * step).astype("u2")
    reducer = Reducer(corrected=False)
    reducer.add(frames)
    for result in (reduce(frames, corrected=False), reducer.result()):
        np.testing.assert_array_equal(result.ip1.flags & dq.SATURATED > 0, clipped)


@pytest.mark.parametrize(
    "where",
    [np.s_[:, 4:6, 5], np.s_[2::10, 4, 5], np.s_[-80:, 4:6, 5]],
    ids=["core", "state", "late"],
)
def test_clipping_far_above_the_other_pixels_is_noticed(where):
    frames = photons(40, 100).astype("f4")
    frames[where] = 51234
    result = reduce(frames, corrected=False, screening=False)
    assert result.ip1.flags[4, 5] & dq.SATURATED
    assert any("clipped at 51234" in note for note in result.notes)


def test_a_stuck_pixel_is_no_ceiling():
    frames = photons(12, 100).astype("u2")
    frames[:, 4, 5] = 3000
    assert not (reduce(frames, corrected=False).ip1.flags & dq.SATURATED).any()


@pytest.mark.parametrize("turn", [0, 0.3, np.pi / 4])
def test_satellite_spots_locate_the_star(turn):
    star = 15.3 + 16.6j
    spots = sum(airy(3, z.real, z.imag) for z in star + 11 * np.exp(1j * turn) * 1j ** np.arange(4))
    image = np.random.default_rng(0).poisson(spots + 200 + 3 * airy(3, 17, 15)).astype(float)
    image[2, 3] = 60000
    assert spots_center(image) == pytest.approx((15.3, 16.6), abs=0.1)
    assert spots_center(np.random.default_rng(0).poisson(200 + airy()).astype(float)) is None


def test_the_halves_measure_the_gain_whatever_the_pedestal_and_read_noise():
    rng = np.random.default_rng(1)
    frames = photons(60, 400) / 2.5 + rng.normal(700, 6, (600, *SHAPE))
    options = {"corrected": False, "psf_peak": 1e6}
    found = reduce(CCDData(frames, unit="adu", meta={"GAIN": 360}), **options)
    assert found.ip1.meta["GAINMEAS"] == pytest.approx(2.5, rel=0.03)
    for gain, doubted in ((2.5, False), (1, True), (4, False)):
        notes = reduce(frames, gain=gain, **options).notes
        assert any("The gain is stated" in note for note in notes) == doubted


def test_fast_speckles_lower_the_measured_gain_as_predicted():
    found = reduce(photons(60, 400, drift=0.02), corrected=False).ip1.meta["GAINMEAS"]
    assert found == pytest.approx(1 / (1 + 2 * 400 * 0.02**2), rel=0.03)
