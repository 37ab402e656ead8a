"""Frames that differ in exposure time or gain, by state or by step."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce import InputError, Reducer, inject, reduce
from support.oracle import paper_images
from support.pairwise import fields, probed_frames, tags_for
from support.recordings import tag_columns, write_cube

PLANET = np.zeros((12, 14))
PLANET[5, 6] = 7
FIVE = tags_for(2, halves=False)


def exposed(frames, seconds, gain=1.0):
    """Return what a camera with a bias and a dark current reads of frames of one second."""
    dark_current = np.arange(168.0).reshape(12, 14)
    seconds, gain = (np.reshape(each, (-1, 1, 1)) for each in (seconds, gain))
    return (frames + dark_current) * seconds * gain + 500


def write_darks(folder, settings):
    for index, (seconds, gain) in enumerate(settings):
        dark = exposed(np.zeros((1, 12, 14)), seconds, gain)[0]
        write_cube(folder / f"{index}.fits", dark, {"EXPTIME": seconds, "EMGAIN": gain})
    return folder


@pytest.mark.parametrize("layout", ["split", "table", "by step"])
def test_frames_of_different_exposure_and_gain_give_the_image_of_equal_ones(tmp_path, layout):
    order, tags = [1, 2, 0, 3, 4], np.array(FIVE)[[1, 2, 0, 3, 4]].tolist()
    equal = probed_frames(fields(8), [0, 90], planet=PLANET, halves=False, photons=4)
    frames = equal.reshape(8, 5, 12, 14)[:, order].reshape(equal.shape)
    seconds, gain = np.tile([[0.5, 0.5, 3, 1, 1], [10, 10, 20, 20, 20]], 8)
    if layout == "by step":
        seconds, gain = np.repeat([[3, 0.5], [20, 10]], 20, axis=1)
    raw, folder = exposed(frames, seconds, gain), tmp_path / "raw"
    cards = [
        {"EXPTIME": t, "EMGAIN": g, "PSFPEAK": 1e3 * t * g}
        for t, g in zip(seconds, gain, strict=True)
    ]
    if layout == "table":
        table = tag_columns(tags * 8) | {"EXPTIME": seconds, "EMGAIN": gain}
        write_cube(folder / "0.fits", raw, {"PSFPEAK": 6e4}, table=table)
    elif layout == "split":
        for k, tag in enumerate(tags):
            write_cube(folder / f"{k}.fits", raw[k::5], cards[k] | {"MODSTATE": tag})
    else:
        for k in (0, 20):
            write_cube(folder / f"{k}.fits", raw[k : k + 20], cards[k] | {"MODSEQ": ",".join(tags)})
    darks = write_darks(tmp_path / "darks", [(0.5, 10), (3.0, 20), (1.0, 20)])
    result = reduce(folder, dark=darks)
    np.testing.assert_allclose(result.ip1.data * 1e3, paper_images(equal, FIVE)[0], atol=1e-8)
    assert result.best.meta["EXPTIME"] == 3


def test_untagged_frames_take_their_exposures_from_an_option():
    equal = probed_frames(fields(4), [0, 90], planet=PLANET, halves=False)
    frames = equal * np.tile([4, 1, 1, 1, 1], 4)[:, None, None]
    frames[6, 2, 2] = 9000  # saturated as it is read, although not after the scaling
    reducer = Reducer(FIVE, exposures=[4, 1], saturation=9000)
    reducer.add(frames)
    for result in (
        reduce(frames, sequence=FIVE, exposures=[8, 2, 2, 2, 2] * u.ms, saturation=9000),
        reducer.result(),
    ):
        np.testing.assert_allclose(result.ip1.data, 4 * PLANET, atol=1e-8)
        assert result.moments.sums["n"][2, 2] == 3
        assert any("no dark" in note for note in result.notes)
    with pytest.raises(InputError, match="`exposures` has 3"):
        reduce(frames, sequence=FIVE, exposures=[4, 1, 1])


def test_frames_in_contrast_are_not_scaled_again(tmp_path):
    frames = probed_frames(fields(2), [0, 90], planet=PLANET, halves=False)
    table = tag_columns(FIVE * 2) | {"EXPTIME": [3.0, 1, 1, 1, 1] * 2}
    result = reduce(write_cube(tmp_path / "a.fits", frames, {"BUNIT": "contrast"}, table=table))
    np.testing.assert_allclose(result.best.data, PLANET, atol=1e-8)


def write_states(folder, frames, cards):
    """Write a cube for each state; `cards` are those of the unprobed one and of the others."""
    for k, tag in enumerate(FIVE):
        write_cube(folder / f"{k}.fits", frames[k::5], cards[k > 0] | {"MODSTATE": tag})
    return folder


@pytest.mark.parametrize(
    ("cards", "factor"),
    [
        ([{"EGAIN": 0.5}, {"EGAIN": 2.0}], 0.25),
        ([{"EGAIN": 0.5, "GAIN": 200}, {"EGAIN": 2.0, "GAIN": 80}], 0.25),
        ([{"EXPTIME": 4, "EMGAIN": 1, "BUNIT": "adu/s"}, {"EXPTIME": 1, "EMGAIN": 3}], 3),
        ([{"EXPTIME": 4, "EMGAIN": 1, "BUNIT": "electron"}, {"EXPTIME": 1, "EMGAIN": 3}], 0.25),
        ([{"EXPTIME": 0.3333}, {"EXPTIME": 0.33333}], 1),
    ],
)
def test_only_what_the_unit_has_not_allowed_for_is_scaled(tmp_path, cards, factor):
    frames = probed_frames(fields(2), [0, 90], planet=PLANET, halves=False)
    frames *= np.tile([1, *[factor] * 4], 2)[:, None, None]
    result = reduce(write_states(tmp_path, frames, [cards[0], cards[0] | cards[1]]))
    np.testing.assert_allclose(result.ip1.data, PLANET, atol=1e-8)


def test_a_gain_setting_of_unknown_effect_is_refused(tmp_path):
    frames = probed_frames(fields(2), [0, 90], planet=PLANET, halves=False)
    frames[::5] *= 4
    write_states(tmp_path, frames, [{"GAIN": 200}, {"GAIN": 80}])
    with pytest.raises(InputError, match=r"GAIN = 80.*GAIN = 200.*EGAIN"):
        reduce(tmp_path)
    np.testing.assert_allclose(reduce(tmp_path, exposures=[4, 1]).ip1.data, 4 * PLANET, atol=1e-8)


def test_a_card_that_sums_a_cubes_time_scales_nothing(tmp_path):
    frames = probed_frames(fields(5), [0, 90], planet=PLANET, halves=False)
    for name, part in enumerate(np.split(frames, [15])):
        write_cube(tmp_path / f"{name}.fits", part, {"EXPTIME": len(part) / 10})
    np.testing.assert_allclose(reduce(tmp_path, sequence=FIVE).ip1.data, PLANET, atol=1e-8)


def test_an_injected_planet_follows_each_frames_exposure(tmp_path):
    frames = probed_frames(fields(3), [0, 90], halves=False)
    frames[::5] *= 4
    cards = [{"EXPTIME": t, "PSFPEAK": 1e4 * t, "FWHM": 3} for t in (4, 1)]
    raw, planets = write_states(tmp_path / "raw", frames, cards), [(6, 5, 1e-3)]
    inject(raw, tmp_path / "copies", planets)
    added = [fits.getdata(tmp_path / "copies" / f"{k}.fits")[0] - frames[k] for k in (0, 3)]
    assert [each[5, 6] for each in added] == pytest.approx([40, 10])
    for result in (reduce(tmp_path / "copies"), reduce(raw, planets=planets)):
        assert result.ip1.data[5, 6] == pytest.approx(1e-3)


@pytest.mark.parametrize("seconds", [[10, 1], [1, 10]])
def test_the_noise_of_short_frames_is_neither_a_fault_nor_a_bias(seconds):
    times = np.tile(np.repeat(seconds, [2, 8]), 200)[:, None, None]
    light = probed_frames(fields(200, (24, 24), level=10), [0, 90], amplitude=6, planet=1)
    frames = np.random.default_rng(7).poisson(light * times).astype(np.int16)
    image = reduce(frames, exposures=seconds, dark=0).best
    pulls = (image.data - seconds[0]) / np.sqrt(image.uncertainty.array)
    assert (pulls.std(), pulls.mean()) == pytest.approx((1, 0), abs=0.17)
    assert (image.meta["NSETS"], image.meta["NHITS"]) == (200, 0)
