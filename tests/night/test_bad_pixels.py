import numpy as np
import pytest

from cdisan_reduce.instrument.flats import find_bad_pixels


@pytest.mark.parametrize(("rate", "frames"), [(2, 5), (0.1, 3), (100, 20)])
def test_only_the_hot_pixel_is_found_in_a_mean_of_few_whole_counts(rate, frames):
    dark = 500 + np.random.default_rng(0).poisson(rate, (frames, 64, 64)).mean(axis=0)
    dark[7, 9] += 40
    assert np.argwhere(find_bad_pixels(dark, None)).tolist() == [[7, 9]]
