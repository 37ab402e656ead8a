"""Refining the phases of three or more probes from the way the speckles move.

A field has two components, so the changes of three or more ``d_k`` lie in a plane. Wrong phases
tilt the plane that the fit assumes, and its residual then follows the field. That measures them
with no assumption about how the speckles move, but a static field tells nothing.

The phases are refined over the whole frame, then in patches, then in single pixels. At each scale
a change is made only as far as the evidence exceeds what noise alone would give.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..moments.moments import Moments
from .least_squares import FieldFit, Floats, each_probe, misfit_variance, second_moments
from .variance import box_mean, box_sum

# These were set on simulated recordings with right and with wrong phases.
_FEWEST_SETS = 8
_MOVING = 3.0  # the least variance that the field gives `d`, over that of the residual
_MOVING_UNHALVED = 8.0  # the same where the noise is unknown, and may differ between probes
_PATCH = 7  # pixels across
_SHARED = 4.0  # pixels whose errors are alike, as those of drift are within a speckle
_SIGMAS = 5.0  # by which the evidence must exceed that of noise
_MARGIN = 1.3  # and by what factor, since the noise itself is only estimated
_LEAST_NOISE = 0.1  # of the typical residual
_PRECISION = 1e-6  # of `d`: frames in single precision are no better
_SPECKLES = 5  # pixels across the patch in which two choices of phases are compared
_CLEARLY, _LEAST_AREA = 4.0, 0.1  # by what factor one must fit better, in what share of the pixels
_MISFIT = 0.15  # of the speckles: the error at which to warn, as from phases some 15 degrees off
_ROUNDS = 6  # of Gauss-Newton steps; errors of 20 degrees converge in four


class RefinedPhases(NamedTuple):
    """The phases in degrees (pairs, ny, nx), and the variance that errors of the model add."""

    phases: Floats
    variance: Floats
    changed: bool


class _Changes:
    """The covariances in time of ``d``, in some pixels."""

    def __init__(self, moments: Moments, where: NDArray[np.bool_]):
        self.n = moments.sums["n"][where]
        self.denominators = each_probe(moments, "s#")[:, where]
        mean = each_probe(moments, "d#")[:, where]
        self.square = second_moments(moments, False)[:, :, where]
        self.noisy = self.clean = self.square - mean[:, None] * mean
        if moments.has_halves:
            noise = each_probe(moments, "v#")[:, where] / 4 * (1 - 1 / self.n)
            self.clean = self.noisy - np.eye(len(mean))[:, :, None] * noise
        # An error in a measured amplitude passes for one in a phase of the same size.
        scatter = each_probe(moments, "s#s#")[:, where] - self.denominators**2
        self.amplitude_variance = (
            scatter.sum(axis=0) / (4 * self.denominators**2).sum(axis=0) / self.n
        )

    def noise(self, fit: FieldFit) -> Floats:
        """Return the variance of the residual."""
        size = np.trace(self.square)
        share = np.nan_to_num(fit.misfit(self.noisy) / size)
        # A pixel whose phases happen to be right must not outvote all of its neighbours.
        return np.maximum(share, max(_LEAST_NOISE * np.median(share), _PRECISION**2)) * size

    def evidence(self, phases: Floats) -> tuple[Floats, Floats]:
        """Return the information (pairs, pairs, pixels) and the score about changes in radians."""
        fit = FieldFit(self.denominators, phases)
        turned = _turned(fit)
        rest = np.eye(len(phases))[:, :, None] - np.einsum("jap,kap->jkp", fit.design, fit.inverse)
        own = fit.products(self.noisy)[1]
        information = rest * np.einsum(
            "jbp,kbp->jkp", np.einsum("jap,abp->jbp", turned, own), turned
        )
        mixed = np.einsum("jkp,kap->jap", rest, fit.products(self.clean)[0])
        score = (turned * mixed).sum(axis=1)
        doubt = self.noise(fit) / np.maximum(self.n - 3, 1)
        doubt += self.amplitude_variance * np.trace(information) / (len(phases) - 1)
        return np.nan_to_num(information / doubt), np.nan_to_num(score / doubt)


def _turned(fit: FieldFit) -> Floats:
    """Return the derivative of each row of the design by its phase."""
    return np.stack([-fit.design[:, 1], fit.design[:, 0]], axis=1)


def _shrunk(information: Floats, score: Floats, independent: float) -> tuple[Floats, Floats] | None:
    """Return the changes that some evidence warrants and their covariance, or None.

    The spread of the true changes is measured by how far the scores exceed their noise.
    """
    values, vectors = np.linalg.eigh(information.T)
    # The least belongs to a turn of all the phases together, which changes nothing.
    values, vectors = np.maximum(values[:, 1:], 1e-12), vectors[:, :, 1:]
    along = np.einsum("pka,kp->pa", vectors, score)
    chance = _MARGIN + _SIGMAS * np.sqrt(2 / (independent * values.shape[1]))
    if (mean := np.mean(along**2 / values)) < chance:
        return None
    # Evidence that is beyond doubt on its own is followed however small the others' changes are.
    plain = along**2 / values > _SIGMAS**2
    variance = 1 / (values + np.where(plain, 0, values.mean() / (mean - 1)))
    change = np.einsum("pka,pa->kp", vectors, along * variance)
    return change, np.einsum("pja,pa,pka->jkp", vectors, variance, vectors)


def starting_phases(moments: Moments, probed: NDArray[np.bool_]) -> tuple[Floats, bool]:
    """Return maps of the given or even phases, and whether the data turned some of the latter.

    FALCO by default runs its probes' sine along x and y in turn. In two quadrants of the image,
    probes 3, 5 and so on then have the opposite phase. Static speckles show that too.
    """
    given = moments.modulation.phases
    phases = np.empty((len(given), *moments.shape))
    phases[:] = given if given.ndim == 3 else given[:, None, None]
    if moments.phases is not None or len(given) == 2 or not probed.any():
        return phases, False
    crossed = given.copy()
    crossed[2::2] *= -1
    square = second_moments(moments, False)
    size = np.trace(square)
    shares = (FieldFit.of(moments, each).misfit(square) / size for each in (given, crossed))
    even, other = (box_mean(np.nan_to_num(each, nan=1), probed, _SPECKLES) for each in shares)
    if np.mean((even > _CLEARLY * other + _PRECISION)[probed]) < _LEAST_AREA:
        return phases, False
    phases[:, other < even] = crossed[:, None]
    return phases, True


def _refined(moments: Moments, probed: NDArray[np.bool_]) -> RefinedPhases:
    given, (phases, changed) = moments.modulation.phases, starting_phases(moments, probed)
    variance = np.zeros(moments.shape)
    usable = probed & (moments.sums["n"] >= _FEWEST_SETS) & np.isfinite(phases).all(axis=0)
    if not usable.any():
        return RefinedPhases(phases, variance, changed)
    changes = _Changes(moments, usable)
    fit = FieldFit(changes.denominators, phases[:, usable])
    noise = changes.noise(fit)
    moving = np.zeros(moments.shape)
    moving[usable] = (np.trace(changes.noisy) - noise * (len(given) - 2)) / (2 * noise)
    least = _MOVING if moments.has_halves else _MOVING_UNHALVED
    heard = (box_mean(moving > least, usable, _PATCH) > 0.5)[usable]
    if not heard.any():
        return RefinedPhases(phases, variance, changed)

    def pooled(values: Floats, width: int | None) -> Floats:
        values = values * heard
        if width is None:
            return values.sum(axis=-1, keepdims=True) / _SHARED
        if width == 1:
            return values[..., heard]
        planes = np.zeros((*values.shape[:-1], *moments.shape))
        planes[..., usable] = values
        sums = [box_sum(plane, width)[usable][heard] for plane in planes.reshape(-1, *usable.shape)]
        return np.reshape(sums, (*values.shape[:-1], -1)) / _SHARED

    current = phases[:, usable]
    covariance = np.zeros((len(given), *current.shape))
    evidence = changes.evidence(current)
    for width in (None, _PATCH, 1):
        independent = 1 if width is None else max(heard.sum() / max(width**2, _SHARED), 1)
        for _ in range(_ROUNDS):
            information, score = (pooled(part, width) for part in evidence)
            if (found := _shrunk(information, score, independent)) is None:
                break
            where = slice(None) if width is None else heard
            current[:, where] += np.degrees(found[0])
            covariance[:, :, where], changed = found[1], True
            evidence = changes.evidence(current)

    if not covariance.any():
        return RefinedPhases(phases, variance, changed)
    fit = FieldFit(changes.denominators, current)
    own = fit.products(changes.square)[1]
    slope = 2 * np.einsum("kap,abp,kbp->kp", fit.inverse, own, _turned(fit))
    variance[usable] = np.einsum("jp,jkp,kp->p", slope, covariance, slope)
    phases[:, usable] = current - current[0]
    return RefinedPhases(phases, variance, changed)


def refine_phases(moments: Moments, probed: NDArray[np.bool_]) -> RefinedPhases:
    """Return the phases that the data favour. Where the speckles stand still they are as given."""
    found = _refined(moments, probed)
    return found._replace(variance=found.variance + misfit_variance(moments, probed, found.phases))


def phase_notes(moments: Moments, probed: NDArray[np.bool_], used: Floats | None) -> list[str]:
    """Say so if three or more probes contradict the stated phases, or those that were `used`."""
    if len(moments.probes) == 2 or not probed.any():
        return []
    remedy = "Give the phases, or maps of them from an optical model, as `probe_phases`."
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        crossed = starting_phases(moments, probed)[1]
        error = np.sqrt(misfit_variance(moments, probed, used))[probed]
        speckles = FieldFit.of(moments, used).intensity(second_moments(moments, False))[0][probed]
    notes = []
    if crossed:
        notes.append(
            "In part of the image probe 3 has the opposite phase, as with probes that run along x "
            f"and y in turn. The corrected image allows for that; I_p1 and I_p2 do not. {remedy}"
        )
    if np.mean(error > _MISFIT * speckles) > 0.5:
        notes.append(
            "No one field explains what the probes measure, so much of the speckles is left in the "
            f"images: see RESIDUAL in coherent.fits. {remedy}"
        )
    return notes
