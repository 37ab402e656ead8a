"""The means of the table of sums, as products of terms: about zero, or about their own means."""

import re
from collections.abc import Mapping
from functools import cache
from itertools import product

import numpy as np

from .patches import Floats

Means = Mapping[str, Floats]
Factors = tuple[str, ...]

_TERM = re.compile(r"i0|e0|e\d[pm]|[sdf]\d")
_ORDER = "isdef"  # the order of the factors in the name of a sum


@cache
def factors_of(name: str) -> Factors:
    """Return the terms that a sum multiplies; none for ``n`` and ``v_X``, which are no products."""
    return tuple(_TERM.findall(name))


def degree_of(name: str) -> int:
    """Return the power of the intensity unit that a sum carries."""
    return 2 if name[0] == "v" else len(factors_of(name))


def name_of(*factors: str) -> str:
    """Return the name of the sum that multiplies some terms."""
    return "".join(sorted(factors, key=lambda f: (_ORDER.index(f[0]), f[1], f[-1] == "m")))


def completed(means: Means) -> dict[str, Floats]:
    """Return the means, with those that follow from ``f_X = e_X+ - e_X-`` and ``v_X``."""
    means = dict(means)
    for x in [name[1] for name in means if name[0] == "v"]:
        means[f"f{x}"] = means[f"e{x}p"] - means[f"e{x}m"]
        means[f"e{x}me{x}m"] = means[f"v{x}"] - means[f"e{x}pe{x}p"]
        for d in ("d1", "d2"):
            if f"{d}e{x}p" in means:
                means[f"{d}e{x}m"] = means[f"{d}e{x}p"] - means[f"{d}f{x}"]
    return means


def shifted(moments: Means, factors: Factors, shifts: Means) -> Floats:
    """Return the mean product of some terms if each were raised by its shift.

    `moments` holds the mean of every product of some of the terms. One that is missing is zero.
    """
    total = moments.get(name_of(*factors), 0.0)
    for kept in product((False, True), repeat=len(factors)):
        name = name_of(*(factor for factor, keep in zip(factors, kept, strict=True) if keep))
        if not all(kept) and (not name or name in moments):
            part = moments.get(name, 1.0)
            for factor, keep in zip(factors, kept, strict=True):
                part = part if keep else part * shifts[factor]
            total = total + part
    return np.asarray(total)


def central(means: Means, *factors: str) -> Floats:
    """Return the mean product of some terms, each less its own mean."""
    return shifted(means, factors, {factor: -means[factor] for factor in factors})


def about_zero(first: Means, centred: Means) -> dict[str, Floats]:
    """Return all the means, given the `first` moments and the `centred` products."""
    means = dict(first) | {name: shifted(centred, factors_of(name), first) for name in centred}
    for x in [name[1] for name in centred if re.fullmatch(r"e\dme\dm", name)]:
        means[f"v{x}"] = means[f"e{x}pe{x}p"] + means[f"e{x}me{x}m"]
    return means
