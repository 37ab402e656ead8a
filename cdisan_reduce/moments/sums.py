"""The table of sums that one pass over the frames collects for each pixel.

Each sum is a homogeneous polynomial in the `Terms` of a set. The kernel is generated from this
table, and `Moments` stores, scales and adds by it. Names are stored in ``moments.fits``, so a
released name keeps its meaning.
"""

from dataclasses import dataclass
from functools import cache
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
    s1, s2
        ``I_X+ + I_X- - 2 I_0`` for each probe, whose mean is the denominator ``D_X``.
    d1, d2
        ``I_X+ - I_X-``.
    e0, e1p, e1m, e2p, e2m
        Half ``a`` less half ``b`` of each state; None without halves.
    """

    n: Any
    i0: Any
    s1: Any
    s2: Any
    d1: Any
    d2: Any
    e0: Any = None
    e1p: Any = None
    e1m: Any = None
    e2p: Any = None
    e2m: Any = None


def _paper_sums(t: Terms) -> dict[str, Any]:
    sums = {
        "n": t.n,
        "i0": t.i0,
        "s1": t.s1,
        "s2": t.s2,
        "d1": t.d1,
        "d2": t.d2,
        "d1d1": t.d1 * t.d1,
        "d2d2": t.d2 * t.d2,
        "d1d2": t.d1 * t.d2,
        "s1s1": t.s1 * t.s1,
        "s2s2": t.s2 * t.s2,
    }
    if t.e0 is not None:
        sums |= {
            "e0e0": t.e0 * t.e0,
            "e1pe1p": t.e1p * t.e1p,
            "e2pe2p": t.e2p * t.e2p,
            "v1": t.e1p * t.e1p + t.e1m * t.e1m,
            "v2": t.e2p * t.e2p + t.e2m * t.e2m,
        }
    return sums


def _extra_sums(t: Terms) -> dict[str, Any]:
    """Return what only the corrected estimator needs. Each name lists its factors.

    ``f_X = e_X+ - e_X-`` is the rate at which ``d_X`` changes.
    """
    square1, square2, cross = t.d1 * t.d1, t.d2 * t.d2, t.d1 * t.d2
    sums = {
        "i0d1": t.i0 * t.d1,
        "i0d2": t.i0 * t.d2,
        "s1s2": t.s1 * t.s2,
        "s1d1": t.s1 * t.d1,
        "s1d2": t.s1 * t.d2,
        "s2d1": t.s2 * t.d1,
        "s2d2": t.s2 * t.d2,
        "i0d1d2": t.i0 * cross,
        "d1d1d1": square1 * t.d1,
        "d1d1d2": square1 * t.d2,
        "d1d2d2": square2 * t.d1,
        "d2d2d2": square2 * t.d2,
        "d1d1d1d2": square1 * cross,
        "d1d1d2d2": cross * cross,
        "d1d2d2d2": square2 * cross,
    }
    if t.e0 is not None:
        f1, f2 = t.e1p - t.e1m, t.e2p - t.e2m
        sums |= {
            "e1p": t.e1p,
            "e1m": t.e1m,
            "e2p": t.e2p,
            "e2m": t.e2m,
            "e1pe1m": t.e1p * t.e1m,
            "e2pe2m": t.e2p * t.e2m,
            "s1f1": t.s1 * f1,
            "s2f2": t.s2 * f2,
            "d1f2": t.d1 * f2,
            "d2f1": t.d2 * f1,
        }
    return sums


_PAPER_WINDOWED = ("n", "i0", "s1", "s2", "d1d1", "d2d2", "d1d2", "v1", "v2")
_EXTRA_WINDOWED = ("d1", "d2")


def evaluate(terms: Terms, corrected: bool) -> dict[str, Any]:
    """Return one set's share of every sum. The terms may be numbers, arrays or SIMD vectors."""
    return _paper_sums(terms) | (_extra_sums(terms) if corrected else {})


@dataclass(frozen=True)
class Table:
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
def table(halves: bool, corrected: bool) -> Table:
    """Return the sums for a recording with or without halves and the corrected estimator."""
    primes = (3, 17, 59, 131, 277, 563, 1129, 2267, 4547, 9103)[: 10 if halves else 5]
    once, doubled = (evaluate(Terms(1, *(k * p for p in primes)), corrected) for k in (1, 2))
    windowed = _PAPER_WINDOWED + (_EXTRA_WINDOWED if corrected else ())
    return Table(
        names=tuple(once),
        windowed=tuple(name for name in windowed if name in once),
        degree={name: round(doubled[name] / once[name]).bit_length() - 1 for name in once},
    )
