"""From the user's inputs to cubes in order, and from those to a plan."""

from collections.abc import Iterable

from ...errors import InputError
from ...io.cards import Cards, same_exposure
from ...io.finding import Inputs, as_paths, find_files
from ...io.output import PathLike
from ...tags import probes_of
from ..banding import check_band_axis
from . import cycles
from .camera import count_by_pixels
from .counted import plan_counted
from .cubes import Cube
from .ordering import in_time_order, set_clocks
from .plan import Plan
from .remarks import Remarks
from .spelling import cycle_of
from .split import plan_split
from .survey import Survey, survey
from .table import in_setid_order, plan_table


def _remark_on_exposures(cubes: list[Cube], remarks: Remarks) -> None:
    timed = [(cube.exposure, cube.path) for cube in cubes if cube.exposure and cube.tag != "x"]
    for exposure, path in timed:
        if not same_exposure(exposure, timed[0][0]):
            remarks.add(
                path,
                f"the exposure time is not the {timed[0][0]:g} s of {timed[0][1].name}; counts "
                "are scaled to the first unprobed frame's",
            )


def find_cubes(
    inputs: Inputs,
    cards: Cards,
    *,
    exclude: Iterable[PathLike] = (),
    has_sequence: bool,
    tagged: bool = True,
    band_axis: int | None = None,
    by_filter: bool = True,
) -> list[Survey]:
    """Find the cubes of each filter, in the order of time. See `survey` for the options."""
    remarks = Remarks()
    items = as_paths(inputs)
    paths, twice = find_files(items, exclude=exclude)
    for path in twice:
        remarks.add(path, "given twice, or beside an uncompressed copy; read only once")
    # Workers may run in another folder.
    paths, named = [path.absolute() for path in paths], {item.absolute() for item in items}
    surveys = survey(
        paths,
        named,
        cards,
        remarks,
        has_sequence=has_sequence,
        tagged=tagged,
        band_axis=band_axis,
        by_filter=by_filter,
    )
    for found in surveys:
        if cards.counter_pixels > 1:
            count_by_pixels(found.cubes, found.remarks)
        found.cubes = in_time_order(found.cubes, found.layout)
        if found.layout == "table":
            found.cubes = in_setid_order(found.cubes)
        _remark_on_exposures(found.cubes, found.remarks)
    return surveys


def _one_cycle(cubes: list[Cube], given: cycles.Cycle | None) -> cycles.Cycle | None:
    """Return the cycle on which the user and the cards agree."""
    firsts: dict[cycles.Cycle, Cube] = {}
    for cube in (cube for cube in cubes if cube.cycle):
        firsts.setdefault(cube.cycle or (), cube)
    carded = [(cycle, cube.path) for cycle, cube in firsts.items()]
    for cycle, path in carded:
        if given and cycle != given:
            raise cycles.contradiction(given, cycle, path)
        if (pairs := len(probes_of(cycle))) != len(probes_of(carded[0][0])):
            raise cycles.mixed_pairs(len(probes_of(carded[0][0])), pairs, path)
        if cycle != carded[0][0]:
            raise InputError(
                f"its sequence differs from that of {carded[0][1].name}",
                "Reduce the files of each sequence separately",
                path,
            )
    return carded[0][0] if carded else given


def make_plan(
    found: Survey,
    cards: Cards,
    *,
    sequence: str | Iterable[str] | None,
    start: int | None,
    slips: Iterable[tuple[int, int]] = (),
) -> Plan:
    """Work out the set and place of each frame. See `open_recording` for the options."""
    cubes, remarks, slips = found.cubes, found.remarks, list(slips)
    cycle = _one_cycle(cubes, None if sequence is None else cycle_of(sequence, cards))
    if found.layout in ("interleaved", "untagged"):
        frames = sum(cube.image.claimed for cube in cubes)
        check_band_axis(cubes[0].image.axes, frames, len(cycle or ()), cubes[0].path)
        if cycle is None:
            cut = " (the file is cut short)" if cubes[0].n < cubes[0].image.claimed else ""
            raise InputError(
                f"no tags were found: no {'/'.join(cards.state)} or {'/'.join(cards.sequence)} "
                f"card, and no FRAMES table with the states{cut}",
                "Give the tags of one cycle with `sequence`, such as 0a,0b,1+a,1+b,1-a,1-b,2+a,"
                "2+b,2-a,2-b, or name your own cards in the configuration",
                cubes[0].path,
            )
        set_clocks(cubes, 1)
        return plan_counted(cubes, cycle, start, slips, found.holes, remarks)
    if slips:
        raise InputError(
            f"in the {found.layout} layout each frame has its own tag, so no slip can be repaired",
            "Mend the tags in the files",
            cubes[0].path,
        )
    if start:
        remarks.add(None, "`start` was not used, as each frame has its own tag")
    if found.layout == "table":
        set_clocks(cubes, 1)
        return plan_table(cubes, cycle, cards, remarks)
    plan = plan_split(cubes, cycle, found.holes, remarks)
    set_clocks(cubes, len(plan.cycle))
    return plan
