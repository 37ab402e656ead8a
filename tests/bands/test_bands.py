"""Planes of a 4-D cube, files of several filters, and windows: each is reduced as if alone."""

import gzip
import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.wcs import WCS

from cdisan_reduce import Bands, InputError, Reducer, inject, inspect, merge, reduce
from cdisan_reduce.cli.main import main
from cdisan_reduce.finishing import add_planets, band_contrasts, combine_bands
from cdisan_reduce.io.fastfits import pixels
from support.bands import frames, spot
from support.recordings import LAYOUTS, PAPER, write_cube, write_recording

TAGS = {"MODSEQ": ",".join(PAPER)}
QUICK = {"corrected": False}
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80.0, "CRVAL2": -50.0}
SKY |= {"CD1_1": -2e-6, "CD1_2": 1e-6, "CD2_1": 1e-6, "CD2_2": 2e-6}


PLANES = np.stack([frames(seed, light=100 * (seed + 1)) for seed in range(3)], axis=1)


def assert_same(ours, theirs, names=("ip1", "ip2")):
    for one, other in ((getattr(ours, name), getattr(theirs, name)) for name in names):
        np.testing.assert_array_equal(one.mask, other.mask)
        np.testing.assert_allclose(one.data, other.data, rtol=1e-9)
        np.testing.assert_allclose(one.uncertainty.array, other.uncertainty.array, rtol=1e-4)


@pytest.fixture(scope="module")
def alone():
    return [reduce(PLANES[:, plane], **QUICK) for plane in range(3)]


def assert_planes(bands, alone):
    assert list(bands) == ["band0", "band1", "band2"]
    for ours, theirs in zip(bands.values(), alone, strict=True):
        assert_same(ours, theirs)


@pytest.mark.parametrize(
    ("layout", "compression"), list(zip(LAYOUTS, ("rice", None, "gzip", "tiles"), strict=True))
)
def test_each_plane_equals_that_band_alone(tmp_path, alone, layout, compression):
    write_recording(tmp_path, PLANES, layout, cuts=[133], compression=compression)
    assert_planes(reduce(tmp_path, sequence=PAPER, **QUICK), alone)


def test_so_does_the_corrected_image_when_workers_share_the_sets(tmp_path):
    path = write_cube(tmp_path / "a.fits", PLANES, TAGS)
    assert_same(reduce(path)["band1"], reduce(PLANES[:, 1]), ["ip_corrected", "coherent"])
    shared = reduce(path, workers=2, **QUICK)["band2"].ip2.data
    np.testing.assert_allclose(shared, reduce(PLANES[:, 2], **QUICK).ip2.data, rtol=1e-7)


@pytest.mark.parametrize(
    ("axis", "cards", "option"),
    [(0, {"CTYPE4": "WAVE"}, None), (0, {"CTYPE3": "TIME"}, None), (0, {}, 0), (3, {}, 3)],
)
def test_the_wcs_or_the_option_names_the_band_axis(tmp_path, alone, axis, cards, option):
    path = write_cube(tmp_path / "a.fits", np.moveaxis(PLANES, 1, axis), TAGS | cards)
    assert_planes(reduce(path, band_axis=option, **QUICK), alone)


def test_a_band_axis_that_comes_last_leaves_the_sky_and_gives_wavelengths(tmp_path):
    cards = {"CTYPE1": "WAVE", "CUNIT1": "nm", "CRVAL1": 600, "CDELT1": 50, "CRPIX1": 1}
    cards |= {"CTYPE2": "RA---TAN", "CRVAL2": 80, "CDELT2": -1e-6, "CRPIX2": 4}
    cards |= {"CTYPE3": "DEC--TAN", "CRVAL3": -50, "CDELT3": 1e-6, "CRPIX3": 6}
    path = write_cube(tmp_path / "a.fits", np.moveaxis(PLANES, 1, 3), TAGS | cards)
    image = reduce(path, **QUICK)["band2"].ip2
    assert image.meta["WAVELEN"] == pytest.approx(700e-9)
    assert image.wcs.pixel_to_world_values(3, 5) == pytest.approx((80, -50), abs=1e-9)


def test_frames_in_memory_and_a_live_stream_have_bands_too(alone):
    assert_planes(reduce(PLANES, **QUICK), alone)
    reducer = Reducer(**QUICK)
    for some in (PLANES[:7], PLANES[7], PLANES[8:]):
        reducer.add(some)
    for ours, theirs in zip(reducer.result().values(), alone, strict=True):
        np.testing.assert_allclose(ours.ip2.data, theirs.ip2.data, rtol=1e-9)
    assert list(reducer.latest_field()) == ["band0", "band1", "band2"]


@pytest.mark.parametrize("form", ["planes", "frames of planes", "files", "band first"])
def test_each_plane_has_its_own_dark_peak_and_plate_scale(tmp_path, alone, form):
    levels = np.array([100, 200, 300], "u2")[:, None, None] * np.ones((12, 16), "u2")
    cube, dark, axis = PLANES + levels, np.stack([levels] * 3), None
    if form == "band first":
        cube, dark, axis = cube.swapaxes(0, 1), dark.swapaxes(0, 1), 0
    darks = {"planes": [levels], "files": levels}.get(form, [dark])
    darks = [write_cube(tmp_path / f"dark{i}.fits", each) for i, each in enumerate(darks)]
    peaks = np.array([1e4, 2e4, 5e4])
    psf = write_cube(tmp_path / "psf.fits", peaks[:, None, None] * spot((21, 21), 10, 10))
    path = write_cube(tmp_path / "a.fits", cube, TAGS | {"PSFPEAK": 1e4})
    scales = [10, 11, 12] * u.mas
    bands = reduce(path, dark=darks, psf=psf, plate_scale=scales, band_axis=axis, **QUICK)
    for ours, theirs, peak, scale in zip(bands.values(), alone, peaks, scales, strict=True):
        np.testing.assert_allclose(ours.ip2.data * peak, theirs.ip2.data, rtol=1e-5)
        assert ours.ip2.wcs.wcs.cdelt[1] == pytest.approx(scale.to_value(u.arcsec))


def test_one_peak_in_the_header_of_several_bands_is_pointed_out():
    bands = reduce(CCDData(PLANES, unit="adu", meta={"PSFPEAK": 1e4}), **QUICK)
    assert "one PSF peak is used for every band" in bands["band1"].notes[0]


def write_filters(folder, **cards):
    for plane, name in enumerate(("J", "H/2", "K")):
        own = TAGS | {"FILTER": name, "PSFPEAK": 1e4 * (plane + 1), "EXPTIME": 0.1} | cards
        for part, some in enumerate(np.split(PLANES[:, plane] + 50 * plane, [135])):
            write_cube(folder / f"cam_{3 * part + plane}.fits", some, own)


def test_filters_are_never_pooled_and_take_their_own_darks(tmp_path, alone):
    write_filters(tmp_path / "raw")
    for plane, name in enumerate(("J", "H/2", "K")):
        write_cube(
            tmp_path / f"darks/{plane}.fits", np.full((12, 16), 50.0 * plane), {"FILTER": name}
        )
    bands = reduce(tmp_path / "raw", dark=tmp_path / "darks", **QUICK)
    assert isinstance(bands, Bands) and list(bands) == ["J", "H_2", "K"]
    for plane, ours in enumerate(bands.values()):
        np.testing.assert_allclose(ours.ip2.data * 1e4 * (plane + 1), alone[plane].ip2.data, 1e-7)
    summary = inspect(tmp_path / "raw")
    assert summary.bands["H_2"] == "filter H/2, 40 sets in 2 file(s)" and summary.n_sets == 120
    with pytest.raises(InputError, match="different bands"):
        merge([bands["J"], bands["K"]])


def test_a_filter_has_its_own_settings_and_its_own_planets(tmp_path):
    write_filters(tmp_path / "raw", OBJECT="HD 1")
    (tmp_path / "c.toml").write_text('[targets."HD 1".filters.K]\npsf_peak = 7.0\n')
    bands = reduce(tmp_path / "raw", config=tmp_path / "c.toml", **QUICK)
    assert [each.ip2.meta["PSFPEAK"] for each in bands.values()] == [1e4, 2e4, 7]
    inject(tmp_path / "raw", tmp_path / "copy", [(12, 6, 0.01)], fwhm=2)
    for plane in range(3):
        old, new = (fits.getdata(tmp_path / each / f"cam_{plane}.fits") for each in ("raw", "copy"))
        assert new[0, 6, 12] - old[0, 6, 12] == pytest.approx(100 * (plane + 1))


def test_copies_of_a_4d_cube_get_planets_as_bright_as_each_planes_star(tmp_path):
    path = write_cube(tmp_path / "a.fits", PLANES[:20], TAGS)
    inject(path, tmp_path / "copy", [(12, 6, 0.01)], fwhm=2, psf_peak=[1e3, 2e3, 4e3])
    added = fits.getdata(tmp_path / "copy" / "a.fits") - PLANES[:20]
    np.testing.assert_allclose(added[:, :, 6, 12], [[10, 20, 40]] * 20, atol=1e-3)


@pytest.mark.parametrize("compression", [None, "gzip", "rice"])
def test_a_window_is_a_crop_that_keeps_the_sky_and_the_star(tmp_path, compression):
    cards = TAGS | SKY | {"CRPIX1": 3.5, "CRPIX2": 7.0}  # The star lies outside the window.
    path = write_cube(tmp_path / "a.fits", frames(shape=(40, 48)), cards, compression=compression)
    rng = np.random.default_rng(0)
    options = {"dark": rng.random((40, 48)), "theta": 5 * rng.random((40, 48))} | QUICK
    options |= {"planets": [(30, 20, 1e-2)], "psf_peak": 1e4, "fwhm": 3} if compression else {}
    whole, part = (reduce(path, window=w, **options).ip2 for w in (None, "25:38,14:30"))
    np.testing.assert_allclose(part.data, whole.data[14:30, 25:38], rtol=1e-9)
    assert part.wcs.pixel_to_world(1, 2).separation(whole.wcs.pixel_to_world(26, 16)) < 1 * u.uas
    assert (part.meta["STARX"], part.meta["STARY"]) == (2.5 - 25, 6 - 14)


@pytest.mark.parametrize(("center", "expected"), [(None, (-2, 4)), ((3, 1), (-7, -1))])
def test_offsets_in_a_window_count_from_the_star_of_the_whole_frame(center, expected):
    image = reduce(PLANES[:, 0], window="10:14,2:9", center=center, **QUICK).ip2
    assert (image.meta["STARX"], image.meta["STARY"]) == expected
    assert image.wcs.pixel_to_world_values(*expected) == (0, 0)


def test_windows_side_by_side_give_a_combined_image_and_a_contrast_in_each(tmp_path):
    shape, stars, peaks, contrasts = (40, 80), ((19, 20), (61, 18)), (2e4, 5e4), (4e-3, 1e-3)
    psf = sum(peak * spot(shape, *star) for peak, star in zip(peaks, stars, strict=True))
    light = sum(
        contrast * peak * spot(shape, x + 11, y + 5)
        for contrast, peak, (x, y) in zip(contrasts, peaks, stars, strict=True)
    )
    cards = TAGS | SKY | {"CRPIX1": 20.0, "CRPIX2": 21.0}
    path = write_cube(tmp_path / "a.fits", frames(shape=shape, sets=100, light=light), cards)
    out, psf = tmp_path / "out", write_cube(tmp_path / "psf.fits", psf)
    command = ["reduce", str(path), "-o", str(out), "--psf", str(psf), "--no-corrected"]
    assert main([*command, "--window", "red=0:40,0:40", "--window", "40:80,0:40"]) == 0
    second = CCDData.read(out / "window1" / "ip2.fits")
    assert second.meta["PSFPEAK"] == pytest.approx(5e4, rel=0.01)
    assert second.wcs.world_to_pixel_values(80, -50) == pytest.approx((21, 18), abs=0.02)
    assert CCDData.read(out / "combined.fits").meta["NBANDS"] == 2
    best = Table.read(out / "candidates.ecsv")[0]
    assert (best["x"], best["y"]) == pytest.approx((30, 25), abs=0.3)
    assert best["presence"] == pytest.approx(1, abs=0.2) and np.isfinite(best["speckle_likeness"])
    for name, contrast in zip(("red", "window1"), contrasts, strict=True):
        assert best[f"contrast_{name}"] == pytest.approx(contrast, rel=0.1)

    assert main([*command, "--overwrite"]) == 0
    assert not [path for path in out.iterdir() if path.is_dir() or path.stem == "combined"]


def test_bands_of_other_scale_turn_and_parity_are_aligned_and_their_errors_hold():
    rng, pulls = np.random.default_rng(0), []
    matrices = {"a": [[-1, 0], [0, 1]], "b": [[0, 1.5], [1.5, 0]], "c": [[1.2, 0], [0, 1.2]]}
    offsets = 24 * np.exp(2j * np.pi * np.arange(3) / 3 + 0.3j)
    for _ in range(8):
        images = {}
        for name, matrix in matrices.items():
            cards = SKY | {"CRPIX1": 41, "CRPIX2": 41}
            cards |= {f"CD{i + 1}_{j + 1}": 1e-6 * matrix[i][j] for i in (0, 1) for j in (0, 1)}
            blank = CCDData(rng.normal(size=(81, 81)), unit="", wcs=WCS(cards), meta={"FWHM": 3})
            places = np.linalg.solve(matrix, [-offsets.real, offsets.imag]).T + 40
            images[name] = add_planets(blank, [(*place, 30.0) for place in places], fwhm=3)
        combined = combine_bands(images)
        table = Table({"x": 40 + offsets.real, "y": 40 + offsets.imag})
        assert all(combined.data[round(y), round(x)] > 24 for x, y in table)
        table = band_contrasts(table, combined, images)
        pulls += [(table[f"contrast_{n}"] - 30) / table[f"contrast_{n}_err"] for n in images]
    assert abs(np.mean(pulls)) < 0.5 and 0.65 < np.std(pulls) < 1.4


def test_parts_are_merged_band_by_band(tmp_path):
    for name, part in zip("ab", np.split(PLANES, [320]), strict=True):
        reduce(part, output=tmp_path / name, fwhm=2, **QUICK)
    merged = merge([tmp_path / "a", tmp_path / "b"], output=tmp_path / "all")
    assert [each.moments.n_sets for each in merged.values()] == [40] * 3
    assert np.median(CCDData.read(tmp_path / "all/band2/ip2.fits").data) == pytest.approx(
        300, abs=3
    )


def test_a_slip_is_mended_in_every_band(tmp_path):
    lost = np.delete(np.tile(PLANES, (4, 1, 1, 1)), 803, axis=0)
    bands = reduce(write_cube(tmp_path / "a.fits", lost, TAGS), **QUICK)
    assert_same(bands["band2"], reduce(lost[:, 2], **QUICK))
    assert all("slipped" in " ".join(each.notes) for each in bands.values())


def test_the_files_are_unpacked_once_for_all_bands(tmp_path, monkeypatch):
    long, read = np.tile(PLANES, (25, 1, 1, 1)), []
    path = tmp_path / "a.fits.gz"
    path.write_bytes(gzip.compress(write_cube(tmp_path / "a.fits", long, TAGS).read_bytes(), 1))
    original = pixels.read_exactly

    def counting(stream, path, offset, target):
        read.append(target.nbytes)
        original(stream, path, offset, target)

    monkeypatch.setattr(pixels, "read_exactly", counting)
    reduce(path, window=["0:8,0:12", "8:16,0:12"], screening=False, **QUICK)
    assert long.nbytes <= sum(read) < 1.1 * long.nbytes


def test_memory_does_not_grow_with_the_length(tmp_path, monkeypatch):
    monkeypatch.setattr("cdisan_reduce.moments.accumulator._BATCH_BYTES", 1)
    peaks = []
    for repeats in (2, 2, 20):
        path = write_cube(tmp_path / f"{repeats}.fits", np.tile(PLANES, (repeats, 1, 1, 1)), TAGS)
        tracemalloc.start()
        reduce(path, window="2:14,0:12", screening=False, **QUICK)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.2 * 18 * PLANES.nbytes


@pytest.mark.parametrize(
    ("shape", "cards", "options", "message"),
    [
        ((20, 12, 16), {}, {"window": "8:17,0:4"}, "8:17,0:4 lies outside the frame of 16 x 12"),
        ((20, 12, 16), {}, {"window": "8:8,0:4"}, "is empty"),
        ((20, 12, 16), {}, {"window": "-1:8,0:4"}, "is not a window"),
        ((20, 12, 16), {}, {"window": ["0:8,0:4"] * 2}, "given twice"),
        ((3, 40, 4, 4), {}, {}, "band axis is ambiguous.*`band_axis`"),
        ((10, 40, 4, 4), {}, {}, "band axis is ambiguous"),
        ((20, 3, 4, 4), {"CTYPE3": "WAVE", "CTYPE4": "FREQ"}, {}, "band axis ambiguous"),
        ((20, 3, 4, 4), {}, {"band_axis": 4}, "no axis 4"),
        ((20, 3, 4, 4), {}, {"psf_peak": "1e4,2e4"}, "2 values for 3 band"),
        ((20, 3, 4, 4), {}, {"dark": np.zeros((5, 2, 4, 4))}, "dark has 2 bands.*have 3"),
        ((20, 4, 4), {}, {"dark": np.zeros((5, 2, 4, 4))}, "dark has 2 bands.*have 1"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, shape, cards, options, message):
    path = write_cube(tmp_path / "a.fits", np.zeros(shape, "i2"), TAGS | cards)
    with pytest.raises(InputError, match=message):
        reduce(path, output=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_band_without_probes_is_named_and_nothing_is_written(tmp_path):
    cube = PLANES.copy()
    cube[:, 2] = np.random.default_rng(0).poisson(9, cube[:, 2].shape)
    with pytest.raises(InputError, match="in the band band2"):
        reduce(cube, output=tmp_path / "out", **QUICK)
    assert not (tmp_path / "out").exists()
