"""A FITS header whose cards are parsed only when asked for."""

import copy
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from astropy.io import fits

from ...quiet import quietly

BLOCK = 2880
CARD = 80

_UP_TO_VALUE = re.compile(r"(?=([^=]{0,79}+=)?).{80}")
_CONTINUED_CARD = re.compile(r".{80}(?:CONTINUE.{72})*")
_CARD_OPENING = re.compile(r"COMMENT |HISTORY | {8}|.{8}= |HIERARCH [^=]+=")
_STRING = re.compile(r"\s*'((?:[^']|'')*)'")
_INTEGER = re.compile(r"[+-]?[0-9]+")
_REAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ED][+-]?[0-9]+)?")
_PRINTABLE = bytes(code if 32 <= code < 127 else 32 if code < 32 else 63 for code in range(256))
_STRUCTURAL = re.compile(
    r"SIMPLE|EXTEND|XTENSION|[PG]COUNT|BITPIX|NAXIS[0-9]*|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM"
)
_COMPRESSION = re.compile(
    r"TFIELDS|THEAP|T(TYPE|FORM)[0-9]+|Z(IMAGE|CMPTYPE|BITPIX|SIMPLE|TENSION|EXTEND|BLOCKED|PCOUNT"
    r"|GCOUNT|HECKSUM|DATASUM|QUANTIZ|DITHER0|MASKCMP|SCALE|ZERO|BLANK|(NAXIS|TILE|NAME|VAL)[0-9]*)"
)
_COMMENTARY = ("COMMENT", "HISTORY", "CONTINUE", "")


def padded(size: int) -> int:
    """Round a size up to whole FITS blocks."""
    return -(-size // BLOCK) * BLOCK


def keyword(name: str) -> str:
    """Return a card's name in upper case, without ``HIERARCH`` and surplus spaces."""
    return " ".join(name.upper().split()).removeprefix("HIERARCH ")


@lru_cache(maxsize=8)  # The files of one camera have the same cards in the same order.
def _value_places(openings: tuple[str, ...]) -> dict[str, int]:
    """Return where each card's value begins, given each card up to its equals sign."""
    places: dict[str, int] = {}
    for index, opening in enumerate(openings):
        name = opening[:8].strip().upper()
        if name not in _COMMENTARY and (len(opening) <= 9 or name == "HIERARCH"):
            places.setdefault(keyword(opening[:-1]), index * CARD + len(opening))
    return places


@lru_cache(maxsize=256)
def _unquoted(text: str) -> Any:
    """Return the value that is no string in the text after an equals sign."""
    field = text.partition("/")[0].strip()
    if _INTEGER.fullmatch(field):
        return int(field)
    if _REAL.fullmatch(field.upper()):
        return float(field.upper().replace("D", "E"))
    return {"T": True, "F": False, "": None}.get(field, field)


class RawHeader(Mapping[str, Any]):
    """The values of a header, by `keyword`.

    A malformed card does no harm: its value is its text. Of two cards with one name the first
    counts, as in Astropy.

    Parameters
    ----------
    data : bytes
        The cards before ``END``.
    """

    def __init__(self, data: bytes):
        self.data = data
        self._text = text = data.translate(_PRINTABLE).decode("ascii")
        self._values = _value_places(tuple(_UP_TO_VALUE.findall(text)))

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def get(self, name: str, default: Any = None) -> Any:
        """Return a card's value, or `default`."""
        return self[name] if name in self._values else default

    def __getitem__(self, name: str) -> Any:
        begin = self._values[name]
        end = -(-begin // CARD) * CARD
        if string := _STRING.match(self._text, begin, end):
            return self._continued(string[1], end)
        return _unquoted(self._text[begin:end])

    def _continued(self, first: str, end: int) -> str:
        parts = [first.rstrip()]
        while parts[-1].endswith("&") and self._text.startswith("CONTINUE", end):
            more = _STRING.match(self._text, end + 8, end + CARD)
            if more is None:
                break
            parts[-1:] = parts[-1][:-1], more[1].rstrip()
            end += CARD
        return "".join(parts).replace("''", "'").rstrip()

    def to_astropy(self) -> fits.Header:
        """Return an Astropy header with every card that Astropy can read or mend."""
        cards = map(fits.Card.fromstring, _CONTINUED_CARD.findall(self._text))
        return fits.Header([card for card in map(mended_card, cards) if card is not None])


def mended_card(card: fits.Card) -> fits.Card | None:
    """Return a copy of a card that meets the standard, or None if Astropy cannot mend it."""
    card = copy.copy(card)
    try:
        with quietly():
            card.verify("silentfix+exception")
            image = card.image
    except (fits.VerifyError, ValueError):
        return None
    valid = image.isascii() and image.isprintable() and _CARD_OPENING.match(image)
    return fits.Card.fromstring(image) if valid else None


def descriptive_cards(raw: RawHeader) -> list[fits.Card]:
    """Return the cards that do not say how the data are stored."""
    patterns = (_STRUCTURAL, _COMPRESSION) if raw.get("ZIMAGE") is True else (_STRUCTURAL,)
    cards = raw.to_astropy().cards
    return [card for card in cards if not any(each.fullmatch(card.keyword) for each in patterns)]


def frame_header(primary: RawHeader, raw: RawHeader) -> fits.Header:
    """Return an image's header as if it were not compressed, with the primary header's cards."""
    z = "Z" if raw.get("ZIMAGE") is True else ""
    layout = ("BITPIX", "NAXIS", *(f"NAXIS{i + 1}" for i in range(raw[f"{z}NAXIS"])))
    scaling = [n for n in ("BSCALE", "BZERO", "BLANK") if isinstance(raw.get(n), int | float)]
    cards = [(name, raw[z + name]) for name in layout] + [(name, raw[name]) for name in scaling]
    cards += descriptive_cards(raw)
    if primary.data != raw.data:
        own = {card[0] for card in cards}.difference(_COMMENTARY)
        cards += [card for card in descriptive_cards(primary) if card.keyword not in own]
    return fits.Header(cards)
