"""Turn a scene into frames, batch by batch."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from .bench import bench_sets
from .boiling import knot_weights, random_keys
from .kernels import expose
from .mirror import commands
from .model import SceneModel
from .speckles import Speckles

_BATCH_BYTES = 16e6  # large enough to hide Python's overhead

Fields = Callable[[int], NDArray[np.complex64]]


def speckle_fields(scene: SceneModel) -> Fields:
    """Return the scene's independent fields by number: 0 is the static one, 1 starts the run."""
    key = random_keys(scene.seed)["speckles"]
    return Speckles(scene.shape, scene.contrast, scene.sampling, key).field


def stream(
    scene: SceneModel, sets: int | None = None, threads: int = 1, fields: Fields | None = None
) -> Iterator[NDArray[np.float32]]:
    """Yield the frames, `sets` sets at a time. Scenes that run side by side can share `fields`."""
    places, pixels = len(scene.sequence), math.prod(scene.shape)
    per_t0 = scene.sets_per_t0 * places
    sets = sets or 2 ** max(int(math.log2(_BATCH_BYTES / (4 * places * pixels))), 0)
    if scene.imaged or scene.flaws or scene.probed_exposure < 1:
        yield from regroup(bench_sets(scene), sets * places)
        return
    fields, keys = fields or speckle_fields(scene), random_keys(scene.seed)
    jitter = np.random.default_rng(keys["jitter"])

    speckle = np.sqrt(scene.speckle_level * scene.psf_peak).ravel()
    varying = (math.sqrt(1 - scene.static) * speckle).astype(np.float32)
    static = math.sqrt(scene.static) * speckle * fields(0).ravel()
    probe = np.sqrt(scene.probe_intensity * scene.psf_peak).ravel()
    light = scene.truth.ravel() * scene.psf_peak
    maps = np.array([probe, light, static.real, static.imag], dtype=np.float32)
    noise = "photon" in scene.noises, np.float32(scene.read_noise if "read" in scene.noises else 0)

    def draw(number: int) -> NDArray[np.float32]:
        field = fields(number + 1).ravel()
        return np.array([field.real * varying, field.imag * varying])

    def needed(first: int) -> int:
        """Return the last knot of the batch that begins with set `first`."""
        return (min(first + sets, scene.n_sets) - 1) // scene.sets_per_t0 + 1

    def order(after: int, last: int) -> Iterator[NDArray]:
        # Fields are made in many short calls that contend for the interpreter, so half of the
        # threads make the next batch's while the others expose this one.
        shares = np.array_split(np.arange(after + 1, last + 1), max(threads // 2, 1))
        return chain.from_iterable(apply(lambda share: [draw(int(k)) for k in share], shares))

    def fill(part: slice) -> None:
        """Expose a part of the current batch."""
        draws = keys["detector"], int(frame[part][0])
        expose(frames[part], knots, interval[part] - lowest, weights[part], maps, *draws, *noise)

    knots, lowest = draw(0)[None], 0  # the field at t = lowest x t0, and at each t0 after it
    with ThreadPoolExecutor(threads) as pool:
        apply: Callable = pool.map if threads > 1 else map
        fresh = order(0, needed(0))
        for first in range(0, scene.n_sets, sets):
            frame = np.arange(first * places, min(first + sets, scene.n_sets) * places)
            interval = frame // per_t0
            knots = _continue(knots[interval[0] - lowest :], fresh, scene.correlation)
            lowest = int(interval[0])
            fresh = order(needed(first), needed(first + sets))

            frames = np.empty((len(frame), pixels), np.float32)
            shapes = np.mean(commands(scene, len(frame) // places, jitter), axis=0).ravel()
            weights = np.column_stack([*knot_weights(scene, frame), shapes.real, shapes.imag])
            weights = weights.astype(np.float32)
            edges = np.unique(np.linspace(0, len(frame), 4 * threads - 2).astype(int))
            list(apply(fill, map(slice, edges, edges[1:])))
            yield frames.reshape(-1, *scene.shape)


def _continue(knots: NDArray, fresh: Iterator[NDArray], correlation: float) -> NDArray[np.float32]:
    """Append a knot for each fresh field, as a first-order autoregression."""
    series = list(knots)
    renewal = math.sqrt(1 - correlation**2)
    for field in fresh:
        series.append(correlation * series[-1] + renewal * field if correlation else field)
    return np.array(series)


def regroup(batches: Iterable[NDArray], length: int) -> Iterator[NDArray]:
    """Yield the same frames, `length` at a time; the last cube may be shorter."""
    held: list[NDArray] = []
    room = length
    for batch in batches:
        while len(batch) >= room:
            yield np.concatenate([*held, batch[:room]])
            held, batch, room = [], batch[room:], length
        held.append(batch)
        room -= len(batch)
    if room < length:
        yield np.concatenate(held)
