"""From a header and the options to the `Acquisition` of a pass over the frames."""

import logging
import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..headers import record_step
from ..instrument.calibration import Calibration, load_calibration
from ..io.metadata import product_header
from ..io.products import read_array
from ..io.wcs import celestial_wcs, wcs_cards
from ..moments.accumulator import Acquisition
from ..moments.screening.screen import Screening
from ..settings.options import Options

log = logging.getLogger(__name__)


def load_theta(theta: Any, shape: tuple[int, int]) -> NDArray[np.float64] | None:
    """Return the probes' departure from a right angle in degrees: one value, or a map."""
    if theta is None:
        return None
    path, unit = None, getattr(theta, "unit", None)
    if isinstance(theta, str | os.PathLike):
        try:
            theta = float(theta)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            path = theta
            theta, header = read_array(path, what="theta map")
            unit = u.rad if str(header.get("BUNIT")).lower().startswith("rad") else None
    degrees = np.array(theta, dtype=np.float64)
    if unit is not None:
        if not unit.is_equivalent(u.deg):
            raise InputError(f"theta is in {str(unit) or 'no unit'}", "Give an angle")
        degrees = np.asarray(degrees * unit.to(u.deg))
    if degrees.shape not in ((), shape):
        raise InputError(
            f"the theta map has shape {degrees.shape}, and the frames {shape}",
            "Give one number, or a map on the frames' pixels",
            path,
        )
    # A map may be blank or wild outside the probed region; those pixels end up masked.
    degrees = np.where(np.abs(degrees) < 89, degrees, np.nan)
    if np.isnan(degrees).all():
        raise InputError(
            "theta is not between -89 and 89 degrees",
            "Give the angle between the probes less 90 degrees",
            path,
        )
    return degrees


def _product_cards(
    header: fits.Header, shape: tuple[int, int], options: Options, peak: float | None
) -> fits.Header:
    cards = options.card_names
    kept = product_header(header, cards)
    center = options.center
    if center is None and "STARX" in kept and "STARY" in kept:
        center = kept["STARX"], kept["STARY"]
    if center is not None:
        for name, value in zip(("STARX", "STARY"), u.Quantity(center, u.pix).value, strict=True):
            kept[name] = (float(value), "[pixel] position of the star, counted from 0")
    if peak is not None:
        kept["PSFPEAK"] = (peak, "peak of the unocculted star in one frame")
    wcs = celestial_wcs(
        header,
        shape,
        cards=cards,
        plate_scale=options.plate_scale,
        center=center,
        pointing=options.pointing,
    )
    kept.extend(wcs_cards(wcs))
    return kept


def set_up(
    header: fits.Header,
    shape: tuple[int, int],
    cycle: tuple[str, ...],
    options: Options,
    key: str,
    **provenance: object,
) -> tuple[Acquisition, Calibration]:
    """Load the calibrations for frames with this `header`, and describe the pass.

    `key` names the recording, and `provenance` goes into the products' history.
    """
    calibration = load_calibration(
        shape,
        header,
        cards=options.card_names,
        dark=options.dark,
        flat=options.flat,
        bad_pixels=options.bad_pixels,
        psf=options.psf,
        psf_peak=options.psf_peak,
        gain=options.gain,
        saturation=options.saturation,
    )
    unit, peak, fwhm = calibration.unit, calibration.psf_peak, getattr(calibration.star, "fwhm", 0)
    if peak is None and unit != u.dimensionless_unscaled:
        log.info("No PSF peak is known, so results are in %s per frame, not in contrast.", unit)
    gain, saturation = calibration.gain, calibration.saturation
    cards = _product_cards(header, shape, options, peak)
    if fwhm := options.fwhm or fwhm:
        cards["FWHM"] = (float(getattr(fwhm, "value", fwhm)), "[pixel] width of the PSF")
    record_step(
        cards,
        "reduce",
        **provenance,
        sequence=",".join(cycle),
        start=options.start,
        **calibration.sources,
        theta=options.theta,
        instrument=options.instrument,
        corrected=options.corrected,
        screening=options.screening,
    )
    setup = Acquisition(
        shape=shape,
        cycle=cycle,
        dark=calibration.dark,
        scale=1 / (peak or 1.0) / (1.0 if calibration.flat is None else calibration.flat),
        flags=calibration.dq,
        saturation=saturation,
        corrected=options.corrected,
        screening=Screening(saturation, calibration.dq == 0) if options.screening else None,
        key=key,
        unit=unit if peak is None else u.dimensionless_unscaled,
        header=cards,
        theta=load_theta(options.theta, shape),
        gain=None if gain is None else gain * (peak or 1.0),
    )
    return setup, calibration
