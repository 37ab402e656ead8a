"""Summing a recording so that an interrupted or extended one goes on where it stopped.

The sets are cut into parts at places that do not move when more files arrive, and the parts
are added in order. The running sum is saved now and then under a key that digests every part so
far. So a checkpoint is used only if nothing before it has changed, and a resumed run gives the same
sum, bit for bit, as one that never stopped.
"""

import logging
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..engine.job import Job
from ..engine.workers import Workers, cheap_cut
from ..errors import InputError
from ..io.records import key_of, read_record, write_record
from ..moments.cohorts import cohort_length
from ..moments.moments import Moments
from ..products.diagnostics import noise_levels
from ..progress import progress
from .survey import Stamp

log = logging.getLogger(__name__)

_LARGEST_PART = 2**30  # bytes of frames
_SAVING_SHARE = 0.1  # of the time, at most
_DISK_SHARE = 0.25  # of the frames' size, at most, for the checkpoints of many ranges
_OUTGROWN = 4  # growth in length after which the checkpoints are given up
_NOISE_STEP = 1.4  # growth in length between measurements of the noise

Range = tuple[int, int]


@dataclass(frozen=True)
class _Part:
    first: int
    stop: int
    key: str
    measure: bool  # whether the noise is measured after it


def _cuts(job: Job, ranges: list[Range]) -> Iterator[tuple[int, int, int]]:
    """Yield each part, after the index of its range. Parts grow with their place, up to a limit."""
    recording, block = job.recording, cohort_length(job.setup.shape)
    set_bytes = len(recording.cycle) * recording.cubes[0].image.frame_bytes
    longest = max(256, _LARGEST_PART // set_bytes)
    for index, (first, stop) in enumerate(ranges):
        while first < stop:
            length = max(block, min(first // 3, longest))
            end = min(stop, cheap_cut(job, (first + length) // block * block))
            if recording.sets_before(first) < recording.sets_before(end):
                yield index, first, end
            first = end


class Summation:
    """The sums over some ranges of a recording's sets, with checkpoints in `folder`.

    Parameters
    ----------
    job : Job
        The recording.
    ranges : list of (int, int)
        Set numbers, ascending. Each has a complete set.
    key : str
        Digests the options and calibrations.
    stamps : mapping
        The stamp of each file.
    folder : Path
        For the checkpoints.
    """

    def __init__(
        self, job: Job, ranges: list[Range], key: str, stamps: Mapping[Path, Stamp], folder: Path
    ):
        # A run that resumes meets the same slip again, and must not clear the mended job's work.
        unsure = job.setup.screening.unsure if job.setup.screening else None
        self.job, self.folder = job, folder / ("as_tagged" if unsure is None else "mended")
        self.parts: list[list[_Part]] = [[] for _ in ranges]
        key, measured = key_of(key, job.setup.key, job.recording.cycle), 0
        for index, first, stop in _cuts(job, ranges):
            piece = job.recording.part(first, stop)
            files = [stamps[path] for path in piece.paths]
            place = ranges[index][0], first, stop, piece.n_sets, piece.locate_from(first)
            key = key_of(key, files, place, [near for near in unsure or () if near.start < stop])
            measure = stop >= _NOISE_STEP * measured
            measured = stop if measure else measured
            self.parts[index].append(_Part(first, stop, key, measure))
        record, span = read_record(self.folder / "progress.json"), job.recording.span
        if span > _OUTGROWN * record.get("span", 0):
            # Sets are screened against a sample of the recording, which no longer stands for it.
            shutil.rmtree(self.folder, ignore_errors=True)
            record = {"span": span, "noise": {}}
        self._record = record
        self._noise: dict[str, Any] = record["noise"]
        self._saved_at, self._saving_took = time.monotonic(), 0.0

    def _path(self, part: _Part) -> Path:
        return self.folder / f"{part.key}.moments"

    def _done(self, parts: list[_Part]) -> int:
        """Return how many of a range's parts the best readable checkpoint holds."""
        for count in range(len(parts), 0, -1):
            if (path := self._path(parts[count - 1])).exists():
                try:
                    Moments.read(path)
                    return count
                except InputError:
                    path.unlink()
        return 0

    def _save(self, part: _Part, moments: Moments) -> None:
        began = time.monotonic()
        write_record(self.folder / "progress.json", self._record)
        moments.write(self._path(part), overwrite=True)
        keep = {self._path(each) for parts in self.parts for each in (part, *parts[-1:])}
        for path in set(self.folder.glob("*.moments")) - keep:
            path.unlink()
        self._saved_at = time.monotonic()
        self._saving_took = self._saved_at - began

    def noise(self) -> list[dict[str, Any]]:
        """Return the noise as it was after some of the parts, not counting the last."""
        parts = [part for parts in self.parts for part in parts][:-1]
        return [self._noise[part.key] for part in parts if part.key in self._noise]

    def sums(self, workers: Workers) -> Iterator[Moments]:
        """Yield the moments of each range."""
        done = [self._done(parts) for parts in self.parts]
        todo = [part for parts, n in zip(self.parts, done, strict=True) for part in parts[n:]]
        every = [part for parts in self.parts for part in parts]
        count = self.job.recording.sets_before
        left = sum(count(part.stop) - count(part.first) for part in todo)
        if any(done):
            total = sum(count(part.stop) - count(part.first) for part in every)
            log.info("Resuming: %d of %d sets are already summed.", total - left, total)
        earlier: Moments | None = None
        results = workers.moments(self.job, [(part.first, part.stop) for part in todo])
        with closing(results), progress("Reducing", left) as advance:
            for parts, start in zip(self.parts, done, strict=True):
                running = Moments.read(self._path(parts[start - 1])) if start else None
                for part in parts[start:]:
                    running = _plus(running, next(results))
                    advance(count(part.stop) - count(part.first))
                    # The last part may grow, so the sum before it is the one to keep.
                    if part is every[-1]:
                        break
                    if part.measure:
                        self._measure(part, _plus(earlier, running))
                    due = (time.monotonic() - self._saved_at) * _SAVING_SHARE > self._saving_took
                    if (due or part in (parts[-1], every[-2])) and self._worth_keeping(running):
                        self._save(part, running)
                assert running is not None
                if parts is not self.parts[-1]:
                    earlier = _plus(earlier, running)
                yield running

    def _worth_keeping(self, moments: Moments) -> bool:
        """Tell whether to save a sum. Those of a rotating field's blocks all stay on disk."""
        recording = self.job.recording
        frames = moments.n_sets * len(recording.cycle) * recording.cubes[0].image.frame_bytes
        size = moments.windows.sums.nbytes + sum(each.nbytes for each in moments.sums.values())
        return len(self.parts) == 1 or size < _DISK_SHARE * frames

    def _measure(self, part: _Part, moments: Moments) -> None:
        with suppress(InputError):  # There may be no usable set yet.
            levels = noise_levels(self.job.finish(moments, quiet=True))
            self._noise[part.key] = {"sets": moments.n_sets, **levels}


def _plus(total: Moments | None, more: Moments) -> Moments:
    return more if total is None else total + more
