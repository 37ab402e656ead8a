"""The order of cubes in time."""

from itertools import pairwise

from ...io.finding import family
from .cubes import DAY, Cube


def first_counter(cube: Cube) -> int | None:
    """Return the camera's count for a cube's first frame, or None."""
    logged = cube.stretches[0].counter if cube.stretches else None
    return cube.counter if logged is None else logged


def _counters_lead(cubes: list[Cube], counters: list[int], layout: str) -> bool:
    """Tell a counter that shows the true order of files from one that was reset."""
    if len(set(counters)) < len(counters):
        return False
    if layout == "split":
        return True
    order = sorted(range(len(cubes)), key=counters.__getitem__)
    return all(
        counters[b] - counters[a] == cubes[a].image.claimed
        or family(cubes[a].path) != family(cubes[b].path)
        for a, b in pairwise(order)
        if b < a
    )


def in_time_order(cubes: list[Cube], layout: str) -> list[Cube]:
    """Sort cubes that are in the order of their names by time, then by frame counter.

    A cube without a time stays after the one that its name follows.
    """
    # A logger's clock and a header's need not agree, so only one kind is compared.
    stamped = any(cube.stamped for cube in cubes)
    times = [cube.mjd if cube.stamped == stamped else None for cube in cubes]
    latest = next((time for time in times if time is not None), 0.0)
    counters = [count for cube in cubes if (count := first_counter(cube)) is not None]
    if len(counters) < len(cubes) or not _counters_lead(cubes, counters, layout):
        counters = [0] * len(cubes)
    keys = []
    for index, (time, counter) in enumerate(zip(times, counters, strict=True)):
        latest = latest if time is None else time
        keys.append((latest, counter, index))
    return [cubes[index] for *_, index in sorted(keys)]


def set_clocks(cubes: list[Cube], frames_apart: int) -> None:
    """Give each cube its index in the recording, and a frame interval if it has none.

    Consecutive frames of a cube are `frames_apart` exposures apart.
    """
    index = 0
    starts: dict[str | None, list[Cube]] = {}
    for cube in cubes:
        cube.index = index
        index += cube.n
        if cube.mjd is not None:
            starts.setdefault(cube.tag if frames_apart > 1 else None, []).append(cube)
    paces = sorted(
        (b.mjd - a.mjd) * DAY / a.image.claimed  # type: ignore[operator]
        for series in starts.values()
        for a, b in pairwise(series)
    )
    pace = max(paces[len(paces) // 2], 0.0) if paces else 0.0
    for cube in cubes:
        exposed = (cube.exposure or 0) * frames_apart
        # Starts much further apart than the exposures show pauses, not the frame rate.
        usable = pace > 0 and (not exposed or exposed <= pace <= 2 * exposed)
        cube.interval = cube.interval or (pace if usable else exposed)
