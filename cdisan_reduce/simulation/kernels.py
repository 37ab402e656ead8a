"""The simulator's inner loops.

Random numbers are a hash of (key, frame, pixel), so a frame does not depend on how frames are
batched. Every draw is branch-free single-precision arithmetic, which the compiler vectorises;
library calls for the logarithm or the sine would prevent that.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic
from numpy import float32 as f32
from numpy import uint64 as u64
from numpy.typing import NDArray

from ..jit import compiled

# Floating-point sums keep their order: the Poisson draw relies on repeating one exactly.
_FAST: dict[str, Any] = {"fastmath": {"contract", "nnan", "ninf"}, "error_model": "numpy"}
_inline = njit(inline="always", **_FAST)
_kernel: Any = partial(compiled, **_FAST)

# Below this mean a Poisson draw inverts the exact distribution, cut where its tail is 1e-7.
_FEW_PHOTONS = 6.0
_TERMS = 23
_BITS_OF_ROOT_HALF = 0x3F3504F3


@intrinsic
def _bits(context: Any, value: Any) -> Any:
    """Reinterpret a float32 as an int32."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.int32))

    return types.int32(types.float32), build


@_inline
def _hash(key: u64, index: int) -> u64:
    """Return number `index` of the SplitMix64 stream (Steele et al. 2014) that starts at `key`."""
    z = key + u64(index) * u64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@_inline
def _log(x: f32) -> f32:
    """Return the logarithm of a positive number, from its exponent and the series of artanh."""
    shifted = np.int32(_bits(x) - _BITS_OF_ROOT_HALF)  # type: ignore[call-arg]
    mantissa = f32(np.int32((shifted & 0x7FFFFF) + (_BITS_OF_ROOT_HALF & 0x7FFFFF)))
    # Bit 23 of the sum says whether the mantissa is above 1, where its steps are twice as large.
    m = (
        mantissa * f32(2.0**-23)
        if mantissa >= f32(2.0**23)
        else mantissa * f32(2.0**-24) + f32(0.5)
    )
    t = (m - f32(1)) / (m + f32(1))
    s = t * t
    series = t * (f32(2) + s * (f32(2 / 3) + s * (f32(2 / 5) + s * f32(2 / 7))))
    return series + f32(np.int32(shifted >> 23)) * f32(math.log(2))


@_inline
def _direction(bits: u64) -> tuple[f32, f32]:
    """Return the cosine and sine of a uniform angle, from the lowest 16 bits."""
    x = (f32(np.int32(bits & u64(0xFFFF))) - f32(32767.5)) * f32(math.pi / 65536)
    s = x * x
    sin = x * (
        f32(1) + s * (f32(-1 / 6) + s * (f32(1 / 120) + s * (f32(-1 / 5040) + s * f32(1 / 362880))))
    )
    cos = f32(1) + s * (
        f32(-1 / 2)
        + s * (f32(1 / 24) + s * (f32(-1 / 720) + s * (f32(1 / 40320) + s * f32(-1 / 3628800))))
    )
    return cos * cos - sin * sin, f32(2) * sin * cos


@_inline
def _normals(bits: u64) -> tuple[f32, f32]:
    """Return two independent normal draws (Box-Muller, to 5.8 sigma) from the lowest 40 bits."""
    uniform = f32(np.int32((bits >> u64(16)) & u64(0xFFFFFF)) + np.int32(1)) * f32(2.0**-24)
    radius = np.sqrt(np.abs(f32(2) * _log(uniform)))
    cos, sin = _direction(bits)
    return radius * cos, radius * sin


@_inline
def _few_photons(mean: f32, uniform: f32) -> f32:
    """Invert the Poisson distribution. Dividing by the terms' own sum leaves no stray tail."""
    tiny = f32(1e-15)  # keeps the terms clear of denormal numbers, which are slow
    term = total = f32(1)
    for k in range(1, _TERMS):
        term = term * (mean * f32(1 / k)) + tiny
        total += term
    target = uniform * total
    count = f32(0)
    term = total = f32(1)
    for k in range(1, _TERMS):
        count += f32(1) if target > total else f32(0)
        term = term * (mean * f32(1 / k)) + tiny
        total += term
    return count


@_inline
def _many_photons(mean: f32, z: f32) -> f32:
    """Map a normal draw to a Poisson one, by the quantile's expansion in 1/sqrt(mean)."""
    root = np.sqrt(mean)
    small = f32(1) / root
    s = z * z
    third = z * (f32(-1 / 36) + s * f32(-1 / 72))
    fourth = f32(-8 / 405) + s * (f32(7 / 810) + s * f32(1 / 270))
    excess = root * z + f32(1 / 3) + s * f32(1 / 6) + small * (third + small * fourth)
    return max(np.floor(mean + excess), f32(0))


@_kernel
def add_noise(
    pixels: NDArray[f32], key: u64, first: int, photon_noise: bool, read_noise: f32
) -> None:
    """Turn expected photons into a noisy reading, in place, with draws number `first` onwards."""
    if not photon_noise:
        for i in range(len(pixels)):
            pixels[i] += read_noise * _normals(_hash(key, first + i))[1]
        return
    for i in range(len(pixels)):
        bits = _hash(key, first + i)
        z, read = _normals(bits)
        uniform = (f32(np.int32(bits >> u64(41))) + f32(0.5)) * f32(2.0**-23)
        mean = pixels[i]
        few = _few_photons(min(mean, f32(_FEW_PHOTONS)), uniform)
        many = _many_photons(max(mean, f32(_FEW_PHOTONS)), z)
        pixels[i] = (few if mean < f32(_FEW_PHOTONS) else many) + read_noise * read


@_kernel
def expose(
    frames: NDArray[f32],
    fields: NDArray[f32],
    interval: NDArray[np.int64],
    weights: NDArray[f32],
    maps: NDArray[f32],
    key: u64,
    first: int,
    photon_noise: bool,
    read_noise: f32,
) -> None:
    """Fill `frames` (frames, pixels) with photons; the first is frame `first` of the recording.

    `fields` is (knots, real and imaginary part, pixels). Frame ``n`` lies between the knots
    ``interval[n]`` and the next. ``weights[n]`` holds their two weights and the real and imaginary
    part of the probe. `maps` holds the probe's amplitude, the incoherent light, and the real and
    imaginary part of the static field.
    """
    size = frames.shape[1]
    probe, light, static_re, static_im = maps[0], maps[1], maps[2], maps[3]
    for n in range(len(frames)):
        frame, k = frames[n], interval[n]
        old_re, old_im = fields[k, 0], fields[k, 1]
        new_re, new_im = fields[k + 1, 0], fields[k + 1, 1]
        old, new, along, across = weights[n, 0], weights[n, 1], weights[n, 2], weights[n, 3]
        for i in range(size):
            re = old * old_re[i] + new * new_re[i] + static_re[i] + along * probe[i]
            im = old * old_im[i] + new * new_im[i] + static_im[i] + across * probe[i]
            frame[i] = re * re + im * im + light[i]
        if photon_noise or read_noise > 0:
            add_noise(frame, key, (first + n) * size, photon_noise, read_noise)


@_kernel
def random_spectrum(spectrum: NDArray[f32], amplitude: NDArray[f32], key: u64, first: int) -> None:
    """Fill `spectrum` (real and imaginary parts in turn) with `amplitude` at random arguments."""
    for i in range(len(amplitude)):
        cos, sin = _direction(_hash(key, first + i))
        spectrum[2 * i] = amplitude[i] * cos
        spectrum[2 * i + 1] = amplitude[i] * sin
