"""What the engine asks of any source of frames: files, an array or a live stream."""

from pathlib import Path
from typing import Protocol

from astropy.io import fits

from ..bands import Band


class Source(Protocol):
    """Frames that follow a cycle. A `Recording` can also be read again, and in any order."""

    @property
    def header(self) -> fits.Header:
        """The cards of the first frames."""

    @property
    def band(self) -> Band:
        """The part of each frame that is reduced."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of that part."""

    @property
    def cycle(self) -> tuple[str, ...]:
        """The tag of each place in a set."""

    @property
    def paths(self) -> tuple[Path, ...]:
        """The files, in the order of time. Frames in memory have none."""

    @property
    def n_dropped(self) -> int:
        """The frames that are in no complete set, not counting skip frames."""

    @property
    def notes(self) -> tuple[str, ...]:
        """Warnings, in plain words."""
