"""The probe design and the planner, against the paper and against our runs."""

import math
from collections.abc import Iterator

import numpy as np

from ..simulation.noise_model import noise_model
from ..simulation.planner import speckle_flux
from ..simulation.probe_design import ARGUMENT_TOLERANCE, ProbeDesign
from ..simulation.probes import design_probes
from .claim import Claim, about
from .experiments import TABLE_1
from .results import Result

_SUN_AT_10_PC = 4.83  # V magnitude


def table_designs() -> list[ProbeDesign]:
    """Design the probes of each row of Table 1, all on one detector."""
    return [design_probes(c, outer=row[0], shape=(49, 49)) for c, row in TABLE_1.items()]


def probes(designs: list[ProbeDesign]) -> Iterator[Claim]:
    """Check Table 1, and the failure of the arguments 0 and 90 degrees."""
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
    """Check P for the paper's two examples, which it gives as an order of magnitude."""
    fluxes = {
        "GJ 411, 30 m, J": speckle_flux(1e-5, t0=0.036, magnitude=4.2, aperture=30, band="J"),
        "the Sun at 10 pc, 9 m, V": speckle_flux(
            1e-9, t0=3600, magnitude=_SUN_AT_10_PC, aperture=9, band="V"
        ),
    }
    for name, flux in fluxes.items():
        yield Claim(f"P for {name}", "roughly 100", flux, 100 / 1.5, 100 * 1.5)


def _predicted_over_simulated(result: Result) -> Iterator[float]:
    """Yield the ratio for each region, at each N that the planner might choose."""
    scene = result.scene
    options = (scene.sets_per_t0, scene.amplitude, scene.read_noise)
    for flux, measured in zip(result.flux, result.sd().T, strict=True):
        model = noise_model(flux, *options, photon_noise="photon" in scene.noises)
        for n, sd in zip(result.lengths, measured, strict=True):
            if n >= model.fewest_intervals:
                yield math.sqrt(sum(model.variances(n)[noise] for noise in scene.noises)) / sd


def predicted_noise(results: dict[str, Result]) -> Iterator[Claim]:
    """Check the planner against every run with halves, perpendicular probes and A from 1."""
    ratios = [
        ratio
        for result in results.values()
        if "ip2" in result.images and not result.scene.theta and result.scene.amplitude >= 1
        for ratio in _predicted_over_simulated(result)
    ]
    for which, value in (("least", np.min(ratios)), ("greatest", np.max(ratios))):
        quantity = f"Predicted / simulated noise: {which} of {len(ratios)} cases"
        yield Claim(quantity, "no figure", value, 0.75, 1.25)
