"""The flat field, and the bad pixels that a dark and a flat show."""

import logging
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from .. import dq
from ..errors import InputError
from .darks import Darks
from .stacks import Frames, average
from .units import plain_unit

log = logging.getLogger(__name__)

LEAST_RESPONSE = 0.05  # Below this, dividing by the flat would raise the noise twentyfold.

_NORMALISED_WITHIN = 0.1  # Means, medians and modes of one normalised flat differ by less.
_LEAST_RAW_LEVEL = 10.0  # A flat of fewer counts would be useless, so it has been normalised.
_ABOVE_DARK = 1.1  # A raw flat that is lit lies at least this many times above the dark.
_OUTLIER_SIGMA = 9  # This is the default of ccdproc's ccdmask.
_DEAD_BEYOND = 0.2  # A pixel that is nearer than this to its neighbours' response is usable.


def _level(flat: NDArray) -> float:
    """Return the median of the part of a flat that is lit, or 0."""
    lit = flat[np.isfinite(flat) & (flat > 0)]
    return float(np.median(lit[lit > LEAST_RESPONSE * np.percentile(lit, 90)])) if lit.size else 0


def flat_field(stack: Sequence[Frames], darks: Darks) -> NDArray:
    """Average flats, subtract the dark if they are raw, and normalise the result."""
    flat, first = average(stack), stack[0]
    in_counts = not (first.unit and darks.unit) or plain_unit(first.unit) == plain_unit(darks.unit)
    if in_counts and not first.dark_subtracted and _level(flat) > _LEAST_RAW_LEVEL:
        dark = darks.under(first.readout, "flat")
        if dark is None:
            darks.notes.add("The flat has no dark, so it was taken to be free of any pedestal.")
        elif _level(flat) > _ABOVE_DARK * np.nanmedian(dark):
            flat = flat - dark
            if not first.raw:
                darks.notes.add(
                    "The flat is in counts, so it was taken as raw and the dark was subtracted. "
                    "If that had been done, normalise the flat or give it the card DARKSUB = T."
                )
    if not (level := _level(flat)):
        raise InputError("the flat has no pixel above zero", "Give another flat", first.path)
    if abs(level - 1) <= _NORMALISED_WITHIN:
        return flat
    log.info("The flat was divided by its median, %.6g.", level)
    return flat / level


def _outliers(image: NDArray) -> tuple[NDArray[np.bool_], NDArray]:
    """Return the pixels that ccdproc finds unlike their neighbours, and the neighbours' median."""
    from ccdproc import ccdmask  # It takes a second to import, and most runs do not need it.

    filled = np.where(np.isfinite(image), image, np.nanmedian(image))
    marked = ccdmask(CCDData(filled, unit=u.one), lsigma=_OUTLIER_SIGMA, hsigma=_OUTLIER_SIGMA)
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
