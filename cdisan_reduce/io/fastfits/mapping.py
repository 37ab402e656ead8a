"""Windows mapped onto files, guarded against a file that is cut short while they are read.

Touching a mapped page that its file no longer has raises SIGBUS, which would end the process. The
handler here puts zeros in the window's place, so that the reader can go on until `Window.close`
reports the loss. A pass over whole files pays nothing for this.
"""

import ctypes
import mmap
import os
import signal
import threading
from functools import cache
from pathlib import Path

import numpy as np

from .hdus import open_bytes, shrunk

_MAP_FIXED = 0x10  # The same on Linux, macOS and the BSDs; Python's mmap does not name it.
_SIGACTION_BYTES = 256  # More than any system's `struct sigaction`, which is only handed back.

_open_windows: set["Window"] = set()


class Window:
    """A read-only map of a file's bytes from `begin` to `end`, which `data` shows."""

    def __init__(self, path: Path, begin: int, end: int):
        self._path, self._end, self.lost = path, end, False
        page = begin - begin % mmap.ALLOCATIONGRANULARITY
        with open_bytes(path, False) as file:
            try:
                self._map = mmap.mmap(
                    file.fileno(), end - page, access=mmap.ACCESS_READ, offset=page
                )
            except ValueError:
                raise shrunk(path) from None
        self.pages = np.frombuffer(self._map, np.uint8)
        self.data = self.pages[begin - page :]
        # The threads whose bus errors this window may have caused.
        self.excused: set[int] = set()
        if os.name == "posix":  # Windows does not let a mapped file shrink.
            _bus_error_handler()
        _open_windows.add(self)

    def is_cut(self) -> bool:
        """Tell whether the file now ends before the window does."""
        try:
            return self._map.size() < self._end
        except OSError:
            return True

    def close(self) -> None:
        """Give back the memory, and raise `InputError` if part of the window has been lost."""
        _open_windows.discard(self)
        # A window is unmapped when its last array goes. Until then it need not stay resident.
        if hasattr(mmap, "MADV_DONTNEED"):
            self._map.madvise(mmap.MADV_DONTNEED)
        if self.lost or self.is_cut():
            raise shrunk(self._path)


@cache
def _bus_error_handler() -> object:
    """Install the handler, and return it so that it stays alive."""
    libc, former = ctypes.CDLL(None), ctypes.create_string_buffer(_SIGACTION_BYTES)
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED

    # Python may run here, because the signal comes from reading pixels and never from within the
    # interpreter or the allocator.
    @ctypes.CFUNCTYPE(None, ctypes.c_int)
    def handler(number: int) -> None:
        thread = threading.get_ident()
        windows = [window for window in list(_open_windows) if thread not in window.excused]
        # If no file is shorter, a disk has failed or the file has been written anew.
        for window in [window for window in windows if window.is_cut()] or windows:
            window.lost = True
            window.excused.add(thread)
            address, size = window.pages.ctypes.data, ctypes.c_size_t(window.pages.size)
            libc.mmap(ctypes.c_void_p(address), size, mmap.PROT_READ, flags, -1, ctypes.c_long(0))
        if not windows:  # The fault is not ours. It comes again, to whoever handled it before.
            libc.sigaction(number, former, None)

    libc.sigaction(signal.SIGBUS, None, former)
    libc.signal(signal.SIGBUS, handler)
    return handler
