"""How a camera's frame lies on the sky, as the table ``[orientation]`` of its preset states it."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal, NamedTuple

from ..io.cards import Cards, angle_card, date_and_time, meets, number, start_mjd, value
from .cameras import preset_tables

_MJD_ZERO = datetime.date(1858, 11, 17)
_END = Cards(date=("DATE-END", "ESO DET FRAM UTC"), time=(), mjd=("MJD-END",))


@dataclass(frozen=True, kw_only=True, eq=False)
class Orientation:
    """One way in which a camera's frame lies on the sky.

    Undo the mirroring, and turn the frame counter-clockwise by `offset`, the sum over `cards`, and
    in pupil tracking the parallactic angle. Then north is up and east is left.

    Attributes
    ----------
    tracking : {"pupil", "field", "neither"}
        What stands still on the detector. With neither, the cards do not tell where north is.
    offset : float
        The constant part in degrees.
    cards : mapping
        Cards in degrees, each with the factor by which it is added.
    usual : mapping
        The values of those of `cards` that a header may lack.
    modulo : float or None
        The sum over `cards` is the nearest to zero of those that differ by this many degrees.
    mirrored : {"x", "y", None}
        The axis that runs backwards.
    when : mapping
        Conditions on cards, as in the presets' rules.
    since, before : datetime.date or None
        The first UTC day on which this holds, and the first on which it no longer does.
    site : pair of float, or None
        The observatory's east longitude and latitude in degrees, to work parallactic angles out.
    star : pair of str, or None
        Cards with the star's place as the numbers hhmmss.s and ddmmss.s. Where a header has them,
        the camera's own pipeline works the angles out, and does not read them.
    precess : bool
        Whether that pipeline, and so `offset`, allows for precession in those angles.
    warning : str or None
        What the user should know before trusting this.

    Examples
    --------
    >>> rotator = Orientation(tracking="field", cards={"ROTPOSN": 1, "INSTANGL": -1})
    >>> rotator.sum_in({"ROTPOSN": 30.5, "INSTANGL": 0.5})
    30.0
    """

    tracking: Literal["pupil", "field", "neither"]
    offset: float = 0.0
    cards: Mapping[str, float] = field(default_factory=dict)
    usual: Mapping[str, float] = field(default_factory=dict)
    modulo: float | None = None
    mirrored: Literal["x", "y"] | None = None
    when: Mapping[str, Any] = field(default_factory=dict)
    since: datetime.date | None = None
    before: datetime.date | None = None
    site: tuple[float, float] | None = None
    star: tuple[str, str] | None = None
    precess: bool = True
    warning: str | None = None

    def sum_in(self, header: Any) -> float | None:
        """Return the sum over `cards` in degrees, or None if a header lacks one of them."""
        total = 0.0
        for name, factor in self.cards.items():
            if (angle := angle_card(header, [name])) is None:
                angle = self.usual.get(name)
            if angle is None:
                return None
            total += factor * angle
        return math.remainder(total, self.modulo) if self.modulo else total

    def holds_on(self, mjd: float | None) -> bool:
        """Tell whether a time lies between the dates. An unknown one does only if there is none."""
        if mjd is None:
            return not (self.since or self.before)
        day = _MJD_ZERO.toordinal() + mjd
        first, stop = self.since or datetime.date.min, self.before or datetime.date.max
        return first.toordinal() <= day < stop.toordinal()

    def star_in(self, header: Any) -> tuple[float, float] | None:
        """Return the RA and Dec of the cards `star` in degrees, or None."""
        ra, dec = (number(header, name) for name in self.star or ("", ""))
        return None if ra is None or dec is None else (15 * _unpacked(ra), _unpacked(dec))

    def formula(self) -> str:
        """Spell the offset out, such as ``-0.262 + ROTPOSN - INSTANGL``."""
        terms = (
            f"{'-' if factor < 0 else '+'} {'' if abs(factor) == 1 else f'{abs(factor):g} '}{name}"
            for name, factor in self.cards.items()
        )
        return " ".join([f"{self.offset:g}", *terms])

    def describe(self) -> str:
        """Say what turns the frames north up."""
        if self.tracking == "neither":
            return "north is not known"
        turn = f"{'parallactic angle + ' if self.tracking == 'pupil' else ''}{self.formula()}"
        return turn.replace("+ -", "- ") + (
            f", mirrored in {self.mirrored}" if self.mirrored else ""
        )


def _unpacked(packed: float) -> float:
    """Read a number whose digits are ddmmss.s."""
    whole, rest = divmod(abs(packed), 10000)
    minutes, seconds = divmod(rest, 100)
    return math.copysign(whole + minutes / 60 + seconds / 3600, packed)


@cache
def orientations_of(preset: str) -> tuple[Orientation, ...]:
    """Return a preset's ``[[orientation.case]]`` tables, each on top of ``[orientation]``."""
    shared = dict(preset_tables(preset).get("orientation", {})) if preset else {}
    cases = shared.pop("case", [])
    return tuple(
        Orientation(**shared | case | {"when": shared.get("when", {}) | case.get("when", {})})
        for case in cases
    )


class Pose(NamedTuple):
    """What one header says of the camera's place on the sky, but for the parallactic angle.

    Attributes
    ----------
    case : Orientation or None
        The first of its preset's that holds.
    angle : float or None
        The sum over that case's cards. Without a case, the rotation of the header's own WCS.
    end : float or None
        When the file ended (MJD), if angles may have to be worked out from the times.
    """

    case: Orientation | None = None
    angle: float | None = None
    end: float | None = None


NO_POSE = Pose()


def _rotation_of_wcs(header: Any) -> float | None:
    """Return the position angle of +y that the WCS cards give, without the cost of a WCS."""
    if not str(value(header, "CTYPE1")).startswith("RA--"):
        return None
    east, north = number(header, "CD1_2"), number(header, "CD2_2")
    if east is None and north is None:
        dx, dy = number(header, "CDELT1") or 1.0, number(header, "CDELT2") or 1.0
        skew, along = number(header, "PC1_2"), number(header, "PC2_2")
        if skew is None and along is None:
            turn = math.radians(number(header, "CROTA2") or 0)
            east, north = -dy * math.sin(turn), dy * math.cos(turn)
        else:
            east, north = dx * (skew or 0), dy * (1 if along is None else along)
    return math.degrees(math.atan2(east or 0, north or 0))


def pose_of(header: Any, cards: Cards) -> Pose:
    """Read how a file's frames lie on the sky."""
    if cases := orientations_of(cards.preset):
        mjd = start_mjd(header, cards) or date_and_time(header, cards)[0]
        for case in cases:
            holds = case.holds_on(mjd) and meets(header, case.when)
            if holds and (angle := case.sum_in(header)) is not None:
                return Pose(case, angle, start_mjd(header, _END) if case.site else None)
    return Pose(angle=_rotation_of_wcs(header))
