"""A dry run foresees the real one, and a run that fails loses nothing."""

import errno
import os

import numpy as np
import pytest

from cdisan_reduce.errors import InputError
from cdisan_reduce.night import plan_night
from support.nights import changes, write, write_science
from support.recordings import PAPER

SEQUENCE = ",".join(PAPER)
UNTAGGED = {"MODSEQ": None, "MODSTART": None}


def test_a_dry_run_writes_nothing(tmp_path, cdisan):
    write_science(tmp_path, 64, 1)
    write(tmp_path / "flat.fits", "flat")
    before = changes(tmp_path)
    status, out, _ = cdisan("night", tmp_path, "-o", tmp_path / "out", "--dry-run")
    assert (status, changes(tmp_path), (tmp_path / "out").exists()) == (0, before, False)
    assert "HD_1_H_0.01s" in out
    assert "No dark" in out


@pytest.mark.parametrize(
    ("cards", "settings", "words"),
    [
        (UNTAGGED, {}, "sequence"),
        ({}, {"dark": "missing.fits"}, "missing.fits"),
        ({}, {"dark": "small.fits"}, "small.fits"),
        ({}, {"theta": "small.fits"}, "theta"),
        ({}, {"derotate": True}, "site|angle"),
    ],
)
def test_a_dry_run_refuses_what_the_real_run_does(
    tmp_path, night, monkeypatch, cards, settings, words
):
    monkeypatch.chdir(tmp_path)
    write_science(tmp_path / "raw", 64, 1, **cards)
    write(tmp_path / "small.fits", "dark", np.zeros((8, 8), "u2"))
    (foreseen,), (real,) = plan_night("raw", **settings), night(**settings)
    assert foreseen["status"] == real["status"] == "failed"
    assert foreseen["notes"].split(". ")[:2] == real["notes"].split(". ")[:2]
    assert any(word in foreseen["notes"] for word in words.split("|"))


def test_a_dry_run_checks_the_output_and_has_the_real_status(tmp_path, cdisan, monkeypatch):
    raw = tmp_path / "raw"
    (cube,) = write_science(raw, 64, 1, **UNTAGGED)
    status, out, _ = cdisan("night", raw, "--dry-run")
    assert status == 3 and "--sequence" in out
    (tmp_path / "summary.ecsv").write_text("mine")
    for output, words in ((cube / "out", "not a folder"), (tmp_path, "already exists")):
        with pytest.raises(InputError, match=words):
            plan_night(raw, output)
    monkeypatch.setattr(os, "access", lambda *_: False)  # The tests may run as root.
    with pytest.raises(InputError, match="cannot be written"):
        plan_night(raw, tmp_path / "out")


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_failed_rerun_replaces_nothing(tmp_path, night, overwrite):
    write_science(tmp_path / "raw", 64, 1, **UNTAGGED)
    night(sequence=SEQUENCE)
    before = changes(tmp_path / "out")
    assert night(overwrite=overwrite)["status"].tolist() == ["failed"]
    after = changes(tmp_path / "out")
    assert all(after[name] == time for name, time in before.items() if ".cdisan" not in name)


def test_a_rerun_that_half_fails_keeps_the_other_halfs_results(tmp_path, night, summed):
    out = tmp_path / "out"
    write_science(tmp_path / "raw" / "1", 64, 1, **UNTAGGED)
    write_science(tmp_path / "raw" / "2", 64, 1, OBJECT="HD 2")
    good, saved = night(sequence=SEQUENCE), (out / "config.toml").read_text()
    again = night()
    assert again["status"].tolist() == ["failed", "reduced"]
    assert again["best_contrast"][0] == good["best_contrast"][0] > 0
    assert "earlier run" in (out / "report_2026-03-14.html").read_text()
    assert (out / "config.toml").read_text() == saved
    summed.clear()
    assert night(config=out / "config.toml")["status"].tolist() == ["reduced", "reduced"]
    assert len(summed) <= 64


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(tmp_path, night, monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    write_science(tmp_path / "raw", 64, 1)
    assert night()["status"].tolist() == ["reduced"]
    assert "cannot be locked" in caplog.text
