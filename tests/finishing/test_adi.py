"""CDI and then ADI, the star's drift, and PCA in `stack`."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from scipy import ndimage

from cdisan_reduce import InputError, reduce
from cdisan_reduce.cli.main import main
from cdisan_reduce.finishing import detect, pile, stack
from cdisan_reduce.finishing.adi import recorded_throughput
from cdisan_reduce.io import products
from cdisan_reduce.io.products import write_product
from support.images import image, noise, spot
from support.recordings import write_cube
from support.turning import place

SHAPE, STAR, PEAK, SETS = (45, 45), (22, 22), 1e6, 120
OFFSET = (11.3, 8.4)
TAGS = "0,1+,1-,2+,2-"
OPTIONS = {"sequence": TAGS, "psf_peak": PEAK, "fwhm": 3, "corrected": False, "threads": 1}
OPTIONS |= {"block_angle": 2.0}


def recording(contrast, span, *, stuck=0.0, drift=(0, 0), seed=0):
    """Return frames and their angles. `stuck` is the rms of incoherent light fixed in the pupil."""
    rng = np.random.default_rng(seed)
    field = 40 * (noise(rng, SHAPE, 3) + 1j * noise(rng, SHAPE, 3))
    glow = stuck * PEAK * (5 + noise(rng, SHAPE, 3))
    light = [abs(field + 80 * probe) ** 2 + glow for probe in (0, 1, -1, 1j, -1j)]
    spectra, frames = np.fft.fft2(light), []
    angles = np.linspace(0, span, SETS)
    for angle, (x, y) in zip(angles, np.linspace((0, 0), drift, SETS), strict=True):
        moved = np.fft.ifft2(ndimage.fourier_shift(spectra, (0, y, x))).real.clip(0)
        at = place(OFFSET, angle, (STAR[0] + x, STAR[1] + y))
        frames.append(moved + contrast * PEAK * spot(SHAPE, *at, 3))
    return rng.poisson(np.concatenate(frames)).astype(np.float32), np.repeat(angles, 5)


def planet_in(ccd):
    """Return the height of the planet by least squares, and what is left of the image."""
    shape = spot(SHAPE, *np.add(STAR, OFFSET), 3)
    height = np.sum((ccd.data * shape)[~ccd.mask]) / np.sum(shape[~ccd.mask] ** 2)
    return height, np.where(ccd.mask, np.nan, ccd.data - height * shape)


@pytest.mark.parametrize(("method", "contrast"), [("median", 2e-4), ("pca", 2e-4), ("pca", 5e-3)])
def test_adi_takes_out_what_cdi_leaves_and_keeps_the_contrast(method, contrast):
    frames, angles = recording(contrast, 40, stuck=2e-4)
    result = reduce(frames, angles=angles, adi=method, **OPTIONS)
    height, left = planet_in(result.adi)
    assert height == pytest.approx(contrast, rel=0.02, abs=2e-5)
    outer = np.hypot(*(np.indices(SHAPE) - 22)) > 9
    assert np.nanstd(left[outer]) < 0.2 * np.nanstd(planet_in(result.ip1)[1][outer])
    assert np.nanstd(left / np.sqrt(result.adi.uncertainty.array)) == pytest.approx(1, abs=0.15)
    best = detect(result.adi)[0]
    assert np.hypot(best["x"] - 33.3, best["y"] - 30.4) < 0.3


def test_the_throughput_is_that_of_a_subtracted_mean():
    frames, angles = recording(0, 30)
    radii, kept = recorded_throughput(
        reduce(frames, angles=angles, adi="median", **OPTIONS).adi.meta
    )
    wanted = []
    for radius in radii:
        spots = np.array([spot(SHAPE, *place((radius, 0), a, STAR), 3) for a in angles[::20]])
        wanted.append(np.sum(spots * (spots - spots.mean(axis=0))) / np.sum(spots**2))
    assert np.median(np.abs(kept - wanted)) < 0.12
    assert kept[0] < 0.4 < kept[-1]


def test_the_command_writes_the_adi_image_beside_the_others(tmp_path):
    frames, angles = recording(2e-4, 40)
    table = {"MODSTATE": TAGS.split(",") * SETS, "PARANG": angles}
    path = write_cube(tmp_path / "cube.fits", frames, {"PSFPEAK": PEAK}, table=table)
    command = ["reduce", str(path), "-o", str(tmp_path / "out"), "--no-corrected", "--overwrite"]
    assert main([*command, "--adi", "pca", "--modes", "2", "--block-angle", "4"]) == 0
    read = CCDData.read(tmp_path / "out/adi.fits")
    assert (read.meta["ADI"], read.meta["ADIMODES"], read.meta["DEROTATE"]) == ("pca", 2, True)
    assert planet_in(read)[0] == pytest.approx(2e-4, rel=0.15)
    assert "ADI" not in fits.getheader(tmp_path / "out/ip1.fits")
    assert main(command) == 0
    assert not (tmp_path / "out/adi.fits").exists()


def test_without_enough_rotation_there_is_no_adi_image_and_a_note_says_why():
    frames, angles = recording(0, 0.5)
    still = reduce(frames, adi="median", **OPTIONS)
    slow = reduce(frames, angles=angles, adi="median", **OPTIONS | {"block_angle": 0.05})
    for result, why in ((still, "not known to turn"), (slow, "less than 10% of a planet")):
        assert result.adi is None
        assert any(why in note for note in result.notes)
    with pytest.raises(InputError, match="only PCA has modes"):
        reduce(frames, angles=angles, adi="median", modes=2, **OPTIONS)


def test_the_stars_drift_is_measured_and_taken_out():
    frames, angles = recording(1e-3, 40, drift=(2.0, -1.5))
    steady, smeared = (
        reduce(frames, angles=angles, drift=on, **OPTIONS).ip1 for on in (True, False)
    )
    assert steady.meta["DRIFTCOR"]
    assert steady.meta["STARMOVE"] == pytest.approx(2.5, abs=0.2)
    best = detect(steady)[0]
    assert np.hypot(best["x"] - 33.3, best["y"] - 30.4) < 0.15
    assert planet_in(steady)[0] == pytest.approx(1e-3, rel=0.05)
    assert planet_in(smeared)[0] < 0.85e-3


def test_a_planet_far_brighter_than_the_speckles_is_not_taken_for_drift():
    frames, angles = recording(0.1, 40)
    meta = reduce(frames, angles=angles, **OPTIONS).ip1.meta
    assert not meta["DRIFTCOR"]
    assert meta["STARMOVE"] < 0.1


@pytest.fixture(scope="module")
def cube():
    rng = np.random.default_rng(3)
    patterns = np.array([noise(rng, (21, 21), 3) for _ in range(3)])
    return np.tensordot(30 * rng.normal(size=(24, 3)), patterns, 1) + rng.normal(size=(24, 21, 21))


def test_pca_equals_a_plain_svd_and_finds_the_number_of_modes(cube):
    turns = np.arange(24) % 4
    flat = cube.reshape(24, -1)
    modes = np.linalg.svd(flat, full_matrices=False)[2][:3]
    left = (flat - flat @ modes.T @ modes).reshape(cube.shape)
    wanted = np.mean([np.rot90(frame, -k) for frame, k in zip(left, turns, strict=True)], axis=0)
    result = stack(cube, 90 * turns, adi="pca")
    np.testing.assert_allclose(result.data, wanted, atol=1e-8)
    assert result.meta["ADIMODES"] == 3
    with pytest.raises(InputError, match="24 modes cannot be taken from 24 frames"):
        stack(cube, 90 * turns, adi="pca", modes=24)


@pytest.mark.parametrize("adi", ["median", "pca"])
def test_a_file_read_in_parts_stacks_like_the_cube_in_memory(cube, adi, tmp_path, monkeypatch):
    ccd = image(cube, variance=np.linspace(1, 2, 24)[:, None, None], mask=np.abs(cube) > 120)
    write_product(ccd, tmp_path / "cube.fits")
    options = {"angles": np.linspace(0, 50, 24), "adi": adi, "combine": "median"}
    wanted = stack(ccd, **options)
    monkeypatch.setattr(products, "_PART_PIXELS", 23 * 21 * 21)
    monkeypatch.setattr(pile, "_BAND_VALUES", 1000)
    result = stack(tmp_path / "cube.fits", **options)
    np.testing.assert_allclose(result.data, wanted.data, atol=1e-8)
    np.testing.assert_allclose(result.uncertainty.array, wanted.uncertainty.array)


@pytest.mark.parametrize("folder", ["with_planet", "planet_removed"])
def test_pca_shows_beta_pictoris_b(shared_data, folder):
    cube, angles = (
        shared_data / "betapic" / folder / f"naco_betapic_{name}.fits" for name in ("cube", "pa")
    )
    table = detect(stack(cube, angles, adi="pca"), fwhm=4.8, threshold=5)
    near = np.hypot(table["x"] - 62.1, table["y"] - 63.1) < 1
    assert near.sum() == (folder == "with_planet")
