"""Fill a folder with simulated files: all of them or, after an error or Ctrl-C, none."""

import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from astropy.io import fits

from ..errors import InputError
from ..io.output import PARTIAL_PREFIX, PathLike, check_outputs, write_text
from ..io.products import write_hdus
from .layouts import PREFIX, SIMULATED, Content


def fill_folder(
    folder: PathLike,
    files: Iterable[tuple[str, Content]],
    nbytes: float,
    overwrite: bool,
    known: Iterable[str],
) -> list[Path]:
    """Write `files` (relative name, content) into `folder`, and return their paths.

    `nbytes` is their size, checked against the free space before any is made, and `known` those
    of their names that can be checked beforehand. With `overwrite`, the frames of an earlier
    simulation are removed, for they would be read as part of the new one.
    """
    folder = Path(folder)
    earlier = _earlier_frames(folder)
    check_outputs([*earlier, *(folder / n for n in known)], overwrite=overwrite)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if nbytes > (free := shutil.disk_usage(nearest).free):
        raise InputError(
            f"the simulation needs {nbytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free",
            "Lower `intervals` or `shape`, choose another disk, or stream Scene.batches()",
            folder,
        )

    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=folder) as stage:
        names = []
        for name, content in files:
            check_outputs([folder / name], overwrite=overwrite)
            if isinstance(content, str):
                write_text(Path(stage, name), content)
            else:
                write_hdus(content, Path(stage, name))
            names.append(name)
        for path in earlier:
            path.unlink()
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(Path(stage, name), folder / name)
    return [folder / name for name in names]


def _earlier_frames(folder: Path) -> list[Path]:
    cubes = [path for path in sorted(folder.glob(f"{PREFIX}*.fits")) if _is_simulated(path)]
    return [*cubes, *(text for path in cubes if (text := path.with_suffix(".txt")).is_file())]


def _is_simulated(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return fits.Card(*SIMULATED).image.encode() in file.read(2880)
