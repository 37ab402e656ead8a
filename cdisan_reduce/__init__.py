"""Reduce CDI-SAN recordings (Nishikawa 2022), from raw frames to detection limits.

The names in ``__all__`` here and in `cdisan_reduce.finishing`, `cdisan_reduce.simulation` and
`cdisan_reduce.night` are the public interface. Every other module is internal.
"""

from ._lazy import lazy_exports
from ._version import __version__ as __version__

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Bands": ".engine.band_results",
        "Cards": ".io.cards",
        "InputError": ".errors",
        "Moments": ".moments.moments",
        "Reducer": ".api.reducer",
        "Reduction": ".products.reduction",
        "Summary": ".sources.summary",
        "inject": ".api.inject",
        "inspect": ".sources.summary",
        "merge": ".api.merge",
        "reduce": ".api.reduce",
        "san_coefficients": ".estimators.coefficients",
    },
)
