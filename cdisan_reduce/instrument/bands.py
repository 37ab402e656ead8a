"""Each band's own part of the calibrations that are given for all bands together."""

import logging
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..bands import Band
from ..errors import InputError
from ..io.cards import Cards, Header, number
from ..io.fastfits.hdus import scan_file
from ..io.fastfits.image import image_of
from .darks import serves
from .psf import measured_psf
from .readout import Readout
from .stacks import Frames, Notes

log = logging.getLogger(__name__)

# An Airy pattern's rings lie below 0.1 / r**3 of its peak, r in FWHM. This allows for aberrations.
_WINGS = 3.0
_ONE_PSF = "One PSF serves several bands, so they get the same peak and width."


def _of_filter(stack: list[Frames], science: Readout) -> list[Frames]:
    """Leave out what was taken through other filters, if this one has its own."""

    def through(frames: Frames, *names: str) -> bool:
        return frames.readout.filter.casefold() in names

    wanted = science.filter.casefold()
    own = [frames for frames in stack if through(frames, wanted)]
    if stack[0].kind == "dark":  # The wheel may have stood anywhere while the shutter was closed.
        own = [f for f in own if serves(f.readout.exposure, science.exposure) == science.exposure]
    return [frames for frames in stack if through(frames, wanted, "")] if own else stack


def _planes(frames: Frames) -> int:
    """Return the length of a calibration's band axis, which is 1 if it has none."""
    if frames.images:
        return frames.images[0].n_bands
    return frames.source.shape[-3] if frames.source.ndim > 3 else 1


def _laid_out_alike(frames: Frames, axis: int) -> Frames:
    """Read a calibration of four axes as the frames are read, unless its WCS says otherwise."""
    if not frames.images and frames.source.ndim == 4:
        source = np.moveaxis(frames.source, axis, 1)
        return replace(
            frames, source=source, readout=replace(frames.readout, shape=source.shape[2:])
        )
    if not frames.images or len(frames.images[0].axes.shape) != 4:
        return frames
    if frames.images[0].n_bands > 1 and not frames.images[0].axes.assumed:
        return frames
    places = {image.offset for image in frames.images}
    hdus = (hdu for hdu in scan_file(frames.images[0].path) if hdu.offset in places)
    images = tuple(image for hdu in hdus if (image := image_of(hdu, axis)))
    readout = replace(frames.readout, shape=images[0].shape)
    return replace(frames, images=images, count=sum(i.n for i in images), readout=readout)


def _plane(frames: Frames, index: int) -> Frames:
    """Take one plane of a band axis, or without one, one frame."""
    if _planes(frames) > 1 and frames.images:
        return replace(frames, images=tuple(image.cut(index) for image in frames.images))
    if _planes(frames) > 1:
        source = frames.source[..., index, :, :]
        return replace(frames, source=source, count=math.prod(source.shape[:-2]))
    each = (frame for chunk in frames.chunks() for frame in chunk)
    source = next(frame for place, frame in enumerate(each) if place == index)
    return replace(frames, source=source, images=(), count=1)


def of_band(stack: list[Frames], band: Band, science: Readout, notes: Notes) -> list[Frames]:
    """Return what a calibration option holds for one band.

    That is the files of its filter; and of those its plane, or its place among as many frames or
    files as there are bands. Anything else serves every band.
    """
    if filters := band.count > band.planes * max(1, len(band.windows)):
        stack = _of_filter(stack, science)
    if band.axis not in (None, 1):
        stack = [_laid_out_alike(frames, band.axis) for frames in stack]
    first, index, count = stack[0], band.plane, band.planes
    for frames in stack:
        if _planes(frames) not in (1, count):
            raise InputError(
                f"the {frames.what} has {_planes(frames)} bands, and the frames have {count}",
                f"Give a {frames.what} with the same bands",
                frames.path,
            )
    if count == 1 and len(band.windows) > 1 and first.readout.shape != band.frame_shape:
        index, count = band.windows.index(band.window), len(band.windows)
    if count > 1 and len(stack) == count and all(f.count == _planes(f) == 1 for f in stack):
        log.info(
            "The band %s takes the %s at place %d of those given.", band.name, first.what, index
        )
        return [stack[index]]
    own = [count > 1 and count in (_planes(frames), frames.count) for frames in stack]
    shared = (count > 1 and not all(own)) or (filters and not first.readout.filter)
    if first.kind == "psf" and shared:
        notes.add(_ONE_PSF)
    return [_plane(f, index) if mine else f for f, mine in zip(stack, own, strict=True)]


def star_in_window(psf: NDArray, band: Band, notes: Notes) -> tuple[slice, slice] | None:
    """Return the band's window, if it is one of several and has its own star in a PSF frame."""
    if len(band.windows) < 2 or psf.shape != band.frame_shape:
        return None
    (y, x), rows, columns = np.unravel_index(psf.argmax(), psf.shape), *band.spans
    if y in rows and x in columns:
        return band.view
    try:
        star = measured_psf(psf[band.view])
        assert star.center and star.peak
        apart = math.dist(np.add(star.center, (columns.start, rows.start)), (x, y)) / star.fwhm
        if star.peak > _WINGS / apart**3 * psf.max():
            return band.view
    except InputError:
        pass
    notes.add(f"The PSF frame has no star in the window {band.window}, so its brightest is used.")
    return None


def peak_cards(header: Header, cards: Cards, band: Band, measured: bool, notes: Notes) -> Header:
    """Return the header whose PSF peak counts for a band; one card cannot hold for several.

    `measured` is whether a PSF gives a peak too.
    """
    if band.planes * max(1, len(band.windows)) == 1 or not number(header, cards.psf_peak):
        return header
    if measured and _ONE_PSF not in notes:
        notes.add("The header has one PSF peak for all bands, so each takes that of its own PSF.")
        return {}
    notes.add(
        "The header's one PSF peak is used for every band. If the star is not equally bright in "
        "all, give `psf_peak` or `psf` for each."
    )
    return header
