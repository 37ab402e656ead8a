import os

import numpy as np
import pytest

from cdisan_reduce.errors import InputError
from cdisan_reduce.night import plan_night
from support.nights import EVENING, write
from support.recordings import timing_text

HOUR = 1 / 24


def test_science_is_split_by_target_filter_exposure_shape_and_sequence(tmp_path):
    variants = [
        {},
        {"OBJECT": "HD 2"},
        {"FILTER": "K"},
        {"EXPTIME": 0.02},
        {"data": np.zeros((2, 8, 8), "u2")},
        {"MODSEQ": "0,1-,1+,2-,2+"},
        {"DETECTOR": "second"},
    ]
    for n, cards in enumerate(variants):
        write(tmp_path / f"{n}.fits", "science", mjd=EVENING + n * 1e-4, **cards)
    spelt = {
        "OBJECT": "hd_1",
        "EXPTIME": 0.010001,
        "MODSEQ": "0A,0B,+1a,+1b,-1a,-1b,2+a,2+b,2-a,2-b",
    }
    write(tmp_path / "next day" / "deep" / "é [1].FITS", "science", mjd=EVENING + HOUR, **spelt)
    plan = plan_night(tmp_path)
    assert list(plan["files"]) == [2, 1, 1, 1, 1, 1, 1]
    assert set(plan["night"]) == {"2026-03-14"}
    assert len(set(plan["name"])) == 7


def test_each_night_takes_its_own_calibrations_and_never_anothers_psf(tmp_path):
    for day in (0, 1, 2):
        write(tmp_path / f"s{day}.fits", "science", mjd=EVENING + day)
    write(tmp_path / "afternoon.fits", "Dark Frame", mjd=EVENING - 9 * HOUR)
    write(tmp_path / "morning.fits", "DARK", mjd=EVENING + 1 + 9 * HOUR)
    write(tmp_path / "p.fits", "OBJECT,FLUX", OBJECT="HD1")
    plan = plan_night(tmp_path)
    assert [dark[:10] for dark in plan["dark"]] == ["2026-03-14", "2026-03-15", "2026-03-15"]
    assert ["from another night" in notes for notes in plan["notes"]] == [False, False, True]
    assert [bool(psf) for psf in plan["psf"]] == [True, False, False]


@pytest.mark.parametrize(
    ("kind", "cards"),
    [
        ("dark", {"EXPTIME": 0.05}),
        ("dark", {"GAIN": 300}),
        ("dark", {"DETECTOR": "b"}),
        ("dark", {"data": np.zeros((8, 8), "u2")}),
        ("flat", {"FILTER": "K"}),
        ("psf", {"OBJECT": "HD 2"}),
        ("psf", {"OBJECT": "HD 1", "FILTER": "K"}),
    ],
)
def test_a_wrong_calibration_is_reported_missing(tmp_path, kind, cards):
    write(tmp_path / "s.fits", "science", GAIN=1, DETECTOR="a")
    write(tmp_path / "c.fits", kind, **cards)
    (row,) = plan_night(tmp_path)
    assert row[kind] == ""
    assert f"no {kind}" in row["notes"].lower()


def test_kinds_from_own_cards_the_object_or_the_name(tmp_path):
    raw, config = tmp_path / "raw", tmp_path / "c.toml"
    config.write_text('[cards]\nkind = "WHAT"\nkinds = { BKG = "dark", ACQ = "ignore" }')
    write(raw / "dark_hole" / "a.fits", None, OBJECT="Flat Rock 1")
    write(raw / "b.fits", None, WHAT="bkg")
    write(raw / "c.fits", None, WHAT="ACQ", OBJECT="Flat Rock 1")
    write(raw / "d.fits", None, OBJECT="Flat Rock 1 PSF")
    write(raw / "flats" / "e.fits", None)
    write(raw / "f.fits", None, WHAT="focus")
    row = plan_night(raw, config=config)[0]
    assert row["files"] == 1
    assert row["dark"] and row["flat"] and row["psf"]
    assert "Only its name says that e.fits is a flat" in row["notes"]


def test_logger_cubes_without_dates_get_their_night_from_the_timing_file(tmp_path):
    for name, counter in (("cam_23:59:59.5", 0), ("cam_00:00:00.5", 100)):
        write(tmp_path / f"{name}.fits", None, mjd=None)
        (tmp_path / f"{name}.txt").write_text(timing_text([counter, counter + 1]))
    (row,) = plan_night(tmp_path)
    assert (row["night"], row["files"]) == ("2023-11-14", 2)


def test_clutter_is_ignored_and_bad_files_are_named(tmp_path):
    science = write(tmp_path / "s.fits", "science")
    write(tmp_path / "ip1.fits", "science", CDISPROD="ip1")
    (tmp_path / "._s.fits").write_text("resource fork")
    (tmp_path / "again.fits").symlink_to(science)
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "empty.fits").touch()
    (tmp_path / "gone.fits").symlink_to("nowhere")
    plan = plan_night(tmp_path)
    assert plan["files"][0] == 1
    assert sorted(plan["name"][plan["status"] == "bad file"]) == ["empty.fits", "gone.fits"]


def test_a_folder_without_science_says_what_it_holds(tmp_path):
    write(tmp_path / "d.fits", "dark")
    with pytest.raises(InputError, match=r"no science frames \(found 1 dark"):
        plan_night(tmp_path)


def test_many_files_are_scanned_with_few_open(tmp_path):
    resource = pytest.importorskip("resource")
    content = write(tmp_path / "0.fits", "science").read_bytes()
    for n in range(1, 300):
        (tmp_path / f"{n}.fits").write_bytes(content)
    plan_night(tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 4, limits[1]))
    try:
        assert plan_night(tmp_path)["files"][0] == 300
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
