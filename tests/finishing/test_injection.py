import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table

from cdisan_reduce import InputError, dq, reduce
from cdisan_reduce.api.inject import inject
from cdisan_reduce.engine.injector import read_planets
from cdisan_reduce.finishing import Planet, detect
from support.images import spot
from support.recordings import LAYOUTS, PAPER, tag_columns, write_cube, write_recording
from support.turning import PEAK, SHAPE, frames, place

QUICK = {"corrected": False, "threads": 1}
CARDS = {"MODSEQ": ",".join(PAPER), "PSFPEAK": PEAK, "FWHM": 3.0}
PLANET = spot(SHAPE, 29.3, 24.4, 3)


@pytest.fixture
def raw(tmp_path):
    return write_cube(tmp_path / "raw" / "a.fits", frames(20, seed=0).astype(np.uint16), CARDS)


def added(raw, folder):
    return fits.getdata(folder / raw.name) - fits.getdata(raw).astype(float)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_third_of_a_count_survives_integer_frames_of_any_layout(tmp_path, layout):
    counts = frames(20, seed=0).astype(np.uint16)
    write_recording(tmp_path / "raw", counts, layout, cuts=[75], lost=[101], compression="rice")
    options = {"psf_peak": PEAK, "sequence": PAPER if layout == "untagged" else None}
    inject(tmp_path / "raw", tmp_path / "copy", [(29.3, 24.4, 3e-7)], fwhm=3, **options)
    before, after = (reduce(tmp_path / name, **options, **QUICK).ip2 for name in ("raw", "copy"))
    np.testing.assert_allclose(after.data - before.data, 3e-7 * PLANET, atol=1e-9)
    assert after.meta["NDROPPED"] == before.meta["NDROPPED"] == 9
    on_the_fly = reduce(tmp_path / "raw", planets=[(29.3, 24.4, 3e-7)], fwhm=3, **options, **QUICK)
    np.testing.assert_allclose(on_the_fly.ip2.data, after.data, atol=1e-9)


@pytest.mark.parametrize(("size", "middle"), [(21, 10), (20, 10), (20, 9.5), (22, 11.3)])
def test_contrast_and_place_come_back_with_any_psf(tmp_path, cdisan, size, middle):
    raw = write_cube(tmp_path / "a.fits", frames(20, seed=0), {"MODSEQ": ",".join(PAPER)})
    fits.writeto(psf := tmp_path / "psf.fits", PEAK * spot((size, size), middle, middle, 3))
    planets = ("--planet", "29.3,24.4,1e-3", "--planet-at", "10,90,5e-4")
    assert cdisan("inject", raw, "-o", tmp_path / "copy", "--psf", psf, *planets)[0] == 0
    assert cdisan("reduce", tmp_path / "copy", "--psf", psf, "-o", tmp_path / "out")[0] == 0
    truth = Table.read(tmp_path / "copy" / "injected.ecsv")
    np.testing.assert_allclose(list(truth.iterrows("x", "y")), [(29.3, 24.4), (10, 18)])
    found = detect(CCDData.read(tmp_path / "out" / "ip2.fits"), fwhm=3)
    found.sort("contrast", reverse=True)
    np.testing.assert_allclose(found["contrast"], [1e-3, 5e-4], rtol=0.02)
    for name in "xy":
        np.testing.assert_allclose(found[name], truth[name], atol=0.03)
    expected = 1e3 * PLANET + 500 * spot(SHAPE, 10, 18, 3)
    np.testing.assert_allclose(added(raw, tmp_path / "copy")[7], expected, atol=6)
    assert "contrast = 0.001" in str(fits.getheader(tmp_path / "copy" / "a.fits")["HISTORY"])


def test_the_card_sets_the_height_of_a_normalised_psf(raw, tmp_path, caplog):
    inject(raw, tmp_path / "c", [(29.3, 24.4, 1e-4)], psf=spot((15, 15), 7, 7, 3, "gaussian"))
    expected = 100 * spot(SHAPE, 29.3, 24.4, 3, "gaussian")
    np.testing.assert_allclose(added(raw, tmp_path / "c")[0], expected, atol=0.2)
    assert "only the shape" in caplog.text


def test_a_planet_follows_the_field(tmp_path):
    angles = np.linspace(170, 200, 400)
    table = tag_columns(PAPER * 40) | {"PARANG": (angles + 180) % 360 - 180}
    raw = write_cube(tmp_path / "a.fits", frames(40), {"PSFPEAK": PEAK, "FWHM": 3}, table=table)
    planets = [Planet(separation=120 * u.mas, pa=-30, contrast=1e-4)]
    inject(raw, tmp_path / "c", planets, plate_scale=0.01)
    offset = (6, 12 * np.cos(np.pi / 6))
    for index in (0, 222, 399):
        expected = 100 * spot(SHAPE, *place(offset, angles[index]), 3)
        np.testing.assert_allclose(added(raw, tmp_path / "c")[index], expected, atol=0.6)
    options = {"derotate": True, "plate_scale": 0.01, **QUICK}
    for result in (reduce(tmp_path / "c", **options), reduce(raw, planets=planets, **options)):
        row = detect(result.ip2)[0]
        assert (row["x"] - 20, row["y"] - 18) == pytest.approx(offset, abs=0.02)
        assert row["contrast"] == pytest.approx(1e-4, rel=0.01)


def test_photon_noise_is_poisson_and_seeded(raw, tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        inject(raw, tmp_path / name, [(29, 24, 1e-4)], noise=True, seed=seed, gain=4)
    first, same, other = (added(raw, tmp_path / name) for name in "abc")
    np.testing.assert_array_equal(first, same)
    assert np.any(first != other)
    light = 100 * spot(SHAPE, 29, 24, 3)
    pull = ((first - light) / np.sqrt(light / 4))[:, light > 5]
    assert (pull.mean(), pull.std()) == pytest.approx((0, 1), abs=0.05)


def test_the_flat_dims_a_planet_as_it_does_the_sky(raw, tmp_path):
    flat = 1 + 0.1 * np.sin(np.indices(SHAPE)[1])
    inject(raw, tmp_path / "c", [(29.3, 24.4, 1e-4)], flat=flat)
    np.testing.assert_allclose(added(raw, tmp_path / "c")[0], 100 * PLANET * flat, atol=1e-3)


def test_saturated_pixels_stay_saturated(tmp_path):
    counts = frames(20, seed=0).astype(np.uint16)
    counts[33, 5, 6] = 65535
    raw, planets = write_cube(tmp_path / "a.fits", counts, CARDS), [(29, 24, 1e-4)]
    inject(raw, tmp_path / "c", planets)
    for result in (reduce(tmp_path / "c", **QUICK), reduce(raw, planets=planets, **QUICK)):
        assert result.ip2.flags[5, 6] == dq.SATURATED


def test_workers_inject_and_derotate_as_one_process_does(raw, tmp_path, cdisan):
    np.savetxt(tmp_path / "angles.txt", np.linspace(0, 10, 200))
    (tmp_path / "planets.csv").write_text("x,y,contrast\n29.3,24.4,1e-4\n")
    options = ("--angles", tmp_path / "angles.txt", "--planets", tmp_path / "planets.csv")
    for count in (1, 2):
        more = ("--planet-noise", "--no-corrected", "--workers", count, "-o", tmp_path / str(count))
        assert cdisan("reduce", raw, *options, *more)[0] == 0
    one, two = (fits.getdata(tmp_path / name / "ip2.fits") for name in "12")
    np.testing.assert_allclose(one, two, atol=1e-12)
    assert one[24, 29] == pytest.approx(1e-4 * PLANET[24, 29], rel=0.15)
    assert Table.read(tmp_path / "2" / "injected.ecsv").meta["rotating"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 2 3e-6", Planet(x=1, y=2, contrast=3e-6)),
        ("My planets\r\nContrast;Y;X\r\n3e-6;2,5;1\r\n\r\n", Planet(x=1, y=2.5, contrast=3e-6)),
        ("name,sep,PA,contrast\nb,8,45,1e-5", Planet(separation=8 * u.pix, pa=45, contrast=1e-5)),
        (
            "Separation (mas)\tPA (deg)\tcontrast\n80\t45\t1e-5",
            Planet(separation=80 * u.mas, pa=45, contrast=1e-5),
        ),
        (
            "separation_arcsec pa contrast\n0.2 45 1e-5",
            Planet(separation=0.2 * u.arcsec, pa=45, contrast=1e-5),
        ),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_planet_lists_as_people_write_them(tmp_path, text, expected, encoding):
    (tmp_path / "p.txt").write_bytes(text.encode(encoding))
    assert read_planets(tmp_path / "p.txt") == [expected]


@pytest.mark.parametrize(
    "text", ["1 2 3 4", "sep (au),pa,contrast\n1,2,3", "x y contrast\n1 2 nan"]
)
def test_an_unclear_planet_list_is_refused(tmp_path, text):
    (tmp_path / "p.txt").write_text(text)
    with pytest.raises(InputError, match=r"p\.txt"):
        read_planets(tmp_path / "p.txt")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--planet 41,5,1e-5", "41,5 is outside the 41 x 36 frame"),
        ("--planet=-1,5,1e-5", "outside"),
        ("--planet-at 30,0,1e-5", "outside"),
        ("--planet-at 0.1arcsec,0,1e-5", "plate scale is not known"),
        ("--planet 5,5,nan", "finite"),
        ("--planet 5,5", "X,Y,CONTRAST"),
        ("", "no planet"),
        ("--planet 5,5,1e-5 --psf flat.fits", "flat.fits: the PSF"),
        ("--planet 5,5,1e-5 --psf ramp.fits", "ramp.fits: the PSF has no peak"),
        ("--planet 5,5,1e-5 --angles angles.txt", "2 angles for 200 frames"),
        ("--planet 5,5,1e-5 -o raw --overwrite", "overwrite an input"),
    ],
)
def test_bad_input_gets_one_message_and_no_copy(
    raw, tmp_path, cdisan, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    fits.writeto("flat.fits", np.ones((9, 9)))
    fits.writeto("ramp.fits", np.arange(81.0).reshape(9, 9))
    (tmp_path / "angles.txt").write_text("1\n2\n")
    before = sorted(tmp_path.rglob("*"))
    status, _, error = cdisan("inject", "raw", "-o", "copy", *arguments.split())
    assert status != 0
    assert message in error
    assert sorted(tmp_path.rglob("*")) == before


def test_a_contrast_needs_the_stars_peak(tmp_path):
    raw = write_cube(tmp_path / "a.fits", frames(2), {"MODSEQ": ",".join(PAPER)})
    with pytest.raises(InputError, match="peak is not known"):
        inject(raw, tmp_path / "c", [(5, 5, 1e-5)], fwhm=3)
