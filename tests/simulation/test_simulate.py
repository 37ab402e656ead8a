import inspect
import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from cdisan_reduce import InputError, reduce
from cdisan_reduce.simulation import (
    Scene,
    design_probes,
    plan,
    recording,
    simulate,
    simulate_night,
    speckle_flux,
)
from cdisan_reduce.simulation.parameters import PLAN, PROBES, STAR
from cdisan_reduce.simulation.parameters import SCENE as SCENE_FLAGS

SCENE = Scene(shape=(10, 15), intervals=20, regions=(10, 1))
FLAGS = ("--size", "15x10", "-N", 20, "--regions", "10,1")
LAYOUTS = ("interleaved", "split", "table", "untagged")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "sequence", [SCENE.sequence, "0,1-,1+,2-,2+", "x,2-a,2-b,x,0a,0b,x,1+a,1+b,x,2+a,2+b,x,1-a,1-b"]
)
def test_every_layout_reduces_to_the_same_image_as_the_stream(tmp_path, layout, sequence):
    scene = replace(SCENE, sequence=sequence)
    paths = simulate(scene, tmp_path, layout=layout, frames_per_file=37)
    assert len(paths) > 1
    assert not set('<>:"\\|?*') & set("".join(names(tmp_path))), "Windows forbids these"
    options = {"sequence": sequence} if layout == "untagged" else {}
    found = reduce(tmp_path, corrected=False, **options).best
    expected = reduce(scene.frames(), sequence=sequence, psf_peak=scene.psf_peak, corrected=False)
    assert (found.meta["NSETS"], found.meta["NDROPPED"]) == (40, 0)
    np.testing.assert_allclose(found.data, expected.best.data, rtol=0, atol=1e-11)


def test_the_command_writes_the_librarys_frames_and_the_truth(tmp_path, cdisan):
    disc = np.full((10, 15), 1e-8)
    fits.writeto(tmp_path / "disc.fits", disc)
    status, _, _ = cdisan(
        *("simulate", "-o", tmp_path / "raw", *FLAGS, "--planet", "3,4,2e-5", "--seed", 5),
        *("-C", 2e-5, "-P", 300, "-M", 3, "-A", 1.5, "-R", 1, "--theta", 2, "--static", 0.3),
        *("--correlation", 0.5, "--jitter", 0.01, "--noises", "photon,read", "--sampling", 3),
        *("--extra", tmp_path / "disc.fits", "--frames-per-file", 250),
    )
    scene = replace(SCENE, planets=[(3, 4, 2e-5)], seed=5, contrast=2e-5, flux=300, sets_per_t0=3)
    scene = replace(scene, amplitude=1.5, read_noise=1, theta=2, static=0.3, correlation=0.5)
    scene = replace(scene, jitter=0.01, noises=("photon", "read"), sampling=3, extra=disc)
    assert status == 0
    cubes = [fits.getdata(path) for path in sorted((tmp_path / "raw").glob("sim_*"))]
    np.testing.assert_array_equal(np.concatenate(cubes), scene.frames())
    truth = tmp_path / "raw" / "truth.fits"
    np.testing.assert_array_equal(CCDData.read(truth).data, scene.truth)
    assert list(fits.getdata(truth, "PLANETS")[0]) == [3, 4, 2e-5]
    np.testing.assert_array_equal(fits.getdata(tmp_path / "raw" / "regions.fits"), scene.labels)


def test_untagged_cubes_keep_their_order_across_midnight_and_days(tmp_path):
    scene = replace(SCENE, t0=8640)
    simulate(scene, tmp_path, layout="untagged", frames_per_file=25)
    found = reduce(tmp_path, sequence=scene.sequence, corrected=False).ip2
    expected = reduce(scene.frames(), psf_peak=scene.psf_peak, corrected=False).ip2
    np.testing.assert_allclose(found.data, expected.data, rtol=0, atol=1e-11)


def test_overwriting_removes_the_earlier_frames_and_nothing_else(tmp_path, cdisan):
    simulate(SCENE, tmp_path, layout="untagged", frames_per_file=100)
    fits.writeto(tmp_path / "sim_mine.fits", np.zeros((2, 2)))
    before = names(tmp_path)
    status, _, message = cdisan("simulate", "-o", tmp_path, *FLAGS)
    assert (status, names(tmp_path)) == (1, before)
    assert "--overwrite" in message
    assert cdisan("simulate", "-o", tmp_path, *FLAGS, "--overwrite")[0] == 0
    kept = ["psf.fits", "regions.fits", "sim_00000.fits", "sim_mine.fits", "truth.fits"]
    assert names(tmp_path) == kept


def test_an_interrupted_run_leaves_the_folder_as_it_was(tmp_path, monkeypatch):
    simulate(SCENE, tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def interrupted(batches, length):
        yield next(batches)[:length]
        raise KeyboardInterrupt

    monkeypatch.setattr(recording, "regroup", interrupted)
    with pytest.raises(KeyboardInterrupt):
        simulate(replace(SCENE, seed=1), tmp_path, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_extra_image_is_never_overwritten(tmp_path, cdisan):
    simulate(SCENE, tmp_path)
    extra = ("--extra", tmp_path / "truth.fits")
    status, _, message = cdisan("simulate", "-o", tmp_path, *FLAGS, *extra, "--overwrite")
    assert status == 1
    assert "overwrite an input" in message


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("-N", "1e11"), "GB are free"),
        (("-M", 0), "t0.? is 0"),
        (("--frames-per-file", 0), "per.file.? is 0"),
        (("--threads", 0), "threads.? is 0"),
        (("-N", "1e4", "--t0", "1e7", "--size", "5x2"), "1000 years"),
        (("--layout", "split", "--sequence", "0,0,1+,1-,2+,2-"), "repeats a tag"),
        (("--night", "-M", 5), "fixed night"),
    ],
)
def test_an_impossible_simulation_is_refused_before_it_starts(tmp_path, cdisan, flags, words):
    status, _, message = cdisan("simulate", "-o", tmp_path / "raw", *flags)
    assert (status, names(tmp_path)) == (1, [])
    assert re.search(words, message)


def test_an_unknown_layout_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a layout"):
        simulate(SCENE, tmp_path, layout="cube")


def test_the_nights_planet_is_hidden_in_speckles_and_comes_back_once_calibrated(tmp_path):
    simulate_night(tmp_path)
    evening, morning = tmp_path / "2026-03-14", tmp_path / "2026-03-15"
    star = fits.getdata(evening / "SIM-A/psf.fits").mean(0)
    star = star - fits.getdata(morning / "calib/dark_3.fits").mean(0)
    assert star.max() * 0.01 / 2e-4 == pytest.approx(1e6, rel=0.1)

    science = [*evening.glob("SIM-A/sim_*"), *morning.glob("SIM-A/sim_*")]
    assert {fits.getdata(path).dtype.name for path in science} == {"uint16"}
    dark = fits.getdata(evening / "calib/dark_1.fits").mean(0)
    assert (dark > 1500).sum() == 3
    flat = fits.getdata(evening / "calib/flat_H.fits").mean(0) - dark
    result = reduce(science, dark=dark, flat=flat / np.median(flat), psf_peak=1e6, corrected=False)
    error = np.ma.array(result.ip2.data - fits.getdata(tmp_path / "truth/SIM-A.fits"))
    error[result.ip2.mask] = np.ma.masked
    assert result.ip2.meta["NSETS"] == 160
    assert result.ip2.data[30, 35] - error.mean() == pytest.approx(1e-5, rel=0.2)
    assert error.std() < 1e-6 < 1e-5 < np.nanstd(result.raw.data)


@pytest.mark.parametrize(
    ("table", "function"),
    [(SCENE_FLAGS, Scene), (PROBES, design_probes), (PLAN, plan), (STAR, speckle_flux)],
)
def test_the_help_states_the_librarys_defaults(table, function):
    defaults = inspect.signature(function).parameters
    stated = {k: re.search(r"\(([-\d.e,]+)\)$", each.help) for k, each in table.items()}
    stated = {k: [float(n) for n in match[1].split(",")] for k, match in stated.items() if match}
    assert len(stated) >= 2
    assert stated == {k: list(np.ravel(defaults[k].default)) for k in stated}
