"""The account of which sets went into some moments, and what was left out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .fingerprints import Fingerprints, joined_fingerprints, share_sets

_FAULTS_NAMED = 4
_SHARED = (
    "these moments hold some of the same sets as those they are added to",
    "Give each part of the recording once, and reduce no file or copy of it in two parts",
)


class Span(NamedTuple):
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


def _joined_spans(spans: Iterable[Span]) -> tuple[Span, ...]:
    joined: list[Span] = []
    for span in sorted(span for span in spans if span.stop > span.first):
        last = joined[-1] if joined else None
        if last and last.key == span.key and span.first < last.stop:
            raise InputError(*_SHARED)
        if last and (last.key, last.stop, last.shift) == (span.key, span.first, span.shift):
            joined[-1] = last._replace(stop=span.stop)
        else:
            joined.append(span)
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
    spans : tuple of Span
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
    steps : tuple of (str, int)
        If the probes change, the recording and first set of each step. With more than one, the
        sums are restated for the mean probes.
    corrections : tuple of str
        The corrections that any of those steps had.
    report : mapping
        The ``weight`` of the step that counts most, and its image's ``cards`` and ``notes``.
    levels : tuple of float
        The `levels.power_sums` of the sets. Moments of format 1 have none.
    fingerprints : ndarray
        Those of a sample of the sets. Moments of format 1 have none.
    """

    spans: tuple[Span, ...]
    sets: int
    hits: int = 0
    faults: tuple[Fault, ...] = ()
    incomplete: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    steps: tuple[tuple[str, int], ...] = ()
    corrections: tuple[str, ...] = ()
    report: Mapping[str, Any] = field(default_factory=dict)
    levels: tuple[float, ...] = field(default=(), compare=False, repr=False)
    fingerprints: Fingerprints = field(
        default_factory=lambda: np.empty(0, np.uint64), compare=False, repr=False
    )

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
            min((span.first + span.shift for span in self.spans), default=0),
            max((span.stop + span.shift for span in self.spans), default=0),
        )

    def shift_for(self, other: "Ledger") -> int:
        """Return the shift that puts `other` in its own recording's place, or else at the end."""
        ours = {span.key: span.shift for span in self.spans}
        shifts = {ours[span.key] - span.shift if span.key in ours else None for span in other.spans}
        if len(shifts) == 1 and (shift := shifts.pop()) is not None:
            return shift
        return self.extent[1] - other.extent[0]

    def plus(self, other: "Ledger", shift: int) -> "Ledger":
        """Return the account of both, with `other` moved `shift` sets later."""
        # Within one recording the sets' numbers tell whether any is counted twice.
        recordings = {span.key for span in self.spans + other.spans}
        if len(recordings) > 1 and share_sets(self.fingerprints, other.fingerprints):
            raise InputError(*_SHARED)
        moved = (span._replace(shift=span.shift + shift) for span in other.spans)
        return Ledger(
            spans=_joined_spans((*self.spans, *moved)),
            sets=self.sets + other.sets,
            hits=self.hits + other.hits,
            faults=joined_faults(self.faults + other.faults),
            incomplete={**self.incomplete, **other.incomplete},
            notes=tuple(dict.fromkeys(self.notes + other.notes)),
            steps=tuple(sorted({*self.steps, *other.steps})),
            corrections=tuple(dict.fromkeys(self.corrections + other.corrections)),
            report=max(self.report, other.report, key=lambda each: each.get("weight", 0)),
            levels=tuple(a + b for a, b in zip(self.levels, other.levels, strict=False)),
            fingerprints=joined_fingerprints(self.fingerprints, other.fingerprints),
        )
