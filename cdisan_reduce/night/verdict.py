"""Whether an observation can be believed, and which of its warnings matter."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..io.records import Record

GOOD, DOUBTFUL, RUINED = "good", "doubtful", "ruined"


class Bounds(NamedTuple):
    """The values of a figure above which an observation is doubtful, and ruined."""

    doubtful: float
    ruined: float

    def grade(self, value: float) -> str:
        """Judge a value."""
        return RUINED if value > self.ruined else DOUBTFUL if value > self.doubtful else GOOD


# The scatter of the searched image over the photon limit. Sound simulated recordings give 1 to 3.
# At 5 the same depth needs 25 times the telescope time; at 20, a night does a minute's work.
NOISE_OVER_PHOTON_LIMIT = Bounds(5, 20)
# The scatter over the stated error. Error bars that are wrong twofold mislead. Alone they ruin
# nothing, because the search measures the noise on the image.
NOISE_OVER_STATED = Bounds(2, math.inf)
# The share of the frames that were dropped. Whatever spoilt a fifth may have touched the rest.
DROPPED_SHARE = Bounds(0.2, 0.8)
# No estimator beats the photon limit, and derotation smooths the noise by less than this.
_TOO_QUIET = 0.6
# A bright source has so low a photon limit that a deep image may still miss it by far. That is no
# ruin while the speckles' scatter is cut by this factor.
_USEFUL_GAIN = 10
# With wrong error bars, a cut by less than this means that the speckles are still there.
_LEAST_GAIN = 2
# The median of the reduced image over the speckle level. Few discs are so bright over half of it.
_MOST_LEFT = 0.25
# The speckle level over the weakest probe's intensity. Photon noise grows as its square root.
_WEAK_PROBES = 2
# Fewer sets leave too few independent stretches of time to measure the error on.
_FEWEST_SETS = 30

# Warnings that only say what was done, or what the page shows anyway. Any other is serious, so a
# new warning is never hidden by being forgotten here.
ROUTINE = (
    "The PSF was scaled from its exposure",
    "The recording is short",
    "The recording has no halves",
    "No flat matches",
    "No PSF frames match",
    "is from another night",
    "Only its name says",
    "was left out, because it",
    "which was subtracted",
    "were taken as lamp-off flats",
    "so it was multiplied by",
    "was allowed for",
    "was kept from becoming the star's peak",
    "A model stands in",
    "so each takes that of its own PSF",
    "the images are derotated",
    "these moments are not derotated",
    "turn out of the frame",
    "that are in no complete set",
    "The frame counter shows",
    "set(s) because",
    "The corrected image allows for",
)
# Warnings that a contrast or a position may be wrong, however low the noise, and the reason that
# the verdict then gives.
DOUBTS = {
    "looks saturated": "The PSF looks saturated, so the contrasts may be too high.",
    "its peak may be too low": "A bad pixel touches the PSF's peak, so contrasts may be too high.",
    "planets far from the star are smeared": "The field turns so fast that planets are smeared.",
    "every contrast is wrong": "The PSF's neutral density is not known, so contrasts are wrong.",
    "were not used, because these frames": "Settings that may be meant for it were not used.",
    "have unequal numbers of frames": "Frames of different sets may have been paired.",
}
ADVICE = "At the bench"  # So begins a warning that names a flaw, and after a colon its remedy.


class Verdict(NamedTuple):
    """One of `GOOD`, `DOUBTFUL` and `RUINED`, and the reason in whole sentences."""

    grade: str
    reason: str


def split_notes(notes: Iterable[str]) -> tuple[list[str], list[str]]:
    """Return the serious warnings and the routine ones."""
    serious: list[str] = []
    routine: list[str] = []
    for note in notes:
        is_routine = any(words in note for words in ROUTINE) and not note.startswith(ADVICE)
        (routine if is_routine else serious).append(note)
    return serious, routine


def advice_in(notes: Iterable[str]) -> list[str]:
    """Return the warnings that say what to change at the bench."""
    return [note for note in notes if note.startswith(ADVICE)]


def _times(ratio: float) -> str:
    return f"{ratio:,.0f} times" if ratio >= 10 else f"{ratio:.1f} times"


def _over_photon_limit(facts: Record, gain: float, *, may_be_a_disc: bool) -> Verdict:
    excess = facts["noise"] / facts["photon_limit"]
    weakest, speckle = min(facts.get("probes") or [0]), facts.get("speckle") or 0
    grade = NOISE_OVER_PHOTON_LIMIT.grade(excess)
    reason = f"The noise is {_times(excess)} the photon limit"
    if facts.get("limit_from_halves"):
        reason += " as the halves measure it"
    if excess < _TOO_QUIET:
        return Verdict(DOUBTFUL, f"{reason}, which cannot be: check the gain and the tags.")
    if grade == RUINED and gain > _USEFUL_GAIN:
        return Verdict(DOUBTFUL, f"{reason}, though {_times(gain)} below the speckles' scatter.")
    if grade != GOOD and 0 < _WEAK_PROBES * weakest < speckle:
        reason += f", and a probe has only {weakest / speckle:.0%} of the speckles' light"
    return Verdict(DOUBTFUL if grade == RUINED and may_be_a_disc else grade, f"{reason}.")


def _noise(facts: Record) -> Iterator[Verdict]:
    if not (noise := facts.get("noise")):
        return
    gain = facts.get("speckle_scatter", math.nan) / noise
    # A sharp disc survives debiasing and raises the scatter, but SYSFAC is blind to it.
    systematic = facts.get("bench", {}).get("SYSFAC")
    excess = max(noise / (facts.get("noise_stated") or math.inf), systematic or 0)
    grade = NOISE_OVER_STATED.grade(excess)
    may_be_a_disc = grade != GOOD and NOISE_OVER_STATED.grade(systematic or excess) == GOOD
    if facts.get("photon_limit"):
        yield _over_photon_limit(facts, gain, may_be_a_disc=may_be_a_disc)
    if grade != GOOD or (excess and not facts.get("photon_limit")):
        cause = ", perhaps because of a disc" if may_be_a_disc else ""
        reason = f"The image scatters {_times(excess)} as much as its errors say{cause}."
        yield Verdict(grade, reason)
    if grade != GOOD and gain < _LEAST_GAIN and not may_be_a_disc:
        yield Verdict(RUINED, f"The speckles remain: their scatter was cut only {_times(gain)}.")
    if facts.get("speckle") and (left := facts.get("level", 0) / facts["speckle"]) > _MOST_LEFT:
        reason = f"{left:.0%} of the raw light is left: a disc, a pedestal, or missed starlight."
        yield Verdict(DOUBTFUL, reason)


def _findings(facts: Record, notes: list[str]) -> Iterator[Verdict]:
    if not facts.get("searched"):
        yield Verdict(RUINED, "Every pixel is masked, so nothing could be searched.")
        return
    yield from _noise(facts)
    share = facts["dropped"] / max(facts["frames"], 1)
    if (grade := DROPPED_SHARE.grade(share)) != GOOD:
        yield Verdict(grade, f"{share:.0%} of the frames were dropped.")
    if facts["sets"] < _FEWEST_SETS:
        yield Verdict(DOUBTFUL, f"Only {facts['sets']} set(s) were used, too few to judge.")
    if not facts.get("limit"):
        yield Verdict(DOUBTFUL, "No detection limit could be measured.")
    for words, reason in DOUBTS.items():
        if any(words in note for note in notes):
            yield Verdict(DOUBTFUL, reason)
    if doubted := facts.get("doubted"):
        yield Verdict(DOUBTFUL, f"It includes doubtful observations: {', '.join(doubted)}.")


def judge(facts: Record, notes: list[str], error: str | None) -> Verdict:
    """Judge an observation by its worst finding, and give every reason and any known cause."""
    if error:
        return Verdict(RUINED, f"It could not be reduced: {error}")
    findings = list(_findings(facts, notes))
    causes = [f"{note.partition(':')[0]}." for note in advice_in(notes)]
    for grade in (RUINED, DOUBTFUL):
        if worst := [each.reason for each in findings if each.grade == grade]:
            lesser = [each.reason for each in findings if each.grade not in (grade, GOOD)]
            return Verdict(grade, " ".join(worst + lesser + causes))
    return Verdict(GOOD, " ".join(each.reason for each in findings))
