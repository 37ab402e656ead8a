"""Reading frames as they are stored, with few files open."""

import mmap
import os
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Self

import numpy as np
from numpy.typing import NDArray

from .hdus import open_bytes, read_exactly, reading, shrunk, verify_gzip
from .header import BLOCK
from .image import Image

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
        self._maps: list[mmap.mmap] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_details: object) -> None:
        self.release()
        try:
            while self._streams and error is None:
                self._finish(-1)
        finally:
            for _, stream in self._streams:
                stream.close()

    def _finish(self, index: int) -> None:
        """Close a gunzip stream. Only the checksum at its end shows that the frames were right."""
        image, stream = self._streams.pop(index)
        with stream:
            if image.unverified and image.path not in self._verified:
                verify_gzip(stream, image.path, image.unverified)
                self._verified.add(image.path)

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
                    if image.unverified and path not in self._verified:
                        verify_gzip(stream, path, image.unverified)
                        self._verified.add(path)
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
