"""The paper's estimators, I_p1 and I_p2, with the free-argument solution of its appendix C."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..moments.moments import Moments
from .least_squares import least_squares_equation
from .variance import box_mean, variance_of_mean


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An image of the incoherent light, as bare arrays.

    Attributes
    ----------
    image, variance : ndarray
        In the unit of the moments, and its square.
    mask : ndarray of bool
        True where the image must not be used.
    cards : dict
        Header cards that describe the estimate: name, and (value, comment).
    notes : list of str
        Warnings in plain words.
    phases : ndarray or None
        The probes' phases in degrees, shape (pairs, ny, nx), if the data refined them.
    """

    image: NDArray[np.float64]
    variance: NDArray[np.float64]
    mask: NDArray[np.bool_]
    cards: dict[str, tuple[object, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    phases: NDArray[np.float64] | None = None


def equation(moments: Moments, subtract_noise: bool) -> tuple[NDArray, dict[str, NDArray]]:
    """Return I_p, and its derivative by the mean of each sum."""
    if len(moments.probes) > 2:
        return least_squares_equation(moments, subtract_noise)
    theta = np.radians(0.0 if moments.theta is None else moments.theta)
    stretch = 1 / np.cos(theta) ** 2
    image = moments.mean("i0")
    slopes = {"i0": np.ones(moments.shape)}
    for x in "12":
        numerator, denominator = moments.mean(f"d{x}d{x}"), moments.mean(f"s{x}")
        slopes[f"d{x}d{x}"] = -stretch / (8 * denominator)
        if subtract_noise:
            numerator = numerator - moments.mean(f"v{x}") / 4
            slopes[f"v{x}"] = stretch / (32 * denominator)
        speckles = stretch * numerator / (8 * denominator)
        image = image - speckles
        slopes[f"s{x}"] = speckles / denominator
    if np.any(theta):
        root = np.sqrt(moments.mean("s1") * moments.mean("s2"))
        slopes["d1d2"] = -stretch * np.sin(theta) / (4 * root)
        cross = -slopes["d1d2"] * moments.mean("d1d2")
        image = image - cross
        for x in "12":
            slopes[f"s{x}"] = slopes[f"s{x}"] + cross / (2 * moments.mean(f"s{x}"))
    return image, slopes


def paper_estimate(moments: Moments, probed: NDArray[np.bool_], subtract_noise: bool) -> Estimate:
    """Return I_p2 if `subtract_noise`, and otherwise I_p1."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return estimate_from(moments, probed, *equation(moments, subtract_noise))


def estimate_from(
    moments: Moments, probed: NDArray[np.bool_], image: NDArray, slopes: dict[str, NDArray]
) -> Estimate:
    """Give the result of an equation its variance and mask.

    Masked pixels keep the value of the equation, or NaN where it has none.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        finite = np.isfinite(image)
        usable = probed & finite
        slopes = {name: np.where(finite, slope, 0) for name, slope in slopes.items()}
        variance = variance_of_mean(moments, slopes, usable)
        # One set has no scatter in time; that between neighbouring pixels stands in for it.
        if (single := moments.sums["n"] < 2).any():
            spread = box_mean((image - box_mean(image, usable, 7)) ** 2, usable, 7)
            variance = np.where(single, spread, variance)
    return Estimate(
        image=np.where(finite, image, np.nan),
        variance=np.where(finite, variance, np.nan),
        mask=~(usable & np.isfinite(variance)),
    )
