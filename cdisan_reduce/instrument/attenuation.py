"""The neutral-density filters in the beam."""

import numpy as np

from ..io.cards import ATTENUATOR, Cards, Header, cards_in, fact, number
from .readout import Reading

# A number above this is a factor or a position of the wheel, and not an optical density.
_DENSEST = 8


def attenuators(header: Header, cards: Cards) -> list[Reading]:
    """List the cards that show an attenuator in the beam."""
    names = dict.fromkeys((*cards.neutral_density, *cards.filter, *cards.wheels))
    return [
        Reading("neutral density", card, found)
        for card, found in cards_in(header, names)
        if ATTENUATOR.search(str(found)) or (card in cards.neutral_density and number(header, card))
    ]


def optical_density(
    header: Header, cards: Cards, across: float | None = None
) -> tuple[float | None, str]:
    """Return the attenuators' optical density, or None if it is unknown, and what it is based on.

    A preset may state one density for each part of the detector. `across` says at which share of
    the detector's width the star is.
    """
    measured = {
        name.lower(): item for name, item in (fact(header, cards, "densities") or {}).items()
    }
    total, basis = 0.0, ""
    for reading in attenuators(header, cards):
        if (known := measured.get(str(reading.value).lower())) is not None:
            parts = np.atleast_1d(known)
            total += float(parts[int((across or 0) * len(parts))])
            if len(parts) > 1 and across is None:
                basis = f"That holds in the first channel; the last has {parts[-1]:g}. "
            continue
        name = ATTENUATOR.search(str(reading.value))
        density = number({"ND": name[1] if name else reading.value}, "ND")
        if density is None or not 0 <= density <= _DENSEST:
            return None, ""
        total, basis = total + density, "That is nominal, and may be far from the real one. "
    return total, basis
