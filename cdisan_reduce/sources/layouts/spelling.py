"""Tags as headers and tables spell them."""

from collections.abc import Iterable
from functools import lru_cache

from ...errors import InputError
from ...io.cards import Cards
from ...tags import SKIP, parse_cycle, parse_tag, state_of

_HALVES = {"": "", "a": "a", "b": "b", "1": "a", "2": "b", SKIP: SKIP}


def _word(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value).strip().lower()


def tag_of(state: object, half: object, cards: Cards) -> str:
    """Return the canonical tag for the values of a state card and a half card (or None)."""
    word = _word(state)
    # One word, such as 1, may be spelt for a state and still mean a half, or the other way.
    if _word(cards.spellings.get(word, "a")) not in ("a", "b"):
        word = cards.spellings[word]
    elif word in tuple("123456789") and not isinstance(state, str):
        word += "+"  # A number cannot keep the sign of +1.
    tag = parse_tag(word)
    if tag == SKIP:
        return SKIP
    word = _word(half)
    letter = _HALVES.get(_word(cards.spellings.get(word, word)), _HALVES.get(word))
    if letter is None:
        raise InputError(
            f"{word[:40]!r} is not a half",
            "Use a or b (or 1 or 2), or map the spelling in the configuration",
        )
    if letter == SKIP:
        return SKIP
    if letter and tag not in (state_of(tag), state_of(tag) + letter):
        raise InputError(f"the tag {tag} contradicts the half {letter}", "Mend one of the two")
    return state_of(tag) + letter if letter else tag


def cycle_of(sequence: str | Iterable[str], cards: Cards) -> tuple[str, ...]:
    """Return the canonical tags of a sequence in an observatory's spelling."""
    text = sequence if isinstance(sequence, str) else ",".join(map(str, sequence))
    return _cycle(text, tuple(cards.spellings.items()))


@lru_cache(maxsize=16)  # Every file of a recording repeats the same text.
def _cycle(text: str, spellings: tuple[tuple[str, str], ...]) -> tuple[str, ...]:
    words = dict(spellings)
    return parse_cycle(words.get(_word(part), part) for part in text.strip().rstrip(",").split(","))
