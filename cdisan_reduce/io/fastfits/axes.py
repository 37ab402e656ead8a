"""Which axes of an image are time, band, y and x."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from ...errors import InputError

# The spectral types of the FITS standard (section 8.4), and the words that instruments use.
_SPECTRAL = re.compile(r"WAV|AWAV|FREQ|ENER|VRAD|VOPT|VELO|LAMBDA|SPEC|BAND|FILTER|CHANNEL")
_TEMPORAL = re.compile(r"(TIME|UTC?|UT1|TAI|TT|TDB|GPS|MJD|JD|FRAMES?)(\W|$)")
SAY_WHICH = "Give `band_axis`: 1 for (frame, band, y, x), or 0 for (band, frame, y, x)"
SPARE_AXES = 2


class Axes(NamedTuple):
    """The `lengths` of an image's axes in NumPy's order, and the index of the axis in each role.

    `SPARE_AXES` of length 1 come first, and stand in for a time or band axis that is missing.
    `assumed` is true if there are bands, and nothing but convention tells their axis.
    """

    lengths: tuple[int, ...]
    time: int
    band: int
    y: int
    x: int
    assumed: bool = False

    @property
    def roles(self) -> tuple[int, int, int, int]:
        """The axes of time, band, y and x."""
        return self.time, self.band, self.y, self.x

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data as NumPy shows it."""
        return self.lengths[SPARE_AXES:]

    def fits_number(self, axis: int) -> int:
        """Return the number that an axis has in the names of header cards."""
        return len(self.lengths) - axis


def axes_of(shape: tuple[int, ...], header: Mapping[str, Any], band_axis: int | None) -> Axes:
    """Tell the roles of the axes of some data, from `band_axis`, else the WCS, else convention."""
    numbers = range(len(shape), 0, -1) if len(shape) > 2 else ()
    return _axes(shape, tuple(str(header.get(f"CTYPE{n}")).upper() for n in numbers), band_axis)


@lru_cache(maxsize=64)
def _axes(shape: tuple[int, ...], types: tuple[str, ...], band_axis: int | None) -> Axes:
    def unclear(cause: str, remedy: str = SAY_WHICH) -> InputError:
        return InputError(f"the data have shape {shape}, {cause}", remedy)

    spectral = [i for i, kind in enumerate(types) if _SPECTRAL.match(kind) and shape[i] > 1]
    temporal = [i for i, kind in enumerate(types) if _TEMPORAL.match(kind) and shape[i] > 1]
    if band_axis is not None and len(shape) > 2:
        if not -len(shape) <= band_axis < len(shape):
            raise unclear(f"so there is no axis {band_axis}")
        spectral, temporal = [band_axis % len(shape)], []
    if len(spectral) > 1 or len(temporal) > 1:
        raise unclear(f"and the WCS ({', '.join(types)}) leaves the band axis ambiguous")
    others = [axis for axis in range(len(shape)) if axis not in spectral]
    if len(others) > 3 and shape[others[-1]] == 1 and all(shape[i] > 1 for i in others[-3:-1]):
        others.pop()  # The colour axis of (frames, ny, nx, 1).
    *slow, y, x = others
    slow = [axis for axis in slow if shape[axis] != 1]
    assumed = False
    if len(slow) == 2 and not spectral:
        assumed = not temporal
        spectral = [slow.pop(0 if temporal == slow[1:] else 1)]
    if len(slow) > 1:
        raise unclear(
            "so it is not clear which axis is time and which the band",
            "Save them as a cube of (frame, y, x) or (frame, band, y, x)",
        )
    if temporal and temporal != slow:
        raise unclear("and the WCS puts time after y or x", "Save them with time as the first axis")
    time, band = [*slow, -1][0], [*spectral, -2][0]
    time, band, y, x = (axis + SPARE_AXES for axis in (time, band, y, x))
    return Axes((1,) * SPARE_AXES + shape, time, band, y, x, assumed)
