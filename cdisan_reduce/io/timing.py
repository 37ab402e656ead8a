"""The timing files that milk's logshim writes beside its cubes.

A row holds the index in the cube, the main index, the time since the cube began, the Unix times of
logging and (in newer files) of acquisition, the camera's frame counter ``cnt0``, and ``cnt1``.
"""

import io
import os
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .cards import unix_to_mjd
from .finding import stem
from .text import read_text

_BLOCK = 1 << 18  # Characters that are parsed at a time, so that they stay in the cache.
_MISSES_BEFORE_LISTING = 32  # Each takes as long as listing a few dozen names.
_OPENING = 8192  # Characters that hold the comments and the first row.
_LATEST_SECONDS = 1e11  # A larger Unix time, past the year 5000, is in some other unit.
_NUMBER = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_ROW = re.compile(rf"^[ \t]*{_NUMBER}(?:[ \t]+{_NUMBER}){{2,}}[ \t]*$", re.MULTILINE)
_BROKEN_ROW = re.compile(r"^[ \t]*[0-9]+[ \t][^#\n]{0,200}[0-9]{9}\.[0-9]", re.MULTILINE)
_REMEDY = "Mend the timing file, or move it away to read the cube without it"


class Timing(NamedTuple):
    """For each frame of a file, the camera's counter and the end of exposure (MJD), or NaN.

    `rows` is the number of rows in the timing file.
    """

    counter: NDArray[np.float64]
    mjd: NDArray[np.float64]
    rows: int


def timing_path(path: Path) -> Path | None:
    """Return the timing file beside a FITS file, if there is one."""
    base = os.fspath(path).removesuffix(path.name) + stem(path)
    for end in (".txt", ".TXT"):
        if os.access(base + end, os.F_OK):
            return Path(base + end)
    return None


class TimingFiles:
    """Finds the timing files of many FITS files, and stops asking in a folder that has none."""

    def __init__(self) -> None:
        self._misses, self._bare = Counter[str](), set[str]()

    def beside(self, path: Path) -> Path | None:
        """Return what `timing_path` does."""
        if (folder := os.path.dirname(path)) in self._bare:
            return None
        if found := timing_path(path):
            return found
        self._misses[folder] += 1
        if self._misses[folder] == _MISSES_BEFORE_LISTING:
            with suppress(OSError):
                if not any(name.lower().endswith(".txt") for name in os.listdir(folder or ".")):
                    self._bare.add(folder)
        return None


def _with_spaces(text: str) -> str:
    """Undo what a spreadsheet does to the separators."""
    last = text[text.rfind("\n", 0, max(0, len(text) - 400)) + 1 :]
    last = "\n".join(line.partition("#")[0] for line in last.split("\n"))
    if not re.search('[,;"\xa0]', last):
        return text
    decimal_comma = ";" in last or ("." not in last and "\t" in last)
    return text.replace(",", "." if decimal_comma else " ").translate(
        str.maketrans(';"\xa0', "   ")
    )


def _bad_line(text: str, begin: int, end: int, width: int, path: Path) -> InputError:
    number = text.count("\n", 0, begin)
    for line in text[begin:end].split("\n"):
        number += 1
        fields = line.partition("#")[0].split()
        if fields and (len(fields) != width or not all(re.fullmatch(_NUMBER, f) for f in fields)):
            cause = f"line {number} ({line.strip()[:40]!r}) is not a row of {width} numbers"
            return InputError(cause, _REMEDY, path)
    return InputError(f"the rows are not {width} numbers each", _REMEDY, path)


def _aligned(text: str, width: int) -> NDArray[np.float64] | None:
    """Read rows whose columns line up, as logshim's do, several times faster than `np.loadtxt`.

    Only the columns that are used get values. Return None if the rows are of any other form.
    """
    length = text.find("\n") + 1
    raw = text.encode("ascii", "replace")
    if length == 0 or len(raw) % length or raw.translate(None, b"0123456789. \n"):
        return None
    chars = np.frombuffer(raw, np.uint8)
    filled = chars > ord(" ")
    marks = np.append(filled[:-1] > filled[1:], False), chars == ord("."), chars == ord("\n")
    if not all((mark[length:] == mark[:-length]).all() for mark in marks):
        return None
    stops = np.flatnonzero(marks[0][:length]) + 1
    if len(stops) != width or not re.fullmatch(rf"(?: *+{_NUMBER}(?= |$))+ *", text[: length - 1]):
        return None
    rows = chars.reshape(-1, length)
    block = np.zeros((len(rows), width))
    for column in {0, 3, width - 3, width - 2}:
        begin, stop = stops[column - 1] if column else 0, stops[column]
        point = raw.find(b".", begin, stop)
        if stop - begin > 40:
            return None
        # The low four bits of a digit are its value, and those of a space are zero.
        digits = rows[:, begin:stop] & 15
        whole = (stop if point < 0 else point) - begin
        block[:, column] = np.einsum("ij,j->i", digits[:, :whole], 10.0 ** np.arange(whole)[::-1])
        fraction = digits[:, whole + 1 :]
        block[:, column] += np.einsum(
            "ij,j->i", fraction, 0.1 ** np.arange(1, fraction.shape[1] + 1)
        )
    return block


def _rows(text: str, path: Path) -> NDArray[np.float64]:
    """Return the index, counter and Unix time of each whole row."""
    text = _with_spaces(text)
    first = _ROW.search(text)
    if first is None or (first.end() == len(text) and len(first[0].split()) < 7):
        return np.empty((0, 3))
    width = len(first[0].split())
    if width not in (6, 7):
        raise InputError(f"a timing file has 6 or 7 columns, not {width}", _REMEDY, path)
    if broken := _BROKEN_ROW.search(text, 0, first.start()):
        raise _bad_line(text, broken.start(), first.start(), width, path)
    # A line cut in its last column still has the counter, which comes before.
    last = text.rfind("\n", 0, len(text.rstrip())) + 1
    tail = text[last:].split()
    stop = last if len(tail) < width or not re.fullmatch(_NUMBER, tail[-1]) else len(text)
    blocks = []
    begin = first.start()
    while begin < stop:
        end = text.find("\n", begin + _BLOCK, stop) + 1 or stop
        block = _aligned(text[begin:end], width)
        if block is None:
            # The first row goes before each block, so that none is empty or of another width.
            try:
                block = np.loadtxt(io.StringIO(f"{first[0]}\n{text[begin:end]}"), ndmin=2)[1:]
            except ValueError:
                raise _bad_line(text, begin, end, width, path) from None
        if not np.isfinite(block).all():
            raise _bad_line(text, begin, end, width, path)
        # Cameras that give no time of acquisition leave that column at zero.
        time = np.where(block[:, width - 3] > 0, block[:, width - 3], block[:, 3])
        blocks.append(np.column_stack((block[:, 0], block[:, -2], time)))
        begin = end
    return np.concatenate(blocks)


def _mjd(seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    """Turn Unix times into MJD, with NaN for a number that is no such time."""
    return np.where((seconds > 0) & (seconds < _LATEST_SECONDS), unix_to_mjd(seconds), np.nan)


def read_timing(path: Path, n_frames: int) -> Timing:
    """Read a timing file for a cube of `n_frames` frames.

    Parameters
    ----------
    path : Path
        The timing file. It may be empty or end in half a line.
    n_frames : int
        Rows beyond this number are left out, and frames without a row get NaN.

    Returns
    -------
    Timing
    """
    index, counter, time = _rows(read_text(path), path).T
    if (np.diff(index) <= 0).any() or (index < 0).any() or (index % 1).any():
        raise InputError("the first column does not count the cube's frames", _REMEDY, path)
    if (counter % 1).any() or (np.abs(counter) >= 2**53).any():
        raise InputError("the last column but one is not a frame counter", _REMEDY, path)
    if len(index) == n_frames > 0 and index[0] == 1 and index[-1] == n_frames:
        index = index - 1  # Another logger, counting from one.
    inside = index < n_frames
    timing = Timing(np.full(n_frames, np.nan), np.full(n_frames, np.nan), len(index))
    timing.counter[index[inside].astype(np.int64)] = counter[inside]
    timing.mjd[index[inside].astype(np.int64)] = _mjd(time[inside])
    return timing


def logged_mjd(path: Path) -> float | None:
    """Return the time (MJD) of the first row in the timing file beside a FITS file, or None."""
    if (timing := timing_path(path)) is None:
        return None
    try:
        seconds = _rows(read_text(timing)[:_OPENING].rpartition("\n")[0] + "\n", timing)[:1, 2]
    except InputError:
        return None
    return next((float(mjd) for mjd in _mjd(seconds) if mjd > 0), None)
