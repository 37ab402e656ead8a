"""What the corrected image says about itself: header cards, and notes in plain words."""

from typing import Any

import numpy as np

from ...moments.moments import Moments
from .amplitude import Amplitude
from .floor import Floor
from .mirror import Mirror
from .patches import Mask, ratio
from .region import FIGURES, Region, can_fit, can_restate
from .widths import ASSUMED, Widths

CORRECTIONS = (
    *("drift", "offset", "angle", "jitter", "amplitude", "starlight"),
    *("lag", "settling", "wind", "pixels", "bandwidth"),
)

_SYSTEMATIC = 1.5  # Beyond this factor, systematic errors are larger than statistical ones.
_STILL = 0.05  # With less of the field's changes surely the speckles', they count as static.
# These are worth a word: a lag or time constant in frames, a turn in radians a set, and a floor
# over the speckles. Smaller ones are corrected at a cost of a few percent in noise.
_LATE, _WINDY, _FLOOR = 0.02, 0.5, 0.08
_ALLOWED = "The corrected image allows for that; I_p1 and I_p2 do not."

Cards = dict[str, tuple[object, str]]


class Report:
    """Collects what was found at the bench, and what was done about it."""

    def __init__(self, moments: Moments, probed: Mask, amplitude: Amplitude, mirror: Mirror):
        self._moments, self._amplitude, self._mirror = moments, amplitude, mirror
        self._lags = np.broadcast_to(mirror.lag, probed.shape)[probed]
        self._figures: dict[str, Any] = {}
        self._widths: Widths | None = None
        self._applied: set[str] = set()
        self._static = False
        if amplitude.drifts:
            self._applied.add("starlight" if amplitude.starlight else "amplitude")
        if mirror.is_late and can_restate(moments):
            self._applied |= {"lag", "settling"} if mirror.settling else {"lag"}

    def add(
        self, region: Region, floor: Floor, widths: Widths | None, factor: float | None
    ) -> None:
        """Take note of the solution. `factor` is from `scatter_over_sigma`."""
        usable, figures = region.usable, self._figures
        self._applied |= region.applied
        self._widths = widths
        if not usable.any():
            return
        if factor is not None:
            figures["SYSFAC"] = factor
        if widths:
            self._applied |= {
                k for k, w in (("pixels", widths.pixel), ("bandwidth", widths.band)) if w
            }
            speckles = region.field.static + region.field.variance - floor.noise + widths.floor
            figures["FLOOR"] = float(ratio(widths.floor[usable].sum(), speckles[usable].sum()))
            figures |= {"PIXWIDTH": widths.pixel, "BANDWID": widths.band}
        maps = dict(zip(FIGURES, region.figures[:, usable], strict=True))
        if np.isnan(maps["trust"]).any():
            return
        self._static = not floor.moves and maps["moving"].mean() < _STILL
        theta = region.phases[1, usable] - 90
        figures |= {"THETAMED": np.median(theta), "THETASD": np.std(theta)}
        figures |= {"PROBEOFF": np.median(maps["offset"]), "trust": maps["trust"].mean()}
        figures["DRIFT"] = 0.0 if self._static else np.median(maps["change"])
        if self._moments.has_halves:
            figures["WIND"] = np.median(abs(maps["wind"]))

    def _skipped(self) -> dict[str, str]:
        """Return the corrections that these moments cannot have, and why."""
        moments = self._moments
        skipped: dict[str, str] = {}
        if not moments.has_halves:
            skipped |= dict.fromkeys(["drift", "lag", "settling", "wind"], "halves")
        elif not can_restate(moments):
            skipped |= dict.fromkeys(["lag", "settling", "wind"], "format")
        if not can_fit(moments):
            skipped |= dict.fromkeys(["drift", "offset", "jitter", "wind"], "pairs")
            skipped |= {} if "angle" in self._applied else {"angle": "pairs"}
        return skipped

    def cards(self) -> Cards:
        """Return the header cards."""
        amplitude, figures = self._amplitude, dict(self._figures)
        applied, skipped = (
            ",".join(name for name in CORRECTIONS if name in some) or "none"
            for some in (self._applied, self._skipped())
        )
        cards: Cards = {
            "CORRECTS": (applied, "corrections applied" if len(applied) < 44 else ""),
            "SKIPPED": (skipped, "not possible here" if len(skipped) < 46 else ""),
        }
        if len(self._lags):
            figures["AMPMIN"], figures["AMPMAX"] = amplitude.extremes
            figures["STARVAR"] = amplitude.starlight * max(amplitude.swing, 0) ** 0.5
        if len(self._lags) and self._moments.has_halves:
            figures |= {"LAG": self._lags.mean(), "SETTLE": self._mirror.settling}
            figures |= {"LAGMIN": self._lags.min(), "LAGMAX": self._lags.max()}
            if (lag := self._mirror.lag).size > 1:
                cards["LAGAXIS"] = ("row" if len(lag) > 1 else "column", "the lag varies with this")
                figures["LAGFIRST"], figures["LAGLAST"] = lag.ravel()[[0, -1]]
        cards |= {k: (round(float(figures[k]), 4), _MEANINGS[k]) for k in _MEANINGS if k in figures}
        if self._widths:
            cards["PIXFROM"] = (self._widths.sources[0], "how PIXWIDTH is known")
            cards["BANDFROM"] = (self._widths.sources[1], "how BANDWID is known")
        return cards

    def _mirror_note(self) -> str:
        lags, mirror = self._lags, self._mirror
        low, high, said, advice = lags.min(), lags.max(), [], []
        rolls = high - low > _LATE
        if rolls:
            lines = "rows" if len(mirror.lag) > 1 else "columns"
            said.append(
                f"the mirror's lag runs from {low:.2f} to {high:.2f} frame across the probed "
                f"{lines}, as under a rolling shutter"
            )
            advice.append("use a global shutter")
        elif abs(lag := lags.mean()) > _LATE:
            said.append(f"the mirror is {abs(lag):.2f} frame {'late' if lag > 0 else 'early'}")
            advice.append(f"{'delay' if lag > 0 else 'advance'} the camera's trigger")
        if mirror.settling > _LATE:
            said.append(f"the mirror settles with a time constant of {mirror.settling:.2f} frame")
            advice.append("lengthen the exposures")
        if not said:
            return ""
        done = _ALLOWED if "lag" in self._applied else "None of the images allows for that."
        return (
            f"At the bench, {', and '.join(said)}: {', or '.join(advice)}, or add an x frame after "
            f"each move. {done}"
        )

    def _floor_notes(self) -> list[str]:
        widths, notes = self._widths, []
        if widths is None:
            if self._moments.pixel_width or self._moments.bandwidth:
                notes.append(
                    "`pixel_width` and `bandwidth` were not used: their floor is measured on "
                    "speckles that span several pixels, and these do not."
                )
            return notes
        if widths.hint:
            notes.append(
                "The image has the pattern of starlight that a bandwidth of about "
                f"{widths.hint:.2f} leaves, but the speckles' motion does not confirm it. Give "
                "`bandwidth` to have it taken out."
            )
        if (floor := self._figures["FLOOR"]) > _FLOOR:
            causes = {
                "the pixels' area": widths.pixel,
                f"a bandwidth of {widths.band:.2f}": widths.band,
            }
            remedies = {
                "sample the image more finely": widths.pixel,
                "narrow the band": widths.band,
            }
            cause, remedy = (
                [k for k, width in each.items() if width] for each in (causes, remedies)
            )
            notes.append(
                f"At the bench, {floor:.0%} of the speckles' light is hidden from the probes by "
                f"{' and '.join(cause)}: {', or '.join(remedy)}. The corrected image allows for "
                "most of that; I_p1 and I_p2 do not."
            )
        if widths.band and "STARX" not in self._moments.header:
            notes.append(
                "The bandwidth's floor grows with the distance from the star, which was taken to "
                "be at the middle pixel. Give `center` if it is not."
            )
        return notes

    def _systematic_note(self) -> str:
        cause = ""
        if self._static:
            cause = " The speckles hardly move, so the probes' errors cannot be measured."
        if self._widths and self._widths.sources[1] == ASSUMED:
            cause += (
                " Nor is the bandwidth known: give `bandwidth`."
                if cause
                else " The bandwidth could not be measured: give `bandwidth`."
            )
        return (
            "Systematic errors dominate the corrected image: it scatters "
            f"{self._figures['SYSFAC']:.1f} times as much as its variance says.{cause} "
            "Judge a candidate by the scatter around it."
        )

    def notes(self) -> list[str]:
        """Return what the user should know, and what to change at the bench."""
        amplitude, figures = self._amplitude, self._figures
        notes = [self._mirror_note(), *self._floor_notes()]
        if old := [name for name, why in self._skipped().items() if why == "format"]:
            notes.append(
                "Some of these moments are of format 1, which lacks the sums for these "
                f"corrections: {', '.join(old)}. Reduce the frames again to have them."
            )
        if amplitude.starlight:
            notes.append(f"The starlight varied by {amplitude.swing**0.5:.0%} rms. {_ALLOWED}")
        elif amplitude.drifts:
            low, high = amplitude.extremes
            notes.append(
                f"At the bench, the probes' amplitude drifted between {low:.2f} and {high:.2f} "
                "times its rms while the speckles kept their light: check the mirror's gain and "
                f"the Strehl ratio. {_ALLOWED}"
            )
        if figures.get("WIND", 0) > _WINDY:
            notes.append(
                f"At the bench, wind turns the field by {figures['WIND']:.2f} radians in a set: "
                f"run the cycle faster. {_ALLOWED if 'wind' in self._applied else ''}"
            )
        if figures.get("trust", 1) < 0.5 and not self._static:
            notes.append(
                "At the bench, the speckles change too much within a set for the probes' errors to "
                "be measured over most of the field: run the cycle faster, or brighten the probes."
            )
        if figures.get("SYSFAC", 1) > _SYSTEMATIC:
            notes.append(self._systematic_note())
        return [note.strip() for note in notes if note]


_MEANINGS = {
    "SYSFAC": "scatter of the image over its stated sigma",
    "DRIFT": "decorrelation of the field within a set",
    "WIND": "[rad] turn of the field in a set, median",
    "PROBEOFF": "field common to + and -, over the probe",
    "THETAMED": "[deg] probe angle less 90 as used, median",
    "THETASD": "[deg] its scatter over the field",
    "AMPMIN": "least probe amplitude, relative to its rms",
    "AMPMAX": "greatest probe amplitude",
    "STARVAR": "relative rms of the starlight",
    "LAG": "[frame] mirror's lag, mean of the probed pixels",
    "LAGMIN": "[frame] least lag in those pixels",
    "LAGMAX": "[frame] greatest lag in those pixels",
    "LAGFIRST": "[frame] lag in the frame's first line",
    "LAGLAST": "[frame] lag in its last line",
    "SETTLE": "[frame] mirror's time constant",
    "PIXWIDTH": "[pixel] width over which a pixel collects light",
    "BANDWID": "full width of the band over its wavelength",
    "FLOOR": "starlight that those two hide, over the speckles",
}
