"""A mirror that is out of step with the camera: what each frame then holds.

The mirror sets out for its next shape `lag` frames late, and the rest of the way then shrinks with
the time constant `settling`. A frame in which probe X has the amount ``p_X(t)`` holds::

    I_0 + sum_X <p_X> d_X / 2 + sum_X <p_X^2> s_X / 2 + sum_{X<Y} 2 <p_X p_Y> P_X . P_Y

with the terms of an ideal bench on the right. ``2 P_X . P_Y`` is close to ``(s_X + s_Y) / 2`` times
the cosine between the probes, so every frame is a linear mixture of those terms.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...tags import SKIP, probes_of, state_of, states_of
from .patches import Floats
from .restating import Restatement

Tile = tuple[slice, slice]


class Cycle:
    """The terms of a set as weights of its frames, and the moves that the mirror is told to make.

    Attributes
    ----------
    tags : tuple of str
    levels, steps : list of str
        The terms ``i0``, ``s_X`` and ``d_X``; and ``e`` for each state.
    weights : dict
        For each of them, the weight of each frame.
    """

    def __init__(self, tags: tuple[str, ...], phases: Floats | None = None):
        self.tags, probes, array = tags, probes_of(tags), np.array(tags)

        def mean_of(tag: str) -> Floats:
            return (array == tag) / max(tags.count(tag), 1)

        states = states_of(tags)
        level = {s: mean_of(s) + (mean_of(f"{s}a") + mean_of(f"{s}b")) / 2 for s in states}
        self.weights = {"i0": level["0"]}
        self.weights |= {f"s{x}": level[f"{x}+"] + level[f"{x}-"] - 2 * level["0"] for x in probes}
        self.weights |= {f"d{x}": level[f"{x}+"] - level[f"{x}-"] for x in probes}
        self.levels = list(self.weights)
        self.steps = ["e" + s.replace("+", "p").replace("-", "m") for s in states]
        for name, s in zip(self.steps, states, strict=True):
            self.weights[name] = mean_of(f"{s}a") - mean_of(f"{s}b")

        # The mirror leaves for the next state as soon as skip frames begin.
        count, used = len(tags), np.flatnonzero(array != SKIP)
        frame = np.arange(count)
        aims = [state_of(tags[k]) for k in used[np.searchsorted(used, frame) % len(used)]]
        self._push = np.array([[(s == f"{x}+") - (s == f"{x}-") for x in probes] for s in aims])
        moves = np.flatnonzero((self._push != np.roll(self._push, 1, axis=0)).any(axis=1))
        moves = np.concatenate([moves[-1:] - count, moves, moves[:1] + count])
        after = np.searchsorted(moves, frame, "right")
        self._since, self._until = frame - moves[after - 1], frame - moves[after]
        self._others = self._push[[moves[after - 1] - 1, moves[after] % count]] - self._push
        angles = np.radians(
            np.arange(len(probes)) * 180 / len(probes) if phases is None else phases
        )
        self._cosines = np.cos(angles[:, None] - angles)

    @property
    def skips(self) -> int:
        """The fewest skip frames that follow a move."""
        return int(min(self._since[np.array(self.tags) != SKIP]))

    def frames(self, lag: Floats, settling: float) -> Floats:
        """Return the factor of each of the `levels` in each frame: (..., frames, levels)."""
        lag = np.asarray(lag)[..., None]
        late, early = (
            [_left(start - lag, settling / power) for power in (1, 2)]
            for start in (self._since, self._until)
        )
        early = [1 - early[0], 1 - 2 * early[0] + early[1]]
        push = self._push
        amount, square = push * 1.0, push * (push @ self._cosines)
        for (mean, mean_square), way in zip((late, early), self._others, strict=True):
            mixed = push * (way @ self._cosines) + way * (push @ self._cosines)
            amount = amount + mean[..., None] * way
            square = square + mean[..., None] * mixed
            square = square + mean_square[..., None] * way * (way @ self._cosines)
        return np.concatenate([np.ones_like(amount[..., :1]), square / 2, amount / 2], axis=-1)

    def mixtures(self, lag: Floats, settling: float) -> tuple[Floats, Floats]:
        """Return the measured `levels`, and the measured `steps`, in terms of the true levels."""
        both = np.array(list(self.weights.values())) @ self.frames(lag, settling)
        return both[..., : len(self.levels), :], both[..., len(self.levels) :, :]


def _left(start: Floats, settling: float) -> Floats:
    """Return the mean share of the way that is left, in a frame that begins `start` into a move."""
    waiting, scale = np.clip(-start, 0, 1), max(settling, 1e-12)
    begin, end = (np.exp(-np.maximum(time, 0) / scale) for time in (start, start + 1))
    return waiting + settling * (begin - end)


@dataclass(frozen=True)
class Mirror:
    """How the mirror keeps time.

    Attributes
    ----------
    cycle : Cycle
    lag : ndarray
        In frames, for each row or each column of pixels. Any other axis has length 1.
    settling : float
        The time constant in frames.
    """

    cycle: Cycle
    lag: Floats
    settling: float = 0.0

    @classmethod
    def punctual(cls, cycle: Cycle) -> Self:
        """Return the mirror that the paper assumes."""
        return cls(cycle, np.zeros((1, 1)))

    @property
    def is_late(self) -> bool:
        """Whether it departs from that in any way."""
        return bool(self.lag.any() or self.settling)

    def within(self, tile: Tile) -> Self:
        """Return the mirror as a part of the frame sees it."""
        parts = (
            part if n > 1 else slice(None) for part, n in zip(tile, self.lag.shape, strict=True)
        )
        return replace(self, lag=self.lag[*parts])

    def frames(self) -> Floats:
        """Return `Cycle.frames` for this mirror."""
        return self.cycle.frames(self.lag, self.settling)

    @cached_property
    def restatement(self) -> Restatement:
        """The map that undoes the mixture."""
        cycle = self.cycle
        levels, steps = cycle.mixtures(self.lag, self.settling)
        ds = slice(len(cycle.levels) // 2 + 1, None)
        ideal = np.eye(len(cycle.levels) + len(cycle.steps))[:, : len(cycle.levels)]
        excess = np.concatenate([levels, steps], axis=-2) - ideal
        by_d = np.moveaxis(-excess[..., ds] @ np.linalg.inv(levels[..., ds, ds]), (-2, -1), (0, 1))
        exact = np.moveaxis(np.linalg.inv(levels), (-2, -1), (0, 1))
        forms = {
            name: dict(zip(cycle.levels, row, strict=True))
            for name, row in zip(cycle.levels, exact, strict=True)
        }
        for name in cycle.levels[1:]:
            del forms[name]["i0"]  # It is zero: steady light enters no difference.
        return Restatement(
            by_d={
                name: dict(zip(cycle.levels[ds], row, strict=True))
                for name, row in zip(cycle.weights, by_d, strict=True)
            },
            exact=forms,
        )

    def weights(self) -> dict[str, Floats]:
        """Return each restated term as weights of the frames."""
        tagged, restatement = self.cycle.weights, self.restatement
        forms = {name: restatement.exact.get(name) or restatement.form(name) for name in tagged}
        return {
            name: np.asarray(sum(np.asarray(c)[..., None] * tagged[t] for t, c in form.items()))
            for name, form in forms.items()
        }
