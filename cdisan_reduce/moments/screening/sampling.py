"""Reading a few runs of pixels from every frame of a batch."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...jit import compiled
from ...sets import SetBatch
from ...tags import SKIP
from ..decoding import LANES, Encoding, addresses_of, decode, encoding_of
from ..kernel import source_digest
from ..threads import in_threads

_FRAMES_PER_THREAD = 150
CLIP = 12.0  # in a pixel's own scatter, so that a cosmic ray cannot pass for an open loop


def used_places(cycle: tuple[str, ...]) -> NDArray[np.int64]:
    """Return the places in a cycle that are not skipped."""
    return np.flatnonzero([tag != SKIP for tag in cycle])


@cache
def _sampler() -> Callable[..., None]:
    def sample(
        address: NDArray[np.int64],
        encoding: Encoding,
        runs: NDArray[np.int64],
        width: int,
        gauge: NDArray[np.float64],
        out: NDArray[np.float64],
        work: NDArray[np.float64],
    ) -> None:
        """Write each frame's sampled pixels, or with a `gauge` their weighted mean."""
        values, spare = work[LANES:], work[:LANES]
        for frame in range(len(address)):
            later = address[min(frame + 2, len(address) - 1)]
            for index in range(len(runs)):
                offset = runs[index] * encoding.size
                source, ahead = address[frame] + offset, later + offset
                decode(encoding, source, ahead, width, values, index * LANES, 0, 1.0, False, spare)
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

    sample.__qualname__ = f"sample_{source_digest()}"
    return compiled(sample, _nrt=False, fastmath={"reassoc", "nsz"})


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
    sample, work = _sampler(), np.zeros((count, (len(runs) + 1) * LANES))
    in_threads(
        lambda k: sample(frames[k], encoding, runs, width, gauge, results[k], work[k]), count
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
