"""`reduce` and `night` calibrate by the same rules."""

import numpy as np
import pytest
from astropy.io import fits

import cdisan_reduce
from support.nights import SHAPE, scene_frames, write
from support.oracle import paper_images

Y, X = np.indices(SHAPE)
BIAS, CURRENT = 900.0 + X, 200.0 + 10 * Y
RESPONSE = 1 + 0.1 * (X % 3 - 1)
STAR = 4e4 * np.exp(-((X - 10) ** 2 + (Y - 12) ** 2) / 4)


@pytest.mark.parametrize("dark_times", [(0.01, 0.002, 1), (0, 0.5)])
def test_raw_floating_point_calibrations(tmp_path, night, dark_times):
    def record(name, kind, light, seconds, **cards):
        counts = light * RESPONSE + BIAS + seconds * CURRENT
        return write(tmp_path / "raw" / f"{name}.fits", kind, counts, EXPTIME=seconds, **cards)

    light = scene_frames(16)[0].astype(float)
    science = record("s", "science", light, 0.01)
    record("f", "flat", 5000, 1)
    record("p", "psf", STAR / 5, 0.002, OBJECT="HD 1")
    for n, seconds in enumerate(dark_times):
        record(f"d{n}", "dark", 0, seconds)

    (row,) = night()
    folders = dict.fromkeys(("dark", "flat", "psf"), tmp_path / "raw")
    truth = paper_images(light)[1] / 4e4
    for image in (
        cdisan_reduce.reduce(science, **folders).ip2.data,
        fits.getdata(tmp_path / "out" / row["night"] / row["name"] / "ip2.fits"),
    ):
        np.testing.assert_allclose(image, truth, rtol=1e-7)
