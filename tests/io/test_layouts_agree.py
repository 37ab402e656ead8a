import pickle

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from cdisan_reduce.sources.recording import open_recording
from support.recordings import (
    COMPRESSIONS,
    LAYOUTS,
    PAPER,
    numbered_frames,
    read_sets,
    write_recording,
)

CYCLES = [
    PAPER,
    ("0", "1-", "1+", "2-", "2+"),
    ("2-b", "0a", "1+b", "1-a", "2+a", "0b", "1+a", "2-a", "1-b", "2+b"),
    ("x", "0", "x", "1+", "1-", "x", "x", "2+", "2-"),
    ("0", "0", "1+", "1+", "1-", "1-", "2+", "2+", "2-", "2-", "x"),
    ("0", "1+", "1-", "0", "2+", "2-"),
]
DTYPES = ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"]


def expected_sets(frames, cycle, start=0, lost=()):
    """The numbers and frames of the complete sets, and the number of frames dropped."""
    sets = {}
    for index, frame in enumerate(frames):
        number, place = divmod(index + start, len(cycle))
        if index not in lost and cycle[place] != "x":
            sets.setdefault(number, []).append(frame)
    size = len(cycle) - cycle.count("x")
    whole = {number: members for number, members in sets.items() if len(members) == size}
    dropped = sum(len(members) for members in sets.values()) - size * len(whole)
    return list(whole), np.array(list(whole.values()), dtype=float), dropped


def by_tag(values, cycle):
    """The frames that are not skipped, sorted by tag, then by value."""
    tags = [tag for tag in cycle if tag != "x"]
    if values.shape[1] > len(tags):
        values = values[:, [tag != "x" for tag in cycle]]
    return np.concatenate(
        [np.sort(values[:, np.array(tags) == t], 1) for t in sorted(set(tags))], 1
    )


def opened(folder, layout, cycle, start=0):
    options = {"sequence": cycle, "start": start} if layout == "untagged" else {}
    return open_recording(folder, **options)


@pytest.mark.parametrize("cycle", CYCLES, ids=",".join)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_finds_the_cycle_and_its_sets(tmp_path, layout, cycle):
    frames = numbered_frames(24 * len(cycle))
    write_recording(tmp_path, frames, layout, cycle=cycle, cuts=[12 * len(cycle)])
    recording = opened(tmp_path, layout, cycle)
    numbers, values = read_sets(recording)
    assert (recording.layout, recording.n_sets, recording.n_dropped) == (layout, 24, 0)
    assert recording.notes == ()
    assert recording.timed
    assert recording.cycle == cycle
    used = [tag != "x" for tag in cycle]
    np.testing.assert_array_equal(numbers, np.arange(24))
    np.testing.assert_array_equal(values[:, used], frames.reshape(24, -1, 3, 4)[:, used])


@pytest.mark.parametrize("compression", COMPRESSIONS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_data_type_and_compression(tmp_path, dtype, compression):
    rng = np.random.default_rng(1)
    if dtype[0] == "f":
        frames = rng.normal(size=(30, 5, 7)).astype(dtype)
        frames[3, 1, :3] = np.nan, np.inf, -np.inf
    else:
        info = np.iinfo(dtype)
        frames = rng.integers(info.min, info.max, (30, 5, 7), dtype, endpoint=True)
    write_recording(tmp_path, frames, cuts=[13], compression=compression, extension=dtype < "i4")
    values = read_sets(open_recording(tmp_path))[1]
    np.testing.assert_array_equal(values.reshape(frames.shape), frames.astype(float))


@settings(max_examples=40, phases=[Phase.generate])
@given(data=st.data(), layout=st.sampled_from(LAYOUTS), cycle=st.sampled_from(CYCLES))
def test_any_cuts_and_losses_give_the_same_sets(tmp_path_factory, data, layout, cycle):
    length = len(cycle)
    n = data.draw(st.integers(9 * length, 11 * length))
    start = data.draw(st.integers(0, length - 1))
    cuts = data.draw(st.lists(st.integers(1, n - 1), max_size=2))
    bursts = st.tuples(st.integers(1, n - 1), st.sampled_from([1, 2, length]))
    lost = {a + i for a, size in data.draw(st.lists(bursts, max_size=2)) for i in range(size)}
    frames = numbered_frames(n)
    folder = tmp_path_factory.mktemp("any")
    write_recording(folder, frames, layout, cycle=cycle, start=start, cuts=cuts, lost=sorted(lost))
    numbers, values, dropped = expected_sets(frames, cycle, start, lost)

    recording = opened(folder, layout, cycle, start)
    found, read = read_sets(recording, max_sets=data.draw(st.integers(1, 5)))
    assert (recording.n_sets, recording.n_dropped) == (len(numbers), dropped)
    np.testing.assert_array_equal(np.diff(found), np.diff(numbers))
    np.testing.assert_array_equal(by_tag(read, recording.cycle), by_tag(values, cycle))

    for number in range(recording.span + 2):
        assert recording.sets_before(number) == (found < number).sum()

    middle = data.draw(st.integers(0, recording.span))
    parts = [recording.part(0, middle), recording.part(middle, recording.span)]
    parts = [pickle.loads(pickle.dumps(part)) for part in parts]
    assert sum(part.n_sets for part in parts) == recording.n_sets
    assert sum(part.n_dropped for part in parts) == recording.n_dropped
    joined = np.concatenate([batch.physical() for part in parts for batch in part.batches()])
    np.testing.assert_array_equal(joined, read)
