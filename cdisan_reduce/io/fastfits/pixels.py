"""Reading frames as they are stored, with few files open."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Self

import numpy as np
from numpy.typing import NDArray

from .hdus import open_bytes, read_exactly, reading, verify_gzip
from .header import BLOCK
from .image import Image
from .mapping import Window
from .tiles import TileReader

# A gzip stream cannot go back, so one stays open for each tag of a split recording.
_MAX_STREAMS = 24


class FrameReader:
    """Reads or maps frames. Reading a gzipped image in order takes one pass through it.

    Parameters
    ----------
    trusted : iterable of Path
        Gzipped files that need not be read to their checksum, as another reader will do that.
    """

    def __init__(self, trusted: Iterable[Path] = ()) -> None:
        self._streams: list[tuple[Image, IO[bytes]]] = []
        self._verified = set(trusted)
        self._windows: list[Window] = []
        self._tiles = TileReader()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_details: object) -> None:
        with ExitStack() as stack:
            for _, stream in self._streams:
                stack.enter_context(stream)
            self.release()
            while self._streams and error is None:
                self._finish(-1)

    def _verify(self, image: Image, stream: IO[bytes]) -> None:
        """Read to the end of a gzip file: only its checksum shows that the frames were right."""
        if image.unverified and image.path not in self._verified:
            verify_gzip(stream, image.path, image.unverified)
            self._verified.add(image.path)

    def _finish(self, index: int) -> None:
        image, stream = self._streams.pop(index)
        with stream:
            self._verify(image, stream)

    def release(self) -> None:
        """Close the mapped windows, and raise `InputError` if a file has shrunk under one."""
        with ExitStack() as stack:
            while self._windows:
                stack.callback(self._windows.pop().close)

    def map(self, image: Image, first: int, stop: int) -> NDArray:
        """Return a read-only window onto frames of an uncompressed image, valid until `release`."""
        begin, end = (image.offset + row * image.frame_bytes for row in (first, stop))
        try:
            self._windows.append(Window(image.path, begin, end))
        except OSError:  # Some file systems cannot map.
            return self.read(image, first, stop)
        return self._windows[-1].data.view(image.encoding.dtype).reshape(-1, *image.shape)

    def read(self, image: Image, first: int, stop: int) -> NDArray:
        """Return the stored values of some frames."""
        frames = np.empty((stop - first, *image.shape), image.encoding.dtype)
        self.read_into(image, first, frames)
        return frames

    def read_into(self, image: Image, first: int, out: NDArray) -> None:
        """Fill `out` with the stored values of the frames from `first` on."""
        path = image.path
        offset = image.offset + first * image.frame_bytes
        with reading(path):
            if image.tiling:
                with open_bytes(path, image.gzipped) as stream:
                    self._tiles.read(image.tiling, stream, first, out)
                    self._verify(image, stream)
            elif not image.gzipped:
                with open_bytes(path, False) as stream:
                    read_exactly(stream, path, offset, out)
            else:
                stream = self._stream(image, offset)
                read_exactly(stream, path, offset, out)
                at_end = 0 <= image.unverified - stream.tell() < BLOCK
                if at_end and first + len(out) == image.n:
                    self._finish(-1)

    def _stream(self, image: Image, offset: int) -> IO[bytes]:
        """Return the gunzip stream that is nearest before `offset`, and put it last in the list."""
        usable = [
            item
            for item in self._streams
            if item[0].path == image.path and item[1].tell() <= offset
        ]
        if usable:
            item = max(usable, key=lambda item: item[1].tell())
            self._streams.remove(item)
        else:
            if len(self._streams) == _MAX_STREAMS:
                self._finish(0)
            item = image, open_bytes(image.path, True)
        self._streams.append(item)
        return item[1]
