"""What the paper says of its probes and its two example stars, measured on ours."""

from collections.abc import Iterator

from ..simulation.planner import speckle_flux
from ..simulation.probe_design import ARGUMENT_TOLERANCE, ProbeDesign
from ..simulation.probes import design_probes
from .claim import Claim, about
from .experiments import TABLE_1

_SUN_AT_10_PC = 4.83  # V magnitude


def table_designs() -> list[ProbeDesign]:
    """Design the probes of each row of Table 1, all on one detector."""
    return [design_probes(c, outer=row[0], shape=(49, 49)) for c, row in TABLE_1.items()]


def probes(designs: list[ProbeDesign]) -> Iterator[Claim]:
    """Table 1, and the failure of the arguments 0 and 90 degrees."""
    for design, (outer, *paper) in zip(designs, TABLE_1.values(), strict=True):
        ours = (design.amplitude_range, design.argument_range, design.phase_range)
        label = f"{design.contrast:.0e}".replace("e-0", "e-")
        for name, margin, theirs, found in zip(
            ("amplitude", "argument", "phase"), (0.05, 1, 0.1), paper, ours, strict=True
        ):
            for end, which in enumerate(("least", "greatest")):
                yield about(f"{label}: {which} {name}", theirs[end], found[end], margin)
        upright = design_probes(design.contrast, outer=outer, argument=0).argument_range
        error = max(abs(angle - 90) for angle in upright)
        quantity = f"{label}, arguments 0 and 90: degrees off perpendicular"
        yield Claim(quantity, "fails", error, low=ARGUMENT_TOLERANCE)


def stars() -> Iterator[Claim]:
    """P for the paper's two examples, which it gives as an order of magnitude."""
    fluxes = {
        "GJ 411, 30 m, J": speckle_flux(1e-5, t0=0.036, magnitude=4.2, aperture=30, band="J"),
        "the Sun at 10 pc, 9 m, V": speckle_flux(
            1e-9, t0=3600, magnitude=_SUN_AT_10_PC, aperture=9, band="V"
        ),
    }
    for name, flux in fluxes.items():
        yield Claim(f"P for {name}", "roughly 100", flux, 100 / 1.5, 100 * 1.5)
