"""Numbers as a reader wants them: with no more digits than they deserve."""

import math
from typing import Any

ABSENT = "\N{EN DASH}"

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLAIN_EXPONENTS = range(-3, 5)  # Numbers from 0.001 to 99,999 need no power of ten.
_THIN = "\N{NARROW NO-BREAK SPACE}"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _exponent(value: float, digits: int) -> int:
    """Return the power of ten of a number's first digit, after rounding it to `digits`."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _times_ten(exponent: int) -> str:
    return f"{_THIN}\N{MULTIPLICATION SIGN}{_THIN}10{str(exponent).translate(_RAISED)}"


def fixed(value: Any, decimals: int = 0) -> str:
    """Write a number with some `decimals`; a negative count rounds to tens or hundreds."""
    if not _is_number(value):
        return ABSENT
    return f"{round(value, decimals):z,.{max(decimals, 0)}f}".replace("-", "\N{MINUS SIGN}")


def figure(value: Any, digits: int = 2, *, trim: bool = False) -> str:
    """Write a number with some significant `digits`, without its last zeros if `trim` is true."""
    if not _is_number(value) or value == 0:
        return fixed(value)
    exponent = _exponent(value, digits)
    power = 0 if exponent in _PLAIN_EXPONENTS else exponent
    text = fixed(value / 10.0**power, digits - 1 - exponent + power)
    if trim and "." in text:
        text = text.rstrip("0").rstrip(".")
    return text + _times_ten(power) if power else text


def measured(value: Any, error: Any) -> str:
    """Write a value and its error, both rounded where the error makes further digits idle.

    An error keeps two digits if it begins with 1 or 2, and otherwise one.
    """
    if not (_is_number(value) and _is_number(error) and error > 0):
        return figure(value, 3)
    digits = 2 if f"{error:.1e}"[0] in "12" else 1
    last = _exponent(error, digits) - digits + 1
    exponent = _exponent(max(abs(value), error), 3)
    power = 0 if exponent in _PLAIN_EXPONENTS else exponent
    pair = " ± ".join(fixed(each / 10.0**power, power - last) for each in (value, error))
    return f"({pair}){_times_ten(power)}" if power else pair


def percent(share: Any) -> str:
    """Write a share in per cent."""
    return f"{fixed(100 * share, 1)}%" if _is_number(share) else ABSENT


def time_unit(seconds: float) -> tuple[float, str]:
    """Return the size and name of the largest unit of time of which there are two or more."""
    return (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")


def duration(seconds: Any) -> str:
    """Write a length of time in the unit that suits it."""
    if not seconds:
        return ABSENT
    size, unit = time_unit(seconds) if seconds >= 0.1 else (1e-3, "ms")
    return f"{figure(seconds / size, 3, trim=True)}\N{NO-BREAK SPACE}{unit}"
