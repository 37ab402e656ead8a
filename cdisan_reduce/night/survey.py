"""What each file of a raw folder is, from its headers."""

import os
from collections import ChainMap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from ..bands import Band
from ..errors import InputError
from ..instrument.attenuation import attenuators
from ..instrument.cameras import announce, cards_for
from ..instrument.detector import conversion
from ..instrument.kinds import kind_in, kind_of, target_key
from ..instrument.readout import Reading, Readout
from ..instrument.stacks import chips_of
from ..io.ahead import headers_ahead
from ..io.cards import Cards, Header, number, start_mjd, value
from ..io.fastfits.hdus import Hdu, scan_file
from ..io.fastfits.image import image_of
from ..io.fastfits.recall import Recall
from ..io.finding import find_files, is_fits_name
from ..io.timing import logged_mjd, timing_path
from ..progress import progress
from ..sources.banding import whole_frames
from ..tags import parse_cycle
from .state import STATE_FOLDER

Stamp = tuple[Any, ...]


@dataclass(frozen=True, kw_only=True, slots=True)
class RawFile:
    """One file of frames. `stamp` changes when it or its timing file does."""

    path: Path
    stamp: Stamp
    kind: str
    cards: Cards
    target: str
    readout: Readout
    attenuators: tuple[Reading, ...]
    sequence: str
    state: str  # the mirror state of all its frames, if a card gives one
    varies: bool  # whether a table gives each frame its own exposure or gain
    mjd: float | None
    frames: int
    missing_frames: int
    band: Band  # its whole frames, with the planes that they have
    peak: float | None
    gain_known: bool  # in electrons for each count
    by_name: bool  # whether only its name told its kind

    @property
    def exposure(self) -> float | None:
        """The seconds in one frame."""
        return self.readout.exposure

    @property
    def filter(self) -> str:
        """The filters in the beam."""
        return self.readout.filter


class Problem(NamedTuple):
    """A file that could not be used, or not all of it."""

    path: Path
    cause: str


def _sequence(header: Header, hdus: list[Hdu], cards: Cards) -> str:
    """Describe how the frames are tagged, so that files of one recording agree."""
    if any(hdu.name == "FRAMES" for hdu in hdus):
        return "table"
    if (listed := value(header, cards.sequence)) is not None:
        try:
            return ",".join(parse_cycle(str(listed)))
        except InputError:
            return "".join(str(listed).lower().split())
    return "untagged" if value(header, cards.state) is None else "split"


def _varies(hdus: list[Hdu], cards: Cards) -> bool:
    names = {"EXPTIME", *cards.exposure, *cards.gain_setting, *cards.em_gain}
    tables = (hdu.header for hdu in hdus if hdu.name == "FRAMES")
    columns = (str(table[key]) for table in tables for key in table if key.startswith("TTYPE"))
    return any(column.strip().upper() in names for column in columns)


def stamp_of(path: Path) -> Stamp:
    """Return the name, size and time of change of a file, and of its timing file."""
    stamp: Stamp = (os.fspath(path),)
    for each in filter(None, (path, timing_path(path))):
        with suppress(OSError):
            status = each.stat()
            stamp += (status.st_size, status.st_mtime_ns)
    return stamp


def _examine(
    path: Path,
    stamp: Stamp,
    raw: Path,
    cards: Cards,
    band_axis: int | None,
    recall: Recall[list[RawFile]],
) -> list[RawFile]:
    """Describe a file, or each chip of a calibration file. One of our own products is nothing."""
    hdus = scan_file(path)
    if "CDISPROD" in hdus[0].header:
        return []
    name = path.relative_to(raw)
    if len(hdus) > 2 or any(hdu.header.get("XTENSION", "IMAGE") != "IMAGE" for hdu in hdus):
        return _described(hdus, stamp, name, cards, band_axis)
    # Without a table, only the time tells apart the files of one set-up.
    headers: list[Any] = [hdu.header for hdu in hdus]
    rest = (*map(kind_in, name.parts), *(hdu.held for hdu in hdus))
    alike = recall(
        headers, lambda: _described(hdus, stamp, name, cards, band_axis, timed=False), *rest
    )
    header = headers[0] if hdus[0].size else ChainMap(*headers[::-1])
    return [
        replace(like, path=path, stamp=stamp, mjd=start_mjd(header, like.cards) or logged_mjd(path))
        for like in alike
    ]


def _described(
    hdus: list[Hdu],
    stamp: Stamp,
    name: Path,
    cards: Cards,
    band_axis: int | None,
    timed: bool = True,
) -> list[RawFile]:
    path = hdus[0].path
    if not (chips := chips_of(hdus)):
        raise InputError("the file holds no image", "Move it out of the raw folder", path)
    if not any(image.n for image in chips[0][2]):
        raise InputError("the file ends before its first frame", "Copy it again", path)
    header = chips[0][1]
    cards = cards_for(header, cards)
    sequence = _sequence(header, hdus, cards)
    kind, by_name = kind_of(header, cards, name, sequence != "untagged")
    if kind == "science":
        images = [image for hdu in hdus if (image := image_of(hdu, band_axis))]
        chips = [(str(value(header, "EXTNAME") or "").upper(), header, images)]
    return [
        RawFile(
            path=path,
            stamp=stamp,
            kind=kind,
            cards=cards,
            target=str(value(header, cards.target) or ""),
            readout=_shared(replace(Readout.of(own, images[0].shape, cards), extension=chip)),
            attenuators=tuple(attenuators(header, cards)),
            sequence=sequence,
            state=str(value(header, cards.state) if sequence == "split" else "").lower(),
            varies=_varies(hdus, cards),
            mjd=(start_mjd(header, cards) or logged_mjd(path)) if timed else None,
            frames=sum(image.n for image in images),
            missing_frames=sum(image.claimed - image.n for image in images),
            band=_frames(images[0].axes),
            peak=max(number(header, cards.psf_peak) or 0, 0) or None,
            gain_known=conversion(header, cards) is not None,
            by_name=by_name,
        )
        for chip, own, images in chips
    ]


@lru_cache(maxsize=64)
def _shared(readout: Readout) -> Readout:
    """Return an equal readout that is already in memory, because a night has a million files."""
    return readout


_frames = lru_cache(maxsize=64)(whole_frames)


def _with_science(files: list[RawFile]) -> list[RawFile]:
    """Take centring frames for science where the spots were left on for a whole observation."""
    observed = {target_key(file.target) for file in files if file.kind == "science"}
    return [
        replace(file, kind="science")
        if file.kind == "center" and target_key(file.target) not in observed
        else file
        for file in files
    ]


class Survey:
    """Looks through a raw folder and its subfolders, and rereads only what has changed."""

    def __init__(
        self, raw: Path, cards: Cards, exclude: Iterable[Path] = (), band_axis: int | None = None
    ):
        if not raw.is_dir():
            cause = "this is not a folder" if raw.exists() else "there is no such folder"
            raise InputError(cause, "Name the folder that holds the night's files", raw)
        self.raw, self.cards, self._band_axis = raw, cards, band_axis
        self._excluded = {Path(name).resolve() for name in exclude}
        self._known: dict[Stamp, Sequence[RawFile | Problem]] = {}
        self._closed: list[Problem] = []
        self._presets = {cards.preset}

    def _walk(self) -> Iterator[Path]:
        def refused(error: OSError) -> None:
            self._closed.append(Problem(Path(error.filename), f"cannot be read: {error.strerror}"))

        self._closed = []
        seen: set[str] = set()
        for folder, below, names in os.walk(self.raw, onerror=refused, followlinks=True):
            place = os.path.realpath(folder)
            if place in seen or (seen and STATE_FOLDER in below):  # A loop, or an output folder.
                below.clear()
                continue
            seen.add(place)
            below[:] = sorted(name for name in below if not name.startswith("."))
            for path in (Path(folder, name) for name in names if is_fits_name(name)):
                if path.exists():
                    yield path
                elif path.is_symlink():
                    self._closed.append(Problem(path, "the link leads nowhere"))

    def stamps(self) -> list[Stamp]:
        """List the FITS files now there, each once, without opening any."""
        paths = [path for path in self._walk() if path not in self._excluded]
        return [stamp_of(path) for path in find_files(paths)[0]] if paths else []

    def read(self, stamps: list[Stamp]) -> tuple[list[RawFile], list[Problem]]:
        """Describe the files; one that is cut short is in both lists."""
        known = {stamp: self._known[stamp] for stamp in stamps if stamp in self._known}
        recall = Recall[list[RawFile]]()
        with progress("Reading headers", len(stamps) - len(known)) as advance:
            new = [stamp for stamp in stamps if stamp not in known]
            for stamp, name in zip(new, headers_ahead([each[0] for each in new]), strict=True):
                path = Path(name)
                try:
                    known[stamp] = _examine(
                        path, stamp, self.raw, self.cards, self._band_axis, recall
                    )
                except InputError as error:
                    known[stamp] = [Problem(path, f"{error.cause}; it was left out")]
                advance(1)
        self._known = known
        found = [item for stamp in stamps for item in known[stamp]]
        files = _with_science([item for item in found if isinstance(item, RawFile)])
        for name in sorted({file.cards.preset for file in files} - self._presets):
            announce(name)
            self._presets.add(name)
        short = [
            Problem(file.path, f"the file is cut short; {file.missing_frames} frames are missing")
            for file in files
            if file.missing_frames
        ]
        return files, [*self._closed, *(i for i in found if isinstance(i, Problem)), *short]
