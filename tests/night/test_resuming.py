import errno
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import cdisan_reduce
from cdisan_reduce.engine import checkpoints
from cdisan_reduce.errors import InputError
from cdisan_reduce.moments.moments import Moments
from cdisan_reduce.night import reduce_night
from cdisan_reduce.night.state import open_store
from support.nights import SHAPE, changes, images, write, write_science

ONE, TWO = "2026-03-14/HD_1_H_0.01s", "2026-03-14/HD_2_K_0.01s"


@pytest.fixture
def raw(tmp_path):
    write(tmp_path / "raw" / "dark.fits", "dark")
    return tmp_path / "raw"


def assert_same(first, second):
    np.testing.assert_equal(images(first), images(second))
    for path in first.rglob("*.ecsv"):
        assert path.read_text() == (second / path.relative_to(first)).read_text()


def test_only_what_changed_is_redone(tmp_path, raw, night, summed):
    out = tmp_path / "out"

    def redone(**settings):
        before = changes(out)
        summed.clear()
        night(**settings)
        return {name for name, time in changes(out).items() if before.get(name) != time}

    write_science(raw / "1", 64)
    write_science(raw / "2", 64, OBJECT="HD 2", FILTER="K")
    night()
    assert redone() == set()

    names = redone(sigma=4)
    assert f"{ONE}/contrast.ecsv" in names
    assert not summed and f"{ONE}/ip1.fits" not in names

    write(raw / "flat.fits", "flat", np.full(SHAPE, 9000, "u2"), FILTER="K")
    names = redone(sigma=4)
    assert f"{TWO}/ip1.fits" in names
    assert not any("HD_1" in name or "calibration/dark" in name for name in names)

    (out / ONE / "ip2.fits").unlink()
    assert f"{ONE}/ip2.fits" in redone(sigma=4)
    assert len(summed) < 64

    assert f"{ONE}/ip2.fits" in redone(sigma=4, center=(11, 11))
    assert len(summed) < 128

    redone(sigma=4, theta=2)
    assert len(summed) == 128


def test_new_files_extend_an_observation(tmp_path, raw, night, summed):
    write_science(raw, 320, 8, range(7))
    night()
    write_science(raw, 320, 8, [7])
    summed.clear()
    night()
    assert summed == list(range(summed[0], 320))
    assert summed[0] >= 192
    whole = cdisan_reduce.reduce(raw / "cube_*", dark=raw / "dark.fits", output=tmp_path / "whole")
    mine = fits.getdata(tmp_path / "out" / ONE / "ip2.fits")
    np.testing.assert_allclose(mine, whole.ip2.data, rtol=0, atol=1e-10)
    variance = fits.getdata(tmp_path / "out" / ONE / "ip2.fits", "UNCERT")
    np.testing.assert_allclose(variance, whole.ip2.uncertainty.array, rtol=1e-3)


def test_a_file_that_changes_is_not_served_from_a_checkpoint(tmp_path, raw, night):
    write_science(raw)
    night()
    write_science(raw, which=[1], seed=5)
    night()
    night("fresh")
    assert_same(tmp_path / "out", tmp_path / "fresh")


KILLED = """
import os, signal, sys
from cdisan_reduce.engine import checkpoints
from cdisan_reduce.night import reduce_night
checkpoints._SAVING_SHARE = 1e9
replace, count = os.replace, 0
def die_while_saving(source, target):
    global count
    count += str(target).endswith(".moments")
    if count == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)
os.replace = die_while_saving
reduce_night(*sys.argv[1:], debias="none")
"""


def test_a_killed_run_resumes_within_the_observation(tmp_path, raw, night, summed):
    write_science(raw, 192)
    night("undisturbed")
    killed = subprocess.run([sys.executable, "-c", KILLED, raw, tmp_path / "out"])
    assert killed.returncode == -signal.SIGKILL
    assert list((tmp_path / "out").rglob(".partial-*"))
    summed.clear()
    night()
    assert summed == list(range(128, 192))
    assert not list((tmp_path / "out").rglob(".partial-*"))
    assert_same(tmp_path / "out", tmp_path / "undisturbed")


def test_a_disk_that_fills_again_and_again(tmp_path, raw, night, monkeypatch):
    write_science(raw, 96)
    night("undisturbed")
    room, failures = 0, 0

    def filling(write):
        def wrapped(*args, **options):
            nonlocal room
            room -= 1
            if room < 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(*args, **options)

        return wrapped

    monkeypatch.setattr(Path, "write_bytes", filling(Path.write_bytes))
    monkeypatch.setattr(Moments, "write", filling(Moments.write))
    while True:
        room = 2 + failures
        try:
            night()
            break
        except OSError as error:
            assert error.errno == errno.ENOSPC
            assert not list((tmp_path / "out").rglob(".partial-*"))
            failures += 1
    assert failures > 5
    assert_same(tmp_path / "out", tmp_path / "undisturbed")


def test_a_file_size_limit_gives_one_message(tmp_path, raw, night, cdisan):
    resource = pytest.importorskip("resource")
    write_science(raw, 64)
    night("undisturbed")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        status, _, err = cdisan("night", raw, "-o", tmp_path / "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert "free disk space" in err.splitlines()[-1]
    night()
    assert_same(tmp_path / "out", tmp_path / "undisturbed")


def test_a_damaged_checkpoint_costs_only_time(tmp_path, raw, night, monkeypatch):
    monkeypatch.setattr(checkpoints, "_SAVING_SHARE", 1e9)
    write_science(raw, 64)
    night()
    good = images(tmp_path / "out")
    (checkpoint,) = (tmp_path / "out").rglob("*.moments")
    checkpoint.write_bytes(checkpoint.read_bytes()[:50_000])
    next((tmp_path / "out").rglob("reduction.json")).write_text("{")
    night()
    np.testing.assert_equal(images(tmp_path / "out"), good)


def test_a_second_run_is_turned_away(tmp_path, raw, cdisan):
    write(raw / "s.fits", "science")
    with open_store(tmp_path / "out", overwrite=False):
        before = changes(tmp_path / "out")
        status, _, err = cdisan("night", raw, "-o", tmp_path / "out", "--overwrite")
    assert status == 1
    assert "another run" in err
    assert changes(tmp_path / "out") == before


def test_a_newer_state_is_refused(tmp_path, raw):
    write(raw / "s.fits", "science")
    (state := tmp_path / "out" / ".cdisan").mkdir(parents=True)
    (state / "state.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="format version 2"):
        reduce_night(raw, tmp_path / "out")


def test_someone_elses_summary_is_not_replaced(tmp_path, raw):
    write(raw / "s.fits", "science")
    (tmp_path / "summary.ecsv").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        reduce_night(raw, tmp_path)
