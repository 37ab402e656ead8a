"""Warnings about a recording, gathered so that each names all its files at once."""

import logging
from collections import defaultdict
from pathlib import Path

from ...io.finding import name_some

log = logging.getLogger(__name__)


class Remarks:
    """What the user should know, by remark and file."""

    def __init__(self) -> None:
        self._files: dict[str, list[Path]] = defaultdict(list)

    def add(self, path: Path | None, remark: str) -> None:
        """Note something about one file, or about the whole recording."""
        self._files[remark].extend([path] if path else [])

    def copy(self) -> "Remarks":
        """Return the same remarks, to which others can be added separately."""
        twin = Remarks()
        twin._files.update({remark: list(paths) for remark, paths in self._files.items()})
        return twin

    def log(self) -> None:
        """Log each remark as a warning."""
        for note in self.notes():
            log.warning("%s", note)

    def notes(self) -> list[str]:
        """Return one sentence for each remark."""
        return [
            f"{name_some(paths)}: {remark}." if paths else f"{remark}."
            for remark, paths in self._files.items()
        ]
