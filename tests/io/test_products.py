import shutil
import subprocess

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS

from cdisan_reduce.errors import InputError
from cdisan_reduce.headers import record_step
from cdisan_reduce.io.cards import Cards
from cdisan_reduce.io.metadata import product_header
from cdisan_reduce.io.products import read_array, read_product, write_product
from cdisan_reduce.io.wcs import celestial_wcs

SHAPE = (31, 40)
Y, X = np.indices(SHAPE)
TAN = {
    "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 86.8212345678, "CRVAL2": -51.0665,
    "CRPIX1": 17.5, "CRPIX2": 12.25,
}  # fmt: skip
CD = {"CD1_1": -1.5e-6, "CD1_2": 4e-7, "CD2_1": 4e-7, "CD2_2": 1.5e-6}
CDELT = {"CDELT1": -2e-6, "CDELT2": 3e-6}
SIP = {
    "CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3,
    "B_1_1": -2e-3,
}  # fmt: skip
THIRD_AXIS = {"NAXIS": 3, "WCSAXES": 3, "CTYPE3": "TIME", "CRPIX3": 1, "CRVAL3": 0, "CDELT3": 0.1}
PLANES = {
    "cd": TAN | CD,
    "pc": TAN | CDELT | {"PC1_1": 0.8, "PC1_2": 0.6, "PC2_1": -0.6, "PC2_2": 0.8},
    "crota": TAN | CDELT | {"CROTA2": 33.0},
    "cd and cdelt": TAN | CD | CDELT,
    "mirrored": TAN | CD | {"CD1_1": 1.5e-6, "CD2_1": -4e-7},
    "sip": TAN | CD | SIP,
    "tpv": TAN | CD | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV2_1": 1.0,
                       "PV1_4": 900.0},
    "fk5": TAN | CD | {"RADESYS": "FK5", "EQUINOX": 1975.0},
    "swapped": TAN | CD | {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL2": 200.0},
    "galactic": TAN | CD | {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"},
}  # fmt: skip


def verify(path):
    if shutil.which("fitsverify"):
        report = subprocess.run(["fitsverify", path], capture_output=True, text=True)
        assert "0 warning(s) and 0 error(s)" in report.stdout, report.stdout + report.stderr


def written(tmp_path, header, unit=u.one, **options):
    header = fits.Header(header)
    ccd = CCDData(
        np.ones(SHAPE),
        unit=unit,
        wcs=celestial_wcs(header, SHAPE, cards=Cards(), **options),
        meta=product_header(header, Cards()),
        uncertainty=VarianceUncertainty(np.full(SHAPE, 4.0)),
        mask=X < 2,
    )
    record_step(ccd.meta, "test", inputs=["données/" + "x" * 90, "a\nb"])
    write_product(ccd, tmp_path / "p.fits")
    verify(tmp_path / "p.fits")
    return CCDData.read(tmp_path / "p.fits")


@pytest.mark.parametrize("third_axis", [{}, THIRD_AXIS])
@pytest.mark.parametrize("name", PLANES)
def test_every_pixel_keeps_its_sky_position(tmp_path, name, third_axis):
    truth = WCS(fits.Header(PLANES[name]), fix=False).pixel_to_world(X, Y)
    product = written(tmp_path, third_axis | PLANES[name] | {"DATE-OBS": "2024-03-01 10:00:00Z"})
    for wcs in product.wcs, read_product(tmp_path / "p.fits").wcs:
        assert wcs.pixel_to_world(X, Y).separation(truth).max() < 1e-3 * u.mas


@pytest.mark.parametrize("unit", [u.one, u.adu, u.electron / u.s])
def test_a_product_opens_bare(tmp_path, unit):
    header = {"OBJECT": "<b>../" + "x" * 90, "DATE-OBS": "2024-03-01", "SITELAT": "invalid"}
    product = written(tmp_path, header, unit)
    assert product.unit == unit
    assert product.meta["OBJECT"] == header["OBJECT"]
    assert isinstance(product.uncertainty, VarianceUncertainty)
    assert (product.uncertainty.array == 4).all()
    assert (product.mask == (X < 2)).all()
    assert (read_product(tmp_path / "p.fits").flags == (X < 2)).all()


def test_a_built_wcs_has_north_up_and_east_left(tmp_path):
    place = {"pointing": "05:47:00,-00:30:00", "center": (20, 10)}
    wcs = written(tmp_path, {}, plate_scale=10 * u.mas, **place).wcs
    star, left = wcs.pixel_to_world(20, 10), wcs.pixel_to_world(17, 10)
    assert (star.ra.deg, star.dec.deg) == pytest.approx((86.75, -0.5), abs=1e-10)
    assert star.separation(left).mas == pytest.approx(30)
    assert star.position_angle(left).deg == pytest.approx(90)


@pytest.mark.parametrize(("scale", "offset"), [(None, 3 * u.pix), (0.01, 0.03 * u.arcsec)])
def test_without_a_pointing_the_wcs_is_relative(tmp_path, scale, offset):
    wcs = written(tmp_path, {}, plate_scale=scale, center=(20, 10)).wcs
    assert not wcs.has_celestial
    assert u.allclose(wcs.pixel_to_world(23, 10)[0], offset)


@pytest.mark.parametrize("fault", [{"CRVAL1": "invalid"}, dict.fromkeys(CD, 0.0)])
def test_a_broken_wcs_is_not_passed_off_as_the_sky(tmp_path, caplog, fault):
    assert not written(tmp_path, TAN | CD | fault).wcs.has_celestial
    assert "WCS is not used" in caplog.text


def test_a_users_image_with_bad_cards_becomes_a_valid_product(tmp_path):
    header = fits.Header({"BUNIT": "ADU", "JUNK": "abcdef", "BROKEN": 1234567, "OBJECT": "HD 1"})
    header.update({"DATE-OBS": "2024-03-01 10:00:00Z", "DATE": "yesterday", "EMPTY": None})
    path = tmp_path / "user.fits"
    fits.HDUList([fits.PrimaryHDU(header=header), fits.ImageHDU(X[None].astype("u2"))]).writeto(
        path
    )
    path.write_bytes(
        path.read_bytes().replace(b"abcdef", b"ab\xb0def").replace(b"1234567", b"1.2.3'7")
    )
    write_product(read_product(path), tmp_path / "p.fits.gz")
    verify(tmp_path / "p.fits.gz")
    product = CCDData.read(tmp_path / "p.fits.gz")
    assert (product.data == X).all()
    assert (product.unit, product.meta["OBJECT"]) == (u.adu, "HD 1")
    assert product.meta["MJD-OBS"] == pytest.approx(60370 + 10 / 24, abs=1e-9)


def test_a_standard_deviation_is_read_as_a_variance(tmp_path):
    sigma = StdDevUncertainty(np.full(SHAPE, 3.0))
    CCDData(X * 1.0, unit="adu", uncertainty=sigma).write(tmp_path / "s.fits")
    assert (read_product(tmp_path / "s.fits").uncertainty.array == 9).all()


def test_blank_in_unsigned_integers_is_nan(tmp_path):
    hdu = fits.PrimaryHDU(np.array([[0, 40000]], "u2"))
    hdu.header["BLANK"] = -32768
    hdu.writeto(tmp_path / "b.fits")
    np.testing.assert_equal(read_array(tmp_path / "b.fits", what="image")[0], [[np.nan, 40000]])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda raw: b"", "cannot be read"),
        (lambda raw: b"hello" * 1000, "cannot be read"),
        (lambda raw: raw[:9000], "cannot be read"),
        (lambda raw: raw.replace(b"2 / format", b"9 / format"), "format version 9"),
    ],
)
def test_damaged_and_newer_files_get_a_clear_error(tmp_path, damage, cause):
    written(tmp_path, {})
    path = tmp_path / "p.fits"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=cause):
        read_product(path)
