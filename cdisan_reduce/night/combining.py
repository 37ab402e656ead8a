"""Combining the nights of one target.

Images are combined, not moments: the probes and speckles of two nights differ, and the estimators
hold only for one set of probes.
"""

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
from ..io.output import safe_name
from ..io.products import read_product, write_product
from ..io.records import Record
from .analysis import DEBIASED
from .sorting import distinct, target_key
from .state import Store
from .summary import Outcome

COMBINED = "combined"
IMAGE = "combined.fits"

# Plate scales this close misplace a planet 100 pixels from the star by a fifth of a pixel.
_SCALE_TOLERANCE = 2e-3


def combinable(outcomes: list[Outcome]) -> dict[str, list[Outcome]]:
    """Name each set of observations that share a target, filter, camera and unit across nights."""
    alike = defaultdict(list)
    for outcome in outcomes:
        facts = outcome.facts
        if outcome.error is None and (target := target_key(facts["target"])):
            scale = facts["unit"], None if facts["unit"] == "contrast" else facts["exposure"]
            alike[target, facts["filter"].casefold(), facts["camera"], scale].append(outcome)
    taken: set[str] = set()
    named = {}
    for members in alike.values():
        if len({member.night for member in members}) > 1:
            words = filter(None, (members[0].facts["target"], members[0].facts["filter"]))
            named[distinct("_".join(map(safe_name, words)), taken)] = members
    return named


def _north(image: CCDData) -> float:
    """Return the degrees, counter-clockwise, by which the WCS's north must turn to be up."""
    x, y = np.linalg.solve(sky.east_north(image.wcs, star_center(image)), [0, 1])
    return math.degrees(math.atan2(x, y))


def _check_alike(first: CCDData, other: CCDData, label: str) -> None:
    areas = [np.linalg.det(sky.east_north(ccd.wcs, star_center(ccd))) for ccd in (first, other)]
    if not math.isclose(*areas, rel_tol=2 * _SCALE_TOLERANCE):
        raise InputError(
            f"the plate scale or parity of {label} differs from the first night's",
            "Reproject the images and combine them yourself, or pass `combine=False`",
        )


def combine(store: Store, label: str, members: list[Outcome]) -> tuple[list[Path], Record]:
    """Align the debiased images on the star and on north, and take their weighted mean."""
    facts = [member.facts for member in members]
    by_angle = [each["derotated"] or each["parang"] is not None for each in facts]
    if any(by_angle) != all(by_angle):
        raise InputError(
            "only some of the nights have parallactic angles, so they cannot be aligned",
            "Stack the images yourself, or pass `combine=False`",
        )
    first = read_product(store.folder / members[0].label / DEBIASED)
    center = star_center(first)
    combiner = Combiner(center, first.shape, center)
    for member in members:
        image = read_product(store.folder / member.label / DEBIASED)
        _check_alike(first, image, member.label)
        if all(by_angle):
            angle = 0 if member.facts["derotated"] else member.facts["parang"]
            angle *= -1 if sky.is_mirrored(image.wcs, star_center(image)) else 1
        else:
            angle = _north(image) - _north(first)
        aligned, nearest = turn(Planes.of(image), angle, star_center(image), first.shape, center)
        combiner.add(aligned, 0, image.flags.ravel()[nearest] * (nearest >= 0))

    starts, ends = ([each[name] for each in facts if each[name]] for name in ("start", "end"))
    totals = {
        name: sum(each[name] or 0 for each in facts) for name in ("sets", "dropped", "integration")
    }
    totals |= {"start": min(starts, default=None), "end": max(ends, default=None)}
    header = header_of(first)
    header.remove("COMMENT", ignore_missing=True, remove_all=True)
    header.update(CDISPROD=COMBINED, NSETS=totals["sets"], NDROPPED=totals["dropped"])
    header["NCOMBINE"] = (len(members), "observations combined")
    set_times(header, totals["start"], totals["end"])
    record_step(header, "combine", observations=[member.label for member in members])
    wcs = sky.north_up(first.wcs, center, center) if all(by_angle) else first.wcs
    image = build(*combiner.result(), unit=first.unit, wcs=wcs, header=header)
    image.meta["FWHM"] = float(np.mean([each["fwhm"] for each in facts]))
    path = store.folder / label / IMAGE
    store.guard([path])
    write_product(image, path, overwrite=True)
    return [path], totals
