"""Tags: which mirror state and which half-exposure a frame holds.

A canonical tag is a state with an optional half (``0a``, ``1+b``, ``2-``), or ``x`` for a frame
to skip. The states are ``0`` and both signs of each of two to nine probes. A *cycle* is the tuple
of canonical tags of one set, in time order.
"""

import re
from collections.abc import Collection, Iterable

from .errors import InputError

FEWEST_FRAMES = 5  # A set has at least an unprobed frame and two pairs.
SKIP = "x"
MOST_PAIRS = 9  # a tag has one digit for its probe
MAX_CYCLE_LENGTH = 10_000

_TAG = re.compile(r"(0|[1-9][+-]|[+-][1-9])\s*([ab12]?)")
_HALVES = {"": "", "a": "a", "b": "b", "1": "a", "2": "b"}


def paper_order(pairs: int, halves: bool) -> tuple[str, ...]:
    """Return the tags of a complete set: the unprobed state, and then each probe in turn."""
    states = ("0", *(f"{k + 1}{sign}" for k in range(pairs) for sign in "+-"))
    return tuple(state + half for state in states for half in "ab") if halves else states


STATES, PAPER_CYCLE = paper_order(2, halves=False), paper_order(2, halves=True)


def parse_tag(text: str) -> str:
    """Return the canonical form of one tag, such as ``1+a`` for ``" +1A"``."""
    cleaned = text.strip().lower()
    if cleaned == SKIP:
        return SKIP
    match = _TAG.fullmatch(cleaned)
    if match is None:
        raise InputError(
            f"{text[:40]!r} is not a tag",
            f"Use a state (0, 1+, 1-, 2+, 2-, and so on up to {MOST_PAIRS}-) with an optional half "
            "(a, b), or x to skip a frame",
        )
    state, half = match.groups()
    return (state[::-1] if state[0] in "+-" else state) + _HALVES[half]


def state_of(tag: str) -> str:
    """Return the state of a canonical tag, or ``x``."""
    return tag.rstrip("ab")


def has_halves(cycle: Iterable[str]) -> bool:
    """Tell whether the states of a cycle are exposed in two halves."""
    return any(tag[-1] in "ab" for tag in cycle)


def used_places(cycle: Iterable[str]) -> list[int]:
    """Return the places in a cycle that are not skipped."""
    return [place for place, tag in enumerate(cycle) if tag != SKIP]


def probes_of(cycle: Iterable[str]) -> str:
    """Return the digit of each probe that a set needs: ``"12"`` for the paper's two pairs."""
    return "123456789"[: max([2, *(int(tag[0]) for tag in cycle if tag != SKIP)])]


def states_of(cycle: Iterable[str]) -> tuple[str, ...]:
    """Return the states that a set needs, in the paper's order."""
    return paper_order(len(probes_of(cycle)), halves=False)


def needed_tags(cycle: Collection[str]) -> tuple[str, ...]:
    """Return the tags that make a complete set, in the paper's order."""
    return paper_order(len(probes_of(cycle)), has_halves(cycle))


def _why_needed(found: Collection[str]) -> str:
    """Explain what a recording cannot measure with only these tags."""
    digits = {tag[0] for tag in found}
    if "0" not in digits:
        return (
            ". The unprobed frame is the image from which the speckles are subtracted, and the "
            "probes' intensity is measured against it"
        )
    if len(digits - {"0", SKIP}) == 1:
        return (
            ". One pair of probes measures only one of the field's two components, and the "
            "speckles in the other would pass for planets"
        )
    return ""


def complete_tags(found: Collection[str], *, of_frames: bool = False) -> tuple[str, ...]:
    """Return the tags that a set needs, if those of a sequence, or `of_frames`, can make one."""
    needed = needed_tags(found)
    if bare := sorted(set(found) - {*needed, SKIP}):
        raise InputError(
            f"some frames have a half, but not those tagged {', '.join(bare)}",
            "Give every tag a half (a or b), or none",
        )
    if missing := [tag for tag in needed if tag not in found]:
        cause = "missing state: no frame is tagged" if of_frames else "the sequence lacks"
        advice = ". Check that every file was given" if of_frames else ", in any order"
        raise InputError(
            f"{cause} {', '.join(missing)}{_why_needed(found)}",
            f"A set needs all of {','.join(needed)}{advice}",
        )
    return needed


def parse_cycle(sequence: str | Iterable[str]) -> tuple[str, ...]:
    """Read the tags of one cycle and check that they make a complete set.

    Parameters
    ----------
    sequence : str or iterable of str
        Comma-separated tags, or the tags one by one.

    Returns
    -------
    tuple of str
        The canonical tags, in the order given.
    """
    parts = sequence.strip().rstrip(",").split(",") if isinstance(sequence, str) else list(sequence)
    if len(parts) > MAX_CYCLE_LENGTH:
        raise InputError(
            f"the sequence has {len(parts)} tags, above the limit of {MAX_CYCLE_LENGTH}",
            "List one cycle only",
        )
    cycle = tuple(parse_tag(str(part)) for part in parts)
    complete_tags(cycle)
    return cycle
