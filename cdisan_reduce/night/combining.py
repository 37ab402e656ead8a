"""Combining the nights of one target.

Images are combined, not moments: the probes and speckles of two nights differ, and the estimators
hold only for one set of probes.
"""

import logging
import math
from collections import defaultdict
from pathlib import Path

import numpy as np
from astropy.nddata import CCDData

from ..errors import InputError
from ..finishing.combine import Combiner
from ..finishing.image import Planes, build, header_of, star_center
from ..finishing.resample import turn
from ..headers import record_step
from ..instrument import sky
from ..io.metadata import set_times
from ..io.output import distinct, safe_name
from ..io.products import read_product, write_product
from ..io.records import Record
from ..progress import log_level
from .analysis import DEBIASED
from .sorting import target_key
from .state import Store
from .summary import Outcome
from .verdict import RUINED

COMBINED = "combined"
IMAGE = "combined.fits"
RULES = 2  # What earlier rules combined, which had no disc in it, is combined again.

# Plate scales this close misplace a planet 100 pixels from the star by a fifth of a pixel.
_SCALE_TOLERANCE = 2e-3


def combinable(outcomes: list[Outcome]) -> dict[str, list[Outcome]]:
    """Name each set of observations that share a target, band, camera and unit across nights.

    A ruined observation would only spoil the others, so it is left out.
    """
    alike = defaultdict(list)
    for outcome in outcomes:
        facts = outcome.facts
        usable = outcome.verdict.grade != RUINED and "members" not in facts
        if usable and (target := target_key(facts["target"])):
            scale = facts["unit"], None if facts["unit"] == "contrast" else facts["exposure"]
            alike[
                target, facts["filter"].casefold(), facts.get("band"), facts["camera"], scale
            ].append(outcome)
    taken: set[str] = set()
    named = {}
    for members in alike.values():
        if len({member.night for member in members}) > 1:
            words = filter(None, map(members[0].facts.get, ("target", "filter", "band")))
            named[distinct("_".join(map(safe_name, words)), taken)] = members
    return named


def _check_alike(first: CCDData, other: CCDData, label: str) -> None:
    if sky.north_of(first.wcs) is not sky.north_of(other.wcs):
        raise InputError(
            "only some of the nights have the angles that give north, so they cannot be aligned",
            "Stack the images yourself, or pass `combine=False`",
        )
    areas = [np.linalg.det(sky.east_north(ccd.wcs, star_center(ccd))) for ccd in (first, other)]
    if not math.isclose(*areas, rel_tol=2 * _SCALE_TOLERANCE):
        raise InputError(
            f"the plate scale or parity of {label} differs from the first night's",
            "Reproject the images and combine them yourself, or pass `combine=False`",
        )


def _mean(images: list[CCDData], members: list[Outcome], totals: Record) -> CCDData:
    """Align one image of each member on the star and on north, and take their weighted mean."""
    facts, first = [member.facts for member in members], images[0]
    center = star_center(first)
    # The nights of a turning field share no orientation but north up.
    upright = facts[0]["parang"] is not None and sky.north_of(first.wcs) is not sky.North.UNKNOWN
    wcs = sky.north_up(first.wcs, center, center) if upright else first.wcs
    combiner = Combiner(center, first.shape, center)
    for member, image in zip(members, images, strict=True):
        _check_alike(first, image, member.label)
        angle = sky.turn_to_north(image.wcs, star_center(image)) - sky.turn_to_north(wcs, center)
        aligned, nearest = turn(Planes.of(image), angle, star_center(image), first.shape, center)
        combiner.add(aligned, 0, image.flags.ravel()[nearest] * (nearest >= 0))

    header = header_of(first)
    header.remove("COMMENT", ignore_missing=True, remove_all=True)
    header.update(CDISPROD=COMBINED, NSETS=totals["sets"], NDROPPED=totals["dropped"])
    header["NCOMBINE"] = (len(members), "observations combined")
    set_times(header, totals["start"], totals["end"])
    record_step(header, "combine", observations=[member.label for member in members])
    image = build(*combiner.result(), unit=first.unit, wcs=wcs, header=header)
    image.meta["FWHM"] = float(np.mean([each["fwhm"] for each in facts]))
    return image


@log_level("cdisan_reduce.finishing", logging.WARNING)
def combine(store: Store, label: str, members: list[Outcome]) -> tuple[list[Path], Record]:
    """Combine the reduced images, discs and all, and apart from them the debiased ones.

    Each night has its own smooth surface and its own mask, so their mean has steps that no smooth
    surface would take out afterwards.
    """
    facts = [member.facts for member in members]
    starts, ends = ([each[name] for each in facts if each[name]] for name in ("start", "end"))
    totals = {
        name: sum(each[name] or 0 for each in facts) for name in ("sets", "dropped", "integration")
    }
    totals |= {"start": min(starts, default=None), "end": max(ends, default=None)}
    means = {}
    for name in (IMAGE, DEBIASED):
        sources = (Path(m.label, m.facts["best"] if name == IMAGE else name) for m in members)
        images = [read_product(store.folder / source) for source in sources]
        means[store.folder / label / name] = _mean(images, members, totals)
    store.guard(means)
    for path, image in means.items():
        write_product(image, path, overwrite=True)
    return list(means), totals | {"best": IMAGE}
