"""The images against the paper's equations in plain NumPy."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from cdisan_reduce import InputError, Reducer, reduce, san_coefficients
from support.oracle import paper_images, speckle_frames
from support.recordings import LAYOUTS, PAPER, write_recording

LEVEL = 20.0
CYCLES = {
    "paper": PAPER,
    "no halves": ("0", "1-", "1+", "2-", "2+"),
    "skips and repeats": tuple(
        [
            "x",
            "2-b",
            "2-a",
            "2-a",
            "x",
            "0a",
            "0b",
            "0a",
            "0b",
            "1+a",
            "1+b",
            "x",
            "2+a",
            "2+b",
            "1-a",
            "1-b",
        ]
    ),
}


def assert_matches(result, expected, level=LEVEL):
    for image, oracle in zip((result.ip1, result.ip2), expected, strict=True):
        if oracle is None:
            assert image is None
        else:
            np.testing.assert_allclose(image.data, oracle, rtol=0, atol=1e-9 * level)
            assert not image.mask.any()


@pytest.mark.parametrize("cycle", CYCLES.values(), ids=CYCLES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_equations(tmp_path, layout, cycle):
    frames = (speckle_frames(70, cycle=cycle, noise=3) + 30_000).astype(np.uint16)
    write_recording(tmp_path, frames, layout, cycle=cycle, cuts=(3, 123, 124, 301))
    result = reduce(tmp_path, sequence=cycle if layout == "untagged" else None)
    assert_matches(result, paper_images(frames, cycle))
    assert (result.ip1.meta["NSETS"], result.ip1.meta["NDROPPED"]) == (70, 0)


def test_a_long_recording_on_a_pedestal_loses_no_precision():
    chunk = (speckle_frames(20_000, (4, 4), noise=3) + 30_000).astype(np.uint16)
    reducer = Reducer()
    for _ in range(10):
        reducer.add(chunk)
    result = reducer.result()
    assert result.moments.n_sets == 200_000
    assert_matches(result, paper_images(chunk))


@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", "u2", "i4", ">u4", ">i8", "u8", "f2", ">f4"])
def test_every_data_type(dtype):
    frames = speckle_frames(40, (3, 11), level=3, noise=0.5).clip(0, 120)
    frames = (frames - (100 if "i" in dtype else 0)).astype(dtype)
    assert_matches(reduce(frames), paper_images(frames))


def test_unsigned_64_bit_files_keep_their_low_bits(tmp_path):
    frames = speckle_frames(40).astype(np.uint64)
    write_recording(tmp_path, frames)
    assert_matches(reduce(tmp_path), paper_images(frames))


def test_scaled_integers_and_blank(tmp_path):
    stored = (speckle_frames(60, noise=2) * 8 - 900).astype(np.int16)
    stored[17, 2, 3] = stored[345, 0, 0] = -32000
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(MODSEQ=",".join(PAPER), BSCALE=0.1, BZERO=1e5 + 0.3, BLANK=-32000)
    hdu.writeto(tmp_path / "cube.fits")
    result = reduce(tmp_path)
    assert_matches(
        result, paper_images(np.where(stored == -32000, np.nan, stored * 0.1 + 1e5 + 0.3))
    )
    assert np.argwhere(result.moments.sums["n"] != 60).tolist() == [[0, 0], [2, 3]]


@pytest.mark.parametrize("cycle", CYCLES.values(), ids=CYCLES)
def test_a_nan_costs_one_pixel_one_set(cycle):
    frames = speckle_frames(50, cycle=cycle, noise=2)
    frames[len(cycle) + 1, 1, 2] = np.nan
    frames[[tag == "x" for tag in cycle * 50]] = np.nan
    result = reduce(frames, sequence=cycle)
    assert_matches(result, paper_images(frames, cycle))
    assert result.moments.sums["n"].sum() == 50 * 42 - 1
    assert np.argwhere(result.ip1.flags).tolist() == [[1, 2]]


def test_the_planet_comes_back_exactly_from_a_field_constant_within_sets():
    planet = np.zeros((6, 7))
    planet[2, 3] = 1e-4 * LEVEL
    result = reduce(speckle_frames(30, planet=planet))
    for image in (result.ip1, result.ip2):
        np.testing.assert_allclose(image.data, planet, rtol=0, atol=1e-13 * LEVEL)


@pytest.mark.parametrize("form", ["number", "quantity", "map", "file"])
def test_the_free_argument_solution_is_exact_for_slanted_probes(tmp_path, form):
    theta = np.linspace(-20, 25, 42).reshape(6, 7) if form in ("map", "file") else 4.0
    frames = speckle_frames(40, planet=0.5, theta=theta)
    given = np.radians(theta) * u.rad if form == "quantity" else theta
    if form == "file":
        fits.writeto(given := tmp_path / "theta.fits", theta)
    np.testing.assert_allclose(reduce(frames, theta=given).ip2.data, 0.5, atol=1e-11)
    assert np.abs(reduce(frames).ip2.data - 0.5).max() > 0.1
    noisy = speckle_frames(40, theta=theta, noise=3)
    assert_matches(reduce(noisy, theta=given), paper_images(noisy, theta=theta))


def test_calibrating_the_sums_equals_calibrating_every_frame():
    rng = np.random.default_rng(1)
    dark, flat = rng.uniform(90, 110, (6, 7)), rng.uniform(0.8, 1.2, (6, 7))
    light = speckle_frames(64, noise=2)
    bad = np.zeros((6, 7), bool)
    bad[4, 1] = True
    result = reduce(
        (light * flat + dark) * u.adu,
        dark=CCDData(dark, unit="adu"),
        flat=flat,
        bad_pixels=bad,
        psf_peak=4e6 * u.adu,
    )
    clean = reduce(light / 4e6).ip2
    assert result.ip2.unit == u.dimensionless_unscaled
    np.testing.assert_array_equal(result.ip2.mask, bad)
    np.testing.assert_allclose(result.ip2.data, paper_images(light / 4e6)[1], rtol=0, atol=1e-15)
    np.testing.assert_allclose(result.ip2.uncertainty.array, clean.uncertainty.array, rtol=0.05)


def test_san_coefficients_resolve_the_field_along_the_probes():
    field = np.random.default_rng(2).normal(size=(5, 1, 2, 3, 2)) @ [1, 1j]
    first = 1.5 * np.exp(0.7j)
    probes = np.array([0, -first, first, -2j * first, 2j * first])[:, None, None]
    frames = (np.abs(field + probes) ** 2 * 3 + 100).reshape(-1, 2, 3)
    p, q = san_coefficients(frames, CYCLES["no halves"])
    np.testing.assert_allclose(p * first + q * 2j * first, field[:, 0])
    with pytest.raises(InputError, match="whole sets"):
        san_coefficients(frames[1:], CYCLES["no halves"])
