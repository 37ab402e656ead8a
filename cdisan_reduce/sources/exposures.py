"""The exposure time and gain of each frame, from cards, the ``FRAMES`` table or an option."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..io.cards import Cards, cards_in, exposure_time, number, same_exposure, stated
from ..io.fastfits.hdus import headers_of
from ..io.fastfits.header import frame_header
from ..tags import SKIP
from .layouts.cubes import GAINS, Cube
from .recording import Recording
from .source import Source

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}  # in the unit that a column may state

Gains = tuple[tuple[str, Any], ...]
_Sets = tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.int64]]


class Exposure(NamedTuple):
    """One way to take a frame: its seconds, if known, and the cards of its gain."""

    seconds: float | None
    gains: Gains

    def header(self, like: fits.Header, cards: Cards) -> fits.Header:
        """Return a copy of some frames' header that says they were taken in this way."""
        header = like.copy()
        for card, found in self.gains:
            header[card] = found
        if self.seconds and self.seconds != exposure_time(header, cards):
            card = next(stated(header, cards.exposure), (*cards.exposure[-1:], "EXPTIME"))[0]
            coadds = number(header, cards.coadds) or 1
            header[card] = self.seconds / (cards.exposure_unit * coadds)
        return header


@dataclass(frozen=True, eq=False)
class Exposures:
    """How the frames of each run of alike sets were taken.

    Attributes
    ----------
    ways : list of Exposure
        The first is that of the first unprobed frame. Times that differ by rounding share one.
    firsts : ndarray of int
        The number of each run's first set.
    way, seconds : ndarray
        Shape (runs, places): each frame's index in `ways`, and its own time, or 1 if none is known.
    """

    ways: list[Exposure]
    firsts: NDArray[np.int64]
    way: NDArray[np.int64]
    seconds: NDArray[np.float64]

    def runs(self, numbers: NDArray | Sequence[int]) -> NDArray[np.int64]:
        """Return the run of each of some sets."""
        return np.maximum(np.searchsorted(self.firsts, numbers, side="right") - 1, 0)

    def part(self, first: int, stop: int) -> Self:
        """Return only the runs that some sets need."""
        low, high = self.runs([first, stop - 1])
        kept = slice(low, high + 1)
        return replace(
            self, firsts=self.firsts[kept], way=self.way[kept], seconds=self.seconds[kept]
        )


def _by_place(given: Sequence[float], cycle: tuple[str, ...]) -> NDArray[np.float64]:
    if len(given) == 2:
        return np.array([given[tag[0] != "0"] for tag in cycle])
    if len(given) != len(cycle):
        raise InputError(
            f"`exposures` has {len(given)} values, and the cycle {len(cycle)} frames",
            "Give the seconds of each tag in the cycle's order, or two: unprobed and probed",
        )
    return np.array(given)


def _states_total(cubes: Sequence[Cube]) -> bool:
    """Tell whether the cards' times are in proportion to the cubes' lengths, and so their sums."""
    each = [(cube.exposure or 0) / cube.image.claimed for cube in cubes if cube.tag != SKIP]
    # Where a cube holds one state, more and longer frames may well be spent on it.
    return cubes[0].layout != "split" and same_exposure(min(each), max(each))


def _recorded(recording: Recording, cards: Cards, gains: dict[Gains, int]) -> Iterator[_Sets]:
    """Yield the numbers of some sets, and their frames' seconds and index in `gains`."""
    totals = _states_total(recording.cubes)

    @lru_cache(maxsize=2 * len(recording.cycle))
    def of_cube(index: int) -> NDArray[np.float64]:
        cube = recording.cubes[index]
        names = cube.table.names if cube.table else {}
        unit = cube.table.unit("exposure") if cube.table else ""
        seconds = cube.column("exposure") * _SECONDS.get(unit, cards.exposure_unit)
        seconds[~(seconds > 0)] = (recording.cubes[0] if totals else cube).exposure or 0
        if not (columns := {names[kind]: cube.column(kind) for kind in GAINS if kind in names}):
            return np.array([seconds, np.full(cube.n, gains.setdefault(cube.gains, len(gains)))])
        rows, which = np.unique(np.nan_to_num([*columns.values()]).T, axis=0, return_inverse=True)
        found = (dict(cube.gains) | dict(zip(columns, row, strict=True)) for row in rows.tolist())
        indices = np.array([gains.setdefault((*each.items(),), len(gains)) for each in found])
        return np.array([seconds, indices[which.ravel()]])

    for grid in recording.plan.grids(0, recording.span):
        cubes = np.where(recording.plan.needed, grid.cube, -1).ravel()
        order, values = np.argsort(cubes, kind="stable"), np.zeros((2, cubes.size))
        for places in np.split(order, np.flatnonzero(np.diff(cubes[order])) + 1):
            if (index := int(cubes[places[0]])) >= 0:
                values[:, places] = of_cube(index)[:, grid.row.ravel()[places]]
        seconds, which = values.reshape(2, *grid.cube.shape)
        yield grid.number, seconds, which.astype(np.int64)


def may_differ(source: Source) -> bool:
    """Tell, without reading a table, whether the frames may have been taken in several ways."""
    if not isinstance(source, Recording):
        return False
    cubes = [cube for cube in source.cubes if cube.tag != SKIP]
    in_columns = any(
        cube.table and cube.table.names.keys() & {"exposure", *GAINS} for cube in cubes
    )
    times = [cube.exposure for cube in cubes if cube.exposure] or [1.0]
    alike = same_exposure(min(times), max(times)) and len({cube.gains for cube in cubes}) == 1
    return in_columns or not alike


def _changes(numbers: NDArray, seconds: NDArray, which: NDArray) -> _Sets:
    """Keep only the sets that differ from the one before."""
    new = np.append(True, np.diff(np.hstack([seconds, which]), axis=0).any(axis=1))
    return numbers[new], seconds[new], which[new]


def find_exposures(source: Source, cards: Cards, given: Sequence[float] | None) -> Exposures | None:
    """Return how each frame was taken, or None if the first header says it all.

    The `given` seconds of each tag, or of the unprobed and the probed frames, override the files'.
    """
    cycle, gains = source.cycle, dict[Gains, int]()
    if isinstance(source, Recording) and may_differ(source):
        parts = (_changes(*sets) for sets in _recorded(source, cards, gains))
        firsts, seconds, which = _changes(*map(np.concatenate, zip(*parts, strict=True)))
    elif given is None:
        return None
    else:
        gains[()] = 0
        firsts, which = np.zeros(1, np.int64), np.zeros((1, len(cycle)), np.int64)
    if given is not None:
        seconds = np.tile(_by_place(given, cycle), (len(firsts), 1))
    skipped, unprobed = np.array(cycle) == SKIP, [tag[0] for tag in cycle].index("0")
    seconds[:, skipped], which[:, skipped] = seconds[0, unprobed], which[0, unprobed]
    if seconds.any() and not seconds.all():
        run = int(np.argmin(seconds.all(axis=1)))
        assert isinstance(source, Recording)
        raise InputError(
            f"the frames differ in exposure, and one of the set at {source.describe(firsts[run])} "
            "states no exposure time",
            "Give every frame its time, or name them with `exposures`",
        )
    times, usual = np.unique(seconds, return_inverse=True)
    for index in range(1, len(times)):
        times[index] = times[index - same_exposure(times[index], times[index - 1])]
    rounded = times[usual.reshape(seconds.shape)]
    pairs = list(zip(rounded.ravel().tolist(), which.ravel().tolist(), strict=True))
    order = {pair: k for k, pair in enumerate(dict.fromkeys([pairs[unprobed], *pairs]))}
    ways = [Exposure(time or None, list(gains)[index]) for time, index in order]
    ways[0] = ways[0]._replace(seconds=float(seconds[0, unprobed]) or None)
    way = np.reshape([order[pair] for pair in pairs], seconds.shape)
    return Exposures(ways, firsts, way, seconds if seconds.any() else seconds + 1)


def by_frame(recording: Recording, of_sets: Callable[[NDArray], NDArray], fill: Any) -> NDArray:
    """Give each frame of a recording its value among those (sets, places) of some sets' numbers."""
    values = np.full(max(cube.index + cube.n for cube in recording.cubes), fill)
    starts, used = np.array([cube.index for cube in recording.cubes]), recording.plan.needed
    for grid in recording.plan.grids(0, recording.span):
        values[(starts[grid.cube] + grid.row)[:, used]] = of_sets(grid.number)[:, used]
    return values


def _peaks(cube: Cube, cards: Cards) -> dict[str, Any]:
    image = cube.image
    header = frame_header(*headers_of(image.path, image.gzipped, image.header_offset))
    return dict(cards_in(header, cards.psf_peak))


def unprobed_header(source: Source, cards: Cards, given: Sequence[float] | None) -> fits.Header:
    """Return the source's header with the exposure, gain and PSF peak of an unprobed frame."""
    if (exposures := find_exposures(source, cards, given)) is None:
        return source.header
    header = exposures.ways[0].header(source.header, cards)
    if isinstance(source, Recording) and source.paths:
        grid = next(source.plan.grids(0, source.span, 1))
        unprobed = source.cubes[grid.cube[0, [tag[0] for tag in source.cycle].index("0")]]
        first, own = (_peaks(cube, cards) for cube in (source.cubes[0], unprobed))
        header.update({card: peak for card, peak in own.items() if peak != first.get(card)})
    return header
