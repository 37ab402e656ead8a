"""Recordings whose probes change between steps: each step is solved alone, and then added."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import QTable
from numpy.typing import NDArray

from ..estimators.best import best_estimate, weighted_step
from ..estimators.least_squares import each_probe, mean_field
from ..estimators.paper import Estimate, paper_estimate
from ..estimators.probed import probed_pixels
from ..io.products import with_unit_card
from ..moments.ledger import Fault
from ..moments.moments import WEIGHTED, Moments
from ..moments.rescaling import adds_light

_NO_PROBES = "the probes added no light in that step"


@dataclass(frozen=True, eq=False)
class Steps:
    """The results of each step, from ``step_images=True``. The cubes are (steps, ny, nx).

    Attributes
    ----------
    incoherent : astropy.nddata.CCDData
        Each step's best image, with its variance and mask.
    coherent : astropy.units.Quantity
        The starlight that was taken out of it.
    field : astropy.units.Quantity
        The complex mean field, with that step's probe 1 as the real axis.
    table : astropy.table.QTable
        For each step its first set, its sets, and the means over its unmasked pixels of the
        unprobed, coherent, incoherent and probe intensities.
    """

    incoherent: CCDData
    coherent: u.Quantity
    field: u.Quantity
    table: QTable

    def extensions(self) -> dict[str, object]:
        """Return what ``steps.fits`` holds after the layout of an image."""
        table = fits.table_to_hdu(self.table)
        table.name = "STEPS"
        cubes = {"COHERENT": self.coherent, "REAL": self.field.real, "IMAG": self.field.imag}
        return {**cubes, "STEPS": table}


def _solved(moments: Moments) -> tuple[Estimate, Estimate]:
    """Return a step's estimates: by the paper's equations, and the best."""
    probed = probed_pixels(moments)
    plain = paper_estimate(moments, probed, moments.has_halves)
    return plain, best_estimate(moments, probed) or plain


def _left_out(moments: Moments) -> Moments:
    """Return a step's moments with its sets counted as faulty, and nothing in its sums."""
    ledger, windows = moments.ledger, moments.windows
    frames = ledger.sets * sum(tag != "x" for tag in moments.cycle)
    key, first = ledger.steps[0]
    sets = ledger.spans[-1].stop - ledger.spans[0].first
    fault = Fault(key, first, first + sets, _NO_PROBES, ledger.sets, frames)
    return replace(
        moments,
        sums={name: 0 * values for name, values in moments.sums.items()},
        windows=replace(windows, sums=0 * windows.sums, gram=0 * windows.gram),
        ledger=replace(ledger, sets=0, faults=(*ledger.faults, fault)),
    )


def as_step(moments: Moments) -> Moments:
    """Prepare moments to be added to those of other probes, with their corrections and weight."""
    done = WEIGHTED + "n" in moments.sums or len(moments.ledger.steps) > 1
    if done or not (moments.corrected and moments.n_sets):
        return moments
    return weighted_step(moments, *_solved(moments))


class StepSum:
    """Adds the moments of steps in their order. With `keep`, it also keeps each step's results."""

    def __init__(self, keep: bool):
        self.total: Moments | None = None
        self.last: Moments | None = None
        self._keeps = keep
        # Tuples, so that a copy can go on alone.
        self._planes: tuple[tuple[NDArray, ...], ...] = ()
        self._rows: tuple[tuple[float, ...], ...] = ()

    def add(self, moments: Moments) -> None:
        """Take the moments of the next step, all of it."""
        if moments.n_sets and moments.ledger.steps and not adds_light(moments.sums, moments.probes):
            moments = _left_out(moments)
        self.last, weigh = moments, moments.corrected and bool(moments.ledger.steps)
        if moments.n_sets and (weigh or self._keeps):
            plain, best = _solved(moments)
            if self._keeps:
                self._keep(moments, best)
            if weigh:
                moments = weighted_step(moments, plain, best)
        self.total = moments if self.total is None else self.total + moments

    def _keep(self, moments: Moments, best: Estimate) -> None:
        raw, good = moments.mean("i0"), ~best.mask
        planes = best.image, best.variance, best.mask, raw - best.image
        self._planes += ((*planes, mean_field(moments, best.phases)),)
        images = raw, raw - best.image, best.image, each_probe(moments, "s#").mean(axis=0) / 2
        means = (image[good].mean() if good.any() else np.nan for image in images)
        first = moments.ledger.steps[0][1] if moments.ledger.steps else 0
        self._rows += ((first, moments.n_sets, *means),)

    def steps(self, like: CCDData) -> Steps | None:
        """Return the kept results, with the unit and header of the whole recording's image."""
        if not self._planes:
            return None
        image, variance, mask, coherent, field = map(np.array, zip(*self._planes, strict=True))
        meta = like.meta.copy()
        meta["CDISPROD"] = "steps"
        cube = CCDData(image, VarianceUncertainty(variance), mask, unit=like.unit, meta=meta)
        names = ("first_set", "sets", "unprobed", "coherent", "incoherent", "probe")
        table = QTable(rows=self._rows, names=names, units=dict.fromkeys(names[2:], like.unit))
        return Steps(with_unit_card(cube), coherent * like.unit, field * like.unit**0.5, table)
