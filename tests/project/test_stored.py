"""Files that each format version wrote still open. They are never regenerated."""

import shutil
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table

from cdisan_reduce import Moments, merge, reduce
from cdisan_reduce.io.products import read_product
from cdisan_reduce.io.records import read_record
from support.oracle import paper_images

STORED = Path(__file__).with_name("stored")
every_version = pytest.mark.parametrize("version", ["v1", "v2"])
OBSERVATION = Path("undated/Stored_1s")


@pytest.fixture
def night(tmp_path, version):
    """The output folder of `cdisan night`, run on the simulated frames in stored/raw."""
    return shutil.copytree(STORED / version, tmp_path / "night")


@pytest.fixture
def frames():
    return fits.getdata(STORED / "raw" / "cube.fits").astype(float)


@every_version
def test_moments_give_their_images_and_add_to_new_ones(night, frames):
    stored = Moments.read(night / OBSERVATION / "moments.fits")
    result = merge(stored)
    assert (stored.n_sets, result.ip2.meta["OBJECT"]) == (6, "Stored")
    np.testing.assert_allclose(result.ip2.data, paper_images(frames)[1] / 1e6, rtol=1e-9)
    assert np.isfinite(result.ip_corrected.uncertainty.array).all()
    both = merge([stored, reduce(frames[:30] + 1, psf_peak=1e6)])
    expected = paper_images(np.concatenate([frames, frames[:30] + 1]))[1] / 1e6
    np.testing.assert_allclose(both.ip2.data, expected, rtol=1e-9)


@every_version
def test_images(night, frames):
    for read in (CCDData.read, read_product):
        image = read(night / OBSERVATION / "ip2.fits")
        np.testing.assert_allclose(image.data, paper_images(frames)[1] / 1e6, rtol=1e-9)
        assert image.unit == u.dimensionless_unscaled
        assert (image.uncertainty.array > 0).all()
        assert image.wcs.wcs.ctype[0] == "XOFFSET"


@every_version
def test_the_saved_configuration_gives_the_same_images(night, frames):
    image = reduce(STORED / "raw", config=night / "config.toml").ip2
    np.testing.assert_allclose(image.data, paper_images(frames)[1] / 1e6, rtol=1e-9)


@every_version
def test_a_night_goes_on_in_its_old_folder(cdisan, night):
    records = list(night.glob(".cdisan/**/*.json"))
    assert len(records) > 2
    assert all(map(read_record, records))
    assert Table.read(night / "summary.ecsv")["target"].tolist() == ["Stored"]
    status, _, log = cdisan("night", STORED / "raw", "-o", night, "--config", night / "config.toml")
    assert status == 0, log


@every_version
def test_an_interrupted_night_is_finished(cdisan, tmp_path, version):
    """That night was stopped after its first checkpoint, which holds 32 of the 70 sets."""
    night = shutil.copytree(STORED / f"{version}_interrupted", tmp_path / "night")
    frames = fits.getdata(STORED / "raw_long" / "cube.fits").astype(float)
    (checkpoint,) = night.rglob("*.moments")
    so_far = merge(Moments.read(checkpoint)).ip2.data
    np.testing.assert_allclose(so_far, paper_images(frames[:320])[1] / 1e6, rtol=1e-9)
    status, _, log = cdisan(
        "night", STORED / "raw_long", "-o", night, "--config", night / "config.toml"
    )
    assert status == 0, log
    image = CCDData.read(night / OBSERVATION / "ip2.fits")
    assert image.meta["NSETS"] == 70
    np.testing.assert_allclose(image.data, paper_images(frames)[1] / 1e6, rtol=1e-9)


@every_version
def test_moments_without_halves_add_to_new_ones(version):
    frames = fits.getdata(STORED / "raw_long" / "cube.fits")[::2]
    options = {"sequence": "0,1+,1-,2+,2-", "corrected": False}
    both = merge([STORED / f"{version}_without_halves.fits", reduce(frames[100:], **options)])
    assert both.ip2 is None
    expected = paper_images(np.repeat(frames, 2, axis=0).astype(float))[0]
    np.testing.assert_allclose(both.ip1.data, expected, rtol=1e-9)
