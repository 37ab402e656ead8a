"""The star and the world coordinates of a band that is a window on the frame.

One window is a crop: the star and the sky stay where they were. Several are taken for images of the
same star side by side, as a dichroic or a prism makes them, if it lies well inside one of them.
"""

import logging
from dataclasses import replace

from astropy.io import fits

from ..bands import Band, Window
from ..geometry import Point
from ..headers import header_text
from ..instrument.calibration import Calibration
from ..instrument.star import Star, find_star
from ..io.cards import number, plate_scale
from ..io.wcs import header_wcs
from ..settings.schema import Settings

log = logging.getLogger(__name__)

_MARGIN = 0.1  # Of a window's side. Nearer its edge, the star lies between two parts of one image.


def _home(point: Point, windows: tuple[Window, ...]) -> Window | None:
    """Return the first window that has a point well inside it."""

    def inside(at: float, span: range) -> bool:
        return abs(at - (span.start + span[-1]) / 2) <= (0.5 - _MARGIN) * len(span)

    return next((w for w in windows if inside(point[0], w.x) and inside(point[1], w.y)), None)


def _less(point: Point, origin: Point) -> Point:
    return point[0] - origin[0], point[1] - origin[1]


def _in_window(
    star: Star, band: Band, calibration: Calibration, given: bool
) -> tuple[Star, str | None]:
    """Move the whole frame's star into a band's window; return it, and what had to be assumed."""
    window, psf = band.window, calibration.star
    assert window is not None
    several = len(band.windows) > 1
    home = _home(star.center, (window, *band.windows)) if star.located else None
    own = replace(star, center=_less(star.center, window.corner))
    if calibration.center and not given:
        return replace(star, center=calibration.center, source="the satellite spots"), None
    if star.located and (not several or home in (None, window)):
        return own, None
    if psf is not None and psf.center and psf.shape == band.shape:
        return replace(star, center=psf.center, source="the PSF frame"), None
    if home is not None:
        return replace(star, center=_less(star.center, home.corner)), (
            f"The star is taken to lie in the window {window} where it lies in {home}. Give "
            "`center` for each band, or a PSF frame."
        )
    if several:
        return replace(star, center=(band.shape[1] // 2, band.shape[0] // 2)), None
    return own, None


def place_star(
    header: fits.Header, band: Band, settings: Settings, calibration: Calibration
) -> tuple[fits.Header, Star, tuple[str, ...]]:
    """Return the header and the star in the pixels of a band, and any warning."""
    wcs = header_wcs(header)
    # The calibration's positions are in the window's pixels already.
    psf = calibration.star
    star = find_star(
        header,
        wcs,
        band.frame_shape,
        center=settings.center,
        fwhm=settings.fwhm,
        psf=replace(psf, shape=None) if psf and band.window else psf,
        spots=None if band.window else calibration.center,
        plate_scale=settings.plate_scale or plate_scale(header, settings.card_names),
    )
    if band.window is None:
        return header, star, ()
    star, note = _in_window(star, band, calibration, settings.center is not None)
    origin: Point = band.window.corner
    stated = find_star(header, wcs, band.frame_shape)
    if stated.located and _home(stated.center, (band.window, *band.windows)) not in (
        None,
        band.window,
    ):
        origin = _less(stated.center, star.center)  # This image of the star has its place too.
    header = header.copy()
    for card, shift in zip(("CRPIX1", "CRPIX2"), origin, strict=True):
        if wcs is not None:
            header[card] = (number(header, card) or 0.0) - shift
    for card in ("STARX", "STARY"):
        header.remove(card, ignore_missing=True, remove_all=True)
    if note:
        log.warning("%s", note)
    return header, star, (note,) if note else ()


def record_band(header: fits.Header, band: Band, star: Star) -> None:
    """Say in a product's header, which has its WCS already, which band and pixels it shows."""
    if band.name:
        header["BAND"] = (header_text(band.name), "name of this band")
    if band.planes > 1:
        header["BANDNUM"] = (band.plane, "place on the band axis, counted from 0")
    if band.window is None:
        return
    header["WINDOW"] = (str(band.window), "X0:X1,Y0:Y1 of the frame, counted from 0")
    for axis, start in enumerate(band.window.corner, 1):  # DS9 shows these as physical pixels.
        header[f"LTV{axis}"] = (float(-start), "pixel here less pixel of the frame")
        header[f"LTM{axis}_{axis}"] = 1.0
    if not star.located and len(band.windows) == 1:
        for axis, (name, at) in enumerate(zip(("STARX", "STARY"), star.center, strict=True), 1):
            header[name] = (at, "[pixel] assumed: the middle of the whole frame")
            if "OFFSET" in header[f"CTYPE{axis}"]:
                header[f"CRPIX{axis}"] = at + 1
