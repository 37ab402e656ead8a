"""The image of the unocculted star, and the peak that turns counts into contrast."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.stats import mad_std
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..geometry import window
from ..io.cards import Cards, Header, number, same_exposure, value
from .attenuation import attenuators, optical_density
from .averaging import average
from .darks import Darks
from .detector import conversion, is_ceiling, saturation_card
from .flats import LEAST_RESPONSE, Flat
from .kinds import target_key
from .psf import Psf, border_of, measured_psf
from .readout import Readout
from .spikes import without_spikes
from .stacks import Frames, Notes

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
    dark = None if first.dark_subtracted else darks.under(first.readout, first.kind)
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


def check_saturation(stack: Sequence[Frames], limit: float | None, notes: Notes) -> None:
    """Warn if raw frames of the unocculted star reach the `limit`, or the header's, or are flat."""
    first = stack[0]
    if value(first.header, "CDISPROD") or first.dark_subtracted:
        return
    card = saturation_card(first.header, first.cards)
    limit = min(limit or np.inf, card.value if card else np.inf)
    recorded = (replace(frames, linear=None) for frames in stack)
    for chunk in (np.nan_to_num(chunk) for frames in recorded for chunk in frames.chunks()):
        # The median keeps a hot pixel from passing for the star.
        smooth = ndimage.median_filter(chunk.mean(axis=0), 3)
        row, column = np.unravel_index(np.argmax(smooth), smooth.shape)
        cores = chunk[:, *window(smooth.shape, int(column), int(row), 2)].reshape(len(chunk), -1)
        tops = cores.max(axis=1, keepdims=True)
        flat_topped = (cores == tops).sum(axis=1).max() > _MOST_EQUAL and np.ptp(smooth) > 0
        if tops.max() >= limit or (first.raw and (flat_topped or is_ceiling(tops.max()))):
            notes.add("The PSF looks saturated: its peak is then too low, and contrasts too high.")
            return


def of_this_star(
    stack: Sequence[Frames], header: Header, cards: Cards, notes: Notes
) -> list[Frames]:
    """Of several PSFs keep those that name the frames' target, and that are like the first."""
    wanted = target_key(str(value(header, cards.target) or ""))
    own = [f for f in stack if target_key(str(value(f.header, f.cards.target) or "")) == wanted]
    stack = own or stack

    def setup(frames: Frames) -> tuple[Any, ...]:
        readout = frames.readout
        return readout.exposure, readout.readings, attenuators(frames.header, frames.cards)

    if len({frames.readout.exposure for frames in stack}) > 1:
        raise InputError("the PSF files differ in exposure time", "Give those of one exposure")
    alike = [frames for frames in stack if setup(frames) == setup(stack[0])]
    if len(alike) < len(stack):
        notes.add(f"{len(stack) - len(alike)} PSF file(s) taken unlike the first were left out.")
    return alike


def _by_gain(first: Frames, header: Header, cards: Cards, science: Readout, notes: Notes) -> float:
    """Return the factor from the PSF's counts to those that the frames' gain would give."""
    own = first.readout
    if not (cause := own.difference(science, ("gain setting", "EM gain", "read mode"))):
        return 1.0
    gains = conversion(first.header, first.cards), conversion(header, cards)
    if gains[0] and gains[1] and (gains[0].value != gains[1].value or not own.other_gain(science)):
        factor = gains[0].value / gains[1].value
    elif (other := own.other_gain(science)) and science.strict:
        raise InputError(
            f"the PSF {other}, and no card says how many electrons a count is at each",
            "Give `psf_peak`, or a PSF taken at the frames' gain",
            first.path,
        )
    else:
        factor = science.count("EM gain") / own.count("EM gain") if own.reading("EM gain") else 1.0
    if factor != 1:
        notes.add(f"The PSF {cause}, so it was multiplied by {factor:.6g}.")
    return factor


def _by_density(
    first: Frames, header: Header, cards: Cards, across: float | None, notes: Notes
) -> float:
    """Return the factor that takes the PSF's attenuators out, and puts those of the frames in."""
    own, theirs = attenuators(first.header, first.cards), attenuators(header, cards)
    if own == theirs:
        return 1.0
    listed = [", ".join(map(str, each)) or "none" for each in (own, theirs)]
    differ = f"The PSF's neutral-density filter ({listed[0]}) is not the frames' ({listed[1]})"
    density, basis = optical_density(first.header, first.cards, across)
    science, _ = optical_density(header, cards, across)
    if density is None or science is None:
        notes.add(
            f"{differ}, and its density is not known, so every contrast is wrong by that factor. "
            "Give `neutral_density`."
        )
        return 1.0
    notes.add(
        f"{differ}, so an optical density of {density - science:.3f} was allowed for. "
        f"{basis}Give `neutral_density` if you know it better."
    )
    return 10 ** (density - science)


def psf_image(stack: Sequence[Frames], darks: Darks, flat: Flat | None, bad: NDArray) -> NDArray:
    """Return the unocculted star without its dark, its flat field and its bad pixels."""
    first, notes, science = stack[0], darks.notes, darks.science
    psf = average(stack, darks.unit)
    if (view := science.view(first.readout)) is not None:
        psf[bad[view]] = np.nan
    if not np.isfinite(psf).any():
        raise InputError("the PSF has no usable pixel", "Give another PSF", first.path)
    psf, had_dark = less_dark(psf, first, darks)
    psf = _less_pedestal(psf, notes)
    response = flat.on(first.readout) if flat and (first.raw or had_dark) else None
    if response is not None:
        psf = psf / np.where(response > LEAST_RESPONSE, response, np.nan)
    if not np.nanmax(psf) > 0:
        raise InputError("the PSF shows no star", "Give an unocculted image", first.path)
    psf, spiked, holed = without_spikes(psf)
    if spiked:
        notes.add("A hot pixel or cosmic ray in the PSF was kept from becoming the star's peak.")
    if holed:
        notes.add("A bad pixel touches the PSF's brightest one, so its peak may be too low.")
    return psf[::-1] if first.readout.flipped(science) else psf


def psf_scale(
    psf: NDArray, first: Frames, header: Header, darks: Darks, cards: Cards, density: float | None
) -> float:
    """Return the factor from the star in a PSF frame to the star in a science frame.

    It allows for the exposure time, the gain, and the optical `density` by which the PSF was dimmed
    more than the frames; by default that comes from the headers.
    """
    science, notes = darks.science, darks.notes
    factor = _by_gain(first, header, cards, science, notes)
    own, wanted = first.readout.exposure, science.exposure
    if own and wanted and not same_exposure(own, wanted):
        factor *= wanted / own
        notes.add(f"The PSF was scaled from its exposure, {own:g} s, to the frames', {wanted:g} s.")
    if density is not None:
        return factor * 10**density
    ny, nx = psf.shape
    # Only a frame that is twice as wide as it is high holds two channels side by side.
    across = (np.argmax(psf) % nx) / nx if nx >= 2 * ny else None
    return factor * _by_density(first, header, cards, across, notes)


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
    given: Any,
    header: Header,
    cards: Cards,
    measured: float | None,
    notes: Notes,
    card_first: bool,
) -> float | None:
    """Return the peak that is `given`, else the one `measured` on a PSF, else the frames' card.

    What the user names as the calibration outranks the header. A PSF that a night found by itself,
    or that gives planets their shape, does not, and then the card comes first: the observer may
    have allowed for an attenuator in it.
    """
    if given is not None:
        return given
    card = number(header, cards.psf_peak) or 0
    if card <= 0:
        if (text := value(header, cards.psf_peak)) is not None:
            notes.add(f"The header's PSF peak, {text!r}, is not a positive number; it is ignored.")
        return measured
    if measured is None:
        return card
    if abs(measured / card - 1) > _PEAKS_AGREE:
        used = "The PSF gives only the shape" if card_first else "The PSF's is used"
        notes.add(
            f"The PSF's peak is {measured:.6g}, but the frames' header says {card:.6g}. {used}; "
            "give `psf_peak` to set the height."
        )
    return card if card_first else measured
