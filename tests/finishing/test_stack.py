import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from cdisan_reduce import InputError, dq
from cdisan_reduce.finishing import detect, snr_map, stack
from support.images import image, mawet_snr, noise, spot, tangent_wcs

SHAPE = (50, 57)
Y, X = np.indices(SHAPE)
ANGLES = np.linspace(150, 215, 12)


def moving(angles, center, shape=SHAPE, offset=(11.3, 6.4)):
    """A planet that a counter-clockwise turn by each angle brings to `offset` from the star."""
    places = complex(*center) + complex(*offset) * np.exp(-1j * np.radians(angles))
    return np.array([spot(shape, z.real, z.imag, 3) for z in places])


@pytest.mark.parametrize("combine", ["mean", "median"])
@pytest.mark.parametrize("center", [None, (26.5, 23.25)])
def test_a_moving_planet_comes_back_whole(center, combine):
    x, y = center or (28, 25)
    result = stack(moving(ANGLES, (x, y)), ANGLES, center=center, combine=combine)
    error = result.data - spot(SHAPE, x + 11.3, y + 6.4, 3)
    assert np.abs(error[~result.mask]).max() < 5e-4


def test_angles_may_wrap_or_be_radians():
    cube = moving(ANGLES, (28, 25))
    plain = stack(cube, ANGLES).data
    for same in ((ANGLES + 180) % 360 - 180, ANGLES[:, None] - 720, np.radians(ANGLES) * u.rad):
        np.testing.assert_allclose(stack(cube, same).data, plain, atol=1e-9)


def test_quarter_turns_are_exact():
    frame = noise(np.random.default_rng(0), (21, 21))
    for turns in range(4):
        result = stack(image(frame[None], 2.0), [90 * turns])
        np.testing.assert_allclose(result.data, np.rot90(frame, -turns), atol=1e-12)
        np.testing.assert_allclose(result.uncertainty.array, 2)


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e12])
def test_masked_pixels_do_not_spread(wild):
    mask = (
        (X < 28) | (np.hypot(X - 28, Y - 25) > 20) | (np.random.default_rng(1).random(SHAPE) < 0.03)
    )
    cube = image(np.where(mask, wild, 5.0)[None], 1, mask[None] if np.isfinite(wild) else None)
    result = stack(cube, [37])
    np.testing.assert_allclose(result.data[~result.mask], 5)
    assert np.sum(~result.mask) == pytest.approx(np.sum(~mask), rel=0.02)


def test_bad_pixels_beside_a_planet_cost_it_little():
    bad = np.random.default_rng(2).random(SHAPE) < 0.03
    cube = np.where(bad, np.nan, moving(ANGLES, (28, 25)))
    result = stack(cube, ANGLES)
    assert np.abs(result.data - spot(SHAPE, 39.3, 31.4, 3))[~result.mask].max() < 0.02


@pytest.mark.parametrize("grain", [None, 3], ids=["white", "speckles"])
def test_noisy_variances_give_an_honest_and_nearly_best_mean(grain):
    rng, shape = np.random.default_rng(3), (90, 90)
    sigma = np.resize([1.0, 2.0, 5.0], 24)[:, None, None]
    cube = sigma * np.array([noise(rng, shape, grain) for _ in sigma])
    variance = sigma**2 * rng.chisquare(12, cube.shape) / 12
    result = stack(image(cube, variance), np.linspace(0, 80, 24))
    inner = np.s_[15:-15, 15:-15]
    pull = result.data[inner] / np.sqrt(result.uncertainty.array[inner])
    assert pull.std() == pytest.approx(1, abs=0.1 if grain else 0.04)
    assert result.data[inner].std() < 1.07 * np.sum(sigma**-2) ** -0.5


@pytest.mark.parametrize("combine", ["mean", "median"])
def test_without_a_variance_the_scatter_gives_one(combine):
    cube = 3 * np.random.default_rng(4).standard_normal((30, *SHAPE))
    result = stack(cube, np.linspace(0, 60, 30), combine=combine)
    pull = (result.data / np.sqrt(result.uncertainty.array))[~result.mask]
    assert pull.std() == pytest.approx(1, abs=0.1)


def test_median_adi_removes_what_stands_still():
    speckles = 100 * noise(np.random.default_rng(5), SHAPE, 3)
    result = stack(speckles + moving(ANGLES, (28, 25)), ANGLES, adi="median")
    assert np.unravel_index(np.nanargmax(result.data), SHAPE) == (31, 39)
    assert 0.8 < np.nanmax(result.data) < 1


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("pad", [False, True])
def test_the_wcs_is_north_up_on_the_same_star(mirrored, pad):
    wcs = tangent_wcs((3, 4), 33, mirrored)
    cube = image(moving(ANGLES, (28, 25)), wcs=wcs, unit="adu")
    result = stack(cube, ANGLES, center=(28, 25), pad=pad)
    x, y = result.meta["STARX"], result.meta["STARY"]
    star, up, right = result.wcs.pixel_to_world([x, x, x + 10], [y, y + 10, y])
    assert star.separation(wcs.pixel_to_world(28, 25)) < 1 * u.uas
    assert abs(star.position_angle(up).wrap_at("180d")) < 0.001 * u.deg
    assert star.position_angle(right).deg == pytest.approx(90 if mirrored else 270, abs=0.001)
    assert star.separation(up).arcsec == pytest.approx(0.1)
    assert np.unravel_index(np.nanargmax(result.data), result.shape) == (y + 6, x + 11)


def test_padding_keeps_what_would_turn_out_of_the_frame(caplog):
    cube = np.ones((1, 10, 60))
    assert np.sum(~stack(cube, [90]).mask) == 100
    assert "`pad=True`" in caplog.text
    assert np.sum(~stack(cube, [90], pad=True).mask) == 600


def test_dq_bits_turn_with_the_frame():
    cube = image(np.ones((1, 9, 13)), mask=np.zeros((1, 9, 13), bool))
    cube.flags = np.zeros(cube.shape, np.uint32)
    cube.flags[0, 4, 8], cube.flags[0, 4, 9], cube.mask[0, 4, 9] = dq.OUTLIER, dq.DEAD, True
    flags = stack(cube, [90]).flags
    assert (flags[6, 6], flags[7, 6]) == (dq.OUTLIER, dq.DEAD | dq.DO_NOT_USE)
    assert flags[4, 0] == dq.NON_SCIENCE | dq.DO_NOT_USE


@pytest.mark.parametrize(
    ("angles", "message"), [([1, 2], "2 angles for 3 frames"), ([1, 2, np.nan], "not a number")]
)
def test_bad_angles_are_refused(angles, message):
    with pytest.raises(InputError, match=message):
        stack(np.ones((3, 9, 9)), angles)


@pytest.mark.parametrize("folder", ["with_planet", "planet_removed"])
def test_beta_pictoris_b(shared_data, folder):
    cube, angles = (
        fits.getdata(shared_data / "betapic" / folder / f"naco_betapic_{name}.fits")
        for name in ("cube", "pa")
    )
    result = stack(cube, angles, adi="median")
    table = detect(result, fwhm=4.8, threshold=1)
    near = table[np.hypot(table["x"] - 62.1, table["y"] - 63.1) < 4.8]
    snr = snr_map(result, fwhm=4.8).data[63, 62]
    assert snr == pytest.approx(mawet_snr(result.data, 62, 63, (50, 50), 4.8)[0], rel=0.02)
    if folder == "with_planet":
        assert np.hypot(near["x"][0] - 62.1, near["y"][0] - 63.1) < 1
        assert near["snr"][0] > 2
    else:
        assert len(near) == len(detect(result, fwhm=4.8)) == 0
        assert snr < 0
