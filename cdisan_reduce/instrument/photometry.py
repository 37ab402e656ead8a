"""The image of the unocculted star, and the peak that turns counts into contrast."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.stats import mad_std
from numpy.typing import NDArray

from ..errors import InputError
from ..io.cards import Cards, Header, number, same_exposure, value
from .darks import Darks
from .psf import Psf, border_of, measured_psf
from .stacks import Frames, Notes, average

log = logging.getLogger(__name__)

_NEGLIGIBLE = 1e-4  # A pedestal below this share of the peak is left alone.
_NOTABLE = 0.01  # An uneven edge above this share of the peak is reported.
_EVEN = 10  # Diffracted light varies along the edge by more than a tenth of its level.
_MOST_EQUAL = 4  # A star centred on a corner has four brightest pixels; more are clipped.
_SAMPLED_FWHM = 1.8  # A star narrower than this many pixels cannot be interpolated.
_BETWEEN_PIXELS = 1.005  # The spline itself overshoots a centred star by less.
_PEAKS_AGREE = 0.02


def less_dark(psf: NDArray, first: Frames, darks: Darks) -> tuple[NDArray, bool]:
    """Subtract the dark from a PSF that lies on its pedestal, and tell whether it did."""
    dark = None if first.dark_subtracted else darks.under(first.readout, "PSF")
    if dark is None:
        return psf, False
    level, pedestal = np.median(border_of(psf)), np.median(border_of(dark))
    if abs(level - pedestal) >= abs(level):
        return psf, False
    log.info("The PSF lies on the dark's pedestal, so the dark was subtracted.")
    return psf - dark, True


def _less_pedestal(psf: NDArray, notes: Notes) -> NDArray:
    edge = border_of(psf)
    level, scatter = float(np.median(edge)), mad_std(edge)
    peak = np.nanmax(psf) - level
    if abs(level) > max(_NEGLIGIBLE * peak, _EVEN * scatter):
        notes.add(f"The PSF lies on an even pedestal of {level:.6g}, which was subtracted.")
        return psf - level
    if abs(level) > max(_NOTABLE * peak, scatter):
        notes.add(
            f"The edge of the PSF is at {level:.6g}, which was taken as starlight. "
            "If it is a pedestal, subtract it first or give `psf_peak`."
        )
    return psf


def psf_image(stack: Sequence[Frames], darks: Darks, flat: NDArray | None, bad: NDArray) -> NDArray:
    """Return the unocculted star as it would be in one calibrated science frame."""
    first, notes = stack[0], darks.notes
    if len({frames.readout.exposure for frames in stack}) > 1:
        raise InputError("the PSF files differ in exposure time", "Give those of one exposure")
    psf = average(stack, darks.unit)
    if whole := psf.shape == bad.shape:
        psf[bad] = np.nan
    if not np.isfinite(psf).any():
        raise InputError("the PSF has no usable pixel", "Give another PSF", first.path)
    top = np.nanmax(psf)
    if first.raw and (top == 2**16 - 1 or _MOST_EQUAL < np.sum(psf == top) < psf.size):
        notes.add("The PSF looks saturated: its peak is then too low, and contrasts too high.")
    psf, had_dark = less_dark(psf, first, darks)
    psf = _less_pedestal(psf, notes)
    if flat is not None and whole and (first.raw or had_dark):
        psf = psf / flat
    if not np.nanmax(psf) > 0:
        raise InputError("the PSF shows no star", "Give an unocculted image", first.path)
    y, x = np.unravel_index(np.nanargmax(psf), psf.shape)
    if np.isnan(psf[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]).any():
        notes.add("A bad pixel touches the PSF's brightest one, so its peak may be too low.")
    own, wanted = first.readout.exposure, darks.science.exposure
    if own and wanted and not same_exposure(own, wanted):
        psf = psf * wanted / own
        notes.add(f"The PSF was scaled from its exposure, {own:g} s, to the frames', {wanted:g} s.")
    return np.nan_to_num(psf)


def measure(psf: NDArray, notes: Notes) -> tuple[Psf | None, float]:
    """Return the shape of the star in an image, if it can be measured, and its peak."""
    brightest = float(psf.max())
    try:
        star = measured_psf(psf)
    except InputError as error:
        notes.add(f"Only the brightest pixel of the PSF can be used, because {error.cause}.")
        return None, brightest
    if star.peak and star.fwhm > _SAMPLED_FWHM and star.peak > _BETWEEN_PIXELS * brightest:
        log.info("The star lies between pixels: its peak is %.6g, not %.6g.", star.peak, brightest)
        return star, star.peak
    return star, brightest


def star_peak(
    given: Any, header: Header, cards: Cards, measured: float | None, notes: Notes
) -> float | None:
    """Return the peak that is `given`, else that of the frames' card, else the one `measured`.

    The card comes before the PSF because the observer may have allowed for an attenuator in it.
    """
    if given is not None:
        return given
    card = number(header, cards.psf_peak) or 0
    if card <= 0:
        if (text := value(header, cards.psf_peak)) is not None:
            notes.add(f"The header's PSF peak, {text!r}, is not a positive number; it is ignored.")
        return measured
    if measured is not None and abs(measured / card - 1) > _PEAKS_AGREE:
        notes.add(
            f"The PSF's peak is {measured:.6g}, but the frames' header says {card:.6g}, which is "
            "used. The PSF gives only the shape; give `psf_peak` to set the height."
        )
    return card
