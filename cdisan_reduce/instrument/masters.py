"""Master calibrations: one image that `load_calibration` takes in place of many frames."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import astropy.units as u
from astropy.nddata import CCDData

from ..headers import as_header, record_step
from ..io.cards import Cards
from ..io.finding import name_some
from ..io.metadata import product_header
from .averaging import average
from .darks import Darks
from .flats import find_bad_pixels, flat_field
from .nonlinearity import LINEAR_CARD, Nonlinearity, linearised
from .photometry import check_saturation, less_dark
from .readout import Readout
from .stacks import Frames, Notes, describe, stack_of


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
) -> tuple[CCDData, Notes]:
    """Average the frames of one `chip` in some files of one `kind`.

    If there are `darks` for a flat or a PSF, they are subtracted now, and a flat is normalised.
    A `curve` corrects the non-linearity first.
    """
    found = (frames for path in paths for frames in describe(path, kind, cards))
    stack, notes = [f for f in found if f.readout.extension == chip.extension], Notes()
    stack = [linearised(frames, curve, frames.unit if frames.raw else None) for frames in stack]
    first = stack[0]
    if kind == "psf":
        check_saturation(stack, None, notes)
    at_hand = [f for path in darks for f in stack_of(path, "dark", cards)]
    at_hand = [replace(f, kind=f.header["CDISPROD"]) for f in at_hand]
    master, subtracted = _mean(stack, Darks(at_hand, first.readout, first.unit, notes))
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


def bad_pixel_map(dark: Path | None, flat: Path | None, frames: Readout, cards: Cards) -> CCDData:
    """Map the hot pixels of a master dark and the dead ones of a master flat, for some `frames`."""
    images = (
        None if path is None else average([describe(path, "master", cards)[0].placed_on(frames)])
        for path in (dark, flat)
    )
    flags = find_bad_pixels(*images)
    ccd = CCDData(flags, unit=u.one, mask=flags > 0, meta={"CDISPROD": "bad_pixels"})
    ccd.flags = flags
    return ccd
