"""`Moments`: everything that the estimators need from a recording, as a value that adds."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from astropy.io import fits
from astropy.units import UnitBase
from numpy.typing import NDArray

from ..errors import InputError
from ..io.output import atomic_path, check_outputs
from ..tags import has_halves, probes_of
from .ledger import Ledger
from .storage import read_fields, write_fields
from .windows import WindowGrid, Windows


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Moments:
    """Calibrated sums over the sets of a recording, or of several.

    ``a + b`` gives the moments of both, as if they had been reduced together, and ``sum(parts)``
    works too. Get one from `Reduction.moments` or `read`, and turn it into images with `merge`.
    The constructor, and attributes that are not listed here, are internal.

    Attributes
    ----------
    unit : astropy.units.UnitBase
        The unit of an intensity; dimensionless for contrast.

    Examples
    --------
    >>> import numpy as np
    >>> from cdisan_reduce import reduce
    >>> counts = np.random.default_rng(0).poisson(np.tile([25, 125, 125, 125, 125], 80))
    >>> halves = counts.reshape(2, -1, 1, 1)
    >>> sum(reduce(half, sequence="0,1+,1-,2+,2-").moments for half in halves).n_sets
    80
    """

    sums: dict[str, NDArray[np.float64]]
    windows: Windows
    flags: NDArray[np.uint32]
    cycle: tuple[str, ...]
    timed: bool  # whether `cycle` is the order in time of every set
    ledger: Ledger
    unit: UnitBase
    header: fits.Header  # cards for the products, the WCS among them
    theta: NDArray[np.float64] | None  # degrees, one value or a map, as the user gave it
    gain: float | None  # photons in a frame per unit of intensity

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a frame."""
        ny, nx = self.flags.shape
        return ny, nx

    @property
    def n_sets(self) -> int:
        """The number of sets used."""
        return self.ledger.sets

    @property
    def n_dropped(self) -> int:
        """The number of frames left out, not counting skip frames."""
        return self.ledger.dropped

    @property
    def has_halves(self) -> bool:
        """Whether the states were exposed in halves, as I_p2 needs."""
        return has_halves(self.cycle)

    @property
    def probes(self) -> str:
        """The digit of each pair of probes, as in the names of the sums: ``"12"`` for two."""
        return probes_of(self.cycle)

    def mean(self, name: str) -> NDArray[np.float64]:
        """Return the mean over sets of one of the sums that the products page lists.

        Parameters
        ----------
        name : str
            Such as ``"i0"``, ``"s1"`` or ``"d1d1"``.

        Returns
        -------
        ndarray
            NaN where a pixel has no usable set.
        """
        counts = self.sums["n"]
        return self.sums[name] / np.where(counts > 0, counts, np.nan)

    def __repr__(self) -> str:
        return f"<Moments of {self.n_sets} sets, {self.shape[1]} x {self.shape[0]} pixels>"

    def _check_fits(self, other: "Moments") -> None:
        if other.shape != self.shape:
            raise InputError(
                f"these moments have shape {other.shape}, and those before {self.shape}",
                "Add only moments of frames with the same window and binning",
            )
        if other.unit != self.unit:
            ours, theirs = (str(each.unit) or "contrast" for each in (self, other))
            raise InputError(
                f"these moments are in {theirs}, and those before in {ours}",
                "Reduce every part with a PSF peak, or none",
            )
        if other.has_halves != self.has_halves:
            raise InputError(
                "some of the moments have halves and some have not",
                "Reduce the two kinds apart, and combine their images",
            )

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            return NotImplemented
        self._check_fits(other)
        if not (self.ledger.spans and other.ledger.spans):
            return self if self.ledger.spans else other
        shift = self.ledger.shift_for(other.ledger)
        ledger = self.ledger.plus(other.ledger, shift)

        spacing = max(self.windows.grid.spacing, other.windows.grid.spacing)
        grid = WindowGrid.covering(*ledger.extent, self.flags.size, spacing)
        names = tuple(name for name in self.windows.names if name in other.windows.names)
        sums = np.zeros((grid.count, len(names), self.flags.size), np.float32)
        origin = (self if self.n_sets else other).windows.origin
        windows = Windows(grid, np.zeros((grid.count,) * 2), names, sums, origin)
        self.windows.add_to(windows)
        other.windows.add_to(windows, shift)

        weights = self.n_sets, other.n_sets
        gain = None
        if self.gain and other.gain:
            gain = float(np.average([self.gain, other.gain], weights=np.maximum(weights, 1e-9)))
        return replace(
            self,
            sums={
                name: s + other.sums[name] for name, s in self.sums.items() if name in other.sums
            },
            windows=windows,
            flags=self.flags | other.flags,
            timed=self.timed and other.timed and self.cycle == other.cycle,
            ledger=ledger,
            gain=gain,
        )

    def __radd__(self, other: int) -> "Moments":
        return self if other == 0 else NotImplemented

    def _maps(self) -> Iterator[tuple[str, NDArray, int]]:
        """Yield the name, values and power of the unit of the paper's averages."""
        mean = self.mean
        yield "I0", mean("i0"), 1
        for x in self.probes:
            yield f"I{x}P", mean("i0") + (mean(f"s{x}") + mean(f"d{x}")) / 2, 1
            yield f"I{x}M", mean("i0") + (mean(f"s{x}") - mean(f"d{x}")) / 2, 1
        for x, y in [*zip(self.probes, self.probes, strict=True), *combinations(self.probes, 2)]:
            yield f"D{x}D{y}", mean(f"d{x}d{y}"), 2
        if self.has_halves:
            yield "V0", mean("e0e0") / 4, 2
            for x in self.probes:
                yield f"V{x}P", mean(f"e{x}pe{x}p") / 4, 2
                yield f"V{x}M", (mean(f"v{x}") - mean(f"e{x}pe{x}p")) / 4, 2
        yield "NUSED", self.sums["n"], 0

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the moments as a FITS file, atomically.

        Parameters
        ----------
        path : path-like
            The file to write.
        overwrite : bool
            Whether it may replace an existing file.
        """
        check_outputs([path], overwrite=overwrite)
        with atomic_path(path) as partial:
            write_fields(partial, vars(self), self._maps())

    @staticmethod
    def read(path: str | os.PathLike[str]) -> "Moments":
        """Load moments that `write` or ``cdisan reduce`` saved, with this or an earlier release.

        Parameters
        ----------
        path : path-like
            The file.

        Returns
        -------
        Moments
        """
        return Moments(**read_fields(path))
