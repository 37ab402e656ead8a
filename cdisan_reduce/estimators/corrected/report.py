"""What the corrected image says about itself: header cards, and notes in plain words."""

import numpy as np

from .amplitude import Amplitude
from .patches import Floats, Mask, Patches, ramp
from .solution import Corrections

_FEWEST_PIXELS = 100  # About ten speckles, which give a scatter to 25%.
_TENTH, _QUARTER = 1.2816, 0.6745  # The sigmas that these shares of normal errors exceed, each way.
_SYSTEMATIC = 1.5  # Beyond this factor, systematic errors are larger than statistical ones.
# The rest are empirical. What varies more slowly than the first width, in pixels, may be a disc.
_BACKGROUND, _SPECKLE, _WINGS = 8, 2, (4, 16)
_OUTSTANDING = 5  # A peak this far above the upper quartile may be a planet.
_UNDER_SPECKLES = 1.3, 2  # The extra scatter under static speckles that shows them to be its cause.

Cards = dict[str, tuple[object, str]]


def scatter_over_sigma(
    image: Floats, variance: Floats, static: Floats, usable: Mask
) -> float | None:
    """Return by what factor the image's errors exceed its sigma; None if that cannot be told.

    Planets and discs scatter the image too. But they are never negative, they take no notice of
    the `static` speckles, and they do not roughen the whole field. Each gives a lower bound.
    """
    usable = usable & (variance > 0)
    if usable.sum() < _FEWEST_PIXELS:
        return None
    image, sigma = np.where(usable, image, 0), np.sqrt(np.where(usable, variance, np.inf))
    negative = np.sqrt(2 * np.mean(np.minimum(image / sigma, 0)[usable] ** 2))

    # A bright planet's rings are rough too, so each outstanding peak excuses its surroundings.
    peaks = np.maximum(image - _OUTSTANDING * np.quantile(abs(image[usable]), 0.75), 0)
    wings = sum(Patches(image.shape, w).mean(peaks, np.ones_like(peaks)) for w in _WINGS)
    sigma = np.hypot(sigma, wings / 2)

    patches, kept = Patches(image.shape, _BACKGROUND), usable
    weight = (sigma.min() / sigma) ** 2
    for _ in range(3):
        rough = abs(image - patches.mean(image, kept * weight)) / sigma
        kept = usable & (rough <= 2 * np.quantile(rough[usable], 0.8))
    thirds = np.array_split(rough[usable][np.argsort(static[usable] / sigma[usable])], 3)
    factors = np.array([np.quantile(third, 0.8) for third in thirds]) / _TENTH
    speckled = np.sqrt(np.mean(factors**2)) * ramp(
        factors[2] / max(factors[0], 1), *_UNDER_SPECKLES
    )

    fine = (image - Patches(image.shape, _SPECKLE).mean(image, weight)) / sigma
    everywhere = np.quantile(abs(fine[usable]), 0.5) / _QUARTER
    return float(max(negative, speckled, everywhere, 1))


class Report:
    """Collects the corrections of each tile."""

    def __init__(self) -> None:
        self._applied = dict.fromkeys(("drift", "offset", "angle", "jitter"), False)
        self._samples: list[Floats] = []

    def add(self, corrections: Corrections, given: Floats, usable: Mask) -> None:
        """Take note of a tile's corrections, and of the user's sine of theta."""
        maps = corrections.loss, corrections.offset, corrections.sine, corrections.jitter
        for name, values in zip(self._applied, maps, strict=True):
            self._applied[name] |= bool(values.any())
        theta = np.degrees(np.arcsin(given + corrections.sine))
        offset = np.sqrt((corrections.offset**2).sum(axis=1).mean(axis=0))
        sample = np.array([theta, offset, corrections.change, corrections.trust])
        self._samples.append(sample[:, usable])

    def finish(self, amplitude: Amplitude, factor: float | None) -> tuple[Cards, list[str]]:
        """Return the cards and the notes. `factor` is from `scatter_over_sigma`."""
        applied = [name for name, used in self._applied.items() if used]
        if amplitude.drifts:
            applied.append("amplitude")
        cards: Cards = {"CORRECTS": (",".join(applied) or "none", "corrections applied")}
        notes: list[str] = []
        theta, offset, change, trust = np.concatenate(self._samples, axis=1)
        if not len(theta):
            return cards, notes

        low, high = amplitude.extremes
        figures = {
            "DRIFT": (np.median(change), "decorrelation of the field within a set"),
            "PROBEOFF": (np.median(offset), "field common to + and -, over the probe"),
            "THETAMED": (np.median(theta), "[deg] probe angle less 90 as used, median"),
            "THETASD": (np.std(theta), "[deg] its scatter over the field"),
            "AMPMIN": (low, "least probe amplitude, relative to its rms"),
            "AMPMAX": (high, "greatest probe amplitude"),
        }
        if factor is not None:
            figures["SYSFAC"] = (factor, "scatter of the image over its stated sigma")
        cards |= {name: (round(float(value), 4), text) for name, (value, text) in figures.items()}

        if amplitude.drifts:
            notes.append(
                f"The probes' amplitude drifted between {low:.2f} and {high:.2f} times its rms "
                "(a change in the star's flux looks the same). The corrected image allows for "
                "that; I_p1 and I_p2 do not."
            )
        if np.mean(trust) < 0.5:
            notes.append(
                "The speckles change too much within a set for the probes' errors to be measured "
                "over most of the field, so they stay there. A faster cycle or brighter probes "
                "would help."
            )
        if factor is not None and factor > _SYSTEMATIC:
            notes.append(
                f"Systematic errors dominate the corrected image: it scatters {factor:.1f} times "
                "as much as its variance says. "
                "Judge a candidate by the scatter around it."
            )
        return cards, notes
