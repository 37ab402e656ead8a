import numpy as np
import pytest
from astropy.nddata import StdDevUncertainty

from cdisan_reduce import InputError
from cdisan_reduce.finishing import remove_bias
from support.images import image, noise, spot, tangent_wcs

SHAPE = (80, 91)
Y, X = np.indices(SHAPE)
R = np.hypot(X - 45, Y - 40)
HALF_PLANE = (X < 48) | (R > 39)
BIASES = {
    "bowl": 30 * ((X / 90) ** 2 + X * Y / 14400 - Y / 200),
    "hill": 30 * np.exp(-((X - 60) ** 2 + (Y - 30) ** 2) / (2 * 18**2)),
    "wave": 30 * np.sin(X / 18) * np.cos(Y / 23),
    "halo": 30 / (1 + (R / 12) ** 2),
}
METHODS = ["auto", "median", "poly", "mesh", "radial"]


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("mask", [R < 0, HALF_PLANE], ids=["whole", "half"])
@pytest.mark.parametrize(
    ("method", "bias"),
    [*(("auto", name) for name in BIASES), ("poly", "wave"), ("mesh", "hill"), ("radial", "halo")],
)
def test_a_bias_of_30_sigma_leaves_under_a_third(method, bias, mask):
    white = noise(np.random.default_rng(1), SHAPE)
    data = np.where(mask, 1e6, BIASES[bias] + white)
    clean = remove_bias(image(data, 1, mask), method=method)
    left = clean.data - white
    assert rms(left[~mask]) < 0.3
    assert rms(left[~mask & (X < 51)]) < 0.4
    np.testing.assert_array_equal(clean.data[mask], 1e6)


@pytest.mark.parametrize("height", [5, 50, 1000])
@pytest.mark.parametrize(
    ("method", "bias"),
    [("auto", "hill"), ("poly", "bowl"), ("mesh", "wave"), ("radial", "halo"), ("median", None)],
)
def test_a_planet_keeps_its_flux(method, bias, height):
    """The surface has noise of its own, so a faint planet's flux is averaged over four images."""
    rng, kept = np.random.default_rng(2), []
    planet = height * spot(SHAPE, 63.3, 45.6, 3)
    aperture = np.hypot(X - 63.3, Y - 45.6) < 3
    for _ in range(4 if height == 5 else 1):
        white = noise(rng, SHAPE)
        data = BIASES.get(bias, 30) + white
        without, clean = (
            remove_bias(image(d, 1, HALF_PLANE), method=method, fwhm=3)
            for d in (data, data + planet)
        )
        kept.append((clean.data - without.data)[aperture].sum() / planet[aperture].sum())
        assert rms((clean.data - white - planet)[~HALF_PLANE]) < 0.3
    assert np.mean(kept) == pytest.approx(1, abs=0.03)


def test_the_mesh_follows_what_no_polynomial_does():
    white, ripple = noise(np.random.default_rng(3), SHAPE), 2 * np.sin(X / 5) * np.sin(Y / 6)
    stiff, mesh = (
        remove_bias(image(ripple + white, 1), degree=2, fwhm=2, method=m) for m in ("poly", "mesh")
    )
    assert rms(mesh.data - white) < 0.4 * rms(stiff.data - white)


@pytest.mark.parametrize("known", [True, False], ids=["variance", "none"])
def test_noisy_pixels_do_not_spoil_quiet_ones(known):
    rng = np.random.default_rng(4)
    sigma = np.where(Y < 40, 1.0, 100.0)
    white = sigma * noise(rng, SHAPE)
    variance = sigma**2 * rng.chisquare(12, SHAPE) / 12 if known else None
    clean = remove_bias(image(BIASES["bowl"] + white, variance), method="poly")
    assert rms((clean.data - white)[Y < 40]) < (0.15 if known else 0.3)
    assert np.std((clean.data / np.sqrt(clean.uncertainty.array))[abs(Y - 40) > 25]) < 1.15


def test_the_median_of_each_region_is_removed_and_label_zero_is_left(caplog):
    labels = np.array([0, 7, 1000])[X // 31]
    white = noise(np.random.default_rng(5), SHAPE)
    data = white + np.array([3, 40, -20])[X // 31]
    surface = data - remove_bias(image(data, 1), method="median", regions=labels).data
    for label in (7, 1000):
        inside = labels == label
        np.testing.assert_allclose(surface[inside], np.median(data[inside]), atol=0.02)
    assert not surface[labels == 0].any()
    assert "in no region" in caplog.text


def test_separate_patches_get_separate_surfaces():
    mask = (abs(abs(X - 45) - 22) > 9) | (abs(Y - 40) > 18)
    white = noise(np.random.default_rng(6), SHAPE)
    clean = remove_bias(image(white + 30 * (X > 45), 1, mask), method="median", fwhm=3)
    assert rms((clean.data - white)[~mask]) < 0.1


def test_the_variance_grows_by_the_error_of_the_fit():
    rng, errors, stated = np.random.default_rng(7), [], []
    for _ in range(40):
        speckles = noise(rng, (32, 32), 3)
        clean = remove_bias(image(speckles, 1), method="poly", degree=1, fwhm=3)
        errors.append(np.mean((clean.data - speckles) ** 2))
        stated.append(np.mean(clean.uncertainty.array) - 1)
    assert np.mean(stated) == pytest.approx(np.mean(errors), rel=0.4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kept", [0, 1, 2, 9, 60])
def test_a_mostly_masked_image_stays_finite(method, kept):
    rng = np.random.default_rng(kept)
    data = np.full(30 * 31, np.nan)
    data[rng.choice(data.size, kept, replace=False)] = 50 + rng.standard_normal(kept)
    clean = remove_bias(data.reshape(30, 31), method=method)
    assert np.sum(~clean.mask) == kept
    assert np.all(np.abs(clean.data[~clean.mask]) < 5)


@pytest.mark.parametrize("variance", [None, 0, 1])
@pytest.mark.parametrize("method", METHODS)
def test_a_noiseless_image_comes_back_as_its_planet(method, variance):
    for height in (0, 1e-5):
        planet = height * spot((40, 40), 28.2, 17.5, 3, "gaussian")
        clean = remove_bias(image(3e-6 + planet, variance), method=method)
        np.testing.assert_allclose(clean.data, planet, atol=1e-9)
        assert np.isfinite(clean.uncertainty.array).all()


def test_everything_else_is_kept_and_the_input_is_not_changed():
    data = noise(np.random.default_rng(8), SHAPE) + 5
    given = image(data.copy(), None, HALF_PLANE, tangent_wcs((45, 40), 20), "adu", OBJECT="HD 1")
    given.uncertainty = StdDevUncertainty(np.full(SHAPE, 2.0))
    given.flags = (16 * (Y == 3)).astype(np.uint32)
    clean = remove_bias(given)
    np.testing.assert_array_equal(given.data, data)
    np.testing.assert_array_equal(clean.mask, HALF_PLANE)
    np.testing.assert_array_equal(clean.flags, given.flags | HALF_PLANE)
    np.testing.assert_allclose(clean.uncertainty.array, 4, rtol=0.02)
    assert clean.wcs.wcs.compare(given.wcs.wcs)
    assert (clean.unit, clean.meta["OBJECT"]) == ("adu", "HD 1")
    assert "debias" in str(clean.meta["HISTORY"])
    assert "HISTORY" not in given.meta


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spline"}, "no method"),
        ({"degree": 40}, "degree is 40"),
        ({"box": 8}, "only with mesh"),
        ({"fwhm": -1}, "FWHM is -1"),
        ({"regions": np.ones((3, 3))}, "shape"),
        ({"regions": X / 7}, "not labels"),
        ({"center": (np.nan, 3)}, "star's position"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        remove_bias(R, **options)
