"""The corrected estimator on the paper's experiment, whose probes are ideal."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from cdisan_reduce import Reducer, merge
from cdisan_reduce.simulation import Scene
from support.judging import flux, reduced, rms

SHUFFLED = "1+a,1+b,2+a,2+b,0a,0b,2-a,2-b,1-a,1-b"
ALTERNATING = "0a,1+a,1-a,2+a,2-a,0b,1+b,1-b,2+b,2-b"
SKIPS = "x,0a,0b,x,1+a,1+b,x,1-a,1-b,x,2+a,2+b,x,2-a,2-b"
REPEATS = "0a,0b,1+a,1+a,1+b,1+b,1-a,1-a,1-b,1-b,2+a,2+b,2-a,2-b"


def experiment(**options):
    defaults = {"intervals": 1024, "shape": (32, 40), "regions": (100,), "planets": [], "seed": 71}
    return Scene(**defaults | options)


@cache
def run(**options):
    scene = experiment(**options)
    return scene, reduced(scene)


def errors(scene, result):
    return [(ccd.data - scene.truth) / scene.speckle_level for ccd in (result.ip2, result.best)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sequence": SHUFFLED},
        {"sequence": ALTERNATING},
        {"sequence": SKIPS},
        {"sequence": REPEATS},
    ],
    ids=["paper", "shuffled", "alternating", "skips", "repeats"],
)
def test_drift_bias_falls_tenfold_at_no_cost(options):
    scene, result = run(**options)
    before, after = errors(scene, result)
    assert before.mean() > 5e-3
    assert abs(after.mean()) < 0.1 * before.mean()
    assert after.std() < 1.05 * before.std()
    assert result.best.meta["CORRECTS"] == "drift"


@pytest.mark.parametrize("order", [ALTERNATING, "0a,0b,1+a,1+b,2+a,2+b,1-a,1-b,2-a,2-b"])
def test_halves_tell_the_drift_when_the_order_is_unknown(order):
    scene, result = run(sequence=order)
    moments = replace(result.moments, timed=False, cycle=Scene().sequence)
    before, after = errors(scene, merge([moments]))
    assert abs(after.mean()) < 0.15 * before.mean()


def test_an_unknown_order_that_is_the_papers_changes_nothing():
    _, result = run()
    untimed = merge([replace(result.moments, timed=False)])
    np.testing.assert_allclose(untimed.best.data, result.best.data, rtol=0, atol=1e-12)


@pytest.mark.parametrize("regions", [(100,), (0.1,)])
def test_the_variance_is_honest(regions):
    _, result = run(regions=regions)
    pull = result.best.data / result.best.uncertainty.array**0.5
    assert 0.85 < pull.std() < 1.15
    assert result.best.meta["SYSFAC"] < 1.3
    assert not any("Systematic" in note for note in result.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"regions": (0.1,)},
        {"regions": (0.005,)},
        {"amplitude": 1},
        {"amplitude": 0.7, "static": 0.5},
        {"amplitude": 5, "static": 0.5},
        {"static": 0.95},
        {"static": 0.5, "sets_per_t0": 1},
        {"static": 0.5, "sequence": SHUFFLED},
    ],
    ids=str,
)
def test_it_does_no_harm(options):
    scene, result = run(**options)
    before, after = (each[~result.best.mask] for each in errors(scene, result))
    assert (result.best.mask == result.ip2.mask).all()
    assert after.std() < 1.1 * before.std()
    assert rms(after) < 1.1 * rms(before)


@pytest.mark.parametrize("static", [0, 0.5])
def test_an_unknown_angle_is_found(static):
    square, skew = run(static=static), run(static=static, theta=4)
    assert errors(*skew)[0].std() > 1.5 * errors(*square)[0].std()
    assert errors(*skew)[1].std() < 1.25 * errors(*square)[1].std()
    assert skew[1].best.meta["THETAMED"] == pytest.approx(4, abs=0.3)
    assert "angle" in skew[1].best.meta["CORRECTS"]


def test_the_users_angle_is_kept_if_right_and_put_right_if_wrong():
    scene = experiment(static=0.5, theta=4)
    right, wrong = (reduced(scene, theta=theta).best.meta for theta in (4, -4))
    assert (right["THETAMED"], right["CORRECTS"]) == (4, "drift")
    assert wrong["THETAMED"] == pytest.approx(4, abs=0.3)


def test_a_disc_and_a_bright_planet_keep_their_light_and_raise_no_alarm():
    y, x = np.indices((32, 40))
    disc = 3e-5 * np.exp(-((x - 20) ** 2 / 200 + (y - 16) ** 2 / 100))
    result = reduced(experiment(extra=disc))
    assert flux(result.ip2, disc) > 1.2
    assert flux(result.best, disc) == pytest.approx(1, abs=0.05)
    assert result.best.meta["SYSFAC"] < 1.5

    scene = experiment(planets=[(12, 20, 3e-3)])
    result = reduced(scene)
    assert flux(result.best, scene.truth) == pytest.approx(1, abs=0.005)
    assert result.best.meta["SYSFAC"] < 1.5


def test_drift_that_faint_halves_cannot_see_is_not_taken_for_jitter():
    _, result = run(regions=(0.01,), shape=(50, 60))
    assert "jitter" not in result.best.meta["CORRECTS"]


def test_the_bias_from_jitter_is_removed():
    scene, result = run(jitter=0.08)
    before, after = errors(scene, result)
    bias = -((scene.jitter * scene.amplitude) ** 2)
    assert before.mean() - errors(*run())[0].mean() == pytest.approx(bias, rel=0.2)
    assert abs(after.mean()) < 0.25 * abs(bias)
    assert "jitter" in result.best.meta["CORRECTS"]


@pytest.mark.parametrize("shape", ["slope", "step"])
def test_a_drifting_amplitude_is_measured_and_allowed_for(shape):
    # Intensities are quadratic in the amplitude, so three noiseless runs give any other.
    scene = experiment(noises=("speckle",), static=0.5, shape=(20, 30))
    low, middle, high = (replace(scene, amplitude=a).frames().astype(float) for a in (1, 2, 3))
    time = np.linspace(-1, 1, len(middle))[:, None, None]
    change = 0.5 * (time if shape == "slope" else np.sign(time - 0.1))
    frames = middle + change * (high - low) / 2 + change**2 * ((high + low) / 2 - middle)
    results = []
    for each in (middle, frames):
        reducer = Reducer(psf_peak=scene.psf_peak, screening=False)
        reducer.add(each)
        results.append(reducer.result())
    steady, drifting = results

    assert drifting.ip2.data.std() > 5 * steady.ip2.data.std()
    assert drifting.best.data.std() < drifting.ip2.data.std() / 4
    meta = drifting.best.meta
    assert meta["AMPMAX"] / meta["AMPMIN"] == pytest.approx(2.5 / 1.5, rel=0.04)
    assert "amplitude" in meta["CORRECTS"]
    assert any("amplitude drifted" in note for note in drifting.notes)
    assert "amplitude" not in steady.best.meta["CORRECTS"]
    pull = drifting.best.data / drifting.best.uncertainty.array**0.5
    # A step falls within a window, which leaves an error that the variance does not hold.
    assert 0.5 < pull.std() / (meta["SYSFAC"] if shape == "step" else 1) < 1.5
