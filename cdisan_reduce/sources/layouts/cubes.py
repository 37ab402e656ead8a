"""A cube: one image HDU, with what its cards, table and timing file say about its frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...instrument.orientation import NO_POSE, Pose
from ...io.fastfits.bintable import BinTable
from ...io.fastfits.image import Image
from ...io.timing import Timing, read_timing

DAY = 86400.0
GAINS = ("em_gain", "conversion", "gain_setting", "offset")  # fields of `Cards`


class Stretch(NamedTuple):
    """Frames whose counter rises by one each time, or is unknown. Times are MJD, or NaN."""

    row: int
    n: int
    counter: int | None
    first_time: float
    last_time: float


@dataclass(frozen=True, slots=True)
class FramesTable:
    """A ``FRAMES`` table, and the name of its column for each purpose that it serves.

    The purposes are ``state``, ``half``, ``setid``, ``counter``, ``mjd``, ``parang``, ``step``,
    ``exposure`` and the `GAINS`.
    """

    table: BinTable
    names: dict[str, str]

    def unit(self, purpose: str) -> str:
        """Return the unit that a column states, if any."""
        return self.table.columns[self.names[purpose]][3] if purpose in self.names else ""

    def numbers(self, rows: NDArray, purpose: str) -> NDArray[np.float64]:
        """Return a column of some rows, with NaN where there is no value. Angles are degrees."""
        if purpose not in self.names:
            return np.full(len(rows), np.nan)
        name = self.names[purpose]
        values = self.table.numbers(rows, name)
        return np.degrees(values) if self.unit(purpose).startswith("rad") else values


@dataclass(slots=True)
class Cube:
    """An image HDU of frames.

    Attributes
    ----------
    image : Image
        Where the frames lie.
    tag, cycle, start, setid, step, counter
        From the cards for state and half, sequence, start, set, step and frame counter, or None.
    mjd : float or None
        When the first frame began.
    exposure : float or None
        Seconds in a frame.
    gains : tuple
        The name and value of each card that states one of the `GAINS`.
    filter : str
        The filters in the beam.
    parang : tuple of float, or None
        The parallactic angle at the start and the end.
    pose : Pose
        What else the cards say of north.
    table : FramesTable or None
        Its rows for this cube begin at `table_row`.
    timing : Path or None
        The file's timing file.
    file_row : int
        The index of the first frame in its file.
    stretches : tuple of Stretch
        What the table or timing file says of the counter. Empty without them.
    index : int
        The index of the first frame in the recording.
    interval : float
        Seconds from one frame to the next, for frames that have no time of their own.
    last_set : int
        The number of the last complete set that needs this cube.
    logger_lead : float or None
        The seconds by which the timing file puts the first frame later than the header does.
    """

    image: Image
    tag: str | None = None
    cycle: tuple[str, ...] | None = None
    start: int | None = None
    setid: int | None = None
    step: float | None = None
    counter: int | None = None
    mjd: float | None = None
    exposure: float | None = None
    gains: tuple[tuple[str, float | str], ...] = ()
    filter: str = ""
    parang: tuple[float, float] | None = None
    pose: Pose = NO_POSE
    table: FramesTable | None = None
    table_row: int = 0
    timing: Path | None = None
    file_row: int = 0
    stretches: tuple[Stretch, ...] = ()
    index: int = 0
    interval: float = 0.0
    last_set: int = -1
    logger_lead: float | None = None

    @property
    def path(self) -> Path:
        """The file."""
        return self.image.path

    @property
    def n(self) -> int:
        """The number of whole frames."""
        return self.image.n

    @property
    def layout(self) -> str:
        """How this cube's frames are tagged."""
        if self.table and "state" in self.table.names:
            return "table"
        # Beside a sequence and a start, a cube's state card can only describe its first frame.
        if self.tag and not (self.cycle and self.start is not None and self.n > 1):
            return "split"
        return "interleaved" if self.cycle else "untagged"

    @property
    def stamped(self) -> bool:
        """Whether the frames have times of their own."""
        return any(stretch.first_time > 0 for stretch in self.stretches)

    def table_rows(self) -> Iterator[NDArray]:
        """Yield this cube's rows of the table, in pieces."""
        if self.table:
            yield from self.table.table.chunks(self.table_row, self.table_row + self.n)

    def column(self, purpose: str) -> NDArray[np.float64]:
        """Return a value for each frame from the table, or NaN."""
        if self.table is None or purpose not in self.table.names:
            return np.full(self.n, np.nan)
        return np.concatenate([self.table.numbers(rows, purpose) for rows in self.table_rows()])

    def stamps(self, timing: Timing | None = None) -> tuple[NDArray, NDArray]:
        """Return each frame's counter and start (MJD) from the table or timing file, or NaN.

        `timing` is the timing file's content, if that has been read already.
        """
        counter, mjd = self.column("counter"), self.column("mjd")
        if self.timing:
            rows = slice(self.file_row, self.file_row + self.n)
            timing = timing or read_timing(self.timing, rows.stop)
            if np.isnan(counter).all():
                counter = timing.counter[rows]
            if np.isnan(mjd).all():
                mjd = timing.mjd[rows] - (self.exposure or 0) / DAY
        return counter, mjd

    def times(self) -> NDArray[np.float64] | None:
        """Return the middle of each frame's exposure (MJD), or None."""
        if self.mjd is None:
            return None
        rows = np.arange(self.n)
        mjd = self.mjd + rows * self.interval / DAY
        if self.stamped:
            stamps = self.stamps()[1]
            known = np.flatnonzero(stamps > 0)
            if len(known):
                mjd += np.interp(rows, known, (stamps - mjd)[known])
        return mjd + (self.exposure or 0) / (2 * DAY)

    def steps(self) -> NDArray[np.float64] | None:
        """Return each frame's step of the probes, or None."""
        steps = self.column("step")
        steps[np.isnan(steps)] = np.nan if self.step is None else self.step
        return None if np.isnan(steps).any() else steps

    def angles(self) -> NDArray[np.float64] | None:
        """Return each frame's parallactic angle in degrees, or None."""
        rows = np.arange(self.n)
        angles = self.column("parang")
        known = np.flatnonzero(np.isfinite(angles))
        if len(known):
            return np.interp(rows, known, np.unwrap(angles[known], period=360))
        if self.parang is None:
            return None
        first, last = self.parang
        return first + (last - first) * (rows + 0.5) / self.image.claimed


def stretches_of(counter: NDArray[np.float64], mjd: NDArray[np.float64]) -> tuple[Stretch, ...]:
    """Cut a cube's frames wherever the counter does not rise by one."""
    unknown = np.isnan(counter)
    if len(counter) > 2 and np.ptp(counter[~unknown] if not unknown.all() else 0) == 0:
        # A camera without a counter leaves a constant in its place.
        unknown |= np.count_nonzero(~unknown) > 2
    cuts = np.flatnonzero((np.diff(counter) != 1) & ~(unknown[1:] & unknown[:-1])) + 1
    return tuple(
        Stretch(a, b - a, None if unknown[a] else int(counter[a]), float(mjd[a]), float(mjd[b - 1]))
        for a, b in zip([0, *cuts.tolist()], [*cuts.tolist(), len(counter)], strict=True)
    )
