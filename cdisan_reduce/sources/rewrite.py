"""Copies of a recording's files, with changed frames or changed headers."""

import gzip
import math
import os
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..io.fastfits.hdus import Hdu, open_bytes, read_exactly, reading, scan_file, verify_gzip
from ..io.fastfits.header import BLOCK, descriptive_cards
from ..io.fastfits.image import Encoding
from ..io.fastfits.pixels import FrameReader
from ..io.output import PathLike, atomic_path, check_outputs
from ..io.streaming import append_hdu
from ..progress import progress
from .layouts.cubes import Cube
from .recording import Recording

_STEP_BYTES = 16 << 20  # Copied at a time.


@dataclass(frozen=True, kw_only=True)
class FrameInfo:
    """Where some frames come from.

    Attributes
    ----------
    cube : Cube
        Their cube.
    index : ndarray of int
        The index of each in the recording.
    """

    cube: Cube
    index: NDArray[np.int64]


Transform = Callable[[NDArray[np.float64], FrameInfo], NDArray]
Edit = Callable[[fits.Header, Cube | None], None]
Appendix = Callable[[list[Cube]], bytes]


def _plain_header(hdu: Hdu, cube: Cube, encoding: Encoding, n: int) -> fits.Header:
    """Return the header for `n` uncompressed frames in place of an image."""
    axes = cube.image.axes
    if cube.image.n_bands > 1 and not axes.time < axes.band < axes.y:
        raise InputError(
            "only cubes of (frame, band, y, x) can be copied with changes",
            "Give `planets` to the reduction itself, or save the frames in that order",
            hdu.path,
        )
    flat = n == 1 and len(axes.shape) == len(cube.image.frame_shape)
    blank = np.broadcast_to(np.zeros((), encoding.dtype), (n, *cube.image.frame_shape)[flat:])
    header = (fits.ImageHDU if hdu.header_offset else fits.PrimaryHDU)(blank).header
    if (encoding.bscale, encoding.bzero) != (1, 0):
        header.update(BSCALE=encoding.bscale, BZERO=encoding.bzero)
    if encoding.blank is not None:
        header["BLANK"] = encoding.blank
    header.extend(descriptive_cards(hdu.header), strip=False, end=True)
    return header


def _floating(encoding: Encoding) -> Encoding:
    """Return the smallest floating type that holds every value of an encoding."""
    narrow = np.can_cast(encoding.dtype, np.float32)
    exact = encoding.bscale == 1 and encoding.bzero in (0, -128, 32768)
    return Encoding(np.dtype(">f4" if narrow and exact else ">f8"))


@dataclass(frozen=True)
class _Copier:
    transform: Transform | None
    edit: Edit | None
    appendix: Appendix | None
    advance: Callable[[float], None]

    def _edited(self, header: fits.Header, cube: Cube | None) -> fits.Header:
        before = header.tostring()
        if self.edit:
            self.edit(header, cube)
        if header.tostring() != before:
            for name in ("CHECKSUM", "ZHECKSUM"):
                header.remove(name, ignore_missing=True)
        return header

    def _frames(self, cube: Cube, dtype: np.dtype, reader: FrameReader) -> Iterator[NDArray]:
        image = cube.image
        step = max(1, _STEP_BYTES // (8 * math.prod(image.frame_shape)))
        for first in range(0, cube.n, step):
            rows = np.arange(first, min(first + step, cube.n))
            frames = reader.read(image, first, first + len(rows))
            if self.transform:
                info = FrameInfo(cube=cube, index=cube.index + rows)
                changed = self.transform(image.encoding.physical(frames), info)
                frames = np.broadcast_to(changed, frames.shape)
            yield np.ascontiguousarray(frames, dtype.newbyteorder(">"))
            self.advance(len(rows))

    def _as_it_is(self, target: Path, hdu: Hdu, cube: Cube | None, source: IO[bytes]) -> None:
        with open(target, "ab") as out:
            out.write(self._edited(hdu.header.to_astropy(), cube).tostring().encode("ascii"))
            for begin in range(0, hdu.held, _STEP_BYTES):
                data = np.empty(min(_STEP_BYTES, hdu.held - begin), np.uint8)
                with reading(hdu.path):
                    read_exactly(source, hdu.path, hdu.offset + begin, data)
                out.write(data.data)
                self.advance(cube.n * len(data) / hdu.held if cube else 0)
            if hdu.held == hdu.size:
                fill = b" " if str(hdu.header.get("XTENSION")).strip() == "TABLE" else b"\0"
                out.write(fill * (-out.tell() % BLOCK))

    def copy(self, cubes: list[Cube], target: Path) -> None:
        """Copy the file of some cubes to a new file."""
        path, gzipped = cubes[0].path, cubes[0].image.gzipped
        by_offset = {cube.image.header_offset: cube for cube in cubes}
        hdus = scan_file(path)
        with FrameReader() as reader, open_bytes(path, gzipped) as source:
            for hdu in hdus:
                cube = by_offset.get(hdu.header_offset)
                in_the_way = self.appendix is not None and hdu.held < hdu.size
                if cube and (self.transform or in_the_way):
                    stored = cube.image.encoding
                    encoding = _floating(stored) if self.transform else stored
                    # The copy of a cube that is cut short keeps its claim, which tells how many
                    # frames are lost, unless something has to follow it.
                    n = cube.n if self.appendix else cube.image.claimed
                    header = self._edited(_plain_header(hdu, cube, encoding, n), cube)
                    append_hdu(target, header, self._frames(cube, encoding.dtype, reader))
                elif not in_the_way:
                    self._as_it_is(target, hdu, cube, source)
            if hdus[0].unverified and not self.transform:
                verify_gzip(source, path, hdus[0].unverified)
        if self.appendix:
            with open(target, "ab") as out:
                out.write(self.appendix(cubes))
        if gzipped:
            with (
                atomic_path(target) as packed,
                open(target, "rb") as plain,
                open(packed, "wb") as out,
                gzip.GzipFile("", "wb", 1, out, 0) as stream,
            ):
                shutil.copyfileobj(plain, stream)


def rewrite(
    recording: Recording,
    folder: PathLike,
    transform: Transform | None,
    *,
    edit: Edit | None = None,
    appendix: Appendix | None = None,
    inputs: Iterable[object] = (),
    overwrite: bool = False,
) -> list[Path]:
    """Write copies of a recording's files and timing files, under the same names.

    A few frames are in memory at a time. No copy appears until all are complete.

    Parameters
    ----------
    recording : Recording
        What to copy.
    folder : path-like
        Where to. Files from several folders keep the folders that tell them apart.
    transform : callable or None
        Takes physical frames, which it may change, and a `FrameInfo`; returns the
        new values. They are stored as float32 if that holds the old ones exactly and otherwise as
        float64, without tile compression. With None, the stored bytes are copied.
    edit : callable, optional
        Changes each header in place. It is also given the HDU's cube, or None if it has no frames.
    appendix : callable, optional
        Takes the cubes of a file, and returns further HDUs for its end.
    inputs : iterable
        Further files that no copy may replace.
    overwrite : bool
        Whether existing files may be replaced. An input never is.

    Returns
    -------
    list of Path
        The FITS files written, in the order of time.
    """
    files: dict[Path, list[Cube]] = defaultdict(list)
    for cube in sorted(recording.cubes, key=lambda cube: cube.file_row):
        files[cube.path].append(cube)
    sidecars = dict.fromkeys(cube.timing for cube in recording.cubes if cube.timing)
    base = os.path.commonpath({os.path.abspath(path.parent) for path in files})
    targets = {path: Path(folder, os.path.relpath(path, base)) for path in (*files, *sidecars)}
    check_outputs(targets.values(), inputs=[*targets, *inputs], overwrite=overwrite)
    with ExitStack() as stack, progress("Copying", recording.n_frames) as advance:
        copier = _Copier(transform, edit, appendix, advance)
        for path, target in targets.items():
            partial = stack.enter_context(atomic_path(target))
            if path in files:
                copier.copy(files[path], partial)
            else:
                shutil.copyfile(path, partial)
    return [targets[path] for path in recording.paths]
