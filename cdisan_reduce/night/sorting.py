"""Sorting files into nights and observations, and matching calibrations to each."""

import os
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

from ..io.cards import same_exposure
from ..io.finding import name_some
from ..io.metadata import iso_time
from ..io.output import safe_name
from ..settings.config import Config
from .survey import RawFile

UNDATED = "undated"

_SAME_NIGHT = 0.5  # days between a calibration and the science that it belongs with


@dataclass(frozen=True, kw_only=True)
class Group:
    """Files of one kind and set-up, from one night. A flat or PSF may have a `dark` of its own."""

    night: str
    name: str
    files: tuple[RawFile, ...]
    dark: "Group | None" = None

    @property
    def first(self) -> RawFile:
        """A file that stands for all."""
        return self.files[0]

    @property
    def frames(self) -> int:
        """The number of frames."""
        return sum(file.frames for file in self.files)

    @property
    def start(self) -> float | None:
        """The earliest time, if the files state any."""
        return min((file.mjd for file in self.files if file.mjd), default=None)

    @property
    def label(self) -> str:
        """Its place in the output folder."""
        return f"{self.night}/{self.name}"


@dataclass(kw_only=True)
class Observation:
    """Science frames, the calibrations that match them, and remarks on those."""

    science: Group
    dark: Group | None = None
    flat: Group | None = None
    psf: Group | None = None
    notes: list[str] = field(default_factory=list)


def target_key(target: str) -> str:
    """Return what the spellings of one target's name have in common."""
    return re.sub(r"[\s_]+", "", re.sub(r"(^|[\s_-]+)psf([\s_-]+|$)", "", target.casefold()))


def distinct(name: str, taken: set[str]) -> str:
    """Add a number to a name that is taken, even on a file system that ignores case."""
    chosen, count = name, 1
    while chosen.lower() in taken:
        count += 1
        chosen = f"{name}_{count}"
    taken.add(chosen.lower())
    return chosen


def _night_finder(files: list[RawFile], gap_hours: float) -> Callable[[RawFile], str]:
    """Cut the science frames' times at long pauses, and name each night by its first date."""
    times = sorted(file.mjd for file in files if file.kind == "science" and file.mjd)
    pauses = [(a, b) for a, b in pairwise(times) if (b - a) * 24 > gap_hours]
    starts, ends = times[:1] + [b for _, b in pauses], [a for a, _ in pauses] + times[-1:]
    taken: set[str] = set()
    names = [distinct(iso_time(start)[:10], taken) for start in starts]

    def night_of(file: RawFile) -> str:
        if (mjd := file.mjd) is None:
            return UNDATED
        after = bisect_right(starts, mjd)
        near = [
            (max(starts[i] - mjd, mjd - ends[i]), names[i])
            for i in (after - 1, after)
            if 0 <= i < len(starts)
        ]
        if near and min(near)[0] <= _SAME_NIGHT:
            return min(near)[1]
        return f"{iso_time(mjd)[:10]}_calibration"

    return night_of


def _setup(file: RawFile, night: str) -> tuple[Any, ...]:
    """Return what the files of a group share, but for the exposure time."""
    setup: tuple[Any, ...] = (file.kind, night, file.shape, file.camera, file.gain)
    if file.kind != "dark":
        setup += (file.filter.casefold(),)
    if file.kind in ("science", "psf"):
        setup += (target_key(file.target),)
    if file.kind == "science":
        # Without times, nothing says that two folders hold one recording.
        setup += (file.sequence, file.path.parent if night == UNDATED else None)
    return setup


def _equal_exposure(first: RawFile, second: RawFile) -> bool:
    if first.exposure is None or second.exposure is None:
        return first.exposure == second.exposure
    return same_exposure(first.exposure, second.exposure)


def _name(file: RawFile) -> str:
    words = [] if file.kind == "science" else [file.kind]
    if file.kind in ("science", "psf"):
        words.append(file.target or "unnamed")
    if file.kind != "dark" and file.filter:
        words.append(file.filter)
    if file.exposure is not None:
        words.append(f"{file.exposure:.4g}s")
    name = "_".join(map(safe_name, words))
    return name if file.kind == "science" else f"calibration/{name}"


def _groups(files: list[RawFile], gap_hours: float) -> list[Group]:
    night_of = _night_finder(files, gap_hours)
    alike: dict[tuple[Any, ...], list[list[RawFile]]] = defaultdict(list)
    for file in files:
        lists = alike[_setup(file, night_of(file))]
        if members := next((m for m in lists if _equal_exposure(m[0], file)), None):
            members.append(file)
        else:
            lists.append([file])
    groups = [
        Group(night=setup[1], name=_name(members[0]), files=tuple(members))
        for setup, lists in alike.items()
        for members in lists
    ]
    # In order of time, so that a group keeps its name when later files arrive.
    groups.sort(key=lambda group: (group.start or float("inf"), os.fspath(group.first.path)))
    taken: dict[str, set[str]] = defaultdict(lambda: {"calibration"})
    return [replace(g, name=distinct(g.name, taken[g.night])) for g in groups]


def _nearest(candidates: Iterable[Group], to: Group) -> Group | None:
    """Choose among groups from the same camera: the same night first, then by time."""
    wanted = to.first

    def fits(file: RawFile) -> bool:
        same_camera = file.camera == wanted.camera or not (file.camera and wanted.camera)
        return same_camera and file.shape == wanted.shape

    def distance(group: Group) -> tuple[bool, float]:
        return group.night != to.night, abs((group.start or 0) - (to.start or 0))

    return min((group for group in candidates if fits(group.first)), key=distance, default=None)


def _dark_for(group: Group, darks: list[Group]) -> Group | None:
    wanted = group.first
    return _nearest(
        (
            dark
            for dark in darks
            if _equal_exposure(dark.first, wanted)
            and (dark.first.gain == wanted.gain or None in (dark.first.gain, wanted.gain))
        ),
        group,
    )


def _psf_for(science: Group, psfs: list[Group], others: list[Group]) -> Group | None:
    """Choose a PSF of the same star, night and filter. It may be a smaller window."""

    def alongside(group: Group) -> bool:
        mine, theirs = science.first, group.first
        setups = [(file.filter.casefold(), file.camera, file.gain) for file in (mine, theirs)]
        same = all(
            a == b or (i and not (a and b)) for i, (a, b) in enumerate(zip(*setups, strict=True))
        )
        return same and group.night in (science.night, UNDATED)

    targets = {target_key(group.first.target) for group in others if alongside(group)}
    # A PSF that names no star can only be that of the night's one target.
    names = {target_key(science.first.target), *([""] if len(targets) == 1 else [])}
    return min(
        (psf for psf in psfs if alongside(psf) and target_key(psf.first.target) in names),
        key=lambda psf: (psf.dark is None, abs((psf.start or 0) - (science.start or 0))),
        default=None,
    )


def _remarks(observation: Observation, config: Config) -> list[str]:
    science, notes = observation.science, []
    file = science.first
    size = f"{file.shape[1]} x {file.shape[0]} pixels"
    if not (observation.dark or config["dark"]):
        exposure = "no stated exposure" if file.exposure is None else f"{file.exposure:g} s"
        notes.append(
            f"No dark matches these frames ({exposure}, {size}, same camera and gain). None was "
            "subtracted, so any pedestal and dark current are still in the images."
        )
    if not (observation.flat or config["flat"]):
        notes.append(
            f"No flat matches these frames (filter {file.filter or 'not stated'}, {size})."
        )
    if not (observation.psf or config["psf"] or config["psf_peak"] or file.peak):
        notes.append(
            "No PSF frames match this target, filter and night, so the results are in the frames' "
            "unit and not in contrast."
        )
    for group in filter(None, (observation.dark, observation.flat, observation.psf)):
        kind = group.first.kind
        if group.night != science.night and UNDATED not in (group.night, science.night):
            notes.append(f"The {kind} is from another night, {group.night[:10]}.")
        if named := [each.path for each in group.files if each.by_name]:
            notes.append(f"Only its name says that {name_some(named)} is a {kind}.")
    if flat := observation.flat:
        if flat.dark is None:
            notes.append("The flat has no dark, so it was taken to be free of any pedestal.")
        elif not _equal_exposure(flat.first, flat.dark.first):
            notes.append(
                "The flat has no dark of its own exposure time; that of the frames served."
            )
    return notes


def sort_files(files: list[RawFile], config: Config) -> list[Observation]:
    """Return the observations, in order of time. Calibrations in `config` replace the night's."""
    by_kind: dict[str, list[Group]] = defaultdict(list)
    for group in _groups(files, config["night_gap"]):
        by_kind[group.first.kind].append(group)
    darks = by_kind["dark"]
    flats, psfs = (
        [replace(group, dark=_dark_for(group, darks)) for group in by_kind[kind]]
        for kind in ("flat", "psf")
    )
    observations = []
    for science in by_kind["science"]:
        observation, band = Observation(science=science), science.first.filter.casefold()
        if not config["dark"]:
            observation.dark = _dark_for(science, darks)
        if not config["flat"]:
            flat = _nearest((f for f in flats if f.first.filter.casefold() == band), science)
            if flat and not flat.dark and observation.dark:
                name = f"{flat.name}_less_{observation.dark.name.rpartition('/')[2]}"
                flat = replace(flat, name=name, dark=observation.dark)
            observation.flat = flat
        if not config["psf"]:
            observation.psf = _psf_for(science, psfs, by_kind["science"])
        observation.notes = _remarks(observation, config)
        observations.append(observation)
    return observations
