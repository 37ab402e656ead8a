"""Tags, sequences and timing files: every spelling, and any text at all."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdisan_reduce import InputError
from cdisan_reduce.io.cards import Cards
from cdisan_reduce.io.timing import read_timing
from cdisan_reduce.sources.layouts.spelling import tag_of
from cdisan_reduce.tags import MAX_CYCLE_LENGTH, STATES, parse_cycle, parse_tag
from support.recordings import INTERVAL, MJD_START, PAPER, timing_text

COUNTS = [5000, 5001, 5004, 5005]
CLEAN = timing_text(COUNTS)
ROWS = [line.split() for line in CLEAN.splitlines() if not line.startswith("#")]


@pytest.mark.parametrize(
    ("state", "half", "tag"),
    [
        (" 1+ ", "A ", "1+a"),
        ("+1", 2, "1+b"),
        ("-2", "1", "2-a"),
        (0, 1.0, "0a"),
        (-1, None, "1-"),
        (2, "", "2+"),
        ("2-B", None, "2-b"),
        ("2-b", "b", "2-b"),
        ("X", "?", "x"),
    ],
)
def test_states_and_halves(state, half, tag):
    assert tag_of(state, half, Cards()) == tag


def test_one_word_spelt_for_a_state_still_means_a_half():
    cards = Cards(spellings={"1": "1+", "2": "1-", "late": "b"})
    assert [tag_of(2, half, cards) for half in (1, 2, "Late")] == ["1-a", "1-b", "1-b"]


@pytest.mark.parametrize(
    ("state", "half"), [("1", "a"), (10, 1), ("0", 0), ("0a", "b"), (True, "a")]
)
def test_ambiguous_tags_are_refused(state, half):
    with pytest.raises(InputError):
        tag_of(state, half, Cards())


@settings(max_examples=300)
@given(st.text("012+-abxABX \t", max_size=5) | st.text(max_size=5))
def test_any_text_is_a_canonical_tag_or_an_error(text):
    try:
        tag = parse_tag(text)
    except InputError as error:
        assert "is not a tag" in str(error)
    else:
        assert tag in (*PAPER, *STATES, "x")
        assert parse_tag(tag) == tag


@settings(max_examples=100)
@given(st.permutations([*PAPER, "x", "0a"]), st.integers(0, 60), st.text("012+-abx, ", max_size=2))
def test_a_mistyped_sequence_is_a_whole_cycle_or_an_error(tags, place, typo):
    text = " , ".join(tags).upper()
    assert parse_cycle(text) == tuple(tags)
    try:
        cycle = parse_cycle(text[:place] + typo + text[place + 1 :])
    except InputError as error:
        assert error.remedy
    else:
        assert set(cycle) - {"x"} == set(PAPER)


def test_the_limit_on_a_sequence():
    assert len(parse_cycle([*STATES, *"x" * (MAX_CYCLE_LENGTH - 5)])) == MAX_CYCLE_LENGTH
    with pytest.raises(InputError, match="above the limit"):
        parse_cycle([*STATES, *"x" * MAX_CYCLE_LENGTH])


def joined(separator, decimal="."):
    return "\n".join(separator.join(row).replace(".", decimal) for row in ROWS)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        timing_text(COUNTS, columns=6).encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        f"Run 7, 2024\nIndex,Main,DT,Log,Acq,CNT0,cnt1\n{joined(',')}\n,,,,,,\n".encode(),
        f"2024 3\n{joined(' ')}\n# end\n".encode(),
        joined(";", ",").encode(),
        joined("\t", ",").encode(),
        joined("\t").encode(),
        (CLEAN + "     4   5006  0.06 17000").encode(),
        "\n".join(" ".join([*row[:4], "0.0", *row[5:]]) for row in ROWS).encode(),
    ],
    ids=range(12),
)
def test_timing_files_as_they_are_saved(tmp_path, content):
    (tmp_path / "a.txt").write_bytes(content)
    timing = read_timing(tmp_path / "a.txt", 5)
    np.testing.assert_array_equal(timing.counter, [*COUNTS, np.nan])
    seconds = (timing.mjd[:4] - MJD_START) * 86400
    np.testing.assert_allclose(seconds, INTERVAL * np.array(COUNTS), atol=3e-4)


def test_a_missing_row_does_not_shift_the_others(tmp_path):
    (tmp_path / "a.txt").write_text("\n".join(" ".join(ROWS[i]) for i in (0, 2, 3)))
    np.testing.assert_array_equal(read_timing(tmp_path / "a.txt", 4)[0], [5000, np.nan, 5004, 5005])


def test_the_only_row_may_be_cut_within_its_counter(tmp_path):
    (tmp_path / "a.txt").write_text(" ".join(ROWS[0][:6])[:-2])
    assert read_timing(tmp_path / "a.txt", 4).rows == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("5001  ", "oops  ", 1), "line 5 .* is not a row of 7 numbers"),
        (CLEAN.replace("5000  ", "oops  ", 1), "line 4 .* is not a row of 7 numbers"),
        ("1 2 3\n4 5 6\n", "6 or 7 columns, not 3"),
        (CLEAN + CLEAN, "does not count the cube's frames"),
    ],
    ids=range(4),
)
def test_timing_errors_name_the_cause(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=f"a.txt: .*{message}"):
        read_timing(tmp_path / "a.txt", 4)


@settings(max_examples=300)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 150),
    st.text("0123456789 .,;e-#\n\t", max_size=8).map(str.encode) | st.binary(max_size=4),
)
def test_any_timing_file_gives_counts_or_an_error(tmp_path_factory, place, length, junk):
    path = tmp_path_factory.getbasetemp() / "fuzzed.txt"
    path.write_bytes(CLEAN.encode()[:place] + junk + CLEAN.encode()[place + length :])
    try:
        counter = read_timing(path, 4).counter
    except InputError as error:
        assert error.path == path
    else:
        assert counter.shape == (4,)
        assert not np.nansum(counter % 1)


@pytest.mark.parametrize("columns", [6, 7])
def test_aligned_rows_are_read_as_numpy_reads_them(tmp_path, columns):
    counts = np.cumsum(np.random.default_rng(0).integers(1, 400, 6000))
    (tmp_path / "a.txt").write_text(timing_text(counts, columns=columns))
    timing = read_timing(tmp_path / "a.txt", len(counts))
    np.testing.assert_array_equal(timing.counter, counts)
    expected = 40587 + np.loadtxt(tmp_path / "a.txt")[:, -3] / 86400
    np.testing.assert_allclose(timing.mjd, expected, rtol=0, atol=1e-6 / 86400)
