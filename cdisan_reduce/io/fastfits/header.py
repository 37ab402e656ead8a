"""A FITS header whose cards are parsed only when asked for."""

import copy
import re
from collections import deque
from collections.abc import Iterator, Mapping
from functools import lru_cache
from operator import itemgetter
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


class Layout:
    """Where each value begins in a header, and in any other that has the same cards in order."""

    def __init__(self, text: str):
        self.places: dict[str, int] = {}
        self._length, names = len(text), [slice(0)]
        for index, opening in enumerate(_UP_TO_VALUE.findall(text)):
            begin, name = index * CARD, text[index * CARD : index * CARD + 8].strip().upper()
            if opening and name not in _COMMENTARY and (len(opening) <= 9 or name == "HIERARCH"):
                self.places.setdefault(keyword(opening[:-1]), begin + len(opening))
                names.append(slice(begin, begin + len(opening)))
            else:  # Only the whole of a malformed card shows that it still has no value.
                names.append(slice(begin, begin + (8 if name in _COMMENTARY else CARD)))
        self._names_in = itemgetter(*names)
        self._names = self._names_in(text)

    def fits(self, text: str) -> bool:
        """Tell whether another header has this layout."""
        return len(text) == self._length and self._names_in(text) == self._names


_recent: deque[Layout] = deque(maxlen=16)  # A camera's files have a few layouts between them.


def _layout_of(text: str) -> Layout:
    for layout in tuple(_recent):
        if layout.fits(text):
            return layout
    _recent.appendleft(layout := Layout(text))
    return layout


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

    Attributes
    ----------
    read : set or None
        If it is a set, it receives the span in `text` of each value that is asked for.
    """

    def __init__(self, data: bytes):
        self.data = data
        self.text = data.translate(_PRINTABLE).decode("ascii")
        self.layout = _layout_of(self.text)
        self._values = self.layout.places
        self.read: set[tuple[int, int]] | None = None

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
        if self.read is not None:
            whole = _CONTINUED_CARD.match(self.text, end - CARD)
            self.read.add((begin, whole.end() if whole else end))
        if string := _STRING.match(self.text, begin, end):
            return self._continued(string[1], end)
        return _unquoted(self.text[begin:end])

    def _continued(self, first: str, end: int) -> str:
        parts = [first.rstrip()]
        while parts[-1].endswith("&") and self.text.startswith("CONTINUE", end):
            more = _STRING.match(self.text, end + 8, end + CARD)
            if more is None:
                break
            parts[-1:] = parts[-1][:-1], more[1].rstrip()
            end += CARD
        return "".join(parts).replace("''", "'").rstrip()

    def to_astropy(self) -> fits.Header:
        """Return an Astropy header with every card that Astropy can read or mend."""
        cards = map(fits.Card.fromstring, _CONTINUED_CARD.findall(self.text))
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
