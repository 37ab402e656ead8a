"""What is simulated: the parameters of a run, and the truth that follows from them."""

import math
from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy.special import j1

from ..errors import InputError
from ..instrument.nonlinearity import Nonlinearity, load_nonlinearity
from ..io.cards import Cards
from ..modulation import Modulation
from ..tags import PAPER_CYCLE, SKIP, paper_order, parse_cycle, state_of
from .noise_model import noise_intensity
from .pairs import chosen
from .parameters import FLAWS, OPTICS, SCENE, Number, check_all, checked

NOISES = ("speckle", "photon", "read")
AIRY_FWHM = 1.029  # in lambda/D
_BOX_FWHM = 0.68  # of the Gaussian that has the variance of a box of width 1
_LARGEST_REACH = 200  # lambda/D; the pupil needs twice as many samples
_MOST_POINTS = 2e7  # of a field; the simulation then takes about 2 GB
_MAX_PHOTONS = 1e30  # in a pixel of a frame; single precision ends at 3e38


@dataclass(frozen=True, kw_only=True, eq=False)
class SceneModel:
    """The parameters of a `Scene`, which documents them, and the maps that follow from them.

    `imaged`, `response` and `quadrature` are internal.
    """

    contrast: float = 1e-5
    flux: float = 100.0
    sets_per_t0: int = 2
    intervals: int = 100
    amplitude: float = 2.0
    read_noise: float = 0.1
    theta: float = 0.0
    noises: Sequence[str] = NOISES
    seed: int = 0
    correlation: float = 0.0
    static: float = 0.0
    jitter: float = 0.0
    sequence: Sequence[str] = PAPER_CYCLE
    shape: tuple[int, int] = (50, 100)
    regions: Sequence[float] = (100.0, 10.0, 1.0, 0.1, 0.01)
    sampling: float = 2.0
    planets: str | Sequence[tuple[float, float, float]] = "paper"
    extra: NDArray | None = None
    t0: float = 0.036
    pairs: InitVar[int | None] = None
    probe_phases: Sequence[float] | None = None
    probed_exposure: float = 1.0
    center: tuple[float, float] | None = None
    probed: tuple[float, float] | None = None
    probe_offset: tuple[float, float] = (0.0, 0.0)
    pixel_width: float = 0.0
    bandwidth: float = 0.0
    wind: float = 0.0
    lag: float = 0.0
    rolling_shutter: float = 0.0
    settling: float = 0.0
    starlight: float = 0.0
    starlight_sets: float = 50.0
    nonlinearity: Any = None
    em_gain: float = 1.0

    def __post_init__(self, pairs: int | None) -> None:
        given = {k: v for k, v in vars(self).items() if v is not getattr(SceneModel, k)}
        vars(self).update(check_all(SCENE | OPTICS | FLAWS, given))
        vars(self).update(noises=_noises(self.noises), sequence=parse_cycle(self.sequence))
        if pairs is not None or self.probe_phases is not None:
            pairs = None if pairs is None else SCENE["pairs"].check("`pairs`", pairs)
            vars(self).update(sequence=_cycle(self.sequence, pairs, self.probe_phases))
        vars(self).update(planets=_planets(self.planets, self.shape))
        if self.extra is not None:
            vars(self).update(extra=_extra(self.extra, self.shape))
        if not 0 < len(self.regions) <= self.shape[1]:
            cause = f"{len(self.regions)} regions do not divide a frame {self.shape[1]} pixels wide"
            raise InputError(cause, "Give at least one region, and at most one for each column")
        if (brightest := max(self.regions) * self.contrast) > 1:
            cause = f"speckles at B C = {brightest:g} would outshine the star"
            raise InputError(cause, "Lower `contrast` or the largest of `regions`")
        if self.psf_peak * (1 + self.amplitude**2) > _MAX_PHOTONS:
            cause = f"the star's peak would be {self.psf_peak:.3g} photons a frame"
            raise InputError(cause, "Lower `flux`")
        if abs(last := self.lag + self.rolling_shutter) > 1:
            cause = f"the mirror would be {last:g} frames late for the top row"
            raise InputError(cause, "Keep `lag` plus `rolling_shutter` within one frame")
        if self.probed is not None and self.probed[0] >= self.probed[1]:
            raise InputError(f"`probed` is {self.probed}", "Give the inner edge, then the outer")
        if self.imaged and self._reach > _LARGEST_REACH:
            cause = f"the frame reaches {self._reach:.0f} lambda/D from the star"
            raise InputError(cause, "Lower `shape`, raise `sampling`, or move `center`")
        if (points := self.quadrature[2].size * math.prod(self.shape)) > _MOST_POINTS:
            cause = f"each field would need {points:.2g} points"
            raise InputError(cause, "Lower `shape` or `bandwidth`")
        self.response  # noqa: B018 (a bad file is refused here, not at the first frame)

    @property
    def imaged(self) -> bool:
        """Whether the frames show a pupil imaged about the star, not the paper's window."""
        placed = self.center or self.probed or any(self.probe_offset)
        return bool(placed or self.pixel_width or self.bandwidth or self.wind)

    @property
    def flaws(self) -> dict[str, Any]:
        """The flaws of a real bench that are switched on, by name."""
        found = {k: getattr(self, k) for k in FLAWS if getattr(self, k) != getattr(SceneModel, k)}
        return found | ({} if self.response is None else {"nonlinearity": self.response.name})

    @property
    def star(self) -> tuple[float, float]:
        """The star's (x, y) in an imaged scene."""
        return self.center or (self.shape[1] // 2, self.shape[0] // 2)

    @property
    def _reach(self) -> float:
        """The distance from the star to the furthest corner, in lambda/D."""
        sides = (
            max(abs(at), abs(n - at)) for at, n in zip(self.star, self.shape[::-1], strict=True)
        )
        return math.hypot(*sides) / self.sampling

    @cached_property
    def response(self) -> Nonlinearity | None:
        """The detector's non-linearity."""
        if self.nonlinearity is None:
            return None
        return load_nonlinearity(self.nonlinearity, {}, Cards(), em_gain=self.em_gain)

    @property
    def quadrature(self) -> tuple[NDArray, NDArray, NDArray]:
        """The wavelengths and the offsets in pixels at which light is sampled, and their weights.

        They are Gauss-Legendre rules, which get the finest fringe in the frame right to 1%. The
        weights have shape (wavelengths, offsets in y, offsets in x).
        """
        spans = self.bandwidth * self._reach, self.pixel_width / self.sampling  # in fringes
        (colours, a), (offsets, b) = (leggauss(math.ceil(2 * s + 2) if s else 1) for s in spans)
        weights = a[:, None, None] * b[:, None] * b / 8
        return 1 + colours * self.bandwidth / 2, offsets * self.pixel_width / 2, weights

    @property
    def phases(self) -> tuple[float, ...]:
        """The phase of each pair in degrees, with `theta` added to the second."""
        first, second, *others = Modulation.of(self.sequence, self.probe_phases).phases.tolist()
        return first, second + self.theta, *others

    @property
    def exposures(self) -> NDArray[np.float64]:
        """The exposure time of each frame of a set, in seconds."""
        unprobed = [state_of(tag) in ("0", SKIP) for tag in self.sequence]
        return self.frame_time * np.where(unprobed, 1, self.probed_exposure)

    @property
    def n_sets(self) -> int:
        """The number of sets, M N."""
        return self.sets_per_t0 * self.intervals

    @property
    def n_frames(self) -> int:
        """The number of frames, skip frames included."""
        return self.n_sets * len(self.sequence)

    @property
    def frame_time(self) -> float:
        """The length of a frame in seconds."""
        return self.t0 / (self.sets_per_t0 * len(self.sequence))

    @property
    def psf_peak(self) -> float:
        """The unocculted star's peak in one frame, in photons."""
        return self.flux / (self.contrast * self.sets_per_t0 * len(self.sequence))

    @property
    def fwhm(self) -> float:
        """The width of the PSF in pixels."""
        return math.hypot(AIRY_FWHM * self.sampling, _BOX_FWHM * self.pixel_width)

    @property
    def labels(self) -> NDArray[np.int16]:
        """Each pixel's region, counted from 1 at the left."""
        ny, nx = self.shape
        return np.tile(1 + np.arange(nx) * len(self.regions) // nx, (ny, 1)).astype(np.int16)

    @property
    def speckle_level(self) -> NDArray[np.float64]:
        """Each pixel's expected speckle contrast, B C."""
        return self.contrast * np.array(self.regions)[self.labels - 1]

    @property
    def probe_intensity(self) -> NDArray[np.float64]:
        """Each pixel's probe contrast, A squared times the expected noise intensity."""
        photons = self.speckle_level * self.flux / self.contrast
        noise = noise_intensity(photons, self.sets_per_t0 * len(self.sequence), self.read_noise)
        return self.amplitude**2 * noise * self.contrast / self.flux

    @property
    def truth(self) -> NDArray[np.float64]:
        """The incoherent light, in contrast: what a perfect reduction returns."""
        image = np.zeros(self.shape) if self.extra is None else self.extra.copy()
        if not isinstance(self.planets, str):
            for x, y, contrast in self.planets:
                image += contrast * self._airy(self.shape, x, y)
            return image
        level, labels = self.speckle_level, self.labels
        for label in range(1, len(self.regions) + 1):
            columns = np.flatnonzero(labels[0] == label)
            middle = columns[max(len(columns) // 2 - 1, 0) :][:2]
            for decade in range(4):
                y = self.shape[0] * (4 - decade) // 5
                image[y : y + 2, middle] += level[0, middle] / 10**decade
        return image

    @checked({"size": Number(unit="pix", whole=True, at_least=1, at_most=2048)})
    def psf(self, size: int = 21) -> NDArray[np.float64]:
        """Return the unocculted star in one frame.

        Parameters
        ----------
        size : int
            The side of the image. The star is at pixel ``size // 2``.

        Returns
        -------
        ndarray
            Photons, without noise.
        """
        return self.psf_peak * self._airy((size, size), size // 2, size // 2)

    def _airy(self, shape: tuple[int, int], x: float, y: float) -> NDArray[np.float64]:
        """Return a point source as the pixels see it, with a peak of 1 if it is centred on one."""
        rows, columns = np.indices(shape)
        dx, dy = np.append(columns - x, 0), np.append(rows - y, 0)
        (colours, offsets, weights), image = self.quadrature, np.zeros(len(dx))
        for (c, i, j), weight in np.ndenumerate(weights):
            r = np.pi * np.hypot(dx + offsets[j], dy + offsets[i]) / (self.sampling * colours[c])
            r = np.maximum(r, 1e-9)
            image += weight * (2 * j1(r) / r / colours[c]) ** 2
        return image[:-1].reshape(shape) / image[-1]


def _cycle(
    cycle: Sequence[str], pairs: int | None, phases: Sequence[float] | None
) -> Sequence[str]:
    """Return the tags of a set. The paper's order is lengthened to the pairs asked for."""
    wanted, present = chosen(pairs, phases).pairs, Modulation.of(cycle)
    if wanted == present.pairs:
        return cycle
    if cycle != paper_order(present.pairs, present.has_halves):
        cause = f"the sequence has {present.pairs} pairs, and {wanted} are asked for"
        raise InputError(cause, "Make `sequence`, `pairs` and `probe_phases` agree")
    return paper_order(wanted, present.has_halves)


def _noises(noises: Sequence[str]) -> tuple[str, ...]:
    names = noises.split(",") if isinstance(noises, str) else noises
    chosen = {str(name).strip().lower() for name in names} - {"", "none"}
    if unknown := sorted(chosen - set(NOISES)):
        raise InputError(f"{unknown[0]!r} is not a noise", f"Choose among {', '.join(NOISES)}")
    return tuple(name for name in NOISES if name in chosen)


def _planets(planets: Any, shape: tuple[int, int]) -> str | tuple[tuple[float, ...], ...]:
    if isinstance(planets, str) and planets == "paper":
        return planets
    if any(not hasattr(planet, "__len__") or len(planet) != 3 for planet in planets):
        raise InputError(f"planets is {planets!r}", "Give 'paper' or a list of (x, y, contrast)")
    x, y = (Number(unit="pix", at_least=0, at_most=side - 1) for side in shape[::-1])
    rules = {"x": x, "y": y, "contrast": Number(above=0, at_most=1)}
    return tuple(
        tuple(rules[k].check(f"a planet's {k}", v) for k, v in zip(rules, planet, strict=True))
        for planet in planets
    )


def _extra(extra: Any, shape: tuple[int, int]) -> NDArray[np.float64]:
    """Return an image of contrasts, from an array, a Quantity or a CCDData."""
    image = np.array(extra, dtype=np.float64)
    if (unit := getattr(extra, "unit", None)) is not None:
        image *= Number().check("the unit of `extra`", 1 * unit)
    if image.shape != shape:
        raise InputError(f"`extra` has shape {image.shape}, the frames {shape}", "Make them equal")
    if not np.all((image >= 0) & (image <= 1)):
        raise InputError("`extra` has values that are no contrast", "Give values from 0 to 1")
    image.flags.writeable = False
    return image
