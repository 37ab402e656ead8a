"""Point-spread functions with a peak of 1, at any fraction of a pixel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage, special

from ..errors import InputError
from ..geometry import Floats, window

MODELS = ("airy", "gaussian")

AIRY_FWHM = 3.2326798966  # The pattern (2 J1(z) / z)^2 is above half its peak over this range of z.
_ORDER = 5  # This is the highest order of spline that SciPy has.
_LEAST_SIGMA = 6  # Noise does not reach this in a million pixels.


def airy(dx: Floats, dy: Floats, fwhm: float) -> Floats:
    """Return the pattern of a clear circular pupil."""
    z = np.maximum(np.hypot(dx, dy) * (AIRY_FWHM / fwhm), 1e-9)
    return (2 * special.j1(z) / z) ** 2


def gaussian(dx: Floats, dy: Floats, fwhm: float) -> Floats:
    """Return a round Gaussian."""
    return np.exp2(-4 * (dx**2 + dy**2) / fwhm**2)


@dataclass(frozen=True)
class Psf:
    """A profile as a function of the offset from its centre.

    Attributes
    ----------
    profile : callable
        Of x and y offsets in pixels. Its peak is 1.
    fwhm : float
        In pixels.
    reach : float
        The offset beyond which the profile is taken for zero.
    peak, center, shape
        For a measured PSF, its height, its x and y, and the shape of the image it came from.
    """

    profile: Callable[[Floats, Floats], Floats]
    fwhm: float
    reach: float
    peak: float | None = None
    center: tuple[float, float] | None = None
    shape: tuple[int, ...] | None = None

    def add(self, image: Floats, x: float, y: float, height: float) -> None:
        """Add one source to `image`, in place."""
        part = window(image.shape, x, y, self.reach)
        rows, columns = np.mgrid[part]
        image[part] += height * self.profile(columns - x, rows - y)


def model_psf(name: str, fwhm: float) -> Psf:
    """Return an Airy or Gaussian PSF."""
    if name == "airy":
        return Psf(partial(airy, fwhm=fwhm), fwhm, 30 * fwhm)
    if name == "gaussian":
        return Psf(partial(gaussian, fwhm=fwhm), fwhm, 3 * fwhm)
    raise InputError(f"there is no PSF model {name!r}", "Give an image, 'airy' or 'gaussian'")


def _sample(spline: Floats, x: float, y: float, dx: Floats, dy: Floats) -> Floats:
    rows, columns = np.broadcast_arrays(y + dy, x + dx)
    values = ndimage.map_coordinates(
        spline, [rows, columns], order=_ORDER, prefilter=False, mode="reflect"
    )
    ny, nx = spline.shape
    inside = (np.abs(rows - (ny - 1) / 2) <= ny / 2) & (np.abs(columns - (nx - 1) / 2) <= nx / 2)
    return values * inside


def _no_peak(why: str) -> InputError:
    return InputError(
        f"the PSF has no peak: {why}", "Give a dark-subtracted image of the unocculted star"
    )


def border_of(image: Floats) -> Floats:
    """Return the finite pixels on the edge of an image."""
    edge = np.concatenate([image[0], image[-1], image[1:-1, 0], image[1:-1, -1]])
    return edge[np.isfinite(edge)] if np.isfinite(edge).any() else np.zeros(1)


def _core(image: Floats) -> tuple[int, int, float]:
    """Return the row and column of the star, and the rough radius of its half maximum."""
    border = border_of(image)
    level = float(np.median(border))
    # The median keeps a hot pixel from passing for the star.
    smooth = ndimage.median_filter(image, 3) + 1e-6 * image
    row, column = map(int, np.unravel_index(np.argmax(smooth), image.shape))
    height = image[window(image.shape, column, row, 1)].max()
    if height <= 0 or height - level <= max(_LEAST_SIGMA * mad_std(border), 0.5 * abs(level)):
        raise _no_peak("nothing stands out from the background")
    labels, _ = ndimage.label(image >= min(height / 2, image[row, column]))
    core = labels == labels[row, column]
    if core.sum() > core[1:-1, 1:-1].sum():
        raise _no_peak("its brightest part reaches the edge of the image")
    return row, column, float(np.sqrt(core.sum() / np.pi))


def measured_psf(image: Any) -> Psf:
    """Centre and normalise an image of the star, of any size, odd or even."""
    data = np.array(getattr(image, "data", image) if hasattr(image, "wcs") else image, float)
    if data.ndim != 2 or min(data.shape) < 3:
        raise InputError(f"the PSF has shape {data.shape}", "Give a 2-D image of the star")
    bad = ~np.isfinite(data) | (getattr(image, "mask", None) is not None and image.mask)
    if bad.all():
        raise _no_peak("it has no finite pixel")
    if bad.any():
        kept = np.where(bad, 0, data)
        near = ndimage.gaussian_filter(1.0 - bad, 0.5)
        data = np.where(bad, ndimage.gaussian_filter(kept, 0.5) / np.maximum(near, 1e-6), kept)
    row, column, radius = _core(data)
    spline = ndimage.spline_filter(data, _ORDER, mode="reflect")
    offsets, step = np.linspace(-2 * radius - 1, 2 * radius + 1, 121, retstep=True)
    dx, dy = np.meshgrid(offsets, offsets)
    fine = _sample(spline, column, row, dx, dy)
    above = np.maximum(fine - fine.max() / 2, 0)
    x, y = (float(np.average(d, weights=above)) + at for d, at in ((dx, column), (dy, row)))
    peak = float(_sample(spline, x, y, dx / 8, dy / 8).max())
    fwhm = 2 * float(step * np.sqrt(np.sum(fine > peak / 2) / np.pi))
    profile = partial(_sample, spline / peak, x, y)
    return Psf(profile, fwhm, max(data.shape), peak, (x, y), data.shape)


def as_psf(psf: Any, fwhm: float | None) -> Psf:
    """Return the PSF that an image or a model's name stands for."""
    if isinstance(psf, Psf):
        return psf
    if not isinstance(psf, str):
        return measured_psf(psf)
    if fwhm is None:
        raise InputError("a PSF model needs a width", "Give `fwhm`, in pixels")
    if not 1 <= fwhm < 1e3:
        raise InputError(f"the FWHM is {fwhm:g}", "Give it in pixels, 1 or more")
    return model_psf(psf.lower(), fwhm)
