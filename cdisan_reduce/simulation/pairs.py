"""The pairs of probes that a scene, a design or a plan asks for."""

from collections.abc import Sequence

from ..modulation import Modulation


def chosen(pairs: int | None, probe_phases: Sequence[float] | None) -> Modulation:
    """Return pairs in the paper's order: as many as are asked for or have phases, or else two."""
    pairs = pairs or (2 if probe_phases is None else len(probe_phases))
    return Modulation.of(Modulation.even(pairs).cycle, probe_phases)
