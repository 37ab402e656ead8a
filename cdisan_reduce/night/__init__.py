"""Whole nights: sorting a raw folder, reducing every observation, resuming, and the report."""

from .._lazy import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(
    __name__, {"plan_night": ".run", "reduce_night": ".run"}
)
