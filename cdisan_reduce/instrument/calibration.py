"""Darks, flats, bad-pixel maps and PSF frames, matched to the frames they calibrate."""

import logging
import os
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from .. import dq
from ..errors import InputError
from ..io.cards import Cards, data_unit, exposure_time, number, same_exposure, value
from .stacks import Frames, average, describe

log = logging.getLogger(__name__)

_NORMALISED_WITHIN = 0.1
_LEAST_RESPONSE = 0.05


@dataclass(kw_only=True)
class LoadedCalibration:
    """Calibration arrays that fit a recording.

    Attributes
    ----------
    dark, flat : ndarray or None
        Finite everywhere: pixels that they rule out hold a neutral value, and are set in `dq`.
    dq : ndarray of uint32
        Non-zero, with ``DO_NOT_USE``, for pixels that must not be used.
    psf : ndarray or None
        The unocculted star, without pedestal, at the exposure of the science frames.
    psf_peak : float or None
        In the frames' unit.
    notes : list of str
        Warnings in plain words. They have been logged.
    sources : dict
        What was used, for the header.
    """

    dq: NDArray[np.uint32]
    dark: NDArray[np.float64] | None = None
    flat: NDArray[np.float64] | None = None
    psf: NDArray[np.float64] | None = None
    psf_peak: float | None = None
    notes: list[str] = field(default_factory=list)
    sources: dict[str, Any] = field(default_factory=dict)


def _in_frame_unit(
    unit: u.UnitBase | None, frames: u.UnitBase | None, what: str, path: Any
) -> float:
    """Return the factor from a calibration's unit to the frames'; unstated units agree."""
    if unit is None or frames is None or unit == u.dimensionless_unscaled:
        return 1.0
    try:
        return float(unit.to(frames, equivalencies=[(u.ct, u.adu), (u.DN, u.adu)]))
    except u.UnitsError:
        raise InputError(
            f"the {what} is in {unit} and the frames are in {frames.to_string() or 'contrast'}",
            f"Give the {what} in the frames' unit",
            path,
        ) from None


def _border(image: NDArray) -> NDArray:
    edge = np.concatenate([image[0], image[-1], image[1:-1, 0], image[1:-1, -1]])
    return edge[np.isfinite(edge)] if np.isfinite(edge).any() else np.zeros(1)


class _Loader:
    """Loads the dark, flat, bad-pixel map and PSF, in that order: each may need the earlier."""

    def __init__(self, shape: tuple[int, int], header: fits.Header, cards: Cards):
        self.shape, self.cards = tuple(shape), cards
        self.unit, self.exposure = data_unit(header), exposure_time(header, cards)
        self.dark_exposure: float | None = None
        self.result = LoadedCalibration(dq=np.zeros(shape, np.uint32))

    def note(self, text: str) -> None:
        log.warning("%s", text)
        self.result.notes.append(text)

    def rule_out(self, where: NDArray) -> None:
        self.result.dq[where] |= dq.DEAD | dq.DO_NOT_USE

    def stack(self, given: Any, name: str, what: str, *, any_shape: bool = False) -> list[Frames]:
        several = isinstance(given, list | tuple) and all(
            isinstance(item, str | os.PathLike) or len(getattr(item, "shape", ())) > 1
            for item in given
        )
        stack = [describe(item, what, self.cards) for item in (given if several else [given])]
        if not stack:
            raise InputError(f"the list for the {what} is empty", "Name at least one file")
        ny, nx = stack[0].shape if any_shape else self.shape
        for frames in stack:
            if frames.shape != (ny, nx):
                raise InputError(
                    f"the {what} has shape {frames.shape[1]} x {frames.shape[0]} (x by y), "
                    f"but the frames have {nx} x {ny}",
                    f"Give a {what} taken with the same window and binning",
                    frames.path,
                )
        self.result.sources[name] = ", ".join(os.fspath(f.path or "array") for f in stack)
        return stack

    def mean(self, stack: list[Frames], *, clip: bool = True) -> NDArray:
        factors = {_in_frame_unit(f.unit, self.unit, f.what, f.path) for f in stack}
        if len(factors) > 1:
            raise InputError(f"the {stack[0].what} files differ in unit", "Give them in one unit")
        return average(stack, clip=clip) * factors.pop()

    def dark(self, given: Any) -> None:
        if isinstance(given, int | float | np.number | np.ndarray) and np.ndim(given) == 0:
            given = given * np.ones(self.shape)
        groups: dict[float | None, list[Frames]] = {}
        for frames in self.stack(given, "dark", "dark"):
            time = frames.exposure
            if time is None or (self.exposure is not None and same_exposure(time, self.exposure)):
                time = self.exposure
            groups.setdefault(time, []).append(frames)
        times = sorted(time for time in groups if time is not None)
        listed = ", ".join(f"{time:g} s" for time in times)
        self.dark_exposure = self.exposure if len(groups) > 1 else next(iter(groups))
        if self.exposure is None and len(groups) > 1:
            raise InputError(
                f"the darks differ in exposure time ({listed}), and the frames state none",
                "Give only the darks that match the frames",
            )
        if self.exposure is None:
            dark = self.mean(*groups.values())
        elif self.exposure in groups:
            dark = self.mean(groups[self.exposure])
            if len(groups) > 1:
                self.note(f"Of the darks ({listed}), only those of {self.exposure:g} s were used.")
        elif len(groups) > 1:
            short, long = self.mean(groups[times[0]]), self.mean(groups[times[-1]])
            dark = short + (long - short) * (self.exposure - times[0]) / (times[-1] - times[0])
            self.note(
                f"No dark has the frames' exposure time, {self.exposure:g} s. One was worked out "
                f"from those of {times[0]:g} s and {times[-1]:g} s."
            )
        else:
            dark = self.mean(*groups.values())
            self.note(
                f"The dark's exposure time is {listed} and the frames' is {self.exposure:g} s. "
                "It was subtracted unscaled, as its bias cannot be told from its dark current, "
                "so the difference in dark current stays in the images. Give a matching dark, or "
                "add a bias or a dark of a second exposure time."
            )
        good = np.isfinite(dark)
        if not good.any():
            raise InputError("the dark has no finite pixel", "Give another dark")
        self.rule_out(~good)
        self.result.dark = np.where(good, dark, np.median(dark[good]))

    def flat(self, given: Any) -> None:
        stack = self.stack(given, "flat", "flat")
        flat, first, dark = average(stack), stack[0], self.result.dark
        if first.raw:
            times = first.exposure, self.dark_exposure
            alike = times[0] is None or times[1] is None or same_exposure(times[0], times[1])
            if dark is not None and np.nanmedian(flat) > 1.1 * np.median(dark) > 0:
                flat = flat - dark
                self.note(
                    "The flat holds integers, so it was taken as raw and the dark was subtracted"
                    + ("." if alike else ", although their exposure times differ.")
                )
        lit = flat[np.isfinite(flat) & (flat > 0)]
        if not lit.size:
            raise InputError("the flat has no pixel above zero", "Give another flat", first.path)
        level = float(np.median(lit[lit > _LEAST_RESPONSE * np.percentile(lit, 90)]))
        if abs(level - 1) > _NORMALISED_WITHIN:
            log.info("The flat was divided by its median, %.6g.", level)
            self.result.sources["flat_divided_by"] = level
            flat = flat / level
        good = np.isfinite(flat) & (flat > _LEAST_RESPONSE)
        if not good.all():
            log.info(
                "%d pixels are masked because the flat is near zero or not finite.", (~good).sum()
            )
        self.rule_out(~good)
        self.result.flat = np.where(good, flat, 1.0)

    def bad_pixels(self, given: Any) -> None:
        stack = self.stack(given, "bad_pixels", "bad-pixel map")
        for frames in stack:
            marks = average([frames], clip=False)
            if value(frames.header, "CDISPROD") == "bad_pixels":
                self.result.dq |= marks.astype(np.uint32)
                continue
            self.rule_out(marks != 0)
            if (share := np.mean(marks != 0)) > 0.5:
                self.note(
                    f"The bad-pixel map rules out {share:.0%} of the pixels. "
                    "Check that it is not inverted: zero means good."
                )

    def _without_pedestal(self, psf: NDArray, first: Frames) -> NDArray:
        dark, flat = self.result.dark, self.result.flat
        whole, raw = psf.shape == self.shape, first.raw
        if dark is not None and whole:
            level, pedestal = np.median(_border(psf)), np.median(_border(dark))
            if abs(level - pedestal) < abs(level):
                log.info("The PSF lies on the dark's pedestal, so the dark was subtracted.")
                psf, raw = psf - dark, True
        edge = _border(psf)
        level = float(np.median(edge))
        scatter = 1.4826 * np.median(np.abs(edge - level))
        if abs(level) > 1e-4 * (peak := np.nanmax(psf) - level):
            if abs(level) > 10 * scatter:
                self.note(f"The PSF lies on an even pedestal of {level:.6g}, which was subtracted.")
                psf = psf - level
            elif abs(level) > max(0.01 * peak, scatter):
                self.note(
                    f"The edge of the PSF is at {level:.6g}, which was taken as starlight. "
                    "If it is a pedestal, subtract it first or give the PSF peak."
                )
        return psf / flat if flat is not None and whole and raw else psf

    def psf(self, given: Any) -> None:
        stack = self.stack(given, "psf", "PSF", any_shape=True)
        first = stack[0]
        if len({frames.exposure for frames in stack}) > 1:
            raise InputError("the PSF files differ in exposure time", "Give those of one exposure")
        psf = self.mean(stack, clip=False)
        if psf.shape == self.shape:
            psf[self.result.dq != 0] = np.nan
        if not np.isfinite(psf).any():
            raise InputError("the PSF has no usable pixel", "Give another PSF", first.path)
        top = np.nanmax(psf)
        if first.raw and (top == 65535 or 4 < np.sum(psf == top) < psf.size):
            self.note("The PSF looks saturated: its peak is then too low, and contrasts too high.")
        if not value(first.header, "DARKSUB"):
            psf = self._without_pedestal(psf, first)
        if not np.nanmax(psf) > 0:
            raise InputError("the PSF shows no star", "Give an unocculted image", first.path)
        y, x = np.unravel_index(np.nanargmax(psf), psf.shape)
        if np.isnan(psf[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]).any():
            self.note("A bad pixel touches the PSF's brightest one, so its peak may be too low.")
        if first.exposure and self.exposure and not same_exposure(first.exposure, self.exposure):
            psf = psf * self.exposure / first.exposure
            self.note(
                f"The PSF was scaled from its exposure time, {first.exposure:g} s, "
                f"to the frames', {self.exposure:g} s."
            )
        self.result.psf = np.nan_to_num(psf)
        self.result.psf_peak = float(np.nanmax(psf))

    def psf_peak(self, peak: Any) -> None:
        if isinstance(peak, u.Quantity):
            peak = peak.value * _in_frame_unit(peak.unit, self.unit, "PSF peak", None)
        if np.ndim(peak) or isinstance(peak, str) or not 0 < peak < np.inf:
            raise InputError(f"the PSF peak is {peak}", "Give one positive number")
        self.result.psf_peak = float(peak)


def load_calibration(
    shape: tuple[int, int],
    science_header: fits.Header,
    *,
    cards: Cards,
    dark: Any = None,
    flat: Any = None,
    bad_pixels: Any = None,
    psf: Any = None,
    psf_peak: Any = None,
) -> LoadedCalibration:
    """Load and check the calibrations of a recording, by the rules on the calibration page.

    Parameters
    ----------
    shape : tuple of int
        The shape of a frame.
    science_header : astropy.io.fits.Header
        Gives the frames' unit and exposure time, and perhaps the PSF peak.
    cards : Cards
        The observatory's card names.
    dark, flat, bad_pixels, psf : path-like, array, Quantity or CCDData, or a list, optional
        Cubes and lists are averaged. The dark may also be one number.
    psf_peak : float or Quantity, optional
        Overrides the peak of `psf`, which overrides the header's card.

    Returns
    -------
    LoadedCalibration
    """
    loader = _Loader(shape, science_header, cards)
    for load, given in (
        (loader.dark, dark),
        (loader.flat, flat),
        (loader.bad_pixels, bad_pixels),
        (loader.psf, psf),
        (loader.psf_peak, psf_peak),
    ):
        if given is not None:
            load(given)
    result = loader.result
    if result.psf_peak is None and (card := value(science_header, cards.psf_peak)) is not None:
        if (peak := number(science_header, cards.psf_peak) or 0) > 0:
            result.psf_peak = peak
        else:
            loader.note(
                f"The header's PSF peak, {card!r}, is not a positive number; it is ignored."
            )
    if result.psf_peak is not None:
        result.sources["psf_peak"] = result.psf_peak
    return result
