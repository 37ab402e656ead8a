"""How a camera's frame lies on the sky, as the table ``[orientation]`` of its preset states it."""

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, Literal

from ..io.cards import number, value

_MJD_ZERO = datetime.date(1858, 11, 17)
# Beyond two turns, a card holds a placeholder such as -999 and no angle.
_LARGEST_ANGLE = 720.0


@dataclass(frozen=True, kw_only=True)
class Orientation:
    """One way in which a camera's frame lies on the sky.

    Undo the mirroring, and turn the frame counter-clockwise by `offset`, the sum over `cards`, and
    in pupil tracking the parallactic angle. Then north is up and east is left.

    Attributes
    ----------
    tracking : {"pupil", "field"}
        What stands still on the detector. In pupil tracking the sky turns.
    offset : float or None
        The constant part in degrees, or None if north is not known.
    cards : mapping
        Cards in degrees, each with the factor by which it is added.
    usual : mapping
        The values of those of `cards` that a header may lack.
    modulo : float or None
        The sum over `cards` is the nearest to zero of those that differ by this many degrees.
    mirrored : {"x", "y", None}
        The axis that runs backwards.
    when : mapping
        Cards, each with the patterns of which it must match one. An absent card matches ``""``.
    since, before : datetime.date or None
        The first UTC day on which this holds, and the first on which it no longer does.
    site : pair of float, or None
        The observatory's east longitude and latitude in degrees, to work parallactic angles out.
    precess : bool
        Whether the camera's own pipeline, and so `offset`, allows for precession in those angles.

    Examples
    --------
    >>> rotator = Orientation(tracking="field", offset=-0.25, cards={"ROTPOSN": 1, "INSTANGL": -1})
    >>> rotator.offset_in({"ROTPOSN": 30.5, "INSTANGL": 0.5})
    29.75
    """

    tracking: Literal["pupil", "field"]
    offset: float | None = None
    cards: Mapping[str, float] = field(default_factory=dict)
    usual: Mapping[str, float] = field(default_factory=dict)
    modulo: float | None = None
    mirrored: Literal["x", "y"] | None = None
    when: Mapping[str, Iterable[str]] = field(default_factory=dict)
    since: datetime.date | None = None
    before: datetime.date | None = None
    site: tuple[float, float] | None = None
    precess: bool = True

    def offset_in(self, header: Any) -> float | None:
        """Return the degrees to add to the parallactic angle, or None if they are not known."""
        total = 0.0
        for name, factor in self.cards.items():
            angle = number(header, name)
            if angle is None or abs(angle) > _LARGEST_ANGLE:
                angle = self.usual.get(name)
            if angle is None:
                return None
            total += factor * angle
        if self.modulo:
            total = math.remainder(total, self.modulo)
        return None if self.offset is None else self.offset + total

    def holds(self, header: Any, mjd: float | None) -> bool:
        """Tell whether this is how a file was taken, and its header has the cards to say so."""
        if self.since and (mjd is None or mjd < (self.since - _MJD_ZERO).days):
            return False
        if self.before and (mjd is None or mjd >= (self.before - _MJD_ZERO).days):
            return False
        if self.offset is not None and self.offset_in(header) is None:
            return False
        return all(
            any(fnmatchcase(_as_text(value(header, name)), each.lower()) for each in patterns)
            for name, patterns in self.when.items()
        )

    def formula(self) -> str:
        """Spell the offset out, such as ``-0.262 + ROTPOSN - INSTANGL``."""
        terms = (
            f"{'-' if factor < 0 else '+'} {'' if abs(factor) == 1 else f'{abs(factor):g} '}{name}"
            for name, factor in self.cards.items()
        )
        return " ".join([f"{self.offset:g}", *terms])


def _as_text(card: Any) -> str:
    if card is None:
        return ""
    return f"{card:g}" if isinstance(card, float) else str(card).lower()


def orientations_of(preset: Mapping[str, Any]) -> tuple[Orientation, ...]:
    """Return a preset's ``[[orientation.case]]`` tables, each on top of ``[orientation]``."""
    shared = dict(preset.get("orientation", {}))
    cases = shared.pop("case", [])
    return tuple(
        Orientation(**shared | case | {"when": shared.get("when", {}) | case.get("when", {})})
        for case in cases
    )


def orientation_for(
    cases: Iterable[Orientation], header: Any, mjd: float | None
) -> Orientation | None:
    """Return the first of a camera's orientations that holds for a file, or None."""
    return next((case for case in cases if case.holds(header, mjd)), None)
