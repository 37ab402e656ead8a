"""What a recording holds, from its headers and timing files."""

import datetime
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..bands import Band, parse_windows
from ..errors import InputError
from ..instrument.cameras import cards_for_files, load_preset
from ..instrument.readings import read_cards
from ..instrument.readout import Reading
from ..io.cards import Cards, number, plate_scale, value
from ..io.fastfits.hdus import headers_of
from ..io.fastfits.header import frame_header
from ..io.fastfits.image import Image
from ..io.finding import Inputs, as_paths
from ..tags import has_halves
from .banding import bands_of, whole_frames
from .layouts.cubes import DAY
from .layouts.ordering import first_counter
from .layouts.planning import find_cubes
from .layouts.spelling import cycle_of
from .layouts.survey import Survey
from .recording import recording_of, time_range

_MJD_ZERO = datetime.datetime(1858, 11, 17)
_UNSIGNED = {("i", 2): 2.0**15, ("i", 4): 2.0**31, ("i", 8): 2.0**63}


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What `inspect` found. ``print(summary)`` shows it as ``cdisan inspect`` does.

    Attributes
    ----------
    paths : tuple of Path
        The FITS files, in the order of time.
    layout : str
        ``split``, ``interleaved``, ``table`` or ``untagged``.
    shape : tuple of int
        The shape of a frame, (ny, nx).
    storage : tuple of str
        The data types and compressions, the commonest first.
    n_frames, nbytes : int
        The number of frames and their size, uncompressed.
    cycle : tuple of str
        The tags of one set. Empty if there is a `problem`.
    timed : bool
        Whether `cycle` is known to be the order in time.
    n_sets, n_dropped : int
        Complete sets, and frames that are in none (not counting skip frames).
    target : str or None
        The object observed.
    exposure : float or None
        Seconds in a frame.
    start_mjd, end_mjd : float or None
        When the first frame began and the last one ended.
    bands : dict
        If there are several, or a window: each one's name, and what it is of in words. With several
        filters the counts above are their totals, and the other values are the first one's.
    preset : str
        The camera's preset, if one was given or the headers chose one.
    readings : tuple of (str, str, object)
        Each value that was read from the first header: its meaning, its card, and the value.
    missing : tuple of str
        What the files lack that a reduction could use, and what follows from that.
    notes : tuple of str
        Warnings, in plain words.
    problem : InputError or None
        Why the files cannot be reduced as they are.
    """

    paths: tuple[Path, ...]
    layout: str
    shape: tuple[int, int]
    storage: tuple[str, ...]
    n_frames: int
    nbytes: int
    cycle: tuple[str, ...] = ()
    timed: bool = False
    n_sets: int = 0
    n_dropped: int = 0
    target: str | None
    exposure: float | None
    start_mjd: float | None
    end_mjd: float | None
    bands: dict[str, str] = field(default_factory=dict)
    preset: str = ""
    readings: tuple[Reading, ...] = ()
    missing: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    problem: InputError | None = None

    def __str__(self) -> str:
        names = " to ".join(dict.fromkeys((self.paths[0].name, self.paths[-1].name)))
        size = f"{self.shape[1]} x {self.shape[0]} pixels, {self.nbytes / 1e6:,.1f} MB"
        rows = [
            ("layout", self.layout),
            ("files", f"{len(self.paths)} ({names})"),
            ("frames", f"{self.n_frames} of {size}"),
            ("stored as", "; ".join(self.storage)),
        ]
        if self.problem is None:
            order = "" if self.timed else " (the order in time is unknown, or varies)"
            rows += [
                ("sequence", ",".join(self.cycle) + order),
                ("sets", str(self.n_sets)),
                ("dropped frames", str(self.n_dropped)),
            ]
        rows += [("band", f"{name or 'one':<18}{text}") for name, text in self.bands.items()]
        if self.target:
            rows.append(("target", self.target))
        if self.exposure:
            rows.append(("exposure", f"{self.exposure:g} s"))
        if self.start_mjd is not None and self.end_mjd is not None:
            began = _MJD_ZERO + datetime.timedelta(days=self.start_mjd, milliseconds=1)
            seconds = (self.end_mjd - self.start_mjd) * DAY
            rows.append(("time", f"{began:%Y-%m-%d %H:%M:%S}, for {seconds:.1f} s"))
        rows += [("preset", self.preset)] if self.preset else []
        rows += [("read", f"{reading.name:<18}{reading}") for reading in self.readings]
        rows += [("missing", text) for text in self.missing]
        rows += [("warning", text) for text in self.notes]
        rows += [("cannot reduce", str(self.problem))] if self.problem else []
        # A file's name must not be able to add lines or steer the terminal.
        lines = (f"{name + ':':<16}{text}" for name, text in rows)
        return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _storage(image: Image) -> str:
    dtype, bscale, bzero, _ = image.encoding
    name = dtype.name
    if bscale == 1 and bzero == _UNSIGNED.get((dtype.kind, dtype.itemsize)):
        name = f"u{name}"
    elif (name, bscale, bzero) == ("uint8", 1, -128):
        name = "int8"
    elif (bscale, bzero) != (1, 0):
        name = f"scaled {name}"
    packing = [f"{image.tiling.algorithm} tiles"] if image.tiling else []
    return ", ".join([name, *packing, *["gzip"] * image.gzipped])


def _missing(summary: Summary, header: Any, cards: Cards, has_counter: bool) -> tuple[str, ...]:
    counted = summary.layout in ("interleaved", "untagged")
    has_sky = value(header, "CTYPE1") is not None or plate_scale(header, cards) is not None
    lacks = {
        "halves, so there will be I_p1 but no I_p2": summary.cycle
        and not has_halves(summary.cycle),
        "a frame counter, so lost frames are not seen in the headers": counted and not has_counter,
        "the PSF peak, so results are not in contrast without --psf or --psf-peak": (
            number(header, cards.psf_peak) is None
        ),
        "a WCS or plate scale, so positions are in pixels": not has_sky,
        "times": summary.start_mjd is None,
    }
    return tuple(text for text, lacking in lacks.items() if lacking)


def inspect(
    inputs: Inputs,
    *,
    sequence: str | Iterable[str] | None = None,
    start: int | None = None,
    instrument: str | None = None,
    cards: Cards | None = None,
    window: str | Iterable[str] | None = None,
    band_axis: int | None = None,
) -> Summary:
    """Say what a recording holds and what it lacks, without reading a frame.

    Parameters
    ----------
    inputs : path-like or iterable of path-like
        Files, folders or patterns.
    sequence : str or iterable of str, optional
        The tags of one cycle, for untagged files.
    start : int, optional
        The place of the first frame in that cycle, counted from 0.
    instrument : str, optional
        The name of a camera preset. By default the headers choose it.
    cards : Cards, optional
        The observatory's card names and spellings, in place of a preset's.
    window, band_axis : optional
        As in `reduce`.

    Returns
    -------
    Summary
        If the frames make no sets, its ``problem`` says why.

    Raises
    ------
    InputError
        If the files cannot be read, or are not of one recording.
    """
    inputs, named = as_paths(inputs), load_preset(instrument) if instrument else Cards()
    cards = cards_for_files(inputs, cards or named)
    cycle = None if sequence is None else cycle_of(sequence, cards)
    surveys = find_cubes(inputs, cards, has_sequence=cycle is not None, band_axis=band_axis)
    each = {s.cubes[0].filter: _summary(s, cards, cycle, start) for s in surveys}
    firsts, windows = [found.cubes[0] for found in surveys], parse_windows(window)
    bands = bands_of(
        [whole_frames(c.image.axes, c.filter, windows) for c in firsts], firsts[0].path
    )
    described = {b.name: _describe(b, each[b.filter]) for b in bands if b.name or b.window}
    return replace(_together(list(each.values())), bands=described)


def _describe(band: Band, summary: Summary) -> str:
    words = [f"filter {band.filter}"] if band.filter else []
    words += [f"plane {band.plane} of {band.planes}"] if band.planes > 1 else []
    words += [f"window {band.window}"] if band.window else []
    return ", ".join([*words, f"{summary.n_sets} sets in {len(summary.paths)} file(s)"])


def _together(parts: list[Summary]) -> Summary:
    """Join the summaries of several filters."""
    joined: dict[str, Any] = {}
    for name in ("n_frames", "nbytes", "n_sets", "n_dropped"):
        joined[name] = sum(getattr(part, name) for part in parts)
    for name in ("paths", "storage", "missing", "notes"):
        joined[name] = tuple(dict.fromkeys(item for part in parts for item in getattr(part, name)))
    return replace(
        parts[0],
        start_mjd=min(filter(None, (part.start_mjd for part in parts)), default=None),
        end_mjd=max(filter(None, (part.end_mjd for part in parts)), default=None),
        problem=next((part.problem for part in parts if part.problem), None),
        **joined,
    )


def _summary(
    found: Survey, cards: Cards, cycle: tuple[str, ...] | None, start: int | None
) -> Summary:
    """Describe the files of one filter."""
    cubes, remarks = found.cubes, found.remarks
    outcome: dict[str, Any]
    try:
        recording = recording_of(found, cards, sequence=cycle, start=start)
        outcome = {n: getattr(recording, n) for n in ("cycle", "timed", "n_sets", "n_dropped")}
    except InputError as error:
        outcome = {"problem": error}
    image = cubes[0].image
    header = frame_header(*headers_of(image.path, image.gzipped, image.header_offset))
    target = value(header, cards.target)
    start_mjd, end_mjd = time_range(cubes)
    summary = Summary(
        paths=tuple(dict.fromkeys(cube.path for cube in cubes)),
        layout=found.layout,
        shape=image.shape,
        storage=tuple(name for name, _ in Counter(_storage(c.image) for c in cubes).most_common()),
        n_frames=sum(cube.n for cube in cubes),
        nbytes=sum(cube.n * cube.image.frame_bytes for cube in cubes),
        target=None if target is None else str(target),
        exposure=cubes[0].exposure,
        start_mjd=start_mjd,
        end_mjd=end_mjd,
        preset=cards.preset,
        readings=tuple(read_cards(header, cards)),
        notes=tuple(remarks.notes()),
        **outcome,
    )
    has_counter = any(first_counter(cube) is not None for cube in cubes)
    return replace(summary, missing=_missing(summary, header, cards, has_counter))
