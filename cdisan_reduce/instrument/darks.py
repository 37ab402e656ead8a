"""The dark under some frames, from darks of their own exposure time or of others."""

from collections.abc import Iterable, Sequence

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..io.cards import same_exposure
from .readout import Readout
from .stacks import Frames, Notes, average, fitting

# Up to twice the frames' exposure, a dark leaves no pixel further from zero than no dark would.
_LONGEST_UNSCALED = 2.0
# A line through two darks multiplies their noise by about its weights, hence this limit.
_LARGEST_WEIGHT = 10.0


def serves(time: float | None, wanted: float | None) -> float | None:
    """Return the exposure that a dark of `time` stands for: `wanted`, unless it clearly differs."""
    return wanted if time is None or (wanted is not None and same_exposure(time, wanted)) else time


def dark_weights(
    times: Iterable[float | None], wanted: float | None, *, science: bool
) -> dict[float | None, float]:
    """Return the exposure times whose darks make the dark for `wanted`, and the weight of each.

    Flats and PSFs are bright, so any dark is better for them than none. For `science` frames a
    single dark that is much longer is not, because its hot pixels would leave holes.
    """
    found = {serves(time, wanted) for time in times}
    if wanted in found:
        return {wanted: 1.0}
    known = sorted(time for time in found if time is not None)
    if wanted is None or not known:
        return dict.fromkeys(known, 1.0) if len(known) == 1 else {}
    short, long = known[0], known[-1]
    if short < long and abs(share := (wanted - short) / (long - short)) <= _LARGEST_WEIGHT:
        return {short: 1 - share, long: share}
    nearest = min(known, key=lambda time: abs(time - wanted))
    return {} if science and nearest > _LONGEST_UNSCALED * wanted else {nearest: 1.0}


class Darks:
    """The darks at hand, of any exposure times. Each is read when it is first needed."""

    def __init__(
        self, stack: Sequence[Frames], science: Readout, unit: u.UnitBase | None, notes: Notes
    ):
        self.stack, self.science, self.unit, self.notes = stack, science, unit, notes
        self._means: dict[tuple[Frames, ...], NDArray] = {}

    def _mean(self, stack: tuple[Frames, ...]) -> NDArray:
        if stack not in self._means:
            self._means[stack] = average(stack, self.unit)
        return self._means[stack]

    def under(self, frames: Readout, what: str = "frames") -> NDArray | None:
        """Return the dark for the science frames, or for a flat or PSF named `what`, or None."""
        science = what == "frames"
        wanted = self.science.exposure if frames.exposure is None else frames.exposure
        stack = [dark for dark in self.stack if not dark.readout.mismatch(frames, "dark")]
        if science and self.stack:
            stack = fitting(self.stack, frames, self.notes)
        times = [serves(dark.readout.exposure, wanted) for dark in stack]
        weights = dark_weights(times, wanted, science=science)
        listed = ", ".join(f"{time:g} s" for time in sorted(set(times) - {None}))  # type: ignore[type-var]
        if science and stack and not weights and wanted is None:
            raise InputError(
                f"the darks differ in exposure time ({listed}), and the frames state none",
                "Give only the darks that match the frames",
            )
        if stack and wanted is not None and wanted not in weights:
            self.notes.add(
                f"No dark ({listed}) has the exposure time of the {what}, {wanted:g} s. "
                + _OUTCOMES[len(weights)].format(*weights)
            )
        parts = (
            weight * self._mean(tuple(d for d, t in zip(stack, times, strict=True) if t == time))
            for time, weight in weights.items()
        )
        return np.sum(list(parts), axis=0) if weights else None


_REMEDY = "Give a matching dark, or add a bias or a dark of a second exposure time."
_OUTCOMES = (
    f"None was subtracted, because its hot pixels would leave holes. {_REMEDY}",
    "That of {:g} s was subtracted unscaled, as its bias cannot be told from its dark current, so "
    f"the difference in dark current remains. {_REMEDY}",
    "One was worked out from those of {:g} s and {:g} s.",
)
