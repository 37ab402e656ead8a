"""The table of sums that one pass over the frames collects for each pixel.

Each sum is a homogeneous polynomial in the `Terms` of a set. The kernel is generated from this
table, and `Moments` stores, scales and adds by it. Names are stored in ``moments.fits``, so a
released name keeps its meaning.
"""

import re
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any


@dataclass(frozen=True)
class Terms:
    """One pixel in one set. A set that is left out for the pixel has zero in every term.

    Attributes
    ----------
    n
        One.
    i0
        The unprobed intensity, less the dark.
    s
        ``I_X+ + I_X- - 2 I_0`` for each probe, whose mean is the denominator ``D_X``.
    d
        ``I_X+ - I_X-`` for each probe.
    e0, e_plus, e_minus
        Half ``a`` less half ``b``, of the unprobed state and of each probe's two signs. Without
        halves they are None and empty.
    """

    n: Any
    i0: Any
    s: list
    d: list
    e0: Any
    e_plus: list
    e_minus: list

    @classmethod
    def of(cls, frames: list, valid: Any, dark: Any) -> "Terms":
        """Return the terms of a set's frames, in the paper's order. With halves they pair up."""
        steps: list = [None]
        if len(frames) % 2 == 0:
            steps = [a - b for a, b in zip(frames[::2], frames[1::2], strict=True)]
            frames = [b + step * 0.5 for b, step in zip(frames[1::2], steps, strict=True)]
        zero, pairs = frames[0], list(zip(frames[1::2], frames[2::2], strict=True))
        s = [plus + minus - zero * 2 for plus, minus in pairs]
        d = [plus - minus for plus, minus in pairs]
        return cls(valid, zero - dark * valid, s, d, steps[0], steps[1::2], steps[2::2])


def _paper_sums(t: Terms) -> dict[str, Any]:
    sums = {"n": t.n, "i0": t.i0}
    for x, (s, d) in enumerate(zip(t.s, t.d, strict=True), 1):
        sums |= {f"s{x}": s, f"d{x}": d, f"d{x}d{x}": d * d, f"s{x}s{x}": s * s}
    for (x, first), (y, second) in combinations(enumerate(t.d, 1), 2):
        sums[f"d{x}d{y}"] = first * second
    if t.e0 is not None:
        sums["e0e0"] = t.e0 * t.e0
    for x, (plus, minus) in enumerate(zip(t.e_plus, t.e_minus, strict=True), 1):
        sums |= {f"e{x}pe{x}p": plus * plus, f"v{x}": plus * plus + minus * minus}
    return sums


def _extra_sums(t: Terms) -> dict[str, Any]:
    """Return what only the corrected estimator of two pairs needs. Each name lists its factors.

    ``f_X = e_X+ - e_X-`` is the rate at which ``d_X`` changes.
    """
    (s1, s2), (d1, d2) = t.s, t.d
    square1, square2, cross = d1 * d1, d2 * d2, d1 * d2
    sums = {
        "s1s2": s1 * s2,
        "i0d1d2": t.i0 * cross,
        "d1d1d1": square1 * d1,
        "d1d1d2": square1 * d2,
        "d1d2d2": square2 * d1,
        "d2d2d2": square2 * d2,
        "d1d1d1d2": square1 * cross,
        "d1d1d2d2": cross * cross,
        "d1d2d2d2": square2 * cross,
    }
    for name, term in {"i0": t.i0, "s1": s1, "s2": s2}.items():
        sums |= {f"{name}d1": term * d1, f"{name}d2": term * d2}
    for x, (plus, minus) in enumerate(zip(t.e_plus, t.e_minus, strict=True), 1):
        sums |= {f"e{x}p": plus, f"e{x}m": minus, f"e{x}pe{x}m": plus * minus}
        rate, other = plus - minus, 3 - x
        sums |= {f"s{x}f{x}": t.s[x - 1] * rate, f"d{other}f{x}": t.d[other - 1] * rate}
    return sums


_PAPER_WINDOWED = re.compile(r"n|i0|s\d|d\dd\d|v\d")
_EXTRA_WINDOWED = ("d1", "d2")


def evaluate(terms: Terms, corrected: bool) -> dict[str, Any]:
    """Return one set's share of every sum. The terms may be numbers, arrays or SIMD vectors."""
    return _paper_sums(terms) | (_extra_sums(terms) if corrected and len(terms.d) == 2 else {})


@dataclass(frozen=True)
class SumTable:
    """The sums of one kind of pass.

    Attributes
    ----------
    names : tuple of str
        Every sum.
    windowed : tuple of str
        Those that are also kept against time, for the variance.
    degree : dict
        The power of the intensity unit that each sum carries.
    """

    names: tuple[str, ...]
    windowed: tuple[str, ...]
    degree: dict[str, int]


@cache
def table(pairs: int, halves: bool, corrected: bool) -> SumTable:
    """Return the sums for some pairs of probes, with or without halves and corrections."""
    # Any frames that make no sum vanish will do: doubling them shows each sum's degree.
    frames = [3.0**k for k in range((2 * pairs + 1) * (2 if halves else 1))]
    once, doubled = (
        evaluate(Terms.of([factor * frame for frame in frames], 1, 0), corrected)
        for factor in (1, 2)
    )
    windowed = tuple(filter(_PAPER_WINDOWED.fullmatch, once))
    return SumTable(
        names=tuple(once),
        windowed=windowed + (_EXTRA_WINDOWED if corrected and pairs == 2 else ()),
        degree={name: round(doubled[name] / once[name]).bit_length() - 1 for name in once},
    )
