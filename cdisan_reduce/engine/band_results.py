"""`Bands`: the reductions of several bands, with what they show together."""

import logging
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.nddata import CCDData
from astropy.table import Table

from .. import finishing
from ..errors import InputError
from ..instrument.star import find_star
from ..io.fastfits.hdus import scan_file
from ..io.output import PathLike, check_outputs
from ..io.products import write_product, write_table
from ..products.reduction import Reduction, product_paths
from ..progress import log_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


def joint_paths(folder: PathLike) -> list[Path]:
    """Return the files that several bands have together, beside their folders."""
    return [Path(folder, name) for name in ("combined.fits", "candidates.ecsv")]


def _is_ours(path: Path, card: str) -> bool:
    with suppress(InputError):
        return path.is_file() and card in scan_file(path)[0].header
    return False


def clear_other_bands(folder: PathLike, names: Collection[str]) -> None:
    """Remove the images of an earlier reduction into other bands, so that two are never mixed.

    The one band of a plain recording has an empty name.
    """
    joint, stale = joint_paths(folder), []
    if _is_ours(joint[0], "NBANDS"):
        earlier = (
            path.parent for path in Path(folder).glob("*/ip1.fits") if _is_ours(path, "BAND")
        )
        stale = [
            *joint,
            *(p for own in earlier if own.name not in names for p in product_paths(own)),
        ]
    if "" not in names and _is_ours(Path(folder, "ip1.fits"), "CDISPROD"):
        stale += product_paths(folder)
    for path in stale:
        path.unlink(missing_ok=True)
        with suppress(OSError):
            path.parent.rmdir()


class Bands(Mapping[str, Reduction]):
    """What `reduce` returns for a recording of several bands: a `Reduction` for each, by name.

    Examples
    --------
    >>> import numpy as np
    >>> from cdisan_reduce import reduce
    >>> one_set = abs(3 + 4j + np.repeat([0, 10, -10, 10j, -10j], 2))[:, None] ** 2 + [2, 6]
    >>> bands = reduce(np.tile(one_set, (50, 1)).reshape(-1, 2, 1, 1), psf_peak=[1e6, 2e6])
    >>> for name, result in bands.items():
    ...     print(name, f"{result.ip2.data[0, 0]:.1e}")
    band0 2.0e-06
    band1 3.0e-06
    """

    def __init__(self, results: Mapping[str, Reduction], psfs: Mapping[str, Any] | None = None):
        self._results, self._psfs = dict(results), psfs

    def __getitem__(self, name: str) -> Reduction:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<Bands: {', '.join(self)}>"

    def __getattr__(self, name: str) -> Any:
        if name in Reduction.__dataclass_fields__ or name in vars(Reduction):
            first = next(iter(vars(self).get("_results", ())), None)
            raise AttributeError(f"each band has its own {name}, as in bands[{first!r}].{name}")
        raise AttributeError(name)

    def plot(self) -> "Figure":
        """Draw the first band's raw image beside `best`.

        Returns
        -------
        matplotlib.figure.Figure
            Made without pyplot; save it with its ``savefig``.
        """
        from ..products.picture import before_and_after

        return before_and_after(next(iter(self.values())).raw, self.best)

    @cached_property
    def best(self) -> CCDData:
        """The weighted mean of the bands' best images; see `finishing.combine_bands`."""
        return finishing.combine_bands(self)

    @log_level("cdisan_reduce.finishing", logging.ERROR)
    def candidates(self, **options: Any) -> Table:
        """Search the combined image, and measure each candidate in each band.

        Parameters
        ----------
        **options
            The keywords of `finishing.detect`.

        Returns
        -------
        astropy.table.Table
            See `finishing.band_contrasts`.
        """
        star = find_star(self.best.meta, self.best.wcs, self.best.shape, fwhm=options.get("fwhm"))
        if star.fwhm is None and options.get("psf") is None:
            log.warning(
                "Nothing gives the width of the PSF, so the search takes it to be %g pixels. "
                "Give `fwhm` or `psf`.",
                star.width,
            )
            options["fwhm"] = star.width
        from ..finishing.bands import joint_views  # It loads the finishing steps.

        views = joint_views(self.best, ((each.best, each) for each in self.values()))
        found = finishing.detect(self.best, **{"reduction": views, **options})
        return finishing.band_contrasts(found, self.best, self, psfs=self._psfs)

    def write_joint(self, folder: PathLike) -> list[Path]:
        """Write the combined image and its candidates, or say why they cannot be made."""
        image, table = paths = joint_paths(folder)
        for path in paths:
            path.unlink(missing_ok=True)
        try:
            write_product(self.best, image)
            write_table(self.candidates(), table)
        except InputError as error:
            missing = table if image.exists() else image
            log.warning("There is no %s, because %s", missing.name, error)
        return [path for path in paths if path.exists()]

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write a folder of products for each band, ``combined.fits`` and ``candidates.ecsv``.

        Parameters
        ----------
        folder : path-like
            Made if it is missing.
        overwrite : bool
            Whether to replace the products of an earlier reduction.

        Returns
        -------
        list of pathlib.Path
            The files written.
        """
        own = [path for name in self for path in product_paths(Path(folder, name))]
        check_outputs([*own, *joint_paths(folder)], overwrite=overwrite)
        written = [p for n in self for p in self[n].write(Path(folder, n), overwrite=overwrite)]
        return written + self.write_joint(folder)
