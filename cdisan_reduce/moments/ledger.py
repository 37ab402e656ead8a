"""The account of which sets went into some moments, and what was left out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..errors import InputError

_FAULTS_NAMED = 4


class Run(NamedTuple):
    """Sets ``first <= n < stop`` of the recording `key`; set n lies at ``n + shift`` in time."""

    key: str
    first: int
    stop: int
    shift: int = 0


class Fault(NamedTuple):
    """Sets ``first <= n < stop`` of the recording `key`, left out for a `cause`."""

    key: str
    first: int
    stop: int
    cause: str
    sets: int
    frames: int
    place: str = ""  # where the first of them is, in words


def _joined_runs(runs: Iterable[Run]) -> tuple[Run, ...]:
    joined: list[Run] = []
    for run in sorted(run for run in runs if run.stop > run.first):
        last = joined[-1] if joined else None
        if last and last.key == run.key and run.first < last.stop:
            raise InputError(
                "these moments hold some of the same sets as those they are added to",
                "Give each part of the recording once",
            )
        if last and (last.key, last.stop, last.shift) == (run.key, run.first, run.shift):
            joined[-1] = last._replace(stop=run.stop)
        else:
            joined.append(run)
    return tuple(joined)


def joined_faults(faults: Iterable[Fault]) -> tuple[Fault, ...]:
    """Sort faults, and join neighbours that have the same cause."""
    joined: list[Fault] = []
    for fault in sorted(faults):
        last = joined[-1] if joined else None
        if last and (last.key, last.stop, last.cause) == (fault.key, fault.first, fault.cause):
            joined[-1] = last._replace(
                stop=fault.stop, sets=last.sets + fault.sets, frames=last.frames + fault.frames
            )
        else:
            joined.append(fault)
    return tuple(joined)


@dataclass(frozen=True, kw_only=True)
class Ledger:
    """What some moments were made from.

    Attributes
    ----------
    runs : tuple of Run
        The stretches that were read, counted in complete sets.
    sets : int
        Sets used.
    hits : int
        Cosmic-ray hits, each of one pixel in one set.
    faults : tuple of Fault
        Complete sets that were left out, by set number.
    incomplete : mapping
        For each recording, the frames that belong to no complete set.
    notes : tuple of str
        Warnings about the inputs, in plain words.
    """

    runs: tuple[Run, ...]
    sets: int
    hits: int = 0
    faults: tuple[Fault, ...] = ()
    incomplete: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def dropped(self) -> int:
        """Frames left out, not counting skip frames."""
        return sum(self.incomplete.values()) + sum(fault.frames for fault in self.faults)

    def fault_notes(self) -> list[str]:
        """Say which sets were left out, and why."""
        notes = []
        for cause in dict.fromkeys(fault.cause for fault in self.faults):
            faults = [fault for fault in self.faults if fault.cause == cause]
            places = [
                f"{fault.first} to {fault.stop - 1}{fault.place and f' (from {fault.place})'}"
                for fault in faults[:_FAULTS_NAMED]
            ]
            if more := faults[_FAULTS_NAMED:]:
                places.append(f"and {len(more)} more stretches")
            count = sum(fault.sets for fault in faults)
            notes.append(f"Left out {count} set(s) because {cause}: sets {', '.join(places)}.")
        return notes

    @property
    def extent(self) -> tuple[int, int]:
        """The first place in time, and one past the last."""
        return (
            min((run.first + run.shift for run in self.runs), default=0),
            max((run.stop + run.shift for run in self.runs), default=0),
        )

    def shift_for(self, other: "Ledger") -> int:
        """Return the shift that puts `other` in its own recording's place, or else at the end."""
        ours = {run.key: run.shift for run in self.runs}
        shifts = {ours[run.key] - run.shift if run.key in ours else None for run in other.runs}
        if len(shifts) == 1 and (shift := shifts.pop()) is not None:
            return shift
        return self.extent[1] - other.extent[0]

    def plus(self, other: "Ledger", shift: int) -> "Ledger":
        """Return the account of both, with `other` moved `shift` sets later."""
        moved = (run._replace(shift=run.shift + shift) for run in other.runs)
        return Ledger(
            runs=_joined_runs((*self.runs, *moved)),
            sets=self.sets + other.sets,
            hits=self.hits + other.hits,
            faults=joined_faults(self.faults + other.faults),
            incomplete={**self.incomplete, **other.incomplete},
            notes=tuple(dict.fromkeys(self.notes + other.notes)),
        )
