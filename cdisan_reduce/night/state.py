"""What an output folder remembers between runs, and the lock that keeps two runs apart.

Each step of the work has a *key*: a digest of everything that its result depends on. A step's
record is removed before its files are written and comes back after the last, so whatever stops a
run, a record that is there describes files that are whole.
"""

import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..errors import InputError
from ..io.finding import identity
from ..io.output import PARTIAL_PREFIX, PathLike, check_outputs
from ..io.records import Record, read_record, write_record

STATE_FOLDER = ".cdisan"


def _try_lock(file: IO[bytes]) -> bool:
    """Take a lock that the system releases however the process ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


class Store:
    """An output folder that this process has to itself."""

    def __init__(self, folder: Path):
        self.folder = folder
        self._inputs: dict[object, Any] = {}
        self._state = folder / STATE_FOLDER

    def scratch(self, label: str) -> Path:
        """Return the hidden folder for the records and checkpoints of one thing."""
        return self._state / "work" / label

    def step(
        self, label: str, name: str, key: str, work: Callable[[], tuple[Iterable[Path], Record]]
    ) -> Record:
        """Return the record of a step, doing its `work` first unless that is already done.

        `work` returns the files that it wrote, and what else to remember.
        """
        path = self.scratch(label) / f"{name}.json"
        record = read_record(path)
        if record.get("key") == key and all(map(self._is_there, record["files"].items())):
            return record
        path.unlink(missing_ok=True)
        written, facts = work()
        sizes = {file.relative_to(self.folder).as_posix(): file.stat().st_size for file in written}
        write_record(path, {"key": key, "files": sizes, **facts})
        return read_record(path)

    def _is_there(self, file: tuple[str, int]) -> bool:
        path = self.folder / file[0]
        return path.is_file() and path.stat().st_size == file[1]

    def protect(self, inputs: Iterable[PathLike]) -> None:
        """Name the files that `guard` protects."""
        self._inputs = {identity(path): path for path in inputs if os.path.exists(path)}

    def guard(self, paths: Iterable[Path]) -> None:
        """Refuse to write over an input."""
        for path in filter(Path.exists, paths):
            check_outputs([path], inputs=[self._inputs.get(identity(path))], overwrite=True)


@contextmanager
def open_store(folder: Path, *, overwrite: bool) -> Iterator[Store]:
    """Lock an output folder, and clear what a killed run left half written.

    With `overwrite`, earlier work is forgotten.
    """
    state = folder / STATE_FOLDER
    if not state.is_dir():
        ours = [
            folder / "summary.ecsv",
            *folder.glob("report_*.html"),
            *folder.glob("*/*/ip1.fits"),
        ]
        check_outputs(ours, overwrite=overwrite)
        state.mkdir(parents=True, exist_ok=True)
    with open(state / "lock", "ab") as lock:
        if not _try_lock(lock):
            raise InputError(
                "another run is using this output folder", "Wait for it to end, or stop it", folder
            )
        read_record(state / "state.json")
        if overwrite:
            shutil.rmtree(state / "work", ignore_errors=True)
        for place, _, names in os.walk(folder):
            for name in (name for name in names if name.startswith(PARTIAL_PREFIX)):
                Path(place, name).unlink()
        write_record(state / "state.json", {})
        yield Store(folder)
