import shutil
from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from cdisan_reduce import InputError, reduce
from cdisan_reduce.cli.main import main
from cdisan_reduce.finishing import detect
from cdisan_reduce.tags import PAPER_CYCLE
from support.holes import Holes
from support.images import noise, spot

HOLES, SETS, STAR = Holes(), 80, 32 + 32j
TIME = np.linspace(0, 1, 10 * SETS)


@cache
def starlight():
    return HOLES.starlight(SETS, seed=3)


def reduced(light, **options):
    frames = np.random.default_rng(0).poisson(4e5 * (starlight() + light)).astype("u2")
    return reduce(frames, sequence=PAPER_CYCLE, psf_peak=4e5, fwhm=3.1, center=(32, 32), **options)


def at(table, x, y):
    (row,) = table[np.hypot(table["x"] - x, table["y"] - y) < 2]
    return row


def test_a_hot_pixel_and_a_streak_have_not_the_shape_of_a_planet():
    shape = (60, 60)
    data = noise(np.random.default_rng(1), shape) + 20 * spot(shape, 45.3, 40.6, 3)
    data[12, 20] += 100
    data += 15 * sum(spot(shape, 14 + step, 44, 3) for step in np.arange(-3, 3.1))
    table = detect(data, fwhm=3)
    (planet,) = table[table["verdict"] == "credible"]
    assert (round(planet["x"]), np.isnan(planet["presence"])) == (45, True)
    assert planet["shape_misfit"] < 3 < 5 < at(table, 20, 12)["shape_misfit"]
    assert at(table, 20, 12)["verdict"] == table[-1]["verdict"] == "rejected"
    assert "shape" in at(table, 14, 44)["reason"]


def test_a_source_beside_the_mask_is_doubtful():
    data = noise(np.random.default_rng(2), (60, 60)) + 50 * spot((60, 60), 45, 40, 3)
    for edge, verdict in ((46, "doubtful"), (50, "credible")):
        (row,) = detect(np.where(np.arange(60) < edge, data, np.nan), fwhm=3)
        assert (row["edge_distance"], row["verdict"]) == (edge - 45.5, verdict)


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    """A planet, and a ghost that is there for the first half of the recording."""
    folder = tmp_path_factory.mktemp("products")
    ghost = np.multiply.outer(TIME < 0.5, HOLES.source(14, 38))
    return folder, reduced(3e-5 * (HOLES.source(50, 28) + 2 * ghost), output=folder)


def test_the_parts_show_when_a_source_was_there(products):
    _, result = products
    assert result.parts.data[:, 28, 50] == pytest.approx([3e-5] * 4, abs=4e-6)
    assert result.parts.data[:, 38, 14] == pytest.approx([6e-5, 6e-5, 0, 0], abs=6e-6)


def test_the_command_finds_the_parts_beside_the_image(products, tmp_path):
    folder, _ = products

    def run(image, *more):
        output = tmp_path / "c.ecsv"
        assert main(["detect", str(image), "-o", str(output), "--overwrite", *more]) == 0
        return Table.read(output)

    copy = shutil.copy(folder / "ip_corrected.fits", tmp_path)
    for table in (run(folder / "ip_corrected.fits"), run(copy, "--reduction", str(folder))):
        planet, ghost = table
        assert (planet["verdict"], ghost["verdict"]) == ("credible", "rejected")
        assert (planet["presence"], ghost["presence"]) == pytest.approx((1, 0), abs=0.15)
    assert np.isnan(run(copy)["presence"]).all()
    fits.setval(copy, "NSETS", value=SETS + 1)
    with pytest.raises(InputError, match="another recording"):
        detect(copy, reduction=folder)


def test_what_is_left_of_a_speckle_looks_like_it(products):
    _, result = products
    image, speckles = result.best.copy(), np.where(result.best.mask, 0, result.coherent.data)
    y, x = np.add(np.unravel_index(np.argmax(speckles[34:46, 45:55]), (12, 10)), (34, 45))
    image.data += 0.7 * speckles * (np.hypot(*(np.indices(image.shape).T - [y, x]).T) < 6)
    row = at(detect(image, reduction=result), x, y)
    assert row["speckle_likeness"] > 0.9
    assert "speckle" in row["reason"]


@pytest.mark.parametrize("turn", [12, -12])
def test_a_source_on_the_detector_does_not_follow_the_sky(turn):
    angles = turn * (TIME - 0.5)
    track = STAR + (18 - 3j) * np.exp(-1j * np.radians(angles[5::10]))
    planet = np.repeat([HOLES.source(z.real, z.imag) for z in track], 10, axis=0)
    table = detect(reduced(3e-5 * (planet + HOLES.source(14, 34)), angles=angles))
    planet, fixed = at(table, 50, 29), at(table, 14, 34)
    assert (planet["follows_sky"], fixed["follows_sky"]) == pytest.approx((1, 0), abs=0.3)
    assert (planet["verdict"], fixed["verdict"]) == ("credible", "rejected")
    assert "follow the sky" in fixed["reason"]
