"""What is simulated: the parameters of a run, and the truth that follows from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..tags import PAPER_CYCLE, parse_cycle
from .checks import count, number
from .noise_model import noise_intensity

NOISES = ("speckle", "photon", "read")
AIRY_FWHM = 1.029  # in lambda/D
_MAX_SIDE = 2048
_MAX_PHOTONS = 1e30  # in a pixel of a frame; single precision ends at 3e38


@dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """A simulated observation. The defaults are those of Nishikawa (2022), with a shorter N.

    Frames are in detected photons. A scene gives the same frames however they are batched.

    Parameters
    ----------
    contrast : float
        C, the mean speckle intensity over the star's peak, where B = 1.
    flux : float
        P, the photons that a pixel at contrast C detects in t0.
    sets_per_t0 : int
        M, the sets recorded in t0.
    intervals : int
        N, the length of the observation in units of t0.
    amplitude : float
        A. The probes' field is A times the root of the expected noise intensity, whichever
        noises are switched on.
    read_noise : float
        R, in electrons per pixel and frame.
    theta : float
        Degrees by which the probes are more than 90 degrees apart.
    noises : sequence of str
        Which of ``"speckle"``, ``"photon"`` and ``"read"`` are on. Without the first, the
        speckles change only between sets.
    seed : int
        Fixes every random draw.
    correlation : float
        The correlation of the varying field with itself t0 earlier, from 0 to 1.
    static : float
        The share of the speckle intensity that never changes, from 0 to 1.
    jitter : float
        The relative rms of the probes' amplitude, drawn anew for each state of each set.
    sequence : str or sequence of str
        The tags of one set. All frames last equally long. During an ``x`` frame the mirror is
        midway between its neighbours' states.
    shape : tuple of int
        The frame's (ny, nx).
    regions : sequence of float
        B, the contrast over C, of equally wide strips from left to right.
    sampling : float
        Pixels per lambda/D.
    planets : "paper" or sequence of (x, y, contrast)
        ``"paper"`` puts four blocks of 2 x 2 pixels in each region, from BC at the top to
        BC/1000 at the bottom. Listed planets are Airy patterns with that peak.
    extra : ndarray, optional
        Further incoherent light, such as a disc, in contrast.
    t0 : float
        The speckles' time constant in seconds. It sets only the times in written files.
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

    def __post_init__(self) -> None:
        self._settle(
            contrast=number("the contrast C", self.contrast, at_least=1e-20, below=1),
            flux=number("the flux P", self.flux, at_least=1e-10),
            sets_per_t0=count("M (sets per t0)", self.sets_per_t0, at_most=1e6),
            intervals=count("N (intervals of t0)", self.intervals, at_most=1e12),
            amplitude=number("the probe amplitude A", self.amplitude, above=0, at_most=1e6),
            read_noise=number("the read noise R", self.read_noise, at_least=0, at_most=1e9),
            theta=number("theta (degrees)", self.theta, unit="deg", above=-90, below=90),
            noises=_noises(self.noises),
            seed=count("the seed", self.seed, at_least=0, at_most=1e18),
            correlation=number("the correlation", self.correlation, at_least=0, at_most=1),
            static=number("the static share", self.static, at_least=0, at_most=1),
            jitter=number("the probe jitter", self.jitter, at_least=0, at_most=1),
            sequence=parse_cycle(self.sequence),
            shape=_shape(self.shape),
            regions=tuple(number("a region's B", b, above=0) for b in np.ravel(self.regions)),
            sampling=number("the sampling", self.sampling, at_least=2, at_most=64),
            t0=number("t0 (seconds)", self.t0, unit="s", at_least=1e-6, at_most=1e7),
        )
        if not 0 < len(self.regions) <= self.shape[1]:
            raise InputError(
                f"{len(self.regions)} regions do not divide a frame {self.shape[1]} pixels wide",
                "Give at least one region, and at most one for each column",
            )
        if max(self.regions) * self.contrast > 1:
            raise InputError(
                f"speckles at B C = {max(self.regions) * self.contrast:g} would outshine the star",
                "Lower the contrast C or the brightest region's B",
            )
        if self.psf_peak * (1 + self.amplitude**2) > _MAX_PHOTONS:
            raise InputError(
                f"the star's peak would be {self.psf_peak:.3g} photons a frame", "Lower the flux P"
            )
        self._settle(
            planets=_planets(self.planets, self.shape), extra=_extra(self.extra, self.shape)
        )

    def _settle(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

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
        size = count("the PSF's size", size, at_most=_MAX_SIDE)
        return self.psf_peak * _airy((size, size), size // 2, size // 2, self.sampling)

    def batches(
        self, sets: int | None = None, *, threads: int = 1
    ) -> Iterator[NDArray[np.float32]]:
        """Stream the frames in bounded memory.

        Parameters
        ----------
        sets : int, optional
            Sets in a batch. By default, as many as fill about 16 MB.
        threads : int
            Threads that make the frames.

        Returns
        -------
        iterator of ndarray
            Whole sets, shape (frames, ny, nx), in the order of `sequence`.
        """
        from .stream import stream

        sets = None if sets is None else count("the number of sets in a batch", sets)
        return stream(self, sets, count("the number of threads", threads, at_most=1024))

    def frames(self) -> NDArray[np.float32]:
        """Return all frames at once.

        Returns
        -------
        ndarray
            Shape (frames, ny, nx). Use `batches` for a run that is too large for memory.
        """
        try:
            frames = np.empty((self.n_frames, *self.shape), np.float32)
        except (MemoryError, ValueError):
            raise InputError(
                f"{self.n_frames} frames do not fit in memory", "Stream them with batches()"
            ) from None
        done = 0
        for batch in self.batches():
            frames[done : done + len(batch)] = batch
            done += len(batch)
        return frames


def _airy(shape: tuple[int, int], x: float, y: float, sampling: float) -> NDArray[np.float64]:
    from scipy.special import j1

    rows, columns = np.indices(shape)
    r = np.maximum(np.pi * np.hypot(columns - x, rows - y) / sampling, 1e-9)
    return (2 * j1(r) / r) ** 2


def _noises(noises: Sequence[str]) -> tuple[str, ...]:
    names = noises.split(",") if isinstance(noises, str) else noises
    chosen = {str(name).strip().lower() for name in names} - {"", "none"}
    if unknown := sorted(chosen - set(NOISES)):
        raise InputError(f"{unknown[0]!r} is not a noise", f"Choose among {', '.join(NOISES)}")
    return tuple(name for name in NOISES if name in chosen)


def _shape(shape: tuple[int, int]) -> tuple[int, ...]:
    if np.shape(shape) != (2,):
        raise InputError(f"the frame's shape is {shape!r}", "Give (ny, nx)")
    return tuple(count("a side of the frame", n, at_least=2, at_most=_MAX_SIDE) for n in shape)


def _planets(planets: Any, shape: tuple[int, int]) -> str | tuple[tuple[float, ...], ...]:
    if isinstance(planets, str) and planets == "paper":
        return planets
    if isinstance(planets, str) or any(np.shape(planet) != (3,) for planet in planets):
        raise InputError(f"planets is {planets!r}", "Give 'paper' or a list of (x, y, contrast)")
    return tuple(
        (
            number("a planet's x", x, at_least=0, at_most=shape[1] - 1),
            number("a planet's y", y, at_least=0, at_most=shape[0] - 1),
            number("a planet's contrast", contrast, above=0, at_most=1),
        )
        for x, y, contrast in planets
    )


def _extra(extra: NDArray | None, shape: tuple[int, int]) -> NDArray[np.float64] | None:
    if extra is None:
        return None
    image = np.array(extra, dtype=np.float64)
    if image.shape != shape:
        raise InputError(
            f"the extra image has shape {image.shape}, the frames {shape}", "Make them equal"
        )
    if not np.all((image >= 0) & (image <= 1)):
        raise InputError(
            "the extra image has values that are no contrast",
            "Give values from 0 to 1, without NaN",
        )
    image.flags.writeable = False
    return image
