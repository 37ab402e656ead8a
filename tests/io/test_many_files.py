"""What makes many files quick to read: remembered headers, and reading ahead."""

import itertools

import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce.io import ahead
from cdisan_reduce.io.fastfits.header import RawHeader
from cdisan_reduce.io.fastfits.recall import Recall
from cdisan_reduce.io.timing import TimingFiles
from cdisan_reduce.sources.recording import open_recording
from support.recordings import PAPER, numbered_frames, read_sets, write_recording


def raw(cards):
    return RawHeader(fits.Header(cards).tostring(endcard=False, padding=False).encode())


def test_a_remembered_answer_follows_every_card_that_it_depends_on():
    def answer(header):
        return header.get("B") if header["A"] else (header.get("LONG"), header.get("ESO X"))

    rng, recall, worked = np.random.default_rng(0), Recall(), []
    for count in range(400):
        a, b, c, d, e = rng.integers(0, 2, 5).tolist()
        cards = {"A": a, "BC"[b]: c, "LONG": "x" * 90 + str(d), f"HIERARCH ESO {'XY'[e]}": c}
        header = raw({**cards, "TIME": count})
        found = recall([header], lambda header=header: worked.append(0) or answer(header))
        expected = fits.Header(cards)
        assert found == answer(expected)
    assert len(worked) < 80


def test_a_timing_file_is_found_after_many_files_without(tmp_path):
    (tmp_path / "90.TXT").touch()
    files = TimingFiles()
    found = [files.beside(tmp_path / f"{number}.fits") for number in range(100)]
    assert [path.stem for path in found if path] == ["90"]


@pytest.mark.parametrize("cold", [True, False])
def test_the_next_batch_is_fetched_only_from_a_disk(tmp_path, monkeypatch, cold):
    frames, fetched, fetch = numbered_frames(60), [], ahead._fetch
    paths = write_recording(tmp_path, frames, cuts=[25])
    recording = open_recording(tmp_path)
    monkeypatch.setattr(ahead._Disk, "blocks", 0)
    monkeypatch.setattr(ahead, "_blocks_read", itertools.count(int(cold), int(cold)).__next__)
    monkeypatch.setattr(ahead, "_fetch", lambda own, stop: fetched.extend(own) or fetch(own, stop))
    found = read_sets(recording, max_sets=2)[1]
    np.testing.assert_array_equal(found, frames.reshape(-1, len(PAPER), 3, 4))
    rows = [(paths[0], 20, 25), (paths[1], 0, 15), (paths[1], 15, 35)]
    assert fetched == [(path, 2880 + 24 * a, 2880 + 24 * b) for path, a, b in rows if cold]
