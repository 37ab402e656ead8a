"""Nights as real cameras write them: what each file is, and that it is used as that."""

import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce import reduce
from cdisan_reduce.night import plan_night
from tests.support.nights import EVENING, SHAPE, write

FIVE = "0,1+,1-,2+,2-"
Y, X = np.indices(SHAPE)
RNG = np.random.default_rng(0)
BIAS, RESPONSE = RNG.normal(1000, 30, SHAPE), RNG.normal(1, 0.03, SHAPE)
RESPONSE /= np.median(RESPONSE)
# Simulated without noise: a speckle of 25, probes of 100, and an incoherent 7 in every pixel.
LIGHT = np.tile(abs(3 + 4j + np.array([0, 10, -10, 10j, -10j])) ** 2 + 7, 4)[:, None, None]


def spot(x, y):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 3)


@pytest.fixture
def shoot(tmp_path):
    def save(data, **cards):
        count = len(list(tmp_path.glob("raw/*")))
        cards = {k if len(k) < 9 else f"HIERARCH {k}": v for k, v in cards.items()}
        kind = cards.pop("IMAGETYP", None)
        return write(tmp_path / f"raw/n{count}.fits", kind, data, EVENING + count / 1440, **cards)

    return save


def products(tmp_path):
    found = sorted(tmp_path.glob("out/*/*/ip1.fits"))
    return [fits.getdata(path, header=True) for path in found]


@pytest.mark.parametrize(
    ("cards", "glow"),
    [({"IMAGETYP": "DARKFLAT"}, 0), ({"IMAGETYP": "flat", "OBJECT": "lamp off"}, 3000),
     ({"IMAGETYP": "flat"}, 3000)],
)  # fmt: skip
def test_flat_darks_and_lamp_off_flats_are_subtracted(night, shoot, tmp_path, cards, glow):
    under = BIAS + 400 + glow * spot(9, 9)
    science = shoot(BIAS + RESPONSE * LIGHT, IMAGETYP="light", MODSEQ=FIVE)
    dark = shoot(BIAS, IMAGETYP="dark")
    flats = [shoot(under + 2e4 * RESPONSE, IMAGETYP="flat", EXPTIME=5)]
    flats.append(shoot(under, EXPTIME=5, **cards))
    night(corrected=False)
    ((image, _),) = products(tmp_path)
    np.testing.assert_allclose(image, 7, rtol=1e-3)
    alone = reduce(science, dark=dark, flat=flats, corrected=False)
    np.testing.assert_allclose(alone.ip1.data, 7, rtol=1e-3)


def test_a_sphere_night_uses_its_centring_frames_sky_and_neutral_density(night, shoot, tmp_path):
    def sphere(kind, data, dit=2.0, nd="OPEN"):
        cards = {"ESO DPR TYPE": kind, "ESO DET SEQ1 DIT": dit, "ESO INS4 FILT2 NAME": nd}
        cards |= {"ESO OBS TARG NAME": "HD 1", "ESO INS COMB IFLT": "BB_H", "FILTER": None}
        shoot(data, INSTRUME="SPHERE", OBJECT=kind, **cards)

    spots = sum(spot(11.3 + dx, 12.6 + dy) for dx in (-6, 6) for dy in (-6, 6))
    sphere("OBJECT,FLUX", BIAS + 9000 * spot(6, 6), dit=1.0, nd="ND_2.0")
    sphere("OBJECT,CENTER", BIAS + 50 + 9000 * spots)
    sphere("OBJECT", BIAS + 50 + LIGHT)
    sphere("SKY", BIAS + 50)
    sphere("DARK", BIAS)
    sphere("DARK", BIAS, dit=1.0)
    night(sequence=FIVE, corrected=False, derotate=False)
    ((image, header),) = products(tmp_path)
    assert (header["STARX"], header["STARY"]) == pytest.approx((11.3, 12.6), abs=0.05)
    assert header["PSFPEAK"] == pytest.approx(9000 * 2 * 10**1.823, rel=1e-3)
    np.testing.assert_allclose(image * header["PSFPEAK"], 7, rtol=1e-3)


def test_each_observation_gets_the_dark_of_its_settings_cropped_and_flipped(night, shoot, tmp_path):
    sensor = RNG.normal(1000, 30, (40, 40))
    for gain, offset, level in ((0, 10, 0), (100, 10, 300), (0, 50, 2000)):
        own = {"GAIN": gain, "OFFSET": offset}
        frames = sensor[8:32, 5:29] + level + LIGHT
        place = {"XORGSUBF": 5, "YORGSUBF": 8, "ROWORDER": "TOP-DOWN"}
        shoot(frames, FRAME="Light", MODSEQ=FIVE, **own, **place)
        shoot(
            sensor[::-1] + level, FRAME="Dark", XORGSUBF=0, YORGSUBF=0, ROWORDER="BOTTOM-UP", **own
        )
    night(corrected=False)
    images = [image for image, _ in products(tmp_path)]
    np.testing.assert_allclose(images, np.full((3, *SHAPE), 7), rtol=1e-3)


def test_a_dark_that_does_not_match_is_named_by_its_card(shoot, tmp_path):
    shoot(BIAS + LIGHT, IMAGETYP="light", MODSEQ=FIVE, OFFSET=0)
    shoot(BIAS, IMAGETYP="dark", OFFSET=50)
    (row,) = plan_night(tmp_path / "raw")
    assert not row["dark"]
    assert "n1.fits has OFFSET = 50, but the frames have OFFSET = 0" in row["notes"]
    assert plan_night(tmp_path / "raw", match_calibrations=False)[0]["dark"]


def test_a_night_takes_the_frames_own_chip_of_a_dark(night, shoot, tmp_path):
    shoot(BIAS + LIGHT, IMAGETYP="light", MODSEQ=FIVE, CCDCHIP=2)
    first = fits.PrimaryHDU(header=fits.Header({"IMAGETYP": "dark", "EXPTIME": 0.01}))
    chips = [fits.ImageHDU(BIAS + 500 * (2 - n), fits.Header({"CCDCHIP": n})) for n in (1, 2)]
    fits.HDUList([first, *chips]).writeto(tmp_path / "raw" / "both.fits")
    night(corrected=False)
    np.testing.assert_allclose(products(tmp_path)[0][0], 7, rtol=1e-3)


def test_second_wheels_and_cameras_are_observations_of_their_own(shoot, tmp_path):
    for camera, band in ((1, "Halpha"), (1, "SII"), (2, "SII")):
        shoot(BIAS + LIGHT, U_CAMERA=camera, FILTER=None, FILTER01="Open", FILTER02=band)
    plan = plan_night(tmp_path / "raw", sequence=FIVE)
    assert [(row["filter"], row["frames"]) for row in plan] == [("Halpha", 20), *[("SII", 20)] * 2]


@pytest.mark.parametrize("layout", ["split", "table"])
def test_states_of_other_exposures_are_one_observation(night, shoot, tmp_path, layout):
    times = np.tile([4.0, 1, 1, 1, 1], 4)
    frames = BIAS + (LIGHT + 20) * times[:, None, None]
    if layout == "split":
        for n, state in enumerate(FIVE.split(",")):
            shoot(frames[n::5], IMAGETYP="light", MODSTATE=state, EXPTIME=times[n])
    else:
        rows = np.rec.fromarrays([FIVE.split(",") * 4, times], names="MODSTATE,EXPTIME")
        fits.append(
            shoot(frames, IMAGETYP="light", EXPTIME=4.0), rows, fits.Header({"EXTNAME": "FRAMES"})
        )
    for time in (1.0, 4.0):
        shoot(BIAS + 20 * time, IMAGETYP="dark", EXPTIME=time)
    night(corrected=False)
    ((image, _),) = products(tmp_path)
    np.testing.assert_allclose(image, 28, rtol=1e-3)
