"""Whether a file holds science frames or a calibration. Every entry point asks here."""

import re
from pathlib import PurePath

from ..io.cards import Cards, Header, value

_WORDS = {
    "bad_pixels": r"bpms?|badpix(el)?s?(map)?",
    "psf": r"(master)?psfs?|flux|unocculted|unsat(urated)?",
    "dark": r"(master|sky)?(darks?|bias|zero)",
    "flat": r"(master|dome|sky|lamp)?flat(s|field)?",
    "science": r"sci(ence)?|obj(ect)?|light|target",
}


def _words(text: str) -> list[str]:
    text = re.sub(r"dark\W?_?(hole|zone)", "", text.lower())
    return re.findall(r"[a-z]+", re.sub(r"bad[ _-]pix", "badpix", text))


def kind_in(text: str) -> str | None:
    """Return the kind of file that a word in a card or a name stands for, if one does."""
    words = _words(text)
    kinds = (kind for kind, form in _WORDS.items() if any(re.fullmatch(form, w) for w in words))
    return next(kinds, None)


def stated_kind(header: Header, cards: Cards) -> str | None:
    """Return the kind of file that its header states, if it states one that is known."""
    if product := value(header, "CDISPROD"):
        return product
    stated, target = (str(value(header, n) or "").lower() for n in (cards.kind, cards.target))
    if own := cards.kinds.get(stated) or cards.kinds.get(target):
        return own
    kind, named = kind_in(stated), kind_in(target)
    # Observers often leave the type alone, and write DARK or "HD 1 PSF" as the object.
    if kind in (None, "science") and (named == "psf" or len(_words(target)) == 1):
        return named or kind
    return kind


def kind_of(header: Header, cards: Cards, name: PurePath, tagged: bool = False) -> tuple[str, bool]:
    """Return a file's kind, and whether only its `name` or that of a folder in it told.

    A file that is `tagged` with mirror states is science unless its header says otherwise.
    """
    if (kind := stated_kind(header, cards)) or tagged:
        return kind or "science", False
    if stated := value(header, cards.kind):
        return f"type {str(stated).lower()!r}", False
    kind = next(filter(None, map(kind_in, reversed(name.parts))), "science")
    return kind, kind != "science"
