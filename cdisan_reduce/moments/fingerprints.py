"""Recognising the same sets again, whatever file, name or number type they come under.

A set's fingerprint is a hash of some pixels of one of its frames. Moments keep the `KEPT` lowest
fingerprints, which is the same random sample of sets for whoever reads them. So two recordings of
up to `KEPT` sets are compared set by set. Of longer ones, an overlap of a share f of the longer is
missed with a probability of ``exp(-f * KEPT)``: once in ten million for 0.1%.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..sets import SetBatch

KEPT = 16384
_RUNS, _WIDTH = 16, 16  # runs of pixels in the sample, and pixels in a run
_FEWEST_CHANGES = 16  # between neighbours: frames with under 8 photons could be alike by chance
GOLDEN_STEP = 0.6180339887  # spreads runs over a frame so that they do not line up in columns
# Powers of an odd number. Stored fingerprints depend on all of these constants.
_FACTORS = np.cumprod(np.full(_RUNS * _WIDTH, 0x9E3779B97F4A7C15, np.uint64))

Fingerprints = NDArray[np.uint64]


def fingerprints_of(batch: SetBatch) -> Fingerprints:
    """Return the fingerprints of those sets whose frames hold enough to tell them apart."""
    pixels = batch.shape[0] * batch.shape[1]
    width = min(_WIDTH, pixels)
    starts = (np.arange(_RUNS) * GOLDEN_STEP % 1 * (pixels // width)).astype(int) * width
    starts = np.array(sorted(set(starts.tolist())))
    place = batch.cycle.index(min(tag for tag in batch.cycle if tag[0] != "0"))
    source, row = batch.source[:, place], batch.row[:, place]
    values = np.empty((len(batch), len(starts) * width), np.float32)
    for index in set(source.tolist()):
        runs = sliding_window_view(batch.buffers[index].reshape(-1, pixels), width, axis=1)
        stored = runs[row[source == index, None], starts].reshape(-1, values.shape[1])
        with np.errstate(over="ignore", invalid="ignore"):
            values[source == index] = stored * float(batch.bscale) + batch.bzero
    values[np.isnan(values)] = 0
    bits = values.view(np.uint32)
    telling = np.count_nonzero(bits[:, 1:] != bits[:, :-1], axis=1) >= _FEWEST_CHANGES
    # Whole numbers leave the low bits of a float empty, so the high ones are folded onto them.
    return ((bits ^ (bits >> 16)) @ _FACTORS[: bits.shape[1]])[telling]


def joined_fingerprints(*parts: Fingerprints) -> Fingerprints:
    """Return the fingerprints to keep of several parts, in ascending order."""
    return np.sort(np.concatenate(parts))[:KEPT]


def share_sets(ours: Fingerprints, theirs: Fingerprints) -> bool:
    """Tell whether two parts hold the same set.

    A fingerprint that repeats within a part proves nothing: without noise, a static bench gives
    the same frames in every set.
    """
    counted = (np.unique(each, return_counts=True) for each in (ours, theirs))
    return bool(np.isin(*(values[counts == 1] for values, counts in counted)).any())
