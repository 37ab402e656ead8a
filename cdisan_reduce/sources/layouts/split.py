"""The split layout, where each cube holds frames of one tag."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...io import limits
from ...tags import SKIP, needed_tags
from . import cycles
from .cubes import DAY, Cube
from .cycles import Cycle
from .ordering import first_counter
from .plan import Integers, Plan, even_run
from .remarks import Remarks
from .rows import ROW
from .table import by_pattern


def _as_rows(cubes: list[Cube]) -> tuple[NDArray, bool]:
    """Describe the first frame of each cube, and tell whether their order is that in time."""
    rows = np.zeros(len(cubes), ROW)
    rows["code"] = [cycles.CODES[cube.tag or SKIP] for cube in cubes]
    rows["cube"] = rows["tick"] = np.arange(len(cubes))
    for name, values in (
        ("counter", map(first_counter, cubes)),
        ("mjd", (cube.mjd for cube in cubes)),
        ("setid", (cube.setid for cube in cubes)),
    ):
        rows[name] = [np.nan if value is None else value for value in values]
    steps = np.diff(rows["counter"])
    counted = bool(((steps > 0) & (steps < limits.MAX_COUNTER_STEP)).all()) and len(rows) > 1
    if counted:
        rows["tick"] = rows["counter"] - rows["counter"][0]
    in_time = counted or bool((np.diff(rows["mjd"]) > 0).all())
    kept = rows["code"] != cycles.CODES[SKIP]
    lost = (rows["tick"] - rows["cube"])[kept]
    rows = rows[kept]
    if all(cube.image.claimed == 1 for cube in cubes):
        rows["lost"] = np.diff(lost, prepend=0)
    return rows, in_time


def _by_tag(rows: NDArray) -> list[Integers]:
    return [np.flatnonzero(rows["code"] == code) for code in np.unique(rows["code"])]


def _rounds(turn: NDArray, sizes: Integers) -> Integers:
    """Return the first set of each cube, when the cubes of a round hold the same sets.

    `turn` numbers the rounds. One that is missing is taken to be of the usual length.
    """
    numbers, which = np.unique(turn, return_inverse=True)
    lengths = np.zeros(len(numbers), np.int64)
    np.maximum.at(lengths, which, sizes)
    skipped = np.diff(numbers, prepend=min(numbers[0], 0) - 1) - 1
    return (np.cumsum(lengths + skipped * int(np.median(lengths))) - lengths)[which]


def _restarted(rows: NDArray, in_time: bool, cubes: list[Cube]) -> Integers:
    """Return SETID with each restart of its count continued past the sets before."""
    setid = rows["setid"].astype(np.int64)
    series = _by_tag(rows)
    again = [
        members
        for members in series
        if len(cycles.starts_of(setid[members])) > len(np.unique(setid[members]))
    ]
    if not again:
        return setid
    if not in_time:
        raise InputError(
            "frames that do not follow each other share a tag and a SETID, and no times tell "
            "whether they are repeats within a set or two recordings",
            "Reduce each recording separately, or add times or a frame counter to the headers",
            cubes[rows["cube"][again[0][-1]]].path,
        )
    latest: dict[int, int] = {}
    offset = end = 0
    for index, (code, number) in enumerate(zip(rows["code"].tolist(), setid.tolist(), strict=True)):
        # A tag that had a lower SETID before may be the first to come after the restart.
        if number < latest.get(code, number):
            offset, latest = end - number, {}
        latest[code] = number
        setid[index] = number + offset
        end = max(end, number + offset + cubes[rows["cube"][index]].image.claimed)
    return setid


def _from_setid(rows: NDArray, sizes: Integers, in_time: bool, cubes: list[Cube]) -> Integers:
    setid = _restarted(rows, in_time, cubes)
    numbers, which = np.unique(setid, return_inverse=True)
    steps = np.diff(numbers)
    overlaps = []
    for members in _by_tag(rows):
        ids, where = np.unique(setid[members], return_index=True)
        overlaps.append(np.diff(ids) < sizes[members][where][:-1])
    once = all(len(set(setid[members])) == len(members) for members in _by_tag(rows))
    if (
        once
        and all(pairs.all() for pairs in overlaps)
        and np.median(sizes) > 1
        and (2 * sum(map(np.any, overlaps)) > len(overlaps))
    ):
        return _rounds(which, sizes)  # SETID counts cubes.
    if sizes.max() == 1 and len(steps) > 2:
        steps = np.rint(steps / steps.min()).astype(np.int64)
    steps = np.where(steps < limits.MAX_COUNTER_STEP, steps, sizes.max())
    return np.concatenate(([0], np.cumsum(steps)))[which]


def _setid_is_shared(rows: NDArray, in_time: bool, cubes: list[Cube]) -> bool:
    """Tell a SETID that numbers sets from one that numbers files, and so only gives their order."""
    tags_of: dict[float, set[int]] = defaultdict(set)
    for setid, code in zip(rows["setid"].tolist(), rows["code"].tolist(), strict=True):
        tags_of[setid].add(code)
    if len(tags_of) == 1:
        # A constant is a placeholder, unless cubes of one tag were filled side by side.
        twins = next((rows[members] for members in _by_tag(rows) if len(members) > 1), None)
        return twins is None or (
            in_time and cubes[twins["cube"][0]].image.claimed > 1 and _side_by_side(twins, cubes)
        )
    return any(len(tags) > 1 for tags in tags_of.values())


def _from_time(
    rows: NDArray, sizes: Integers, needed: Cycle, sequence: Cycle | None, path: Path
) -> tuple[NDArray, Integers] | None:
    """Find the sets in a stream of cubes in time order, so that a lost one shifts no others."""
    if any((sizes[members[:-1]] != sizes[0]).any() for members in _by_tag(rows)):
        return None
    # The order in which whole cubes were written need not be that of the frames in a set.
    cycle = cycles.repeated_cycle(
        rows["code"], needed, sequence if sizes.max() == 1 else None, path
    )
    if cycle is None:
        return None
    counts = set(Counter(cycle).values())
    if cycle != sequence and len(counts) > 1 and 1 not in counts:
        return None
    found = list(by_pattern(cycle, [rows]))
    if not found or 2 * len(found[0][0]) < len(rows):
        return None
    kept, turn = found[0]
    if cycle != sequence and 1 not in counts:
        # Each tag has several files in a row. The n-th of them make a set.
        repeats = counts.pop()
        turn = (
            turn * repeats + cycles.places(kept["code"], turn, cycles.untimed(cycle))[0] % repeats
        )
    return kept, _rounds(turn, sizes[np.searchsorted(rows["cube"], kept["cube"])])


def _nth(rows: NDArray, sizes: Integers, sequence: Cycle | None, remarks: Remarks) -> Integers:
    """Pair the n-th frames of the tags."""
    first = np.zeros(len(rows), np.int64)
    totals = {}
    for members in _by_tag(rows):
        tag = cycles.TAGS[rows["code"][members[0]]]
        if not np.isnan(rows["setid"]).any():
            members = members[np.argsort(rows["setid"][members], kind="stable")]
        repeats = sequence.count(tag) if sequence and sizes.max() == 1 else 1
        first[members] = (np.cumsum(sizes[members]) - sizes[members]) // repeats
        totals[tag] = int(sizes[members].sum()) // repeats
    if len(set(totals.values())) > 1:
        few, many = min(totals, key=totals.__getitem__), max(totals, key=totals.__getitem__)
        remarks.add(
            None,
            f"The tags have unequal numbers of frames ({totals[few]} of {few}, {totals[many]} of "
            f"{many}). Their n-th frames were paired, which is right only if the missing ones were "
            "the last; SETID cards would tell",
        )
    return first


def _aligned(rows: NDArray, first: Integers, cubes: list[Cube]) -> tuple[NDArray, Integers]:
    """Cut the cubes wherever another begins or ends, and sort the pieces by their first set."""
    stop = first + [cubes[index].image.claimed for index in rows["cube"]]
    edges = np.union1d(first, stop)
    low, high = np.searchsorted(edges, first), np.searchsorted(edges, stop)
    which = np.repeat(np.arange(len(rows)), high - low)
    begin = edges[np.arange(len(which)) - (np.cumsum(high - low) - high)[which]]
    pieces = rows[which]
    pieces["row"] = begin - first[which]
    order = np.argsort(begin, kind="stable")
    return pieces[order], begin[order]


def _side_by_side(rows: NDArray, cubes: list[Cube]) -> bool:
    """Tell whether the first cubes were filled in turn, frame by frame, or one after another."""
    a, b = (cubes[index] for index in rows["cube"][:2])
    if a.image.claimed == 1:
        return True
    step = rows["counter"][1] - rows["counter"][0]
    seconds = (rows["mjd"][1] - rows["mjd"][0]) * DAY
    if a.stamped and a.interval:
        return bool(seconds < a.interval)
    if a.exposure and b.exposure and seconds > 0:
        return bool(seconds < 0.9 * a.image.claimed * a.exposure)
    return bool(step < a.image.claimed)


def _order_in_time(rows: NDArray, first: Integers, cycle: Cycle, cubes: list[Cube]) -> Cycle | None:
    """Return the cycle, if the cubes that begin together all show one order for its tags."""
    starts = cycles.starts_of(first)
    sizes = np.diff(starts, append=len(first))
    # Only a cube's first frame has a known time.
    usable = (sizes == len(cycles.encode(cycle))) & (np.maximum.reduceat(rows["row"], starts) == 0)
    if not usable.any():
        return None
    keep = np.repeat(usable, sizes)
    tick = rows["tick"][keep] - (0 if usable[0] else rows["tick"][keep][0])
    rows, first = rows[keep], first[keep]
    found = cycles.usual_cycle(rows["code"], first, tick, needed_tags(cycle))
    if found and cycles.untimed(found) == cycles.untimed(cycle) and _side_by_side(rows, cubes):
        return found if cycles.places(rows["code"], first, found)[1] else None
    return None


def plan_split(
    cubes: list[Cube], sequence: Cycle | None, holes: Mapping[Path, InputError], remarks: Remarks
) -> Plan:
    """Plan a recording whose cubes each hold one tag.

    The cubes are in the order of time, as far as that is known. `sequence` is the cycle that the
    user or a card gave. `holes` has the files that follow one that could not be read.
    """
    path = cubes[0].path
    needed = cycles.check_tags({cube.tag or SKIP for cube in cubes}, path, sequence)
    rows, in_time = _as_rows(cubes)
    usable = sum(cubes[index].n for index in rows["cube"])
    sizes = np.array([cubes[index].image.claimed for index in rows["cube"]])
    bare = np.isnan(rows["setid"])
    if bare.any() and not bare.all():
        cause = "it has no SETID, although other files have"
        path = cubes[rows["cube"][bare.argmax()]].path
        raise InputError(cause, "Give every file a SETID, or none", path)
    if not bare.any() and _setid_is_shared(rows, in_time, cubes):
        first = _from_setid(rows, sizes, in_time, cubes)
    elif in_time and (found := _from_time(rows, sizes, needed, sequence, path)):
        rows, first = found
    elif holes:
        hole = next(iter(holes.values()))
        raise InputError(
            f"{hole.cause}, and without SETID the sets of the files after it are then unknown",
            "Copy the file again, or remove it if it held no frames",
            hole.path,
        )
    else:
        first = _nth(rows, sizes, sequence, remarks)
    rows, first = _aligned(rows, first, cubes)
    cycle = cycles.usual_cycle(rows["code"], first, rows["tick"], needed) or needed
    ordered = _order_in_time(rows, first, cycle, cubes) if in_time else None
    timed = ordered is not None
    cycle = ordered or cycles.untimed(cycle)
    if sequence:
        arrange = cycles.encode if timed else cycles.untimed
        if arrange(sequence) != arrange(cycle):
            raise cycles.contradiction(sequence, cycle, path)
        cycle, timed = sequence, True
    frames: Counter[str] = Counter()
    for cube in cubes:
        frames[cube.tag or SKIP] += cube.n
    cycles.check_every_pair(frames, cycle, path)
    slots = first * len(cycle) + cycles.places(rows["code"], first, cycle)[0]
    ends = {index: cubes[index].n for index in rows["cube"].tolist()}
    runs = []
    for index, row, slot in np.column_stack((rows["cube"], rows["row"], slots))[::-1].tolist():
        runs.append(even_run(index, row, max(0, ends[index] - row), slot, len(cycle)))
        ends[index] = min(row, ends[index])
    return Plan(cycle, runs, usable, timed)
