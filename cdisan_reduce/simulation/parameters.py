"""The parameters of the simulator, the probe design and the planner.

One entry gives a parameter's flag, help, unit and range. The module imports nothing heavy,
because ``--help`` reads it.
"""

import inspect
import math
import operator
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import wraps
from numbers import Real
from typing import Any, TypeVar

from ..errors import InputError
from ..tags import MOST_PAIRS

Function = TypeVar("Function", bound=Callable)

_LIMITS = {"above": "gt", "at_least": "ge", "below": "lt", "at_most": "le"}


@dataclass(frozen=True)
class Number:
    """A numerical parameter, with its unit and the values that it may take.

    Attributes
    ----------
    symbol : str
        What stands for the value in the help. A single letter is the paper's, and is a flag too.
    help : str
        The flag's help, which ends with the default in brackets.
    unit : str
        The unit of a plain number. A Quantity is converted to it.
    card : str
        The header card that records the value in simulated frames.
    whole : bool
        Whether the value must be a whole number.
    length : int, optional
        How many numbers the parameter holds. None allows any number of them.
    above, at_least, below, at_most : float, optional
        The range. Very wide limits only keep the arithmetic finite.
    """

    symbol: str = ""
    help: str = ""
    unit: str = ""
    _: KW_ONLY
    card: str = ""
    whole: bool = False
    length: int | None = 1
    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None

    def check(self, name: str, value: Any) -> Any:
        """Return `value` as plain numbers in our unit, or raise an `InputError` about `name`."""
        if self.length == 1:
            return self._check_one(name, value)
        try:
            items = tuple(value)
        except TypeError:
            items = (value,)
        if self.length not in (None, len(items)):
            raise InputError(f"{name} is {value!r}", f"Give {self.length} numbers")
        return tuple(self._check_one(name, item) for item in items)

    def _check_one(self, name: str, value: Any) -> float:
        if hasattr(value, "to_value"):
            try:
                value = value.to_value(self.unit if str(value.unit) else "")
            except (TypeError, ValueError):
                remedy = f"Give it in {self.unit}" if self.unit else "Give it without a unit"
                raise InputError(f"{name} is {value}", remedy) from None
        limits = {word: limit for word in _LIMITS if (limit := getattr(self, word)) is not None}
        if not isinstance(value, Real):
            raise InputError(f"{name} is {value!r}", "Give a number")
        inside = all(getattr(operator, _LIMITS[word])(value, at) for word, at in limits.items())
        if inside and math.isfinite(value) and not (self.whole and value % 1):
            return int(value) if self.whole else float(value)  # type: ignore[call-overload]
        wanted = " and ".join(f"{word.replace('_', ' ')} {at:g}" for word, at in limits.items())
        remedy = f"Give a {'whole' if self.whole else 'finite'} number {wanted}"
        raise InputError(f"{name} is {float(value):g}", remedy.strip())


def _count(symbol: str, help: str, at_most: float | None, at_least: int = 1, **more: Any) -> Number:
    return Number(symbol, help, whole=True, at_least=at_least, at_most=at_most, **more)


def _share(help: str, **more: Any) -> Number:
    return Number("SHARE", help, at_most=1, **(more or {"at_least": 0}))


def _contrast(symbol: str, help: str) -> Number:
    return Number(symbol, help, at_least=1e-20, below=1)


def _t0(help: str) -> Number:
    return Number("SECONDS", help, "s", at_least=1e-6, at_most=1e7)


def _flaw(
    card: str, symbol: str, help: str, at_most: float, unit: str = "", at_least: float = 0
) -> Number:
    return Number(symbol, help, unit, card=card, at_least=at_least, at_most=at_most)


def check_all(parameters: dict[str, Number], values: dict[str, Any]) -> dict[str, Any]:
    """Return the checked value of each of `parameters` that `values` holds."""
    return {k: parameters[k].check(f"`{k}`", v) for k, v in values.items() if k in parameters}


def checked(parameters: dict[str, Number]) -> Callable[[Function], Function]:
    """Make a function check its arguments. None passes where it is the default."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)

        @wraps(function)
        def door(*args: Any, **keywords: Any) -> Any:
            given = signature.bind(*args, **keywords).arguments
            changed = {k: v for k, v in given.items() if v is not signature.parameters[k].default}
            return function(**given | check_all(parameters, changed))

        return door

    return decorate


PAIRS = {
    "pairs": _count(
        "COUNT", "pairs of probes (two, or one for each phase)", MOST_PAIRS, at_least=2
    ),
    "probe_phases": Number("DEG,...", "of the pairs (evenly spaced)", "deg", length=None),
}
SCENE = {
    **PAIRS,
    "contrast": _contrast("C", "raw contrast (1e-5)"),
    "flux": Number("P", "photons in a pixel at contrast C, in t0 (100)", "ph", at_least=1e-10),
    "sets_per_t0": _count("M", "sets in t0 (2)", 1e6),
    "intervals": _count("N", "length of the observation, in t0 (100)", 1e12),
    "amplitude": Number("A", "probe amplitude over the noise's (2)", above=0, at_most=1e6),
    "read_noise": Number("R", "read noise (0.1)", "electron", at_least=0, at_most=1e9),
    "theta": Number("DEG", "the probes are 90 + DEG degrees apart (0)", "deg", above=-90, below=90),
    "seed": _count("SEED", "seed of the random draws (0)", 1e18, at_least=0),
    "correlation": _share("correlation of the speckle field across t0 (0)"),
    "static": _share("share of the speckles that never changes (0)"),
    "jitter": _share("relative rms of the probes' amplitude (0)"),
    "probed_exposure": _share("probed frames' exposure over the unprobed ones' (1)", above=0),
    "shape": _count("NXxNY", "size of a frame (100x50)", 2048, at_least=2, length=2, unit="pix"),
    "regions": Number("B,...", "strips' contrast over C (100,10,1,0.1,0.01)", above=0, length=None),
    "sampling": Number("PIXELS", "pixels per lambda/D (2)", "pix", at_least=2, at_most=64),
    "t0": _t0("the speckles' time constant (0.036)"),
}
OPTICS = {
    "center": Number("X,Y", "the star's pixel (the middle of the frame)", "pix", length=2),
    "probed": Number("INNER,OUTER", "the probed region, in lambda/D", at_least=0, length=2),
    "probe_offset": Number("X,Y", "of the probes, in D", at_least=-0.5, at_most=0.5, length=2),
}
FLAWS = {
    "pixel_width": _flaw("SIMPIXEL", "PIXELS", "width over which a pixel averages (0)", 2, "pix"),
    "bandwidth": _flaw("SIMBAND", "SHARE", "filter width over wavelength (0)", 0.5),
    "wind": _flaw("SIMWIND", "SPEED", "pupil diameters blown by in a set (0)", 1),
    "lag": _flaw("SIMLAG", "FRAMES", "frames by which the mirror is late (0)", 1, at_least=-1),
    "rolling_shutter": _flaw("SIMROLL", "FRAMES", "further lag of the top row (0)", 1, at_least=-1),
    "settling": _flaw("SIMSETTL", "FRAMES", "the mirror's time constant in frames (0)", 10),
    "starlight": _flaw("SIMSTAR", "RMS", "relative rms of the star's brightness (0)", 1),
    "starlight_sets": _flaw("SIMSTART", "SETS", "sets in which it changes (50)", 1e9, at_least=0.1),
    "em_gain": _flaw("EMGAIN", "GAIN", "mean gain of an EMCCD's register (1)", 1e5, at_least=1),
}
WRITING = {
    "frames_per_file": _count("COUNT", "the most frames in a file (1000)", None),
    "threads": _count("COUNT", "threads (one a core)", 1024),
}
PROBES = {
    "contrast": _contrast("CONTRAST", "the probes' intensity over the star's peak"),
    **PAIRS,
    "argument": Number("DEG", "the argument of the first of two probes (45)", "deg"),
    "inner": Number("EDGE", "the region's least abs(x), in lambda/D (1)", at_least=0.5),
    "outer": Number("RADIUS", "its radius (10)", above=0.5, at_most=100),
    "height": Number("HEIGHT", "its greatest abs(y)", above=0),
    "angle": Number("DEG", "turn it counter-clockwise (0)", "deg"),
    "diameter": Number("PIXELS", "D in the pupil's image (its open extent)", "pix", at_least=8),
    "offset": Number("X,Y", "the shapes' centre, in D", at_least=-0.5, at_most=0.5, length=2),
    "sampling": Number("PIXELS", "pixels per lambda/D (2)", "pix", at_least=0.5, at_most=64),
    "shape": _count("NXxNY", "size of a detector frame", 4096, length=2, unit="pix"),
    "center": Number("X,Y", "the star's pixel (NX // 2, NY // 2)", "pix", length=2),
    "rotation": Number("DEG", "of the image on the detector, counter-clockwise (0)", "deg"),
}
PLAN = {
    "contrast": _contrast("C", "the raw contrast where the planet is"),
    "planet": _contrast("CONTRAST", "the planet's contrast"),
    "t0": _t0("the speckles' time constant"),
    "flux": Number("P", "speckle photons in a pixel in t0", "ph", at_least=1e-10, at_most=1e20),
    "read_noise": Number("R", "read noise (0)", "electron", at_least=0, at_most=1e9),
    "snr": Number("RATIO", "the signal-to-noise ratio wanted (5)", at_least=1e-3, at_most=1e6),
    "sets_per_t0": _count("M", "fix M, the sets in t0", 200),
    "amplitude": Number("A", "fix A, the probes' amplitude", at_least=0.01, at_most=100),
    **PAIRS,
    "sampling": Number("PIXELS", "pixels per lambda/D, for their floor", "pix", at_least=2),
    "separation": Number("RADIUS", "the planet's, in lambda/D, for the band's floor", above=0),
    "bandwidth": _share("the filter's width over its wavelength (0.02)", above=0),
    "max_frame_rate": Number("HZ", "of the camera and the mirror", "Hz", above=0),
    "shape": _count("NXxNY", "size of a frame (128x128)", None, length=2, unit="pix"),
}
STAR = {
    "magnitude": Number("MAG", "the star's magnitude", "mag", at_least=-30, at_most=40),
    "aperture": Number("METRES", "the telescope's diameter", "m", above=0, at_most=1e4),
    "efficiency": _share("of the photons that is detected (0.2)", above=0),
    "pixel_share": _share("of the PSF in its peak pixel (0.25)", above=0),
}
