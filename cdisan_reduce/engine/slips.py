"""Finding, from the frames themselves, where a recording falls out of step with its tags."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..moments.screening.phase import find_stretches
from ..moments.screening.screen import Screening
from ..sets import SetBatch
from ..tags import SKIP

Location = tuple[Path | None, int, int]  # file, frame in the file, frame in the recording


class Slip(NamedTuple):
    """Frame `frame` of the recording truly lies at `place` in the cycle.

    The slip itself happened within `margin` frames of it.
    """

    frame: int
    place: int
    margin: int
    note: str


def describe(location: Location) -> str:
    """Name a frame for the user."""
    path, frame, _ = location
    return f"frame {frame}" if path is None else f"frame {frame} of {path.name}"


def unskipped(cycle: tuple[str, ...]) -> tuple[str, ...]:
    """Return a cycle that makes a reader deliver the skip frames too."""
    stand_in = next(tag for tag in cycle if tag != SKIP)
    return tuple(stand_in if tag == SKIP else tag for tag in cycle)


def find_slips(
    batches: Iterable[SetBatch],
    cycle: tuple[str, ...],
    screening: Screening,
    locate: Callable[[int], Location],
) -> list[Slip]:
    """Survey a whole recording.

    Parameters
    ----------
    batches : iterable of SetBatch
        Its sets, in which every place of `cycle` has a used frame.
    cycle : tuple of str
        The tags that the frames are supposed to have.
    screening : Screening
        With a reference.
    locate : callable
        Gives the location of a set's first frame.

    Raises
    ------
    InputError
        If the frames leave doubt about the true phase.
    """
    surveyed = [(batch.number, screening.flux(batch)) for batch in batches]
    numbers, flux = map(np.concatenate, zip(*surveyed, strict=True))
    stretches = find_stretches(flux, cycle)
    if isinstance(stretches, int):
        location = locate(int(numbers[stretches]))
        raise InputError(
            f"from {describe(location)} on, the frames do not follow the sequence "
            f"{','.join(cycle)}, and no one shift of it fits them beyond doubt: the unprobed "
            "frames must be the faintest, and frames of one state equally bright",
            "Check the sequence against the mirror's, tag frames in which it moves with x, or turn "
            "this test off with --no-screening",
            location[0],
        )

    slips = []
    for first, shift, unsure in stretches:
        location = locate(int(numbers[first]))
        if first:
            note = (
                f"The cycle slipped near {describe(location)}, as when a frame is lost uncounted. "
                "The phase was found again from the unprobed frames."
            )
            slips.append(Slip(location[2], shift, unsure * len(cycle), note))
        elif shift:
            place = (shift - location[2]) % len(cycle)
            note = (
                f"The start was wrong: the first frame is {cycle[place]}, at place {place} of the "
                "sequence. That was found from the unprobed frames, and used."
            )
            slips.append(Slip(0, place, 0, note))
    return slips
