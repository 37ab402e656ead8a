"""Tiles that run through time, as milk writes them, and files that shrink while they are read."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce import InputError
from cdisan_reduce.io.fastfits import codecs, rice
from cdisan_reduce.sources import recording as recordings
from cdisan_reduce.sources.recording import open_recording
from support.recordings import PAPER, write_cube

TAGS = {"MODSEQ": ",".join(PAPER)}
needs_cfitsio = pytest.mark.skipif(not shutil.which("fpack"), reason="CFITSIO is not installed")


def noise(n, dtype="u2", seed=0):
    frames = np.random.default_rng(seed).poisson(30_000, (n, 5, 6)).astype(dtype)
    frames[:, 2, 3] = 7  # Equal pixels have a code of their own, and cannot be quantized.
    return frames


def through_time(path, frames, depth=None, **options):
    tile = (depth or len(frames), 1, 1)
    fits.CompImageHDU(frames, fits.Header(TAGS), tile_shape=tile, **options).writeto(path)
    return path


def frames_of(recording, *bounds):
    batches = recording.batches(*bounds, max_sets=7)
    return np.concatenate([batch.physical() for batch in batches]).reshape(-1, *recording.shape)


@pytest.mark.parametrize("depth", [None, 333])
@pytest.mark.parametrize("algorithm", ["RICE_1", "GZIP_2"])
@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_any_order_of_reading_gives_astropys_frames(tmp_path, dtype, algorithm, depth):
    options = {"compression_type": algorithm, "quantize_method": 1}
    path = through_time(tmp_path / "a.fits", noise(700, dtype), depth, **options)
    expected, recording = fits.getdata(path), open_recording(path)
    for first, stop in [(50, 58), (3, 20), (20, 41), (60, 70), (0, 70)]:
        found = frames_of(recording, first, stop)
        np.testing.assert_array_equal(found, expected[10 * first : 10 * stop])


def test_the_dither_goes_on_past_its_period(tmp_path):
    path = through_time(tmp_path / "a.fits", noise(21_000, "f4")[:, :1, :2], quantize_method=2)
    found = frames_of(open_recording(path), 2050)
    np.testing.assert_array_equal(found, fits.getdata(path)[20_500:])


def test_consecutive_parts_decode_each_pixel_once(tmp_path, monkeypatch):
    frames, decoded, decode = noise(700), [], rice.decode

    def counting(heap, extents, bookmarks, marked, pixels, *settings):
        decoded.append(len(extents) * (pixels.stop - marked))
        return decode(heap, extents, bookmarks, marked, pixels, *settings)

    monkeypatch.setattr(rice, "decode", counting)
    recording = open_recording(through_time(tmp_path / "a.fits", frames))
    parts = [frames_of(recording.part(first, first + 10)) for first in range(0, 70, 10)]
    np.testing.assert_array_equal(np.concatenate(parts), frames)
    assert sum(decoded) == frames.size


def test_a_pass_unpacks_each_gzip_tile_once(tmp_path, monkeypatch):
    unpacked, gunzip = [], codecs.gunzip
    monkeypatch.setattr(codecs, "gunzip", lambda t, n: unpacked.extend(t) or gunzip(t, n))
    path = through_time(tmp_path / "a.fits", noise(700), compression_type="GZIP_1")
    frames_of(open_recording(path))
    assert len(unpacked) == 5 * 6


def test_a_file_that_is_written_anew_loses_its_bookmark(tmp_path):
    frames_of(open_recording(through_time(tmp_path / "a.fits", noise(700))), 0, 10)
    other = through_time(tmp_path / "b.fits", noise(700, seed=1))
    (tmp_path / "a.fits").write_bytes(other.read_bytes())
    found = frames_of(open_recording(tmp_path / "a.fits"), 10)
    np.testing.assert_array_equal(found, noise(700, seed=1)[100:])


def test_workers_get_whole_cubes(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "_CHEAP_TO_UNPACK", 0)
    recording = open_recording([through_time(tmp_path / f"{i}.fits", noise(700)) for i in (0, 1)])
    assert [recording.cheap_cut(number, 10) for number in (30, 70, 100)] == [70, 70, 140]


@needs_cfitsio
def test_a_short_cube_that_cfitsio_compressed_as_milk_does(tmp_path):
    write_cube(tmp_path / "a.fits", noise(700), TAGS)
    subprocess.run(["imcopy", "a.fits", "b.fits[compress R 1,1,10000]"], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(frames_of(open_recording(tmp_path / "b.fits")), noise(700))


@needs_cfitsio
@pytest.mark.parametrize("flags", ["-p", "-h", "-g1", "-g2", "-d", "-r -t 4,2,3", "-g1 -w"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "f4"])
def test_what_fpack_packs_reads_as_funpack_unpacks_it(tmp_path, flags, dtype):
    if (flags, dtype) == ("-p", "f4"):
        flags = "-g2 -q 0"  # PLIO is for integers only.
    if (flags, dtype) == ("-d", "u1"):
        flags = "-r"  # CFITSIO cannot leave bytes uncompressed.
    # CFITSIO's PLIO and HCOMPRESS overrun their buffers on small tiles of pure noise.
    steps = np.random.default_rng(0).integers(0, 99, (20, 16, 4)).repeat(8, axis=2)
    frames = (steps + 50_000 * (dtype == "u2")).astype(dtype)
    write_cube(tmp_path / "a.fits", frames, TAGS)
    subprocess.run(["fpack", *flags.split(), "-O", "b.fz", "a.fits"], cwd=tmp_path, check=True)
    if dtype == "f4":
        subprocess.run(["funpack", "-O", "c.fits", "b.fz"], cwd=tmp_path, check=True)
        frames = fits.getdata(tmp_path / "c.fits")
    np.testing.assert_array_equal(frames_of(open_recording(tmp_path / "b.fz")), frames)


@pytest.mark.skipif(os.name != "posix", reason="a mapped file cannot shrink on Windows")
@pytest.mark.parametrize("lost_bytes", [3000, 300_000], ids=["last page", "many pages"])
def test_a_file_cut_short_under_a_batch_is_an_error(tmp_path, lost_bytes):
    path = write_cube(tmp_path / "a.fits", np.ones((100, 64, 64), "i2"), TAGS)
    with pytest.raises(InputError, match=r"a\.fits: the file is shorter than when"):
        for batch in open_recording(path).batches():
            os.truncate(path, path.stat().st_size - lost_bytes)
            batch.physical()


FOREIGN_FAULT = """
import mmap, os, pathlib, resource
from cdisan_reduce.io.fastfits.mapping import Window
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
pathlib.Path("ours").write_bytes(bytes(9999))
window = Window(pathlib.Path("ours"), 0, 9999)
with open("theirs", "wb+") as file:
    file.truncate(9999)
    theirs = mmap.mmap(file.fileno(), 0)
    file.truncate(0)
theirs[5000]
"""


@pytest.mark.skipif(os.name != "posix", reason="Windows has no SIGBUS")
def test_the_bus_error_of_other_code_is_not_swallowed(tmp_path):
    run = subprocess.run([sys.executable, "-c", FOREIGN_FAULT], cwd=tmp_path, timeout=60)
    assert run.returncode == -signal.SIGBUS
