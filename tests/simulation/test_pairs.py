"""More pairs, uneven phases and unequal exposures, in the simulator, the design and the planner."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce import InputError, reduce
from cdisan_reduce.simulation import Scene, design_probes, plan, simulate

STILL = Scene(shape=(6, 8), regions=(1,), planets=[(3, 2, 1e-6)], noises=(), intervals=3)
CHOICES = [
    {"pairs": 3},
    {"pairs": 9},
    {"probe_phases": (0, 70)},
    {"probe_phases": (0, 40, 95, 130)},
]


def phases_of(options):
    return np.array(
        options.get("probe_phases") or np.arange(options["pairs"]) * 180 / options["pairs"]
    )


def least_squares_ip2(scene):
    """I_p2 for any number of pairs, in plain NumPy."""
    frames = scene.frames().reshape(scene.n_sets, -1, 2, np.prod(scene.shape)) / scene.psf_peak
    states, noise = frames.mean(axis=2), np.mean(np.diff(frames, axis=2)[:, :, 0] ** 2, axis=0) / 4
    zero, plus, minus = states[:, 0], states[:, 1::2], states[:, 2::2]
    amplitude = np.sqrt(8 * (plus + minus - 2 * zero[:, None]).mean(axis=0))
    turns = np.radians(scene.phases)
    inverse = np.linalg.pinv(amplitude.T[..., None] * np.stack([np.cos(turns), np.sin(turns)], 1))
    field = np.einsum("pak,skp->sap", inverse, plus - minus)
    added = np.einsum("pak,kp->p", inverse**2, noise[1::2] + noise[2::2])
    return zero.mean(axis=0) - (field**2).sum(axis=1).mean(axis=0) + added


@pytest.mark.parametrize("options", CHOICES)
def test_each_pair_measures_the_field_along_its_phase(options):
    scene, turns = replace(STILL, **options), np.radians(phases_of(options))
    frames = scene.frames()[: len(scene.sequence) : 2] / scene.psf_peak
    assert len(frames) == 1 + 2 * len(turns)
    along = (frames[1::2] - frames[2::2]) / (4 * np.sqrt(scene.probe_intensity))
    design = np.column_stack([np.cos(turns), np.sin(turns)])
    field = np.linalg.lstsq(design, along.reshape(len(turns), -1))[0].reshape(2, 6, 8)
    np.testing.assert_allclose(frames[0] - (field**2).sum(axis=0), scene.truth, atol=1e-10)


@pytest.mark.parametrize("layout", ["interleaved", "split", "table", "untagged"])
def test_the_commands_give_back_the_planet_with_three_uneven_pairs(
    tmp_path, cdisan, monkeypatch, layout
):
    monkeypatch.chdir(tmp_path)
    status, _, log = cdisan(
        *("simulate", "-o", "raw", "--size", "8x6", "--regions", 1, "--noises", "none", "-N", 10),
        *("--planet", "3,2,1e-6", "--probe-phases", "0,50,110", "--layout", layout),
    )
    assert status == 0
    assert cdisan(*log.split("Next: cdisan ")[1].split(), "--no-corrected")[0] == 0
    np.testing.assert_allclose(fits.getdata("reduced/ip2.fits"), STILL.truth, atol=1e-10)


@pytest.mark.parametrize("layout", ["split", "table"])
def test_shorter_probed_exposures_hold_less_light_and_reduce_alike(tmp_path, layout):
    scene = replace(STILL, probed_exposure=0.25, intervals=10)
    ratio = scene.frames()[:10].sum((1, 2)) / STILL.frames()[:10].sum((1, 2))
    np.testing.assert_allclose(ratio, [1, 1, *[0.25] * 8], rtol=1e-5)
    simulate(scene, tmp_path, layout=layout)
    np.testing.assert_allclose(reduce(tmp_path, corrected=False).ip2.data, scene.truth, atol=1e-10)
    with pytest.raises(InputError, match="one exposure time"):
        simulate(scene, tmp_path / "other")


@pytest.mark.parametrize(
    "options", [CHOICES[0], {"probe_phases": (0, 50, 110)}, {"probe_phases": (0, 120, 240)}]
)
def test_designed_probes_and_their_maps_give_back_the_speckles(tmp_path, options):
    design = design_probes(1e-9, pupil=48, outer=6, **options)
    names = {path.name for path in design.write(tmp_path)}
    assert {"phase_3p.fits", "phase_3m.fits", "probe_phases.fits"} <= names
    maps, region = fits.getdata(tmp_path / "probe_phases.fits"), design.evaluated
    wrong = (maps[:, region].T - phases_of(options) + 180) % 360 - 180
    assert design.passed and np.abs(wrong).max() < 3.5
    speckles = np.random.default_rng(0).normal(0, 2e-5, (8, 1, *region.shape, 2)).view(complex)
    frames = np.abs(speckles[..., 0] + np.concatenate([design.fields[:1] * 0, design.fields])) ** 2
    frames, sequence = frames.repeat(2, axis=1), Scene(pairs=len(maps)).sequence
    result = reduce(
        frames.reshape(-1, *region.shape).astype(np.float32),
        sequence=sequence,
        probe_phases=tmp_path / "probe_phases.fits",
        corrected=False,
    )
    assert np.abs(result.ip1.data[region]).max() < 0.01 * frames[:, 0].mean()


@pytest.mark.parametrize(
    ("flux", "read_noise", "planet", "options"),
    [
        (1e4, 0.1, 1e-6, {"pairs": 3, "sets_per_t0": 1}),
        (100, 3, 2e-6, {"pairs": 4}),
        (10, 0.1, 6e-6, {"pairs": 9}),
        (100, 0.1, 2e-6, {"probe_phases": (0, 30, 70)}),
    ],
)
def test_the_plan_predicts_the_simulated_noise(flux, read_noise, planet, options):
    found = plan(1e-5, planet, flux=flux, t0=0.036, read_noise=read_noise, **options)
    chosen = {name: getattr(found, name) for name in ("sets_per_t0", "amplitude", "intervals")}
    scene = Scene(
        flux=flux,
        read_noise=read_noise,
        shape=(20, 30),
        regions=(1,),
        planets=(),
        **options | chosen,
    )
    image = least_squares_ip2(scene)
    assert found.noise == pytest.approx(image.std(), rel=0.15)
    assert found.bias == pytest.approx(image.mean(), abs=0.3 * found.noise)
    assert found.frame_rate == pytest.approx(1 / scene.frame_time)


@pytest.mark.parametrize(
    "make",
    [
        Scene,
        lambda **k: design_probes(1e-6, pupil=32, **k),
        lambda **k: plan(1e-5, 1e-6, flux=1, t0=1, **k),
    ],
    ids=["scene", "probes", "plan"],
)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pairs": 1}, "at least 2"),
        ({"pairs": 10}, "at most 9"),
        ({"probe_phases": (0, 180)}, "undetermined"),
        ({"pairs": 3, "probe_phases": (0, 90)}, "3 pairs"),
    ],
)
def test_impossible_pairs_are_refused(make, options, words):
    with pytest.raises(InputError, match=words):
        make(**options)


def test_an_order_of_ones_own_is_not_lengthened():
    with pytest.raises(InputError, match="2 pairs, and 3"):
        Scene(sequence="0,1-,1+,2-,2+", pairs=3)
