"""Presets: the kind of each file, the choice of preset, and what `inspect` shows."""

import logging
from pathlib import PurePath

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from cdisan_reduce import Cards, Reducer, inspect, reduce
from cdisan_reduce.errors import InputError
from cdisan_reduce.instrument.cameras import cards_for, recognised
from cdisan_reduce.instrument.kinds import kind_of
from cdisan_reduce.io.cards import filter_name
from cdisan_reduce.settings.config import load_settings

NIRC2 = {"INSTRUME": "NIRC2", "IMAGETYP": "data", "SHRNAME": "open"}
SPHERE, ROMAN = {"INSTRUME": "SPHERE"}, {"INSTRUME": "CGI"}
MAGAOX = {"INSTRUME": "MagAO-X", "CAMERA": "camsci2"}
FIVE = "0,1+,1-,2+,2-"
FRAMES = np.tile(abs(3 + 4j + np.array([0, 10, -10, 10j, -10j])) ** 2, 4).reshape(-1, 1, 1)


@pytest.mark.parametrize(
    ("header", "kind"),
    [
        (NIRC2 | {"OBJECT": "AB Aur_hwp_45.0"}, "science"),
        (NIRC2 | {"OBJECT": "HR 8799", "SHRNAME": "closed"}, "dark"),
        (NIRC2 | {"OBJECT": "sky_flat_hwp_0.0", "TARGNAME": "AB Aur"}, "flat"),
        (NIRC2 | {"OBJECT": "HR 8799", "FLIMAGIN": "on"}, "flat"),
        (NIRC2 | {"OBJECT": "dome flat Kp", "FLIMAGIN": "off"}, "lamp_off"),
        (NIRC2 | {"OBJECT": "flat lamp off"}, "lamp_off"),
        (NIRC2 | {"OBJECT": "sky"}, "background"),
        (NIRC2 | {"OBJECT": "HR 8799 psf"}, "psf"),
        (SPHERE | {"ESO DPR TYPE": "OBJECT"}, "science"),
        (SPHERE | {"ESO DPR TYPE": "OBJECT,FLUX"}, "psf"),
        (SPHERE | {"ESO DPR TYPE": "OBJECT,CENTER"}, "center"),
        (SPHERE | {"ESO DPR TYPE": "DARK,BACKGROUND"}, "background"),
        (SPHERE | {"ESO DPR TYPE": "FLAT,LAMP"}, "flat"),
        (SPHERE | {"ESO DPR TYPE": "LAMP,DISTORT"}, "ignore"),
        (ROMAN | {"VISTYPE": "CGIVST_TDD_OBS"}, "science"),
        (ROMAN | {"VISTYPE": "CGIVST_CAL_DRK"}, "dark"),
        (ROMAN | {"VISTYPE": "CGIVST_TDD_OBS", "SATSPOTS": True}, "center"),
        (ROMAN | {"VISTYPE": "CGIVST_CAL_BORESIGHT"}, "ignore"),
        (MAGAOX | {"CAMSCI2 SHUTTER": "SHUT", "CAMSCI1 SHUTTER": "OPEN"}, "dark"),
        (MAGAOX | {"CAMSCI2 SHUTTER": "OPEN", "CAMSCI1 SHUTTER": "SHUT"}, "science"),
        ({"FRAME": "Dark", "OBJECT": "Vega"}, "dark"),
        ({"FRAME": "Flat Field"}, "flat"),
        ({"FRAME": "FK5", "OBJECT": "Flat Rock"}, "science"),
        ({"IMAGETYP": "DARKFLAT"}, "flat_dark"),
        ({"IMAGETYP": "Flat Dark"}, "flat_dark"),
        ({"IMAGETYP": "FLAT,LAMP,OFF"}, "lamp_off"),
        ({"IMAGETYP": "flatlampoff"}, "lamp_off"),
        ({"IMAGETYP": "FLAT", "OBJECT": "lamp off"}, "lamp_off"),
        ({"OBJECT": "Galactic Center"}, "science"),
    ],
)
def test_kinds_from_combined_cards(header, kind):
    assert kind_of(header, cards_for(header, Cards()), PurePath("n1.fits")) == (kind, False)


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ({"U_CAMERA": 1, "FILTER01": "Open", "FILTER02": "Halpha"}, "Halpha"),
        ({"U_CAMERA": 1, "FILTER01": "750-50", "FILTER02": "Open"}, "750-50"),
        (NIRC2 | {"FILTER": "Lp + Wollaston", "FWINAME": "Lp"}, "Lp + Wollaston"),
        (NIRC2 | {"FWINAME": "Kp", "FWONAME": "clear"}, "Kp"),
        (MAGAOX | {"FWSCI1 PRESET NAME": "z", "FWSCI2 PRESET NAME": "i"}, "i"),
        (ROMAN | {"CFAMNAME": "4F"}, "4F"),
        ({"FILTER1": "H", "FILTER2": "ND2"}, "H"),
    ],
)
def test_the_filter_is_that_of_all_wheels(header, name):
    assert filter_name(header, cards_for(header, Cards())) == name


@pytest.mark.parametrize(
    ("headers", "preset"),
    [
        ([{"INSTRUME": "nirc2 "}, {}], "nirc2"),
        ([{"INSTRUME": "C-RED 2"}], "cred2"),
        ([{"INSTRUME": "SCExAO", "U_CAMERA": 2}], "vampires"),
        ([{"INSTRUME": "SCExAO"}], None),
        ([SPHERE | {"ESO SEQ ARM": "IFS"}], None),
        ([SPHERE, NIRC2], None),
    ],
)
def test_a_preset_is_chosen_only_if_it_is_unambiguous(headers, preset):
    assert recognised(headers) == preset


def test_every_entry_point_chooses_the_preset_and_says_so(tmp_path, caplog):
    caplog.set_level(logging.INFO, "cdisan_reduce")
    header = fits.Header(NIRC2 | {"ITIME": 0.5, "COADDS": 6, "MODSEQ": FIVE})
    fits.writeto(path := tmp_path / "n1.fits", FRAMES, header)
    reducer = Reducer(FIVE, header=header)
    reducer.add(FRAMES)
    results = reduce(path), reduce(CCDData(FRAMES, unit="adu", meta=header)), reducer.result()
    assert [result.ip1.meta["EXPTIME"] for result in results] == [3, 3, 3]
    assert inspect(path).exposure == 3
    assert caplog.text.count("the preset nirc2, which is used") == 4
    assert "EXPTIME" not in reduce(path, instrument="generic").ip1.meta
    (config := tmp_path / "own.toml").write_text("[cards]\nexposure_unit = 0.1")
    assert reduce(path, config=config).ip1.meta["EXPTIME"] == pytest.approx(0.3)


def test_inspect_shows_each_value_and_its_card(tmp_path, cdisan):
    cards = MAGAOX | {"CAMSCI2 EXPTIME": 0.25, "CAMSCI2 EMGAIN": 80, "PARANG": "invalid"}
    cards |= {"FWSCI2 PRESET NAME": "z", "ACQSEC": 1700000001, "MODSEQ": FIVE}
    header = fits.Header({k if len(k) < 9 else f"HIERARCH {k}": v for k, v in cards.items()})
    fits.writeto(tmp_path / "a.fits", FRAMES, header)
    lines = {" ".join(line.split()) for line in cdisan("inspect", tmp_path)[1].splitlines()}
    assert lines >= {
        "preset: magaox",
        "read: exposure CAMSCI2 EXPTIME = 0.25",
        "read: EM gain CAMSCI2 EMGAIN = 80",
        "read: filter FWSCI2 PRESET NAME = 'z'",
        "read: Unix time ACQSEC = 1700000001",
    }
    assert not any("PARANG" in line for line in lines)


def test_own_rules_come_before_the_presets_and_are_checked(tmp_path):
    config = tmp_path / "own.toml"
    text = 'instrument = "nirc2"\n[[cards.rules]]\nwhen = { shrname = "closed", EL = [0, 1] }\n'
    config.write_text(text + 'kind = "ignore"')
    cards = load_settings(config).card_names
    for elevation, kind in ((0.5, "ignore"), (45, "dark")):
        assert kind_of({"SHRNAME": "closed", "EL": elevation}, cards, PurePath("a"))[0] == kind
    for wrong in (
        'kind = "dusk"',
        "gain = -1",
        "gain = nan",
        "gian = 1",
        'densities = {ND1 = "a"}',
    ):
        config.write_text(text + wrong)
        with pytest.raises(InputError, match=r"own\.toml.*a rule"):
            load_settings(config)
