"""Everything that turns the values of a recording into contrast. Every entry point asks here."""

import logging
import os
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import NDArray

from .. import dq
from ..errors import InputError
from ..headers import record_step
from ..io.cards import Cards, Header, data_unit, number, value
from ..io.finding import name_some
from ..io.metadata import product_header
from .darks import Darks
from .flats import LEAST_RESPONSE, flat_field
from .photometry import less_dark, measure, psf_image, star_peak
from .psf import Psf
from .readout import Readout
from .stacks import Frames, Notes, average, fitting, stack_of
from .units import electrons_per_unit, in_frame_unit

log = logging.getLogger(__name__)

_INVERTED_ABOVE = 0.5  # A map that rules out more of the pixels probably marks the good ones.


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The calibrations of a recording, in the unit of its frames.

    Attributes
    ----------
    unit : astropy.units.Unit
        The frames' unit, which is adu if they state none.
    dq : ndarray of uint32
        Non-zero, with ``DO_NOT_USE``, for pixels that must not be used.
    dark, flat : ndarray or None
        Finite everywhere: pixels that they rule out hold a neutral value, and are set in `dq`.
    psf : ndarray or None
        The unocculted star, without pedestal, at the exposure of the science frames.
    star : Psf or None
        Its measured shape, width and position.
    psf_peak : float or None
        Its peak in one frame.
    gain : float or None
        The electrons in one frame for each unit of its values.
    saturation : float or None
        The raw value from which a pixel is saturated.
    notes : list of str
        Warnings in plain words. They have been logged.
    sources : dict
        What was used, for the header.
    """

    unit: u.UnitBase
    dq: NDArray[np.uint32]
    dark: NDArray[np.float64] | None
    flat: NDArray[np.float64] | None
    psf: NDArray[np.float64] | None
    star: Psf | None
    psf_peak: float | None
    gain: float | None
    saturation: float | None
    notes: list[str]
    sources: dict[str, Any]


def _filled(image: NDArray, good: NDArray, neutral: float, flags: NDArray) -> NDArray:
    """Flag the pixels of a calibration that are not `good`, and give them a harmless value."""
    flags[~good] |= dq.DEAD | dq.DO_NOT_USE
    return np.where(good, image, neutral)


def _marked(frames: Frames, notes: Notes) -> NDArray[np.uint32]:
    """Return the DQ bits that a bad-pixel map stands for."""
    marks = average([frames])
    if value(frames.header, "CDISPROD") == "bad_pixels":
        return marks.astype(np.uint32)
    if (share := np.mean(marks != 0)) > _INVERTED_ABOVE:
        notes.add(
            f"The bad-pixel map rules out {share:.0%} of the pixels. "
            "Check that it is not inverted: zero means good."
        )
    return np.where(marks != 0, dq.DEAD | dq.DO_NOT_USE, 0).astype(np.uint32)


def _level(given: Any, unit: u.UnitBase | None, name: str) -> float | None:
    if given is None:
        return None
    if np.ndim(given) or isinstance(given, str) or not 0 < u.Quantity(given).value < np.inf:
        raise InputError(f"`{name}` is {given}", "Give one positive number")
    return in_frame_unit(given, unit, f"`{name}`")


def load_calibration(
    shape: tuple[int, int],
    header: Header,
    *,
    cards: Cards,
    dark: Any = None,
    flat: Any = None,
    bad_pixels: Any = None,
    psf: Any = None,
    psf_peak: Any = None,
    gain: Any = None,
    saturation: Any = None,
) -> Calibration:
    """Load and check the calibrations of a recording, by the rules on the calibration page.

    Parameters
    ----------
    shape : tuple of int
        The shape of a frame.
    header : mapping
        The cards of the science frames.
    cards : Cards
        The observatory's card names.
    dark, flat, bad_pixels, psf : path-like, array, Quantity or CCDData, or a list, optional
        A path is a file, a folder or a pattern. Several frames are averaged. The dark may also be
        one number.
    psf_peak, gain, saturation : float or Quantity, optional
        These override what the headers and the PSF say.

    Returns
    -------
    Calibration
    """
    science, unit, notes = Readout.of(header, tuple(shape), cards), data_unit(header), Notes()
    if isinstance(dark, int | float | np.number | np.ndarray) and np.ndim(dark) == 0:
        dark = dark * np.ones(shape)
    given = {"dark": dark, "flat": flat, "bad_pixels": bad_pixels, "psf": psf}
    stacks = {kind: stack_of(item, kind, cards) for kind, item in given.items() if item is not None}
    darks = Darks(stacks.get("dark", []), science, unit, notes)
    stacks = {kind: fitting(stack, science, notes) for kind, stack in stacks.items()}

    flags, star, measured = np.zeros(shape, np.uint32), None, None
    if (dark := darks.under(science)) is not None:
        if not np.isfinite(dark).any():
            raise InputError("the dark has no finite pixel", "Give another dark")
        dark = _filled(dark, np.isfinite(dark), np.median(dark[np.isfinite(dark)]), flags)
    if flat is not None:
        flat = flat_field(stacks["flat"], darks)
        flat = _filled(flat, np.isfinite(flat) & (flat > LEAST_RESPONSE), 1.0, flags)
    for frames in stacks.get("bad_pixels", []):
        flags |= _marked(frames, notes)
    if psf is not None:
        psf = psf_image(stacks["psf"], darks, flat, flags != 0)
        star, measured = measure(psf, notes)

    peak = star_peak(_level(psf_peak, unit, "psf_peak"), header, cards, measured, notes)
    gain = electrons_per_unit(gain, header, u.adu if unit is None else unit, science.exposure)
    card = number(header, "SATURATE") or 0
    saturation = _level(saturation, unit, "saturation") or (card if card > 1 else None)
    sources: dict[str, Any] = {
        kind: ", ".join(os.fspath(frames.path or "array") for frames in stack)
        for kind, stack in stacks.items()
    }
    return Calibration(
        unit=u.adu if unit is None else unit,
        dq=flags,
        dark=dark,
        flat=flat,
        psf=psf,
        star=star,
        psf_peak=peak,
        gain=gain,
        saturation=saturation,
        notes=list(notes),
        sources=sources | {"psf_peak": peak, "gain": gain, "saturation": saturation},
    )


def make_master(kind: str, given: Any, cards: Cards, dark: Any = None) -> tuple[CCDData, Notes]:
    """Average darks, flats or PSF frames into one image that `load_calibration` takes for them.

    If a `dark` is given, it is subtracted now, and a flat is normalised.
    """
    stack, notes = stack_of(given, kind, cards), Notes()
    first, header = stack[0], product_header(stack[0].header, cards)
    darks = Darks(stack_of(dark, "dark", cards), first.readout, first.unit, notes)
    if kind == "flat" and darks.stack:
        data, unit, subtracted = flat_field(stack, darks), u.one, True
    else:
        (data, subtracted), unit = less_dark(average(stack), first, darks), first.unit or u.adu
    header["CDISPROD"] = kind
    header["NCOMBINE"] = (sum(frames.count for frames in stack), "frames averaged")
    header["DARKSUB"] = (subtracted or first.dark_subtracted, "whether the dark is subtracted")
    header["CDISRAW"] = (first.raw or subtracted, "whether the flat field is still in it")
    record_step(header, f"master {kind}", inputs=name_some(frames.path for frames in stack))
    return CCDData(data, unit=unit, meta=header), notes
