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
from ..modulation import Modulation
from ..tags import has_halves, probes_of
from .ledger import Ledger
from .levels import on_scale_of
from .rescaling import differ, for_common_probes
from .storage import read_fields, write_fields
from .sums import table
from .windows import WindowGrid, Windows

WEIGHTED = "weighted_"  # begins the names of sums in which each step counts by its precision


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
    phases: NDArray[np.float64] | None  # of the probes, in degrees, if the user gave them
    gain: float | None  # photons in a frame per unit of intensity
    corrected: bool  # whether the pass was made for the corrected estimator too
    pixel_width: float | None = None  # in pixels, if the user gave it
    bandwidth: float | None = None  # over the wavelength, if the user gave it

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

    @property
    def modulation(self) -> Modulation:
        """The cycle, with the probes' phases."""
        return Modulation(self.cycle, self.phases)

    @property
    def theta(self) -> NDArray[np.float64] | None:
        """For two pairs of given phases, the angle between them less 90 degrees."""
        given = self.phases is not None and len(self.phases) == 2
        return np.asarray(self.modulation.phases[1] - 90) if given else None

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
        if other.probes != self.probes:
            raise InputError(
                f"mixed numbers of pairs: these moments have {len(other.probes)} pairs of probes, "
                f"and those before {len(self.probes)}",
                "Reduce each kind apart, and combine the images",
            )
        if other.has_halves != self.has_halves:
            raise InputError(
                "some of the moments have halves and some have not",
                "Reduce the two kinds apart, and combine their images",
            )

    def _as_step(self) -> "Moments":
        """Return only the sums that can be restated for other probes, named as a step."""
        kept = table(len(self.probes), self.has_halves, corrected=False)
        sums = {name: self.sums[name] for name in kept.names}
        sums |= {name: each for name, each in self.sums.items() if name.startswith(WEIGHTED)}
        rows = [self.windows.names.index(name) for name in kept.windowed]
        windows = replace(self.windows, names=kept.windowed, sums=self.windows.sums[:, rows])
        ledger = replace(self.ledger, steps=self.ledger.steps or (self.ledger.spans[0][:2],))
        return replace(self, sums=sums, windows=windows, ledger=ledger)

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            return NotImplemented
        self._check_fits(other)
        if not (self.ledger.spans and other.ledger.spans):
            return self if self.ledger.spans else other
        if not (self.n_sets and other.n_sets and have_other_probes(self, other)):
            return self._pooled(other)
        parts = a, b = self._as_step(), other._as_step()
        restated = for_common_probes((a.sums, b.sums), (a.windows, b.windows), self.probes)
        a, b = (replace(p, sums=s, windows=w) for p, (s, w) in zip(parts, restated, strict=True))
        return a._pooled(b)

    def _pooled(self, other: "Moments") -> "Moments":
        apart = not {s.key for s in self.ledger.spans} & {s.key for s in other.ledger.spans}
        if apart and all(part.ledger.levels and part.n_sets for part in (self, other)):
            scaled, levels = on_scale_of(
                self.sums, self.ledger.levels, other.sums, other.ledger.levels
            )
            other = replace(other, sums=scaled, ledger=replace(other.ledger, levels=levels))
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

        if self.n_sets and other.n_sets:
            both = {
                name: s + other.sums[name] for name, s in self.sums.items() if name in other.sums
            }
        else:  # A part without a set takes none of the other's sums away.
            both = (self if self.n_sets else other).sums
        weights = self.n_sets, other.n_sets
        gain = None
        if self.gain and other.gain:
            gain = float(np.average([self.gain, other.gain], weights=np.maximum(weights, 1e-9)))
        return replace(
            self,
            sums=both,
            windows=windows,
            flags=self.flags | other.flags,
            timed=self.timed and other.timed and self.cycle == other.cycle,
            ledger=ledger,
            gain=gain,
            corrected=self.corrected and other.corrected,
            pixel_width=other.pixel_width if self.pixel_width is None else self.pixel_width,
            bandwidth=other.bandwidth if self.bandwidth is None else self.bandwidth,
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


def have_other_probes(first: Moments, second: Moments) -> bool:
    """Tell whether two parts belong to different steps, so that pooling them would be wrong."""
    ours, theirs = first.ledger, second.ledger
    if ours.steps or theirs.steps:
        return ours.steps != theirs.steps or len(ours.steps) > 1
    # The parts of one recording were searched for steps together.
    recordings = {span.key for span in ours.spans + theirs.spans}
    comparable = (first.shape, first.probes) == (second.shape, second.probes)
    return len(recordings) > 1 and comparable and differ(first.sums, second.sums, first.probes)


def with_phases(moments: Moments, phases: NDArray[np.float64] | None) -> Moments:
    """Return the same sums for other phases, less the steps' corrections for the old ones."""
    sums = {name: each for name, each in moments.sums.items() if not name.startswith(WEIGHTED)}
    return replace(moments, sums=sums, phases=phases)
