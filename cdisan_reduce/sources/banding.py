"""The bands of a recording, and their pixels in the batches that are read once for all."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..bands import Band, Window
from ..errors import InputError
from ..io.fastfits.axes import SAY_WHICH, SPARE_AXES, Axes
from ..io.fastfits.image import Region
from ..io.output import distinct, safe_name
from ..quiet import quietly
from ..sets import SetBatch
from ..tags import FEWEST_FRAMES

_OF_ONE_AXIS = re.compile(r"(CTYPE|CUNIT|CNAME|CRPIX|CRVAL|CDELT|CROTA)([0-9])()")
_OF_TWO_AXES = re.compile(r"(CD|PC)([0-9])_([0-9])")


def whole_frames(axes: Axes, filter_name: str = "", windows: tuple[Window, ...] = ()) -> Band:
    """Describe the frames of some data, before they are cut into bands."""
    planes, ny, nx = (axes.lengths[axis] for axis in axes.roles[1:])
    axis = axes.band - SPARE_AXES if len(axes.shape) == 4 and planes > 1 else None
    return Band(frame_shape=(ny, nx), filter=filter_name, planes=planes, axis=axis, windows=windows)


def bands_of(frames: Sequence[Band], path: Path | None) -> list[Band]:
    """List and name the bands, given the whole frames of each filter with their `windows`."""
    for whole, window in ((each, window) for each in frames for window in each.windows):
        ny, nx = whole.frame_shape
        if window.x.stop > nx or window.y.stop > ny:
            raise InputError(
                f"the window {window} lies outside the frame of {nx} x {ny} pixels",
                f"Give a `window` X0:X1,Y0:Y1 within 0:{nx},0:{ny}",
                path,
            )
    bands, taken = [], set[str]()
    for whole in frames:
        for plane, index in product(range(whole.planes), range(len(whole.windows) or 1)):
            words = [whole.filter] if len(frames) > 1 else []
            if whole.planes > 1:
                words.append(f"band{plane:0{len(str(whole.planes - 1))}}")
            if len(whole.windows) > 1:
                words.append(whole.windows[index].name or f"window{index}")
            name = distinct("_".join(map(safe_name, words)), taken)
            own = whole.windows[index] if whole.windows else None
            bands.append(replace(whole, plane=plane, window=own, name=name))
    return [replace(band, index=index, count=len(bands)) for index, band in enumerate(bands)]


def check_band_axis(axes: Axes, frames: int, places: int, path: Path | None) -> None:
    """Refuse to go by convention where the axis of the bands looks more like that of time.

    `frames` is their number in all, and `places` the length of the cycle, or 0.
    """
    bands = axes.lengths[axes.band]
    cycles = frames < (places or FEWEST_FRAMES) or (places > 0 and bands % places == 0)
    if axes.assumed and bands > frames and bands >= FEWEST_FRAMES and cycles:
        raise InputError(
            f"the band axis is ambiguous: the data have shape {axes.shape}, which by convention "
            f"would be {bands} bands of only {frames} frame(s)",
            SAY_WHICH,
            path,
        )


def region_of(bands: Sequence[Band]) -> Region:
    """Return the smallest box of planes, rows and columns that holds some bands."""

    def hull(spans: Iterable[range]) -> range:
        starts, stops = zip(*((span.start, span.stop) for span in spans), strict=True)
        return range(min(starts), max(stops))

    boxes = ((range(band.plane, band.plane + 1), *band.spans) for band in bands)
    return Region(*map(hull, zip(*boxes, strict=True)))


def frames_of(band: Band, frames: NDArray, region: Region) -> NDArray:
    """Return a band's part of frames that hold a `region`. It is a copy only if it has gaps."""
    if frames.ndim == 4:
        frames = frames[:, band.plane - region.bands.start]
    rows, columns = (
        slice(own.start - read.start, own.stop - read.start)
        for own, read in zip(band.spans, region[1:], strict=True)
    )
    frames = frames[:, rows, columns]
    if frames[:1].flags.c_contiguous:
        return frames
    if frames.strides[-1] != frames.itemsize:
        return np.ascontiguousarray(frames)
    # As single items, the rows are copied without NumPy's cost for each inner loop.
    return frames.view(f"V{frames.shape[-1] * frames.itemsize}").copy().view(frames.dtype)


def sets_of(band: Band, batch: SetBatch, region: Region) -> SetBatch:
    """Return a band's part of a batch that holds a `region`."""
    return replace(batch, buffers=tuple(frames_of(band, each, region) for each in batch.buffers))


def _wavelength(header: fits.Header, number: int, plane: int) -> float | None:
    """Return a plane's wavelength in metres, if the WCS of the axis with this `number` gives it."""
    import astropy.units as u

    with suppress(KeyError, ValueError, TypeError), quietly():
        if not re.fullmatch(r"(A?WAV\w*|LAMBDA|FREQ|ENER)", str(header[f"CTYPE{number}"]).upper()):
            return None
        scale = header.get(f"CDELT{number}", 1) * header.get(f"PC{number}_{number}", 1)
        steps = plane + 1 - header.get(f"CRPIX{number}", 0)
        world = header[f"CRVAL{number}"] + steps * header.get(f"CD{number}_{number}", scale)
        unit = str(header.get(f"CUNIT{number}", "m")).strip()
        unit = re.sub("^microns$", "um", unit, flags=re.IGNORECASE)
        return float((world * u.Unit(unit)).to_value(u.m, u.spectral()))
    return None


def plane_header(header: fits.Header, axes: Axes, plane: int) -> fits.Header:
    """Return the header of one plane: with its wavelength, and with x and y as axes 1 and 2."""
    if axes.lengths[axes.band] == 1:
        return header
    own = header.copy()
    if wavelength := _wavelength(header, axes.fits_number(axes.band), plane):
        own["WAVELEN"] = (wavelength, "[m] wavelength of this band")
    new = {str(axes.fits_number(axes.x)): "1", str(axes.fits_number(axes.y)): "2", "": ""}
    if all(old == number for old, number in new.items()):
        return own
    found = [m for n in header if (m := _OF_ONE_AXIS.fullmatch(n) or _OF_TWO_AXES.fullmatch(n))]
    for match in found:
        own.remove(match[0], ignore_missing=True, remove_all=True)
    for match in found:
        if match[2] in new and match[3] in new:
            own[f"{match[1]}{new[match[2]]}_{new[match[3]]}".rstrip("_")] = header[match[0]]
    return own
