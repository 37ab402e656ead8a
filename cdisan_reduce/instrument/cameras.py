"""Camera presets. Each is one TOML file in the folder ``presets``."""

import logging
import re
import tomllib
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.cards import Cards, Header, meets
from ..io.finding import Inputs, some_files

log = logging.getLogger(__name__)

_PRESETS = Path(__file__).with_name("presets")


@cache
def preset_names() -> list[str]:
    """List the cameras that have a preset."""
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def _stem(name: str) -> str:
    stem = re.sub(r"[-_ ]", "", name.lower())
    if stem not in preset_names():
        raise InputError(
            f"there is no preset for the instrument {name!r}",
            f"Choose from {', '.join(preset_names())}, or name its cards in the configuration",
        )
    return stem


@cache
def preset_tables(name: str) -> dict[str, Any]:
    """Return everything in a camera's preset; case and hyphens in its name do not matter."""
    return tomllib.loads((_PRESETS / f"{_stem(name)}.toml").read_text("utf-8"))


@cache
def load_preset(name: str) -> Cards:
    """Return the cards of a camera that has a preset."""
    return Cards(**preset_tables(name)["cards"], preset=_stem(name))


def laid_over(base: Cards, own: Mapping[str, Any]) -> Cards:
    """Return `base` with some fields replaced. Tables are joined, and `own` rules come first."""
    tables = {k: {**getattr(base, k), **v} for k, v in own.items() if isinstance(v, Mapping)}
    return replace(base, **{**own, **tables, "rules": (*own.get("rules", ()), *base.rules)})


def changed_fields(cards: Cards) -> dict[str, Any]:
    """Return the fields in which `cards` differ from the default ones."""
    default = vars(Cards())
    return {name: item for name, item in vars(cards).items() if item != default[name]}


@lru_cache(maxsize=16)
def _over_preset(own: Cards, name: str) -> Cards:
    return laid_over(load_preset(name), changed_fields(own))


def recognised(headers: Iterable[Header]) -> str | None:
    """Name the preset that knows some of these headers for its own, if exactly one does."""
    known = {
        name
        for header in headers
        for name in preset_names()
        if any(meets(header, signs) for signs in preset_tables(name).get("recognised_by", ()))
    }
    return known.pop() if len(known) == 1 else None


def announce(preset: str) -> None:
    """Say that a preset was chosen from the headers, and how to choose another."""
    log.info(
        "The headers are those of the preset %s, which is used; `instrument` overrides that.",
        preset,
    )


def cards_for(header: Header, cards: Cards) -> Cards:
    """Return the cards by which to read a file.

    Unless `cards` come from a preset, the one preset that recognises the header is laid under them.
    """
    name = None if cards.preset else recognised([header])
    return _over_preset(cards, name) if name else cards


def first_headers(inputs: Inputs) -> Iterator[Header]:
    """Yield the headers of a few of the files. Whoever opens them all reports the bad ones."""
    from ..io.fastfits.hdus import scan_file  # It loads NumPy, which --help must not.

    with suppress(InputError, OSError):
        for path in some_files(inputs):
            with suppress(InputError, OSError):
                headers: list[Any] = [hdu.header for hdu in scan_file(path)[:2]]
                yield ChainMap(*headers)


def cards_for_files(inputs: Inputs, cards: Cards) -> Cards:
    """Return the cards by which to read a recording, as `cards_for` does for one file."""
    if cards.preset or not (name := recognised(first_headers(inputs))):
        return cards
    announce(name)
    return _over_preset(cards, name)
