"""Summing a recording so that an interrupted or extended one goes on where it stopped.

The sets are cut into parts at places that do not move when more files arrive, and the parts
are added in order. The running sum is saved now and then under a key that digests every part so
far. So a checkpoint is used only if nothing before it has changed, and a resumed run gives the same
sum, bit for bit, as one that never stopped.
"""

import shutil
import time
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..io.records import Record, key_of, read_record, write_record
from ..moments.moments import Moments
from ..products.diagnostics import noise_levels
from .job import Job
from .summation import Part, Summation, plus
from .workers import Workers

_LARGEST_PART = 2**30  # Bytes of frames, which is about a second of work to lose.
_FEWEST_SETS = 256  # Even in large frames a part may have these, so that its moments are small.
_SAVING_SHARE = 0.1  # The most of the time that saving may take.
_DISK_SHARE = 0.25  # The most of the frames' size that the checkpoints of many ranges may take.
_OUTGROWN = 4  # The growth in length after which the checkpoints are given up.
# Each measurement of the noise solves the moments, which takes as long as summing a gigabyte. So
# one is made only when the length has tripled, and none within the first fortieth of the recording.
_NOISE_STEP, _NOISE_RANGE = 3, 40


class ResumableSummation(Summation):
    """A summation with checkpoints in `folder`. `key` digests the options and calibrations."""

    def __init__(
        self, job: Job, ranges: list[tuple[int, int]], workers: Workers, *, key: str, folder: Path
    ):
        recording, screening = job.recording, job.acquisition.screening
        self._set_bytes = len(recording.cycle) * recording.cubes[0].image.frame_bytes
        super().__init__(job, ranges, workers)
        # A run that resumes meets the same slip again, and must not clear the mended job's work.
        unsure = screening.unsure if screening else None
        self._folder = folder / ("as_tagged" if unsure is None else "mended")
        self._keys: dict[Part, str] = {}
        key = key_of(key, job.acquisition.key, recording.cycle)
        key = key_of(key, "in steps") if job.probe_steps else key
        for (begin, _), parts in zip(ranges, self.parts, strict=True):
            for part in parts:
                piece = recording.part(*part)
                files = [(p, p.stat().st_size, p.stat().st_mtime_ns) for p in piece.paths]
                place = begin, part, piece.n_sets, piece.locate(part.first)
                near = [sets for sets in unsure or () if sets.start < part.stop]
                self._keys[part] = key = key_of(key, files, place, near)
        self._every, self._measured = list(self._keys), set[Part]()
        length = 0
        for part in self._every:
            if part.stop >= _NOISE_STEP * length:
                length = part.stop
                if _NOISE_RANGE * length >= recording.span:
                    self._measured.add(part)
        self._record = read_record(self._folder / "progress.json")
        if recording.span > _OUTGROWN * self._record.get("span", 0):
            # Sets are screened against a sample of the recording, which no longer stands for it.
            shutil.rmtree(self._folder, ignore_errors=True)
            self._record = {"span": recording.span, "noise": {}}
        self._earlier: Moments | None = None  # the sum of the ranges that are done
        self._saved_at, self._saving_took = time.monotonic(), 0.0

    def _part_length(self, first: int) -> int:
        """Let parts grow with their place, so that their edges stay as the recording grows."""
        return min(first // 3, max(_FEWEST_SETS, _LARGEST_PART // self._set_bytes))

    def _path(self, part: Part) -> Path:
        return self._folder / f"{self._keys[part]}.moments"

    def _stored(self, part: Part) -> Moments:
        return Moments.read(self._path(part))

    def _n_stored(self, parts: list[Part]) -> int:
        for count in range(len(parts), 0, -1):
            if (path := self._path(parts[count - 1])).exists():
                with suppress(InputError):
                    Moments.read(path)
                    return count
                path.unlink()
        return 0

    def _reached(self, parts: list[Part], part: Part, running: Moments) -> None:
        if part == self._every[-1]:  # The last part may grow, so the sum before it is kept.
            return
        if part in self._measured:
            with suppress(InputError):  # There may be no usable set yet.
                total = plus(self._earlier, running)
                levels = noise_levels(self.job.finish(total, quiet=True))
                self._record["noise"][self._keys[part]] = {"sets": total.n_sets, **levels}
        began = time.monotonic()
        due = (began - self._saved_at) * _SAVING_SHARE > self._saving_took
        # The sums of a rotating field's blocks all stay on disk, so they must be small.
        size = running.windows.sums.nbytes + sum(each.nbytes for each in running.sums.values())
        small = len(self.parts) == 1 or size < _DISK_SHARE * running.n_sets * self._set_bytes
        if small and (due or part in (parts[-1], self._every[-2])):
            write_record(self._folder / "progress.json", self._record)
            running.write(self._path(part), overwrite=True)
            keep = {self._path(part), *(self._path(each[-1]) for each in self.parts)}
            for path in set(self._folder.glob("*.moments")) - keep:
                path.unlink()
            self._saved_at = time.monotonic()
            self._saving_took = self._saved_at - began

    def _ended(self, total: Moments) -> None:
        self._earlier = plus(self._earlier, total)

    def noise(self) -> list[Record]:
        """Return the noise as it was after some of the parts, not counting the last."""
        known = self._record["noise"]
        return [known[key] for key in list(self._keys.values())[:-1] if key in known]
