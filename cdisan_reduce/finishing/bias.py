"""Removing a smooth surface from an image."""

import logging

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import NDArray

from ..geometry import Point
from ..headers import record_step
from .bias_model import AROUND_THE_STAR, bias_model
from .image import (
    ImageLike,
    Planes,
    as_ccd,
    build,
    header_of,
    names_its_file,
    star_center,
    variance_of,
)

log = logging.getLogger(__name__)


@names_its_file
def remove_bias(
    image: ImageLike,
    *,
    method: str = "auto",
    regions: NDArray | None = None,
    fwhm: float | u.Quantity | None = None,
    center: Point | None = None,
    degree: int | None = None,
    box: int | None = None,
) -> CCDData:
    """Subtract a smooth surface, fitted to the unmasked pixels with the sources left out.

    The fit is weighted by the smoothed variance. A smooth disc is removed with the bias.

    Parameters
    ----------
    image : CCDData, Reduction, path or array
        The image, which is not changed. Of a Reduction, the best one.
    method : {"auto", "median", "poly", "mesh", "radial"}
        A constant (the paper's), a polynomial, a photutils mesh over a polynomial, or a profile
        around the star. ``"auto"`` is a polynomial plus a profile. Each has as many terms as
        the data call for.
    regions : ndarray of int, optional
        A label for each pixel. Each region gets its own surface, and label 0 none. By default,
        the regions are the separate unmasked patches.
    fwhm : float or Quantity, optional
        The width of a point source, in pixels or as an angle. By default the card ``FWHM``, or
        else 3 pixels.
    center : pair of float, optional
        The star's x and y. By default from ``STARX`` and ``STARY``, the WCS or the middle pixel.
    degree : int, optional
        Fixes the degree of the polynomial.
    box : int, optional
        The side of the mesh's boxes in pixels. By default four times `fwhm`.

    Returns
    -------
    CCDData
        The image less the surface, so that the surface is ``image.data - result.data``. Masked
        pixels keep their values. The variance includes that of the fit; if the image had none,
        it is estimated from the local scatter.

    Examples
    --------
    >>> slope = np.indices((64, 64))[1] + np.random.default_rng(0).standard_normal((64, 64))
    >>> print(f"{slope.std():.0f} {remove_bias(slope, fwhm=3).data.std():.0f}")
    18 1
    """
    ccd = as_ccd(image)
    center = star_center(ccd, center) if method in AROUND_THE_STAR else None
    model = bias_model(
        ccd, method, fwhm=fwhm, center=center, degree=degree, box=box, regions=regions
    )
    planes = Planes.of(ccd)
    surface, variance, shapes = model.fit(planes)
    if not planes.good.any():
        log.warning("Every pixel is masked, so there is no surface to remove.")
    elif model.regions is not None and (left := np.sum(planes.good & (model.regions == 0))):
        log.warning("%d unmasked pixels are in no region (label 0), and stay as they are.", left)
    header = header_of(ccd)
    if (before := variance_of(ccd)) is not None:
        variance = np.where(planes.good, variance, before)
    elif ccd.uncertainty is None:
        log.info("The image has no variance, so one is estimated from its local scatter.")
        header["VARFROM"] = ("scatter", "the variance is measured on the data")
    else:
        variance = np.zeros(ccd.shape)
    for name in ("BIASDEG", "BIASBOX"):
        header.remove(name, ignore_missing=True)
    header["BIASMETH"] = (method, "smooth surface removed")
    header["BIASFWHM"] = (model.fwhm, "[pixel] width of the sources left out of it")
    header["BIASREG"] = (regions is not None, "it was fitted in the user's regions")
    if model.degree is not None:
        header["BIASDEG"] = (model.degree, "its fixed degree")
    if model.box is not None:
        header["BIASBOX"] = (model.box, "[pixel] side of its boxes")
    fits = "; ".join(filter(None, shapes[:12])) or None
    record_step(header, "debias", method=method, center=model.center, regions=regions, fits=fits)
    log.info("Removed a surface (%s) from %d region(s).", fits or method, len(shapes))
    data = ccd.data - surface
    return build(data, planes.good, variance, ccd.flags, unit=ccd.unit, wcs=ccd.wcs, header=header)
