"""The interleaved and untagged layouts: starts, counters, timing files and slips."""

import numpy as np
import pytest

from cdisan_reduce import InputError
from cdisan_reduce.io.cards import Cards
from cdisan_reduce.sources.recording import open_recording
from support.recordings import (
    INTERVAL,
    MJD_START,
    UNIX_START,
    first_frames,
    indexed_frames,
    timing_text,
    write_cube,
)

FIVE = "0,1+,1-,2+,2-"


def logged(folder, *counters, times=None, names=None, cards=None, **options):
    """Write one cube and timing file for each list of counters. Frames hold their index."""
    first = 0
    for index, counts in enumerate(counters):
        n = counts if isinstance(counts, int) else len(counts)
        name = names[index] if names else f"cam_{index}"
        write_cube(folder / f"{name}.fits", indexed_frames(n, first), cards and cards[index])
        if not isinstance(counts, int):
            stamps = None if times is None else UNIX_START + INTERVAL * np.array(times[index])
            (folder / f"{name}.txt").write_text(timing_text(counts, stamps, **options))
        first += n


def sets(folder, **options):
    recording = open_recording(folder, **{"sequence": FIVE} | options)
    return first_frames(recording), recording.n_dropped


def notes(folder):
    return " ".join(open_recording(folder, sequence=FIVE).notes)


@pytest.mark.parametrize("columns", [6, 7])
def test_jumps_within_and_between_files(tmp_path, columns):
    logged(tmp_path, [*range(7), *range(8, 17)], range(22, 36), columns=columns)
    assert sets(tmp_path) == ({0: 0, 2: 9, 5: 19, 6: 24}, 10)
    assert "6 lost" in notes(tmp_path)


def test_a_loss_of_exactly_one_cycle_pairs_nothing(tmp_path):
    logged(tmp_path, [*range(7), *range(12, 20)])
    assert sets(tmp_path) == ({0: 0, 3: 10}, 5)


def test_skip_frames_are_neither_needed_nor_counted(tmp_path):
    logged(tmp_path, [*range(6), *range(7, 14), *range(15, 20)])
    assert sets(tmp_path, sequence="x," + FIVE) == ({0: 1, 1: 6}, 5)


def test_a_long_pause_costs_nothing(tmp_path):
    logged(tmp_path, range(5), range(10**9, 10**9 + 5))
    recording = open_recording(tmp_path, sequence=FIVE)
    assert first_frames(recording) == {0: 0, 2 * 10**8: 5}
    assert recording.sets_before(recording.span) == 2


@pytest.mark.parametrize(
    ("counters", "expected"),
    [
        ([[0, 1, 2, 2, 3, 4, 5, 6, 7, 8, 9]], [[0, 1, 2, 4, 5], [6, 7, 8, 9, 10]]),
        ([range(5), range(4, 10)], [[0, 1, 2, 3, 4], [6, 7, 8, 9, 10]]),
        ([range(7), range(4, 10)], [[0, 1, 2, 3, 4], [5, 6, 10, 11, 12]]),
        ([[0, 1, 2, 3, 5, 5, 6, 7, 8, 9]], [[5, 6, 7, 8, 9]]),
        ([[0, 1, 2, 3, 4, 4, 6, 7, 8, 9]], [[0, 1, 2, 3, 4]]),
    ],
    ids=["inside", "at a boundary", "overlapping files", "read late", "read early"],
)
def test_repeated_counts_are_dropped(tmp_path, counters, expected):
    logged(tmp_path, *counters)
    recording = open_recording(tmp_path, sequence=FIVE)
    found = np.concatenate([batch.physical()[:, :, 0, 0] for batch in recording.batches()])
    assert found.tolist() == expected
    assert recording.n_dropped == recording.n_frames - 5 * len(expected)
    assert "repeats" in notes(tmp_path)


def test_a_reset_that_the_times_bridge(tmp_path):
    logged(tmp_path, range(100, 107), range(8), times=[range(7), range(7, 15)])
    assert sets(tmp_path) == ({0: 0, 1: 5, 2: 10}, 0)
    assert "resets" in notes(tmp_path)


def test_a_sixteen_bit_counter_wraps_while_frames_are_lost(tmp_path):
    ticks = [*range(65530, 65535), *range(65537, 65545)]
    logged(tmp_path, [tick % 65536 for tick in ticks], times=[ticks])
    assert sets(tmp_path) == ({0: 0, 2: 8}, 3)


def test_a_reset_after_a_pause_is_ambiguous_until_something_gives_the_place(tmp_path):
    counters, times = (range(100, 107), range(8)), [range(7), range(500, 508)]
    logged(tmp_path, *counters, times=times)
    with pytest.raises(InputError, match=r"cam_1.*resets from 106 to 0.*`start`"):
        sets(tmp_path)
    # The place after the reset is the one that was due, and still no set spans the pause.
    assert sets(tmp_path, slips=[(7, 2)]) == ({0: 0, 3: 10}, 5)
    logged(tmp_path, *counters, times=times, cards=[{}, {"MODSTART": 2}])
    assert sets(tmp_path) == ({0: 0, 3: 10}, 5)


def test_two_cameras_in_one_folder_are_refused(tmp_path):
    logged(tmp_path, range(10), range(10), names=["left_1", "right_1"])
    with pytest.raises(InputError, match="other cameras"):
        sets(tmp_path)


def test_a_constant_counter_is_no_counter(tmp_path):
    logged(tmp_path, [0] * 8, [0] * 7, times=[range(8), range(8, 15)])
    assert sets(tmp_path) == ({0: 0, 1: 5, 2: 10}, 0)


@pytest.mark.parametrize("text", [None, "", "# nothing was logged\n"])
def test_a_cube_without_timing_is_kept_only_if_the_next_counter_confirms_it(tmp_path, text):
    logged(tmp_path, range(7), 6, range(13, 20))
    if text is not None:
        (tmp_path / "cam_1.txt").write_text(text)
    assert sets(tmp_path) == ({0: 0, 1: 5, 2: 10, 3: 15}, 0)
    (tmp_path / "cam_2.txt").write_text(timing_text(range(14, 21)))
    assert sets(tmp_path) == ({0: 0, 3: 14}, 10)


def test_a_timing_file_cut_anywhere_in_its_last_line(tmp_path):
    logged(tmp_path, range(1000, 1007), range(1007, 1015))
    text = (tmp_path / "cam_0.txt").read_text()
    for cut in range(1, 100):
        (tmp_path / "cam_0.txt").write_text(text[:-cut])
        assert sets(tmp_path) == ({0: 0, 1: 5, 2: 10}, 0)


@pytest.mark.parametrize("compression", ["gzip", "rice"])
def test_the_timing_file_of_a_compressed_cube_is_found(tmp_path, compression):
    write_cube(tmp_path / "a.fits", indexed_frames(9), compression=compression)
    (tmp_path / "a.txt").write_text(timing_text([0, *range(2, 10)]))
    assert sets(tmp_path) == ({1: 4}, 4)


def test_times_order_files_whatever_their_names(tmp_path):
    logged(tmp_path, range(7), range(7, 15), names=["z", "a"])
    assert sets(tmp_path) == ({0: 0, 1: 5, 2: 10}, 0)


def test_a_counter_card_on_each_frame(tmp_path):
    for index, count in enumerate([*range(7), *range(8, 15)]):
        write_cube(tmp_path / f"f{index}.fits", indexed_frames(1, index)[0], {"FRAMENO": count})
    assert sets(tmp_path) == ({0: 0, 2: 9}, 4)


def test_a_card_that_counts_files_is_not_taken_for_a_frame_counter(tmp_path):
    logged(tmp_path, 7, 4, 4, cards=[{"FRAMENO": index} for index in range(3)])
    assert sets(tmp_path) == ({0: 0, 1: 5, 2: 10}, 0)


def test_a_table_without_tags_still_gives_the_counter(tmp_path):
    table = {"FRAMENUM": [0, *range(2, 10)]}
    write_cube(tmp_path / "a.fits", indexed_frames(9), {"MODSEQ": FIVE}, table=table)
    assert sets(tmp_path, sequence=None) == ({1: 4}, 4)


def test_files_continue_unless_they_have_a_start(tmp_path):
    cards = [{"MODSEQ": FIVE, "MODSTART": 3}, {"MODSEQ": FIVE}, {"MODSEQ": FIVE, "MODSTART": "4"}]
    logged(tmp_path, 5, 4, 7, cards=cards)
    assert sets(tmp_path, sequence=None) == ({1: 2, 3: 10}, 6)


def test_a_cube_cut_short_leaves_room_for_its_lost_frames(tmp_path):
    logged(tmp_path, 8, 7)
    path = tmp_path / "cam_0.fits"
    path.write_bytes(path.read_bytes()[: 2880 + 6 * indexed_frames(1).nbytes + 3])
    assert sets(tmp_path) == ({0: 0, 2: 10}, 3)
    assert "6 whole frames of 8" in notes(tmp_path)


def test_a_missing_file_number_is_pointed_out(tmp_path):
    logged(tmp_path, 5, 5, 5, 5, names=["c_1", "c_2", "c_3", "c_5"])
    assert "c_5.fits: the file numbered before it is missing" in notes(tmp_path)


@pytest.mark.parametrize(
    ("cards", "options", "message"),
    [
        ({}, {}, "no tags were found.*`sequence`"),
        ({"MODSEQ": FIVE}, {"sequence": "0,1-,1+,2+,2-"}, r"given as 0,1-,1\+.*tags say 0,1\+"),
        ({"MODSEQ": FIVE, "MODSTART": 1}, {"start": 2}, "`start` is 2, but .* as 1"),
        ({"MODSEQ": FIVE, "MODSTART": 5}, {}, "outside a cycle of 5"),
        ({"MODSEQ": FIVE, "MODSTART": 1.5}, {}, "MODSTART = 1.5 is not a whole number"),
        ({"MODSEQ": FIVE}, {"start": -1}, "outside a cycle of 5"),
        ({"MODSEQ": "0,1+,1-,2+"}, {}, "cam_0.fits: the sequence lacks 2-"),
        ({"MODSEQ": "0,1+,1-,2+,10-"}, {}, "'10-' is not a tag"),
        ({"MODSEQ": FIVE, "MODSTART": 1}, {}, "no complete set among the 8 frame"),
    ],
)
def test_errors_name_the_cause(tmp_path, cards, options, message):
    logged(tmp_path, 8, cards=[cards])
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path, **options)


def test_files_of_two_sequences_are_refused(tmp_path):
    logged(tmp_path, 5, 5, cards=[{"MODSEQ": FIVE}, {"MODSEQ": "0,1-,1+,2+,2-"}])
    with pytest.raises(InputError, match=r"cam_1.*differs from that of cam_0"):
        open_recording(tmp_path)


def test_a_slip_outlasts_start_cards_that_were_counted(tmp_path):
    logged(tmp_path, 12, 12, cards=[{"MODSTART": 0}, {"MODSTART": 2}])
    recording = open_recording(tmp_path, sequence=FIVE, slips=[(7, 3)])
    assert first_frames(recording) == {0: 0, 2: 9, 3: 14, 4: 19}
    assert recording.locate(3) == (tmp_path / "cam_1.fits", 2, 14)


def test_a_sequence_may_be_long_padded_or_in_other_words(tmp_path):
    words = [" Flat ", "+1", "-1 ", "p2", "2-", *["MOVE"] * 40]
    write_cube(tmp_path / "a.fits", indexed_frames(90), {"HIERARCH ESO DM SEQ": ",".join(words)})
    assert b"CONTINUE" in (tmp_path / "a.fits").read_bytes()
    cards = Cards(sequence="eso dm seq", spellings={"flat": "0", "P2": "2+", "move": "x"})
    recording = open_recording(tmp_path, cards=cards)
    assert recording.cycle == (*FIVE.split(","), *"x" * 40)
    assert first_frames(recording) == {0: 0, 1: 45}


def test_times_come_from_the_timing_file_and_angles_from_the_cards(tmp_path):
    angles = {"HIERARCH ESO TEL PARANG START": 175.0, "HIERARCH ESO TEL PARANG END": -170.0}
    logged(tmp_path, [*range(5), *range(10, 20)], cards=[{"EXPTIME": 0.008} | angles])
    recording = open_recording(tmp_path, sequence=FIVE)
    numbers, mjd = recording.set_times()
    assert numbers.tolist() == [0, 2, 3]
    # A timing file gives the end of each exposure.
    np.testing.assert_allclose((mjd - MJD_START) * 86400, [0.016, 0.116, 0.166], atol=1e-5)
    ends = np.array([recording.start_mjd, recording.end_mjd])
    np.testing.assert_allclose((ends - MJD_START) * 86400, [-0.008, 0.19], atol=1e-5)
    np.testing.assert_allclose(recording.set_angles()[1], [177.5, 182.5, 187.5])
    assert recording.set_angles(1, 3)[0].tolist() == [2]


def test_times_come_from_the_header_or_are_absent(tmp_path):
    logged(tmp_path, 10, cards=[{"DATE-OBS": "2000-01-01 12:00:00Z", "EXPTIME": 2.0}])
    mjd = open_recording(tmp_path, sequence=FIVE).set_times()[1]
    np.testing.assert_allclose((mjd - 51544.5) * 86400, [5, 15], atol=1e-5)
    logged(tmp_path, 10)
    recording = open_recording(tmp_path, sequence=FIVE)
    assert recording.set_times() is recording.set_angles() is recording.start_mjd is None
