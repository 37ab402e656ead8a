"""A detector's non-linearity: the curve from the values it records to those it should."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, about
from ..io.cards import number
from ..io.response import Response, read_response
from ..jit import compiled

LINEAR_CARD = "LINEARIZ"  # true in a file whose values are linear already
# The measured, applied and commanded EM gain, in corgidrp's order of trust; then the usual name.
EM_GAIN_CARDS = ("EMGAIN_M", "EMGAIN_A", "EMGAIN_C", "EMGAIN")

_CELLS = 4096  # equal cells that lead to a table's row without a search
_NEWTON_STEPS = 30  # five reach rounding for any real detector
_INVERSE_TOLERANCE = 1e-6  # relative, as fine as single precision


@compiled
def _look_up(stored: NDArray, table: NDArray, out: NDArray) -> None:
    for i in range(len(stored)):
        out[i] = table[stored[i]]


@compiled
def _evaluate(
    values: NDArray, bias: float, edges: NDArray, cells: NDArray, pieces: NDArray, out: NDArray
) -> None:
    """Evaluate a piecewise polynomial. Piece k ends at ``edges[k]``, and the last never ends."""
    last = len(cells) - 1
    scale = last / (edges[-1] - edges[0]) if len(edges) > 1 else 0.0
    for i in range(len(values)):
        level, k = values[i] - bias, 0
        if len(edges) > 1 and level > edges[0]:
            k = cells[int(min((level - edges[0]) * scale, last))]
            while k < len(edges) and level > edges[k]:
                k += 1
        total = 0.0
        for power in range(pieces.shape[1] - 1, -1, -1):
            total = total * level + pieces[k, power]
        out[i] = total + bias


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """The correction of a detector's non-linearity. Made by `load_nonlinearity`.

    Attributes
    ----------
    response : Response
        The polynomial or table, as it was given.
    bias : float
        The recorded value that the curve counts from. It is taken off first, and put back after.
    em_gain : float or None
        The EM gain of the frames, which chooses the curve of a table that holds several.
    name : str
        What to call the correction in a header.
    """

    response: Response = field(repr=False)
    bias: float
    em_gain: float | None
    name: str

    def __call__(self, frames: NDArray) -> NDArray[np.floating]:
        """Return linear frames, in single precision unless they come in double."""
        frames = np.asarray(frames)
        if self.response.per_pixel:
            return self._by_pixel(frames)
        frames = np.ascontiguousarray(frames, frames.dtype.newbyteorder("="))
        out = np.empty(frames.shape, np.float64 if frames.dtype == np.float64 else np.float32)
        if frames.dtype in (np.uint16, np.int16):
            table = self._tables[frames.dtype.kind]
            _look_up(frames.reshape(-1).view(np.uint16), table, out.reshape(-1))
        else:
            values = frames.astype(out.dtype, copy=False).reshape(-1)
            _evaluate(values, self.bias, *self._curve, out.reshape(-1))
        return out

    def recorded(self, linear: NDArray) -> NDArray[np.float64]:
        """Return the values that this detector records in place of `linear` ones."""
        guess = wanted = np.asarray(linear, np.float64)
        for _ in range(_NEWTON_STEPS):
            error = self(guess) - wanted
            step = _INVERSE_TOLERANCE * (1 + np.abs(guess))
            if np.all(np.abs(error) <= step / 10):
                return guess
            guess = guess - error * step / (self(guess + step) - error - wanted)
        cause = f"the non-linearity's curve does not rise to {wanted.max():.6g}"
        raise InputError(cause, "Give a curve that does, or fainter frames")

    def for_header(self, header: Mapping[str, Any]) -> Self | None:
        """Return the correction for other frames of this detector; None if they are linear."""
        if header.get(LINEAR_CARD) is True:
            return None
        gain = stated_em_gain(header)
        return self if gain in (None, self.em_gain) else replace(self, em_gain=gain)

    @cached_property
    def digest(self) -> str:
        """A key that differs whenever the correction does."""
        arrays = self.response.pieces(self.em_gain)
        content = b"".join(np.ascontiguousarray(a).tobytes() for a in (*arrays, self.bias))
        return hashlib.sha256(content).hexdigest()[:16]

    @cached_property
    def _curve(self) -> tuple[NDArray, NDArray, NDArray]:
        edges, pieces = self.response.pieces(self.em_gain)
        starts = np.linspace(edges[0], edges[-1], _CELLS + 1) if len(edges) else np.zeros(1)
        return edges, np.searchsorted(edges, starts), pieces

    @cached_property
    def _tables(self) -> dict[str, NDArray[np.float32]]:
        """The linear value for each pattern of 16 bits, read as unsigned and as signed."""
        bits = np.arange(2**16, dtype=np.uint16)
        return {kind: self(bits.view(f"{kind}2").astype(np.float32)) for kind in "ui"}

    def _by_pixel(self, frames: NDArray) -> NDArray[np.floating]:
        coefficients = self.response.values
        if frames.shape[-2:] != coefficients.shape[1:]:
            (ny, nx), (rows, columns) = coefficients.shape[1:], frames.shape[-2:]
            cause = f"the non-linearity has {nx} x {ny} pixels, and the frames {columns} x {rows}"
            raise InputError(cause, "Give coefficients for the same window", self.name)
        level = frames.astype(np.float64) - self.bias
        linear = np.polynomial.polynomial.polyval(level, coefficients, tensor=False) + self.bias
        return linear.astype(np.float64 if frames.dtype == np.float64 else np.float32)


def stated_em_gain(header: Mapping[str, Any]) -> float | None:
    """Return the EM gain that a header states, or None."""
    return next((g for card in EM_GAIN_CARDS if (g := number(header, card) or 0) > 0), None)


def load_nonlinearity(
    source: Any, header: Mapping[str, Any], *, bias: float = 0.0, em_gain: float | None = None
) -> Nonlinearity:
    """Read a polynomial or a table, and choose its curve for some frames.

    Parameters
    ----------
    source : path-like or array-like
        The polynomial or table, in any form that `read_response` takes.
    header : mapping
        The frames' header, which may state their EM gain.
    bias : float
        The recorded value that the curve counts from.
    em_gain : float, optional
        The frames' EM gain, which overrides the header's.

    Returns
    -------
    Nonlinearity
        A callable that makes frames linear.

    Examples
    --------
    >>> correct = load_nonlinearity([0, 1, 1e-5], {})
    >>> correct(np.array([[100, 1000]], np.uint16))
    array([[ 100.1, 1010. ]], dtype=float32)
    """
    with about(source):
        response = read_response(source)
        em_gain = em_gain or stated_em_gain(header)
        if response.gains is not None and em_gain is None:
            raise InputError(
                "the non-linearity table has a curve for each EM gain, and the frames state none",
                f"Give `em_gain`, or one of the cards {', '.join(EM_GAIN_CARDS)}",
            )
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else response.summary
    return Nonlinearity(response, float(bias), em_gain, name)
