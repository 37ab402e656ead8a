"""An observation against time: its speckles, its probes, the sets it lost, and its angle."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ..moments.moments import Moments
from ..sources.recording import Recording, SetValues


def _levels(moments: Moments, probed: NDArray[np.bool_]) -> dict[str, NDArray]:
    """Return the mean speckle level and probe intensities of some pixels, in each window."""
    windows, pixels = moments.windows, probed.ravel()
    counts = windows.of("n")[:, pixels].astype(float)
    total = np.where(counts.any(axis=1), counts.sum(axis=1), np.nan)
    sums = {"speckle": windows.of("i0")[:, pixels] + counts * windows.origin[pixels]}
    for name in filter(re.compile(r"s\d").fullmatch, windows.names):
        sums[f"probe{name[1:]}"] = windows.of(name)[:, pixels] / 2
    return {name: each.sum(axis=1, dtype=float) / total for name, each in sums.items()}


def _dropped(moments: Moments, numbers: NDArray, middles: NDArray) -> dict[str, NDArray]:
    """Count the sets that were left out, each at the nearest of the set numbers `middles`."""
    edges = np.r_[0, (middles[1:] + middles[:-1]) // 2 + 1, numbers[-1] + 1]
    faulty = np.zeros(len(edges))
    for fault in moments.ledger.faults:
        faulty += np.interp(edges, [fault.first, fault.stop], [0, fault.sets])
    return {
        "dropped_incomplete": np.diff(edges - np.searchsorted(numbers, edges)),
        "dropped_faulty": np.diff(faulty.round().astype(int)),
    }


def timeline(
    moments: Moments, probed: NDArray[np.bool_], recording: Recording, angles: SetValues | None
) -> Table:
    """Tabulate a recording at up to 33 moments, from the sums that its variance needs anyway.

    Parameters
    ----------
    moments : Moments
        Of the whole recording.
    probed : ndarray of bool
        The pixels to average over.
    recording : Recording
        It gives the times of the sets.
    angles : pair of ndarray, or None
        The numbers of the complete sets, and their angles in degrees.

    Returns
    -------
    astropy.table.Table
        ``set``, ``speckle``, ``probe1`` and so on, ``dropped_incomplete`` and ``dropped_faulty``;
        and where they are known, ``time`` and ``angle``.
    """
    times = recording.set_times()
    every = times or angles or recording.set_means(0, None, lambda cube: np.zeros(cube.n))
    assert every is not None
    numbers = every[0]
    used = moments.windows.gram.any(axis=1)
    places = np.clip(moments.windows.grid.peaks[used], 0, len(numbers) - 1)
    table = Table({"set": numbers[places]})
    if times is not None:
        table["time"] = ((times[1][places] - times[1][0]) * u.day).to(u.s)
    if probed.any():
        for name, level in _levels(moments, probed).items():
            table[name] = level[used] * moments.unit
    for name, counts in _dropped(moments, numbers, numbers[places]).items():
        table[name] = counts
    if angles is not None:
        table["angle"] = angles[1][places] * u.deg
    return table
