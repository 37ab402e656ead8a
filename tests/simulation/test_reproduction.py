from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

from cdisan_reduce import InputError, reduce
from cdisan_reduce.reproduction import running
from cdisan_reduce.reproduction.claim import Claim, about
from cdisan_reduce.simulation import Scene

RUNS = {"tiny": Scene(intervals=10, shape=(4, 10))}


def test_the_quick_form_agrees_with_the_paper_but_for_three_known_values(tmp_path, cdisan):
    status, out, _ = cdisan("reproduce", "-o", tmp_path, "--threads", 1)
    table = Table.read(tmp_path / "comparison.ecsv")
    inside = (table["low"] <= table["ours"]) & (table["ours"] <= table["high"])
    assert list(table["quantity"][~inside]) == [
        "Expected S/N of the next, BC/10 in (iv)",
        "I_p1: SD / limit at BP = 1",
        "SD at A = 1 / at A = 2, BP = 10,000",
    ]
    assert table["ours"][~inside] == pytest.approx([7.8, 1.42, 1.3], rel=0.1)
    assert (status, len(table)) == (0, 100)
    assert out.strip() == (tmp_path / "comparison.md").read_text().strip()
    assert len(list(tmp_path.glob("paper_*.png"))) == 6
    assert "already exists" in cdisan("reproduce", "-o", tmp_path)[2]


def test_images_along_the_way_are_those_of_shorter_runs():
    scene = Scene(intervals=70)
    images = running.run_group("test", {"run": scene, **RUNS}, 2)["run/ip2"]
    for image, intervals in zip(images, (10, 30, 70), strict=True):
        frames = replace(scene, intervals=intervals).frames()
        expected = reduce(frames, psf_peak=scene.psf_peak, corrected=False, screening=False).ip2
        assert np.nanmedian(np.abs(image - expected.data) / scene.speckle_level) < 1e-5


def test_finished_runs_are_kept_and_changed_or_damaged_ones_made_again(tmp_path, monkeypatch):
    path, made, run_group = tmp_path / "runs.npz", [], running.run_group
    monkeypatch.setattr(running, "run_group", lambda *args: made.append(1) or run_group(*args))
    first, again = (running.kept_or_run(path, "test", RUNS, 1) for _ in range(2))
    np.testing.assert_equal(again, first)
    assert len(made) == 1
    path.write_bytes(path.read_bytes()[:100])
    np.testing.assert_equal(running.kept_or_run(path, "test", RUNS, 1), first)
    running.kept_or_run(path, "test", {"tiny": replace(RUNS["tiny"], seed=1)}, 1)
    assert len(made) == 3


def test_runs_kept_by_a_newer_version_are_refused(tmp_path):
    np.savez(tmp_path / "runs.npz", format_version=99)
    with pytest.raises(InputError, match="newer"):
        running.kept_or_run(tmp_path / "runs.npz", "test", RUNS, 1)


def test_a_claim_can_fail():
    assert about("x", 1, 1.05, 0.1).verdict == "agrees"
    assert about("x", 1, 1.2, 0.1, "a cause").verdict == "differs"
    assert Claim("x", "seen", float("nan"), low=5).verdict == "unexplained"
