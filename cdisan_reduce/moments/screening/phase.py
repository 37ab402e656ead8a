"""Whether the frames are in step with their tags.

Frames of one state are equally bright, and a probe always adds light: ``I_X+ + I_X- > 2 I_0``.
Any shift of the cycle breaks one or the other. Exchanging + and - breaks neither, and is harmless.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...tags import SKIP, state_of, states_of

SIGMAS = 7.0  # an hour has millions of frames, and Gaussian noise must fault none of them
# A frame in the wrong state is off by the whole swing between the probed and unprobed frames.
_UNEVEN = 0.55  # of that swing, between frames of one state
_DARKENED = 0.3  # of that swing, taken away by a probe
_STEADIER = 0.75  # a pairing whose sums change this much less than the stated one's is the true one
_SWITCH_COST = 15.0  # log-likelihood; one set can pay at most 12, so a lone odd set is no slip
_MOST_FROM_ONE_SET = 12.0


class PhaseError(InputError):
    """The frames are out of step with their tags."""

    band = 0  # The index of the band that showed it.


@cache
def state_means(cycle: tuple[str, ...]) -> NDArray[np.float64]:
    """Return the matrix, shape (used places, states), that averages the frames of each state."""
    states = np.array([state_of(tag) for tag in cycle if tag != SKIP])
    member = states[:, None] == np.array(states_of(cycle))
    return member / member.sum(axis=0)


def out_of_step(flux: NDArray, error: NDArray | float, cycle: tuple[str, ...]) -> NDArray[np.bool_]:
    """Tell which rows of `flux` (rows, used places), each value good to `error`, defy the tags."""
    average = state_means(cycle)
    states = flux @ average
    swing = np.ptp(flux, axis=1)
    within = flux - states @ (average > 0).T
    weakest = (states[:, 1::2] + states[:, 2::2]).min(axis=1) - 2 * states[:, 0]
    uneven = np.ptp(within, axis=1) > np.maximum(_UNEVEN * swing, 1.5 * SIGMAS * error)
    return uneven | (-weakest > np.maximum(_DARKENED * swing, 2.5 * SIGMAS * error))


def _wrongly_paired(plus: str, partner: str, cycle: tuple[str, ...]) -> PhaseError:
    minus = plus[0] + "-"
    swap = {minus: partner, partner: minus}
    likely = [swap.get(state_of(t), state_of(t)) + t[len(state_of(t)) :] for t in cycle]
    return PhaseError(
        f"the frames tagged {plus} and {partner} behave as the two signs of one probe, so the "
        "sequence is wrong",
        f"Check the mirror's order; the frames fit {','.join(likely)} better, but they cannot "
        "tell which probe is the first",
    )


def _check_partners(states: NDArray, cycle: tuple[str, ...]) -> None:
    """Refuse three or more pairs if a + state has a far steadier sum with another's partner."""
    names, added = states_of(cycle)[1:], np.diff(states[:, 1:] - states[:, :1], axis=0)
    for plus in range(0, len(names), 2):
        unrest = np.abs(added[:, plus, None] + added).mean(axis=0)
        # On a static bench without noise there is only rounding to compare.
        moving = unrest[plus + 1] > 1e-4 * np.abs(states).mean(axis=(0, 1))
        if moving.mean() > 0.25:
            relative = np.median(unrest[:, moving] / unrest[plus + 1, moving], axis=1)
            if relative.min() < _STEADIER**3:  # there are more rivals than with two pairs
                raise _wrongly_paired(names[plus], names[relative.argmin()], cycle)


def check_pairs(stops: list[NDArray], cycle: tuple[str, ...]) -> None:
    """Refuse a sequence that pairs the wrong probed states.

    The speckles cancel in the sum of a true pair. So of the three ways to pair four states, the
    right one has by far the steadiest difference of sums. This needs speckles that change, and
    probes that are not much fainter than they are.

    Parameters
    ----------
    stops : list of ndarray
        Probed pixels at a few moments, each of shape (sets, used places, pixels).
    cycle : tuple of str
        The tags.
    """
    states = np.concatenate([np.einsum("npk,ps->nsk", s, state_means(cycle)) for s in stops])
    states = states[:, :, np.isfinite(states).all(axis=(0, 1))]
    change = np.diff(states, axis=0)
    if len(change) < 7 or len(change) * states.shape[2] < 500:
        return
    if states.shape[1] > 5:
        _check_partners(states, cycle)
        return
    signs = np.array([[0, 1, 1, -1, -1], [0, 1, -1, 1, -1], [0, 1, -1, -1, 1]])
    unrest = np.abs(np.einsum("cs,nsk->cnk", signs, change)).mean(axis=1)
    probe = (states[:, 1:].mean(axis=1) - states[:, 0]).mean(axis=0)
    strong = (probe > 0.5 * np.abs(change[:, 0]).mean(axis=0)) & (unrest.min(axis=0) > 0)
    if strong.sum() < max(8, len(strong) / 4):
        return
    stated, *others = np.median(unrest[:, strong] / unrest[:, strong].mean(axis=0), axis=1)
    if min(others) < _STEADIER * min(stated, max(others)) and max(others) > 0.6 * stated:
        partner = "2+" if others[0] < others[1] else "2-"
        raise _wrongly_paired("1+", partner, cycle)


class Alignment(NamedTuple):
    """From row `first` on, a set's first frame truly lies at place `shift` of the cycle."""

    first: int
    shift: int
    unsure: int  # rows on each side of `first` that could belong to the other stretch


def _fits(flux: NDArray, cycle: tuple[str, ...]) -> tuple[NDArray, NDArray, float]:
    """Compare rows of brightness with the pattern that each shift of the cycle would give.

    Frames that a shift would make skip frames are left out of its comparison.

    Returns
    -------
    spread, match : ndarray
        For each row and shift, the sum of squares about the mean, and the projection on the
        pattern. The misfit is ``spread - match**2``.
    length : float
        The projection when the probes add one.
    """
    used = np.array([tag != SKIP for tag in cycle])
    light = np.array([tag[0] != "0" for tag in cycle], float)
    pattern = (light - light[used].mean()) * used
    length = float(np.linalg.norm(pattern))
    patterns, counted = (
        np.array([np.roll(each, -shift) for shift in range(len(cycle))]).T
        for each in (pattern / length, used)
    )
    spread = flux**2 @ counted - (flux @ counted) ** 2 / used.sum()
    return spread, flux @ patterns, length


def _likeliest_path(score: NDArray) -> NDArray[np.int64]:
    """Return the shift of each row that makes the most of `score`, less the cost of changes."""
    stays = np.empty(score.shape, bool)
    leader = np.empty(len(score), np.int64)
    total = np.zeros(score.shape[1])
    for row, gain in enumerate(score):
        leader[row] = total.argmax()
        least = total[leader[row]] - _SWITCH_COST
        stays[row] = total >= least
        total = np.maximum(total, least) + gain
    path = np.empty(len(score), np.int64)
    shift = total.argmax()
    for row in range(len(score) - 1, -1, -1):
        path[row] = shift
        shift = shift if stays[row, shift] else leader[row]
    return path


def find_stretches(flux: NDArray, cycle: tuple[str, ...]) -> list[Alignment] | int:
    """Follow the unprobed frames, which are the faint ones, through a recording.

    Parameters
    ----------
    flux : ndarray
        The brightness of each frame, skip frames included, shape (sets, places).
    cycle : tuple of str
        The tags.

    Returns
    -------
    list of Alignment, or int
        The stretches; or, where the frames leave doubt, the first row of that doubt.
    """
    centred = np.nan_to_num(flux - flux.mean(axis=1, keepdims=True))
    spread, match, length = _fits(centred, cycle)
    misfit = spread - np.maximum(match, 0) ** 2
    best = np.maximum(np.take_along_axis(match, misfit.argmin(axis=1)[:, None], 1), 0)
    amplitude = np.median(best)
    noise = misfit.min(axis=1) / (len(cycle) - cycle.count(SKIP) - 2)
    noise = np.maximum(noise, max(np.median(noise), 1e-6 * amplitude**2, 1e-300))
    score = (np.minimum(best, amplitude) * match - spread / 2) / noise[:, None]
    score = np.maximum(score - score.max(axis=1, keepdims=True), -_MOST_FROM_ONE_SET)
    path = _likeliest_path(score)

    stretches: list[Alignment] = []
    for first, stop in pairwise(np.flatnonzero(np.diff(path, prepend=-1, append=-1))):
        spread, match, _ = _fits(np.median(centred[first:stop], axis=0), cycle)
        shift, misfit = int(path[first]), spread - np.maximum(match, 0) ** 2
        error = np.sqrt(np.median(noise[first:stop]) / (stop - first))
        if match[shift] < max(0.3 * amplitude, 5 * error):
            continue  # no sign of the probes, as under cloud: the phase carries on
        # One misplaced frame adds about the square of the probes' brightness to the misfit.
        lead = np.delete(misfit, shift).min() - misfit[shift]
        if misfit[shift] > 0.36 * spread[shift] or lead < 0.25 * (match[shift] / length) ** 2:
            return int(first)
        if not stretches or stretches[-1].shift != shift:
            before = stretches[-1].shift if stretches else shift
            evidence = np.mean(score[first:stop, shift] - score[first:stop, before])
            unsure = 1 + int(6 / evidence) if evidence > 0 else 0
            stretches.append(Alignment(int(first) if stretches else 0, shift, unsure))
    return stretches or 0
