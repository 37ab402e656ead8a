"""Packed tables, old dates, a logger's clock, names that end in a time, and counters in pixels."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from cdisan_reduce import Cards, InputError
from cdisan_reduce.instrument.cameras import load_preset
from cdisan_reduce.io.cards import start_mjd
from cdisan_reduce.io.fastfits.bintable import BinTable
from cdisan_reduce.io.fastfits.hdus import scan_file
from cdisan_reduce.io.finding import in_name_order
from cdisan_reduce.io.metadata import product_header
from cdisan_reduce.sources.recording import open_recording
from support.recordings import PAPER, numbered_frames, read_sets, write_cube

needs_fpack = pytest.mark.skipif(not shutil.which("fpack"), reason="CFITSIO is not installed")


def packed(folder, *hdus):
    fits.HDUList(list(hdus)).writeto(folder / "a.fits")
    command = ["fpack", "-table", "-O", "b.fz", "a.fits"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    assert fits.getval(folder / "b.fz", "ZTABLE", "FRAMES")
    return folder / "b.fz"


def tagged_cube(folder, sets=200):
    tags = PAPER * sets
    columns = {"MODSTATE": [t[:-1] for t in tags], "HALFEXP": [t[-1] for t in tags]}
    table = Table({**columns, "MJD": 6e4 + np.arange(len(tags)) * 1e-6})
    frames = np.random.default_rng(0).integers(0, 999, (len(tags), 3, 4), "i2")
    return frames, packed(folder, fits.PrimaryHDU(frames), fits.BinTableHDU(table, name="FRAMES"))


@needs_fpack
def test_a_packed_table_tags_its_frames(tmp_path):
    frames, path = tagged_cube(tmp_path)
    recording = open_recording(path)
    assert (recording.layout, recording.n_sets, recording.start_mjd) == ("table", 200, 6e4)
    np.testing.assert_array_equal(np.reshape(read_sets(recording)[1], frames.shape), frames)


@needs_fpack
def test_every_type_of_column_across_packed_tiles(tmp_path):
    rng, n = np.random.default_rng(0), 11_000
    columns = {
        code.upper(): rng.integers(0, 120, n).astype(code) for code in ["u1", "u2", "i4", "i8"]
    }
    columns |= {"F4": rng.normal(size=n).astype("f4"), "F8": rng.normal(size=n)}
    table = Table({"WIDE": np.zeros((n, 120)), **columns})  # CFITSIO's tiles hold 10 MB.
    path = packed(tmp_path, fits.PrimaryHDU(), fits.BinTableHDU(table, name="FRAMES"))
    ours = BinTable.of(scan_file(path)[1])
    assert ours.packing.length < n - 5
    for name, expected in columns.items():
        found = np.concatenate([ours.numbers(rows, name) for rows in ours.chunks(7, n - 5)])
        np.testing.assert_array_equal(found, expected[7:-5])


@needs_fpack
def test_a_damaged_packed_table_is_named(tmp_path):
    path = tagged_cube(tmp_path)[1]
    content = path.read_bytes()
    place = content.rindex(b"\x1f\x8b\x08") + 30
    path.write_bytes(content[:place] + bytes(20) + content[place + 20 :])
    with pytest.raises(InputError, match=r"b\.fz: the compressed data are damaged"):
        open_recording(path)


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"DATE-OBS": "19/05/94"}, "1994-05-19"),
        ({"DATE-OBS": " 3/11/05"}, "2005-11-03"),
        ({"DATE-OBS": "19/05/2024"}, "2024-05-19"),
        ({"DATE-OBS": "05/19/2024"}, "2024-05-19"),
        ({"DATE-OBS": "05/06/2024"}, None),
        ({"DATE-OBS": "05/06/2024", "MJD-OBS": 60466.3}, "2024-06-05"),
        ({"DATE-OBS": "24/05/19", "MJD-OBS": 60449.25}, "2024-05-19"),  # The year came first.
        ({"DATE-OBS": "31/02/94"}, None),
    ],
)
def test_dates_with_slashes(cards, expected):
    found = start_mjd({**cards, "UT": "06:00:00"}, Cards())
    assert found == (expected and Time(f"{expected}T06:00:00").mjd)


@pytest.mark.parametrize(
    ("names", "warned"),
    [
        ("21112025_101357 21112025_101358 21112025_101359 21112025_101400", False),
        ("10-13-51 10-13-52 10-13-53 10-13-55", False),
        ("20251121101358 20251121101359 20251121101400", False),
        ("1763720037 1763720038 1763720039 1763720041", False),
        ("20251121_000001 20251121_000002 20251121_000003 20251121_000005", True),
        ("101397 101398 101399 101401", True),
    ],
)
def test_only_serial_numbers_show_a_missing_file(tmp_path, names, warned):
    for name in names.split():
        write_cube(tmp_path / f"cam_{name}.fits", numbered_frames(10))
    notes = open_recording(tmp_path, sequence=PAPER).notes
    assert any("is missing" in note for note in notes) == warned


def test_bare_clock_times_go_on_past_midnight():
    paths = [Path(f"cam_{time}.fits") for time in ("235958", "235959", "000000", "000001")]
    assert in_name_order(paths[::-1]) == paths


@pytest.mark.parametrize(
    ("lead", "header", "cards", "expected"),
    [
        (0, {}, {}, "UTC"),
        (37, {}, {}, "TAI"),
        (37, {"TIMESYS": "UTC"}, {}, "TAI"),
        (-37, {"TIMESYS": "TAI"}, {}, "UTC"),
        (0, {"TIMESYS": "UTC"}, {"logger_time_system": "TAI"}, "TAI"),
    ],
)
def test_the_loggers_times_keep_their_own_scale(tmp_path, lead, header, cards, expected):
    start = Time("2025-03-01T06:00:00")
    write_cube(tmp_path / "a.fits", numbered_frames(10), {"DATE-OBS": start.isot, **header})
    times = start.unix + lead + 0.001 * np.arange(10)
    rows = (f"{i} {i} 0.0 {time:.6f} {time:.6f} {i} 0\n" for i, time in enumerate(times))
    (tmp_path / "a.txt").write_text("".join(rows))
    recording = open_recording(tmp_path, sequence=PAPER, cards=Cards(**cards))
    assert recording.header.get("TIMESYS", "UTC") == expected
    assert (recording.start_mjd - start.mjd) * 86400 == pytest.approx(lead, abs=1e-3)


def test_romans_times_are_utc():
    header = product_header({"SCTSRT": "2027-01-01T05:00:00"}, load_preset("roman"))
    assert (header["DATE-OBS"][:19], header["TIMESYS"]) == ("2027-01-01T05:00:00", "UTC")


def counted(counter, dtype="u2"):
    frames = np.zeros((len(counter), 3, 6), "u2")
    frames[:, 0, 0], frames[:, 0, 1] = counter % 65536, counter // 65536
    frames[:, 1] = (counter - counter[0])[:, None] % 10
    return frames.astype(dtype)


@pytest.mark.parametrize(
    ("length", "dtype", "compression"), [(1, "u2", None), (20, "i2", None), (20, "u2", "rice")]
)
def test_the_counter_in_the_first_pixels_keeps_the_phase(tmp_path, length, dtype, compression):
    frames = counted(np.delete(65_510 + np.arange(50), [13, 14, 41]), dtype)
    for first in range(0, len(frames), length):
        write_cube(tmp_path / f"{first}.fits", frames[first:][:length], compression=compression)
    recording = open_recording(tmp_path, sequence=PAPER, cards=Cards(counter_pixels=4))
    numbers, sets = read_sets(recording)
    assert list(numbers) == [0, 2, 3]
    np.testing.assert_array_equal(np.array(sets)[:, :, 1, 0], [range(10)] * 3)


def test_the_counter_of_frames_saved_now_and_then_is_ignored(tmp_path):
    write_cube(tmp_path / "a.fits", counted(103 * np.arange(20)))
    recording = open_recording(tmp_path, sequence=PAPER, cards=Cards(counter_pixels=4))
    assert recording.n_sets == 2
    assert "does not rise by one" in recording.notes[0]
