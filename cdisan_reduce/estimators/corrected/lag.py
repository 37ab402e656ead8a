"""Measuring how late the mirror is, from the mean differences between halves.

A late mirror leaves some of the last state in each first half. That is a known pattern of the mean
images, whatever the speckles do, so each line of pixels gives a small linear regression.
"""

from collections.abc import Callable, Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ...moments.moments import Moments
from ...tags import needed_tags, states_of
from .mirror import Cycle, Mirror
from .patches import Floats, Mask
from .pixels import PRECISION

_SAMPLE = 20_000  # This many pixels measure the lag well enough.
_FEWEST_PIXELS = 12  # They are about one speckle.
_SMALLEST = 0.002  # frames. A lag, or a range of lags, below this leaves 0.3% of the speckles.
_LEAST_SETTLING = 0.01  # frames. A shorter time constant is as good as a lag.
_LONGEST_SETTLING = 1.0  # frames. A slower mirror never takes the shapes that it is told to.
_QUIETEST = 0.3  # No pixel counts as having less than this share of the typical noise.
_MOST = 0.9  # frames. Beyond this a lag is a slip of the sequence, which screening finds.
_STEP, _ROUNDS = 1e-4, 12  # Of the numerical derivatives, and of Gauss-Newton.
# These are empirical: the chi-square that each parameter must gain, allowing for errors that a
# speckle shares; and the share of the halves' mean difference that the model must explain.
_CHI_SQUARE, _EXPLAINED = 100, 0.7


class _Fit(NamedTuple):
    mirror: Mirror
    misfit: float


class _Lines:
    """The normal equations of the halves' differences against the mean terms, line by line."""

    def __init__(self, steps: Floats, levels: Floats, line: Floats, count: int, known: Mask):
        self.known, self.count = known, count
        self.total = float((steps**2).sum())
        self.lines, index = np.unique(line, return_inverse=True)
        gram = np.zeros((len(self.lines), len(levels), len(levels)))
        score = np.zeros((len(self.lines), len(levels), len(steps)))
        np.add.at(gram, index, np.einsum("ap,bp->pab", levels, levels))
        np.add.at(score, index, np.einsum("ap,bp->pab", levels, steps))
        values, vectors = np.linalg.eigh(gram)
        values = np.sqrt(np.maximum(values, 1e-12 * values[:, -1:]))[..., None]
        self._root, self._target = values * vectors.swapaxes(1, 2), vectors.swapaxes(1, 2) @ score
        self._target /= values
        self.most = float((self._target**2).sum())  # the chi-square that any model can gain

    def residuals(self, cycle: Cycle, lag: Floats, settling: float) -> Floats:
        """Return numbers whose squares add up to the chi-square, less a constant."""
        levels, steps = cycle.mixtures(lag[self.lines] if len(lag) > 1 else lag, settling)
        model = (steps @ np.linalg.inv(levels))[:, self.known, 1:]
        model -= model.mean(axis=1, keepdims=True)
        return (self._root @ model.swapaxes(1, 2) - self._target).ravel()

    def misfit(self, residuals: Floats) -> float:
        """Return the chi-square."""
        return max(self.total + float(residuals @ residuals) - self.most, 0)


def _least_squares(residuals: Callable[[Floats], Floats], start: Floats) -> Floats:
    for _ in range(_ROUNDS):
        here = residuals(start)
        slopes = np.array([residuals(start + _STEP * unit) - here for unit in np.eye(len(start))])
        step = np.linalg.lstsq(slopes.T / _STEP, -here, rcond=1e-8)[0]
        for _ in range(_ROUNDS):
            if np.linalg.norm(residuals(start + step)) < np.linalg.norm(here):
                break
            step /= 2
        start = start + step
        if abs(step).max() < _STEP / 10:
            break
    return start


def _fit(lines: _Lines, cycle: Cycle, axis: int, shapes: int, settles: bool, start: float) -> _Fit:
    """Fit a lag that is even, that slopes, or that also bends in the middle: 1 to 3 `shapes`."""
    place = np.linspace(-1, 1, lines.count if shapes > 1 else 1)
    basis = np.array([place**0, place, abs(place) - 0.5])[:shapes]

    def unpack(values: Floats) -> tuple[Floats, float]:
        settling = min(abs(values[-1]), _LONGEST_SETTLING) if settles else 0.0
        return np.clip(values[:shapes] @ basis, -_MOST, cycle.skips + _MOST), settling

    guess = np.array([start, *[0.0] * (shapes - 1), *[5 * _LEAST_SETTLING] * settles])
    lag, settling = unpack(_least_squares(lambda v: lines.residuals(cycle, *unpack(v)), guess))
    misfit = lines.misfit(lines.residuals(cycle, lag, settling))
    return _Fit(Mirror(cycle, np.expand_dims(lag, 1 - axis), float(settling)), misfit)


def _cycles(moments: Moments, phases: Floats) -> Iterator[Cycle]:
    """Yield the cycle; or if its order is not known, the paper's and then those like it."""
    yield Cycle(moments.cycle if moments.timed else needed_tags(moments.cycle), phases)
    if not moments.timed and len(moments.probes) == 2:
        for order in list(permutations(states_of(moments.cycle)[1:]))[1:]:
            yield Cycle(tuple(state + half for state in ("0", *order) for half in "ab"), phases)


def fit_mirror(moments: Moments, probed: Mask) -> Mirror:
    """Return the simplest mirror that explains the halves. Without them it is punctual."""
    phases = moments.modulation.phases
    if phases.ndim > 1:
        phases = np.median(phases[:, probed], axis=1) if probed.any() else np.zeros(len(phases))
    cycles = _cycles(moments, phases)
    cycle = next(cycles)
    punctual, which = Mirror.punctual(cycle), np.flatnonzero(probed)
    known = np.array([name in moments.sums for name in cycle.steps])
    if known.sum() < 2 or len(which) < _FEWEST_PIXELS:
        return punctual
    which = which[:: 1 + len(which) // _SAMPLE]
    n = moments.sums["n"].ravel()[which]

    def means(names: list[str]) -> Floats:
        return np.array([moments.sums[k].ravel()[which] / n for k in names if k in moments.sums])

    steps, levels = means(cycle.steps), means(cycle.levels[1:])
    noise = means([f"v{x}" for x in moments.probes]).mean(axis=0) / 2
    noise -= (steps[1 - len(known) :] ** 2).mean(axis=0) * (1 - 1 / n)
    weight = (
        np.maximum(noise, max(_QUIETEST * np.median(noise), 0)) / n + (PRECISION * levels[0]) ** 2
    ) ** -0.5
    # A camera may give alternate frames another bias, which is the same in every state.
    data = (steps - steps.mean(axis=0)) * weight, levels * weight
    rows, columns = (
        _Lines(*data, line, count, known)
        for line, count in zip(np.divmod(which, moments.shape[1]), moments.shape, strict=True)
    )
    freedom = len(which) * (known.sum() - 1)
    excess = rows.total - freedom
    if excess < _CHI_SQUARE or max(rows.most, columns.most) < _EXPLAINED * excess:
        return punctual

    def simplest(cycle: Cycle) -> _Fit:
        starts = cycle.skips + 0.1, -0.1
        return min((_fit(rows, cycle, 0, 1, False, s) for s in starts), key=lambda f: f.misfit)

    even = min(map(simplest, (cycle, *cycles)), key=lambda fit: fit.misfit)
    start, cycle = even.mirror.lag.item(), even.mirror.cycle
    fits = [(0, _Fit(punctual, rows.total)), (1, even)]
    for settles in (False, True):
        kinds = [(0, 1)] * settles + [(0, 2), (0, 3), (1, 2), (1, 3)]
        for axis, shapes in kinds:
            fit = _fit((rows, columns)[axis], cycle, axis, shapes, settles, start)
            slight = shapes > 1 and np.ptp(fit.mirror.lag) < _SMALLEST
            if not slight and (fit.mirror.settling > _LEAST_SETTLING or not settles):
                fits.append((shapes + settles, fit))
    price = _CHI_SQUARE * max(min(fit.misfit for _, fit in fits) / freedom, 1)
    mirror, misfit = min(fits, key=lambda each: each[1].misfit + price * each[0])[1]
    explained = (rows.total - misfit) / excess
    mixed = np.array(cycle.mixtures(mirror.lag, mirror.settling)[1])
    return mirror if explained > _EXPLAINED and abs(mixed).max() > _SMALLEST else punctual
