"""The corrected estimator under the flaws of a real bench, through HCIPy's optics."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from cdisan_reduce import InputError, Moments, merge, reduce, simulation
from cdisan_reduce.moments.sums import table
from cdisan_reduce.tags import STATES
from support.judging import flux, rms
from support.optics import Scene

SCENE = Scene(
    size=42, pupil_size=24, sampling=2.3, probe_center=(0, 0.25), peak_photons=2e7, seed=151
)
POINTS = replace(SCENE, pixel_width=0)
SETS = 400


@cache
def starlight(**options):
    return replace(SCENE, **options).starlight(SETS)


def reduced(scene, light, **options):
    return reduce(scene.expose(light), center=(21, 21), **options)


@cache
def reference():
    return reduced(SCENE, starlight())


def figures(result, scene=SCENE):
    """Return the gain in scatter, the floor over the speckles, and the error over its sigma."""
    region = scene.probed & ~result.best.mask
    assert region.sum() > 0.95 * scene.probed.sum()
    raw, error = ((ccd.data - scene.planet_image)[region] for ccd in (result.raw, result.best))
    sigma = rms(result.best.uncertainty.array[region] ** 0.5) * result.best.meta["SYSFAC"]
    return raw.std() / error.std(), error.mean() / raw.mean(), rms(error) / sigma


def assert_deep(result, share, scene=SCENE):
    gain, floor, honesty = figures(result, scene)
    assert gain > share * figures(reference())[0]
    assert abs(floor) < 0.02
    assert 0.6 < honesty < 1.6


def test_the_floor_of_the_pixels_is_measured_and_taken_out():
    result = reference()
    raw, before = (ccd.data[SCENE.probed] for ccd in (result.raw, result.ip2))
    assert before.mean() > 0.08 * raw.mean()
    assert figures(result)[0] > 3 * raw.std() / before.std()
    assert_deep(result, 0.99)
    meta = result.best.meta
    assert (meta["PIXWIDTH"], meta["PIXFROM"], meta["BANDWID"]) == (1, "measured", 0)
    assert meta["FLOOR"] == pytest.approx(before.mean() / raw.mean(), abs=0.025)


def test_point_samples_have_no_floor():
    result = reduced(POINTS, starlight(pixel_width=0))
    assert (result.best.meta["PIXWIDTH"], result.best.meta["FLOOR"]) == (0, 0)
    assert_deep(result, 1)


@pytest.mark.parametrize("sets", [8, 64, 160])
def test_a_short_recording_of_point_samples_gets_no_false_floor(sets):
    # This simulator's phase turns fast across the image, so that drift looks most like a floor.
    options = {"shape": (24, 24), "regions": (1,), "sampling": 2.5, "flux": 2000, "planets": []}
    scene = simulation.Scene(intervals=sets // 2, **options)
    assert reduce(scene.frames()).best.meta["FLOOR"] == 0


def test_planets_and_a_disc_pass_unchanged():
    scene = replace(SCENE, planets=((35, 25, 3e-5),), disc=1e-5)
    result = reduced(scene, starlight())
    assert flux(result.best, scene.planet_image * scene.probed) == pytest.approx(1, abs=0.02)
    assert_deep(result, 0.8, scene)


def test_a_band_is_measured_or_may_be_given():
    scene = replace(SCENE, bandwidth=0.1)
    measured = reduce(scene.frames(SETS * 3 // 4))
    given = merge(measured, bandwidth=0.1)
    assert measured.best.meta["BANDWID"] == pytest.approx(0.1, abs=0.015)
    assert [each.best.meta["BANDFROM"] for each in (measured, given)] == ["measured", "given"]
    assert any("narrow the band" in note for note in measured.notes)
    assert any("middle pixel" in note for note in measured.notes)
    for result in (measured, given):
        assert_deep(result, 0.35)


def test_a_static_bench_needs_its_band_given_and_raises_no_false_alarm(tmp_path):
    scene = replace(SCENE, moving=0.0, bandwidth=0.1, cycle=STATES)
    frames = scene.expose(np.tile(scene.starlight(1), (60, 1, 1)))
    bare, given = (reduce(frames, sequence=STATES, bandwidth=each) for each in (None, 0.1))
    assert figures(bare)[1] > 0.06 > 0.02 > abs(figures(given)[1])
    assert (bare.best.meta["PIXWIDTH"], bare.best.meta["PIXFROM"]) == (1, "assumed")
    assert any("Give `bandwidth`" in note for note in bare.notes)
    assert not any("too much" in note for note in bare.notes + given.notes)
    given.moments.write(tmp_path / "moments.fits")
    np.testing.assert_array_equal(merge(tmp_path / "moments.fits").best.data, given.best.data)
    with pytest.raises(InputError, match=r"bandwidth.*0\.1 for a 10% band"):
        reduce(frames, sequence=STATES, bandwidth=10)


def test_a_rolling_shutter_is_measured_row_by_row_and_named():
    result = reduced(SCENE, starlight(lag=0.05, rolling=0.45))
    meta = result.best.meta
    assert (meta["LAGFIRST"], meta["LAGLAST"]) == pytest.approx((0.05, 0.5), abs=0.005)
    assert_deep(result, 0.75)
    assert any("rolling shutter" in note for note in result.notes)
    assert not any("too much" in note or "Systematic" in note for note in result.notes)


def test_wind_is_stopped():
    scene = replace(POINTS, motion="wind", sets_per_t0=50, crosswind=0)
    result = reduced(scene, scene.starlight(SETS))
    assert result.best.meta["WIND"] == pytest.approx(2 * np.pi * 6 / 50, rel=0.15)
    assert {"wind", "offset"} <= set(result.best.meta["CORRECTS"].split(","))
    assert_deep(result, 0.75)


def test_starlight_may_vary_faster_than_the_windows():
    result = reduced(replace(SCENE, flicker=0.12, flicker_sets=8), starlight())
    assert result.best.meta["STARVAR"] == pytest.approx(0.12, abs=0.02)
    assert "starlight" in result.best.meta["CORRECTS"]
    assert_deep(result, 0.65)


def test_parts_with_every_flaw_merge_to_the_whole():
    scene = replace(SCENE, flicker=0.1)
    frames = scene.expose(starlight(lag=0.05, rolling=0.45))
    whole = reduce(frames)
    merged = merge([reduce(part) for part in np.split(frames, [1330, 2570])])
    assert merged.best.meta["CORRECTS"] == whole.best.meta["CORRECTS"]
    change = (merged.best.data - whole.best.data) / whole.best.uncertainty.array**0.5
    assert rms(change[SCENE.probed]) < 0.4


def test_bad_pixels_do_not_spread_through_the_gradients():
    frames = SCENE.expose(starlight())
    frames[:, 20, 35] = frames[:, 15:17, 8] = np.nan
    image, clean = reduce(frames).best, reference().best
    change = (image.data - clean.data) / clean.uncertainty.array**0.5
    assert abs(change[SCENE.probed & ~image.mask]).max() < 3


def test_moments_of_format_1_say_what_they_cannot_have():
    late = reduced(SCENE, starlight(lag=0.05, rolling=0.45)).moments
    stored = Moments.read(
        Path(__file__).parents[1] / "project/stored/v1/undated/Stored_1s/moments.fits"
    )
    assert {*stored.sums} < {*table(2, True, True).names}
    result = merge(replace(late, sums={name: late.sums[name] for name in stored.sums}))
    meta = result.best.meta
    assert meta["SKIPPED"] == "lag,settling,wind"
    assert meta["LAGLAST"] == pytest.approx(0.5, abs=0.01)
    assert any("format 1" in note and "lag, settling, wind" in note for note in result.notes)
    assert any("None of the images allows" in note for note in result.notes)
