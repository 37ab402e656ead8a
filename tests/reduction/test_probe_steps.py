"""Probes that change between the steps of a control loop."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from scipy.ndimage import gaussian_filter1d

from cdisan_reduce import Reducer, merge, reduce
from cdisan_reduce.moments.screening.probe_steps import ProbeMeter
from support.oracle import paper_images
from support.pairwise import fields, probed_frames, tags_for
from support.recordings import write_cube

PLANET = np.zeros((12, 14))
PLANET[5, 6] = 7
FIVE, SEVEN = tags_for(2, halves=False), tags_for(3, halves=False)


def control_loop(steps, sets, phases=(0, 90), **options):
    """Return the fields and frames of a loop whose speckles fall faster than its probes."""
    fall = np.repeat(0.6 ** np.arange(steps), sets)
    field = fields(len(fall), level=1e4) * fall[:, None, None]
    return field, probed_frames(field, phases, amplitude=200 * fall**0.7, planet=PLANET, **options)


@pytest.mark.parametrize(("steps", "sets"), [(6, 1), (4, 3), (3, 21)])
@pytest.mark.parametrize("cycle", [tags_for(2), SEVEN])
def test_steps_are_found_and_solved_exactly(steps, sets, cycle):
    phases, halves = ((0, 60, 120), False) if cycle == SEVEN else ((0, 90), True)
    field, frames = control_loop(steps, sets, phases, halves=halves)
    result = reduce(frames, sequence=cycle)
    assert (result.best.meta["NSTEPS"], result.best.meta["NSETS"]) == (steps, steps * sets)
    for image in (result.ip1, result.best):
        np.testing.assert_allclose(image.data, PLANET, atol=1e-6)
        assert not image.mask.any()
    np.testing.assert_allclose(result.field.value, field.mean(axis=0), atol=1e-8)
    pooled = reduce(frames, sequence=cycle, probe_steps=0, screening=False, allow_unprobed=True)
    assert np.abs(pooled.ip1.data - PLANET).mean() > 100


def test_every_entry_point_finds_the_same_steps(tmp_path):
    _, frames = control_loop(3, 20, photons=1)
    whole, reducer = reduce(frames, output=tmp_path), Reducer()
    for first in range(0, 600, 75):
        reducer.add(frames[first : first + 75])
    parts = [reduce(part) for part in np.split(frames, 3)]
    for other in (reducer.result(), merge(parts), merge(tmp_path), reduce(frames, probe_steps=20)):
        assert other.best.meta["NSTEPS"] == 3
        np.testing.assert_allclose(other.best.data, whole.best.data, atol=1e-7)
    added = merge(parts[2].moments + parts[0].moments + parts[1].moments)
    np.testing.assert_allclose(added.ip2.data, whole.ip2.data, atol=1e-7)


def test_a_card_marks_steps_that_the_frames_do_not_show(tmp_path):
    field = fields(4) * np.array([3, 3, 1, 1])[:, None, None]
    slope = np.linspace(-0.4, 0.4, 14) * np.ones((1, 2, 12, 1))
    reducer = Reducer(FIVE)
    for step, sign in enumerate((1, -1)):
        amplitude, part = 20 * (1 + sign * slope), field[2 * step : 2 * step + 2]
        frames = probed_frames(part, [0, 90], amplitude=amplitude, planet=PLANET, halves=False)
        write_cube(tmp_path / f"{step}.fits", frames, {"MODSEQ": ",".join(FIVE), "MODSTEP": step})
        reducer.add(frames, new_step=True)
    for result in (reduce(tmp_path), reducer.result()):
        np.testing.assert_allclose(result.best.data, PLANET, atol=1e-8)


def test_each_steps_field_and_images_on_request(cdisan, tmp_path):
    field, frames = control_loop(4, 2, halves=False)
    write_cube(tmp_path / "raw.fits", frames, {"MODSEQ": ",".join(FIVE)})
    command = "reduce", tmp_path / "raw.fits", "-o", tmp_path / "out"
    assert cdisan(*command, "--step-images")[0] == 0
    path, steps = tmp_path / "out" / "steps.fits", field.reshape(4, 2, 12, 14)
    np.testing.assert_allclose(CCDData.read(path).data, [PLANET] * 4, atol=1e-7)
    real, imag, coherent = (fits.getdata(path, name) for name in ("REAL", "IMAG", "COHERENT"))
    np.testing.assert_allclose(real + 1j * imag, steps.mean(axis=1), atol=1e-8)
    np.testing.assert_allclose(coherent, np.mean(abs(steps) ** 2, axis=1), atol=1e-7)
    table = Table.read(path, "STEPS")
    assert table["first_set"].tolist() == [0, 2, 4, 6]
    np.testing.assert_allclose(table["probe"], 200**2 * 0.6 ** (1.4 * np.arange(4)))
    assert cdisan(*command, "--overwrite")[0] == 0
    assert not path.exists()


@pytest.mark.parametrize(("level", "sets"), [(1e3, 60), (1e3, 2), (1.0, 60)])
def test_the_variance_holds_with_steps_and_the_quiet_ones_count_most(level, sets):
    fall = np.repeat([1, 0.6, 0.35, 0.2], sets)
    field = fields(len(fall), (24, 24), level=level) * fall[:, None, None]
    amplitude = 3 * level**0.5 * fall**0.5
    frames = probed_frames(field, [0, 90], amplitude=amplitude, planet=1, photons=2)
    result = reduce(frames, probe_steps=sets)
    assert result.best.mask.mean() < 0.05
    for image in (result.ip2, result.best):
        pulls = ((image.data - 1) / np.sqrt(image.uncertainty.array))[~image.mask]
        assert (pulls.std(), pulls.mean()) == pytest.approx((1, 0), abs=0.2)
    assert result.best.data.std() < (0.7 if level > 1 else 1.05) * result.ip2.data.std()


def test_varying_starlight_is_no_step():
    wander = gaussian_filter1d(np.random.default_rng(3).normal(size=300), 10)
    light = np.repeat(1 + 0.15 * wander / wander.std(), 10)[:, None, None]
    frames = probed_frames(fields(300), [0, 90]) * light
    result = reduce(frames, corrected=False)
    assert result.best.meta["NSTEPS"] == 1
    gone = [n for fault in result.moments.ledger.faults for n in range(fault.first, fault.stop)]
    kept = np.delete(frames.reshape(300, 10, 12, 14), gone, axis=0).reshape(-1, 12, 14)
    np.testing.assert_allclose(result.ip2.data, paper_images(kept)[1], atol=1e-9)


def test_a_step_without_probes_is_left_out():
    amplitude = np.repeat([30, 0, 15], 2)
    result = reduce(
        probed_frames(fields(6), [0, 90], amplitude=amplitude, planet=PLANET), probe_steps=2
    )
    np.testing.assert_allclose(result.best.data, PLANET, atol=1e-8)
    assert (result.best.meta["NSETS"], result.best.meta["NDROPPED"]) == (4, 20)


@pytest.mark.parametrize("dimmed", [slice(40, 44), slice(100, None)])
def test_cloud_over_a_halo_that_the_probes_do_not_measure_is_no_step(dimmed):
    light = np.ones(128)
    light[dimmed] = 0.05
    frames = probed_frames(fields(128), [0, 90], planet=60) * np.repeat(light, 10)[:, None, None]
    result = reduce(np.random.default_rng(4).poisson(frames) * 1.0, corrected=False)
    assert result.best.meta["NSTEPS"] == 1
    assert "as under cloud" in result.notes[0]


def test_a_long_recording_is_surveyed_only_if_its_probes_jump(monkeypatch):
    monkeypatch.setattr("cdisan_reduce.engine.probe_steps._SMALL", 0)
    measured, levels = [], ProbeMeter.levels
    monkeypatch.setattr(
        ProbeMeter, "levels", lambda self, batch: measured.append(len(batch)) or levels(self, batch)
    )
    frames = probed_frames(fields(600), [0, 90], amplitude=np.linspace(20, 26, 600))
    assert reduce(frames, corrected=False).best.meta["NSTEPS"] == 1
    assert sum(measured) < 100
    frames = probed_frames(fields(600), [0, 90], amplitude=np.repeat([20, 26], [587, 13]))
    assert reduce(frames, step_images=True).steps.table["first_set"].tolist() == [0, 587]


def test_workers_follow_the_steps(tmp_path):
    _, frames = control_loop(3, 12, photons=5)
    write_cube(tmp_path / "raw.fits", frames, {"MODSEQ": ",".join(tags_for(2))})
    alone = reduce(tmp_path)
    np.testing.assert_allclose(reduce(tmp_path, workers=2).best.data, alone.best.data, atol=1e-9)


def test_derotation_follows_the_steps_and_turns_the_coherent_image_too():
    sky = {"center": (6, 5), "drift": False}
    turned = reduce(control_loop(3, 12)[1], angles=np.zeros(360), **sky)
    np.testing.assert_allclose(turned.best.data, PLANET, atol=1e-6)
    field = fields(20, static=1)
    turned = reduce(probed_frames(field, [0, 90], planet=PLANET), angles=np.full(200, 180.0), **sky)
    np.testing.assert_allclose(
        turned.coherent.data[:11, :13], abs(field[0, 10::-1, 12::-1]) ** 2, atol=1e-6
    )
