"""A night whose observations have several planes, or whose target has several filters."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.table import Table

from cdisan_reduce.night import passes, plan_night, reduce_night
from support.bands import frames, spot
from support.recordings import PAPER, write_cube

SHAPE, PEAKS, CONTRASTS, LEVELS = (36, 36), (2e4, 5e4), (4e-3, 1e-3), (100, 300)
CARDS = {"EXPTIME": 0.01, "DATE-OBS": "2026-03-14T08:00:00", "OBJECT": "HD 1"}
SCIENCE = CARDS | {"IMAGETYP": "object", "MODSEQ": ",".join(PAPER), "STARX": 18, "STARY": 18}


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    monkeypatch.setattr(passes, "draw_pictures", lambda *_: ([], {}))


def band(index):
    light = PEAKS[index] * CONTRASTS[index] * spot(SHAPE, 28, 22)
    dark = np.random.default_rng(index).poisson(LEVELS[index], (8, *SHAPE)).astype("u2")
    psf = LEVELS[index] + PEAKS[index] * spot(SHAPE, 18, 18)
    return frames(index, SHAPE, 100, light + LEVELS[index]), dark, np.array([psf] * 3, "u2")


def assert_contrasts(folder, names):
    best = Table.read(folder / "candidates.ecsv")[0]
    assert (best["x"], best["y"]) == pytest.approx((28, 22), abs=0.4)
    assert [best[f"contrast_{name}"] for name in names] == pytest.approx(CONTRASTS, rel=0.2)


def test_each_plane_gets_its_own_masters_and_folder(tmp_path):
    science, dark, psf = (np.stack(each, axis=1) for each in zip(band(0), band(1), strict=True))
    write_cube(tmp_path / "raw/a.fits", science, SCIENCE)
    write_cube(tmp_path / "raw/b.fits", dark, CARDS | {"IMAGETYP": "dark"})
    write_cube(tmp_path / "raw/c.fits", psf, CARDS | {"IMAGETYP": "psf"})
    assert list(plan_night(tmp_path / "raw")["status"]) == ["planned"]
    summary = reduce_night(tmp_path / "raw", tmp_path / "out", corrected=False)
    assert list(summary["name"]) == ["HD_1_0.01s", "HD_1_0.01s/band0", "HD_1_0.01s/band1"]
    assert list(summary["status"]) == ["reduced"] * 3 and list(summary["sets"]) == [100] * 3
    folder = tmp_path / "out/2026-03-14/HD_1_0.01s"
    for index, peak in enumerate(PEAKS):
        image = CCDData.read(folder / f"band{index}/ip2.fits")
        assert image.meta["PSFPEAK"] == pytest.approx(peak, rel=0.01)
        assert abs(np.median(image.data)) * peak < 5
    assert_contrasts(folder, ["band0", "band1"])
    assert "in band1" in (tmp_path / "out/report_2026-03-14.html").read_text()

    made = {path: path.stat().st_mtime_ns for path in folder.rglob("*.fits")}
    reduce_night(tmp_path / "raw", tmp_path / "out", corrected=False)
    assert made == {path: path.stat().st_mtime_ns for path in folder.rglob("*.fits")}


def test_a_targets_filters_are_combined(tmp_path):
    for index, name in enumerate("JH"):
        cards = {"FILTER": name, "PSFPEAK": PEAKS[index], "FWHM": 3}
        write_cube(tmp_path / f"raw/{index}.fits", band(index)[0], SCIENCE | cards)
    summary = reduce_night(tmp_path / "raw", tmp_path / "out", corrected=False)
    assert list(summary["filter"]) == ["J", "H", "J, H"]
    assert_contrasts(tmp_path / "out/combined/HD_1_2026-03-14_bands", "JH")
