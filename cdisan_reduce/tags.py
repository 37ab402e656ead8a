"""Tags: which mirror state and which half-exposure a frame holds.

A canonical tag is a state with an optional half (``0a``, ``1+b``, ``2-``), or ``x`` for a frame
to skip. A *cycle* is the tuple of canonical tags of one set, in time order.
"""

import re
from collections.abc import Collection, Iterable

from .errors import InputError

STATES = ("0", "1+", "1-", "2+", "2-")
SKIP = "x"
PAPER_CYCLE = tuple(state + half for state in STATES for half in "ab")
MAX_CYCLE_LENGTH = 10_000

_TAG = re.compile(r"(0|[12][+-]|[+-][12])\s*([ab12]?)")
_HALVES = {"": "", "a": "a", "b": "b", "1": "a", "2": "b"}


def parse_tag(text: str) -> str:
    """Return the canonical form of one tag, such as ``1+a`` for ``" +1A"``."""
    cleaned = text.strip().lower()
    if cleaned == SKIP:
        return SKIP
    match = _TAG.fullmatch(cleaned)
    if match is None:
        raise InputError(
            f"{text[:40]!r} is not a tag",
            "Use a state (0, 1+, 1-, 2+, 2-) with an optional half (a, b), or x to skip a frame",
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


def needed_tags(cycle: Iterable[str]) -> tuple[str, ...]:
    """Return the ten tags, or without halves the five, that make a complete set."""
    return PAPER_CYCLE if has_halves(cycle) else STATES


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
            f"{cause} {', '.join(missing)}", f"A set needs all of {','.join(needed)}{advice}"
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
