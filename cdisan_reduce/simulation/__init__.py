"""Simulated recordings, probe design and planning."""

from .._lazy import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Plan": ".planner",
        "ProbeDesign": ".probe_design",
        "Scene": ".scene",
        "design_probes": ".probes",
        "plan": ".planner",
        "simulate": ".recording",
        "simulate_night": ".night",
        "speckle_flux": ".planner",
    },
)
