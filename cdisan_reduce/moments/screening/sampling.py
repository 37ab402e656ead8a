"""Reading a few runs of pixels from every frame of a batch."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...jit import compiled
from ...sets import SetBatch
from ...tags import used_places
from ..decoding import LANES, Encoding, addresses_of, decode, encoding_of
from ..threads import in_threads

_FRAMES_PER_THREAD = 150
CLIP = 12.0  # in a pixel's own scatter, so that a cosmic ray cannot pass for an open loop


@partial(compiled, _nrt=False, fastmath={"reassoc", "nsz"})
def _sample(
    address: NDArray, encoding: Encoding, runs: NDArray, width: int, gauge: NDArray, out: NDArray,
    work: NDArray,
) -> None:  # fmt: skip
    """Write each frame's sampled pixels, or with a `gauge` their weighted mean."""
    values, spare = work[LANES:], work[:LANES]
    for frame in range(len(address)):
        later = address[min(frame + 2, len(address) - 1)]
        for index in range(len(runs)):
            offset = runs[index] * encoding.size
            where = address[frame] + offset, later + offset, width, index * LANES, 0
            decode(encoding, values, where, 1.0, False, spare)
        if not gauge.size:
            for k in range(len(values)):
                out[frame, k] = values[k]
            continue
        total = seen = 0.0
        for k in range(len(values)):
            weight = gauge[2, k] if abs(values[k]) < np.inf else 0.0
            level = (values[k] - gauge[0, k]) * gauge[1, k] if weight else 0.0
            total += weight * min(max(level, -CLIP), CLIP)
            seen += weight
        out[frame, 0] = total / seen if seen > 0.5 else np.nan


def _run(
    batch: SetBatch, saturation: float | None, runs: NDArray, gauge: NDArray, threads: int = 1
) -> Any:
    address = addresses_of(batch, used_places(batch.cycle))
    out = np.empty((*address.shape, 1 if gauge.size else len(runs) * LANES))
    width = min(LANES, batch.shape[0] * batch.shape[1])
    encoding = encoding_of(batch, saturation)
    count = max(1, min(threads, address.size // _FRAMES_PER_THREAD))
    frames = np.array_split(address.ravel(), count)
    results = np.array_split(out.reshape(address.size, -1), count)
    work = np.zeros((count, (len(runs) + 1) * LANES))
    in_threads(
        lambda k: _sample(frames[k], encoding, runs, width, gauge, results[k], work[k]), count
    )
    out[..., width:LANES] = np.nan
    return out


def sample_pixels(batch: SetBatch, saturation: float | None, runs: NDArray) -> NDArray[np.float64]:
    """Return `LANES` pixels from each start in `runs`, shape (sets, used places, pixels).

    Blank and saturated values are NaN.
    """
    values = _run(batch, saturation, runs, np.empty((0, 0)))
    values[np.isinf(values)] = np.nan
    return values


def sample_flux(
    batch: SetBatch, saturation: float | None, runs: NDArray, gauge: NDArray, threads: int = 1
) -> NDArray[np.float64]:
    """Return the brightness of each frame, shape (sets, used places); NaN if it is mostly blank.

    `gauge` has three rows for the sampled pixels: the usual level, the inverse of the usual
    scatter, and weights that add up to one.
    """
    return _run(batch, saturation, runs, gauge, threads)[..., 0]
