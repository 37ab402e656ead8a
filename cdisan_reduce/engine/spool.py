"""Arrays that wait on disk, so that memory does not grow with the number of blocks."""

import tempfile
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray


class Spool:
    """A sequence of records, each some named arrays, in a temporary file that has no name."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)
        self._names: list[tuple[str, ...]] = []

    def __len__(self) -> int:
        return len(self._names)

    def append(self, record: dict[str, NDArray]) -> None:
        """Add a record at the end."""
        self._file.seek(0, 2)
        for array in record.values():
            np.save(self._file, array, allow_pickle=False)
        self._names.append(tuple(record))

    def __iter__(self) -> Iterator[dict[str, NDArray]]:
        place = 0
        for names in self._names:
            self._file.seek(place)
            record = {name: np.load(self._file) for name in names}
            place = self._file.tell()
            yield record

    def clear(self) -> None:
        """Forget every record."""
        self._file.truncate(0)
        self._names.clear()

    def close(self) -> None:
        """Give the disk space back."""
        self._file.close()
