"""The cubes of one file, from its headers, its ``FRAMES`` table and its timing file."""

import re
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, about
from ...instrument.orientation import pose_of
from ...io.cards import (
    Cards,
    exposure_time,
    filter_name,
    number,
    parallactic_range,
    start_mjd,
    stated,
    value,
)
from ...io.fastfits.axes import SAY_WHICH
from ...io.fastfits.bintable import BinTable
from ...io.fastfits.hdus import Hdu
from ...io.fastfits.header import RawHeader
from ...io.fastfits.image import Image, image_of
from ...io.fastfits.recall import Recall
from ...io.timing import TimingFiles, read_timing
from .cubes import DAY, GAINS, Cube, FramesTable, stretches_of
from .remarks import Remarks
from .spelling import cycle_of, tag_of

_NOT_FRAMES = re.compile(
    r"ERR(OR|ORS|S)?|UNCERT|VAR(IANCE)?(_.*)?|SIGMA|DQ|(BAD|BP).*|MASK|WEIGHTS?|DARK|FLAT|PSF"
)


def _kind(hdu: Hdu) -> str:
    """Return an extension's name without its number."""
    name = hdu.name
    return name and re.sub(r"[\W_]*[0-9]+$|^(PRIMARY|COMPRESSED_IMAGE)$", "", name)


def _frame_hdus(
    hdus: list[Hdu], cards: Cards, remarks: Remarks, band_axis: int | None
) -> list[tuple[Hdu, Image]]:
    """Choose the images that are frames, rather than errors, masks or previews."""
    images = [
        (hdu, image)
        for hdu in hdus
        if not _NOT_FRAMES.fullmatch(_kind(hdu))
        and (image := image_of(hdu, band_axis))
        and image.claimed
    ]
    if len(images) < 2:
        return images
    names = cards.state + cards.half
    chosen = [pair for pair in images if value(pair[0].header, names) is not None]
    if not any(hdu.header_offset for hdu, _ in chosen):
        with_sequence = [pair for pair in images if value(pair[0].header, cards.sequence)]
        model, like = max(with_sequence or images, key=lambda pair: pair[1].claimed > 1)
        # A primary HDU has no name to compare with.
        kinds = {_kind(model)} if model.header_offset else {"", "SCI", "FRAME", "CUBE", "DATA"}
        chosen = [
            (hdu, image)
            for hdu, image in images
            if value(hdu.header, cards.sequence)
            or (image.shape == like.shape and _kind(hdu) in kinds)
        ]
    if len(chosen) < len(images):
        remarks.add(hdus[0].path, "image extensions that are unlike the frames were left out")
    return chosen


def _whole(header: Mapping[str, Any], names: tuple[str, ...]) -> int | None:
    found = value(header, names)
    if found is None:
        return None
    figure = number(header, names)
    if figure is None or not figure.is_integer() or abs(figure) >= 2**53:
        raise InputError(f"{names[0]} = {found!r} is not a whole number", "Mend the card")
    return int(figure)


def _tags(both: Mapping[str, Any], cards: Cards) -> tuple[str | None, tuple[str, ...] | None]:
    """Return the tag and the cycle that the cards state."""
    state, sequence = value(both, cards.state), value(both, cards.sequence)
    tag = None if state is None else tag_of(state, value(both, cards.half), cards)
    return tag, None if sequence is None else cycle_of(str(sequence), cards)


def _setup(both: Mapping[str, Any], cards: Cards, tagged: bool) -> dict[str, Any]:
    """Return the fields of a cube that are the same in many files."""
    gain_cards = [name for kind in GAINS for name in getattr(cards, kind)]
    tag, cycle = _tags(both, cards) if tagged else (None, None)
    return {
        "exposure": exposure_time(both, cards),
        "filter": filter_name(both, cards),
        "gains": tuple(stated(both, gain_cards)),
        "step": number(both, cards.step),
        "tag": tag,
        "cycle": cycle,
    }


def _table(hdu: Hdu, cards: Cards, tagged: bool) -> FramesTable:
    table = BinTable.of(hdu)
    wanted = {
        "state": (*cards.state, "MODSTATE") if tagged else (),
        "half": (*cards.half, "HALFEXP"),
        "setid": (*cards.setid, "SETID"),
        "step": cards.step,
        "exposure": (*cards.exposure, "EXPTIME"),
        **{kind: getattr(cards, kind) for kind in GAINS},
        "counter": (*cards.counter, "FRAMENUM"),
        "mjd": ("MJD", *cards.mjd),
        "parang": (*cards.parang, "PARANG"),
    }
    names = {
        purpose: name
        for purpose, choices in wanted.items()
        if (name := next((name for name in choices if name in table.columns), None))
    }
    return FramesTable(table, names)


def _attach_tables(
    cubes: list[Cube], hdus: list[Hdu], cards: Cards, tagged: bool, remarks: Remarks
) -> None:
    found = [hdu for hdu in hdus if hdu.name == "FRAMES" and not hdu.tiled]
    kinds = [str(hdu.header.get("XTENSION")).strip() for hdu in found]
    if "TABLE" in kinds:
        raise InputError("FRAMES is an ASCII table", "Save it as a binary table")
    found = [hdu for hdu, kind in zip(found, kinds, strict=True) if kind == "BINTABLE"]
    if not found:
        return
    if len(found) not in (1, len(cubes)):
        raise InputError(
            f"there are {len(found)} FRAMES tables for {len(cubes)} images",
            "Write one table for the file, or one for each image",
        )
    groups = [cubes] if len(found) == 1 else [[cube] for cube in cubes]
    for hdu, group in zip(found, groups, strict=True):
        table = _table(hdu, cards, tagged)
        rows, frames = table.table.claimed, sum(cube.image.claimed for cube in group)
        if table.table.n < rows:
            remarks.add(hdu.path, "its FRAMES table is cut short, and was not read")
            continue
        if rows != frames:
            remedy = SAY_WHICH if rows == group[0].image.n_bands > 1 else "Give each frame one row"
            raise InputError(f"the FRAMES table has {rows} rows for {frames} frames", remedy)
        row = 0
        for cube in group:
            cube.table, cube.table_row = table, row
            row += cube.image.claimed


def _attach_stamps(cubes: list[Cube], sidecar: Path | None, remarks: Remarks) -> None:
    """Note each cube's counter and time from its table or timing file."""
    if sidecar is None and len(cubes) == 1 and cubes[0].table is None:
        return
    total = sum(cube.n for cube in cubes)
    timing = read_timing(sidecar, total) if sidecar else None
    if sidecar and timing:
        if timing.rows > sum(cube.image.claimed for cube in cubes):
            remarks.add(sidecar, "more rows than the cube has frames; the first rows were used")
        elif np.isnan(timing.counter).any():
            remarks.add(sidecar, "the timing file has no row for some frames")
    row = 0
    for cube in cubes:
        if timing and timing.rows:
            cube.timing = sidecar
        cube.file_row = row
        row += cube.n
        if cube.n and (cube.table or cube.timing):
            counter, mjd = cube.stamps(timing)
            cube.stretches = stretches_of(counter, mjd)
            known = np.flatnonzero(mjd > 0)
            if len(known) > 1:
                cube.interval = float(np.median(np.diff(mjd[known]) / np.diff(known))) * DAY
            if len(known):
                stated, cube.mjd = cube.mjd, float(mjd[known[0]] - known[0] * cube.interval / DAY)
                if stated and cube.timing and not cube.file_row:
                    cube.logger_lead = (cube.mjd - stated) * DAY


class Describer:
    """Describes the frames of one file after another.

    Parameters
    ----------
    cards : Cards
        The observatory's card names.
    remarks : Remarks
        Receives what the user should know.
    tagged : bool
        Whether to heed the tags in the files.
    band_axis : int or None
        The data's axis of bands, in place of what the WCS or convention says.
    """

    def __init__(self, cards: Cards, remarks: Remarks, tagged: bool, band_axis: int | None):
        self._cards, self._remarks, self._tagged, self._band_axis = (
            cards,
            remarks,
            tagged,
            band_axis,
        )
        self._timing = TimingFiles()
        self._setups, self._angles, self._poses = (Recall[Any]() for _ in range(3))

    def _cube(self, image: Image, headers: tuple[RawHeader, ...], first: bool) -> Cube:
        """Describe an image, given its own header and then any primary one."""
        cards = self._cards
        both: Any = ChainMap(*headers) if len(headers) > 1 else headers[0]  # type: ignore[arg-type]
        # The primary header's start, counter and time are those of the file's first frame.
        own = both if first else headers[0]
        cube = Cube(image, **self._setups(headers, lambda: _setup(both, cards, self._tagged)))
        cube.parang = self._angles(headers, lambda: parallactic_range(both, cards))
        cube.mjd = start_mjd(both, cards)
        if cards.preset:  # A preset's rules go by the time, which no two files share.
            cube.pose = pose_of(both, cards)
        else:
            cube.pose = self._poses(headers, lambda: pose_of(both, cards))
        if (counter := number(own, cards.counter)) is not None and abs(counter) < 2**53:
            cube.counter = int(counter)
        if self._tagged:
            cube.start = _whole(own, cards.start)
            cube.setid = _whole(both, cards.setid) if cube.tag not in (None, "x") else None
        return cube

    def cubes_of(self, hdus: list[Hdu]) -> list[Cube]:
        """Return the cubes of a file, in order. The last may have no whole frame."""
        cards, remarks, primary, path = self._cards, self._remarks, hdus[0].header, hdus[0].path
        cubes: list[Cube] = []
        before: dict[str | None, int] = {}
        with about(path):
            for hdu, image in _frame_hdus(hdus, cards, remarks, self._band_axis):
                headers = (hdu.header, primary) if hdu.header_offset else (primary,)
                cube = self._cube(image, headers, not cubes)
                if cubes and cube.setid is not None and value(hdu.header, cards.setid) is None:
                    cube.setid += before.get(cube.tag, 0)
                before[cube.tag] = before.get(cube.tag, 0) + image.claimed
                cubes.append(cube)
            if cubes and len(hdus) > 1:
                _attach_tables(cubes, hdus, cards, self._tagged, remarks)
            if cubes:
                _attach_stamps(cubes, self._timing.beside(path), remarks)
        return cubes
