"""No way of storing, cutting or adding the same frames changes the images."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdisan_reduce import Reducer, merge, reduce
from cdisan_reduce.engine.preparation import prepare
from cdisan_reduce.engine.steps import equip
from cdisan_reduce.settings.schema import Settings
from cdisan_reduce.simulation import Scene
from support.recordings import COMPRESSIONS, LAYOUTS, PAPER, write_recording

SETS = 200
cuts = st.lists(st.integers(1, 10 * SETS - 1), max_size=6, unique=True).map(sorted)


@cache
def recording():
    scene = Scene(shape=(23, 35), regions=(10,), intervals=SETS // 2, planets=[], read_noise=2)
    frames = np.rint(scene.frames() + 500)
    frames[777, 3, 4] += 20_000
    return frames, reduce(frames)


def assert_same(result, *, variance=True):
    whole = recording()[1]
    assert (result.moments.n_sets, result.moments.ledger.hits) == (SETS, 1)
    for name in ("ip1", "ip2", "ip_corrected"):
        ours, theirs = getattr(result, name), getattr(whole, name)
        np.testing.assert_allclose(ours.data, theirs.data, rtol=0, atol=1e-6)
        np.testing.assert_array_equal(ours.flags, theirs.flags)
        if variance:
            np.testing.assert_allclose(ours.uncertainty.array, theirs.uncertainty.array, rtol=2e-3)


@settings(max_examples=16)
@given(
    cuts=cuts,
    layout=st.sampled_from(LAYOUTS),
    dtype=st.sampled_from(["u2", "i2", "i4", "u4", "i8", "f4", "f8"]),
    compression=st.sampled_from([*COMPRESSIONS[:2], None]),
    threads=st.integers(1, 3),
)
def test_files(cuts, layout, dtype, compression, threads):
    with tempfile.TemporaryDirectory() as folder:
        frames = recording()[0].astype(dtype)
        compression = None if layout == "untagged" else compression
        write_recording(Path(folder), frames, layout, cuts=cuts, compression=compression)
        assert_same(reduce(folder, sequence=PAPER, threads=threads))


@settings(max_examples=10)
@given(cuts=cuts)
def test_batches(cuts):
    reducer = Reducer()
    for index, batch in enumerate(np.split(recording()[0], cuts)):
        batch = batch.astype("u2" if index % 2 else "f4")
        reducer.add(batch)
        batch[:] = 0
        if index == 1 and cuts[1:2] > [20]:
            reducer.result()
    assert_same(reducer.result())


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recording")
    write_recording(folder, recording()[0], cuts=(555,))
    return equip(prepare(folder, Settings()))


@settings(max_examples=10)
@given(order=st.permutations(range(0, SETS, 32)))
def test_parts_of_one_recording_in_any_order(job, order):
    parts = [job.part(n, n + 32).accumulate(n, n + 32) for n in order]
    assert_same(job.finish(sum(parts[:3]) + sum(parts[3:])))


@settings(max_examples=5)
@given(order=st.permutations(range(4)))
def test_parts_reduced_apart_in_any_order(order):
    parts = [reduce(part) for part in np.split(recording()[0], [330, 1000, 1570])]
    assert_same(merge([parts[index] for index in order]), variance=False)


def test_threads_share_out_a_large_frame_without_changing_a_bit():
    frames = np.tile(recording()[0][:640], (1, 3, 3)).astype("u2")
    one, three = (reduce(frames, threads=n).moments for n in (1, 3))
    for name, total in one.sums.items():
        np.testing.assert_array_equal(total, three.sums[name])
    np.testing.assert_array_equal(one.windows.sums, three.windows.sums)
