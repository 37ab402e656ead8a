"""The interleaved and untagged layouts, where a frame's tag follows from counting."""

import bisect
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate, pairwise
from pathlib import Path

from ...errors import InputError
from ...io import limits
from ...io.finding import family, serial_numbers
from ...tags import SKIP
from .cubes import DAY, Cube, Stretch
from .plan import Plan, Run, even_run
from .remarks import Remarks

_COUNTER_WRAPS = (1 << 16, 1 << 31, 1 << 32)
_SEPARATELY = (
    "Reduce the files before and after separately, each with its own `start`, and join them with "
    "'cdisan merge'"
)


def _cards_count_frames(cubes: list[Cube], remarks: Remarks) -> bool:
    """Tell whether the counter cards count frames, rather than files or nothing."""
    if all(cube.counter == cube.image.claimed for cube in cubes):
        return False  # It gives the number of frames in the file.
    steps = [
        (b.counter - a.counter, a.image.claimed)
        for a, b in pairwise(cubes)
        if a.counter is not None and b.counter is not None
    ]
    exact = sum(step == n for step, n in steps)
    too_small = sum(0 <= step < n for step, n in steps)
    if steps and too_small > exact:
        remarks.add(None, "The frame-counter card does not count frames, and was ignored")
    return too_small <= exact


def _stretches(cube: Cube, use_card: bool) -> Iterable[Stretch]:
    if any(stretch.counter is not None for stretch in cube.stretches):
        return cube.stretches
    counter = cube.counter if use_card else None
    if cube.stamped:
        return [cube.stretches[0]._replace(counter=counter)]
    first = cube.mjd or math.nan
    return [Stretch(0, cube.n, counter, first, first + (cube.n - 1) * cube.interval / DAY)]


class _Counting:
    """Walks through the frames in time, keeping the slot and the count that should come next."""

    def __init__(self, cycle: tuple[str, ...], slips: dict[int, int], remarks: Remarks):
        self.length = len(cycle)
        self.needed_before = [0, *accumulate(tag != SKIP for tag in cycle)]
        self.slips, self.slip_indices = slips, sorted(slips)
        self.remarks = remarks
        self.runs: list[Run] = []
        self.usable = self.lost = self.slot = 0
        self.counter: int | None = None
        self.time = math.nan
        self.shift = 0  # What the slips have added to the place since a card last set it.
        self.unverified = 0  # The last runs, which were placed without a counter.
        self.after_jump = False

    def _count_usable(self, slot: int, n: int) -> None:
        for edge, sign in ((slot + n, 1), (slot, -1)):
            cycles, place = divmod(edge, self.length)
            self.usable += sign * (cycles * self.needed_before[-1] + self.needed_before[place])

    def _go_to(self, place: int) -> int:
        """Move on to the next slot with this place, and return the distance."""
        distance = (place - self.slot) % self.length
        self.slot += distance
        return distance

    def _lose(self, count: int, cube: Cube) -> None:
        self.slot += count
        self.lost += count
        if self.unverified:
            del self.runs[-self.unverified :]
            self.remarks.add(
                cube.path,
                "frames were lost among those before it that have no counter; all dropped",
            )

    def _repeats(self, cube: Cube, stretch: Stretch, back: int) -> int:
        """Return how many of a stretch's frames repeat earlier ones, if the counter goes `back`."""
        if back == 1 and self.after_jump and self.runs[-1].n == 1:
            # In 5, 7, 7, 8 the logger read the counter late: the first 7 is frame 6.
            self.runs.pop()
            self.slot -= 1
            return 0
        if back > 1 and stretch.row == 0 and cube.n <= back:
            raise InputError(
                "its frames repeat the counter and the times of the file before",
                "Leave out copies, and the files of other cameras",
                cube.path,
            )
        self._count_usable(self.slot - back, min(back, stretch.n))
        return min(back, stretch.n)

    def _follow_counter(self, cube: Cube, stretch: Stretch, anchored: bool) -> int:
        """Move to where the counter puts a stretch; return how many of its frames to leave out."""
        if stretch.counter is None or self.counter is None:
            return 0
        step = stretch.counter - self.counter
        elapsed = (stretch.first_time - self.time) * DAY
        frames = elapsed / cube.interval if cube.interval > 0 else math.nan
        if step < -1:
            # A counter of 16 or 32 bits starts again at 0. Times must not contradict that.
            for wrapped in (step + wrap for wrap in _COUNTER_WRAPS):
                if wrapped == 0 or (wrapped > 0 and abs(frames - 1 - wrapped) < 0.5):
                    step = wrapped
                    break
        if 0 <= step <= limits.MAX_COUNTER_STEP:
            if step:
                self._lose(step, cube)
            self.after_jump = step > 0
            return 0
        if step == -1 or (step < 0 and abs(frames - 1 - step) < 0.5):
            self.remarks.add(cube.path, "the frame counter repeats; the repeats were dropped")
            repeats = self._repeats(cube, stretch, -step)
            self.after_jump = False
            return repeats
        if abs(frames - 1) < 0.5:
            self.remarks.add(
                cube.path, "the frame counter resets, but the times show no lost frame"
            )
        elif anchored:
            self.slot = -(-self.slot // self.length) * self.length
        else:
            raise InputError(
                f"the frame counter resets from {self.counter - 1} to {stretch.counter} at frame "
                f"{stretch.row}, so the place in the cycle is unknown from there on",
                _SEPARATELY,
                cube.path,
            )
        return 0

    def _heed_start(self, cube: Cube, start: int, counted: bool) -> None:
        # A card that was worked out by counting knows nothing of the slips found since.
        if (start + self.shift - self.slot) % self.length == 0:
            return
        self.shift = 0
        if self._go_to(start) and self.runs:
            self.remarks.add(
                cube.path,
                "its start in the cycle disagrees with the frame counter, and was trusted"
                if counted
                else "its start in the cycle shows that frames were lost before it",
            )

    def _pieces(self, begin: int, end: int) -> Iterator[tuple[int, int]]:
        """Cut a range of frame indices at the slips."""
        low, high = (bisect.bisect_left(self.slip_indices, edge) for edge in (begin + 1, end))
        return pairwise([begin, *self.slip_indices[low:high], end])

    def add(self, number: int, cube: Cube, stretch: Stretch, start: int | None) -> None:
        """Place the frames of a stretch, which begins at place `start` if that is known."""
        begin = cube.index + stretch.row
        counted = stretch.counter is not None
        repeats = self._follow_counter(cube, stretch, start is not None or begin in self.slips)
        if start is not None and not repeats and begin not in self.slips:
            self._heed_start(cube, start, counted and self.counter is not None)
        if counted or start is not None:
            self.unverified = 0
        if repeats == stretch.n:
            return
        for low, high in self._pieces(begin + repeats, begin + stretch.n):
            if low in self.slips:
                self.shift += self._go_to(self.slips[low])
            self.runs.append(even_run(number, low - cube.index, high - low, self.slot))
            self._count_usable(self.slot, high - low)
            self.slot += high - low
            self.unverified += not counted and start is None and self.counter is not None
        if stretch.counter is not None:
            self.counter = stretch.counter + stretch.n
        elif self.counter is not None:
            self.counter += stretch.n
        self.time = stretch.last_time

    def pass_over(self, count: int) -> None:
        """Leave room for frames that were cut off."""
        self.slot += count
        if count:
            self.time = math.nan
            self.counter = None if self.counter is None else self.counter + count


def _check_place(place: int, length: int, what: str, path: Path | None = None) -> None:
    if not 0 <= place < length:
        raise InputError(
            f"{what} is {place}, outside a cycle of {length} frames",
            f"Give a place from 0 to {length - 1}",
            path,
        )


def _remark_on_missing_files(cubes: list[Cube], blind: set[Path], remarks: Remarks) -> None:
    """Warn where numbered files skip a number, and nothing tells how many frames that was."""
    paths = list(dict.fromkeys(cube.path for cube in cubes))
    numbers = [(family(p), n or [0]) for p, n in zip(paths, serial_numbers(paths), strict=True)]
    steps = [
        b[-1] - a[-1] if (kind, a[:-1]) == (other, b[:-1]) else 0
        for (kind, a), (other, b) in pairwise(numbers)
    ]
    if 2 * Counter(steps)[1] >= len(steps):
        for path, step in zip(paths[1:], steps, strict=True):
            if step > 1 and path in blind:
                remarks.add(
                    path,
                    "the file numbered before it is missing. With no frame counter the cycle was "
                    "taken to go on, which is wrong unless that file held whole cycles",
                )


def plan_counted(
    cubes: list[Cube],
    cycle: tuple[str, ...],
    start: int | None,
    slips: Iterable[tuple[int, int]],
    holes: Mapping[Path, InputError],
    remarks: Remarks,
) -> Plan:
    """Plan a recording whose frames follow a cycle.

    The cubes are in the order of time. `start` is the user's place for the first frame, and `slips`
    are indices of frames with their true places. `holes` has the files that follow one that could
    not be read, with its error.
    """
    first = cubes[0]
    if start is not None:
        _check_place(start, len(cycle), "`start`")
        if first.start not in (None, start):
            raise InputError(
                f"`start` is {start}, but the header gives the start as {first.start}",
                "Leave out `start`, or write new tags with 'cdisan tag --replace'",
                first.path,
            )
    counting = _Counting(cycle, {int(index): int(place) for index, place in slips}, remarks)
    for place in counting.slips.values():
        _check_place(place, len(cycle), "the place of a slip")
    use_cards = _cards_count_frames(cubes, remarks)
    blind = set()
    for number, cube in enumerate(cubes):
        known = start if cube is first and start is not None else cube.start
        if known is not None:
            _check_place(known, len(cycle), "the start card", cube.path)
        stretches = list(_stretches(cube, use_cards)) if cube.n else []
        if known is None and stretches and None in (counting.counter, stretches[0].counter):
            blind.add(cube.path)
            if hole := holes.get(cube.path):
                raise InputError(
                    f"{hole.cause}, and without a frame counter the place in the cycle of "
                    f"{cube.path.name} is then unknown",
                    "Copy the file again, or remove it if it held no frames",
                    hole.path,
                )
        for stretch in stretches:
            counting.add(number, cube, stretch, None if stretch.row else known)
        counting.pass_over(cube.image.claimed - cube.n)
    if blind - {first.path}:
        _remark_on_missing_files(cubes, blind, remarks)
    if counting.unverified and not cubes[-1].timing:
        remarks.add(cubes[-1].path, "there is no frame counter, so lost frames would go unnoticed")
    if counting.lost:
        remarks.add(None, f"The frame counter shows {counting.lost} lost frame(s)")
    return Plan(cycle, counting.runs, counting.usable)
