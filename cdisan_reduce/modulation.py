"""`Modulation`: the mirror's cycle, and the phases of its probes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError
from .tags import MOST_PAIRS, SKIP, has_halves, paper_order, parse_cycle, probes_of, state_of

LEAST_ANGLE = 1.0  # degrees between two probes: the noise is then 57 times that at a right angle


@dataclass(frozen=True, eq=False)
class Modulation:
    """How the mirror probes the speckles. Make one with `of` or `even`, which check it.

    Attributes
    ----------
    cycle : tuple of str
        The canonical tags of one set.
    given : ndarray or None
        The phase of each probe in degrees, shape (pairs,) or (pairs, ny, nx), if the user gave
        them. A map is NaN where it leaves the field undetermined.

    Examples
    --------
    >>> Modulation.even(3, halves=False).cycle
    ('0', '1+', '1-', '2+', '2-', '3+', '3-')
    >>> Modulation.of("0,1+,1-,2+,2-,3+,3-").phases.tolist()
    [0.0, 60.0, 120.0]
    """

    cycle: tuple[str, ...]
    given: NDArray[np.float64] | None = None

    @classmethod
    def of(cls, sequence: str | Iterable[str], phases: ArrayLike | None = None) -> Self:
        """Return the modulation with these tags and, unless they are even, phases in degrees."""
        cycle = parse_cycle(sequence)
        return cls(cycle, None if phases is None else _checked(phases, len(probes_of(cycle))))

    @classmethod
    def even(cls, pairs: int, *, halves: bool = True) -> Self:
        """Return evenly spaced pairs in the paper's order."""
        if not 2 <= pairs <= MOST_PAIRS:
            raise InputError(
                f"the number of pairs is {pairs}, and the field has two components to measure",
                f"Use 2 to {MOST_PAIRS} pairs",
            )
        return cls(paper_order(pairs, halves))

    @property
    def pairs(self) -> int:
        """The number of pairs of probes."""
        return len(probes_of(self.cycle))

    @property
    def has_halves(self) -> bool:
        """Whether each state is exposed in two halves."""
        return has_halves(self.cycle)

    @property
    def phases(self) -> NDArray[np.float64]:
        """The probes' phases in degrees, from probe 1, with probe 2 on the positive side.

        Intensities tell neither the first probe's phase nor the sense in which phases are counted.
        """
        if self.given is None:
            return np.arange(self.pairs) * 180 / self.pairs
        phases = self.given - self.given[0]
        phases = phases - 360 * np.rint(phases / 360)
        return np.where(phases[1] < 0, -phases, phases)

    @property
    def pushes(self) -> NDArray[np.complex128]:
        """The field that a probe of unit amplitude adds at each place; 0 for skip frames too."""
        units = np.exp(1j * np.radians(self.phases))
        states = ("0" if tag == SKIP else state_of(tag) for tag in self.cycle)
        signs = {"0": 0, "+": 1, "-": -1}
        return np.array([signs[state[-1]] * units[int(state[0]) - 1] for state in states])


def phases_of_theta(theta: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the phases of two probes that are `theta` degrees more than a right angle apart."""
    return np.stack([np.zeros_like(theta), 90 + theta])


def _checked(given: ArrayLike, pairs: int) -> NDArray[np.float64]:
    phases = np.array(given, dtype=np.float64, ndmin=1)
    if len(phases) != pairs or phases.ndim not in (1, 3):
        found = f"{len(phases)} phase(s)" if phases.ndim == 1 else f"maps of shape {phases.shape}"
        raise InputError(
            f"`probe_phases` has {found}, and the recording has {pairs} pairs of probes",
            f"Give {pairs} numbers, or a cube of {pairs} maps",
        )
    phases[np.isinf(phases)] = np.nan
    turned = np.radians(phases - phases[0])
    determined = np.abs(np.sin(turned)).max(axis=0) > np.sin(np.radians(LEAST_ANGLE))
    if not determined.any():
        raise InputError(
            "these phases leave the field undetermined: the probes all lie along one line, as "
            "when they are 0 or 180 degrees apart, and so measure one of its two components",
            "Give the phase of each pair's + probe in degrees, such as 0,60,120",
        )
    if np.nanmax(np.abs(phases)) <= 2 * np.pi:
        raise InputError(
            "the probes' phases are all within 6.3 degrees of zero, so they seem to be in radians",
            "Give degrees, or say that they are radians with a Quantity or the file's BUNIT",
        )
    return np.where(determined, phases, np.nan)
