"""What is simulated: the parameters of a run, and the truth that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import j1

from ..errors import InputError
from ..tags import PAPER_CYCLE, parse_cycle
from .noise_model import noise_intensity
from .parameters import SCENE, Number, check_all, checked

NOISES = ("speckle", "photon", "read")
AIRY_FWHM = 1.029  # in lambda/D
_MAX_PHOTONS = 1e30  # in a pixel of a frame; single precision ends at 3e38


@dataclass(frozen=True, kw_only=True, eq=False)
class SceneModel:
    """The parameters of a `Scene`, which documents them, and the maps that follow from them."""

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

    def __post_init__(self) -> None:
        vars(self).update(check_all(SCENE, vars(self)))
        vars(self).update(noises=_noises(self.noises), sequence=parse_cycle(self.sequence))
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
        return AIRY_FWHM * self.sampling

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
                image += contrast * _airy(self.shape, x, y, self.sampling)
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
        return self.psf_peak * _airy((size, size), size // 2, size // 2, self.sampling)


def _airy(shape: tuple[int, int], x: float, y: float, sampling: float) -> NDArray[np.float64]:
    rows, columns = np.indices(shape)
    r = np.maximum(np.pi * np.hypot(columns - x, rows - y) / sampling, 1e-9)
    return (2 * j1(r) / r) ** 2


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
