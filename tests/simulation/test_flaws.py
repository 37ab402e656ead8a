"""Each flaw of the simulated bench, against a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import j1

from cdisan_reduce import InputError, reduce
from cdisan_reduce.simulation import Scene, simulate_night

PAPER = Scene(shape=(11, 12), regions=(1,), planets=(), noises=(), intervals=4, static=0.3)
IMAGED = replace(PAPER, shape=(24, 24), center=(12, 12), sampling=3, static=0, intervals=100)
STILL = replace(PAPER, static=1)
Y, X = np.mgrid[-12:12, -12:12] / 3  # lambda/D
OUTSIDE = np.hypot(X, Y) > 2.5  # the coronagraph takes light from the pixels near the star


def contrasts(scene):
    """Shape (sets, places, ny, nx), in units of C."""
    frames = scene.frames().astype(float) / (scene.psf_peak * scene.contrast)
    return frames.reshape(scene.n_sets, -1, *scene.shape)


def floor(scene):
    """The starlight that the paper's equation leaves, over the speckle level."""
    zero, *probed = contrasts(scene)[:, ::2].swapaxes(0, 1)
    pairs = zip(probed[::2], probed[1::2], strict=True)
    coherent = sum((p - m) ** 2 / (8 * (p + m - 2 * zero)) for p, m in pairs)
    return (zero - coherent).mean(axis=0) / zero.mean(axis=0)


def test_a_vanishing_flaw_gives_the_papers_frames():
    scene = replace(PAPER, noises=("speckle", "read"), correlation=0.4, theta=3, planets="paper")
    np.testing.assert_allclose(contrasts(replace(scene, lag=1e-9)), contrasts(scene), atol=1e-4)


def test_imaged_speckles_have_the_stated_level_and_the_width_of_the_psf():
    frames = contrasts(IMAGED)[:, 0]
    assert frames[:, OUTSIDE].mean() == pytest.approx(1, abs=0.05)
    assert np.abs(floor(IMAGED)[OUTSIDE]).max() < 1e-4
    for step in (1, 2, 3):
        pairs = frames[:, 18:, :-step].ravel(), frames[:, 18:, step:].ravel()
        z = np.pi * step / 3
        assert np.corrcoef(*pairs)[0, 1] == pytest.approx((2 * j1(z) / z) ** 2, abs=0.06)


@pytest.mark.parametrize(
    "flaws",
    [
        {"pixel_width": 1},
        {"pixel_width": 1, "probe_offset": (0.25, 0)},
        {"bandwidth": 0.1},
        {"bandwidth": 0.1, "pixel_width": 0.7},
    ],
)
def test_pixels_and_bandwidth_leave_the_light_that_their_average_takes_from_the_field(flaws):
    # A point u of the pupil makes a fringe, which the pixel and the band each damp by a sinc.
    scene = replace(IMAGED, **flaws)
    v, u = np.mgrid[-0.5:0.5:41j, -0.5:0.5:41j]
    u, v = u[np.hypot(u, v) < 0.5] - scene.probe_offset[0], v[np.hypot(u, v) < 0.5]
    pixel = np.sinc(u * scene.pixel_width / 3) * np.sinc(v * scene.pixel_width / 3)
    band = np.sinc(scene.bandwidth * (X[..., None] * u + Y[..., None] * v))
    expected = 1 - np.mean((pixel * band) ** 2, axis=-1)
    found = floor(scene)
    for ring in (OUTSIDE & (np.hypot(X, Y) < 3.5), np.hypot(X, Y) > 4):
        assert found[ring].mean() == pytest.approx(expected[ring].mean(), rel=0.1)


def test_a_planet_and_the_psf_are_blurred_alike():
    scene = replace(IMAGED, pixel_width=1, planets=[(12, 12, 1e-6)])
    y, x = np.mgrid[0:60, 0:60] / 20 - 0.475
    z = np.pi * np.hypot(x, y) / 3
    binned = ((2 * j1(z) / z) ** 2).reshape(3, 20, 3, 20).mean((1, 3))
    np.testing.assert_allclose(scene.truth[12:15, 12:15] / 1e-6, binned / binned[0, 0], atol=1e-3)
    np.testing.assert_allclose(scene.psf(24) / scene.psf_peak, scene.truth / 1e-6)


def test_probes_light_only_their_region():
    scene = replace(IMAGED, probed=(0.5, 5), shape=(8, 48), center=(12, 4), intervals=1)
    frames = contrasts(scene)[0]
    probe = (frames[2] + frames[4] - 2 * frames[0])[4] / 2 * scene.contrast
    assert probe[20] == pytest.approx(scene.probe_intensity[0, 0], rel=0.02)
    assert probe[27] == pytest.approx(scene.probe_intensity[0, 0] / 4, rel=0.01)
    assert abs(probe[40]) < 1e-4 * probe[20]


def test_the_wind_turns_the_field_in_proportion_to_the_distance_from_the_star():
    scene = replace(IMAGED, wind=0.02, correlation=1, intervals=300, shape=(6, 24), center=(0, -9))
    frames = contrasts(scene)
    field = frames[:, 2] - frames[:, 4] + 1j * (frames[:, 6] - frames[:, 8])
    turn = (field[1:] * field[:-1].conj()).mean((0, 1)) / np.mean(np.abs(field) ** 2, (0, 1))
    np.testing.assert_allclose(np.angle(turn), -2 * np.pi * 0.02 * np.arange(24) / 3, atol=0.03)
    overlap = 2 / np.pi * (np.arccos(0.02) - 0.02 * np.sqrt(1 - 0.02**2))
    assert np.abs(turn).mean() == pytest.approx(overlap, abs=0.025)
    assert frames[:, 0].mean() == pytest.approx(1, abs=0.15)
    assert abs(np.mean(field[60:] * field[:-60].conj())) < 0.15 * np.mean(np.abs(field) ** 2)


@pytest.mark.parametrize(("lag", "rolling"), [(0.3, 0), (0.1, 0.5), (-0.2, 0), (0.2, -0.5)])
def test_a_late_mirror_mixes_each_row_with_the_neighbouring_frame(lag, rolling):
    ideal, late = contrasts(STILL), lag + rolling * np.linspace(0, 1, 11)[:, None]
    neighbour = np.where(late > 0, np.roll(ideal, 1, axis=1), np.roll(ideal, -1, axis=1))
    found = contrasts(replace(STILL, lag=lag, rolling_shutter=rolling))
    np.testing.assert_allclose(found, ideal + np.abs(late) * (neighbour - ideal), atol=1e-4)


def test_a_skipped_frame_hides_the_lag():
    scene = replace(STILL, sequence="x,0,x,1+,x,1-,x,2+,x,2-")
    found = contrasts(replace(scene, lag=0.8))
    np.testing.assert_allclose(found[:, 1::2], contrasts(scene)[:, 1::2], atol=1e-4)


@pytest.mark.parametrize(("settling", "lag"), [(0.15, 0), (1.5, 0.25)])
def test_a_settling_mirror_is_that_of_small_steps_in_time(settling, lag):
    ideal, probe = contrasts(STILL)[0], np.sqrt(STILL.probe_intensity[0, 0] / STILL.contrast)
    field = (ideal[2] - ideal[4] + 1j * (ideal[6] - ideal[8])) / (4 * probe)
    shape, path = 0, []
    for target in np.tile(np.repeat([0, 1, -1, 1j, -1j], 800), 4):
        shape += (target - shape) * -np.expm1(-0.5 / (400 * settling))
        path.append(shape)
        shape += (target - shape) * -np.expm1(-0.5 / (400 * settling))
    last = np.roll(path, round(400 * lag))[-4000:].reshape(10, 400, 1, 1)
    expected = np.mean(np.abs(field + probe * last) ** 2, axis=1)
    found = contrasts(replace(STILL, settling=settling, lag=lag))[-1]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_starlight_has_the_stated_rms_and_time_and_scales_the_planets_too():
    scene = replace(STILL, shape=(2, 2), planets=[(0, 0, 1e-4)], intervals=1000, starlight_sets=3)
    ratio = contrasts(replace(scene, starlight=0.15)) / contrasts(replace(scene, intervals=1))[0]
    assert np.ptp(ratio, axis=(2, 3)).max() < 1e-3
    star = ratio[:, 0, 0, 0]
    assert (star.mean(), star.std()) == pytest.approx((1, 0.15), abs=0.025)
    assert np.corrcoef(star[:-3], star[3:])[0, 1] == pytest.approx(1 / np.e, abs=0.25)


@pytest.mark.parametrize("gain", [2, 1000])
def test_the_em_register_raises_the_variance_by_its_excess_noise(gain):
    scene = replace(STILL, intervals=50, noises=("photon",))
    mean = replace(scene, noises=()).frames()
    pulls = (replace(scene, em_gain=gain).frames() - mean) / np.sqrt(mean)
    assert (pulls.mean(), pulls.var()) == pytest.approx((0, 2 - 1 / gain), abs=0.06)


def test_a_non_linear_detector_records_the_root_of_its_polynomial():
    linear = PAPER.frames().astype(float)
    found = replace(PAPER, nonlinearity=[0, 1, 1e-3]).frames()
    np.testing.assert_allclose(found, (np.sqrt(1 + 4e-3 * linear) - 1) / 2e-3, rtol=1e-4, atol=1e-4)


def test_all_flaws_together_give_the_same_frames_in_any_batches_and_are_recorded(tmp_path, cdisan):
    flaws = {"pixel_width": 1, "bandwidth": 0.05, "wind": 0.02, "lag": 0.1, "rolling_shutter": 0.2}
    flaws |= {"settling": 0.15, "starlight": 0.1, "em_gain": 300, "nonlinearity": "0,1,0.001"}
    scene = Scene(shape=(8, 10), intervals=4, jitter=0.01, **flaws)
    frames = scene.frames()
    np.testing.assert_array_equal(np.concatenate(list(scene.batches(3))), frames)
    np.testing.assert_array_equal(replace(scene, intervals=1).frames(), frames[:20])
    flags = [word for k, v in flaws.items() for word in (f"--{k.replace('_', '-')}", v)]
    flags += ["--size", "10x8", "-N", 4, "--jitter", 0.01]
    assert cdisan("simulate", "-o", tmp_path, *flags)[0] == 0
    written, header = fits.getdata(tmp_path / "sim_00000.fits", header=True)
    np.testing.assert_array_equal(written, frames)
    cards = "SIMPIXEL SIMBAND SIMWIND SIMLAG SIMROLL SIMSETTL SIMSTAR EMGAIN SIMNLIN"
    assert [header[card] for card in cards.split()] == list(flaws.values())
    assert (header["STARX"], header["STARY"]) == (5, 4)


def test_a_night_takes_the_flaws_and_planets(tmp_path):
    planets = [(35, 30, 1e-5), (12, 20, 2e-5)]
    options = {"planets": planets, "intervals": 10, "pixel_width": 1}
    simulate_night(tmp_path / "linear", **options)
    simulate_night(tmp_path / "bent", nonlinearity=[0, 1, 1e-6], **options)
    assert len(fits.getdata(tmp_path / "bent/truth/SIM-A.fits", "PLANETS")) == 2
    assert not fits.getdata(tmp_path / "bent/truth/SIM-B.fits").any()
    for name in ("calib/dark_1", "calib/flat_H", "SIM-A/psf", "SIM-A/sim_00000"):
        linear, bent = (
            fits.getdata(tmp_path / f"{k}/2026-03-14/{name}.fits") for k in ("linear", "bent")
        )
        np.testing.assert_allclose(bent + 1e-6 * bent.astype(float) ** 2, linear, atol=1.1)
    science = tmp_path / "linear/2026-03-14/SIM-A/sim_00000.fits"
    assert fits.getval(science, "SIMPIXEL") == 1
    dark = fits.getdata(tmp_path / "linear/2026-03-14/calib/dark_1.fits").mean(axis=0)
    left = reduce(science, dark=dark, psf_peak=1e6, corrected=False).ip2.data
    assert np.nanmedian(left) / 1e-4 == pytest.approx(np.pi**2 / 24 / 9, abs=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lag": 0.7, "rolling_shutter": 0.5}, "1.2 frames late"),
        ({"bandwidth": 10}, "at most 0.5"),
        ({"probed": (8, 4)}, "inner edge"),
        ({"center": (5000, 0)}, "lambda/D from the star"),
        ({"shape": (500, 500), "bandwidth": 0.2, "pixel_width": 1}, "points"),
        ({"nonlinearity": "nowhere.fits"}, "does not exist"),
    ],
)
def test_impossible_flaws_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        Scene(**options)
