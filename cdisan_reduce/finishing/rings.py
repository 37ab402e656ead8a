"""The S/N map."""

from collections.abc import Iterable

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import NDArray

from ..geometry import Point, window
from ..headers import record_step
from ..instrument.star import Star
from .apertures import Apertures
from .image import ImageLike, Planes, as_ccd, build, header_of, names_its_file
from .noise import smooth_variance
from .star import describe_star

ZONE = 1.25
"""How far from a known source, in FWHM, an aperture is not counted as noise."""


def apertures_for(ccd: CCDData, planes: Planes, star: Star, weighted: bool) -> Apertures:
    """Set up the apertures of an image.

    A variance that was measured on the data's own scatter is no model of the noise: it rises on
    a source. It is not used as a weight.
    """
    variance = np.ones(ccd.shape)
    if weighted and planes.variance is not None and ccd.meta.get("VARFROM") != "scatter":
        # An aperture already averages several pixels, and noise changes from speckle to speckle.
        variance = 0.7 * planes.variance + 0.3 * smooth_variance(planes.variance, planes.good)
    return Apertures(planes.good, variance, star.center, star.width)


def zones(shape: tuple[int, ...], positions: Iterable[Point], radius: float) -> NDArray[np.int32]:
    """Label the pixels within `radius` of each position with the nearest one's number, from 1."""
    owners, nearest = np.zeros(shape, np.int32), np.full(shape, radius)
    for number, (x, y) in enumerate(positions, 1):
        part = window(shape, x, y, radius)
        rows, columns = np.ogrid[part]
        distance = np.hypot(columns - x, rows - y)
        owners[part][distance <= nearest[part]] = number
        nearest[part] = np.minimum(nearest[part], distance)
    return owners


@names_its_file
def snr_map(
    image: ImageLike,
    *,
    fwhm: float | u.Quantity | None = None,
    center: Point | None = None,
    exclude: Iterable[Point] = (),
    weighted: bool = True,
) -> CCDData:
    """Map the S/N of an aperture against the others at its separation (Mawet et al. 2014).

    Only unmasked apertures count, so rings may be partial. Under Gaussian noise the value
    follows Student's t, with one degree of freedom fewer than there are other apertures.

    Parameters
    ----------
    image : CCDData, Reduction, path or array
        The image. Of a Reduction, the best one.
    fwhm : float or Quantity, optional
        The diameter of an aperture, in pixels or as an angle. By default the card ``FWHM``.
    center : pair of float, optional
        The star's x and y. By default from ``STARX`` and ``STARY``, the WCS or the middle pixel.
    exclude : iterable of pairs, optional
        The x and y of known sources, which then do not count as noise elsewhere on their rings.
    weighted : bool
        Whether to allow for the image's variance changing along a ring.

    Returns
    -------
    CCDData
        Masked within one FWHM of the star, and where a ring has fewer than three other apertures.

    Examples
    --------
    >>> image = 1e-7 * np.random.default_rng(0).standard_normal((64, 64))
    >>> snr = snr_map(image, fwhm=3)
    >>> bool(snr.mask[32, 32]), bool(abs(snr.data[32, 55]) < 5)
    (True, True)
    """
    ccd = as_ccd(image)
    planes, star = Planes.of(ccd), describe_star(ccd, fwhm, center, psf_peak=1)
    apertures, width = apertures_for(ccd, planes, star, weighted), star.width
    sources = [(float(x), float(y)) for x, y in exclude]
    rows, columns = np.nonzero(planes.good)
    owners = zones(ccd.shape, sources, ZONE * width)
    snr = np.full(ccd.shape, np.nan)
    snr[planes.good] = apertures.measure(planes.data, columns, rows, owners=owners).snr
    header = header_of(ccd)
    header["CDISPROD"] = "snr"
    excluded = [f"({x:.1f}, {y:.1f})" for x, y in sources] or None
    record_step(
        header, "S/N map", fwhm=width, center=apertures.center, exclude=excluded, weighted=weighted
    )
    unit = u.dimensionless_unscaled
    return build(snr, ~np.isnan(snr), None, ccd.flags, unit=unit, wcs=ccd.wcs, header=header)
