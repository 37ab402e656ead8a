"""Sorting files into nights and observations, and matching calibrations to each."""

import os
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any

from ..instrument.darks import dark_weights, serves
from ..io.cards import same_exposure
from ..io.finding import name_some
from ..io.metadata import iso_time
from ..io.output import safe_name
from ..settings.schema import Settings
from .survey import RawFile

UNDATED = "undated"

_SAME_NIGHT = 0.5  # Calibrations are taken the afternoon before or the morning after, in days.


@dataclass(frozen=True, kw_only=True)
class Group:
    """Files of one kind and set-up, from one night. A flat or PSF has `darks` of its own."""

    night: str
    name: str
    files: tuple[RawFile, ...]
    darks: tuple["Group", ...] = ()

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
    calibrations: dict[str, tuple[Group, ...]]
    notes: list[str]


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
    setup: tuple[Any, ...] = (file.kind, night, replace(file.readout, exposure=None))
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


def _fitting(candidates: Iterable[Group], to: Group) -> list[Group]:
    """List the calibrations that fit some frames: those of the same night first, then by time."""

    def distance(group: Group) -> tuple[bool, bool, float]:
        apart = abs((group.start or 0) - (to.start or 0))
        return group.first.exposure is None, group.night != to.night, apart

    wanted = to.first.readout
    fitting = (g for g in candidates if not g.first.readout.mismatch(wanted, g.first.kind))
    return sorted(fitting, key=distance)


def _darks_for(group: Group, darks: list[Group]) -> tuple[Group, ...]:
    """Choose the nearest darks of each exposure time that is needed, the longest last."""
    wanted, science = group.first.exposure, group.first.kind == "science"
    nearest = {serves(d.first.exposure, wanted): d for d in reversed(_fitting(darks, group))}
    return tuple(nearest[time] for time in dark_weights(nearest, wanted, science=science))


def _in_band(groups: list[Group], science: Group) -> list[Group]:
    band = science.first.filter.casefold()
    return [group for group in groups if group.first.filter.casefold() == band]


def _psfs_for(science: Group, psfs: list[Group], others: list[Group]) -> list[Group]:
    """List the PSFs of the same star, night and filter, the best first."""

    def alongside(groups: list[Group]) -> list[Group]:
        return [g for g in _in_band(groups, science) if g.night in (science.night, UNDATED)]

    targets = {target_key(group.first.target) for group in alongside(others)}
    # A PSF that names no star can only be that of the night's one target.
    names = {target_key(science.first.target), *([""] if len(targets) == 1 else [])}
    found = (psf for psf in alongside(psfs) if target_key(psf.first.target) in names)
    return sorted(_fitting(found, science), key=lambda psf: not psf.darks)


def _remarks(science: Group, chosen: dict[str, tuple[Group, ...]], settings: Settings) -> list[str]:
    file, notes = science.first, []
    exposure = "no stated exposure" if file.exposure is None else f"{file.exposure:g} s"
    size = f"{file.readout.size} pixels"
    if not ("dark" in chosen or settings.dark):
        notes.append(
            f"No dark matches these frames ({exposure}, {size}, same camera and gain). None was "
            "subtracted, so any pedestal and dark current are still in the images."
        )
    if not ("flat" in chosen or settings.flat):
        notes.append(
            f"No flat matches these frames (filter {file.filter or 'not stated'}, {size})."
        )
    if not ("psf" in chosen or settings.psf or settings.psf_peak or file.peak):
        notes.append(
            "No PSF frames match this target, filter and night, so the results are in the frames' "
            "unit and not in contrast."
        )
    for group in chain(*chosen.values()):
        kind = group.first.kind
        if group.night != science.night and UNDATED not in (group.night, science.night):
            notes.append(f"The {kind} is from another night, {group.night[:10]}.")
        if named := [each.path for each in group.files if each.by_name]:
            notes.append(f"Only its name says that {name_some(named)} is a {kind}.")
        if kind != "flat" and group.first.exposure is None and file.exposure is not None:
            notes.append(f"The {kind} states no exposure time, so it is taken to be the frames'.")
    return notes


def sort_files(files: list[RawFile], settings: Settings) -> list[Observation]:
    """Return the observations, in order of time. Calibrations in `settings` replace the night's."""
    by_kind: dict[str, list[Group]] = defaultdict(list)
    for group in _groups(files, settings.night_gap):
        by_kind[group.first.kind].append(group)
    darks = by_kind["dark"]
    flats, psfs = (
        [replace(group, darks=_darks_for(group, darks)) for group in by_kind[kind]]
        for kind in ("flat", "psf")
    )
    observations = []
    for science in by_kind["science"]:
        found = {
            "dark": _darks_for(science, darks),
            "flat": tuple(_fitting(_in_band(flats, science), science)[:1]),
            "psf": tuple(_psfs_for(science, psfs, by_kind["science"])[:1]),
        }
        chosen = {
            kind: groups for kind, groups in found.items() if groups and not getattr(settings, kind)
        }
        notes = _remarks(science, chosen, settings)
        observations.append(Observation(science=science, calibrations=chosen, notes=notes))
    return observations
