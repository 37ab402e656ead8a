"""The flat field, and the bad pixels that a dark and a flat show."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from .. import dq
from ..errors import InputError
from .averaging import average
from .darks import Darks, choose_darks
from .readout import Readout
from .stacks import Frames, Notes
from .units import plain_unit

log = logging.getLogger(__name__)

LEAST_RESPONSE = 0.05  # Below this, dividing by the flat would raise the noise twentyfold.

_NORMALISED_WITHIN = 0.1  # Means, medians and modes of one normalised flat differ by less.
_LEAST_RAW_LEVEL = 10.0  # A flat of fewer counts would be useless, so it has been normalised.
_ABOVE_DARK = 1.1  # A raw flat that is lit lies at least this many times above the dark.
# Twilight fades smoothly, so a gap between these shares of the brightest flat means a lamp.
_LAMP_OFF_BELOW, _LAMP_ON_ABOVE = 0.3, 0.75
_OUTLIER_SIGMA = 9  # This is the default of ccdproc's ccdmask.
_DEAD_BEYOND = 0.2  # A pixel that is nearer than this to its neighbours' response is usable.


def _level(flat: NDArray) -> float:
    """Return the median of the part of a flat that is lit, or 0."""
    lit = flat[np.isfinite(flat) & (flat > 0)]
    return float(np.median(lit[lit > LEAST_RESPONSE * np.percentile(lit, 90)])) if lit.size else 0


def is_normalised(flat: NDArray) -> bool:
    """Tell a flat that has been divided by its level from one in counts."""
    return _level(flat) <= _LEAST_RAW_LEVEL


class Flat(NamedTuple):
    """The response of each pixel, and which pixels those are."""

    response: NDArray
    readout: Readout

    def on(self, frames: Readout) -> NDArray | None:
        """Return the response of the pixels of `frames`, or None if the flat lacks some."""
        view = self.readout.view(frames)
        return None if view is None else self.response[view]


def _with_lamp_off(stack: Sequence[Frames], notes: Notes) -> list[Frames]:
    """Recognise lamp-off flats that no card marks, by the gap between their level and the rest."""
    if len(stack) < 2 or len({frames.readout.exposure for frames in stack}) > 1:
        return list(stack)
    levels = np.array([np.nanmedian(next(frames.chunks())[0, ::4, ::4]) for frames in stack])
    off = levels < _LAMP_OFF_BELOW * levels.max()
    if not off.any() or not (off | (levels > _LAMP_ON_ABOVE * levels.max())).all():
        return list(stack)
    notes.add(f"{off.sum()} of the flats are so faint that they were taken as lamp-off flats.")
    return [replace(f, kind="lamp_off") if dim else f for f, dim in zip(stack, off, strict=True)]


def _less_dark(stack: list[Frames], darks: Darks) -> tuple[NDArray, bool]:
    """Average flats that are alike, and tell whether the result is free of a pedestal."""
    flat, first = average(stack), stack[0]
    in_counts = not (first.unit and darks.unit) or plain_unit(first.unit) == plain_unit(darks.unit)
    if not in_counts or first.dark_subtracted or is_normalised(flat):
        return flat, True
    if (dark := darks.under(first.readout, "flat")) is None:
        return flat, False
    if _level(flat) <= _ABOVE_DARK * np.nanmedian(dark):
        return flat, True
    if not first.raw:
        darks.notes.add(
            "The flat is in counts, so it was taken as raw and the dark was subtracted. "
            "If that had been done, normalise the flat or give it the card DARKSUB = T."
        )
    return flat - dark, True


def flat_field(stack: Sequence[Frames], darks: Darks) -> tuple[Flat, bool]:
    """Average flats, subtract the dark if they are raw, and normalise the result.

    Also returns whether the pedestal is known to be gone. Flats of several exposure times each
    lose their own dark. The dark or the lamp-off flats may be among them.
    """
    science = darks.science
    lit = _with_lamp_off([frames for frames in stack if frames.kind == "flat"], darks.notes)
    darks = darks.with_more([frames for frames in (*stack, *lit) if frames.kind != "flat"])
    flats = [frames for frames in lit if frames.kind == "flat"]
    flats = [f for f in flats if not f.readout.other_electronics(science)] or flats
    # The whole flat also serves a PSF in another window, but it needs a dark of its own size.
    pixels = flats[0].readout
    alike = all(f.readout.view(pixels) and f.readout.shape == pixels.shape for f in flats)
    if not alike or (darks.stack and not choose_darks(darks.stack, pixels, "flat")):
        pixels = science
    groups = defaultdict(list)
    for frames in flats:
        own = frames.readout
        groups[own.exposure, own.readings].append(frames.placed_on(pixels))
    parts = [_less_dark(group, darks) for group in groups.values()]
    counts = [sum(frames.count for frames in group) for group in groups.values()]
    flat = np.average([part for part, _ in parts], axis=0, weights=counts)
    if not (level := _level(flat)):
        raise InputError("the flat has no pixel above zero", "Give another flat", flats[0].path)
    if abs(level - 1) > _NORMALISED_WITHIN:
        log.info("The flat was divided by its median, %.6g.", level)
        flat = flat / level
    return Flat(flat, flats[0].placed_on(pixels).readout), all(clean for _, clean in parts)


def _outliers(image: NDArray) -> tuple[NDArray[np.bool_], NDArray]:
    """Return the pixels that ccdproc finds unlike their neighbours, and the neighbours' median."""
    from ccdproc import ccdmask  # It takes a second to import, and most runs do not need it.

    filled = np.where(np.isfinite(image), image, np.nanmedian(image))
    limits = {"lsigma": _OUTLIER_SIGMA, "hsigma": _OUTLIER_SIGMA}
    marked = ccdmask(CCDData(filled, unit=u.one), byblocks=True, **limits)
    return marked, median_filter(filled, 7)


def find_bad_pixels(dark: NDArray | None, flat: NDArray | None) -> NDArray[np.uint32]:
    """Return DQ bits for the hot pixels of a dark and the dead ones of a flat."""
    flags = np.zeros((flat if dark is None else dark).shape, np.uint32)  # type: ignore[union-attr]
    if dark is not None:
        marked, around = _outliers(dark)
        # In a mean of a few whole counts, ccdproc's local percentiles can coincide and find no
        # scatter. So a hot pixel must also stand out from the frame as a whole.
        excess = dark - around
        least = max(1, _OUTLIER_SIGMA * np.nanpercentile(np.abs(excess), 90) / 1.645)
        flags[marked & (excess > least)] |= dq.HOT | dq.DO_NOT_USE
    if flat is not None:
        marked, around = _outliers(flat)
        flags[marked & (abs(flat - around) > _DEAD_BEYOND * around)] |= dq.DEAD | dq.DO_NOT_USE
    return flags
