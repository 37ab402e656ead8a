"""The field that any number of pairs measure, by least squares in each pixel.

A probe of amplitude ``p_k`` and phase ``phi_k`` gives ``d_k = 4 p_k (Re E cos phi_k + Im E sin
phi_k)``, or ``d = A E``, and ``2 p_k^2 = D_k``. The fit is ``E = B d``. It is linear in ``d``, so
the mean of ``|E|^2`` over the sets follows from the sums of ``d_j d_k``. Two pairs give the paper's
equations. In all arrays here the pixels come last.
"""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from ..modulation import LEAST_ANGLE
from ..moments.moments import Moments
from .variance import box_mean

Floats = NDArray[np.float64]

_PATCH = 7  # pixels across which a residual is pooled
_CHANCE = 1.6  # times its expected noise: three sigma of a mean square over that patch


def each_probe(moments: Moments, name: str) -> Floats:
    """Return the means of a sum for every probe, whose number `name` gives as ``#``."""
    return np.array([moments.mean(name.replace("#", x)) for x in moments.probes])


def second_moments(moments: Moments, subtract_noise: bool) -> Floats:
    """Return the means of ``d_j d_k``, shape (pairs, pairs, ny, nx)."""
    probes = moments.probes
    square = np.empty((len(probes), len(probes), *moments.shape))
    for (j, x), (k, y) in combinations_with_replacement(enumerate(probes), 2):
        square[j, k] = square[k, j] = moments.mean(f"d{x}d{y}")
        if subtract_noise and j == k:
            square[j, j] -= moments.mean(f"v{x}") / 4
    return square


class FieldFit:
    """The linear map from the differences ``d`` to the field.

    Parameters
    ----------
    denominators : ndarray
        ``D_k``, shape (pairs, ...). A probe takes no part where it is not positive.
    phases : ndarray
        In degrees, one for each probe or of the same shape.

    Attributes
    ----------
    design, inverse : ndarray
        ``A`` and the transpose of ``B``, each of shape (pairs, 2, ...). The inverse is NaN where
        the probes that reach a pixel leave its field undetermined.
    """

    def __init__(self, denominators: Floats, phases: Floats):
        self._denominators = np.where(denominators > 0, denominators, np.inf)
        angle = np.radians(phases).reshape(phases.shape + (1,) * (denominators.ndim - phases.ndim))
        amplitude = np.sqrt(8 * np.maximum(denominators, 0))
        self.design = np.stack([amplitude * np.cos(angle), amplitude * np.sin(angle)], axis=1)
        (xx, xy), (_, yy) = np.einsum("ka...,kb...->ab...", self.design, self.design)
        determinant = xx * yy - xy**2
        least = (np.sin(np.radians(LEAST_ANGLE)) * (xx + yy) / 2) ** 2
        adjugate = np.array([[yy, -xy], [-xy, xx]]) / np.where(
            determinant > least, determinant, np.nan
        )
        self.inverse = np.einsum("ab...,kb...->ka...", adjugate, self.design)

    @classmethod
    def of(cls, moments: Moments, phases: Floats | None = None) -> "FieldFit":
        """Return the fit for some moments, by default with the phases that they state."""
        return cls(
            each_probe(moments, "s#"), moments.modulation.phases if phases is None else phases
        )

    @property
    def weights(self) -> NDArray[np.complex128]:
        """The factors ``w_k`` of ``E = sum_k w_k d_k``."""
        return self.inverse[:, 0] + 1j * self.inverse[:, 1]

    def field(self, differences: Floats) -> NDArray[np.complex128]:
        """Return the field for ``d``, with probe 1 as its real axis."""
        return (self.weights * differences).sum(axis=0)

    def products(self, square: Floats) -> tuple[Floats, Floats]:
        """Return the means of ``d_k E_a`` and of ``E_a E_b``, given those of ``d_j d_k``."""
        mixed = np.einsum("jk...,ka...->ja...", square, self.inverse)
        return mixed, np.einsum("ja...,jb...->ab...", self.inverse, mixed)

    def intensity(self, square: Floats) -> tuple[Floats, Floats]:
        """Return the mean of ``|E|^2``, and its derivative by each ``D_k``."""
        mixed, own = self.products(square)
        fitted = np.einsum("ka...,ab...->kb...", self.design, own)
        slope = np.einsum("ka...,ka...->k...", mixed - 2 * fitted, self.inverse)
        return own[0, 0] + own[1, 1], slope / self._denominators

    def misfit(self, square: Floats) -> Floats:
        """Return the mean square of ``d`` that no field explains, for each degree of freedom."""
        fitted = np.einsum("ka...,ka...->...", self.products(square)[0], self.design)
        return (np.trace(square) - fitted) / (len(square) - 2)


def least_squares_equation(
    moments: Moments, subtract_noise: bool, phases: Floats | None = None
) -> tuple[Floats, dict[str, Floats]]:
    """Return I_p, and its derivative by the mean of each sum."""
    fit = FieldFit.of(moments, phases)
    speckles, by_denominator = fit.intensity(second_moments(moments, subtract_noise))
    slopes = {"i0": np.ones(moments.shape)}
    for (j, x), (k, y) in combinations_with_replacement(enumerate(moments.probes), 2):
        weight = (fit.inverse[j] * fit.inverse[k]).sum(axis=0)
        slopes[f"d{x}d{y}"] = -weight if j == k else -2 * weight
        if j == k:
            slopes[f"s{x}"] = -by_denominator[j]
            if subtract_noise:
                slopes[f"v{x}"] = weight / 4
    return moments.mean("i0") - speckles, slopes


def mean_field(moments: Moments, phases: Floats | None = None) -> NDArray[np.complex128]:
    """Return the mean over sets of the field; NaN where the probes leave it undetermined."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return FieldFit.of(moments, phases).field(each_probe(moments, "d#"))


def model_error(moments: Moments, phases: Floats | None = None) -> Floats:
    """Return the squared error of one probe's measure of the field, as an intensity.

    It needs three pairs or more. With halves the detector's noise is taken out, so that the map
    scatters about zero where the model holds.
    """
    fit = FieldFit.of(moments, phases)
    misfit = fit.misfit(second_moments(moments, moments.has_halves))
    return misfit / (fit.design**2).sum(axis=1).mean(axis=0)


def misfit_variance(moments: Moments, usable: NDArray[np.bool_], phases: Floats | None) -> Floats:
    """Return the variance that the model's errors add to I_p; zero with two pairs.

    Under static speckles a wrong phase or amplitude is the same in every set, so no scatter in time
    shows it. The residual of the mean ``d`` does, and the fitted part is taken to be as wrong.
    """
    if len(moments.probes) == 2:
        return np.zeros(moments.shape)
    fit, mean, n = FieldFit.of(moments, phases), each_probe(moments, "d#"), moments.sums["n"]
    static = mean[:, None] * mean
    total = fit.misfit(static)
    noise = fit.misfit(second_moments(moments, False) - static) / (n - 1)
    # Amplitudes are measured, and their noise leaves a residual too, which I_p's variance has.
    denominators = each_probe(moments, "s#")
    doubt = (each_probe(moments, "s#s#") / denominators**2 - 1) / (4 * (n - 1))
    noise += fit.misfit(np.eye(len(mean))[:, :, None, None] * np.nan_to_num(doubt) * mean**2)
    usable = usable & np.isfinite(total + noise)
    total, noise = (box_mean(each, usable, _PATCH) for each in (total, noise))
    field = np.einsum("ka...,k...->a...", fit.inverse, mean)
    slopes = 2 * np.einsum("ka...,a...->k...", fit.inverse, field)
    return np.nan_to_num(np.maximum(total - _CHANCE * noise, 0) * (slopes**2).sum(axis=0))
