"""Master calibrations: one image that `load_calibration` takes in place of many frames."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import NDArray

from ..bands import Band
from ..headers import as_header, record_step
from ..io.cards import Cards
from ..io.finding import name_some
from ..io.metadata import product_header
from .averaging import average
from .bands import of_band
from .darks import Darks
from .flats import find_bad_pixels, flat_field
from .nonlinearity import LINEAR_CARD, Nonlinearity, linearised
from .photometry import check_saturation, less_dark
from .readout import Readout
from .stacks import Frames, Notes, describe, stack_of


def _planes_of(whole: Band | None, chip: Readout) -> list[Band]:
    """List the planes of the science frames as bands."""
    whole = whole or Band(frame_shape=(chip.shape[0], chip.shape[1]))
    return [replace(whole, plane=i, index=i, count=whole.planes) for i in range(whole.planes)]


def _mean(stack: list[Frames], darks: Darks) -> tuple[CCDData, bool]:
    """Return the mean of some frames, and whether it is without its dark."""
    first = stack[0]
    if first.kind == "flat":
        flat, without_pedestal = flat_field(stack, darks)
        if without_pedestal:
            return CCDData(flat.response, unit=u.one), True
    data, subtracted = average(stack), False
    if first.kind in ("psf", "center"):
        data, subtracted = less_dark(data, first, darks)
    return CCDData(data, unit=first.unit or u.adu), subtracted


def make_master(
    kind: str,
    paths: Sequence[Path],
    chip: Readout,
    cards: Cards,
    darks: Sequence[Path] = (),
    curve: Nonlinearity | None = None,
    whole: Band | None = None,
) -> tuple[CCDData, Notes]:
    """Average the frames of one `chip` in some files of one `kind`.

    If there are `darks` for a flat or a PSF, they are subtracted now, and a flat is normalised.
    A `curve` corrects the non-linearity first. If the science frames, `whole`, have several planes,
    the master has as many.
    """
    found = (frames for path in paths for frames in describe(path, kind, cards))
    stack, notes = [f for f in found if f.readout.extension == chip.extension], Notes()
    at_hand = [f for path in darks for f in stack_of(path, "dark", cards)]
    at_hand = [replace(f, kind=f.header["CDISPROD"]) for f in at_hand]
    planes, given = [], stack
    for band in _planes_of(whole, chip):
        stack = [
            linearised(f, curve, f.unit if f.raw else None)
            for f in of_band(given, band, chip, notes)
        ]
        first, under = stack[0], at_hand and of_band(at_hand, band, chip, notes)
        if kind == "psf":
            check_saturation(stack, None, notes)
        master, subtracted = _mean(stack, Darks(under, first.readout, first.unit, notes))
        planes.append(master.data)
    if len(planes) > 1:
        master = CCDData(np.stack(planes), unit=master.unit)
    # The camera's own cards stay, so that the master is matched to frames as its files would be.
    header = master.meta = as_header(dict(first.header))
    header.extend(product_header(first.header, cards), unique=True)
    header["CDISPROD"] = kind
    header["NCOMBINE"] = (sum(frames.count for frames in stack), "frames averaged")
    header["DARKSUB"] = (subtracted or first.dark_subtracted, "whether the dark is subtracted")
    header["CDISRAW"] = (first.raw or subtracted, "whether the flat field is still in it")
    if curve is not None:
        header[LINEAR_CARD] = (True, "free of the detector's non-linearity")
    record_step(header, f"master {kind}", inputs=name_some(paths))
    return master, notes


def bad_pixel_map(
    dark: Path | None, flat: Path | None, frames: Readout, cards: Cards, whole: Band | None = None
) -> CCDData:
    """Map the hot pixels of a master dark and the dead ones of a master flat, for some `frames`."""

    def plane(path: Path | None, band: Band) -> NDArray | None:
        if path is None:
            return None
        (master,) = of_band(describe(path, "master", cards)[:1], band, frames, Notes())
        return average([master.placed_on(frames)])

    maps = [find_bad_pixels(plane(dark, b), plane(flat, b)) for b in _planes_of(whole, frames)]
    flags = np.stack(maps) if len(maps) > 1 else maps[0]
    ccd = CCDData(flags, unit=u.one, mask=flags > 0, meta={"CDISPROD": "bad_pixels"})
    ccd.flags = flags
    return ccd
