import contextlib
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from cdisan_reduce.errors import InputError
from cdisan_reduce.io.cards import Cards
from cdisan_reduce.settings.config import load_config, parse_config, template
from cdisan_reduce.settings.options import Options
from cdisan_reduce.settings.schema import SECTIONS
from support.nights import images, scene_frames, write, write_science

HERE = Path("/data/c.toml")
EVERY_KEY = re.sub(r"(?m)^# (\w+ = )", r"\1", template())


def test_the_template_changes_nothing_and_every_line_of_it_works(tmp_path, cdisan):
    assert cdisan("config", "-o", tmp_path / "c.toml")[0] == 0
    assert load_config(tmp_path / "c.toml") == load_config()
    assert cdisan("config", "-o", tmp_path / "c.toml")[0] == 1
    config = parse_config(EVERY_KEY, HERE)
    assert config["dark"] == "/data/dark.fits"
    assert set(config.keywords()) <= {item.name for item in fields(Options)}
    assert set(config.card_names) == {item.name for item in fields(Cards)}


def test_the_reference_page_has_every_key():
    page = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    assert [key for keys in SECTIONS.values() for key in keys if f"| `{key}` |" not in page] == []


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
        ("[cards.spellings]\nP = '3+'", "not a tag"),
        ("format_version = 2", "Upgrade"),
        ("dark = dark.fits", "line 1"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=f"c.toml: .*{message}"):
        parse_config(text, HERE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes("[Reduce]\r\n\r\nPSF-Peak = 3\r\n".encode(encoding))
    assert load_config(tmp_path / "c.toml")["psf_peak"] == 3


def test_flags_override_the_file_and_what_would_outrank_them():
    config = parse_config(EVERY_KEY, HERE).override(gain=9, flat=None, psf="p.fits", theta="-3")
    assert (config["gain"], config["flat"], config["theta"]) == (9, "/data/flat.fits", -3)
    assert config["psf_peak"] is None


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
        config = parse_config(text, HERE)
    if config is not None:
        assert parse_config(config.text(), Path("/elsewhere/c.toml")).text() == config.text()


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
    assert load_config(first / "config-used.toml")["gain"] == 3


def test_night_repeats_from_its_saved_configuration(tmp_path, night, summed):
    write_science(tmp_path / "raw", 64)
    night(theta=3, center=(11, 12), dark=write(tmp_path / "dark.fits", "dark"))
    summed.clear()
    night(config=tmp_path / "out" / "config.toml")
    assert not summed
    night("again", config=tmp_path / "out" / "config.toml")
    np.testing.assert_equal(images(tmp_path / "out"), images(tmp_path / "again"))


def test_a_stored_file_of_version_1():
    config = load_config(Path(__file__).with_name("data") / "config_v1.toml")
    assert (config["workers"], config["debias"], config["center"]) == (2, "mesh", [63.5, 64])
    assert [Path(name).name for name in config["dark"]] == ["a.fits", "b.fits"]
    cards = config.cards()
    assert (cards.state, cards.exposure_unit, cards.spellings) == (("DMSTATE",), 1e-6, {"p1": "1+"})
