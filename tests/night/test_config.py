import contextlib
import re
from dataclasses import fields
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from cdisan_reduce.errors import InputError
from cdisan_reduce.finishing import Planet
from cdisan_reduce.io.cards import Cards
from cdisan_reduce.settings.config import SECTIONS, load_settings, parse_settings, settings_text
from cdisan_reduce.settings.reference import reference_page, template
from cdisan_reduce.settings.schema import OPTIONS
from support.nights import images, scene_frames, write, write_science

HERE = Path("/data/c.toml")
EVERY_KEY = re.sub(r"(?m)^# (\w+ = )", r"\1", template())


def test_the_template_changes_nothing_and_every_line_of_it_works(tmp_path, cdisan):
    assert cdisan("config", "-o", tmp_path / "c.toml")[0] == 0
    assert settings_text(load_settings(tmp_path / "c.toml")) == settings_text(load_settings())
    assert cdisan("config", "-o", tmp_path / "c.toml")[0] == 1
    config = parse_settings(EVERY_KEY, HERE)
    assert config.dark == "/data/dark.fits"
    assert all(getattr(config, name) is not None for name in OPTIONS)
    assert set(config.cards) == {item.name for item in fields(Cards)} - {"preset"}


def test_the_reference_page_is_that_of_the_schema():
    page = (Path(__file__).parents[2] / "docs" / "options.md").read_text()
    assert page == reference_page(), "run `make reference`"


def test_every_option_is_saved_and_read_back():
    given = parse_settings(EVERY_KEY, HERE).updated(
        fwhm=31 * u.mas,
        gain=2 * u.electron / u.adu,
        planets=[
            (1.5, 2.5, 1e-6),
            Planet(separation=0.2 * u.arcsec, pa=30, contrast=1e-7),
            "p.txt",
        ],
        block_cube=True,
    )
    text = settings_text(given)
    assert [name for name in OPTIONS if not re.search(f"(?m)^(# )?{name} = ", text)] == []
    again = parse_settings(text, Path("/elsewhere/c.toml"))
    assert settings_text(again).split("[run]")[0] == text.split("[run]")[0]
    assert (again.fwhm, again.gain, again.block_cube) == (31 * u.mas, given.gain, True)
    assert again.planets[1]["separation"] == "0.2 arcsec"


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("fwhm", 3 * u.pix, 3),
        ("fwhm", "31mas", 31 * u.mas),
        ("plate_scale", 10 * u.mas / u.pix, 0.01),
        ("angle_offset", np.pi * u.rad, 180),
        ("block_angle", "30 arcmin", 0.5),
        ("theta", "+3", 3),
        ("center", [11, 12] * u.pix, (11, 12)),
        ("center", np.array([11, 12]), (11, 12)),
        ("center", "11,12", (11, 12)),
        ("pointing", SkyCoord(15, -30, unit="deg"), [15, -30]),
        ("pointing", (1 * u.hourangle, -30 * u.deg), [15, -30]),
        ("site", EarthLocation(-155, 20), [-155, 20]),
        ("idle", 2 * u.min, 120),
        ("seed", "123456789012345678", 123456789012345678),
        ("start", np.int64(3), 3),
    ],
)
def test_units_are_converted_at_the_door(name, given, expected):
    assert u.allclose(getattr(load_settings(**{name: given}), name), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("keyword", "message"),
    [
        ({"fwhm": 3 * u.s}, "`fwhm`: it is in s"),
        ({"theta": 3 * u.m}, "`theta`: it is in m"),
        ({"sigma": 5 * u.pix}, "`sigma`: it is in pix"),
        ({"gain": -2 * u.electron / u.adu}, "`gain` is -2"),
        ({"psf_peak": np.nan}, "`psf_peak` is nan"),
        ({"psf_peek": 1}, "Did you mean 'psf_peak'"),
    ],
)
def test_errors_in_python_name_the_keyword(keyword, message):
    with pytest.raises(InputError, match=message):
        load_settings(**keyword)


def test_errors_of_a_command_name_the_flag(tmp_path, cdisan):
    assert "--psf-peak is '-1'" in cdisan("reduce", "raw", "-o", tmp_path, "--psf-peak", -1)[2]
    options = ("--block-cube", "--no-derotate")
    assert "Leave out --no-derotate" in cdisan("reduce", "raw", "-o", tmp_path, *options)[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[reduce]\npsf_peek = 1", "Did you mean 'psf_peak'\\?"),
        ("[night]\ndark = 'a'", r"'dark' under \[reduce\]"),
        ("[redcue]\ndark = 'a'", "Did you mean 'reduce'"),
        ("[reduce]\npsf_peak = '1'", "positive number"),
        ("[reduce]\nsequence = '0,1+'", "lacks"),
        ("[reduce]\ninstrument = 'x'", "no preset"),
        ('[reduce]\ndark = "C:\\night\\bias"', "single quotes"),
        ("[cards.spellings]\nP = '3*'", "not a tag"),
        ("format_version = 99", "Upgrade"),
        ("dark = dark.fits", "line 1"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=f"c.toml: .*{message}"):
        parse_settings(text, HERE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes("[Reduce]\r\n\r\nPSF-Peak = 3\r\n".encode(encoding))
    assert load_settings(tmp_path / "c.toml").psf_peak == 3


def test_flags_override_the_file_and_what_would_outrank_them():
    config = parse_settings(EVERY_KEY, HERE).updated(gain=9, flat=None, psf="p.fits", theta="-3")
    assert (config.gain, config.flat, config.theta) == (9, "/data/flat.fits", -3)
    assert config.psf_peak is None
    assert parse_settings(EVERY_KEY, HERE).updated(psf_peak=None).psf_peak == 3.1e6


VALUES = st.sampled_from(
    ["1", "-1", "nan", "inf", "1e999", "9" * 400, "true", "''", "'a'", "[]", "[1, 2]", "['a', 1]",
     "[[1]]", "{}", "{ a = 1 }", "{ a = [] }", "1979-05-27", '"\\u0000"', "'~x'", "'é\"'", "'nan'"]
)  # fmt: skip
LINES = st.sampled_from([(name, key) for name, keys in SECTIONS.items() for key in keys])


@settings(max_examples=300)
@given(st.builds("{0[0]}.{0[1]} = {1}".format, LINES, VALUES) | st.text(max_size=30))
def test_any_text_gives_a_clear_error_or_settings_that_can_be_saved(text):
    config = None
    with contextlib.suppress(InputError):
        config = parse_settings(text, HERE)
    if config is not None:
        text = settings_text(config)
        assert text.split("[run]")[0] in settings_text(
            parse_settings(text, Path("/elsewhere/c.toml"))
        )


def test_reduce_with_own_cards_repeats_from_its_saved_configuration(tmp_path, cdisan):
    frames = scene_frames(64)[0]
    for place in range(10):
        state = ["FLAT", "P1", "M1", "P2", "M2"][place // 2]
        cards = {"MODSEQ": None, "HIERARCH DM STATE": state, "PART": ["early", "late"][place % 2]}
        write(tmp_path / "raw" / f"{place}.fits", "science", frames[place::10], **cards)
    write(tmp_path / "dark.fits", "dark")
    (tmp_path / "c.toml").write_text(
        "[reduce]\ndark = 'dark.fits'\npsf_peak = 1\n[cards]\nstate = 'dm state'\nhalf = 'PART'\n"
        "[cards.spellings]\nFLAT = '0'\nP1 = '1+'\nM1 = '1-'\nP2 = '2+'\nM2 = '2-'\n"
        "early = 'a'\nlate = 'b'\n"
    )
    raw, first, second = (tmp_path / name for name in ("raw", "first", "second"))
    assert (
        cdisan("reduce", raw, "-o", first, "--config", tmp_path / "c.toml", "--psf-peak", 4)[0] == 0
    )
    assert fits.getdata(first / "moments.fits", "I0").mean() == pytest.approx(
        (frames.reshape(64, 10, -1)[:, :2].mean() - 1000) / 4
    )
    saved = first / "config.toml"
    assert cdisan("reduce", raw, "-o", second, "--config", saved)[0] == 0
    np.testing.assert_equal(images(first), images(second))

    before = saved.read_text()
    assert cdisan("reduce", raw, "-o", first, "--config", saved, "--gain", 3, "--overwrite")[0] == 0
    assert saved.read_text() == before
    assert load_settings(first / "config-used.toml").gain == 3


def test_night_repeats_from_its_saved_configuration(tmp_path, night, summed):
    write_science(tmp_path / "raw", 64)
    night(theta=3, center=(11, 12), dark=write(tmp_path / "dark.fits", "dark"))
    summed.clear()
    night(config=tmp_path / "out" / "config.toml")
    assert not summed
    night("again", config=tmp_path / "out" / "config.toml")
    np.testing.assert_equal(images(tmp_path / "out"), images(tmp_path / "again"))


def test_a_stored_file_of_version_1():
    config = load_settings(Path(__file__).with_name("data") / "config_v1.toml")
    assert (config.workers, config.debias, config.center) == (2, "mesh", (63.5, 64))
    assert [Path(name).name for name in config.dark] == ["a.fits", "b.fits"]
    cards = config.card_names
    assert (cards.state, cards.exposure_unit, cards.spellings) == (("DMSTATE",), 1e-6, {"p1": "1+"})
