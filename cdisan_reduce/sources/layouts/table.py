"""The table layout, where a ``FRAMES`` table tags each frame."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...io import limits
from ...io.cards import Cards
from ...tags import MAX_CYCLE_LENGTH, needed_tags, probes_of
from . import cycles
from .cubes import Cube
from .cycles import Cycle
from .plan import Integers, Plan, Run, runs_for
from .remarks import Remarks
from .rows import Rows

# Takes pieces of rows. Yields pieces of whole sets, and the set number of each row in them.
Grouping = Callable[[Iterable[NDArray]], Iterator[tuple[NDArray, Integers]]]


def _whole_groups(pieces: Iterable[NDArray], key: str, cubes: list[Cube]) -> Iterator[NDArray]:
    """Cut the pieces anew, so that equal values of a field stay together."""
    held = None
    for piece in pieces:
        rows = piece if held is None else np.concatenate((held, piece))
        if (unknown := np.isnan(rows[key])).any():
            cause = "some frames have no SETID, although others have"
            path = cubes[rows["cube"][unknown.argmax()]].path
            raise InputError(cause, "Give every frame a SETID, or none", path)
        last = cycles.starts_of(rows[key])[-1]
        held = rows[last:]
        if len(held) > MAX_CYCLE_LENGTH:
            raise InputError(
                f"more frames share one SETID than the limit of {MAX_CYCLE_LENGTH}",
                "Number the sets, or drop the column",
                cubes[held["cube"][0]].path,
            )
        if last:
            yield rows[:last]
    if held is not None:
        yield held


def _by_setid(
    cubes: list[Cube], unit: float, pieces: Iterable[NDArray]
) -> Iterator[tuple[NDArray, Integers]]:
    setid, number = np.nan, -1
    for rows in _whole_groups(pieces, "setid", cubes):
        step = np.diff(rows["setid"], prepend=setid)
        sets = np.maximum(1, np.rint(step / unit))
        sets = np.where((step > 0) & (sets < limits.MAX_COUNTER_STEP), sets, step != 0)
        numbers = number + np.cumsum(sets.astype(np.int64))
        setid, number = rows["setid"][-1], int(numbers[-1])
        yield rows, numbers


def _scattered(lowest: float, pieces: Iterable[NDArray]) -> Iterator[tuple[NDArray, Integers]]:
    for rows in pieces:
        number = rows["setid"] - lowest
        known = number < limits.MAX_COUNTER_STEP
        yield rows[known], number[known].astype(np.int64)


def by_pattern(cycle: Cycle, pieces: Iterable[NDArray]) -> Iterator[tuple[NDArray, Integers]]:
    """Group frames without SETID by finding the whole cycles among them."""
    size = len(cycles.encode(cycle))
    held = None
    number, tick, left, length = -1, None, 0, len(cycle)
    for piece in pieces:
        rows = piece if held is None else np.concatenate((held, piece))
        starts = cycles.find_sets(rows["code"], rows["lost"], rows["mjd"], cycle)
        end = int(starts[-1]) + size if len(starts) else 0
        if len(starts):
            ticks = rows["tick"][starts]
            broken = np.diff(starts, prepend=-size - left) > size
            if tick is None:
                if (~broken[1:]).any():
                    length = int(np.median(np.diff(ticks)[~broken[1:]]))
                tick = int(rows["tick"][0]) - length
            passed = np.rint(np.diff(ticks, prepend=tick) / length).astype(np.int64)
            numbers = number + np.cumsum(np.maximum(passed, 1 + broken))
            number, tick, left = int(numbers[-1]), int(ticks[-1]), 0
            yield rows[(starts[:, None] + np.arange(size)).ravel()], np.repeat(numbers, size)
        held = rows[max(end, len(rows) - size + 1) :]
        left += len(rows) - end - len(held)


def _by_count(
    cubes: list[Cube], size: int, pieces: Iterable[NDArray]
) -> Iterator[tuple[NDArray, Integers]]:
    """Group frames whose order varies from set to set, by counting them."""

    def numbered() -> Iterator[NDArray]:
        position = -1
        for piece in pieces:
            positions = position + np.cumsum(1 + piece["lost"])
            position = int(positions[-1])
            rows = piece.copy()
            rows["setid"] = positions // size
            yield rows

    for rows in _whole_groups(numbered(), "setid", cubes):
        number = rows["setid"].astype(np.int64)
        keys = np.sort(number * len(cycles.TAGS) + rows["code"])
        if (twice := keys[1:] == keys[:-1]).any():
            culprit = rows[twice.argmax()]
            raise InputError(
                f"the order of tags varies, and near frame {culprit['row']} they do not fall into "
                f"sets of {size}, so it is not clear which frames belong together",
                "Add a SETID column to FRAMES, or give the order with `sequence`. Sets with "
                "different numbers of pairs must be reduced apart",
                cubes[culprit["cube"]].path,
            )
        yield rows, number


def _grouping(
    rows: Rows, sample: NDArray, cubes: list[Cube], needed: Cycle, sequence: Cycle | None
) -> tuple[Grouping, bool]:
    """Choose how to find the sets, and tell whether their frames follow each other."""
    setid = sample["setid"]
    # A constant is no SETID, unless the recording is one set.
    if not np.isnan(setid).all() and (setid != setid[0]).any():
        sizes = np.diff(cycles.starts_of(setid), append=len(setid))
        rising = (np.diff(setid) >= 0).all() and len(sizes) < len(setid)
        if rising or 2 * sizes[sizes >= len(needed)].sum() >= len(setid):
            # Some writers use the count of a set's first frame as its SETID.
            steps = np.diff(setid)[np.diff(setid) > 0]
            return partial(_by_setid, cubes, steps.min() if len(steps) > 2 else 1.0), True
        lowest = min(np.fmin.reduce(piece["setid"], initial=np.inf) for piece in rows)
        return partial(_scattered, lowest), False
    if cycle := cycles.repeated_cycle(sample["code"], needed, sequence, cubes[0].path):
        return partial(by_pattern, cycle), True
    return partial(_by_count, cubes, len(needed)), True


def _runs(
    groups: Iterable[tuple[NDArray, Integers]], cycle: Cycle, timed: bool
) -> list[Run] | None:
    """Return the runs, or None if `cycle` is said to be timed but some set departs from it."""
    runs: list[Run] = []
    for rows, number in groups:
        place, in_order = cycles.places(rows["code"], number, cycle)
        if timed and not in_order:
            return None
        slots = number * len(cycle) + place
        for a, b in pairwise([*cycles.starts_of(rows["cube"]).tolist(), len(rows)]):
            runs += runs_for(int(rows["cube"][a]), rows["row"][a:b], slots[a:b])
    return runs


def in_setid_order(cubes: list[Cube]) -> list[Cube]:
    """Sort cubes that have no times by SETID, if that joins them without gap or overlap."""
    if len(cubes) < 2 or any(cube.mjd is not None for cube in cubes):
        return cubes
    ranges = []
    for cube in cubes:
        setid = cube.column("setid")
        if not (setid >= 0).any():
            return cubes
        ranges.append(tuple(setid[setid >= 0][[0, -1]]))
    order = sorted(range(len(cubes)), key=ranges.__getitem__)
    joined = all(0 <= ranges[b][0] - ranges[a][1] <= 1 for a, b in pairwise(order))
    return [cubes[index] for index in order] if joined else cubes


def plan_table(cubes: list[Cube], sequence: Cycle | None, cards: Cards, remarks: Remarks) -> Plan:
    """Plan a recording whose frames are tagged in tables.

    The cubes are in the order of time. `sequence` is the cycle that the user or a card gave.
    """
    rows = Rows(cubes, cards, remarks)
    pieces = iter(rows)
    sample = next(pieces, None)
    if not set(needed_tags(rows.tags)) <= set(rows.tags):
        for _ in pieces:  # The first rows need not hold every tag.
            pass
    needed = cycles.check_tags(rows.tags, cubes[0].path, sequence)
    assert sample is not None
    grouping, timed = _grouping(rows, sample, cubes, needed, sequence)
    cycle = needed
    if timed and (first := list(grouping([sample]))):
        found, number = (np.concatenate(part) for part in zip(*first, strict=True))
        # The skip frames that open a set show in its SETID, or else at the recording's beginning.
        opening = int(np.median(found["age"][cycles.starts_of(number)]))
        tick = found["tick"] - (found["tick"][0] - opening if opening or number[0] else 0)
        cycle = cycles.usual_cycle(found["code"], number, tick, needed) or needed
    if sequence and cycles.encode(sequence) == cycles.encode(cycle):
        cycle = sequence

    def checked() -> Iterator[NDArray]:
        for piece in rows:
            path = cubes[piece["cube"][-1]].path
            if (pairs := len(probes_of(rows.tags))) > len(probes_of(needed)):
                raise cycles.mixed_pairs(len(probes_of(needed)), pairs, path)
            cycles.check_tags({*needed, *rows.tags}, path)
            yield piece

    runs = _runs(grouping(checked()), cycle, True) if timed else None
    if runs is None:
        cycle, timed = cycles.untimed(cycle), False
        runs = _runs(grouping(checked()), cycle, False) or []
    if sequence and timed and runs and cycles.encode(sequence) != cycles.encode(cycle):
        raise cycles.contradiction(sequence, cycle, cubes[0].path)
    cycles.check_every_pair(rows.tags, cycle, cubes[0].path)
    if rows.lost and timed:
        remarks.add(None, f"The frame counter shows {rows.lost} lost frame(s)")
    return Plan(cycle, runs, rows.usable, timed)
