"""What is known of the star: its PSF and its peak."""

import logging
from dataclasses import dataclass
from typing import Any

import astropy.units as u
from astropy.nddata import CCDData

from ..instrument.psf import Psf, as_psf, measured_psf
from .image import card, positive, psf_width

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Star:
    """The star's width, its PSF if that is known, and the pixel value of a contrast of 1."""

    fwhm: float
    psf: Psf | None
    peak: float
    unit: u.UnitBase | None
    notes: tuple[str, ...]

    @property
    def shape(self) -> Psf:
        """The PSF, or else an Airy pattern."""
        return self.psf or as_psf("airy", self.fwhm)


def describe_star(ccd: CCDData, fwhm: Any, psf: Any, psf_peak: Any) -> Star:
    """Gather what the options and the header say about the star."""
    shape = None if psf is None or isinstance(psf, str) else measured_psf(psf)
    width = psf_width(ccd, shape.fwhm if shape and fwhm is None else fwhm)
    if isinstance(psf, str):
        shape = as_psf(psf, width)
    if psf_peak is not None:
        return Star(width, shape, positive(psf_peak, "the PSF's peak", ccd.unit), None, ())
    if ccd.unit.is_equivalent(u.one):
        return Star(width, shape, u.one.to(ccd.unit), None, ())
    if peak := card(ccd, "PSFPEAK") or (shape and shape.peak):
        return Star(width, shape, positive(peak, "PSFPEAK"), None, ())
    note = (
        f"The star's peak is not known, so 'contrast' is in {ccd.unit}. Give --psf-peak or --psf."
    )
    log.warning(note)
    return Star(width, shape, 1.0, ccd.unit, (note,))
