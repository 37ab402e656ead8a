import astropy.units as u
import numpy as np
import pytest
from astropy import constants

from cdisan_reduce import InputError, reduce
from cdisan_reduce.simulation import Scene, plan, speckle_flux

GJ_411 = ("-C", 1e-5, "--t0", 0.036, "--magnitude", 4.2, "--band", "j", "--aperture", 30)


@pytest.mark.parametrize(
    ("flux", "read_noise", "planet", "options"),
    [
        (1e4, 0.1, 1.5e-7, {}),
        (1e4, 0.1, 1e-6, {"sets_per_t0": 1}),
        (100, 0.1, 1e-6, {}),
        (100, 10, 4e-6, {"amplitude": 5}),
        (10, 1, 5e-6, {"sets_per_t0": 5}),
        (1, 0.1, 1e-5, {}),
    ],
)
def test_following_the_plan_gives_the_planet_at_five_sigma(flux, read_noise, planet, options):
    found = plan(1e-5, planet, flux=flux, t0=0.036, read_noise=read_noise, **options)
    scene = Scene(
        **{"flux": flux, "read_noise": read_noise, "shape": (20, 30), "regions": (1,)},
        **{name: getattr(found, name) for name in ("sets_per_t0", "amplitude", "intervals")},
        planets=(),
    )
    image = reduce(scene.frames(), psf_peak=scene.psf_peak, corrected=False).ip2
    assert image.mask.mean() < 0.02
    assert found.noise == pytest.approx(image.data.std(), rel=0.15)
    assert found.noise == pytest.approx(planet / 5, rel=0.05)
    assert found.bias == pytest.approx(image.data.mean(), abs=0.3 * found.noise)
    assert found.noise == pytest.approx(np.linalg.norm(list(found.noise_terms.values())))
    assert found.probe_contrast == pytest.approx(scene.probe_intensity[0, 0])
    assert found.frame_rate == pytest.approx(1 / scene.frame_time)
    assert found.time == pytest.approx(scene.n_frames * scene.frame_time)
    assert found.data_bytes == scene.n_frames * 128 * 128 * 2


def test_bright_speckles_call_for_a_fast_camera_and_read_noise_for_a_slow_one():
    def sets(flux, **options):
        return plan(1e-5, 1e-8, flux=flux, t0=0.036, **options).sets_per_t0

    assert sets(1e6) > sets(1e4) > sets(100) > sets(100, read_noise=10) == 1
    assert sets(1e6, max_frame_rate=1 * u.kHz) == 3


def test_the_papers_two_stars_give_about_100_photons():
    ground = speckle_flux(1e-5, t0=36 * u.ms, magnitude=4.2, aperture=30 * u.m, band="J")
    space = speckle_flux(1e-9, t0=1 * u.h, magnitude=4.83, aperture=9, band="V")
    assert 67 < ground < 150
    assert 67 < space < 150


def test_the_flux_is_that_of_astropys_ab_magnitudes():
    rate = (7 * u.ABmag).to(u.Jy) / constants.h * 0.1 * np.pi * (4 * u.m) ** 2
    options = {"efficiency": 0.5, "bandwidth": 0.1, "pixel_share": 0.2}
    found = speckle_flux(1e-4, t0=2, magnitude=7, aperture=8, band="AB", **options)
    assert found == pytest.approx((rate * 2 * u.s).to_value("") * 0.5 * 0.2 * 1e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("planet", "options", "words"),
    [
        (1e-10, {}, "Photon noise dominates"),
        (1e-9, {"read_noise": 30}, "Read noise dominates"),
        (1e-10, {"flux": 1e6, "sets_per_t0": 1}, "Speckle variation dominates"),
        (1e-6, {"max_frame_rate": 100}, "277.8 frames a second"),
        (1e-3, {"max_time": 0.1}, "shortest recording"),
    ],
)
def test_a_planet_out_of_reach_gets_the_reason(planet, options, words):
    assert words in plan(1e-5, planet, **{"flux": 100, "t0": 0.036, **options}).reason


def test_bias_and_bright_probes_are_warned_of():
    assert plan(1e-5, 5e-6, flux=100, t0=1).notes == ()
    bias, probes = plan(1e-3, 1e-7, flux=100, t0=1).notes
    assert "Drift biases" in bias
    assert "brighter than any" in probes


def test_the_command_prints_the_librarys_plan(cdisan):
    flux = speckle_flux(1e-5, t0=0.036, magnitude=4.2, aperture=30, band="J")
    expected = plan(1e-5, 1e-7, flux=flux, t0=0.036, read_noise=0.1)
    status, out, _ = cdisan("plan", *GJ_411, "--planet", 1e-7, "-R", 0.1)
    assert status == 0
    assert f"(N = {expected.intervals})" in out
    assert out.split()[-1] == "reachable"
    assert "out of reach" in cdisan("plan", *GJ_411, "--planet", 1e-7, "--max-hours", 0.01)[1]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ((*GJ_411, "-P", 100), "not both"),
        (GJ_411[:-2], "without --aperture"),
        ((*GJ_411, "--band", "Q"), "not known"),
        ((*GJ_411, "--efficiency", 20), "at most 1"),
        ((*GJ_411, "--t0", 0), "t0"),
        ((*GJ_411, "-R", -1), "is -1"),
    ],
)
def test_the_command_refuses_impossible_input(cdisan, flags, words):
    status, _, message = cdisan("plan", "--planet", 1e-7, *flags)
    assert status == 1
    assert words in message


def test_a_planet_needs_a_contrast():
    with pytest.raises(InputError, match="`planet` is 0"):
        plan(1e-5, 0, flux=100, t0=1)


def test_a_floor_lengthens_the_plan_or_puts_the_planet_out_of_reach(cdisan):
    options = {"flux": 100, "t0": 0.036, "sets_per_t0": 5, "amplitude": 2}
    ideal, real = (plan(1e-5, 3e-7, **options, sampling=each) for each in (None, 3))
    assert real.time > 1.5 * ideal.time and real.reason is None
    assert np.hypot(real.noise, real.floors["pixels"]) == pytest.approx(3e-7 / 5, rel=0.01)
    assert "more pixels" in plan(1e-5, 1e-7, **options, sampling=3).reason
    out = cdisan("plan", *GJ_411, "--planet", 3e-7, "--bandwidth", 0.1, "--separation", 8)[1]
    assert "out of reach" in out and "narrower filter" in out


@pytest.mark.parametrize(
    ("name", "flaw"), [("pixels", {"pixel_width": 1}), ("band", {"bandwidth": 0.1})]
)
def test_the_planned_floor_is_about_what_the_corrected_image_keeps(name, flaw):
    place = {"shape": (28, 20), "center": (-4, 14), "probe_offset": (0.25, 0), "sampling": 2.2}
    scene = Scene(flux=1e6, sets_per_t0=4, static=0.5, regions=(1,), planets=(), **place, **flaw)
    image = reduce(scene.frames(), psf_peak=scene.psf_peak, center=scene.star).ip_corrected
    found = plan(1e-5, 1e-5, flux=1e6, t0=1, sampling=2.2, separation=6.5, bandwidth=0.1)
    assert 1 / 3 < np.sqrt(np.mean(image.data[4:-4, 6:-5] ** 2)) / found.floors[name] < 3
