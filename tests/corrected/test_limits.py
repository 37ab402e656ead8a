"""The corrected estimator on fields with a closed form, and on recordings that are hardly any."""

import numpy as np
import pytest

from cdisan_reduce import Reducer
from cdisan_reduce.estimators.corrected.mirror import Cycle, Mirror
from cdisan_reduce.estimators.corrected.timing import Timing
from cdisan_reduce.tags import PAPER_CYCLE, STATES

PUSH = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


def fields(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def frames_of(field, planet, probes=(3, 3j), offsets=(0, 0), halves=True):
    """Return noiseless frames of a field (sets, ny, nx) that is constant within each set."""
    added = PUSH @ np.array(probes) + abs(PUSH) @ np.array(offsets)
    frames = abs(field[:, None] + added[:, None, None]) ** 2 + planet
    return np.repeat(frames, 1 + halves, axis=1).reshape(-1, *field.shape[1:])


def result_of(frames, halves=True, **options):
    reducer = Reducer(PAPER_CYCLE if halves else STATES, **options)
    reducer.add(frames)
    return reducer.result()


@pytest.mark.parametrize("halves", [True, False])
@pytest.mark.parametrize("moving", [0, 1])
@pytest.mark.parametrize(
    ("sets", "shape"), [(1, (6, 7)), (2, (1, 1)), (9, (1, 9)), (20, (3, 2)), (300, (12, 14))]
)
def test_without_noise_the_planet_comes_back_exactly(sets, shape, moving, halves):
    rng = np.random.default_rng(sets)
    planet = rng.uniform(0, 0.1, shape)
    field = fields(rng, 1, *shape) + moving * fields(rng, sets, *shape)
    result = result_of(frames_of(field, planet, halves=halves), halves)
    np.testing.assert_allclose(result.best.data, planet, rtol=0, atol=1e-9)
    assert (result.best.mask == result.ip1.mask).all()
    assert result.best.meta["CORRECTS"] == "none"


@pytest.mark.parametrize("halves", [True, False])
def test_skew_probes_with_offsets_are_solved(halves):
    rng = np.random.default_rng(3)
    field = fields(rng, 1, 16, 16) + fields(rng, 400, 16, 16)
    probes = 3, 2.5j * np.exp(1j * np.radians(10))
    frames = frames_of(field, 0.1, probes, (0.3 - 0.2j, 0.1 + 0.25j), halves)
    result = result_of(frames, halves)
    assert result.ip1.data.std() > 0.3
    assert abs(result.best.data - 0.1).max() < 1e-4
    assert result.best.meta["THETAMED"] == pytest.approx(10, abs=0.001)


def test_speckles_that_move_along_one_line_are_not_taken_for_an_angle():
    rng = np.random.default_rng(4)
    field = 0.2 * fields(rng, 600, 16, 16) + rng.normal(size=(600, 16, 16)) * (1 + 1j)
    result = result_of(rng.poisson(frames_of(field, 0) * 100) / 100)
    assert abs(result.best.meta["THETAMED"]) < 0.3
    assert np.abs(result.best.data).mean() < 1.1 * np.abs(result.ip2.data).mean()


@pytest.mark.parametrize("halves", [True, False])
@pytest.mark.parametrize("noise", [0, 1])
def test_frames_without_probes_are_all_masked(noise, halves):
    frames = np.random.default_rng(5).normal(50, noise, (400, 8, 8))
    assert result_of(frames, halves).ip_corrected.mask.all()


def test_a_frame_larger_than_a_tile_is_corrected_throughout():
    rng = np.random.default_rng(6)
    field = fields(rng, 1, 4, 600) + fields(rng, 100, 4, 600)
    frames = frames_of(field, 0.1, offsets=(0.3, 0.2j))
    frames[:, 2, 300] = np.nan
    result = result_of(frames)
    assert np.argwhere(result.best.mask).tolist() == [[2, 300]]
    assert abs(result.best.data - 0.1)[~result.best.mask].max() < 0.01


def test_the_option_turns_it_off():
    frames = frames_of(fields(np.random.default_rng(7), 20, 4, 4), 0.1)
    assert result_of(frames, corrected=False).ip_corrected is None


def test_the_papers_order_has_the_drift_coefficients_of_a_linear_field():
    # For I = A + B t in state 1+ and A - B t in 1-, with times 0 to 3, these follow by hand.
    timing = Timing(Mirror.punctual(Cycle(PAPER_CYCLE)))

    def of(u, v):
        """Return the factors of A'^2 and B'^2; each rate squared is 8 g(1) times I_s or P^2."""
        return (timing.drift(u, v) @ timing.lags**2)[[0, 3], 0, 0] / 8

    numerator = of("d1", "d1") - (of("e1p", "e1p") + of("e1m", "e1m")) / 4
    np.testing.assert_allclose(numerator, [3.5, -5.5], atol=1e-9)
    np.testing.assert_allclose(of("e1p", "e1m"), [1, -1], atol=1e-9)
    np.testing.assert_allclose(of("s1", "f1"), [0, 4], atol=1e-9)
