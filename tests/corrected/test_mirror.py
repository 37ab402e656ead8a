"""A mirror out of step with the camera, on fields with a closed form."""

from dataclasses import replace

import numpy as np
import pytest

from cdisan_reduce import merge, reduce
from cdisan_reduce.tags import PAPER_CYCLE, SKIP, paper_order

SHAPE, SETS, MOMENTS = (10, 12), 40, 200
ROWS, COLUMNS = np.indices(SHAPE)
SKIPS = tuple(tag for k in range(0, 10, 2) for tag in (SKIP, *PAPER_CYCLE[k : k + 2]))
OTHER_ORDER = ("0a", "0b", "1-a", "1-b", "2+a", "2+b", "1+a", "1+b", "2-a", "2-b")


def recording(lag, settling=0.0, cycle=PAPER_CYCLE, pairs=2, photons=None, sets=SETS):
    """Return frames and their planet. The mirror's path is followed through each exposure."""
    rng = np.random.default_rng(8)
    field, moving = (rng.normal(size=(n, *SHAPE, 2)) @ [1, 1j] for n in (1, sets))
    field, planet = field + 0.5 * moving, rng.uniform(0, 0.1, SHAPE)
    tags = [next(t for t in (cycle * 2)[k:] if t != SKIP) for k in range(len(cycle))]
    aims = np.array(
        [0 if t[0] == "0" else int(t[1] + "3") * 1j ** (2 * (int(t[0]) - 1) / pairs) for t in tags]
    )
    times = (np.arange(len(cycle) * MOMENTS) + 0.5) / MOMENTS
    since = times[:, None, None] - lag * np.ones(SHAPE)
    probe = aims[np.floor(since).astype(int) % len(cycle)] + 0j
    for move, step in enumerate(aims - np.roll(aims, 1)) if settling else ():
        probe -= step * np.exp(-((since - move) % len(cycle)) / settling)
    probe = probe.reshape(len(cycle), MOMENTS, *SHAPE)
    frames = abs(field[:, None] + probe.mean(axis=1)) ** 2 + probe.var(axis=1) + planet
    frames = frames.reshape(-1, *SHAPE)
    return (rng.poisson(frames * photons) / photons if photons else frames), planet


def solved(*args, **options):
    frames, planet = recording(*args, **options)
    result = reduce(frames, sequence=options.get("cycle", PAPER_CYCLE), screening=False)
    assert result.best.mask.sum() < 3
    return result, *(abs(ccd.data - planet)[~ccd.mask].max() for ccd in (result.ip2, result.best))


@pytest.mark.parametrize(
    ("lag", "options", "advice"),
    [
        (0.3, {}, "0.30 frame late: delay the camera's trigger, or add an x frame"),
        (-0.2, {}, "0.20 frame early: advance"),
        (0.25, {"cycle": OTHER_ORDER}, "0.25 frame late"),
        (1.2, {"cycle": SKIPS}, "1.20 frame late"),
        (0.2, {"cycle": paper_order(3, True), "pairs": 3}, "0.20 frame late"),
        (0.1, {"settling": 0.15}, "settles with a time constant of 0.15 frame"),
        (ROWS * 0.05 - 0.1, {}, "from -0.10 to 0.35 frame across the probed rows"),
        (COLUMNS * 0.03, {}, "from 0.00 to 0.33 frame across the probed columns"),
        (abs(ROWS - 4.5) * 0.1, {}, "from 0.05 to 0.45"),
    ],
    ids=["late", "early", "order", "skips", "pairs", "settling", "rows", "columns", "outwards"],
)
def test_the_planet_comes_back_and_the_cause_is_named(lag, options, advice):
    result, before, after = solved(lag, **options)
    assert before > 0.3
    assert after < 0.003
    assert [note for note in result.notes if advice in note.replace("-0.00", "0.00")]


def test_a_skip_frame_hides_a_short_lag():
    result, _, after = solved(0.6, cycle=SKIPS)
    assert after < 1e-9
    assert result.best.meta["CORRECTS"] == "none"


def test_the_halves_tell_an_unknown_order():
    frames, planet = recording(0.2, cycle=OTHER_ORDER)
    moments = reduce(frames, sequence=OTHER_ORDER, screening=False).moments
    result = merge(replace(moments, timed=False, cycle=PAPER_CYCLE))
    np.testing.assert_allclose(result.best.data, planet, atol=0.003)


@pytest.mark.parametrize("pairs", [2, 3])
def test_photon_noise_leaves_no_bias_and_has_the_stated_variance(pairs):
    cycle = paper_order(pairs, True)
    frames, planet = recording(0.3, cycle=cycle, pairs=pairs, photons=1, sets=3000)
    image = reduce(frames, sequence=cycle, screening=False).best
    pull = (image.data - planet) / image.uncertainty.array**0.5
    assert abs(pull.mean()) < 0.35
    assert 0.75 < pull.std() < 1.3


def test_a_bias_that_alternates_between_frames_is_no_lag():
    frames, _ = recording(0.0, photons=100)
    frames[::2] += 0.5
    assert reduce(frames, screening=False).best.meta["LAG"] == 0
