"""Simulated CDI-SAN frames through HCIPy's pupils and coronagraphs.

The optics are HCIPy's, applied to many wavefronts at once in single precision. Pupil lengths are
in diameters and focal lengths in lambda/D at the central wavelength.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import hcipy
import numpy as np
from scipy import fft, signal

from cdisan_reduce.tags import PAPER_CYCLE, state_of

PUPILS = {
    "obstructed": lambda: hcipy.make_obstructed_circular_aperture(1, 0.2, 4, 0.02),
    "clear": lambda: hcipy.make_circular_aperture(1),
    "vlt": lambda: hcipy.make_vlt_aperture(normalized=True),
    "magellan": lambda: hcipy.make_magellan_aperture(normalized=True),
}
SAMPLING = 3


@dataclass(frozen=True, kw_only=True)
class Scene:
    """A telescope, a coronagraph, two probes and a star. Frames are in contrast.

    Attributes
    ----------
    pupil : {"obstructed", "clear", "vlt", "magellan"}
    coronagraph : {"perfect", "lyot", "vortex"}
    size, pupil_size : int
        Pixels across a frame (3 per lambda/D, star at ``size // 2``) and across the pupil.
    static, moving : float
        Phase errors in radians rms.
    motion : {"boiling", "markov", "wind"}
        The paper's interpolation between independent screens, a first-order autoregression from
        frame to frame, or two frozen layers.
    sets_per_t0 : float
        Sets per coherence time, the paper's M. The faster wind crosses the pupil in that time.
    probe_contrast : float
        Mean intensity of each probe over 4 < abs(x) < 8, abs(y) < 5.
    probe_center : tuple of float
        Where on the pupil the sinc-sine shapes are centred.
    probe_maps : ndarray, optional
        Two phase maps (2, pupil_size, pupil_size) in radians, used as they are instead.
    jitter : float
        Relative rms of the probe's amplitude from one mirror move to the next.
    swing : float
        The probe's amplitude falls evenly from ``1 + swing`` to ``1 - swing`` times its own.
    bandwidth : float
        Full width of the band over the central wavelength.
    planets : tuple of (x, y, contrast)
        Positions in 0-based pixels.
    peak_photons : float, optional
        Photons per frame in the brightest pixel of the unocculted star. None is noiseless.
    read_noise : float
        Electrons rms per frame.
    """

    pupil: str = "obstructed"
    coronagraph: str = "perfect"
    size: int = 64
    pupil_size: int = 48
    static: float = 0.06
    moving: float = 0.06
    motion: str = "boiling"
    sets_per_t0: float = 2
    probe_contrast: float = 6e-5
    probe_center: tuple[float, float] = (0.15, 0.0)
    probe_maps: np.ndarray | None = None
    jitter: float = 0.0
    swing: float = 0.0
    bandwidth: float = 0.0
    planets: tuple[tuple[float, float, float], ...] = ()
    cycle: tuple[str, ...] = PAPER_CYCLE
    peak_photons: float | None = 1e6
    read_noise: float = 0.0
    seed: int = 0

    @cached_property
    def pupil_grid(self):
        return hcipy.make_pupil_grid(self.pupil_size)

    @cached_property
    def focal_grid(self):
        axis = (np.arange(self.size) - self.size // 2) / SAMPLING
        return hcipy.CartesianGrid(
            hcipy.RegularCoords([1 / SAMPLING] * 2, [self.size] * 2, axis[0])
        )

    @cached_property
    def aperture(self):
        return hcipy.evaluate_supersampled(PUPILS[self.pupil](), self.pupil_grid, 4)

    @cached_property
    def lyot_stop(self):
        if self.coronagraph == "perfect":
            return self.pupil_grid.ones()
        inner = 0 if self.pupil == "clear" else 0.35
        shape = hcipy.make_obstructed_circular_aperture(0.9, inner)
        return hcipy.evaluate_supersampled(shape, self.pupil_grid, 4) * self.aperture

    def element(self, grid):
        """Return HCIPy's coronagraph, without the Lyot stop."""
        if self.coronagraph == "perfect":
            return hcipy.PerfectCoronagraph(self.aperture)
        if self.coronagraph == "vortex":
            return hcipy.VortexCoronagraph(grid, charge=2, q=64)
        spot = hcipy.evaluate_supersampled(
            hcipy.make_circular_aperture(6), hcipy.make_focal_grid(8, 3.25), 4
        )
        return hcipy.LyotCoronagraph(grid, 1 - spot)

    @cached_property
    def _transfer(self):
        # A focal mask convolves the pupil: this is the transform of HCIPy's impulse response.
        n = self.pupil_size
        grid = hcipy.make_pupil_grid(2 * n, 2)
        impulse = grid.zeros(dtype=complex)
        impulse.shaped[n, n] = 1
        response = self.element(grid)(hcipy.Wavefront(impulse)).electric_field.shaped
        return fft.fft2(fft.ifftshift(np.asarray(response))).astype(np.complex64)

    def _focus(self, field, wavelength=1.0):
        u, x = self.focal_grid.separated_coords[0], self.pupil_grid.separated_coords[0]
        matrix = np.exp(-2j * np.pi * np.outer(u, x) / wavelength).astype(np.complex64)
        field = field * _image(self.lyot_stop / (self.lyot_stop * self.aperture).sum() / wavelength)
        return matrix @ (field @ matrix.T)

    @property
    def wavelengths(self):
        count = 5 if self.bandwidth else 1
        return 1 + self.bandwidth * ((np.arange(count) + 0.5) / count - 0.5)

    def field(self, phase, wavelength=1.0):
        """Return the focal field behind the coronagraph for phase maps (..., n, n)."""
        n, aperture = self.pupil_size, _image(self.aperture)
        phase = np.asarray(phase / wavelength, dtype=np.float32)
        field = np.empty(phase.shape, np.complex64)
        field.real, field.imag = aperture * np.cos(phase), aperture * np.sin(phase)
        if self.coronagraph == "perfect":
            overlap = (field * aperture).sum(axis=(-2, -1), keepdims=True) / (aperture**2).sum()
            field -= overlap * aperture
        else:
            field = fft.ifft2(fft.fft2(field, (2 * n, 2 * n)) * self._transfer)[..., :n, :n]
        return self._focus(field, wavelength)

    def _source(self, x, y):
        offset = (np.array([x, y]) - self.size // 2) / SAMPLING
        tilt = 2 * np.pi * (offset[0] * self.pupil_grid.x + offset[1] * self.pupil_grid.y)
        fields = (
            self._focus(np.asarray((self.aperture * np.exp(1j * tilt / w)).shaped), w)
            for w in self.wavelengths
        )
        return np.mean([abs(field) ** 2 for field in fields], axis=0)

    @cached_property
    def psf(self):
        """The unocculted star, with a peak of 1."""
        return self._source(self.size // 2, self.size // 2)

    @cached_property
    def planet_image(self):
        """What a perfect reduction returns."""
        blank = np.zeros((self.size, self.size))
        return sum((contrast * self._source(x, y) for x, y, contrast in self.planets), blank)

    @cached_property
    def probed(self):
        """The pixels that the sinc-sine probes are made for."""
        x, y = abs(_image(self.focal_grid.x, self.size)), abs(_image(self.focal_grid.y, self.size))
        return (x > 4.1) & (x < 7.9) & (y < 4.9)

    @cached_property
    def probes(self):
        """The two phase maps of the mirror, in radians."""
        if self.probe_maps is not None:
            return np.asarray(self.probe_maps, dtype=np.float32)
        x = _image(self.pupil_grid.x) - self.probe_center[0]
        y = _image(self.pupil_grid.y) - self.probe_center[1]
        carrier = 2 * np.pi * 6 * x
        shapes = np.sinc(4 * x) * np.sinc(10 * y) * np.array([np.sin(carrier), np.cos(carrier)])
        slope = (self.field(0.01 * shapes) - self.field(-0.01 * shapes)) / 0.02
        gain = np.sqrt(self.probe_contrast / (abs(slope[:, self.probed]) ** 2).mean(axis=1))
        return (shapes * gain[:, None, None]).astype(np.float32)

    def _screens(self, rng, count, width=None):
        """Return screens of unit rms whose spectrum falls as 1/f^2 beyond 4 cycles per pupil."""
        n = self.pupil_size
        width = width or n
        squared = fft.fftfreq(n, 1 / n)[:, None] ** 2 + fft.rfftfreq(width, 1 / n) ** 2
        shape = (1 + squared / 16) ** -0.5
        shape /= np.sqrt(fft.irfft2(shape**2, (n, width))[0, 0])
        white = rng.standard_normal((count, n, width), dtype=np.float32)
        return fft.irfft2(fft.rfft2(white) * shape.astype(np.float32), (n, width))

    def _moving_phase(self, rng, n_frames, step) -> Iterator[np.ndarray]:
        t0, n = self.sets_per_t0 * len(self.cycle), self.pupil_size
        if self.motion == "boiling":
            screens = self._screens(rng, int(n_frames / t0) + 2)
        elif self.motion == "wind":
            layers = self._screens(rng, 2, fft.next_fast_len(int(n * n_frames / t0) + 2 * n, True))
        else:
            memory = np.exp(-1 / t0)
            state = memory * self._screens(rng, 1)
        for first in range(0, n_frames, step):
            time = np.arange(first, min(first + step, n_frames)) / t0
            if self.motion == "boiling":
                k, w = time.astype(int), (time % 1).astype(np.float32)[:, None, None]
                yield ((1 - w) * screens[k] + w * screens[k + 1]) / np.hypot(w, 1 - w)
            elif self.motion == "wind":
                across = _slide(layers[1], 0.6 * n * time).swapaxes(1, 2)
                yield 0.8 * _slide(layers[0], n * time) + 0.6 * across
            else:
                kicks = self._screens(rng, len(time)) * np.sqrt(1 - memory**2)
                phase, state = signal.lfilter([1], [1, -memory], kicks, axis=0, zi=state)
                yield phase

    def starlight(self, n_sets):
        """Return noiseless frames (n_sets * len(cycle), size, size) without the planets."""
        rng = np.random.default_rng([self.seed, 0])
        static = self.static * self._screens(rng, 1)
        states = [state_of(tag) for tag in self.cycle]
        push = [[(s == f"{x}+") - (s == f"{x}-") for x in (1, 2)] for s in states]
        push = np.tile(push, (n_sets, 1))
        move = np.cumsum(np.diff(push, axis=0, prepend=push[:1]).any(axis=1))
        error = np.random.default_rng([self.seed, 1]).standard_normal(move[-1] + 1)[move]
        amplitude = np.linspace(1 + self.swing, 1 - self.swing, len(push)) + self.jitter * error
        push = (push * amplitude[:, None]).astype(np.float32)
        frames, step = np.zeros((len(push), self.size, self.size), np.float32), 40
        for index, moving in enumerate(self._moving_phase(rng, len(push), step)):
            here = slice(index * step, (index + 1) * step)
            phase = static + self.moving * moving + np.tensordot(push[here], self.probes, 1)
            for wavelength in self.wavelengths:
                frames[here] += abs(self.field(phase, wavelength)) ** 2 / len(self.wavelengths)
        return frames

    def expose(self, starlight):
        """Add the planets and the detector's noise to frames of starlight."""
        frames = starlight + self.planet_image.astype(np.float32)
        if self.peak_photons is not None:
            rng = np.random.default_rng([self.seed, 2])
            for block in np.array_split(frames, 1 + len(frames) // 200):
                counts = rng.poisson(block * self.peak_photons)
                if self.read_noise:
                    counts = rng.normal(counts, self.read_noise)
                block[:] = counts / self.peak_photons
        return frames

    def frames(self, n_sets=1500):
        """Return what the camera sees, in contrast."""
        return self.expose(self.starlight(n_sets))


def _image(field, size=None):
    size = size or round(field.size**0.5)
    return np.asarray(field, dtype=np.float32).reshape(size, size)


def _slide(strip, shifts):
    """Cut square windows from a strip (n, width) at fractional shifts, by sinc interpolation."""
    n, start = len(strip), int(shifts[0]) - 8
    columns = np.arange(start, int(shifts[-1]) + n + 9)
    offsets = np.arange(-7, 9)
    whole, part = shifts.astype(int), (shifts % 1)[:, None]
    taps = (np.sinc(offsets - part) * np.sinc((offsets - part) / 8)).astype(np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(strip.take(columns, 1, mode="wrap"), n, 1)
    return np.einsum("ytkx,tk->tyx", windows[:, whole[:, None] + offsets - start], taps)
