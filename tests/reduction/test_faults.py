"""Faults that would otherwise give a plausible, wrong image."""

from dataclasses import replace

import numpy as np
import pytest

from cdisan_reduce import InputError, Reducer, dq, merge, reduce
from cdisan_reduce.simulation import Scene
from support.oracle import paper_images
from support.recordings import PAPER, write_recording

CYCLES = {
    "paper": PAPER,
    "no halves": ("0", "1-", "1+", "2-", "2+"),
    "skips": tuple(tag for k in range(0, 10, 2) for tag in ("x", *PAPER[k : k + 2])),
}
every_cycle = pytest.mark.parametrize("cycle", CYCLES.values(), ids=CYCLES)


def scene(cycle=PAPER, **options):
    usual = {"shape": (20, 32), "regions": (10,), "intervals": 100, "planets": [], "seed": 5}
    return Scene(sequence=cycle, **(usual | options))


def without(frames, cycle, sets):
    return np.delete(frames.reshape(-1, len(cycle), 20, 32), sets, axis=0).reshape(-1, 20, 32)


def left_out(result):
    return [n for fault in result.moments.ledger.faults for n in range(fault.first, fault.stop)]


def assert_image_of(result, frames, cycle=PAPER):
    np.testing.assert_allclose(result.ip1.data, paper_images(frames, cycle)[0], atol=1e-8, rtol=0)


@every_cycle
@pytest.mark.parametrize(
    "options",
    [
        {"regions": (100, 10, 1, 0.1, 0.01), "intervals": 400},
        {"regions": (100,), "sets_per_t0": 1, "amplitude": 0.5, "intervals": 500},
        {"regions": (1e-3,), "read_noise": 0},
        {"static": 1, "amplitude": 1},
        {"jitter": 0.1, "amplitude": 5},
        {"noises": ["speckle"], "sets_per_t0": 10},
        {"shape": (3, 3)},
    ],
)
def test_clean_frames_are_left_alone(cycle, options):
    frames = scene(cycle, **options).frames()
    screened, plain = (
        reduce(frames, sequence=cycle, screening=on, corrected=False, allow_unprobed=True)
        for on in (True, False)
    )
    np.testing.assert_array_equal(screened.ip1.data, plain.ip1.data)
    np.testing.assert_array_equal(screened.ip1.flags, plain.ip1.flags)


@every_cycle
def test_a_cosmic_ray_costs_one_pixel_one_set(cycle):
    frames = scene(cycle).frames()
    rng = np.random.default_rng(1)
    when = rng.choice(np.flatnonzero(np.array(cycle * 200) != "x"), 40)
    where = (when, *np.divmod(rng.choice(640, 40, replace=False), 32))
    hit, blank = frames.copy(), frames.copy()
    hit[where] += 1000 if len(cycle) > 5 else 30_000
    blank[where] = np.nan
    result = reduce(hit, sequence=cycle)
    assert_image_of(result, blank, cycle)
    np.testing.assert_array_equal(result.ip1.flags, np.isnan(blank).any(axis=0) * dq.OUTLIER)
    assert (result.ip1.meta["NHITS"], result.ip1.meta["NSETS"]) == (40, 200)


@pytest.mark.parametrize(("level", "option"), [(65535, None), (4095, 4095)])
def test_saturated_pixels_and_frames(level, option):
    frames = np.rint(scene().frames() + 100)
    frames[55] = frames[1002:1004, 3, 4] = np.nan
    result = reduce(np.nan_to_num(frames, nan=level).astype(np.uint16), saturation=option)
    assert_image_of(result, frames)
    assert (result.ip1.flags == dq.SATURATED).all()


@every_cycle
def test_every_wrong_start_is_repaired(cycle):
    frames = scene(cycle, intervals=40).frames()
    for start in range(1, len(cycle)):
        right = reduce(frames[start:], sequence=cycle, start=start, corrected=False)
        found = reduce(frames[start:], sequence=cycle, corrected=False)
        np.testing.assert_allclose(found.ip1.data, right.ip1.data, atol=1e-9, rtol=0)
        assert found.moments.n_dropped == right.moments.n_dropped
        assert f"at place {start} " in found.notes[0]


def test_a_wrong_start_shows_in_very_faint_light():
    frames = scene(regions=(0.01,), intervals=400).frames()
    assert "at place 1 " in reduce(frames[1:], corrected=False).notes[0]


@pytest.mark.parametrize(
    ("cycle", "flags"), [*((cycle, ()) for cycle in CYCLES.values()), (PAPER, ("--workers", 2))]
)
def test_slips_without_a_counter_are_found_and_repaired(cdisan, tmp_path, cycle, flags):
    length, frames = len(cycle), scene(cycle).frames()
    kept = np.delete(frames, [50 * length + 3, 120 * length + 1, 120 * length + 2], axis=0)
    write_recording(tmp_path / "raw", kept, "untagged", cycle=cycle, cuts=[100 * length])
    for timing in tmp_path.glob("raw/*.txt"):
        timing.unlink()
    status, _, log = cdisan(
        "reduce", tmp_path / "raw", "-o", tmp_path / "out", "--sequence", ",".join(cycle), *flags
    )
    assert status == 0
    assert log.count("The cycle slipped near frame") == 2
    assert "of cam_0.fits" in log
    assert "of cam_1.fits" in log
    result = merge(tmp_path / "out")
    gone = {50, 120, *left_out(result)}
    assert gone <= {*range(48, 53), *range(118, 123)}
    assert_image_of(result, without(frames, cycle, list(gone)), cycle)


def test_exchanging_plus_and_minus_is_harmless():
    frames = scene().frames()
    result = reduce(frames, sequence="0a,0b,1-a,1-b,1+a,1+b,2-a,2-b,2+a,2+b")
    assert_image_of(result, frames)
    assert not any("step" in note or "start" in note for note in result.notes)


@pytest.mark.parametrize(
    ("true", "stated", "message"),
    [
        (PAPER, PAPER[:4] + PAPER[6:8] + PAPER[4:6] + PAPER[8:], "two signs of one probe"),
        (PAPER, PAPER[::2] + PAPER[1::2], "beyond doubt"),
        (PAPER, CYCLES["no halves"], "sequence"),
        # With two unprobed frames a cycle, two shifts fit equally well.
        ("1+,1-,0,2+,2-,0", "0,1+,1-,0,2+,2-", "beyond doubt"),
    ],
)
def test_doubt_is_refused(true, stated, message):
    with pytest.raises(InputError, match=message):
        reduce(scene(true).frames(), sequence=stated)


def test_wrong_tags_in_the_files_are_refused(cdisan, tmp_path):
    write_recording(tmp_path / "raw", scene().frames()[2:], "table")
    status, _, message = cdisan("reduce", tmp_path / "raw", "-o", tmp_path / "out")
    assert status == 1
    assert "begins with 1+a, not 0a" in message
    assert not (tmp_path / "out").exists()


def test_a_stream_that_slips_is_reported_and_can_be_restarted():
    frames = scene().frames()
    reducer = Reducer()
    reducer.add(frames[:1003])
    with pytest.raises(InputError, match="out of step"):
        reducer.add(frames[1004:])
    reducer = Reducer()
    reducer.add(frames[:1003])
    reducer.add(frames[1004:], start=4)
    result = reducer.result()
    assert_image_of(result, without(frames, PAPER, [100]))
    assert result.moments.n_dropped == 9


@every_cycle
def test_an_open_loop_and_cloud_are_dropped_and_counted(tmp_path, cycle):
    length, clear = len(cycle), scene(cycle)
    frames = clear.frames()
    flare = replace(clear, regions=(100,), amplitude=1e-3, intervals=15, seed=6).frames()
    frames[: 30 * length] += flare
    frames[140 * length : 165 * length] *= 0.4
    write_recording(tmp_path, frames + 1000, cycle=cycle)
    result = reduce(tmp_path)
    gone = left_out(result)
    assert {*range(30), *range(140, 165)} <= set(gone)
    assert len(gone) <= 58
    assert_image_of(result, without(frames + 1000, cycle, gone), cycle)
    meta = result.ip1.meta
    assert (meta["NSETS"], meta["NBADSETS"]) == (200 - len(gone), len(gone))
    assert meta["NDROPPED"] == len(gone) * (length - cycle.count("x"))
    assert "loop opens: sets 0 to 30 (from frame" in result.notes[0]
    assert "cloud" in result.notes[1]


def test_a_drifting_probe_amplitude_is_not_taken_for_cloud():
    amplitudes = np.linspace(2.5, 1.5, 5)
    parts = [scene(amplitude=a, intervals=32, seed=k).frames() for k, a in enumerate(amplitudes)]
    assert reduce(np.concatenate(parts), corrected=False).moments.n_sets == 320


@pytest.mark.parametrize("fault", ["open loop", "cloud"])
def test_a_fault_that_fills_most_of_the_recording(fault):
    frames = scene(intervals=200).frames()
    flare = scene(regions=(200,), intervals=130, amplitude=2 / 20**0.5, seed=6).frames()
    frames[600:3200] = flare if fault == "open loop" else frames[600:3200] * 0.3
    gone = left_out(reduce(frames, corrected=False))
    assert set(range(60, 320)) <= set(gone) <= set(range(59, 321))
