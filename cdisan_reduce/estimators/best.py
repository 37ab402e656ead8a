"""The best estimate of a recording, with the corrections that its kind allows."""

from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ..moments.moments import WEIGHTED, Moments
from ..moments.sums import table
from . import corrected
from .least_squares import each_probe, misfit_variance
from .paper import Estimate, equation, paper_estimate
from .phases import starting_phases
from .variance import box_mean

_PRECISION = 1e-6  # of the probes' intensity: no image of frames in single precision is better
_MARGIN = 1.5  # on a variance that is pooled over a patch, for that of one of its pixels
_MOST_VARIANCE = 100  # times a step's typical one: more comes from dividing by its own noisy probes


def weighted_step(moments: Moments, plain: Estimate, best: Estimate) -> Moments:
    """Return a step's moments with a copy of its sums, weighted by the precision of its image.

    The early steps of a control loop can be a thousand times as noisy as the last. The weight is
    one number for the frame, so that a planet comes out as bright as it is. `plain` and `best` are
    the step's own estimates, by the paper's equations and with corrections.
    """
    n, probe = moments.sums["n"], np.nan_to_num(each_probe(moments, "s#").mean(axis=0))
    good = ~best.mask if not best.mask.all() else probe >= np.quantile(probe, 0.9)
    known = best.variance[good & np.isfinite(best.variance)]
    typical = max(np.median(known) if len(known) else 0, (_PRECISION * probe[good].mean()) ** 2)
    variance = np.fmin(best.variance, _MOST_VARIANCE * typical)
    sums = {
        name: moments.sums[name]
        for name in table(len(moments.probes), moments.has_halves, False).windowed
    }
    sums["correction"] = np.where(best.mask | plain.mask, 0, best.image - plain.image) * n
    systematic = cast(float, best.cards.get("SYSFAC", (1.0,))[0])
    weight = 1 / (typical * systematic**2 * moments.n_sets)
    sums["variance"] = weight * n**2 * variance
    applied = str(best.cards.get("CORRECTS", ("none",))[0]).split(",")
    corrections = tuple(name for name in applied if name != "none")
    report = {"weight": float(weight * moments.n_sets), "cards": best.cards, "notes": best.notes}
    return replace(
        moments,
        sums=moments.sums | {WEIGHTED + name: weight * each for name, each in sums.items()},
        ledger=replace(moments.ledger, corrections=corrections, report=report),
    )


def _of_steps(moments: Moments, probed: NDArray[np.bool_]) -> Estimate:
    plain = paper_estimate(moments, probed, moments.has_halves)
    applied = sorted(moments.ledger.corrections) if WEIGHTED + "n" in moments.sums else None
    skipped = [name for name in corrected.CORRECTIONS if name not in (applied or ())]
    if applied is None:
        return replace(plain, cards=_cards([], [*skipped, "weights"]))
    sums = {
        name.removeprefix(WEIGHTED): each
        for name, each in moments.sums.items()
        if name.startswith(WEIGHTED)
    }
    weighted = replace(moments, sums=sums)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        image = equation(weighted, moments.has_halves)[0] + weighted.mean("correction")
        variance = weighted.mean("variance") / sums["n"]
        phases = starting_phases(moments, probed)[0]
        # Steps too faint to be solved alone overstate theirs, and the plain mean is no better.
        bound = box_mean(plain.variance, ~plain.mask, 7) + misfit_variance(moments, probed, None)
        variance = np.fmin(variance, _MARGIN * bound)
    mask = plain.mask | ~np.isfinite(image + variance)
    report = moments.ledger.report
    cards = {name: tuple(card) for name, card in report["cards"].items()}
    return Estimate(
        image=image,
        variance=variance,
        mask=mask,
        cards=cards | _cards(["weights", *applied], skipped),
        notes=[f"Of the step that counts most: {note}" for note in report["notes"]],
        phases=phases,
    )


def _cards(applied: list[str], skipped: list[str]) -> dict[str, tuple[object, str]]:
    return {
        "CORRECTS": (",".join(applied) or "none", "corrections applied"),
        "SKIPPED": (",".join(skipped) or "none", "corrections that did not apply"),
    }


def best_estimate(
    moments: Moments, probed: NDArray[np.bool_], plain: Estimate | None = None
) -> Estimate | None:
    """Return the estimate for ``ip_corrected``, or None if the pass was made without it.

    `plain` is the best of the paper's estimates, if it is at hand.
    """
    if not moments.corrected:
        return None
    if len(moments.ledger.steps) > 1:
        return _of_steps(moments, probed)
    return corrected.estimate(moments, probed, plain)
