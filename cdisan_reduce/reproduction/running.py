"""Stream a group of runs through the reducer, and keep their images."""

import logging
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..api.reducer import Reducer
from ..errors import InputError
from ..io.fitsfiles import FORMAT_VERSION
from ..io.output import atomic_path
from ..progress import log_level, progress
from ..simulation.scene import Scene
from ..simulation.stream import Fields, speckle_fields, stream
from .experiments import CURED_THETA, kept_lengths

log = logging.getLogger(__name__)

Images = dict[str, NDArray]  # by "run/kind", each of shape (values of N, ny, nx)

_STEP = 64  # intervals by which all runs advance together


class _Experiment:
    """One scene on its way through the reducer."""

    def __init__(self, scene: Scene, fields: Fields):
        self.scene = scene
        ny, nx = scene.shape
        self.batches = stream(
            scene, _STEP * scene.sets_per_t0, fields=lambda number: fields(number)[:ny, :nx]
        )
        options: dict = {"psf_peak": scene.psf_peak, "corrected": False, "screening": False}
        thetas = (None, scene.theta) if scene.theta == CURED_THETA else (None,)
        self.reducers = [Reducer(scene.sequence, theta=t, threads=1, **options) for t in thetas]
        self.lengths, self.done = kept_lengths(scene), 0
        self.images: dict[str, list[NDArray]] = {}

    def advance(self) -> None:
        if self.done == self.scene.intervals:
            return
        frames, first = next(self.batches), self.done
        per_t0 = self.scene.sets_per_t0 * len(self.scene.sequence)
        last = first + len(frames) // per_t0
        for stop in [*(n for n in self.lengths if first < n < last), last]:
            for reducer in self.reducers:
                reducer.add(frames[(self.done - first) * per_t0 : (stop - first) * per_t0])
            self.done = stop
            if stop in self.lengths:
                self._keep()

    def _keep(self) -> None:
        plain, *cured = (reducer.result() for reducer in self.reducers)
        images = {"raw": plain.raw, "ip1": plain.ip1, "ip2": plain.ip2}
        images["cured"] = cured[0].ip2 if cured else None
        for kind, image in images.items():
            if image is not None:  # Like the paper, keep the pixels that the reducer masks.
                self.images.setdefault(kind, []).append(image.data)


def run_group(label: str, runs: dict[str, Scene], threads: int) -> Images:
    """Make the runs side by side. Each takes a corner of the paper's 100 x 50 speckle field."""
    scenes = list(runs.values())
    intervals = max(scene.intervals for scene in scenes)
    fields = lru_cache(2 * _STEP + 3)(speckle_fields(replace(scenes[0], shape=Scene.shape)))
    running = {name: _Experiment(run, fields) for name, run in runs.items()}
    with (
        log_level("cdisan_reduce.products", logging.ERROR),  # these runs are short on purpose
        ThreadPoolExecutor(threads) as pool,
        progress(label.capitalize(), intervals) as advance,
    ):
        apply: Callable = pool.map if threads > 1 else map
        for first in range(0, intervals, _STEP):
            list(apply(fields, range(first + 1, first + _STEP + 2)))
            list((apply if first else map)(_Experiment.advance, running.values()))
            advance(min(_STEP, intervals - first))
    return {
        f"{name}/{kind}": np.array(images)
        for name, each in running.items()
        for kind, images in each.images.items()
    }


def kept_or_run(path: Path, label: str, runs: dict[str, Scene], threads: int) -> Images:
    """Return the images that `path` keeps of just these runs, or else make and keep them."""
    recipe = f"{__version__} {runs!r}"
    try:
        with path.open("rb") as file, np.load(file) as stored:
            kept = dict(stored)
    except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile):
        kept = {}
    if kept.pop("format_version", 0) > FORMAT_VERSION:
        raise InputError("a newer version wrote this", "Upgrade, or choose another folder", path)
    if str(kept.pop("recipe", "")) == recipe:
        log.info("%s: kept from an earlier run", label.capitalize())
        return kept

    images = run_group(label, runs, threads)
    content: dict = {"format_version": FORMAT_VERSION, "recipe": recipe, **images}
    with atomic_path(path) as partial:
        np.savez(partial, **content)
    return images
