"""The star of a finished image: its place, its PSF, and the pixel value of a contrast of 1."""

import logging
import os
from dataclasses import dataclass
from typing import Any

import astropy.units as u
from astropy.nddata import CCDData

from ..errors import InputError, about
from ..instrument.psf import MODELS, Psf, as_psf, measured_psf
from ..instrument.star import Star, find_star
from ..io.cards import number
from ..io.products import read_array
from .image import positive

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScaledStar(Star):
    """A star with its `peak` in an image's unit.

    If that is not known it is 1, `unit` is the image's, and `notes` says so.
    """

    peak: float
    unit: u.UnitBase | None = None
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> Psf:
        """The PSF, or else an Airy pattern."""
        return self.psf or as_psf("airy", self.width)


def _measured(psf: Any) -> Psf | None:
    """Return the PSF of an image or a file, or None for the name of a model."""
    if psf is None or (isinstance(psf, str) and psf.lower() in MODELS and not os.path.isfile(psf)):
        return None
    with about(psf):
        if isinstance(psf, str | os.PathLike):
            psf = read_array(psf, what="PSF")[0]
            psf = psf.mean(axis=0) if psf.ndim == 3 else psf
        return measured_psf(psf)


def describe_star(
    ccd: CCDData, fwhm: Any, center: Any, psf: Any = None, psf_peak: Any = None
) -> ScaledStar:
    """Gather what the options and the header say about the star, whose width must be known."""
    shape = _measured(psf)
    star = find_star(ccd.meta, ccd.wcs, ccd.shape, center=center, fwhm=fwhm, psf=shape)
    if star.fwhm is None:
        raise InputError("the width of the PSF is not known", "Give `fwhm` or `psf`")
    log.info("The star is taken to be at %g,%g, from %s.", *star.center, star.source)
    if shape is None and psf is not None:
        shape = as_psf(psf, star.fwhm)
    known = star.center, star.source, star.fwhm, shape
    if psf_peak is not None:
        return ScaledStar(*known, positive(psf_peak, "`psf_peak`", ccd.unit))
    if ccd.unit.is_equivalent(u.one):
        return ScaledStar(*known, u.one.to(ccd.unit))
    if peak := number(ccd.meta, "PSFPEAK") or (shape and shape.peak):
        return ScaledStar(*known, positive(peak, "PSFPEAK"))
    note = (
        f"The star's peak is not known, so contrasts are in {ccd.unit}. Give `psf_peak` or `psf`."
    )
    log.warning(note)
    return ScaledStar(*known, 1.0, ccd.unit, (note,))
