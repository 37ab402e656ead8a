"""The unit of the frames: values converted to it, and the electrons in it."""

from typing import Any

import astropy.units as u

from ..errors import InputError

_SYNONYMS = {u.ct: u.adu, u.DN: u.adu, u.ph: u.electron}


def plain_unit(unit: u.UnitBase) -> u.UnitBase:
    """Write counts and DN as adu, and detected photons as electrons."""
    parts = unit.decompose()
    return u.CompositeUnit(parts.scale, [_SYNONYMS.get(b, b) for b in parts.bases], parts.powers)


def in_frame_unit(given: Any, frames: u.UnitBase | None, what: str, path: Any = None) -> float:
    """Convert a Quantity to the frames' unit. If either has no unit, they are taken to agree."""
    given = u.Quantity(given)
    if frames is None or given.unit == u.one:
        return float(given.value)
    try:
        return float(plain_unit(given.unit).to(plain_unit(frames), given.value))
    except u.UnitsError:
        raise InputError(
            f"the {what} is in {given.unit} and the frames are in {str(frames) or 'contrast'}",
            f"Give the {what} in the frames' unit",
            path,
        ) from None


def electrons_per_unit(
    gain: Any, per_count: float | None, unit: u.UnitBase, exposure: float | None
) -> float | None:
    """Return the electrons in one frame for each `unit` of its values, if that is known.

    A `gain` that is a plain number is that already. A Quantity may be either way up. Without
    one, the electrons `per_count` that the header gives are used.
    """
    if gain is not None and u.Quantity(gain).unit == u.one:
        return float(gain)
    one = 1 * plain_unit(unit)
    if exposure and (1 / u.s).unit.is_equivalent((one.unit / u.adu, one.unit / u.electron)):
        one = one * exposure * u.s
    if gain is None:
        if one.unit.is_equivalent(u.electron):
            return float(one.to_value(u.electron))
        return per_count and per_count * float(one.value)
    factor = gain.value * plain_unit(gain.unit)
    for electrons in (one * factor, one / factor, plain_unit(unit) * factor, one):
        if electrons.unit.is_equivalent(u.electron):
            return float(electrons.to_value(u.electron))
    raise InputError(
        f"`gain` is in {gain.unit}, and the frames are in {str(unit) or 'contrast'}",
        "Give the electrons for each unit of the frames",
    )
