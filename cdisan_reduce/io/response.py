"""Reading a detector's response: a polynomial, a table, or corgidrp's table of EM gains."""

import os
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from .finding import is_fits_name
from .fitsfiles import open_fits
from .output import PathLike
from .text import read_columns

# Real detectors are linear to tens of percent, so a gain outside this range is a misread file.
_PLAUSIBLE_GAIN = (0.5, 2.0)
_HIGHEST_ORDER = 11  # JWST's reference files go up to the tenth power
_LARGEST_CURVATURE = 0.01  # per count; a larger number in its place is the constant term
_LINEAR_HEADINGS = ("linear", "true", "corrected", "ideal", "expected")
_COUNTS = (u.adu, u.DN, u.ct, u.dimensionless_unscaled)
_FORMS = "Give the coefficients from the constant term up, or columns of recorded and linear values"


@dataclass(frozen=True, eq=False)
class Response:
    """How a detector's linear values follow from those that it records.

    Attributes
    ----------
    values : ndarray
        Without `levels`, a polynomial's coefficients from the constant term up, as numbers or as
        images. With them, the linear value at each level, or the factor that gives it.
    levels : ndarray, optional
        The recorded values of a table, in rising order.
    relative : bool
        Whether a table holds factors.
    gains : ndarray, optional
        The EM gain of each column of `values`, where there are several.
    """

    values: NDArray[np.float64]
    levels: NDArray[np.float64] | None = None
    relative: bool = False
    gains: NDArray[np.float64] | None = None

    @property
    def per_pixel(self) -> bool:
        """Whether each pixel has its own polynomial."""
        return self.values.ndim == 3

    @property
    def summary(self) -> str:
        """The response in a few words."""
        if self.levels is not None:
            return f"table of {len(self.levels)} levels"
        return "polynomials" if self.per_pixel else ",".join(f"{c:g}" for c in self.values)

    def pieces(self, em_gain: float | None) -> tuple[NDArray, NDArray]:
        """Return the levels at which the curve changes its polynomial, and the polynomials.

        As in corgidrp, factors are interpolated linearly in level and in EM gain, and keep their
        last value beyond the table. Linear values go on with their last slope.
        """
        if self.levels is None:
            return np.empty(0), self.values[None]
        values = self.values
        if self.gains is not None:
            values = np.array([np.interp(em_gain or 1, self.gains, row) for row in values])
        slopes = np.diff(values) / np.diff(self.levels)
        lines = np.column_stack([values[:-1] - slopes * self.levels[:-1], slopes])
        if self.relative:
            lines = np.vstack([[values[0], 0], lines, [values[-1], 0]])
            return self.levels, np.column_stack([np.zeros(len(lines)), lines])
        return self.levels, np.vstack([lines[0], lines, lines[-1]])


def read_response(source: Any) -> Response:
    """Read a response from a FITS or text file, an array, a Polynomial or a Table."""
    names: tuple[str, ...] = ()
    if isinstance(source, str | os.PathLike):
        names, source = _read_file(source)
    elif isinstance(source, np.polynomial.Polynomial):
        source = source.convert().coef
    elif hasattr(source, "colnames"):
        names, source = source.colnames, np.column_stack(list(source.columns.values()))
    if getattr(source, "unit", None) not in (None, *_COUNTS):
        raise InputError(f"the non-linearity is in {source.unit}", "Give it in the frames' counts")
    try:
        array = np.array(source, np.float64).squeeze()
    except (TypeError, ValueError):
        raise InputError("the non-linearity is not an array of numbers", _FORMS) from None
    if array.ndim == 2 and np.isnan(array[0, 0]) and np.isfinite(array.flat[1:]).all():
        return _gain_table(array)
    if array.ndim == 2 and not (numeric := ~np.isnan(array).all(axis=0)).all():
        names = tuple(name for name, keep in zip(names, np.ravel(numeric), strict=False) if keep)
        array = array[:, numeric].squeeze()
    if array.ndim in (1, 3):
        return _polynomial(array)
    if array.ndim == 2 and 2 in array.shape:
        return _table(array if array.shape[1] == 2 else array.T, [n.lower() for n in names])
    raise InputError(f"the non-linearity has shape {array.shape}", _FORMS)


def _read_file(path: PathLike) -> tuple[tuple[str, ...], NDArray]:
    if not os.path.exists(path):
        try:
            return (), np.array(os.fspath(path).split(","), float)  # coefficients, as in a flag
        except ValueError:
            raise InputError("the non-linearity file does not exist", "Check the path") from None
    if not is_fits_name(os.fspath(path)):
        return read_columns(path)
    with open_fits(path, "non-linearity") as hdus:
        hdu = next((hdu for hdu in hdus if hdu.data is not None), None)
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            names = tuple(hdu.columns.names)
            return names, np.column_stack([hdu.data[name] for name in names])
        return (), np.array([] if hdu is None else hdu.data)


def is_plausible(gains: Any) -> bool:
    """Tell whether some relative gains are those of a real detector."""
    return bool(np.all((gains >= _PLAUSIBLE_GAIN[0]) & (gains <= _PLAUSIBLE_GAIN[1])))


def _polynomial(coefficients: NDArray) -> Response:
    if not 2 <= len(coefficients) <= _HIGHEST_ORDER + 1:
        raise InputError(f"the non-linearity has {len(coefficients)} coefficients", _FORMS)
    planes = coefficients.reshape(len(coefficients), -1)
    known = planes[:, np.isfinite(planes).all(axis=0)]
    if not known.size:
        raise InputError("the non-linearity's coefficients are not finite", _FORMS)
    typical = np.median(known, axis=1)
    # With three coefficients the slope is in the middle in either order, so the ends must tell.
    upside_down = len(typical) == 3 and (
        abs(typical[2]) > _LARGEST_CURVATURE
        or (0 < abs(typical[0]) < _LARGEST_CURVATURE and typical[2] == 0)
    )  # fmt: skip
    if upside_down or not is_plausible(typical[1]):
        listed = ", ".join(f"{c:g}" for c in typical)
        raise InputError(
            f"the coefficients {listed} do not describe a nearly linear detector",
            "List them from the constant term up, as in 0,1,2e-6. numpy.polyfit's order is the "
            "reverse",
        )
    return Response(coefficients)


def _table(rows: NDArray, names: list[str]) -> Response:
    if not np.isfinite(rows).all():
        raise InputError("the non-linearity table has values that are not finite", "Remove them")
    if [any(word in name for word in _LINEAR_HEADINGS) for name in names] == [True, False]:
        rows = rows[:, ::-1]
    levels, values = np.unique(rows, axis=0).T
    relative = is_plausible(values) and levels[-1] > _PLAUSIBLE_GAIN[1] ** 2
    linear = levels * values if relative else values
    if len(levels) < 2 or (np.diff(levels) <= 0).any() or (np.diff(linear) <= 0).any():
        cause = "the non-linearity table's linear values do not rise with the recorded ones"
        raise InputError(cause, "Give one row for each level, and none beyond saturation")
    if not is_plausible(slope := np.ptp(linear) / np.ptp(levels)):
        raise InputError(
            f"the non-linearity table makes the frames {slope:.3g} times as bright",
            "Give recorded values, and beside them linear values in the same unit or the factors "
            "that lead to those",
        )
    return Response(values, levels, relative)


def _gain_table(array: NDArray) -> Response:
    """Read corgidrp's table: EM gains in the first row, levels in the first column."""
    gains, levels, factors = array[0, 1:], array[1:, 0], array[1:, 1:]
    if len(levels) < 2 or (np.diff(gains) <= 0).any() or (np.diff(levels) <= 0).any():
        cause = "the non-linearity table's EM gains or levels do not rise"
        raise InputError(cause, "Sort its first row and its first column")
    if not is_plausible(np.median(factors)):
        raise InputError("the non-linearity table's factors are far from 1", "Give relative gains")
    return Response(factors, levels, relative=True, gains=gains)
