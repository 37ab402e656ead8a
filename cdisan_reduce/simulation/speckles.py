"""Speckle fields behind a perfect coronagraph, as in section 3 of Nishikawa (2022)."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .kernels import random_spectrum

# The paper's spectrum is flat out to 80 pixels of a 256-pixel array, and its window starts 11 rows
# above the axis, so that it holds no two pixels that mirror each other.
_FLAT_FRACTION = 80 / 256
_FIRST_ROW = 11


class Speckles:
    """Independent speckle fields, each fixed by its number.

    The array is the smallest whose flat spectrum covers the window: for 100 x 50 pixels at two
    pixels per lambda/D, the paper's 256 with a pupil of 128.

    Parameters
    ----------
    shape : tuple of int
        The window (ny, nx).
    contrast : float
        The raw contrast C. The phase has an SD of 10 sqrt(C) waves.
    sampling : float
        Pixels per lambda/D.
    key : numpy.uint64
        Chooses the series of fields.
    """

    def __init__(self, shape: tuple[int, int], contrast: float, sampling: float, key: np.uint64):
        ny, nx = shape
        reach = math.hypot(nx // 2, _FIRST_ROW + ny - 1) / _FLAT_FRACTION
        self.size = size = 16 * fft.next_fast_len(
            math.ceil(max(reach, 8 * sampling) / 16), real=True
        )
        self._key = key
        self._phase_sd = 2 * math.pi * 10 * math.sqrt(contrast)
        self._rows = slice(_FIRST_ROW, _FIRST_ROW + ny)
        self._columns = np.arange(nx) - nx // 2

        radius = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size)) / _FLAT_FRACTION
        amplitude = np.maximum(radius, 1) ** -2.0
        amplitude[:: size // 2, :: size // 2] = 0  # their own mirror images: no argument to draw
        self._amplitude = amplitude.astype(np.float32)

        width = math.ceil(size / sampling)
        offset = np.arange(width) - (width - 1) / 2
        self._pupil = (np.hypot(offset[:, None], offset) <= size / sampling / 2).astype(np.float32)
        self._area = self._pupil.sum()

    def phase(self, number: int) -> NDArray[np.float32]:
        """Return wave-front error `number` in radians, on the square around the pupil."""
        amplitude, half, width = self._amplitude, self.size // 2, len(self._pupil)
        spectrum = np.empty(amplitude.shape, np.complex64)
        random_spectrum(
            spectrum.view(np.float32).ravel(), amplitude.ravel(), self._key, number * amplitude.size
        )
        spectrum[half + 1 :, ::half] = spectrum[half - 1 : 0 : -1, ::half].conj()
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[:width]
        phase = fft.irfft(rows, axis=1)[:, :width] * self._pupil
        variance = np.square(phase).sum() / self._area - (phase.sum() / self._area) ** 2
        phase *= self._phase_sd / math.sqrt(variance)
        return phase

    def field(self, number: int) -> NDArray[np.complex64]:
        """Return the focal-plane field of wave front `number`, with a mean intensity of 1."""
        phase = self.phase(number)
        # exp(i phase) - 1, written so that single precision holds at a contrast of 1e-9 and below.
        residual = np.empty(phase.shape, np.complex64)
        loss = 2 * np.square(np.sin(phase / 2))
        # The mean loss is the same for every wave front, and gives Airy rings. Interpolating
        # between fields would make them flicker, as interpolating between wave fronts does not.
        residual.real = self._pupil * (loss.sum() / self._area) - loss
        residual.imag = np.sin(phase)
        rows = fft.fft(residual, self.size, axis=0)[self._rows]
        field = fft.fft(rows, self.size, axis=1).take(self._columns, axis=1)
        field *= 1 / math.sqrt(2 * np.square(field.view(np.float32)).mean(dtype=np.float64))
        return field
