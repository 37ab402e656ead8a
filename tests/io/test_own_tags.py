"""The table and split layouts, where frames carry their own tags."""

import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce import InputError
from cdisan_reduce.io.cards import Cards
from cdisan_reduce.sources.recording import open_recording
from support.recordings import (
    MJD_START,
    PAPER,
    first_frames,
    indexed_frames,
    read_sets,
    tag_columns,
    write_cube,
)

FIVE = ("0", "1+", "1-", "2+", "2-")
LAB = ("0", "1-", "1+", "2-", "2+")
ODD = ("2-", "0", "1+", "2+", "1-")


def table(folder, tags, *, lost=(), cuts=(), **columns):
    """Write tagged frames that hold their index, and open them."""
    kept = np.setdiff1d(np.arange(len(tags)), lost)
    columns = {name: np.array(values) for name, values in (tag_columns(tags) | columns).items()}
    for index, rows in enumerate(np.split(kept, cuts)):
        own = {name: values[rows] for name, values in columns.items()}
        write_cube(folder / f"t{index}.fits", indexed_frames(len(tags))[rows], table=own)
    return open_recording(folder)


def values(recording):
    return read_sets(recording)[1][:, :, 0, 0].tolist()


def shuffled(n):
    rng = np.random.default_rng(3)
    return np.concatenate([rng.permutation(FIVE) for _ in range(n)]).tolist()


def in_paper_order(tags, numbers):
    return [[5 * n + tags[5 * n : 5 * n + 5].index(tag) for tag in FIVE] for n in numbers]


@pytest.mark.parametrize("n", [1, 2, 3, 12])
@pytest.mark.parametrize(
    "cycle", [PAPER, ODD, FIVE[2:] + FIVE[:2], ("x", *LAB), tuple(np.repeat(ODD, 2).tolist())]
)
def test_a_table_without_setid_shows_its_cycle(tmp_path, cycle, n):
    recording = table(tmp_path, cycle * n)
    assert (recording.cycle, recording.timed, recording.n_dropped) == (cycle, True, 0)
    assert first_frames(recording) == {i: len(cycle) * i + (cycle[0] == "x") for i in range(n)}


@pytest.mark.parametrize("start", range(1, 10))
def test_a_table_without_setid_may_begin_within_a_set(tmp_path, start):
    recording = table(tmp_path, (PAPER * 6)[start:])
    assert recording.cycle == PAPER
    assert first_frames(recording) == {n: 10 * n - start for n in range(1, 6)}


@pytest.mark.parametrize("lost", [[5], [9], [6, 7, 8], [9, 10], [1, 12, 23]])
def test_the_tags_alone_show_lost_frames(tmp_path, lost):
    recording = table(tmp_path, ODD * 8, lost=lost, cuts=[17])
    whole = sorted(set(range(8)) - {index // 5 for index in lost})
    assert values(recording) == [list(range(5 * n, 5 * n + 5)) for n in whole]
    assert recording.n_dropped == 40 - len(lost) - 5 * len(whole)


@pytest.mark.parametrize("column", ["FRAMENUM", "MJD"])
def test_a_counter_or_times_show_the_loss_of_a_whole_cycle(tmp_path, column):
    stamps = np.arange(40) if column == "FRAMENUM" else MJD_START + np.arange(40) / 86400
    recording = table(tmp_path, ODD * 8, lost=range(7, 12), **{column: stamps})
    assert list(first_frames(recording).values()) == [0, 15, 20, 25, 30, 35]


def test_a_counter_that_restarts_in_each_file_breaks_no_set(tmp_path):
    recording = table(tmp_path, ODD * 4, cuts=[7], FRAMENUM=[*range(7), *range(13)])
    assert (recording.n_sets, recording.n_dropped) == (4, 0)


@pytest.mark.parametrize("columns", [{}, {"SETID": np.arange(60) // 5}], ids=["bare", "SETID"])
def test_an_order_that_varies_gives_the_papers_cycle(tmp_path, columns):
    tags = shuffled(12)
    recording = table(tmp_path, tags, cuts=[23], **columns)
    assert (recording.cycle, recording.timed) == (FIVE, False)
    assert not next(recording.batches()).timed
    assert values(recording) == in_paper_order(tags, range(12))


def test_orders_that_alternate_are_not_one_long_cycle(tmp_path):
    tags = list(FIVE + FIVE[::-1]) * 4
    assert values(table(tmp_path, tags)) == in_paper_order(tags, range(8))


def test_a_varying_order_with_a_lost_frame_needs_a_counter(tmp_path):
    tags = shuffled(12)
    with pytest.raises(InputError, match=r"order of tags varies.*SETID"):
        table(tmp_path, tags, lost=[12])
    recording = table(tmp_path, tags, lost=[12], FRAMENUM=np.arange(60))
    assert values(recording) == in_paper_order(tags, [0, 1, *range(3, 12)])


@pytest.mark.parametrize(
    ("setid", "numbers"),
    [
        ([7, 8, 11, 12], [0, 1, 4, 5]),
        ([0, 1, 0, 1], [0, 1, 2, 3]),
        ([0, 500, 1000, 2000], [0, 1, 2, 4]),
        ([3, 3, 3, 3], [0, 1, 2, 3]),
    ],
    ids=["gap", "restart", "steps", "constant"],
)
def test_setid_numbers_the_sets(tmp_path, setid, numbers):
    recording = table(tmp_path, ODD * 4, SETID=np.repeat(setid, 5))
    assert first_frames(recording) == dict(zip(numbers, [0, 5, 10, 15], strict=True))


@pytest.mark.parametrize("cuts", [(), (4, 8, 12, 16)])
def test_rows_sorted_by_tag_are_joined_by_setid(tmp_path, cuts):
    recording = table(tmp_path, np.repeat(FIVE, 4).tolist(), cuts=cuts, SETID=[3, 4, 5, 6] * 5)
    assert values(recording) == [list(range(n, 20, 4)) for n in range(4)]
    assert not recording.timed


def test_a_set_with_a_surplus_frame_averages_it(tmp_path):
    tags = [*FIVE, "0", "1+", "1+", "1-", "2+", "2-", *FIVE]
    recording = table(tmp_path, tags, SETID=[0] * 5 + [1] * 6 + [2] * 5)
    assert values(recording) == [[0, 1, 2, 3, 4], [5, 6.5, 8, 9, 10], [11, 12, 13, 14, 15]]
    assert recording.n_dropped == 0


@pytest.mark.parametrize("with_setid", [True, False])
def test_a_long_table_is_planned_in_pieces(tmp_path, with_setid):
    n, lost = 15_000, [32_767, 40_001]
    columns = {"SETID": np.arange(5 * n) // 5} if with_setid else {}
    recording = table(tmp_path, LAB * n, lost=lost, cuts=[50_003], **columns)
    assert first_frames(recording) == {i: 5 * i for i in range(n) if i not in (6553, 8000)}
    assert recording.n_dropped == 8


def test_columns_in_any_case_type_and_spelling(tmp_path):
    columns = {"modstate": np.repeat([0, 1, -1, 2, -2], 2), "Halfexp": [1, 2] * 5}
    write_cube(tmp_path / "a.fits", indexed_frames(10), table=columns)
    assert open_recording(tmp_path).cycle == PAPER
    columns = {
        "DM": [" flat", "+1 ", "M1", "2+", "-2", "X"],
        "PARANG": [178, 179, 180, -179, -178, 0],
    }
    write_cube(tmp_path / "a.fits", indexed_frames(6), table=columns)
    cards = Cards(state="DM", spellings={"flat": "0", "m1": "1-"})
    recording = open_recording(tmp_path, cards=cards)
    assert recording.cycle[:5] == FIVE
    np.testing.assert_allclose(recording.set_angles()[1], [180])


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        (FIVE[:4] * 3, "missing state: no frame is tagged 2-"),
        (("x",) * 3, "missing state"),
        ((*PAPER[:9], "2-"), "some frames have a half, but not those tagged 2-"),
        ((*FIVE, "3*"), r"t0.fits: row 6 of FRAMES: '3\*' is not a tag"),
    ],
)
def test_table_errors(tmp_path, tags, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path, tags)


def test_a_table_needs_one_row_for_each_frame(tmp_path):
    write_cube(tmp_path / "a.fits", indexed_frames(6), table=tag_columns(FIVE))
    with pytest.raises(InputError, match="5 rows for 6 frames"):
        open_recording(tmp_path)


def split(folder, *files, **options):
    """Write a file for each (name, tag, indices that its frames hold, cards), and open them."""
    for name, tag, indices, cards in files:
        frames = indexed_frames(200)[indices]
        write_cube(folder / f"{name}.fits", frames, {"MODSTATE": tag} | cards)
    return open_recording(folder, **options)


def second(index):
    return {"MJD-OBS": MJD_START + index / 86400}


def test_nth_frames_pair_in_natural_order_and_the_rest_are_dropped(tmp_path):
    files = [(f"{tag}_all", tag, slice(i, 15, 5), {}) for i, tag in enumerate(FIVE) if i]
    files += [("0_9", 0, [0], {}), ("0_10", " 0", [5, 10, 15, 20], {})]
    recording = split(tmp_path, *files)
    assert values(recording) == np.arange(15).reshape(3, 5).tolist()
    assert (recording.n_dropped, recording.timed) == (2, False)
    assert "unequal numbers of frames" in recording.notes[0]
    assert open_recording(tmp_path, sequence=LAB).timed
    assert values(open_recording(tmp_path, sequence=LAB))[0] == [0, 2, 1, 4, 3]


def test_setid_orders_files_and_bridges_gaps(tmp_path):
    files = [(f"{tag}_all", tag, slice(i, 25, 5), {"SETID": 10}) for i, tag in enumerate(FIVE) if i]
    files += [("b", "0", [0, 5], {"SETID": 10}), ("a", "0", [15, 20], {"SETID": 13})]
    recording = split(tmp_path, *files)
    assert first_frames(recording) == {0: 0, 1: 5, 3: 15, 4: 20}
    assert values(recording)[2] == [15, 16, 17, 18, 19]
    assert recording.n_dropped == 4


@pytest.mark.parametrize("setid", [lambda b, i: b, lambda b, i: 5 * b + i], ids=["cubes", "files"])
def test_a_setid_that_counts_something_else_gives_the_order(tmp_path, setid):
    files = [
        (f"{9 - b}_{tag}", tag, slice(15 * b + i, 15 * b + 15, 5), {"SETID": setid(b, i)})
        for b in range(2)
        for i, tag in enumerate(FIVE)
    ]
    assert values(split(tmp_path, *files)) == np.arange(30).reshape(6, 5).tolist()


def test_frames_that_share_tag_and_setid_are_repeats(tmp_path):
    tags = np.repeat(FIVE, 2).tolist() * 3
    files = [(f"f{i}", tag, i, {"SETID": i // 10}) for i, tag in enumerate(tags) if i != 13]
    recording = split(tmp_path, *files)
    assert recording.cycle == tuple(tags[:10])
    assert values(recording) == [list(range(10)), list(range(20, 30))]


def test_a_setid_that_restarts_needs_times(tmp_path):
    files = [(f"f{i}", tag, i, {"SETID": i // 5 % 2}) for i, tag in enumerate(FIVE * 4)]
    with pytest.raises(InputError, match="repeats within a set or two recordings"):
        split(tmp_path, *files)
    files = [(name, tag, i, cards | second(i)) for name, tag, i, cards in files]
    assert values(split(tmp_path, *files)) == np.arange(20).reshape(4, 5).tolist()


@pytest.mark.parametrize("stamp", [second, lambda i: {"FRAMENO": i}], ids=["time", "counter"])
def test_single_frames_show_their_order_and_a_lost_one_shifts_no_others(tmp_path, stamp):
    files = [(f"{tag}_{99 - i}", tag, i, stamp(i)) for i, tag in enumerate(ODD * 5) if i != 7]
    recording = split(tmp_path, *files)
    assert (recording.cycle, recording.timed, recording.n_dropped) == (ODD, True, 4)
    assert values(recording) == [list(range(5 * n, 5 * n + 5)) for n in (0, 2, 3, 4)]
    with pytest.raises(InputError, match="sequence is given as"):
        open_recording(tmp_path, sequence=FIVE)


def test_bursts_of_one_tag_pair_their_nth_frames_across_a_loss(tmp_path):
    tags = np.repeat(ODD, 2).tolist() * 5
    recording = split(tmp_path, *[(i, tag, i, second(i)) for i, tag in enumerate(tags) if i != 13])
    assert list(first_frames(recording).values()) == [0, 1, 20, 21, 30, 31, 40, 41]
    assert np.nanmax(read_sets(recording)[1][2]) == 28


@pytest.mark.parametrize(("apart", "cycle"), [(1, ODD), (4, FIVE)], ids=["in turn", "in blocks"])
def test_cubes_are_timed_only_if_they_were_filled_in_turn(tmp_path, apart, cycle):
    files = [
        (tag, tag, slice(i, 20, 5), second(i * apart) | {"EXPTIME": 1}) for i, tag in enumerate(ODD)
    ]
    recording = split(tmp_path, *files)
    assert (recording.cycle, recording.timed) == (cycle, apart == 1)
    assert values(recording)[1] == [5 + ODD.index(tag) for tag in cycle]


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_extensions_of_one_file(tmp_path, name):
    hdus = [fits.PrimaryHDU(header=fits.Header({"SETID": 4, "OBJECT": "star"}))]
    for block in range(2):
        for i, tag in enumerate(PAPER):
            cards = {"MODSTATE": tag[:-1], "HALFEXP": 1 + (tag[-1] == "b")}
            data = indexed_frames(40)[20 * block + i : 20 * block + 20 : 10]
            hdus.append(fits.ImageHDU(data, fits.Header(cards)))
    fits.HDUList([*hdus, fits.ImageHDU(np.ones((2, 2)), name="ERR")]).writeto(tmp_path / name)
    recording = open_recording(tmp_path)
    assert values(recording) == np.arange(40).reshape(4, 10).tolist()
    assert (recording.header["OBJECT"], recording.notes) == ("star", ())


def test_split_errors(tmp_path):
    files = [(tag, tag, [i], {}) for i, tag in enumerate(FIVE)]
    with pytest.raises(InputError, match=r"missing state: no frame is tagged 2\+, 2-"):
        split(tmp_path, *files[:3])
    with pytest.raises(InputError, match="no SETID, although other files have"):
        split(tmp_path, *files[:4], ("2-", "2-", [4], {"SETID": 1}))
    with pytest.raises(InputError, match=r"2-\.fits: 'c' is not a half"):
        split(tmp_path, ("2-", "2-", [4], {"HALFEXP": "c"}))
    with pytest.raises(InputError, match="no slip can be repaired"):
        split(tmp_path, *files, slips=[(1, 1)])
