"""Writing the images and tables that a step adds to an observation's folder."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from astropy.nddata import CCDData
from astropy.table import Table

from ..io.products import write_product, write_table


def replace_files(paths: Iterable[Path], made: Mapping[str, CCDData | Table]) -> list[Path]:
    """Write what was `made` under the stem of each path, and return those paths.

    A file that an earlier run made and this one did not is removed.
    """
    written = []
    for path in paths:
        if (content := made.get(path.stem)) is None:
            path.unlink(missing_ok=True)
            continue
        write = write_table if isinstance(content, Table) else write_product
        write(content, path, overwrite=True)
        written.append(path)
    return written
