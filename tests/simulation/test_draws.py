import numpy as np
import pytest
from scipy import stats

from cdisan_reduce.simulation.kernels import add_noise

DRAWS = 2_000_000


def draw(mean, *, photons=True, read=0.0, key=1):
    pixels = np.full(DRAWS, mean, np.float32)
    add_noise(pixels, np.uint64(key), 0, photons, np.float32(read))
    return pixels.astype(float)


@pytest.mark.parametrize("mean", [1e-3, 0.05, 1, 5.99, 6, 12, 300])
def test_photon_counts_follow_the_poisson_distribution(mean):
    counts = draw(mean)
    assert np.array_equal(counts, counts.round())
    found = np.bincount(counts.astype(int)).cumsum() / DRAWS
    assert np.abs(found - stats.poisson.cdf(np.arange(len(found)), mean)).max() < 1.7 / DRAWS**0.5
    assert counts.mean() == pytest.approx(mean, abs=4 * (mean / DRAWS) ** 0.5)
    assert counts.var() == pytest.approx(mean, abs=4 * ((mean + 2 * mean**2) / DRAWS) ** 0.5)
    assert counts.max() <= stats.poisson.isf(1e-3 / DRAWS, mean)


def test_no_light_gives_no_photons():
    assert not draw(0).any()


def test_read_noise_is_normal_out_to_its_tails():
    noise = draw(0, photons=False, read=2.5) / 2.5
    assert stats.kstest(noise[:300_000], "norm").pvalue > 1e-3
    assert noise.std() == pytest.approx(1, abs=2e-3)
    expected = 2 * stats.norm.sf(4) * DRAWS
    assert (np.abs(noise) > 4).sum() == pytest.approx(expected, abs=4 * expected**0.5)


@pytest.mark.parametrize("mean", [2, 50])
def test_draws_are_independent_of_their_neighbours_of_read_noise_and_of_other_keys(mean):
    photons = draw(mean)
    others = [np.roll(photons, 1), np.roll(photons, 5000), draw(mean, key=2)]
    read = draw(mean, read=1) - photons
    for other in [*others, read]:
        for power in (1, 2):
            a, b = ((x - x.mean()) ** power for x in (photons, other))
            assert abs(np.corrcoef(a, b)[0, 1]) < 4 / DRAWS**0.5
