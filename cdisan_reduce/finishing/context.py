"""What a reduction knows beyond its image: the coherent speckles, and the recording's parts."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from ..errors import InputError
from ..geometry import Bools, Floats, Point
from ..io.cards import number
from ..io.products import read_product
from ..products.reduction import parts_cube
from ..sets import PARTS
from .combine import Combiner
from .image import Planes
from .noise import local_mean

log = logging.getLogger(__name__)

_IDENTITY = ("NSETS", "OBJECT", "DATE-OBS", "PSFPEAK")
_GRID = ("DEROTATE", "STARX", "STARY")
_FAINTEST = 0.3  # of the median speckle level: below it other noise takes over


def _agree(one: CCDData, other: CCDData, names: tuple[str, ...]) -> bool:
    return all(one.meta.get(name) == other.meta.get(name) for name in names)


def same_recording(one: CCDData, other: CCDData) -> bool:
    """Tell whether two headers describe the same sets."""
    return _agree(one, other, _IDENTITY)


def sky_parts(
    blocks: Iterable[tuple[Planes, float, Any]], count: int, image: CCDData, center: Point
) -> CCDData:
    """Derotate each part of the `count` blocks that make up an `image`, about their `center`."""
    blocks, planes, cards = iter(blocks), [], {}
    star = image.meta["STARX"], image.meta["STARY"]
    for part, members in enumerate(np.array_split(range(count), min(PARTS, count)), 1):
        combiner, angles = Combiner(center, image.shape, star), []
        for block, angle, _ in islice(blocks, len(members)):
            combiner.add(block, angle)
            angles.append(angle)
        planes.append(combiner.result()[0])
        cards[f"ANGBEG{part}"] = (angles[0], "[deg] by which its first block was turned")
        cards[f"ANGEND{part}"] = (angles[-1], "[deg] by which its last block was turned")
    cube = parts_cube(np.array(planes), image)
    cube.meta.update(cards)
    return cube


@dataclass(frozen=True)
class Context:
    """Other views of an image, on its pixels and in its unit. Each is None if it is not known.

    Attributes
    ----------
    sets : float
        The sets in the recording, or 0 if the image does not come from CDI.
    coherent : ndarray
        The speckles that were taken out, with NaN where masked.
    parts : ndarray
        The image in each part of the recording, likewise.
    angles : ndarray
        If the field turned, the degrees by which each part's first and last blocks were turned.
    """

    sets: float = 0
    coherent: Floats | None = None
    parts: Floats | None = None
    angles: Floats | None = None

    def noise_maps(self, good: Bools, fwhm: float) -> Sequence[Floats]:
        """Return the speckles' level around each pixel, which what is left of them may follow."""
        if self.coherent is None or not (known := good & (self.coherent > 0)).any():
            return ()
        level = np.nan_to_num(local_mean(np.where(known, self.coherent, 0), known, fwhm / 2))
        return (level + _FAINTEST * np.median(level[known]),)


def _product(reduction: Any, name: str, ndim: int) -> CCDData | None:
    if not isinstance(reduction, str | os.PathLike):
        return getattr(reduction, name, None)
    path = Path(reduction, f"{name}.fits")
    return read_product(path, ndim) if path.is_file() else None


def context_of(image: Any, ccd: CCDData, reduction: Any) -> Context:
    """Gather the context of `ccd`: from a `reduction`, or else from where the `image` came."""
    is_path = isinstance(reduction, str | os.PathLike)
    if not (
        Path(reduction).is_dir() if is_path else reduction is None or hasattr(reduction, "best")
    ):
        raise InputError(
            "this is no reduction",
            "Give `reduction` the folder of the image's products, or its Reduction",
            reduction if is_path else None,
        )
    if "NSETS" not in ccd.meta and reduction is None:
        return Context()
    beside = Path(image).parent if isinstance(image, str | os.PathLike) else image
    found: dict[str, Any] = {}
    for name, ndim in (("coherent", 2), ("parts", 3)):
        other = _product(beside if reduction is None else reduction, name, ndim)
        if other is None:
            continue
        if not (same_recording(other, ccd) and other.unit.is_equivalent(ccd.unit)):
            if reduction is not None:
                raise InputError(
                    f"the {name} image is of another recording than the image",
                    "Give `reduction` the products that the image was made from",
                    reduction if is_path else None,
                )
        elif other.shape[-2:] == ccd.shape and _agree(other, ccd, _GRID):
            found[name] = np.where(other.mask, np.nan, other.data) * other.unit.to(ccd.unit)
            if "ANGBEG1" in other.meta:
                numbers = range(1, len(other.data) + 1)
                ends = [other.meta[f"ANG{end}{n}"] for n in numbers for end in ("BEG", "END")]
                found["angles"] = np.unwrap(ends, period=360).reshape(-1, 2)
    if not found:
        log.info(
            "The coherent image and the parts of the recording are not at hand, so they are not "
            "used. Give `reduction`."
        )
    return Context(number(ccd.meta, "NSETS") or 0, **found)
