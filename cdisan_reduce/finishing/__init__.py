"""From an image to a result: bias removal, derotation, candidates and detection limits."""

from .._lazy import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Planet": ".planets",
        "add_planets": ".planets",
        "band_contrasts": ".bands",
        "combine_bands": ".bands",
        "contrast_curve": ".limits",
        "detect": ".candidates",
        "plot_contrast": ".plots",
        "remove_bias": ".bias",
        "snr_map": ".rings",
        "stack": ".stacking",
    },
)
