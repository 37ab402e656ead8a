"""Simulated recordings, probe design and planning."""

from .._lazy import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Scene": ".scene",
        "simulate": ".recording",
        "simulate_night": ".night",
    },
)
