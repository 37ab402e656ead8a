"""Simulated CDI-SAN frames through HCIPy's pupils and coronagraphs.

The optics are HCIPy's, applied to many wavefronts at once in single precision. Pupil lengths are
in diameters and focal lengths in lambda/D at the central wavelength.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import hcipy
import numpy as np
from scipy import fft, ndimage, signal

from cdisan_reduce.tags import PAPER_CYCLE, SKIP, state_of

PUPILS = {
    "obstructed": lambda: hcipy.make_obstructed_circular_aperture(1, 0.2, 4, 0.02),
    "clear": lambda: hcipy.make_circular_aperture(1),
    "vlt": lambda: hcipy.make_vlt_aperture(normalized=True),
    "magellan": lambda: hcipy.make_magellan_aperture(normalized=True),
}
SAMPLING = 3
_WAYPOINTS = np.linspace(0, 1, 4)  # shapes between two states, through which a mirror settles


@dataclass(frozen=True, kw_only=True)
class Scene:
    """A telescope, a coronagraph, two probes and a star. Frames are in contrast.

    Attributes
    ----------
    pupil : {"obstructed", "clear", "vlt", "magellan"}
    coronagraph : {"perfect", "lyot", "vortex"}
    size, pupil_size : int
        Pixels across a frame, whose star is at ``size // 2``, and across the pupil.
    sampling : float
        Pixels per lambda/D.
    pixel_width : float
        The side of the square over which a pixel collects light, in pixels. 0 samples at points.
    static, moving : float
        Phase errors in radians rms.
    motion : {"boiling", "markov", "wind"}
        The paper's interpolation between independent screens, a first-order autoregression from
        frame to frame, or two frozen layers.
    sets_per_t0 : float
        Sets per coherence time, the paper's M. The faster wind crosses the pupil in that time.
    crosswind : float
        The share of the moving phase's rms that is in the slower layer, which blows along y.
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
    lag : float
        Frames by which the mirror is late. It is early if this is negative.
    rolling : float
        Frames by which it is later for the last row than for the first, as with a rolling shutter.
    settling : float
        The time constant, in frames, with which it then approaches each new shape.
    flicker, flicker_sets : float
        The relative rms of the light of the star and planets, and the sets over which it changes.
    nonlinearity : float
        The share of the signal that the detector loses at `full_scale`; see `response`.
    em_noise : bool
        Whether the photons pass through an EMCCD's gain register, which doubles their variance.
    planets : tuple of (x, y, contrast)
        Positions in 0-based pixels.
    disc : float
        The peak contrast of a ring of incoherent light at 6 lambda/D, 2.4 lambda/D wide.
    peak_photons : float, optional
        Photons per frame in the brightest pixel of the unocculted star. None is noiseless.
    read_noise : float
        Electrons rms per frame.
    """

    pupil: str = "obstructed"
    coronagraph: str = "perfect"
    size: int = 64
    pupil_size: int = 48
    sampling: float = SAMPLING
    pixel_width: float = 1.0
    static: float = 0.06
    moving: float = 0.06
    motion: str = "boiling"
    sets_per_t0: float = 2
    crosswind: float = 0.6
    probe_contrast: float = 6e-5
    probe_center: tuple[float, float] = (0.15, 0.0)
    probe_maps: np.ndarray | None = None
    jitter: float = 0.0
    swing: float = 0.0
    bandwidth: float = 0.0
    lag: float = 0.0
    rolling: float = 0.0
    settling: float = 0.0
    flicker: float = 0.0
    flicker_sets: float = 50
    nonlinearity: float = 0.0
    em_noise: bool = False
    planets: tuple[tuple[float, float, float], ...] = ()
    disc: float = 0.0
    cycle: tuple[str, ...] = PAPER_CYCLE
    peak_photons: float | None = 1e6
    read_noise: float = 0.0
    seed: int = 0

    @cached_property
    def pupil_grid(self):
        return hcipy.make_pupil_grid(self.pupil_size)

    @cached_property
    def focal_grid(self):
        axis = (np.arange(self.size) - self.size // 2) / self.sampling
        return hcipy.CartesianGrid(
            hcipy.RegularCoords([1 / self.sampling] * 2, [self.size] * 2, axis[0])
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

    @cached_property
    def _stop(self):
        return _image(self.lyot_stop / (self.lyot_stop * self.aperture).sum())

    @cached_property
    def _band(self):
        """For each wavelength of a Gauss rule: it, and the matrix from `_detect`'s grid to pixels.

        An image holds no frequency above one cycle per lambda/D. So two samples per lambda/D give
        its integral over any pixel exactly.
        """
        n = self.pupil_size
        count = 2 + int(np.ceil(15 * self.bandwidth)) if self.bandwidth else 1
        frequency, band = np.arange(1 - n, n) / n, []
        for node, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
            wavelength = 1 + self.bandwidth * node / 2
            apart = self.focal_grid.separated_coords[0][:, None] / wavelength - np.arange(2 * n) / 2
            blur = np.sinc(frequency * self.pixel_width / self.sampling / wavelength)
            matrix = np.cos(2 * np.pi * apart[..., None] * frequency) @ blur / (2 * n)
            band.append((wavelength, np.float32(matrix * np.sqrt(weight / 2) / wavelength)))
        return band

    def _detect(self, pupil_field):
        """Return the image of the fields that a function of wavelength gives at the Lyot stop."""
        image = 0
        for wavelength, matrix in self._band:
            focal = pupil_field(wavelength) * self._stop
            for axis in (-2, -1):
                focal = fft.fft(focal, 2 * self.pupil_size, axis)
            image = image + matrix @ ((focal.real**2 + focal.imag**2) @ matrix.T)
        return np.maximum(image, 0)

    def _occulted(self, phase, wavelength):
        n, aperture = self.pupil_size, _image(self.aperture)
        phase = np.asarray(phase / wavelength, dtype=np.float32)
        field = np.empty(phase.shape, np.complex64)
        field.real, field.imag = aperture * np.cos(phase), aperture * np.sin(phase)
        if self.coronagraph == "perfect":
            overlap = (field * aperture).sum(axis=(-2, -1), keepdims=True) / (aperture**2).sum()
            return field - overlap * aperture
        return fft.ifft2(fft.fft2(field, (2 * n, 2 * n)) * self._transfer)[..., :n, :n]

    def field(self, phase):
        """Return the field at the pixels' centres and the central wavelength, for phase maps."""
        u, x = self.focal_grid.separated_coords[0], self.pupil_grid.separated_coords[0]
        matrix = np.exp(-2j * np.pi * np.outer(u, x)).astype(np.complex64)
        return matrix @ ((self._occulted(phase, 1.0) * self._stop) @ matrix.T)

    def image(self, phase):
        """Return what the pixels collect over the band, in contrast, for phase maps (..., n, n)."""
        return self._detect(lambda wavelength: self._occulted(phase, wavelength)) / self._peak

    def _unocculted(self, x, y):
        offset = (np.array([x, y]) - self.size // 2) / self.sampling
        tilt = 2 * np.pi * (offset[0] * self.pupil_grid.x + offset[1] * self.pupil_grid.y)
        return self._detect(lambda w: np.asarray((self.aperture * np.exp(1j * tilt / w)).shaped))

    @cached_property
    def _peak(self):
        return float(self._unocculted(self.size // 2, self.size // 2).max())

    def _source(self, x, y):
        return self._unocculted(x, y) / self._peak

    @cached_property
    def psf(self):
        """The unocculted star, with a peak of 1."""
        return self._source(self.size // 2, self.size // 2)

    @cached_property
    def planet_image(self):
        """What a perfect reduction returns."""
        radius = _image(np.hypot(self.focal_grid.x, self.focal_grid.y), self.size).astype(float)
        ring = self.disc * np.exp(-((radius - 6) ** 2) / 2)
        return sum((contrast * self._source(x, y) for x, y, contrast in self.planets), ring)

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
                along = _slide(layers[0], n * time)
                yield (1 - self.crosswind**2) ** 0.5 * along + self.crosswind * across
            else:
                kicks = self._screens(rng, len(time)) * np.sqrt(1 - memory**2)
                phase, state = signal.lfilter([1], [1, -memory], kicks, axis=0, zi=state)
                yield phase

    def _pushes(self, n_sets):
        """Return the amount of each probe that the mirror is told to make in each frame.

        It leaves for the next state as soon as skip frames begin.
        """
        states = [state_of(tag) for tag in self.cycle * 2]
        states = [next(s for s in states[k:] if s != SKIP) for k in range(len(self.cycle))]
        push = [[(s == f"{x}+") - (s == f"{x}-") for x in (1, 2)] for s in states]
        push = np.tile(push, (n_sets, 1))
        move = np.cumsum(np.diff(push, axis=0, prepend=push[:1]).any(axis=1))
        error = np.random.default_rng([self.seed, 1]).standard_normal(move[-1] + 1)[move]
        amplitude = np.linspace(1 + self.swing, 1 - self.swing, len(push)) + self.jitter * error
        return (push * amplitude[:, None]).astype(np.float32), move

    def _shapes(self, n_sets):
        """Return the shapes (frames, 2) that the mirror holds, and their shares (frames, rows)."""
        push, move = self._pushes(n_sets)
        frame = np.arange(len(push))
        began, ends = np.searchsorted(move, move), np.searchsorted(move, move, "right")
        lag = self.lag + self.rolling * np.linspace(0, 1, self.size)
        early = np.clip((frame + 1 - ends)[:, None] - lag, 0, 1)
        since = np.arange((frame - began).max() + 1)[:, None] - lag
        if self.settling:
            times = since[..., None] + (np.arange(400) + 0.5) / 400
            way_back = np.exp(-np.maximum(times, 0) / self.settling)
            powers = (way_back[..., None] ** np.arange(len(_WAYPOINTS))).mean(axis=2)
            shares = powers @ np.linalg.inv(np.vander(_WAYPOINTS, increasing=True))
            late = dict(zip(_WAYPOINTS[1:], np.moveaxis(shares, -1, 0)[1:], strict=True))
        else:
            late = {1.0: np.clip(-since, 0, 1)}
        others = [(push[ends % len(push)], early)]
        others += [(push + k * (push[began - 1] - push), w[frame - began]) for k, w in late.items()]
        return [(push, 1 - sum(share for _, share in others)), *others]

    def starlight(self, n_sets):
        """Return noiseless frames (n_sets * len(cycle), size, size) of a steady star alone."""
        rng = np.random.default_rng([self.seed, 0])
        static = self.static * self._screens(rng, 1)
        shapes = self._shapes(n_sets)
        frames, step = np.zeros((n_sets * len(self.cycle), self.size, self.size), np.float32), 40
        for index, moving in enumerate(self._moving_phase(rng, len(frames), step)):
            here = slice(index * step, (index + 1) * step)
            for push, share in shapes:
                if (held := abs(share[here]).max(axis=1) > 1e-6).any():
                    phase = np.tensordot(np.float32(push[here][held]), self.probes, 1)
                    phase += static + self.moving * moving[held]
                    frames[here][held] += self.image(phase) * np.float32(share[here][held, :, None])
        return np.maximum(frames, 0)  # Some shares of a settling mirror's shapes are negative.

    def transparency(self, n_frames):
        """Return the light that reaches the telescope in each frame. Its mean is 1."""
        if not self.flicker:
            return np.ones(n_frames)
        white = np.random.default_rng([self.seed, 3]).standard_normal(n_frames)
        # Its correlation time, the integral of the autocorrelation over all lags, is flicker_sets.
        width = self.flicker_sets * len(self.cycle) / np.sqrt(4 * np.pi)
        smooth = ndimage.gaussian_filter1d(white, width, mode="wrap")
        return np.maximum(1 + self.flicker * (smooth - smooth.mean()) / smooth.std(), 0)

    @property
    def full_scale(self):
        """About the brightest contrast that a probed pixel sees."""
        return 6 * self.probe_contrast

    def response(self, light):
        """Return what the detector reads for some light, both in contrast."""
        return light / (1 + self.nonlinearity / (1 - self.nonlinearity) * light / self.full_scale)

    def expose(self, starlight):
        """Add the planets, the flicker and the detector to frames of starlight."""
        frames = starlight + self.planet_image.astype(np.float32)
        frames *= np.float32(self.transparency(len(frames)))[:, None, None]
        if self.peak_photons is not None:
            rng = np.random.default_rng([self.seed, 2])
            for block in np.array_split(frames, 1 + len(frames) // 200):
                counts = rng.poisson(block * self.peak_photons)
                if self.em_noise:
                    counts = rng.gamma(counts)
                if self.read_noise:
                    counts = rng.normal(counts, self.read_noise)
                block[:] = counts / self.peak_photons
        return self.response(frames) if self.nonlinearity else frames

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
