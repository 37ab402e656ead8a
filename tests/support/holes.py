"""Simulated dark holes on one or both sides of the star, through a plain Fourier transform.

A mirror's phase lights both sides. Its probes are parallel on the line between the holes, and its
second-order field lights the middle. One-sided probes add a complex field in the pupil, as two
mirrors do.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import fft

from cdisan_reduce.tags import PAPER_CYCLE


@dataclass(frozen=True, kw_only=True)
class Holes:
    """A perfect coronagraph whose probes are made for ``inner < x < outer``, ``|y| < height``.

    Lengths are in lambda/D, phases in radians rms, and frames in contrast.
    """

    sides: int = 2
    inner: float = 3
    outer: float = 9
    height: float = 6
    carrier_phase: float = np.pi / 4
    offset: float = 0.0  # of the probes on the pupil, in diameters
    obstruction: float = 0.0
    static: float = 0.06
    moving: float = 0.06
    memory: float = 0.998  # correlation of the moving phase from frame to frame
    probe_contrast: float = 6e-5
    size: int = 64
    sampling: float = 3.0
    pupil_size: int = 32

    @cached_property
    def _pupil(self):
        v, u = (np.indices((self.pupil_size,) * 2) + 0.5) / self.pupil_size - 0.5
        radius = np.hypot(u, v)
        return u, v, np.float32((radius < 0.5) & (radius >= self.obstruction / 2))

    @cached_property
    def _matrix(self):
        axis = (np.arange(self.size) - self.size // 2) / self.sampling
        return np.complex64(np.exp(-2j * np.pi * np.outer(axis, self._pupil[0][0])))

    def _focus(self, field):
        aperture = self._pupil[2]
        focal = self._matrix @ (field * (aperture / aperture.sum())) @ self._matrix.T
        return focal.real**2 + focal.imag**2

    def _image(self, phase, added=None):
        field, aperture = np.empty(phase.shape, np.complex64), self._pupil[2]
        field.real, field.imag = np.cos(phase), np.sin(phase)
        if added is not None:
            field = np.complex64(field * (1 + added))
        return self._focus(field - (field * aperture).sum((-2, -1), keepdims=True) / aperture.sum())

    def source(self, x, y):
        """Return the image of a point source at a pixel, with a peak of 1."""
        u, v, _ = self._pupil
        dx, dy = (np.array([x, y]) - self.size // 2) / self.sampling
        return self._focus(np.exp(2j * np.pi * (dx * u + dy * v)))

    @cached_property
    def region(self):
        """The designed pixels, less the half lambda/D over which a probe's edge falls off."""
        y, x = (np.indices((self.size,) * 2) - self.size // 2) / self.sampling
        x = abs(x) if self.sides == 2 else x
        return (x >= self.inner + 0.5) & (x <= self.outer - 0.5) & (abs(y) <= self.height - 0.5)

    @cached_property
    def _probes(self):
        u, v, _ = self._pupil
        u = u - self.offset
        envelope = np.sinc((self.outer - self.inner) * u) * np.sinc(2 * self.height * v)
        turn = np.pi * (self.outer + self.inner) * u + self.carrier_phase
        waves = [turn, turn + np.pi / 2]
        shapes = envelope * (np.sin(waves) if self.sides == 2 else np.exp(1j * np.array(waves)))
        light = self._image(0 * u, 1e-3j * shapes)[:, self.region].mean(axis=1)
        return shapes * 1e-3 * np.sqrt(self.probe_contrast / light)[:, None, None]

    def _screens(self, rng, count):
        n = self.pupil_size
        cycles = np.hypot(np.fft.fftfreq(n, 1 / n)[:, None], np.fft.rfftfreq(n, 1 / n))
        shape = 1 / (1 + cycles / 6)
        shape /= np.sqrt(np.fft.irfft2(shape**2)[0, 0])
        white = rng.standard_normal((count, n, n), np.float32)
        return fft.irfft2(fft.rfft2(white) * np.float32(shape))

    def starlight(self, n_sets, seed):
        """Return noiseless frames in the order of the paper's cycle."""
        rng, count = np.random.default_rng(seed), n_sets * len(PAPER_CYCLE)
        static, kicks = self.static * self._screens(rng, 1), self._screens(rng, count)
        kicks[1:] *= np.sqrt(1 - self.memory**2)
        for before, now in pairwise(kicks):
            now += self.memory * before
        phase = np.float32(static + self.moving * kicks)
        one, two = self._probes
        pushes = np.repeat([0 * one, one, -one, two, -two], 2, axis=0)
        sets = phase.reshape(n_sets, *pushes.shape)
        if self.sides == 2:
            frames = [self._image(each + np.float32(pushes)) for each in sets]
        else:
            frames = [self._image(each, np.complex64(1j * pushes)) for each in sets]
        return np.concatenate(frames)
