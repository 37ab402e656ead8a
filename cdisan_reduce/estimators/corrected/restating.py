"""The means that a recording would have had on an ideal bench.

A late mirror and a wind both make each term of a set a linear mixture of what it should be. So
both are undone in the sums, afterwards, by one linear map. The detector's noise is taken out first
and is then put back as an ideal bench would have it: independent from state to state.
"""

from collections.abc import Mapping
from functools import cache, partial
from itertools import combinations_with_replacement, product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .patches import Floats, Mask, ratio
from .terms import Means, about_zero, central, completed, factors_of, name_of

Form = Mapping[str, Any]  # A sum of terms, each with a coefficient that is a number or a map.
_ROUNDS = 3  # In solving for the noise. Each gains a factor of about the lag squared.


class Restatement(NamedTuple):
    """A linear map from the terms as they were measured to the terms as they should be.

    Attributes
    ----------
    by_d : mapping
        For each term, the multiples of the changes of ``d_X`` that are added to it. These hold as
        far as every ``s_X`` should be steady, which is enough for all but `exact`.
    exact : mapping
        For ``i0``, ``s_X`` and ``d_X``, the forms that give their means, and the covariances of
        the last two. If it is empty the means stay as they are.
    """

    by_d: Mapping[str, Form]
    exact: Mapping[str, Form]

    def form(self, term: str) -> Form:
        """Return the changes of a restated term, from its own and those of ``d_X``."""
        if term[0] == "f":
            plus, minus = (self.by_d[f"e{term[1]}{sign}"] for sign in "pm")
            return {term: 1.0} | {d: plus[d] - minus[d] for d in plus}
        return {**self.by_d[term], term: 1.0 + self.by_d[term].get(term, 0.0)}

    def _mean(self, means: Means, term: str) -> Floats:
        if not self.exact:
            return means[term]
        return np.asarray(sum(c * means[t] for t, c in self.exact[term].items()))

    def apply(self, means: Means, n: Floats, usable: Mask) -> dict[str, Floats]:
        """Return the restated means of `n` sets."""
        means = completed(means)
        old = _Cumulants(means, self, usable)
        probes = [name[1] for name in self.by_d if name[0] == "d"]
        first = {
            name: 0 * mean if name[0] in "ef" else self._mean(means, name)
            for name, mean in means.items()
            if len(factors_of(name)) == 1
        }
        noise = dict(old.states)
        for x in probes:
            form = self.exact.get(f"d{x}") or self.form(f"d{x}")
            grown = ratio(_expand(old.noise, form, form), old.noise(f"d{x}", f"d{x}"))
            noise |= {x + sign: grown * noise[x + sign] for sign in "pm"}

        centred: dict[str, Floats] = {}
        for name in sorted(means, key=lambda name: len(factors_of(name))):
            terms = factors_of(name)
            if len(terms) < 2:
                continue
            exact = self.exact if len(terms) == 2 and name[0] in "sd" and name[2] in "sd" else {}
            value = _expand(old.signal, *(exact.get(term) or self.form(term) for term in terms))
            if len(terms) == 2:
                value = value + _noise(noise, {}, *terms)
                if terms[0] == terms[1] and name[0] == "e":  # Its own mean took one set's share.
                    value = value * n / np.maximum(n - 1, 1)
            centred[name] = value + _pairings(lambda *pair: centred[name_of(*pair)], terms)
        return about_zero(first, centred)

    def slopes_before(self, slopes: Means, before: Means, after: Means) -> dict[str, Floats]:
        """Turn derivatives by the restated means into derivatives by the measured ones."""
        ds = [name for name in self.by_d if name[0] == "d"]
        linear = {name: slopes.get(name, 0.0) for name in self.by_d if name[0] != "e"}
        result: dict[str, Any] = {name: slope for name, slope in slopes.items() if name[0] == "v"}
        squares = []  # the central products of changes of d: two forms, and the slope
        for a, b in combinations_with_replacement(ds, 2):
            slope = slopes.get(a + b, 0.0)
            squares.append((self.form(a), self.form(b), slope))
            linear[a] = linear[a] + slope * after[b]
            linear[b] = linear[b] + slope * after[a]
        for (name, slope), sign in product(list(result.items()), "pm"):
            step = self.by_d[f"e{name[1]}{sign}"]
            squares.append((step, step, -slope))
            for d in ds:
                result[d] = result.get(d, 0.0) + 2 * slope * before[f"e{name[1]}{sign}"] * step[d]
        for name, slope in linear.items():
            for term, factor in self.exact.get(name, {name: 1.0}).items():
                result[term] = result.get(term, 0.0) + slope * factor
        for (u, v, slope), a, b in product(squares, ds, ds):
            part = slope * u[a] * v[b]
            result[name_of(a, b)] = result.get(name_of(a, b), 0.0) + part
            result[a] = result[a] - part * before[b]
            result[b] = result[b] - part * before[a]
        return result


def _expand(moment: Any, *forms: Form) -> Floats:
    """Return a multilinear function of some forms, given its value for single terms."""
    each = product(*(form.items() for form in forms))
    return np.asarray(
        sum(prod(c for _, c in items) * moment(*(t for t, _ in items)) for items in each)
    )


def _pairings(covariance: Any, terms: tuple[str, ...]) -> Any:
    """Return by how much a central moment exceeds its cumulant."""
    if len(terms) < 4:
        return 0.0
    a, b, c, d = terms
    orders = (a, b, c, d), (a, c, b, d), (a, d, b, c)
    return sum(covariance(*order[:2]) * covariance(*order[2:]) for order in orders)


def _weights(term: str) -> dict[str, float]:
    """Return a term as weights of the states; for ``e`` and ``f``, of their halves' differences."""
    x = term[1]
    if term[0] in "ie":
        return {term[1:]: 1.0}
    return {x + "p": 1.0, x + "m": 1.0, "0": -2.0} if term[0] == "s" else {x + "p": 1, x + "m": -1}


def _noise(states: Means, uneven: Means, a: str, b: str) -> Any:
    """Return the detector's part of a covariance, given its variance in each state.

    `uneven` is the covariance of each state with the difference of its halves.
    """
    steps = (a[0] in "ef") + (b[0] in "ef")
    first, second = _weights(a), _weights(b)
    each = uneven if steps == 1 else states
    total = sum(first[s] * second[s] * each[s] for s in first if s in second and s in each)
    return 4 * total if steps == 2 else total


class _Cumulants:
    """The cumulants of the measured terms, with the detector's noise told apart."""

    def __init__(self, means: Means, restatement: Restatement, usable: Mask):
        self._means, self._by_d = means, restatement.by_d
        self._central = cache(partial(central, means))
        steps = [name for name in restatement.by_d if name[0] == "e"]
        self.states = {e[1:]: self._central(e, e) / 4 for e in steps}
        self._uneven: Means = {}
        for _ in range(_ROUNDS):
            left = {e: _expand(self.signal, *[restatement.form(e)] * 2) for e in steps}
            self.states = {e[1:]: self.states[e[1:]] + left[e] / 4 for e in steps}
            gain = self._gain(usable)
            self._uneven = {e[1:]: gain * means[e] for e in steps}

    def _gain(self, usable: Mask) -> float:
        """Return the photon variance of a state over its intensity."""
        sums = np.zeros(2)
        for x in {state[0] for state in self.states} - {"0"}:
            d, plus, minus = (
                each[usable]
                for each in (self._means[f"d{x}"], self.states[x + "p"], self.states[x + "m"])
            )
            lever = ratio(d, self._means[f"s{x}"][usable] ** 2)
            sums += lever @ (plus - minus), lever @ d
        return max(float(ratio(*sums)), 0)

    def noise(self, a: str, b: str) -> Any:
        """Return the detector's part of a covariance."""
        return _noise(self.states, self._uneven, a, b)

    def signal(self, *terms: str) -> Floats:
        """Return the light's part of a cumulant."""
        terms = factors_of(name_of(*terms))
        if "".join(terms) not in self._means:
            # More than two pairs have no sums of d e. What is left of e takes no notice of d.
            return -_expand(self.signal, {terms[0]: 1.0}, self._by_d[terms[1]])
        noise = self.noise(*terms) if len(terms) == 2 else 0.0
        return self._central(*terms) - _pairings(self._central, terms) - noise
