"""Checks of the numbers that the simulator, the probe design and the planner are given."""

import math
from numbers import Integral, Real
from typing import Any

from ..errors import InputError


def number(
    name: str,
    value: object,
    *,
    unit: str = "",
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a float, or raise `InputError` unless it is finite and within bounds.

    A Quantity is converted to `unit`.
    """
    if hasattr(value, "to_value"):
        try:
            value = value.to_value(unit)
        except ValueError:
            raise InputError(f"{name} is {value}", f"Give it in {unit or 'no unit'}") from None
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    if (
        isinstance(value, Real)
        and math.isfinite(value := float(value))
        and (above is None or value > above)
        and (at_least is None or value >= at_least)
        and (below is None or value < below)
        and (at_most is None or value <= at_most)
    ):
        return float(value)
    wanted = " and ".join(
        f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None
    )
    shown = f"{value:g}" if isinstance(value, float) else repr(value)
    raise InputError(f"{name} is {shown}", f"Give a finite number {wanted}".strip())


def count(name: str, value: object, *, at_least: int = 1, at_most: float | None = None) -> int:
    """Return `value` as an int, or raise `InputError` unless it is whole and within bounds."""
    checked = number(name, value, at_least=at_least, at_most=at_most)
    if not checked.is_integer():
        raise InputError(f"{name} is {value}", "Give a whole number")
    return int(value if isinstance(value, Integral) else checked)


def pair(name: str, value: Any, **bounds: Any) -> tuple[float, float]:
    """Return two numbers, each checked as by `number`."""
    try:
        first, second = value
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}", "Give two numbers") from None
    return number(name, first, **bounds), number(name, second, **bounds)
