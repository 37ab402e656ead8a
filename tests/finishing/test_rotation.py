import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from cdisan_reduce import InputError, merge, reduce
from cdisan_reduce.engine.angles import parallactic_angles
from cdisan_reduce.engine.preparation import prepare
from cdisan_reduce.engine.rotation import plan_rotation
from cdisan_reduce.finishing import detect
from cdisan_reduce.settings.schema import Settings
from support.images import spot, tangent_wcs
from support.recordings import MJD_START, PAPER, tag_columns, write_cube, write_recording
from support.turning import PEAK, SHAPE, frames, place

SETS, OFFSET = 60, (9.3, 6.4)
ANGLES = 165 + 30 * (np.arange(SETS) + 0.5) / SETS
PLANET = 1e-5 * spot(SHAPE, 29.3, 24.4, 3)
QUICK = {"corrected": False, "threads": 1}
CARDS = {"MODSEQ": ",".join(PAPER), "PSFPEAK": PEAK}


def wrapped(angles):
    return (angles + 180) % 360 - 180


def assert_planet(image, truth=PLANET):
    assert not image.mask[truth > 1e-6].any()
    np.testing.assert_allclose(image.data[~image.mask], truth[~image.mask], atol=1.5e-7)


def with_table(folder, data, angles, cards=None):
    table = tag_columns(PAPER * (len(data) // 10)) | {"PARANG": np.repeat(angles, 10)}
    return write_cube(folder / "cube.fits", data, {"PSFPEAK": PEAK, **(cards or {})}, table=table)


@pytest.fixture(scope="module")
def turning():
    return frames(SETS, angles=ANGLES, contrast=1e-5)


def test_angles_from_the_frames_table(turning, tmp_path):
    result = reduce(with_table(tmp_path, turning, wrapped(ANGLES)), derotate=True, **QUICK)
    for image in (result.ip1, result.ip2):
        assert_planet(image)
        assert (image.meta["DEROTATE"], image.meta["NSETS"]) == (True, SETS)
    assert "not derotated" in merge(result.moments).notes[0]


def test_angles_from_cards_with_an_offset(turning, tmp_path):
    for n in range(3):
        start, end = (65 + 10 * n + np.array([0, 10]) - 360).tolist()
        angles = {"HIERARCH ESO TEL PARANG START": start, "HIERARCH ESO TEL PARANG END": end}
        write_cube(tmp_path / f"{n}.fits", turning[200 * n : 200 * (n + 1)], CARDS | angles)
    assert_planet(reduce(tmp_path, derotate=True, angle_offset=100 * u.deg, **QUICK).ip2)


def test_angles_from_a_file_with_lost_frames(turning, tmp_path, cdisan):
    lost = [33, 34, 410]
    write_recording(tmp_path / "raw", turning, "untagged", cuts=[255], lost=lost)
    np.savetxt(tmp_path / "a.txt", np.delete(np.repeat(ANGLES, 10), lost))
    command = ("reduce", tmp_path / "raw", "--sequence", ",".join(PAPER), "--psf-peak", PEAK)
    assert cdisan(*command, "--angles", tmp_path / "a.txt", "-o", tmp_path / "out")[0] == 0
    assert_planet(CCDData.read(tmp_path / "out" / "ip2.fits"))
    np.savetxt(tmp_path / "a.txt", np.repeat(ANGLES, 10))
    status, _, error = cdisan(*command, "--angles", tmp_path / "a.txt", "-o", tmp_path / "bad")
    assert status == 1
    assert "a.txt: there are 600 angles for 597 frames" in error
    assert not (tmp_path / "bad").exists()


def astropy_angles(mjd, site, target):
    """The position angle of a point just above the star."""
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        frame = AltAz(obstime=Time(mjd, format="mjd"), location=EarthLocation(*site * u.deg))
        star = SkyCoord(*target, unit="deg")
        seen = star.transform_to(frame)
        above = SkyCoord(seen.az, seen.alt + 1 * u.arcmin, frame=frame)
        return star.position_angle(above.icrs).deg, seen.alt.deg


def test_angles_from_time_site_and_target(tmp_path):
    site, target = (-70.404, -24.627), (86.821, -51.067)
    mjd = np.floor(MJD_START) + 0.2 + np.arange(10 * SETS) / 10 / SETS * 0.06
    expected, altitude = astropy_angles(mjd[5::10], site, target)
    angles, height = parallactic_angles(mjd[5::10], site, target)
    np.testing.assert_allclose(wrapped(angles - expected), 0, atol=0.02)
    np.testing.assert_allclose(height, altitude, atol=0.01)
    assert np.ptp(angles) > 20

    cards = {"PSFPEAK": PEAK, "RA": "05:47:17.04", "DEC": "-51:04:01.2", "SITELAT": "-24:37:37"}
    data, table = frames(SETS, angles=expected, contrast=1e-5), tag_columns(PAPER * SETS)
    path = tmp_path / "a.fits"
    write_cube(path, data, cards | {"SITELONG": site[0]}, table=table | {"MJD": mjd})
    assert_planet(reduce(path, derotate=True, **QUICK).ip2)
    with pytest.raises(InputError, match="below the horizon"):
        reduce(path, site="110,60")


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_planet_lands_at_its_place_on_the_sky(tmp_path, mirrored):
    """Up on the detector has the position angle PARANG, and the planet a position angle of 40."""
    center, from_up = (18.5, 17.25), np.radians(40 - ANGLES)
    data = frames(SETS).reshape(SETS, 10, *SHAPE)
    for light, turn in zip(data, from_up, strict=True):
        x = center[0] + 11 * np.sin(turn) * (1 if mirrored else -1)
        light += 10 * spot(SHAPE, x, center[1] + 11 * np.cos(turn), 3)
    wcs = tangent_wcs(center, 40 - ANGLES[0], mirrored)
    path = with_table(tmp_path, data.reshape(-1, *SHAPE), ANGLES, dict(wcs.to_header()))
    image = reduce(path, derotate=True, **QUICK).ip2
    row = detect(image, fwhm=3)[0]
    expected = wcs.pixel_to_world(*center).directional_offset_by(40 * u.deg, 0.11 * u.arcsec)
    assert image.wcs.pixel_to_world(row["x"], row["y"]).separation(expected) < 0.3 * u.mas
    assert row["contrast"] == pytest.approx(1e-5, rel=0.02)


def test_the_star_is_measured_on_the_psf(tmp_path):
    center = (17.4, 19.7)
    data = frames(SETS).reshape(SETS, 10, *SHAPE)
    for light, angle in zip(data, ANGLES, strict=True):
        light += 10 * spot(SHAPE, *place(OFFSET, angle, center), 3)
    path = with_table(tmp_path, data.reshape(-1, *SHAPE), ANGLES)
    psf = PEAK * spot(SHAPE, *center, 3)
    image = reduce(path, derotate=True, psf=psf, psf_peak=PEAK, **QUICK).ip2
    assert (image.meta["STARX"], image.meta["STARY"]) == pytest.approx(center, abs=0.01)
    assert_planet(image, 1e-5 * spot(SHAPE, *np.add(center, OFFSET), 3))


def test_blocks_of_a_few_faint_sets_have_no_bias_and_honest_errors(tmp_path):
    """Each block alone would see the probes at about 3 sigma, and flicker."""
    sets, probed = 1100, np.indices(SHAPE)[1] > 21
    angles = np.linspace(-100, 100, sets)
    data = np.random.default_rng(1).poisson(frames(sets, probed=probed) / 150).astype(np.uint16)
    image = reduce(with_table(tmp_path, data, angles), derotate=True, block_angle=1.5, **QUICK).ip2
    assert image.meta["NBLOCKS"] > 100
    pull = (image.data / np.sqrt(image.uncertainty.array))[~image.mask]
    assert abs(pull.mean()) < 0.15
    assert pull.std() == pytest.approx(1, abs=0.12)
    assert np.abs(pull).max() < 5


def test_a_bright_moving_planet_does_not_pass_for_noise(tmp_path):
    images = []
    for contrast in (0, 1e-3):
        data = frames(SETS, angles=ANGLES, contrast=contrast, seed=2)
        images.append(reduce(with_table(tmp_path, data, ANGLES), derotate=True, threads=1).best)
    assert images[1].meta["CDISPROD"] == "ip_corrected"
    (row,) = detect(images[1], fwhm=3)
    assert row["contrast"] == pytest.approx(1e-3, rel=0.01)
    assert row["contrast"] / row["contrast_err"] > 100
    near = PLANET > 1e-8
    assert np.median(images[1].uncertainty.array[near] / images[0].uncertainty.array[near]) < 10


def test_rotation_that_was_not_asked_for_is_pointed_out(turning, tmp_path):
    path = with_table(tmp_path, turning, ANGLES)
    result = reduce(path, **QUICK)
    assert any("changes by 29.5 degrees" in note for note in result.notes)
    assert "DEROTATE" not in result.ip2.meta
    assert not any("derotate" in note for note in reduce(path, derotate=False, **QUICK).notes)


def test_blocks_cover_the_sets_once_and_stay_put_as_a_recording_grows(turning, tmp_path):
    plans = []
    for sets in (40, SETS):
        path = with_table(tmp_path, turning[: 10 * sets], ANGLES[:sets])
        plans.append(plan_rotation(prepare(path, Settings(block_angle=3.2, derotate=True))))
    assert plans[1].blocks == [(n, min(n + 7, SETS)) for n in range(0, SETS, 7)]
    assert plans[0].blocks[:-1] == plans[1].blocks[:5]
    assert pickle.loads(pickle.dumps(plans[1])).blocks == plans[1].blocks


def test_the_block_cube_stacks_to_the_product(tmp_path, cdisan):
    data = frames(SETS, angles=ANGLES, contrast=1e-4, probed=np.indices(SHAPE)[1] < 19, seed=0)
    path, out = with_table(tmp_path, data, ANGLES), tmp_path / "out"
    assert cdisan("reduce", path, "--block-cube", "--pad", "--no-corrected", "-o", out)[0] == 0
    cube, angles = fits.getdata(out / "blocks.fits"), fits.getdata(out / "block_angles.fits")
    assert np.isfinite(cube).all()
    assert cube.shape == (len(angles), 55, 55)
    assert fits.getdata(out / "blocks.fits", "DQ").max() == 513
    stacking = ("stack", out / "blocks.fits", "--angles", out / "block_angles.fits")
    assert cdisan(*stacking, "-o", tmp_path / "s.fits")[0] == 0
    stacked, product = CCDData.read(tmp_path / "s.fits"), CCDData.read(out / "ip2.fits")
    np.testing.assert_array_equal(stacked.mask, product.mask)
    np.testing.assert_allclose(stacked.data, product.data, atol=1e-8)
    assert np.unravel_index(np.nanargmax(product.data), (55, 55)) == (27 + 6, 27 + 9)
    status, _, log = cdisan("contrast", out / "ip2.fits", "--fwhm", 3, "-o", tmp_path / "c.ecsv")
    assert status == 0, log
    assert cdisan("reduce", path, "--no-corrected", "-o", out, "--overwrite")[0] == 0
    assert not (out / "blocks.fits").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derotate": True}, "no site"),
        ({"site": "10,20"}, "no target"),
        ({"site": "10,20", "pointing": (5, 5)}, "nor times"),
        ({"site": "10,200"}, "not a place on Earth"),
        ({"block_cube": True}, "nowhere to go"),
        ({"angles": [np.nan] * 20}, "0 angles for 20 frames"),
    ],
)
def test_what_is_missing_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        reduce(write_cube(tmp_path / "a.fits", frames(2), CARDS), **options)
