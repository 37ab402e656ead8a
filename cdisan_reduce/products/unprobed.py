"""Why a recording has no usable pixel."""

import numpy as np

from .. import dq
from ..errors import InputError
from ..estimators.least_squares import each_probe
from ..moments.moments import Moments

_SIGMAS = 5.0  # of a probe's mean over the frame


def _diagnosis(moments: Moments) -> tuple[str, str]:
    usable = moments.flags & dq.DO_NOT_USE == 0
    if not usable.any():
        return (
            "the calibration rules them all out",
            "Check `bad_pixels` (0 marks a good pixel), `flat` and `dark`",
        )
    if not (usable := usable & (moments.sums["n"] > 0)).any():
        why = "saturated" if (moments.flags & dq.SATURATED).any() else "blank"
        return f"each is {why} in some frame of every set", "Check the frames, and `saturation`"
    added = each_probe(moments, "s#")[:, usable]
    rounding = 1e-9 * np.abs(moments.mean("i0")[usable]).mean()
    limit = np.maximum(_SIGMAS * added.std(axis=1) / np.sqrt(usable.sum()), rounding)
    if (added.mean(axis=1) < -limit).any():
        return (
            "the probed frames are fainter than the unprobed ones, although probes only add light",
            "Check `sequence` and `start`; and if the states differ in exposure time or gain, "
            "that their cards say so",
        )
    unseen = [
        x for x, seen in zip(moments.probes, added.mean(axis=1) > limit, strict=True) if not seen
    ]
    if len(unseen) == len(added):
        return (
            "the probes add no light, as in darks or with a mirror that did not move",
            "Check that these are the science frames, that the mirror was probing, and `sequence`",
        )
    if len(added) - len(unseen) < 2:
        return (
            f"probe {' and '.join(unseen)} adds no light, and the field needs two",
            "Check the mirror's shapes, and `sequence`",
        )
    return (
        "the probes show in the frame as a whole, but in no single pixel",
        "They may be too faint for so few sets. If their amplitude changes between steps, give "
        "`probe_steps`; if their phases are given as maps, check those",
    )


def all_masked(moments: Moments) -> InputError:
    """Return the error for moments whose image has every pixel masked, with the likely cause."""
    cause, remedy = _diagnosis(moments)
    return InputError(f"every pixel is masked: {cause}", remedy)
