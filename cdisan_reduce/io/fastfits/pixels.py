"""Reading frames as they are stored, with few files open."""

import mmap
import os
from pathlib import Path
from typing import IO, Self

import numpy as np
from numpy.typing import NDArray

from .hdus import open_bytes, read_exactly, reading, shrunk
from .header import BLOCK
from .image import Image

# A gzip stream cannot go back, so one stays open for each tag of a split recording.
_MAX_STREAMS = 24


class FrameReader:
    """Reads or maps frames. Reading a gzipped image in order takes one pass through it."""

    def __init__(self) -> None:
        self._streams: list[tuple[Path, IO[bytes]]] = []
        self._maps: list[mmap.mmap] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
        while self._streams:
            self._streams.pop()[1].close()

    def release(self) -> None:
        """Give back the memory of the mapped windows."""
        # A window is unmapped when its last array goes. Until then it need not stay resident.
        while self._maps:
            window = self._maps.pop()
            if hasattr(mmap, "MADV_DONTNEED"):
                window.madvise(mmap.MADV_DONTNEED)

    def map(self, image: Image, first: int, stop: int) -> NDArray:
        """Return a read-only window onto frames of an uncompressed image."""
        begin = image.offset + first * image.frame_bytes
        end = image.offset + stop * image.frame_bytes
        page = begin - begin % mmap.ALLOCATIONGRANULARITY
        with reading(image.path), open_bytes(image.path, False) as file:
            if os.fstat(file.fileno()).st_size < end:
                raise shrunk(image.path)
            try:
                window = mmap.mmap(file.fileno(), end - page, access=mmap.ACCESS_READ, offset=page)
            except OSError:  # Some file systems cannot map.
                return self.read(image, first, stop)
        self._maps.append(window)
        frames = np.frombuffer(window, image.encoding.dtype, offset=begin - page)
        return frames.reshape(stop - first, *image.shape)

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
                    offsets = image.header_offset, image.offset
                    image.tiling.read(stream, path, offsets, (first, image.claimed), out)
            elif not image.gzipped:
                with open_bytes(path, False) as stream:
                    read_exactly(stream, path, offset, out)
            else:
                stream = self._stream(path, offset)
                read_exactly(stream, path, offset, out)
                if first + len(out) == image.claimed and _ends_soon(stream):
                    self._streams.pop()[1].close()

    def _stream(self, path: Path, offset: int) -> IO[bytes]:
        """Return the gunzip stream that is nearest before `offset`, and put it last in the list."""
        usable = [item for item in self._streams if item[0] == path and item[1].tell() <= offset]
        if usable:
            item = max(usable, key=lambda item: item[1].tell())
            self._streams.remove(item)
        else:
            if len(self._streams) == _MAX_STREAMS:
                self._streams.pop(0)[1].close()
            item = path, open_bytes(path, True)
        self._streams.append(item)
        return item[1]


def _ends_soon(stream: IO[bytes]) -> bool:
    """Tell whether only padding is left. Reaching the end makes gunzip verify its checksum."""
    try:
        stream.read(-stream.tell() % BLOCK)
        return not stream.read(1)
    except EOFError:
        return True
