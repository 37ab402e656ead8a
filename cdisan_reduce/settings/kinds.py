"""The kinds of value that options take, and the one check that every value passes."""

import dataclasses
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from ..bands import parse_windows
from ..errors import InputError
from ..tags import parse_cycle

_LARGEST = 1e300  # Bounds on a number also rule out NaN and infinity.
ANY_UNIT = "any"

Number = Annotated[float, Meta(ge=-_LARGEST, le=_LARGEST)]
Positive = Annotated[float, Meta(gt=0, le=_LARGEST)]
Text = Annotated[str, Meta(pattern=r"^[^\x00]*[^\s\x00][^\x00]*$")]
Texts = Annotated[list[Text], Meta(min_length=1)]


class EachBand(list[Any]):
    """The values of an option for one band after another."""


@dataclass(frozen=True)
class Kind:
    """The values that an option accepts.

    Attributes
    ----------
    wanted : str
        The values in words, as they follow "Give".
    type : type
        The values as they stand in TOML, for msgspec.
    metavar : str
        What stands for a value in ``--help``.
    units : tuple of str
        A quantity in a unit equivalent to one of these becomes a plain number of that unit.
    kept_unit : str or None
        A quantity in a unit equivalent to this stays one, because only the frames can convert it.
    is_path : bool
        Whether text is the name of a file, unless it is one of `words`.
    in_memory : bool
        Whether Python may give the content of that file instead, which its reader then judges.
    check : callable or None
        Raises `InputError` for a value of the right type that is wrong all the same.
    each_band : bool
        Whether a value may be given for each band.
    """

    wanted: str
    type: Any
    metavar: str = "V"
    units: tuple[str, ...] = ()
    kept_unit: str | None = None
    is_path: bool = False
    words: tuple[str, ...] = ()
    in_memory: bool = False
    check: Callable[[Any], object] | None = None
    each_band: bool = False

    def checked(self, name: str, given: Any, file: Path | None = None) -> Any:
        """Return the value of the option `name` in its standard form.

        A value from a configuration `file` must have the right type, and its paths are relative to
        that file. One from a flag may be text, and one from Python any kind of number or sequence.
        """
        if self.each_band and len(parts := self._by_band(plain(given))) > 1:
            one = dataclasses.replace(self, each_band=False)
            return EachBand(one.checked(name, part, file) for part in parts)
        try:
            item = self._without_units(plain(given))
            if is_quantity(item):
                return item if self.in_memory else self._typed(plain(item.value), file) * item.unit
            if self.in_memory and file is None and not _names_files(item):
                if self.units and isinstance(item, int | float):
                    return self._typed(item, file)
                return self._absolute(item, Path.cwd())
            item = self._typed(item, file)
            if self.check:
                self.check(item)
            return self._absolute(item, Path.cwd() if file is None else file.absolute().parent)
        except InputError as error:
            raise InputError(f"`{name}`: {error.cause}", error.remedy, file) from None
        except (msgspec.ValidationError, ValueError, TypeError):
            shown = repr(given) if isinstance(given, str) else str(given)
            raise InputError(f"`{name}` is {shown[:60]}", f"Give {self.wanted}", file) from None

    def _by_band(self, item: Any) -> list[Any]:
        """Split what may be a value for each band. In text, slashes separate pairs."""
        depth = "," in self.metavar
        if isinstance(item, str):
            return re.split("[/;]" if depth else "[,;]", item)
        if is_quantity(item):
            return list(item) if item.ndim > depth else []
        if hasattr(item, "tolist"):
            item = item.tolist()
        nested = isinstance(item, list) and all(
            isinstance(part, list) or getattr(part, "ndim", 0) for part in item
        )
        return item if isinstance(item, list) and (nested or not depth) else []

    def _without_units(self, item: Any) -> Any:
        """Convert quantities, and text such as ``31 mas``, to the option's own unit."""
        if isinstance(item, list) and self.units:
            return [self._without_units(p) if is_quantity(p) else p for p in item]
        if isinstance(item, str) and (self.units or self.kept_unit) and not os.path.exists(item):
            item = self._from_text(item)
        if not is_quantity(item) or not (self.units or self.kept_unit or not self.in_memory):
            return item
        for unit in self.units:
            if item.unit.is_equivalent(unit):
                return plain(item.to_value(unit))
        if self.kept_unit and (
            self.kept_unit == ANY_UNIT or item.unit.is_equivalent(self.kept_unit)
        ):
            return item
        raise InputError(f"it is in {str(item.unit) or 'no unit'}", f"Give {self.wanted}")

    def _from_text(self, text: str) -> Any:
        with suppress(ValueError):
            number = float(text)
            return number if self.is_path else text
        if text.lstrip("+-. ")[:1].isdigit():
            from astropy.units import Quantity

            with suppress(ValueError, TypeError):
                return Quantity(text)
        return text

    def _typed(self, item: Any, file: Path | None) -> Any:
        if isinstance(item, str) and file is None and "," in self.metavar:
            with suppress(ValueError):
                item = [float(part) for part in item.split(",")]
        elif isinstance(item, str) and file is None and not self.is_path:
            # Flags may be written "+1" or ".5", which msgspec does not take for numbers.
            with suppress(ValueError, msgspec.ValidationError):
                return msgspec.convert(
                    int(item) if item.isdecimal() else float(item), self.type, strict=False
                )
        return msgspec.convert(item, self.type, strict=file is not None)

    def _absolute(self, item: Any, folder: Path) -> Any:
        if isinstance(item, list) and self.is_path:
            names = [self._absolute(part, folder) for part in item]
            return names[0] if len(names) == 1 and isinstance(names[0], str) else names
        if not (self.is_path and isinstance(item, str)):
            return item
        if any(char < " " for char in item):
            raise InputError(
                f"{item!r} holds a control character",
                "Write a path that has backslashes in 'single quotes'",
            )
        path = folder / os.path.expanduser(item)
        return item if item.lower() in self.words and not path.is_file() else str(path)


def is_quantity(item: Any) -> bool:
    """Tell a Quantity from a number, without loading Astropy."""
    return hasattr(item, "to_value")


def _names_files(item: Any) -> bool:
    return all(isinstance(part, str) for part in (item if isinstance(item, list) else [item]))


def plain(item: Any) -> Any:
    """Return paths, NumPy scalars, sequences, places and planets as TOML would give them."""
    if isinstance(item, os.PathLike):
        return os.fspath(item)
    if hasattr(item, "geodetic"):
        return plain([item.lon.deg, item.lat.deg])
    if hasattr(type(item), "transform_to"):
        return plain([item.icrs.ra.deg, item.icrs.dec.deg])
    if dataclasses.is_dataclass(item):
        item = {key: part for key, part in vars(item).items() if part is not None}
    if isinstance(item, Mapping):
        return {key: plain(part) for key, part in item.items()}
    if isinstance(item, list | tuple | Iterator):
        return [plain(part) for part in item]
    if type(item).__module__ == "numpy" and item.ndim <= 1:
        return item.tolist()
    return item


def whole(least: int, metavar: str = "N") -> Kind:
    """Return the kind of a whole number of at least `least`."""
    bounds = Meta(ge=least, le=2**63 - 1)
    return Kind(f"a whole number, {least} or more", Annotated[int, bounds], metavar)


def each_band(kind: Kind) -> Kind:
    """Return the same kind, of which a value may also be given for each band."""
    return dataclasses.replace(kind, each_band=True)


def choice(*choices: str) -> Kind:
    """Return the kind of one word among `choices`."""
    return Kind(f"one of {', '.join(choices)}", Literal[choices], "WORD")


def positive(unit: str, metavar: str, *units: str, kept_unit: str | None = None) -> Kind:
    """Return the kind of a positive number of `unit`, in words; `units` are Astropy's for it."""
    return Kind(f"a positive number of {unit}", Positive, metavar, units, kept_unit)


_PAIR = Annotated[list[Number | Text], Meta(min_length=2, max_length=2)]

TEXT = Kind("text in quotes", Text, "NAME")
FLAG = Kind("true or false", bool)
POSITIVE = Kind("a positive number", Positive)
LEVEL = Kind("a positive number, or a quantity", Positive, kept_unit=ANY_UNIT)
DENSITY = Kind("an optical density, from -8 to 8", Annotated[float, Meta(ge=-8, le=8)], "OD")
BANDWIDTH = Kind(
    "a fraction from 0 to 0.5, such as 0.1 for a 10% band",
    Annotated[float, Meta(ge=0, le=0.5)],
    "FRACTION",
    ("",),
)
PIXEL_WIDTH = Kind("pixels, from 0 to 3", Annotated[float, Meta(ge=0, le=3)], "PIXELS", ("pix",))
SECONDS = positive("seconds", "S", "s")
PAUSE = Kind(
    "a number of seconds, 0 or more", Annotated[float, Meta(ge=0, le=_LARGEST)], "S", ("s",)
)
DEGREES = Kind("a number of degrees", Number, "DEG", ("deg",))
PIXEL = Kind("[x, y] in pixels", tuple[Number, Number], "X,Y", ("pix",))
POINTING = Kind('[RA, Dec] or "RA,Dec"', _PAIR | Text, "RA,DEC", ("deg",))
SITE = Kind('[longitude, latitude] or "LON,LAT"', _PAIR | Text, "LON,LAT", ("deg",))
WINDOWS = Kind('"X0:X1,Y0:Y1", or a list of them', Text | Texts, "X0:X1,Y0:Y1", check=parse_windows)
SEQUENCE = Kind("tags in quotes", Text | Texts, "TAGS", check=parse_cycle)
FILE = Kind("a file name in quotes", Text, "F", is_path=True, in_memory=True)
FILES = Kind(
    "a file name in quotes, or a list of them", Text | Texts, "F", is_path=True, in_memory=True
)
ANGLES = Kind(
    "degrees, or a file name in quotes",
    Number | Text | list[Number],
    "DEG|F",
    ("deg",),
    is_path=True,
    in_memory=True,
)
EXPOSURES = Kind("a list of positive seconds", list[Positive], "S,...", ("s",))
PHASES = dataclasses.replace(
    ANGLES, wanted="a list of degrees, or a file name in quotes", metavar="DEG,...|F"
)
COUNTS = Kind("a number of counts", Number, "COUNTS", ("adu",))
CURVE = Kind(
    "a file name in quotes, or a list of coefficients",
    Text | list[Number],
    "F|C0,C1,...",
    is_path=True,
    in_memory=True,
)
PLANETS = Kind(
    "a file name in quotes, or a list of [x, y, contrast]",
    Text | list[Text | list[Number] | dict[str, Number | Text]],
    "F",
    is_path=True,
    in_memory=True,
)
