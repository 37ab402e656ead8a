"""Master darks, flats and PSFs, and bad-pixel maps."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import NDArray

from .. import dq
from ..errors import InputError
from ..headers import record_step
from ..instrument.stacks import average, describe
from ..io.cards import Cards
from ..io.finding import name_some
from ..io.metadata import product_header
from ..io.products import read_product, write_product
from ..io.records import Record, key_of
from .sorting import Group, Observation
from .state import Store
from .survey import Problem

log = logging.getLogger(__name__)

_OUTLIER_SIGMA = 9
_FLAT_TOLERANCE = 0.2


def _outliers(image: NDArray) -> tuple[NDArray[np.bool_], NDArray]:
    """Return the pixels that ccdproc finds unlike their neighbours, and the neighbours' median."""
    from ccdproc import ccdmask
    from scipy.ndimage import median_filter

    filled = np.where(np.isfinite(image), image, np.nanmedian(image))
    marked = ccdmask(CCDData(filled, unit=u.one), lsigma=_OUTLIER_SIGMA, hsigma=_OUTLIER_SIGMA)
    return marked, median_filter(filled, 7)


def find_bad_pixels(dark: NDArray | None, flat: NDArray | None) -> NDArray[np.uint32]:
    """Return DQ bits for the hot pixels of a dark and the dead ones of a normalised flat."""
    flags = np.zeros((flat if dark is None else dark).shape, np.uint32)  # type: ignore[union-attr]
    if dark is not None:
        marked, around = _outliers(dark)
        # In a mean of a few whole counts, ccdproc's local percentiles can coincide and find no
        # scatter. So a hot pixel must also stand out from the frame as a whole.
        excess = dark - around
        least = max(1, _OUTLIER_SIGMA * np.nanpercentile(np.abs(excess), 90) / 1.645)
        flags[marked & (excess > least)] |= dq.HOT | dq.DO_NOT_USE
    if flat is not None:
        marked, around = _outliers(flat)
        flags[marked & (abs(flat - around) > _FLAT_TOLERANCE * around)] |= dq.DEAD | dq.DO_NOT_USE
    return flags


class Masters:
    """Builds each master once, and again only when its files change."""

    def __init__(self, store: Store, cards: Cards):
        self.store, self.cards = store, cards
        self.problems: list[Problem] = []

    def _key(self, group: Group | None) -> str | None:
        if group is None:
            return None
        return key_of([file.stamp for file in group.files], self._key(group.dark), self.cards)

    def _mean(self, group: Group, unread: list[list[str]]) -> CCDData:
        """Average the frames; a file that fails is added to `unread` and left out."""
        paths, kind = [file.path for file in group.files], group.first.kind
        while True:
            try:
                stack = [describe(path, kind, self.cards) for path in paths]
                mean = average(stack, clip=kind != "psf")
                break
            except InputError as error:
                if error.path not in paths or len(paths) == 1:
                    raise
                paths.remove(Path(error.path))
                unread.append([os.fspath(error.path), f"{error.cause}; it was left out"])
        header = product_header(stack[0].header, self.cards)
        header["NCOMBINE"] = (sum(frames.count for frames in stack), "frames averaged")
        record_step(header, f"master {kind}", inputs=name_some(paths))
        return CCDData(mean, unit=stack[0].unit or u.adu, meta=header)

    def _stored(self, label: str, key: str, build: Callable[[list[list[str]]], CCDData]) -> Path:
        path = self.store.folder / f"{label}.fits"

        def work() -> tuple[list[Path], Record]:
            log.info("Building %s.", label)
            unread: list[list[str]] = []
            self.store.guard([path])
            write_product(build(unread), path, overwrite=True)
            return [path], {"unread": unread}

        record = self.store.step(label, "master", key, work)
        self.problems += [Problem(Path(name), cause) for name, cause in record["unread"]]
        return path

    def _master(self, group: Group, flat: Path | None = None, flat_key: str | None = None) -> Path:
        kind = group.first.kind
        dark = self._master(group.dark) if group.dark else None

        def build(unread: list[list[str]]) -> CCDData:
            master = self._mean(group, unread)
            if dark is not None:
                pedestal = read_product(dark).data
                # A flat below the dark is one that someone has already prepared.
                if kind == "psf" or np.nanmedian(master.data) > 0.5 * np.nanmedian(pedestal):
                    master.data -= pedestal
                    master.meta["DARKSUB"] = (True, "the dark has been subtracted")
            if kind == "flat":
                if not (level := np.nanmedian(master.data)) > 0:
                    raise InputError("the flat is not lit", "Take another", group.first.path)
                master = CCDData(master.data / level, unit=u.one, meta=master.meta)
            elif flat is not None and (response := read_product(flat).data).shape == master.shape:
                master.data /= np.where(response > 0.05, response, np.nan)
            master.meta["CDISPROD"] = kind
            return master

        return self._stored(group.label, key_of(self._key(group), flat_key), build)

    def _bad_pixels(self, label: str, key: str, dark: Path | None, flat: Path | None) -> Path:
        def build(_: object) -> CCDData:
            flags = find_bad_pixels(*(read_product(p).data if p else None for p in (dark, flat)))
            ccd = CCDData(flags, unit=u.one, mask=flags > 0, meta={"CDISPROD": "bad_pixels"})
            ccd.flags = flags
            return ccd

        return self._stored(label, key, build)

    def for_observation(self, observation: Observation) -> tuple[dict[str, Any], str, list[str]]:
        """Return an observation's masters as keywords of a reduction, their key, and remarks."""
        chosen: dict[str, Any] = {}
        notes = []
        keys = {name: self._key(getattr(observation, name)) for name in ("dark", "flat", "psf")}
        for name in keys:
            if (group := getattr(observation, name)) is None:
                continue
            try:
                flat = (chosen.get("flat"), keys["flat"]) if name == "psf" and group.dark else ()
                chosen[name] = self._master(group, *flat)
            except InputError as error:
                self.problems.append(Problem(Path(error.path or group.first.path), error.cause))
                notes.append(f"The {name} could not be built, and is not applied: {error.cause}.")
        if "dark" in chosen or "flat" in chosen:
            science = observation.science
            chosen["bad_pixels"] = self._bad_pixels(
                f"{science.night}/calibration/bad_pixels_{science.name}",
                key_of(keys["dark"], keys["flat"], list(chosen)),
                chosen.get("dark"),
                chosen.get("flat"),
            )
        return chosen, key_of(keys, list(chosen)), notes
