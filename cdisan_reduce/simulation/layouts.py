"""Lay simulated frames out as the files of a camera."""

import math
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import TypeAlias

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..headers import header_text
from ..tags import SKIP, has_halves, state_of
from .parameters import FLAWS
from .scene import Scene

LAYOUTS = ("interleaved", "split", "table", "untagged")
PREFIX = "sim_"
SIMULATED = ("SIMULATE", True, "made by cdisan simulate, not observed")
_LARGEST_CUBE = 128e6  # bytes; a file is put together in memory
_LONGEST_TEXT = 40  # characters that leave room for the card's comment
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)

Content: TypeAlias = fits.HDUList | str


def cube_length(scene: Scene, layout: str, frames_per_file: int) -> int:
    """Return how many frames are written at a time: one file's, or all tags' when split."""
    if layout not in LAYOUTS:
        raise InputError(f"{layout!r} is not a layout", f"Choose among {', '.join(LAYOUTS)}")
    if scene.probed_exposure < 1 and layout not in ("split", "table"):
        cause = f"the {layout} layout has one exposure time for all states"
        raise InputError(cause, "Choose split or table as the `layout`")
    most = int(_LARGEST_CUBE / (4 * math.prod(scene.shape)))
    if layout != "split":
        return min(frames_per_file, most)
    tags = [tag for tag in scene.sequence if tag != SKIP]
    if len(set(tags)) < len(tags):
        cause = "the split layout has one frame for each tag, and the sequence repeats a tag"
        raise InputError(cause, "Choose another `layout`")
    places = len(scene.sequence)
    return places * max(min(frames_per_file, most // places), 1)


def timed_cube(frames: NDArray, header: fits.Header, start: datetime) -> fits.PrimaryHDU:
    """Return frames as an HDU that says when they began, and that they are simulated."""
    hdu = fits.PrimaryHDU(frames)
    hdu.header.append(SIMULATED)
    hdu.header["DATE-OBS"] = (f"{start:%Y-%m-%dT%H:%M:%S.%f}", "UTC at the first frame's start")
    hdu.header["MJD-OBS"] = (_mjd(start), "the same, as a modified Julian date")
    hdu.header.extend(header.copy())
    return hdu


def _mjd(time: datetime) -> float:
    return (time - _MJD_ZERO) / timedelta(days=1)


def lay_out(
    cubes: Iterable[NDArray], scene: Scene, layout: str, header: fits.Header, start: datetime
) -> Iterator[tuple[str, Content]]:
    """Yield the name and the content of each file of a recording that begins at `start`."""
    first, header = 0, header.copy()
    for name, value in scene.flaws.items():
        card = FLAWS[name].card if name in FLAWS else "SIMNLIN"
        text = header_text(value)[-_LONGEST_TEXT:] if isinstance(value, str) else value
        header[card] = (text, f"simulated {name}")
    for index, frames in enumerate(cubes):
        name, number = f"{PREFIX}{index:05d}", first + np.arange(len(frames))
        begins = start + timedelta(seconds=first * scene.frame_time)
        first += len(frames)
        if layout == "split":
            yield from _split(name, frames, scene, header, begins, int(number[0]))
            continue
        hdus = fits.HDUList([timed_cube(frames, header, begins)])
        if layout == "interleaved":
            cards = hdus[0].header
            cards["MODSEQ"] = ",".join(scene.sequence)
            cards["MODSTART"] = (number[0] % len(scene.sequence), "place of the first frame")
            if len(cards.cards["MODSEQ"].image) > 80:
                cards["LONGSTRN"] = ("OGIP 1.0", "long text goes on in CONTINUE cards")
        elif layout == "table":
            hdus.append(_frame_table(scene, number, start))
        else:
            # The logger's names have no date; past a day they need one to stay distinct. Its colons
            # become hyphens, because Windows allows no colon in a name.
            day = f"{begins:%Y%m%d}_" if scene.intervals * scene.t0 >= 86400 else ""
            name = f"{PREFIX}{day}{begins:%H-%M-%S.%f}000"
            yield f"{name}.txt", _timing_text(scene, number, start)
        yield f"{name}.fits", hdus


def _split(
    name: str, frames: NDArray, scene: Scene, header: fits.Header, begins: datetime, first: int
) -> Iterator[tuple[str, Content]]:
    places = len(scene.sequence)
    for place, tag in enumerate(scene.sequence):
        if tag != SKIP:
            start = begins + timedelta(seconds=place * scene.frame_time)
            hdu = timed_cube(np.ascontiguousarray(frames[place::places]), header, start)
            hdu.header["MODSTATE"] = (state_of(tag), "state of the mirror")
            if has_halves([tag]):
                hdu.header["HALFEXP"] = (tag[-1], "half of the exposure")
            hdu.header["EXPTIME"] = scene.exposures[place]
            hdu.header["SETID"] = (first // places, "set of the first frame")
            yield f"{name}_{tag.replace('+', 'p').replace('-', 'm')}.fits", fits.HDUList([hdu])


def _frame_table(scene: Scene, number: NDArray, start: datetime) -> fits.BinTableHDU:
    sets, place = np.divmod(number, len(scene.sequence))
    states = np.array([state_of(tag) for tag in scene.sequence])
    halves = np.array([tag.removeprefix(state_of(tag)) for tag in scene.sequence])
    columns = [
        fits.Column("MODSTATE", "2A", array=states[place]),
        *([fits.Column("HALFEXP", "1A", array=halves[place])] if any(halves) else []),
        fits.Column("SETID", "K", array=sets),
        fits.Column("FRAMENUM", "K", array=number),
        fits.Column("MJD", "D", "d", array=_mjd(start) + number * scene.frame_time / 86400),
    ]
    if scene.probed_exposure < 1:
        columns.append(fits.Column("EXPTIME", "D", "s", array=scene.exposures[place]))
    return fits.BinTableHDU.from_columns(columns, name="FRAMES")


def _timing_text(scene: Scene, number: NDArray, start: datetime) -> str:
    lines = [
        "# Simulated timing file, in the format of milk's logshim",
        "# index in cube, main index, seconds in cube, logged, acquired, cnt0, cnt1",
    ]
    for row, frame in enumerate(number):
        unix = start.timestamp() + (frame + 1) * scene.frame_time  # the exposure's end
        lines.append(
            f"{row:10d} {frame:10d} {row * scene.frame_time:15.9f} {unix:20.6f} {unix:20.6f} "
            f"{frame:10d} {frame % 100:10d}"
        )
    return "\n".join(lines) + "\n"
