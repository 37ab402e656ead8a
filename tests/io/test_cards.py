import astropy.units as u
import pytest
from astropy.io import fits
from astropy.time import Time

from cdisan_reduce.errors import InputError
from cdisan_reduce.instrument.cameras import load_preset
from cdisan_reduce.io import cards
from cdisan_reduce.io.cards import Cards

MJD = Time("2024-03-01T23:59:58.250").mjd


@pytest.mark.parametrize(
    "header",
    [
        {"DATE-OBS": "2024-03-01T23:59:58.250"},
        {"DATE-OBS": " 2024-03-01 23:59:58.25Z"},
        {"DATE-OBS": "2024-03-02T01:59:58.25+02:00"},
        {"DATE-OBS": "2024-03-01", "TIME-OBS": "23:59:58.25"},
        {"DATE-OBS": "2024-03-01", "UT-STR": "23:59:58:250"},
        {"DATE-OBS": "2024-03-01", "MJD-OBS": MJD},
        {"DATE-OBS": "2024-13-45T00:00:00", "MJD-OBS": "invalid", "MJD": str(MJD)},
    ],
)
def test_dates(header):
    assert cards.start_mjd(fits.Header(header), Cards()) == pytest.approx(MJD, abs=1e-10)


def test_a_date_alone_is_no_time():
    assert cards.start_mjd({"DATE-OBS": "2024-03-01"}, Cards()) is None


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        *[(text, u.adu) for text in ("ADU", "counts", "DN", "Count ", "ADU/pixel")],
        *[(text, u.electron / u.s) for text in ("e-/s", "ELECTRONS/S", "electron s-1")],
        ("ELECTRONS", u.electron),
        ("contrast", u.one),
        ("mJy", u.mJy),
        ("", None),
        ("furlongs!", None),
    ],
)
def test_units(text, unit):
    assert cards.data_unit({"BUNIT": text}) == unit


def test_a_malformed_card_counts_as_absent():
    header = fits.Header([fits.Card.fromstring("EXPTIME = 1.2.3"), ("EXPOSURE", 2)])
    assert cards.exposure_time(header, Cards()) == 2


@pytest.mark.parametrize(
    ("name", "header", "exposure", "scale", "angles"),
    [
        ("VAMPIRES", {"DATE-OBS": "2024-03-01", "UT-STR": "23:59:58:250", "EXPTIME": 0.5, "PA": 3},
         0.5, 0.0059, (3, 3)),
        ("MagAO-X", {"ACQSEC": 1709337598, "ACQNSEC": 750000000, "EXPTIME": 0.5,
                     "PARANG": "invalid"}, 0.5, None, None),
        ("sphere", {"DATE-OBS": "2024-03-01T23:59:58.25", "ESO DET SEQ1 DIT": 2, "EXPTIME": 64,
                    "ESO TEL PARANG START": 179, "ESO TEL PARANG END": -179},
         2, 0.01225, (179, 181)),
        ("nirc2", {"MJD-OBS": MJD, "ITIME": 0.5, "COADDS": 4, "PARANG": 190},
         2, 0.009942, (-170, -170)),
        ("roman", {"SCTSRT": "2024-03-01T23:59:58.250Z", "EXPTIME": 1, "PLTSCALE": 21.8},
         1, 0.0218, None),
        ("catkit", {"MJD": MJD, "EXP_TIME": 250}, 250e-6, None, None),
    ],
)  # fmt: skip
def test_presets(name, header, exposure, scale, angles):
    preset = load_preset(name)
    assert cards.start_mjd(header, preset) == pytest.approx(MJD, abs=1e-10)
    assert cards.exposure_time(header, preset) == pytest.approx(exposure)
    assert cards.plate_scale(header, preset) == pytest.approx(scale)
    assert cards.parallactic_range(header, preset) == angles


def test_an_unknown_preset_lists_the_known_ones():
    with pytest.raises(InputError, match="catkit, cred2"):
        load_preset("../x")
