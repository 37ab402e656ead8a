import tracemalloc
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cdisan_reduce import InputError, reduce
from cdisan_reduce.simulation import Scene
from cdisan_reduce.simulation.speckles import Speckles
from cdisan_reduce.simulation.stream import speckle_fields

SMALL = Scene(shape=(20, 30), regions=(1,), planets=(), noises=("speckle",), intervals=60)


def contrasts(scene):
    """Shape (sets, places, ny, nx)."""
    frames = scene.frames().astype(float) / scene.psf_peak
    return frames.reshape(scene.n_sets, -1, *scene.shape)


@pytest.mark.parametrize("contrast", [1e-5, 1e-9, 1e-14])
def test_fields_are_the_papers_full_fft_of_the_pupil(contrast):
    speckles = Speckles((50, 100), contrast, 2, np.uint64(3))
    y, x = np.mgrid[:256, :256] - 63.5
    pupil = np.hypot(x, y) <= 64
    phase = np.pad(speckles.phase(7).astype(float), (0, 128))
    assert phase[pupil].std() == pytest.approx(2 * np.pi * 10 * contrast**0.5, rel=1e-4)
    field = (
        np.fft.fftshift(np.fft.fft2(pupil * (np.exp(1j * phase) - np.cos(phase[pupil]).mean())))
        / pupil.sum()
    )
    window = field[128 + 11 : 128 + 61, 128 - 50 : 128 + 50]
    level = np.mean(np.abs(window) ** 2)
    assert 0.5 < level / contrast < 2
    assert np.abs(speckles.field(7) - window / level**0.5).max() < 1e-4


def test_the_phase_spectrum_is_flat_to_80_pixels_and_then_falls_as_the_fourth_power():
    speckles = Speckles((50, 100), 1e-5, 2, np.uint64(3))
    power = sum(np.abs(np.fft.fft2(speckles.phase(k), (256, 256))) ** 2 for k in range(30))
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256, 1 / 256)] * 2))
    ring = {r: power[np.abs(radius - r) < 4].mean() for r in (30, 70, 100, 120)}
    for r in (70, 100, 120):
        assert ring[r] / ring[30] == pytest.approx(max(r / 80, 1) ** -4, rel=0.06)


def test_frames_follow_the_papers_interpolation_probes_and_planets():
    scene = Scene(intervals=2, theta=4, noises=("speckle",))
    fields = speckle_fields(scene)
    b = np.repeat([100, 10, 1, 0.1, 0.01], 20)
    probe = 2 * np.sqrt(np.sqrt((100 * b) ** 2 + 100 * b + 20 * 0.1**2) * 1e-5 / 100)
    second = np.exp(1j * np.radians(94))
    planets = np.zeros((50, 100))
    for y, share in ((40, 1), (30, 0.1), (20, 0.01), (10, 0.001)):
        for x in range(9, 100, 20):
            planets[y : y + 2, x : x + 2] = share * b[x] * 1e-5
    np.testing.assert_allclose(scene.truth, planets)
    for n, frame in enumerate(scene.frames()):
        w = (n % 20 + 1) / 20
        field = ((1 - w) * fields(n // 20 + 1) + w * fields(n // 20 + 2)) / np.hypot(w, 1 - w)
        state = [0, 1, -1, second, -second][n % 10 // 2]
        expected = np.abs(np.sqrt(b * 1e-5) * field + state * probe) ** 2 + planets
        assert np.abs((frame * 20 * 1e-5 / 100 - expected) / (b * 1e-5)).max() < 1e-4


def test_fields_have_no_common_part_that_the_interpolation_would_modulate():
    speckles = Speckles((50, 100), 1e-4, 2, np.uint64(3))
    mean = np.mean([speckles.field(k)[:4, 44:56] for k in range(200)], axis=0)
    assert np.mean(np.abs(mean) ** 2) < 2 / 200


def test_speckle_intensities_are_exponential():
    intensities = contrasts(SMALL)[::4, 0, ::4, ::4].ravel()
    assert stats.kstest(intensities / SMALL.contrast, "expon").pvalue > 1e-3


def test_the_halves_differ_by_the_papers_photon_and_read_limits():
    for noise, limit in (("photon", 2 / (100 * 60) ** 0.5), ("read", 0.2 * (20 / 60) ** 0.5 / 100)):
        frames = contrasts(replace(SMALL, noises=(noise,), amplitude=1e-3))
        difference = frames[:, ::2].mean((0, 1)) - frames[:, 1::2].mean((0, 1))
        assert difference.std() / SMALL.contrast == pytest.approx(limit, rel=0.1)


@settings(max_examples=10)
@given(st.integers(1, 13), st.integers(1, 3), st.integers(1, 5))
def test_a_seed_gives_the_same_frames_however_they_are_batched(sets, threads, m):
    scene = Scene(shape=(5, 7), intervals=5, sets_per_t0=m, correlation=0.5, static=0.2, jitter=0.1)
    frames = scene.frames()
    assert np.array_equal(np.concatenate(list(scene.batches(sets, threads=threads))), frames)
    assert np.array_equal(replace(scene, intervals=2).frames(), frames[: 20 * m])
    assert not np.array_equal(replace(scene, seed=1).frames(), frames)


@pytest.mark.parametrize(("correlation", "static"), [(0, 0), (0.8, 0), (0, 0.6), (0.7, 0.4)])
def test_correlated_and_static_speckles_keep_the_mean_and_decay_as_they_should(correlation, static):
    scene = replace(SMALL, correlation=correlation, static=static, sets_per_t0=1, intervals=200)
    frames = contrasts(scene) / scene.contrast
    assert frames[:, 0].mean() == pytest.approx(1, abs=0.03)
    assert (frames[:, 4] + frames[:, 3]).mean() / 2 == pytest.approx(5, abs=0.06)
    first = frames[:, 0]
    for lag in (1, 3):
        found = np.corrcoef(first[:-lag].ravel(), first[lag:].ravel())[0, 1]
        # The first frame is a tenth of the way to the next field.
        weights = np.array([0.9, 0.1])
        gaps = np.abs(np.subtract.outer([0, 1], [0, 1]) + np.array([0, lag])[:, None, None])
        same, later = weights @ float(correlation) ** gaps @ weights
        assert found == pytest.approx((static + (1 - static) * later / same) ** 2, abs=0.05)


def test_jitter_scales_each_states_probe_for_both_halves():
    scene = replace(SMALL, jitter=0.05, amplitude=1e4, noises=(), intervals=200, shape=(4, 4))
    gain = np.sqrt((contrasts(scene) / scene.probe_intensity).mean((2, 3)))[:, 2:]
    np.testing.assert_array_equal(gain[:, ::2], gain[:, 1::2])
    assert gain.std() == pytest.approx(0.05, rel=0.1)
    assert abs(np.corrcoef(gain[:, 0], gain[:, 2])[0, 1]) < 0.2


@pytest.mark.parametrize("sequence", ["0,1-,1+,2-,2+", "x,2-a,2-b,x,0a,1+a,1+b,2+a,2+b,1-a,1-b,0b"])
def test_without_noise_any_sequence_gives_back_planets_and_a_disc(sequence):
    disc = np.tile(np.linspace(0, 1e-7, 30), (20, 1))
    scene = replace(SMALL, noises=(), sequence=sequence, planets=[(12, 7, 1e-6)], extra=disc)
    assert scene.truth[7, 12] == pytest.approx(1e-6 + disc[7, 12])
    result = reduce(scene.frames(), sequence=sequence, psf_peak=scene.psf_peak, corrected=False)
    np.testing.assert_allclose(result.ip1.data, scene.truth, rtol=0, atol=1e-5 * scene.contrast)


def test_the_psf_has_the_stated_peak_and_width():
    scene = Scene(sampling=20)
    profile = scene.psf(61)[30, 30:50]
    assert profile[0] == pytest.approx(100 / 20 / 1e-5)
    assert 2 * np.interp(-0.5, -profile / profile[0], range(20)) == pytest.approx(scene.fwhm, 1e-3)


def test_memory_does_not_grow_with_the_length_of_a_run():
    peaks = []
    for intervals in (10, 20, 200):
        tracemalloc.start()
        for _ in replace(SMALL, intervals=intervals).batches(8):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_quantities_are_converted():
    scene = Scene(t0=36 * u.ms, theta=0.1 * u.rad)
    assert (scene.t0, scene.theta) == pytest.approx((0.036, 5.72958))
    scene = Scene(read_noise=2 * u.electron, sampling=3 * u.pix, static=50 * u.percent)
    assert (scene.read_noise, scene.sampling, scene.static) == (2, 3, 0.5)
    scene = Scene(planets=[(3 * u.pix, 4, 1 * u.percent)], extra=np.ones((50, 100)) * u.percent)
    assert scene.truth[4, 3] == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"contrast": 0}, "`contrast` is 0"),
        ({"contrast": 0.5}, "outshine"),
        ({"flux": float("nan")}, "`flux` is nan"),
        ({"flux": 1e40}, "photons a frame"),
        ({"sets_per_t0": 1.5}, "whole number"),
        ({"intervals": 0}, "at least 1"),
        ({"amplitude": 0}, "above 0"),
        ({"read_noise": -1}, "read_noise"),
        ({"theta": 90}, "below 90"),
        ({"noises": ["sky"]}, "'sky' is not a noise"),
        ({"seed": -1}, "seed"),
        ({"correlation": 1.1}, "correlation"),
        ({"static": "half"}, "static"),
        ({"sequence": "0,1+"}, "lacks"),
        ({"shape": (3,)}, "shape"),
        ({"shape": (8, 3)}, "5 regions"),
        ({"regions": ()}, "0 regions"),
        ({"planets": [(100, 3, 1e-6)]}, "planet's x"),
        ({"planets": (1, 3, 1e-6)}, "list of"),
        ({"extra": np.zeros((3, 3))}, "shape"),
        ({"extra": np.full((50, 100), np.nan)}, "no contrast"),
        ({"extra": np.zeros((50, 100)) * u.adu}, "unit of `extra`"),
        ({"planets": [(3 * u.mas, 3, 1e-6)]}, "Give it in pix"),
        ({"t0": 3 * u.m}, "Give it in s"),
    ],
)
def test_impossible_parameters_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        Scene(**options)


def test_frames_that_cannot_fit_in_memory_are_refused():
    with pytest.raises(InputError, match="batches"):
        Scene(intervals=10**12).frames()
