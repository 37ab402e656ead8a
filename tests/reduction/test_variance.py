"""Error / stated sigma has a standard deviation of one."""

import numpy as np
import pytest

from cdisan_reduce import merge, reduce
from cdisan_reduce.simulation import Scene

NOISES = {
    "photon": {"noises": ["photon"], "regions": (0.1,)},
    "read": {"noises": ["read"], "regions": (0.1,), "read_noise": 1},
    "drift": {"noises": ["speckle"]},
    "slow drift": {"noises": ["speckle"], "sets_per_t0": 10},
    "fast drift": {"noises": ["speckle"], "sets_per_t0": 1},
    "all": {"read_noise": 3},
}


def frames_of(sets, **options):
    options = {"regions": (100,), "sets_per_t0": 2, "shape": (30, 40), "seed": 11} | options
    return Scene(intervals=sets // options["sets_per_t0"], planets=[], **options).frames()


def pulls(result):
    """The paper's estimators have a bias, the same in every pixel, that is left out here."""
    images = (result.ip1, result.ip2)
    return [np.std((i.data - i.data.mean()) / np.sqrt(i.uncertainty.array)) for i in images]


@pytest.mark.parametrize("sets", [500, 2000])
@pytest.mark.parametrize("noise", NOISES)
def test_pull(noise, sets):
    frames = frames_of(sets, **NOISES[noise])
    whole = reduce(frames, corrected=False)
    assert pulls(whole) == pytest.approx([1, 1], abs=0.15)
    assert not whole.notes
    pieces = np.split(frames, [10 * int(sets * share) for share in (0.07, 0.3, 0.33, 0.61, 0.9)])
    merged = merge([reduce(piece, corrected=False) for piece in pieces])
    assert pulls(merged) == pytest.approx([1, 1], abs=0.15)


def test_pull_of_the_free_argument_solution():
    result = reduce(frames_of(600, theta=15), theta=15, corrected=False)
    assert pulls(result) == pytest.approx([1, 1], abs=0.15)


def test_a_pedestal_does_not_swamp_the_variance():
    frames = frames_of(2000, **NOISES["read"]).astype(float) / 100
    plain, raised = (reduce(frames + level, corrected=False).ip2 for level in (0, 30_000))
    np.testing.assert_allclose(raised.uncertainty.array, plain.uncertainty.array, rtol=1e-3)


def test_pixels_that_lose_most_sets_get_a_larger_variance():
    frames = frames_of(1000, **NOISES["read"])
    lost = np.random.default_rng(0).random((1000, 30, 20)) < 0.75
    frames[::10, :, :20][lost] = np.nan
    image = reduce(frames, corrected=False).ip2
    pull = image.data / np.sqrt(image.uncertainty.array)
    assert [pull[:, :20].std(), pull[:, 20:].std()] == pytest.approx([1, 1], abs=0.15)


@pytest.mark.parametrize("sets", [1, 2, 5, 20, 100])
def test_a_short_recording_gets_a_usable_variance_and_a_note(sets):
    result = reduce(frames_of(sets, noises=["photon"], sets_per_t0=1), corrected=False)
    assert not result.ip2.mask.any()
    assert pulls(result) == pytest.approx([1, 1], abs=0.35)
    assert "short" in result.notes[0]
    assert "short" in str(result.ip2.meta["COMMENT"])


def test_the_photon_limit_is_the_papers():
    scene = Scene(intervals=250, regions=(1,), planets=[], noises=["photon"], shape=(20, 20))
    limit = scene.contrast * 2 / np.sqrt(scene.flux * scene.intervals)
    for gain in (1, None):
        result = reduce(scene.frames(), psf_peak=scene.psf_peak, gain=gain, corrected=False)
        assert result.photon_limit.value.mean() == pytest.approx(limit, rel=0.03)
