"""What an output folder remembers between runs, and the lock that keeps two runs apart.

Each step of the work has a *key*: a digest of everything that its result depends on. A step's
record is removed before its work begins and comes back after its last file is written, so whatever
stops a run, a record that is there describes files that are whole.
"""

import errno
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..errors import InputError
from ..io.finding import identity
from ..io.output import PARTIAL_PREFIX, PathLike, check_outputs
from ..io.records import Record, read_record, write_record

log = logging.getLogger(__name__)

STATE_FOLDER = ".cdisan"
SUMMARY_NAME = "summary.ecsv"

# What flock answers on Lustre without its flock option, on NFS without a lock daemon, and on SMB.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


class Store:
    """An output folder that this process has to itself."""

    def __init__(self, folder: Path):
        self.folder = folder
        self._inputs: dict[object, Any] = {}
        self._state = folder / STATE_FOLDER

    def scratch(self, label: str) -> Path:
        """Return the hidden folder for the records and checkpoints of one thing."""
        return self._state / "work" / label

    def finished(self, label: str, name: str) -> Record:
        """Return the record of a step if its files are all there, and otherwise an empty one."""
        record = read_record(self.scratch(label) / f"{name}.json")
        sizes = {file: size for file, (size, _) in self._stamps(record).items()}
        return record if sizes == record.get("files") else {}

    def _stamps(self, record: Record) -> dict[str, tuple[int, int]]:
        """Return the size and the time of change of each of a record's files that exists."""
        paths = {name: self.folder / name for name in record.get("files", ())}
        found = {name: path.stat() for name, path in paths.items() if path.is_file()}
        return {name: (status.st_size, status.st_mtime_ns) for name, status in found.items()}

    def step(
        self, label: str, name: str, key: str, work: Callable[[], tuple[Iterable[Path], Record]]
    ) -> Record:
        """Return the record of a step, doing its `work` first unless that is already done.

        `work` returns the files that it wrote, and what else to remember. If it fails before it
        has replaced a file, the earlier record stays.
        """
        earlier = self.finished(label, name)
        if earlier.get("key") == key:
            return earlier
        path, stamps = self.scratch(label) / f"{name}.json", self._stamps(earlier)
        path.unlink(missing_ok=True)
        try:
            written, facts = work()
        except Exception:
            if earlier and self._stamps(earlier) == stamps:
                write_record(path, earlier)
            raise
        sizes = {file.relative_to(self.folder).as_posix(): file.stat().st_size for file in written}
        write_record(path, {"key": key, "files": sizes, **facts})
        return read_record(path)

    def protect(self, inputs: Iterable[PathLike]) -> None:
        """Name the files that `guard` protects."""
        self._inputs = {identity(path): path for path in inputs if os.path.exists(path)}

    def guard(self, paths: Iterable[Path]) -> None:
        """Refuse to write over an input."""
        for path in filter(Path.exists, paths):
            check_outputs([path], inputs=[self._inputs.get(identity(path))], overwrite=True)


def check_folder(folder: Path, *, overwrite: bool) -> None:
    """Refuse an output folder that cannot be written, or that holds work which is not ours."""
    state = folder / STATE_FOLDER
    if not state.is_dir():
        pages, images = folder.glob("report_*.html"), folder.glob("*/*/ip1.fits")
        check_outputs([folder / SUMMARY_NAME, *pages, *images], overwrite=overwrite)
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError("this folder cannot be written", "Choose another output", nearest)
    read_record(state / "state.json")


@contextmanager
def open_store(folder: Path, *, overwrite: bool) -> Iterator[Store]:
    """Lock an output folder, and clear what a killed run left half written.

    With `overwrite`, earlier work is forgotten.
    """
    state = folder / STATE_FOLDER
    state.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            # A lock made of a marker file would outlive a killed run, and turn the next away.
            held.enter_context(FileLock(state / "lock", timeout=0, fallback_to_soft=False))
        except Timeout:
            raise InputError(
                "another run is using this output folder", "Wait for it to end, or stop it", folder
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            log.warning("%s cannot be locked, so see that no other run uses it meanwhile.", folder)
        if overwrite:
            shutil.rmtree(state / "work", ignore_errors=True)
        for place, _, names in os.walk(folder):
            for name in (name for name in names if name.startswith(PARTIAL_PREFIX)):
                Path(place, name).unlink()
        write_record(state / "state.json", {})
        yield Store(folder)
