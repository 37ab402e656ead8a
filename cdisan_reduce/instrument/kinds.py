"""Whether a file holds science frames or a calibration. Every entry point asks here."""

import re
from functools import lru_cache
from pathlib import PurePath

from ..io.cards import Cards, Header, cards_in, fact, rule_for, value

NAMES = {
    "psf": "PSF",
    "bad_pixels": "bad-pixel map",
    "center": "centring frame",
    "flat_dark": "flat dark",
    "lamp_off": "lamp-off flat",
}

_FLAT = r"(master|dome|sky|lamp|twilight)?flat(s|field)?"
_DARK = r"(master|sky)?(darks?|bias|zero)"
# Each is searched for among the words of a text, in this order.
_FORMS = {
    "bad_pixels": r"bpms?|bad ?pix(el)?s?(map)?",
    "psf": r"(master)?psfs?|flux|unocculted|unsat(urated)?",
    "center": r"(object|star) ?cent(er|re)|cent(e?r|er)ing|waffles?|sat(ellite)? ?spots?",
    "lamp_off": rf"({_FLAT}|lamps?|dome)( \w+)* ?(lamps?)?off|off {_FLAT}",
    "flat_dark": rf"{_FLAT} ?{_DARK}|{_DARK} ?{_FLAT}",
    "dark": _DARK,
    "flat": rf"{_FLAT}((lamp)?on)?|lamps? ?on",
    "science": r"sci(ence)?|obj(ect)?|light|target",
}
# These words tell a kind only where nothing else could be meant: in the card for the kind.
_IN_KIND_CARD = {"background": r"(dark )?(background|bkg)|sky", "center": r"cent(er|re)"}
# An object such as "dome flat Ks" is a calibration, and one such as "Flat Rock" is not.
_QUALIFIERS = r"\w\w?|sky|dome|lamps?|off|twi(light)?|field|frames?|master|hwp|sec|for"
_SAYS_NOTHING = ("", "data", "undefined", "unknown", "none")


def _words(text: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"dark\W?_?(hole|zone)", "", text.lower()))


@lru_cache(maxsize=256)
def kind_in(text: str) -> str | None:
    """Return the kind of file that the words in a card or a name stand for, if they do."""
    words = " ".join(_words(text))
    return next((kind for kind, form in _FORMS.items() if re.search(rf"\b({form})\b", words)), None)


@lru_cache(maxsize=256)
def _kind_of_object(name: str) -> str | None:
    """Observers often leave the type alone, and write DARK or "HD 1 PSF" as the object."""
    kind = kind_in(name)
    plain = all(kind_in(word) or re.fullmatch(_QUALIFIERS, word) for word in _words(name))
    return kind if plain or kind == "psf" else None


def _kind_card(header: Header, cards: Cards) -> str:
    texts = (str(found).lower() for _, found in cards_in(header, cards.kind))
    return next((text for text in texts if text not in _SAYS_NOTHING), "")


def stated_kind(header: Header, cards: Cards) -> tuple[str | None, str]:
    """Return the kind of file that its header states, if it is a known one, and by which cards."""
    if product := value(header, "CDISPROD"):
        return product, "CDISPROD"
    told = [next(cards_in(header, names), ("", "")) for names in (cards.kind, cards.target)]
    objects = [told[1], *cards_in(header, "OBJECT")]
    for card, found in (told[0], *objects):
        if own := cards.kinds.get(str(found).lower()):
            return own, card
    text, card = _kind_card(header, cards), told[0][0]
    if not text and kind_in(frame := str(value(header, "FRAME") or "")):
        text, card = frame, "FRAME"  # Older INDI drivers; others keep a number or FK5 there.
    words = " ".join(_words(text))
    kind = next(
        (k for k, form in _IN_KIND_CARD.items() if re.fullmatch(form, words)), kind_in(text)
    )
    if rule := rule_for(header, cards, "kind"):
        kind, card = fact(header, cards, "kind"), ", ".join(rule["when"])
    for name, found in objects:
        named = _kind_of_object(str(found))
        refines = (kind, named) in (
            ("flat", "lamp_off"),
            ("dark", "flat_dark"),
            ("flat", "flat_dark"),
        )
        if named and (kind in (None, "science") or refines):
            return named, name
    return kind, card


def kind_of(header: Header, cards: Cards, name: PurePath, tagged: bool = False) -> tuple[str, bool]:
    """Return a file's kind, and whether only its `name` or that of a folder in it told.

    A file that is `tagged` with mirror states is science unless its header says otherwise.
    """
    kind = stated_kind(header, cards)[0]
    named = next(filter(None, map(kind_in, reversed(name.parts))), "science")
    if kind == "flat" and named in ("lamp_off", "flat_dark"):
        return named, True
    if kind or tagged:
        return kind or "science", False
    if text := _kind_card(header, cards):
        return f"type {text!r}", False
    return named, named != "science"


def target_key(target: str) -> str:
    """Return what the spellings of one target's name have in common."""
    return re.sub(r"[\s_]+", "", re.sub(r"(^|[\s_-]+)psf([\s_-]+|$)", "", target.casefold()))
