"""Which sets of a batch to leave out, and why."""

import numpy as np
from numpy.typing import NDArray

from .phase import SIGMAS, out_of_step
from .reference import Reference, halo_and_probe

GOOD, OUT_OF_STEP, OPEN_LOOP, CLOUD, NEAR_SLIP, SHIFTED = range(6)
CAUSES = {
    OPEN_LOOP: "the speckles flared, as when the adaptive-optics loop opens",
    CLOUD: "the starlight or the probes faded, as under cloud",
    OUT_OF_STEP: "frames were out of step with their tags",
    NEAR_SLIP: "the cycle slipped somewhere among them",
}

_FLARE = 3.0  # times the usual speckle intensity
_DIMMED = 0.7  # of the usual probe intensity, if the speckles dim with it
_GONE = 0.25  # of the usual probe intensity, whatever the speckles do
_FEWEST = 6  # sets, to judge a cohort as a whole


def _by_brightness(
    halo: NDArray, probe: NDArray, sets: NDArray | int, usual: Reference
) -> NDArray[np.int64]:
    """Judge sets, or means of `sets` sets, by their brightness."""
    verdict = np.full(halo.shape, GOOD)
    if not (usual.probe > 0 and usual.speckles > 0):
        return verdict
    speckles = 1 + (halo - usual.halo) / usual.speckles
    light = probe / usual.probe
    lost = 1 - light > SIGMAS * max(usual.probe_scatter, usual.noise / 2) / usual.probe / sets**0.5
    verdict[lost & ((light < _GONE) | ((light < _DIMMED) & (speckles < (1 + light) / 2)))] = CLOUD
    # Speckle intensity has a long bright tail, so the margin is a factor and not a distance.
    verdict[speckles > max(_FLARE, (1 + usual.halo_scatter / usual.speckles) ** 6)] = OPEN_LOOP
    return verdict


def _shifted(centred: NDArray, cycle: tuple[str, ...], usual: Reference) -> bool:
    """Tell whether some sets agree on a pattern of brightness that defies the tags."""
    if len(centred) < _FEWEST:
        return False
    steady = np.median(centred, axis=0)
    error = 2 * np.median(np.abs(centred - steady)) / np.sqrt(len(centred))
    return np.ptp(steady) > 0.3 * abs(usual.probe) and out_of_step(steady[None], error, cycle)[0]


def _judge_cohort(flux: NDArray, cycle: tuple[str, ...], usual: Reference) -> NDArray[np.int64]:
    halo, probe = halo_and_probe(flux, cycle)
    verdict = _by_brightness(halo, probe, 1, usual)
    centred = flux - flux.mean(axis=1, keepdims=True)
    noise = usual.noise
    if len(flux) >= _FEWEST:
        noise = max(noise, 1.1 * np.median(np.abs(np.diff(centred, axis=0))))
        mean = _by_brightness(halo.mean(keepdims=True), probe.mean(keepdims=True), len(flux), usual)
        if mean[0] == CLOUD and (verdict == GOOD).mean() > 0.75:
            verdict[:] = CLOUD  # too faint to tell set by set
    odd = out_of_step(centred, noise, cycle)
    if _shifted(centred, cycle, usual) or _shifted(centred[odd], cycle, usual):
        return np.full(len(flux), SHIFTED)
    verdict[odd & (verdict == GOOD)] = OUT_OF_STEP
    # A fault seldom begins or ends between two sets, so its neighbours go with it.
    padded = np.pad(verdict, 1)
    return np.maximum(verdict, np.maximum(padded[:-2], padded[2:]))


def judge(flux: NDArray, cohort: NDArray, cycle: tuple[str, ...], usual: Reference) -> NDArray:
    """Return a verdict for each set, from its frames' `flux` (sets, used places) and its `cohort`.

    A set with a blank or saturated frame passes here; the kernel leaves out its pixels one by one.
    """
    verdict = np.full(len(flux), GOOD)
    seen = np.flatnonzero(np.isfinite(flux).all(axis=1))
    if not len(seen):
        return verdict
    flux = flux[seen]
    starts = np.flatnonzero(np.diff(cohort[seen], prepend=-1))
    sizes = np.diff(starts, append=len(flux))

    # One quick look at all sets and all cohorts' means; only suspect cohorts get a closer one.
    rows = np.concatenate([flux, np.add.reduceat(flux, starts) / sizes[:, None]])
    sets = np.concatenate([np.ones(len(flux)), sizes])
    suspect = _by_brightness(*halo_and_probe(rows, cycle), sets, usual) != GOOD
    suspect |= out_of_step(rows, usual.noise / np.sqrt(sets), cycle)
    suspect = np.logical_or.reduceat(suspect[: len(flux)], starts) | suspect[len(flux) :]
    for first, size in zip(starts[suspect], sizes[suspect], strict=True):
        part = slice(first, first + size)
        verdict[seen[part]] = _judge_cohort(flux[part], cycle, usual)
    return verdict
