"""Images with known planets, and the S/N of Mawet et al. (2014) written out plainly."""

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.wcs import WCS
from scipy.special import j1


def spot(shape, x, y, fwhm, kind="airy"):
    rows, columns = np.indices(shape)
    radius = np.hypot(columns - x, rows - y)
    if kind == "gaussian":
        return np.exp(-0.5 * (radius * 2.354820045 / fwhm) ** 2)
    z = np.pi * radius * 1.028993969962188 / fwhm + 1e-12
    return (2 * j1(z) / z) ** 2


def noise(rng, shape, fwhm=None):
    """Unit noise: white, or with the grain of speckles of this FWHM."""
    white = rng.standard_normal(shape)
    if fwhm is None:
        return white
    frequency = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    q = np.minimum(frequency * fwhm / 1.029, 1)
    amplitude = np.sqrt(np.arccos(q) - q * np.sqrt(1 - q**2))
    return np.fft.ifft2(np.fft.fft2(white) * amplitude).real / np.sqrt(np.mean(amplitude**2))


def image(data, variance=None, mask=None, wcs=None, unit="", **cards):
    uncertainty = None
    if variance is not None:
        uncertainty = VarianceUncertainty(variance * np.ones(np.shape(data)))
    return CCDData(data, unit=unit, uncertainty=uncertainty, mask=mask, wcs=wcs, meta=cards)


def tangent_wcs(center, turn=0.0, mirrored=False, scale=0.01):
    """With no turn, north is up and east left (right, if mirrored). `scale` is in arcseconds."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval, wcs.wcs.crpix = [86.8, -51.1], np.add(center, 1)
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    flip = np.diag([1 if mirrored else -1, 1])
    wcs.wcs.cd = scale / 3600 * flip @ np.array([[cos, -sin], [sin, cos]])
    wcs.wcs.set()
    return wcs


def mawet_snr(data, x, y, center, fwhm, mask=None):
    """Return the S/N, and how many other apertures are mostly unmasked."""
    from photutils.aperture import CircularAperture, aperture_photometry

    radius = np.hypot(x - center[0], y - center[1])
    step = 2 * np.arcsin(fwhm / 2 / radius)
    angles = np.arctan2(y - center[1], x - center[0]) - step * np.arange(int(2 * np.pi / step))
    places = center + radius * np.c_[np.cos(angles), np.sin(angles)]
    apertures = CircularAperture(places, fwhm / 2)
    sums = np.array(aperture_photometry(data, apertures, mask=mask)["aperture_sum"])
    cover = apertures.area_overlap(data, mask=mask) / apertures.area
    source, *rest = sums[cover > 0.6] / cover[cover > 0.6]
    spread = np.std(rest, ddof=1) * np.sqrt(1 + 1 / len(rest))
    return (source - np.mean(rest)) / spread, len(rest)
