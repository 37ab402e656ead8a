"""Design the mirror's shapes, as at the end of section 3 of Nishikawa (2022)."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from ..errors import InputError
from .pairs import chosen
from .parameters import PROBES, checked
from .probe_design import ARGUMENT_TOLERANCE, LEAST_AMPLITUDE, ProbeDesign, angle_between
from .pupil import Pupil

# The SD of the Gaussian apodization, in diameters. The paper does not give its apodization; of
# the usual windows, this one comes closest to its Table 1.
_APODIZATION = 0.225
_MARGIN = 1.0  # lambda/D between the target region and the evaluated one
_REACH = 5.0  # lambda/D beyond the target region to which fields are computed
_STEPS = 3  # computed points for each point of the design's half-lambda/D lattice
_PLACES_TRIED = 100  # the clearest of a grid of places, 0.02 diameters apart
_UNOBSTRUCTED = 0.999  # the share of the shapes' power on glass at which they stay centred
_LEAST_TRANSMISSION = 0.5  # a grey pupil at most doubles the stroke
_ROUNDING = 1e-9  # lambda/D; keeps points on the region's very edge inside it


@dataclass(frozen=True)
class _Region:
    """A disc without a strip through the star, in lambda/D, turned by `angle` degrees."""

    inner: float
    outer: float
    height: float
    angle: float

    def side(self, x: NDArray, y: NDArray, margin: float = 0) -> NDArray:
        """Return +1 and -1 in the two halves, shrunk by `margin`, and 0 outside."""
        point = (x + 1j * y) * np.exp(-1j * math.radians(self.angle))
        margin -= _ROUNDING
        inside = (np.abs(point) <= self.outer - margin) & (
            np.abs(point.imag) <= self.height - margin
        )
        return np.sign(point.real) * (inside & (np.abs(point.real) >= self.inner + margin))


@checked(PROBES)
def design_probes(
    contrast: float,
    *,
    inner: float = 1.0,
    outer: float = 10.0,
    height: float | None = None,
    angle: float = 0.0,
    argument: float = 45.0,
    pupil: int | ArrayLike | str | os.PathLike[str] = 256,
    diameter: float | None = None,
    offset: tuple[float, float] | None = None,
    sampling: float = 2.0,
    shape: tuple[int, int] | None = None,
    center: tuple[float, float] | None = None,
    rotation: float = 0.0,
    flip: bool = False,
    pairs: int | None = None,
    probe_phases: Sequence[float] | None = None,
) -> ProbeDesign:
    """Design pairs of probes that are flat, and keep their angles, over a target region.

    A phase lights both sides of the star alike, so the region is a disc without a central strip.
    The coronagraph is the paper's: it removes the unaberrated star and nothing else.

    Parameters
    ----------
    contrast : float
        The probes' intensity over the star's peak. `plan` gives it as ``probe_contrast``.
    inner, outer : float
        The region has ``abs(x) >= inner`` and a radius of `outer`, in lambda/D.
    height : float, optional
        Also keep to ``abs(y) <= height``. A smaller region needs less stroke.
    angle : float
        Degrees by which the region is turned counter-clockwise from the pupil's x axis.
    argument : float
        The first of two perpendicular probes' arguments, in degrees. The paper finds that 45 keeps
        them perpendicular and 0 does not. Other probes are spread about the same middle.
    pupil : int, array or path-like
        The pixels across a clear circle, or an image of the amplitude transmission.
    diameter : float, optional
        Pixels across D in that image. By default, the longer extent of its open part.
    offset : tuple of float, optional
        Where to centre the shapes, (x, y) in diameters from the pupil's centre. By default,
        the centre of a clear pupil, and otherwise the best place clear of obstructions.
    sampling : float
        Detector pixels per lambda/D.
    shape : tuple of int, optional
        The detector frame's (ny, nx). By default, just larger than the region.
    center : tuple of float, optional
        The star's 0-based (x, y) on the detector. By default ``(nx // 2, ny // 2)``.
    rotation : float
        Degrees by which the image is turned counter-clockwise on the detector.
    flip : bool
        Whether the image is mirrored in y before it is turned.
    pairs : int, optional
        The number of pairs, from two to nine. By default two, or one for each phase.
    probe_phases : sequence of float, optional
        The pairs' phases in degrees. By default they are 180 / pairs apart.

    Returns
    -------
    ProbeDesign
        The shapes, their fields on the detector, and the verdict.

    Examples
    --------
    >>> from cdisan_reduce.simulation import design_probes
    >>> design = design_probes(1e-6, pupil=64, outer=8)
    >>> design.phases.shape, design.passed
    ((4, 64, 64), True)
    """
    options = dict(locals())
    if np.ndim(pupil) == 0 and not isinstance(pupil, str | os.PathLike):  # type: ignore[arg-type]
        if diameter is not None:
            raise InputError("`diameter` is given without a pupil image", "Leave it out")
        aperture = Pupil.circle(pupil)  # type: ignore[arg-type]
    else:
        aperture = Pupil.load(pupil, diameter)
    if not inner < outer < aperture.diameter / 2:
        cause = f"a pupil of {aperture.diameter:.0f} pixels cannot send light to {outer:g} lambda/D"
        cause = cause if outer > inner else f"`outer` is {outer:g}"
        raise InputError(cause, f"Give `outer` above {inner:g} and below half the pupil's pixels")
    region = _Region(inner, outer, height or outer, angle)

    half = math.ceil(2 * (region.outer + _REACH)) * _STEPS
    axis = np.arange(-half, half + 1) / (2 * _STEPS)
    lattice = axis[::_STEPS]
    evaluated = region.side(lattice, lattice[:, None], _MARGIN) != 0
    if not evaluated.any():
        cause = f"nothing of the region is left {_MARGIN:g} lambda/D inside its edge"
        raise InputError(cause, "Widen the region")

    # The field is its own negative conjugate across the star, so that its source is a pure phase.
    side = region.side(lattice, lattice[:, None])
    nominal = chosen(pairs, probe_phases).phases
    turns = np.radians(argument + 45 + nominal - nominal.mean())[:, None, None]
    wanted = math.sqrt(contrast) * (side * np.cos(turns) + 1j * np.abs(side) * np.sin(turns))
    if offset is None:
        offset = _best_place(aperture, wanted, lattice, evaluated)
    plus = _shapes(aperture, wanted, lattice, offset)

    phases = np.array([sign * shape for shape in plus for sign in (1, -1)])
    fields = np.array([aperture.focus(np.expm1(1j * phase), axis) for phase in phases])
    reached = fields[::2, ::_STEPS, ::_STEPS][:, evaluated]

    # Find the detector pixels' positions along the pupil's axes, in lambda/D.
    ny, nx = shape or (2 * math.ceil((outer + 2) * sampling) + 1,) * 2
    star_x, star_y = center or (nx // 2, ny // 2)
    point = (np.arange(nx) - star_x + 1j * (np.arange(ny)[:, None] - star_y)) / sampling
    point *= np.exp(-1j * math.radians(rotation))
    x, y = point.real, -point.imag if flip else point.imag
    if not (on_detector := region.side(x, y, _MARGIN) != 0).any():
        cause = "the region does not fall on the detector"
        raise InputError(cause, "Check `shape`, `center` and `sampling`")
    return ProbeDesign(
        phases=phases,
        fields=_resample(fields, axis, x, y),
        evaluated=on_detector,
        contrast=contrast,
        offset=offset,
        amplitude_range=_extremes(np.abs(reached) / math.sqrt(contrast)),
        argument_range=_extremes(angle_between(*reached[:2])),
        argument_error=_argument_error(reached, wanted[:, evaluated]),
        probe_phases=tuple(nominal.tolist()),
        phase_range=_extremes(plus[:, aperture.transmission > 0]),
        options={**options, "offset": offset},
    )


def _shapes(pupil: Pupil, wanted: NDArray, axis: NDArray, offset: tuple[float, float]) -> NDArray:
    """Return the phases of the + states, strengthened by what a grey pupil takes from them."""
    squared = (pupil.x - offset[0]) ** 2 + (pupil.y[:, None] - offset[1]) ** 2
    shapes = pupil.source(wanted, axis, offset).imag * np.exp(-squared / (2 * _APODIZATION**2))
    passed = np.average(pupil.transmission, weights=np.square(shapes).sum(axis=0))
    return shapes / max(passed, _LEAST_TRANSMISSION)


def _best_place(
    pupil: Pupil, wanted: NDArray, axis: NDArray, evaluated: NDArray
) -> tuple[float, float]:
    """Return where to centre the shapes. They are compact, so a secondary mirror can hide them.

    The places that put most of their power on glass are tried against the paper's criteria.
    """
    power = np.square(_shapes(pupil, wanted, axis, (0, 0))).sum(axis=0)
    size = [2 * n for n in power.shape]
    clear = 1 - (1 - pupil.transmission) ** 2
    passing = fft.irfft2(fft.rfft2(clear, size) * fft.rfft2(power / power.sum(), size).conj(), size)
    if passing[0, 0] > _UNOBSTRUCTED:
        return 0.0, 0.0
    places = [(x / 50, y / 50) for x in range(20, -21, -1) for y in range(20, -21, -1)]
    columns, rows = np.rint(np.transpose(places) * pupil.diameter).astype(int)
    clearest = np.argsort(-passing[rows % size[0], columns % size[1]].round(9), kind="stable")

    def shortfall(place: tuple[float, float]) -> float:
        fields = pupil.focus(np.expm1(1j * _shapes(pupil, wanted, axis, place)), axis)[:, evaluated]
        loss = (1 - np.abs(fields).min() / np.abs(wanted).max()) / (1 - LEAST_AMPLITUDE)
        error = _argument_error(fields, wanted[:, evaluated])
        return round(max(loss, error / ARGUMENT_TOLERANCE), 6)

    return min((places[index] for index in clearest[:_PLACES_TRIED]), key=shortfall)


def _argument_error(fields: NDArray, wanted: NDArray) -> float:
    """Return the most degrees by which the angle between two probes is not the wanted one."""
    errors = fields * wanted.conj()
    return float(angle_between(errors, errors[:, None]).max())


def _resample(fields: NDArray, axis: NDArray, x: NDArray, y: NDArray) -> NDArray[np.complex128]:
    """Interpolate; at six points per lambda/D, quintic splines are exact to 1e-6."""
    near = np.hypot(x, y) <= axis[-1]
    place = (np.array([y[near], x[near]]) - axis[0]) / (axis[1] - axis[0])
    sampled = np.zeros((len(fields), *x.shape), complex)
    for image, field in zip(sampled, fields, strict=True):
        image[near] = ndimage.map_coordinates(field, place, order=5, mode="mirror")
    return sampled


def _extremes(values: NDArray) -> tuple[float, float]:
    return float(values.min()), float(values.max())
