"""Options that hold for one target only, or for one target in one filter."""

import difflib
import logging
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..instrument.kinds import stated_kind, target_key
from ..io.card_names import Cards
from ..io.cards import Header, filter_name, value

log = logging.getLogger(__name__)

_NEARLY = 0.8  # The likeness, by difflib, of two names that differ in one letter out of five.


class Target(NamedTuple):
    """The checked `options` of the target `name`: in one `filter`, or in all if that is None."""

    name: str
    filter: str | None
    options: Mapping[str, Any]

    @property
    def key(self) -> tuple[str, str | None]:
        """What all spellings of its name and filter have in common."""
        return target_key(self.name), self.filter and self.filter.strip().casefold()

    def covers(self, target: str, band: str) -> bool:
        """Tell whether it holds for frames whose headers give this target and filter."""
        return self.key in (Target(target, None, {}).key, Target(target, band, {}).key)

    def __str__(self) -> str:
        return repr(self.name) if self.filter is None else f"{self.name!r} in {self.filter!r}"


def covering(targets: Iterable[Target], target: str, band: str) -> list[Target]:
    """List the entries that hold for some frames, with the one for their filter last."""
    found = (each for each in targets if each.covers(target, band))
    return sorted(found, key=lambda each: each.filter is not None)


def observed_in(
    headers: list[Header], cards: Cards, targets: tuple[Target, ...]
) -> tuple[str, str] | None:
    """Return the target and filter of some headers of one recording, if an entry holds for them.

    Of several filters, the first counts.
    """
    if not targets:
        return None
    science = (each for each in headers if stated_kind(each, cards)[0] in (None, "science"))
    found, filters = {}, dict[str, None]()
    for header in science:
        names = str(value(header, cards.target) or ""), filter_name(header, cards)
        filters[names[1].casefold()] = None
        if names[1].casefold() == next(iter(filters)):
            found[", ".join(map(str, covering(targets, *names)))] = names
    if len(found) > 1:
        first, second, *_ = (Target(name, band or None, {}) for name, band in found.values())
        raise InputError(
            f"the files are of {first} and of {second}, whose settings differ",
            "Reduce each by itself, or use `cdisan night`",
        )
    for entries, names in found.items():
        if entries:
            log.info("The settings for %s are used.", entries)
            return names
        for note in misspelt(targets, [], *names) if len(filters) == 1 else ():
            log.warning("%s", note)
    return None


def misspelt(unused: Iterable[Target], used: list[Target], target: str, band: str) -> list[str]:
    """Warn of each `unused` entry that nearly names some frames, if none like it is `used`."""
    return [
        f"The settings for {each} were not used, because these frames are of "
        f"{Target(target, band or None, {})}. If they are meant for these, correct the name."
        for each in unused
        if difflib.SequenceMatcher(None, each.key[0], target_key(target)).ratio() >= _NEARLY
        and not any((other.filter is None) == (each.filter is None) for other in used)
    ]
