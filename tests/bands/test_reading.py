"""The frames of each plane and window are those that NumPy cuts, however they are stored."""

import os

import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce.bands import parse_windows
from cdisan_reduce.sources.banding import bands_of, whole_frames
from cdisan_reduce.sources.recording import open_recording
from support.recordings import PAPER, write_cube

CUBE = np.random.default_rng(0).integers(0, 9999, (60, 3, 40, 64), "i2")
WINDOWS = parse_windows(["3:9,20:33", "30:64,18:25"])


def assert_read(folder, cube, axis=None):
    recording = open_recording(folder, sequence=PAPER, band_axis=axis)
    for windows in ((), WINDOWS):
        bands = bands_of([whole_frames(recording.cubes[0].image.axes, "", windows)], None)
        for some in (bands, bands[-1:]):
            read = [[b.physical() for b in each] for each in recording.batches_of(some, 1, None, 4)]
            for band, parts in zip(some, zip(*read, strict=True), strict=True):
                found = np.concatenate(parts).reshape(-1, *band.shape)
                np.testing.assert_array_equal(found, cube[10:, band.plane, *band.view])


@pytest.mark.parametrize("axis", [0, 1, 3])
@pytest.mark.parametrize("storage", [None, "gzip", "rice", "through time"])
def test_any_axis_in_any_storage(tmp_path, axis, storage):
    if storage == "through time":
        tile = np.moveaxis(np.empty((60, 1, 1, 1)), 1, axis).shape
        stored = np.ascontiguousarray(np.moveaxis(CUBE, 1, axis))
        fits.CompImageHDU(stored, tile_shape=tile).writeto(tmp_path / "a.fits")
    else:
        write_cube(tmp_path / "a.fits", np.moveaxis(CUBE, 1, axis).copy(), compression=storage)
    assert_read(tmp_path, CUBE, axis)


def test_one_file_a_frame_in_mixed_types(tmp_path):
    for number, frame in enumerate(CUBE):
        dtype = "f4" if number == 23 else "i2"
        write_cube(tmp_path / f"{number}.fits", frame.astype(dtype), {"CTYPE3": "WAVE"})
    assert_read(tmp_path, CUBE)


def test_a_cube_cut_short_keeps_the_frames_that_have_every_band(tmp_path):
    path = write_cube(tmp_path / "a.fits", CUBE)
    os.truncate(path, 2880 + CUBE[:50].nbytes - 2)
    assert_read(tmp_path, CUBE[:40])
