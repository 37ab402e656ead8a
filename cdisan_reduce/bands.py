"""A band: the part of a recording that is reduced by itself, as one filter, plane or window."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from .errors import InputError
from .progress import warnings_about

_SPAN = r"\s*([0-9]{1,9})\s*:\s*([0-9]{1,9})\s*"
_WINDOW = re.compile(rf"(?:\s*([^=]*[^=\s])\s*=)?\s*\[?{_SPAN},{_SPAN}\]?\s*")


class Window(NamedTuple):
    """Some columns and rows of a frame, counted from 0, with the name that the user gave them."""

    x: range
    y: range
    name: str = ""

    def __str__(self) -> str:
        return f"{self.x.start}:{self.x.stop},{self.y.start}:{self.y.stop}"

    @property
    def corner(self) -> tuple[int, int]:
        """The x and y of the first pixel."""
        return self.x.start, self.y.start


def parse_windows(given: str | Iterable[str] | None) -> tuple[Window, ...]:
    """Read one or several windows, each ``X0:X1,Y0:Y1`` or ``NAME=X0:X1,Y0:Y1``."""
    windows: list[Window] = []
    for text in [given] if isinstance(given, str) else given or ():
        if not (match := _WINDOW.fullmatch(text)):
            raise InputError(
                f"{text[:60]!r} is not a window",
                "Give X0:X1,Y0:Y1 in pixels from 0, without X1 and Y1, such as 0:64,16:48",
            )
        x0, x1, y0, y1 = map(int, match.groups()[1:])
        window = Window(range(x0, x1), range(y0, y1), match[1] or "")
        if not (window.x and window.y):
            raise InputError(f"the window {window} is empty", "Give X0 < X1 and Y0 < Y1")
        if str(window) in map(str, windows):
            raise InputError(f"the window {window} is given twice", "Give each once")
        windows.append(window)
    return tuple(windows)


@dataclass(frozen=True, kw_only=True)
class Band:
    """Which pixels of a recording are reduced together.

    Attributes
    ----------
    frame_shape : tuple of int
        The rows and columns of a whole frame.
    filter : str
        The filter that the files state, or nothing.
    plane, planes : int
        Its place along the cubes' band axis, and the length of that axis.
    axis : int or None
        Which axis that is in NumPy's order, if the cubes have four.
    window : Window or None
        Its part of the frame.
    windows : tuple of Window
        All the windows on that frame.
    name : str
        The name of its folder. It is empty if the recording has no other band.
    index, count : int
        Its place among the recording's bands, and their number.
    """

    frame_shape: tuple[int, int]
    filter: str = ""
    plane: int = 0
    planes: int = 1
    axis: int | None = None
    window: Window | None = None
    windows: tuple[Window, ...] = ()
    name: str = ""
    index: int = 0
    count: int = 1

    @property
    def spans(self) -> tuple[range, range]:
        """Its rows and columns."""
        ny, nx = self.frame_shape
        return (self.window.y, self.window.x) if self.window else (range(ny), range(nx))

    @property
    def view(self) -> tuple[slice, slice]:
        """The same, to index an image of the whole frame."""
        y, x = self.spans
        return slice(y.start, y.stop), slice(x.start, x.stop)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of its images."""
        y, x = self.spans
        return len(y), len(x)

    @contextmanager
    def named(self) -> Iterator[None]:
        """Make errors and warnings say which of several bands they are about."""
        try:
            with warnings_about(self.name) if self.name else nullcontext():
                yield
        except InputError as error:
            if self.name:
                error.cause = f"in the band {self.name}, {error.cause}"
                error.args = error.cause, error.remedy, error.path
            raise
