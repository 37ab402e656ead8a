import hcipy
import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce import InputError, reduce
from cdisan_reduce.simulation import design_probes
from cdisan_reduce.tags import PAPER_CYCLE

GRID = hcipy.make_pupil_grid(64)
REGION = {"inner": 3, "outer": 9, "height": 6}


def aperture(shape):
    return hcipy.evaluate_supersampled(shape, GRID, 3)


OBSTRUCTED = aperture(hcipy.make_obstructed_circular_aperture(1, 0.25, 4, 0.02))


def hcipy_fields(pupil, phases, x, y):
    """The field that each phase adds at the points (x, y), in lambda/D."""
    focal = hcipy.CartesianGrid(hcipy.UnstructuredCoords([np.append(0, x), np.append(0, y)]), 1)
    propagate = hcipy.FraunhoferPropagator(GRID, focal)
    star, *fields = (
        np.asarray(propagate(hcipy.Wavefront(pupil * np.exp(1j * p.ravel()))).electric_field)
        for p in (np.zeros(GRID.size), *phases)
    )
    return ((fields - star) / star[0])[:, 1:]


@pytest.mark.parametrize(
    ("contrast", "outer", "amplitude", "argument", "phase"),
    [
        (1e-6, 10, (0.86, 1.04), (89.5, 90.3), (-0.11, 0.20)),
        (1e-5, 10, (0.77, 1.14), (87.1, 90.6), (-0.37, 0.71)),
        (1e-4, 7, (0.74, 1.11), (86.6, 91.3), (-0.52, 0.95)),
        (1e-3, 4.9, (0.74, 1.03), (87.1, 90.8), (-0.76, 1.30)),
    ],
)
def test_table_1_and_the_failure_of_0_and_90_degrees(contrast, outer, amplitude, argument, phase):
    design = design_probes(contrast, outer=outer)
    assert design.amplitude_range == pytest.approx(amplitude, abs=0.05)
    assert design.argument_range == pytest.approx(argument, abs=1)
    assert design.phase_range == pytest.approx(phase, abs=0.1)
    assert design.amplitude[:, design.evaluated].min() == pytest.approx(design.amplitude_range[0])
    upright = design_probes(contrast, outer=outer, argument=0, pupil=64)
    assert not upright.passed
    assert "from perpendicular" in upright.notes[-1]


@pytest.mark.parametrize(("rotation", "flip"), [(0, False), (90, False), (33, True)])
def test_fields_on_a_users_detector_are_hcipys(rotation, flip):
    design = design_probes(
        *(3e-5,),
        **{"pupil": OBSTRUCTED, "offset": (0.2, 0.2), "angle": 20, **REGION},
        **{"sampling": 2.7, "shape": (52, 61), "center": (31.3, 24.5)},
        **{"rotation": rotation, "flip": flip},
    )
    rows, columns = (index[::5] for index in np.nonzero(design.evaluated))
    dx, dy, turn = (columns - 31.3) / 2.7, (rows - 24.5) / 2.7, np.radians(rotation)
    x, y = dx * np.cos(turn) + dy * np.sin(turn), dy * np.cos(turn) - dx * np.sin(turn)
    expected = hcipy_fields(OBSTRUCTED, design.phases, x, -y if flip else y)
    assert np.abs(design.fields[:, rows, columns] - expected).max() < 1e-4 * 3e-5**0.5
    assert np.abs(expected).mean() == pytest.approx(3e-5**0.5, rel=0.1)


@pytest.mark.parametrize(
    "pupil",
    [OBSTRUCTED, aperture(hcipy.make_vlt_aperture(normalized=True))],
    ids=["obstructed", "vlt"],
)
def test_the_shapes_move_off_a_secondary_mirror(pupil):
    assert design_probes(1e-5, pupil=pupil, **REGION).passed
    assert not design_probes(1e-5, pupil=pupil, offset=(0, 0), **REGION).passed


def test_a_padded_scaled_pupil_file_gives_the_same_design_as_the_circle(tmp_path):
    y, x = np.mgrid[:64, :64] - 31.5
    image = np.pad(np.where(np.hypot(x, y) <= 32, 255, np.nan), ((3, 20), (11, 6)))
    fits.writeto(tmp_path / "pupil.fits", image[None].astype("f4"))
    found, circle = (design_probes(1e-5, pupil=p) for p in (tmp_path / "pupil.fits", 64))
    np.testing.assert_allclose(found.phases[:, 3:67, 11:75], circle.phases, atol=1e-4)
    np.testing.assert_allclose(found.theta, circle.theta, atol=1e-2)


def test_the_theta_file_is_accepted_by_reduce_and_cures_the_probes_angle(tmp_path, cdisan):
    fits.writeto(tmp_path / "pupil.fits", np.asarray(OBSTRUCTED.shaped))
    status, out, message = cdisan(
        *("probes", "--contrast", 1e-8, "-o", tmp_path, "--pupil", tmp_path / "pupil.fits"),
        *("--offset", "0.12,0.12", "--outer", 6, "--size", "30x28", "--center", "14.5,13"),
    )
    assert (status, out.split()[-1]) == (0, "fail")
    assert "from perpendicular" in message
    assert (tmp_path / "probes.png").stat().st_size > 10_000

    # The written shapes, through HCIPy, on speckles that are constant within a set.
    phases = [fits.getdata(tmp_path / f"phase_{name}.fits") for name in ("1p", "1m", "2p", "2m")]
    y, x = np.mgrid[:28, :30]
    probes = hcipy_fields(OBSTRUCTED, phases, (x - 14.5) / 2, (y - 13) / 2).reshape(4, 28, 30)
    speckles = np.random.default_rng(0).normal(0, 5e-5, (8, 1, 28, 30, 2)).view(complex)[..., 0]
    frames = np.abs(speckles + np.concatenate([probes[:1] * 0, probes])) ** 2
    frames = frames.repeat(2, axis=1).reshape(-1, 28, 30).astype("f4")
    header = fits.Header({"MODSEQ": ",".join(PAPER_CYCLE)})
    fits.writeto(tmp_path / "frames.fits", frames, header)
    theta = ("--theta", tmp_path / "theta.fits")
    assert cdisan("reduce", tmp_path / "frames.fits", "-o", tmp_path / "out", *theta)[0] == 0
    region = fits.getdata(tmp_path / "theta.fits", "REGION") > 0
    cured = fits.getdata(tmp_path / "out" / "ip2.fits")[region]
    plain = reduce(frames, corrected=False, screening=False).ip2.data[region]
    assert cured.std() < 0.1 * plain.std()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"contrast": -1}, "`contrast` is -1"),
        ({"inner": 0}, "`inner` is 0"),
        ({"inner": 5, "outer": 4}, "above 5"),
        ({"inner": 5, "outer": 6}, "nothing of the region"),
        ({"pupil": 16}, "cannot send light"),
        ({"pupil": np.zeros((32, 32))}, "empty"),
        ({"pupil": np.ones(32)}, "2-D"),
        ({"pupil": np.ones((32, 32)) * 1j}, "amplitude transmission"),
        ({"diameter": 30}, "without a pupil image"),
        ({"offset": (0, 2)}, "offset"),
        ({"center": (500, 500)}, "does not fall on the detector"),
        ({"shape": 5}, "2 numbers"),
    ],
)
def test_impossible_designs_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        design_probes(**{"contrast": 1e-5, "pupil": 32, **options})


def test_files_are_not_replaced_unasked_and_the_pupil_never(tmp_path):
    fits.writeto(tmp_path / "theta.fits", np.ones((32, 32)))
    with pytest.raises(InputError, match="already exists"):
        design_probes(1e-5, pupil=32).write(tmp_path)
    with pytest.raises(InputError, match="overwrite an input"):
        design_probes(1e-5, pupil=tmp_path / "theta.fits").write(tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["theta.fits"]
