"""Everything that turns the values of a recording into contrast. Every entry point asks here."""

import logging
import os
from dataclasses import dataclass, field, replace
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from .. import dq
from ..bands import Band
from ..errors import InputError
from ..geometry import Point
from ..io.cards import Cards, Header, data_unit, value
from .averaging import average
from .bands import of_band, peak_cards, star_in_window
from .centring import spots_center
from .darks import Darks
from .detector import clipping_level, conversion, padding_of, saturation_card
from .flats import LEAST_RESPONSE, Flat, flat_field
from .nonlinearity import Nonlinearity, for_science, linearised, load_nonlinearity
from .photometry import (
    check_saturation,
    less_dark,
    measure,
    of_this_star,
    psf_image,
    psf_scale,
    star_peak,
)
from .psf import Psf
from .readout import Readout, View
from .stacks import Frames, Notes, fitting, stack_of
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
    center : pair of float or None
        The star's x and y in the centring frames.
    gain : float or None
        The electrons in one frame for each unit of its values.
    saturation : float or None
        The raw value from which a pixel is saturated.
    nonlinearity : Nonlinearity or None
        The correction that the frames need. The images above have had it.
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
    center: Point | None
    gain: float | None
    saturation: float | None
    nonlinearity: Nonlinearity | None
    notes: Notes
    sources: dict[str, Any]
    _darks: Darks = field(repr=False)
    _cards: Cards = field(repr=False)
    _window: View = field(repr=False)

    def dark_for(
        self,
        header: Header | None = None,
        *,
        exposure: float | None = None,
        em_gain: float | None = None,
    ) -> NDArray[np.float64] | None:
        """Return the dark under frames that were taken otherwise than the first, if there is one.

        They are described by their own `header`, or by their `exposure` in seconds and `em_gain`.
        """
        frames = self._darks.science
        if header is not None:
            own = Readout.of(header, frames.shape, self._cards)
            frames = replace(own, extension=frames.extension, strict=frames.strict)
        if exposure is not None:
            frames = replace(frames, exposure=exposure)
        if em_gain is not None:
            frames = frames.with_setting("EM gain", em_gain)
        dark = _dark(self._darks, frames, np.zeros(frames.shape, np.uint32))
        return None if dark is None else dark[self._window]

    def after_seeing(self, sample: NDArray) -> "Calibration":
        """Allow for the clipping and the padded bits that raw values (frames, pixels) show."""
        notes, level = Notes(self.notes), self.saturation or np.inf
        if (step := padding_of(sample)) > 1:
            level = min(level, 2**16 - step)
        if (clipped := clipping_level(sample)) and clipped < level:
            level = clipped
            notes.add(
                f"The frames are clipped at {level:.10g}, so pixels that reach it count as "
                "saturated. Give `saturation` if the camera is not linear up to there."
            )
        return replace(self, saturation=level if level < np.inf else None, notes=notes)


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


def _dark(darks: Darks, frames: Readout, flags: NDArray) -> NDArray | None:
    if (dark := darks.under(frames, "science")) is None:
        return None
    if not np.isfinite(dark).any():
        raise InputError("the dark has no finite pixel", "Give another dark")
    return _filled(dark, np.isfinite(dark), np.median(dark[np.isfinite(dark)]), flags)


def _flat(stack: list[Frames], darks: Darks) -> Flat:
    flat, without_pedestal = flat_field(stack, darks)
    if not without_pedestal:
        causes = (dark.readout.mismatch(flat.readout, dark.kind) for dark in darks.stack)
        why = next((f" (the one at hand {cause})" for cause in causes if cause), "")
        why = why.replace("the frames have", "the flat has")
        darks.notes.add(f"The flat has no dark{why}, so it was taken to be free of any pedestal.")
    if cause := flat.readout.difference(darks.science, ("gain setting", "read mode")):
        darks.notes.add(
            f"The flat {cause}. It is used, though that may change the response a little."
        )
    return flat


def _center(stack: list[Frames], darks: Darks, band: Band) -> Point | None:
    placed = [frames.placed_on(darks.science) for frames in stack]
    placed = [frames for frames in placed if frames.readout.exposure == placed[0].readout.exposure]
    image = less_dark(average(placed), placed[0], darks)[0]
    if len(band.windows) > 1:  # Each window has its own spots.
        level = float(np.nanmedian(image[band.view]))
        image = np.pad(image[band.view], _margins(image.shape, band.view), constant_values=level)
    center = spots_center(image)
    if center is None:
        darks.notes.add("The centring frames show no square of four spots, and are not used.")
    else:
        log.info("The satellite spots put the star at %.2f,%.2f.", *center)
    return center


def _level(given: Any, unit: u.UnitBase | None, name: str) -> float | None:
    if given is None:
        return None
    if np.ndim(given) or isinstance(given, str) or not 0 < u.Quantity(given).value < np.inf:
        raise InputError(f"`{name}` is {given}", "Give one positive number")
    return in_frame_unit(given, unit, f"`{name}`")


def _margins(shape: tuple[int, ...], window: View) -> list[tuple[int, int]]:
    return [(part.start, size - part.stop) for part, size in zip(window, shape, strict=True)]


def _widened(frames: Frames, science: Readout, window: View) -> Frames:
    """Extend a calibration that was cut to the `window` to the whole frame, by its edge."""
    cut = tuple(part.stop - part.start for part in window)
    if frames.kind == "psf" or cut == science.shape or frames.readout.shape != cut:
        return frames
    readout = replace(frames.readout, shape=science.shape, corner=science.corner)
    whole = np.pad(average([frames]), _margins(science.shape, window), mode="edge")
    return replace(frames, source=whole, images=(), count=1, readout=readout)


def _cut(calibration: Calibration, window: View) -> Calibration:
    """Crop the calibrations of the whole frame to a window."""
    whole, (y, x) = calibration.dq.shape, (part.start or 0 for part in window)
    images = {
        name: None if (image := getattr(calibration, name)) is None else image[window].copy()
        for name in ("dq", "dark", "flat")
    }
    star, center = calibration.star, calibration.center
    if star and star.center:
        shape = calibration.dq[window].shape if star.shape == whole else None
        star = replace(star, center=(star.center[0] - x, star.center[1] - y), shape=shape)
    center = center and (center[0] - x, center[1] - y)
    curve = calibration.nonlinearity and calibration.nonlinearity.cut(window)
    return replace(calibration, **images, star=star, center=center, nonlinearity=curve)  # type: ignore[arg-type]


def load_calibration(
    shape: tuple[int, int],
    header: Header,
    *,
    cards: Cards,
    dark: Any = None,
    flat: Any = None,
    bad_pixels: Any = None,
    psf: Any = None,
    center_frames: Any = None,
    psf_peak: Any = None,
    neutral_density: float | None = None,
    gain: Any = None,
    saturation: Any = None,
    nonlinearity: Any = None,
    nonlinearity_bias: float | None = None,
    em_gain: float | None = None,
    match_calibrations: bool = True,
    band: Band | None = None,
    card_first: bool = False,
) -> Calibration:
    """Load and check the calibrations of a recording, by the rules on the calibration page.

    Parameters
    ----------
    shape : tuple of int
        The shape of a whole frame.
    header : mapping
        The cards of the science frames.
    cards : Cards
        The observatory's card names.
    dark, flat, bad_pixels, psf, center_frames : path-like, array or CCDData, or a list, optional
        A path is a file, a folder or a pattern. Several frames are averaged. The dark may also be
        one number.
    psf_peak, gain, saturation : float or Quantity, optional
        These override what the headers and the PSF say.
    neutral_density : float, optional
        The optical density by which the PSF is dimmed more than the frames.
    nonlinearity, nonlinearity_bias, em_gain : optional
        The detector's curve, as `load_nonlinearity` takes it.
    match_calibrations : bool
        Whether the calibrations' cards must agree with those of the frames.
    band : Band, optional
        Which band to take from calibrations that hold several, and which window to crop.
    card_first : bool
        Whether the frames' card outranks the peak of `psf`; see `star_peak`.

    Returns
    -------
    Calibration
    """
    band = band or Band(frame_shape=shape)
    unit, notes, window = data_unit(header), Notes(), band.view
    science = replace(
        Readout.of(header, shape, cards),
        extension=str(value(header, "EXTNAME") or "").upper(),
        strict=match_calibrations,
    )
    if isinstance(dark, int | float | np.number | np.ndarray) and np.ndim(dark) == 0:
        dark = dark * np.ones(shape)
    given = {
        "dark": dark,
        "flat": flat,
        "bad_pixels": bad_pixels,
        "psf": psf,
        "center": center_frames,
    }
    stacks = {
        kind: [
            _widened(frames, science, window)
            for frames in of_band(stack_of(item, kind, cards), band, science, notes)
        ]
        for kind, item in given.items()
        if item is not None
    }
    curve = None
    if nonlinearity is not None:
        curve = load_nonlinearity(nonlinearity, header, cards, nonlinearity_bias or 0, em_gain)
        stacks = {kind: [linearised(f, curve, unit) for f in own] for kind, own in stacks.items()}
    darks = Darks(stacks.get("dark", []), science, unit, notes)
    for kind in stacks.keys() - {"dark"}:
        own = [frames for frames in stacks[kind] if frames.kind == kind]
        stacks[kind] = fitting(own, science, notes) + [f for f in stacks[kind] if f not in own]

    flags, star, measured, response = np.zeros(shape, np.uint32), None, None, None
    dark = _dark(darks, science, flags)
    if flat is not None:
        flat = _flat(stacks["flat"], darks)
        response = flat.on(science)
        response = _filled(response, np.isfinite(response) & (response > LEAST_RESPONSE), 1, flags)
    for frames in stacks.get("bad_pixels", []):
        flags |= _marked(frames.placed_on(science), notes)
    flags[0, : cards.counter_pixels] = dq.NON_SCIENCE | dq.DO_NOT_USE

    saturation = _level(saturation, unit, "saturation")
    if psf is not None:
        stack = stacks["psf"] = of_this_star(stacks["psf"], header, cards, notes)
        check_saturation(stack, saturation, notes)
        psf = psf_image(stack, darks, flat, flags != 0)
        if own_star := star_in_window(psf, band, notes):
            psf = np.pad(psf[own_star], _margins(shape, own_star))
        if psf_peak is None:
            psf = psf * psf_scale(psf, stack[0], header, darks, cards, neutral_density)
        star, measured = measure(psf, notes)
        psf = psf[own_star] if own_star else psf
        if star and stack[0].readout.view(science) is None:
            star = replace(star, shape=None)  # Its position in another window says nothing.
    own_psf = measured is not None and (band.planes > 1 or own_star is not None)
    stated = peak_cards(header, cards, band, own_psf, notes) if psf_peak is None else header
    peak = star_peak(_level(psf_peak, unit, "psf_peak"), stated, cards, measured, notes, card_first)
    if neutral_density is not None and (measured is None or peak != measured):
        notes.add("`neutral_density` is not applied: it scales only the peak measured on `psf`.")

    if saturation is None:
        card = saturation_card(header, cards, None if dark is None else float(np.median(dark)))
        saturation = card.value if card else None
    per_count, unit = conversion(header, cards), u.adu if unit is None else unit
    gain = electrons_per_unit(gain, per_count.value if per_count else None, unit, science.exposure)
    stacks["dark"] = darks.used
    sources: dict[str, Any] = {
        kind: ", ".join(dict.fromkeys(os.fspath(frames.path or "array") for frames in stack))
        for kind, stack in stacks.items()
        if stack
    }
    sources["center_frames"] = sources.pop("center", None)
    if curve := curve and for_science(curve, header, dark, em_gain, notes):
        sources |= {"nonlinearity": curve.name, "nonlinearity_bias": nonlinearity_bias}
        sources["em_gain"] = curve.em_gain
    calibration = Calibration(
        unit=unit,
        dq=flags,
        dark=dark,
        flat=response,
        psf=psf,
        star=star,
        psf_peak=peak,
        center=_center(stacks["center"], darks, band) if "center" in stacks else None,
        gain=gain,
        saturation=saturation,
        nonlinearity=curve,
        notes=notes,
        sources=sources | {"psf_peak": peak, "gain": gain, "saturation": saturation},
        _darks=darks,
        _cards=cards,
        _window=window,
    )
    return _cut(calibration, window)
