"""The speckle field of each set, in terms of the two probes (the paper's equation 3)."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..tags import PAPER_CYCLE, parse_cycle, states_of


def san_coefficients(
    frames: ArrayLike, sequence: str | Iterable[str] = PAPER_CYCLE
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the coefficients p and q of ``E_s = p dE_1 + q dE_2`` for each set.

    A mirror that adds ``-p dE_1 - q dE_2`` nulls the speckle. Dark, flat and unit cancel, so raw
    frames will do.

    Parameters
    ----------
    frames : array-like
        Whole sets of frames, shape (frames, ny, nx).
    sequence : str or iterable of str
        The tags of one set. Frames that share a tag are averaged, and then the two halves.

    Returns
    -------
    p, q : ndarray
        Shape (sets, ny, nx). NaN where a probe's measured intensity is zero.
    """
    cycle = parse_cycle(sequence)
    if len(states_of(cycle)) > 5:
        raise InputError(
            "p and q belong to two pairs of probes, and the sequence has more",
            "Take the field from Reduction.field or Reducer.latest_field",
        )
    values = np.asarray(frames, dtype=np.float64)
    if values.ndim != 3 or len(values) % len(cycle):
        raise InputError(
            f"the frames have shape {values.shape}, which is not whole sets of {len(cycle)} frames",
            "Give an array of shape (frames, ny, nx) that begins and ends with a set",
        )
    sets = values.reshape(-1, len(cycle), *values.shape[1:])
    tags = np.array(cycle)

    def intensity(state: str) -> NDArray[np.float64]:
        halves = [tag for tag in (state, state + "a", state + "b") if tag in cycle]
        return np.mean([sets[:, tags == tag].mean(axis=1) for tag in halves], axis=0)

    zero, plus1, minus1, plus2, minus2 = map(intensity, states_of(cycle))

    def coefficient(plus: NDArray, minus: NDArray) -> NDArray[np.float64]:
        probe = plus + minus - 2 * zero
        return (plus - minus) / (2 * np.where(probe == 0, np.nan, probe))

    return coefficient(plus1, minus1), coefficient(plus2, minus2)
