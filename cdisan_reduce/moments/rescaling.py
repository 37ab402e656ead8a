"""Adding the sums of steps whose probes differ.

Pooled sums weigh each set's speckles by its probes' intensity, which is wrong if the two change
together, as in a control loop. But had a step's probe been r times as strong, its ``d`` would have
been r times and its ``s`` r squared times as large, for the same field. So each step's sums are
restated for the mean probes of both, and are then added. The result is the mean of the steps'
own images, weighted by their sets.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from .windows import Windows

Sums = Mapping[str, NDArray[np.float64]]

_POWERS = {"d": 0.5, "e": 0.5, "s": 1.0, "v": 1.0}  # of the probe's intensity, in each factor
_SAME = 1.5  # the ratio of two parts' probe intensities up to which they are simply pooled
_SAME_IF_FEW = 1.1  # the same for parts of a few sets, which come from a bench and not the sky
_SIGMAS = 7.0
_LIT = 0.3  # of the probes' typical intensity: the pixels in which two steps are compared
_FAINT = 0.1  # of what a step's probe should be: below this it measures nothing in that pixel
_PRECISE = 0.1  # with maps this alike, dividing by each one's noise biases the speckles by under 1%
_OVER_NOISE = 3.0  # in variance, for two maps to differ in shape
_ALIKE = 0.5  # the correlation between neighbours of a difference that is no detector's noise
_FEWEST_SETS = 4  # to measure the noise from the scatter between sets


def _denominator(sums: Sums, x: str) -> NDArray[np.float64]:
    return sums[f"s{x}"] / np.maximum(sums["n"], 1)


def _lit(denominator: NDArray) -> NDArray[np.bool_]:
    """Return where a probe is bright. Outstanding pixels, and noise elsewhere, do not count."""
    smooth = uniform_filter(np.nan_to_num(denominator), 3)
    light = np.maximum(smooth, 0)
    smooth = np.minimum(smooth, 10 * np.abs(np.nan_to_num(denominator)))
    return smooth > _LIT * (light**2).sum() / max(light.sum(), 1e-300)


def adds_light(sums: Sums, probes: str) -> bool:
    """Tell whether at least two probes add light to the frame as a whole."""
    rounding = 1e-9 * np.abs(sums["i0"]).sum() / max(sums["n"].max(), 1)
    maps = [_denominator(sums, x) for x in probes]
    # Probes only add light, so the negative pixels show half of the noise.
    noise = [np.linalg.norm(each[each < 0]) * 2**0.5 for each in maps]
    return sum(m.sum() > _SIGMAS * n + rounding for m, n in zip(maps, noise, strict=True)) >= 2


def differ(first: Sums, second: Sums, probes: str) -> bool:
    """Tell whether two parts had other probes, by more than varying starlight would explain."""
    both = (first["n"] > 0) & (second["n"] > 0)
    few = min(first["n"].max(), second["n"].max()) <= _FEWEST_SETS
    for x in probes:
        a, b = (_denominator(sums, x) for sums in (first, second))
        lit = _lit(a + b) & both
        low, high = sorted((a[lit].sum(), b[lit].sum()))
        if low > 0 and high > low * (_SAME_IF_FEW if few else _SAME):
            error = np.linalg.norm(a[lit] / a[lit].sum() - b[lit] / b[lit].sum())
            if 1 - low / high > _SIGMAS * error:
                return True
    return False


def _noise(sums: Sums, x: str) -> NDArray[np.float64] | None:
    """Return the variance of a denominator, if it can be known."""
    n = np.maximum(sums["n"], 1)
    if np.median(n) >= _FEWEST_SETS:
        return (sums[f"s{x}s{x}"] / n - _denominator(sums, x) ** 2) / np.maximum(n - 1, 1)
    return (sums[f"v{x}"] / 4 + sums["e0e0"]) / n**2 if "e0e0" in sums else None


def _by_pixel(difference: NDArray, noise: list, mean: NDArray, lit: NDArray[np.bool_]) -> bool:
    """Tell whether each pixel's own ratio of two probes is better than one for the whole frame."""
    relative = np.where(lit, difference / np.where(lit & (mean > 0), mean, np.inf), 0).clip(-1, 1)
    if np.median(np.abs(relative[lit])) < _PRECISE:
        return True
    if all(each is not None for each in noise):
        return bool(np.mean(difference[lit] ** 2) > _OVER_NOISE * np.mean(np.add(*noise)[lit]))
    alike = (relative[1:] * relative[:-1]).sum() + (relative[:, 1:] * relative[:, :-1]).sum()
    return bool(alike > 2 * _ALIKE * (relative**2).sum())


def _factors(parts: tuple[Sums, Sums], x: str) -> tuple[NDArray, NDArray[np.bool_]]:
    """Return each part's factor on one probe's intensity, and where that probe fails it."""
    counts = np.array([part["n"] for part in parts])
    own = np.array([_denominator(part, x) for part in parts])
    mean = (own * counts).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    lit = _lit(mean) & counts.all(axis=0)
    totals = own[:, lit].sum(axis=1)
    if not (totals > 0).all():  # A part without this probe has nothing to add.
        return np.ones_like(own), lit & (totals <= 0)[:, None, None] & (totals > 0).any()
    level = (totals / mean[lit].sum())[:, None, None]
    shapes = own / level
    noise = [_noise(part, x) for part in parts]
    noise = [None if each is None else each / k**2 for each, k in zip(noise, level, strict=True)]
    if not _by_pixel(shapes[0] - shapes[1], noise, mean, lit):
        return np.broadcast_to(1 / level, own.shape), np.zeros(own.shape, bool)
    sound = (shapes > _FAINT * shapes.max(axis=0)) & (mean > 0)
    failed = ~sound & sound[::-1] & (shapes[::-1] > _FAINT * np.median(mean[lit]))
    exact = sound & (sound | failed)[::-1]
    return np.where(exact, mean / np.where(exact, own, 1), 1 / level), failed


def for_common_probes(
    sums: tuple[Sums, Sums], windows: tuple[Windows, Windows], probes: str
) -> list[tuple[dict[str, NDArray[np.float64]], Windows]]:
    """Restate the sums of two parts for their mean probes.

    Where a probe reaches a pixel in only one of the parts, the other is left out there.
    """
    found = {x: _factors(sums, x) for x in probes}
    restated = []
    for index in range(2):
        kept = ~np.any([failed[index] for _, failed in found.values()], axis=0)

        def factor(name: str, index: int = index, kept: NDArray = kept) -> NDArray[np.float64]:
            terms = re.findall(r"([sdev])([1-9])", name)
            return np.prod([kept, *(found[x][0][index] ** _POWERS[t] for t, x in terms)], axis=0)

        rows = np.array([factor(name).ravel() for name in windows[index].names], np.float32)
        scaled = {name: values * factor(name) for name, values in sums[index].items()}
        restated.append((scaled, replace(windows[index], sums=windows[index].sums * rows)))
    return restated
