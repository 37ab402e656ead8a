"""Combining the bands of one night: an observation's planes or windows, or a target's filters."""

import logging
from collections import defaultdict
from pathlib import Path

from ..finishing import combine_bands
from ..instrument.kinds import target_key
from ..io.output import distinct, safe_name
from ..io.products import write_product
from ..io.records import Record
from ..progress import log_level
from .analysis import DEBIASED
from .combining import IMAGE
from .state import Store
from .summary import Outcome
from .verdict import RUINED


def band_name(outcome: Outcome) -> str:
    """Name an observation's band by its filter and its plane or window."""
    return "_".join(
        safe_name(word) for word in filter(None, map(outcome.facts.get, ("filter", "band")))
    )


def across_filters(outcomes: list[Outcome]) -> dict[str, list[Outcome]]:
    """Name each set of observations that show a target in contrast in a night's filters."""
    alike = defaultdict(list)
    for outcome in outcomes:
        facts = outcome.facts
        usable = outcome.verdict.grade != RUINED and "members" not in facts
        if usable and facts["filter"] and facts["unit"] == "contrast" and facts["target"]:
            alike[target_key(facts["target"]), outcome.night].append(outcome)
    taken: set[str] = set()
    return {
        distinct(f"{safe_name(members[0].facts['target'])}_{night}_bands", taken): members
        for (_, night), members in alike.items()
        if len({member.facts["filter"].casefold() for member in members}) > 1
    }


@log_level("cdisan_reduce.finishing", logging.WARNING)
def combine(store: Store, label: str, members: list[Outcome]) -> tuple[list[Path], Record]:
    """Combine the reduced images of some bands, and apart from them the debiased ones."""
    taken: set[str] = set()
    named = {distinct(band_name(member), taken): member for member in members}
    paths = [store.folder / label / name for name in (IMAGE, DEBIASED)]
    store.guard(paths)
    for path in paths:
        sources = {
            name: store.folder / m.label / (m.facts["best"] if path.name == IMAGE else DEBIASED)
            for name, m in named.items()
        }
        write_product(combine_bands(sources), path, overwrite=True)
    # Planes and windows of one recording share their sets.
    apart = {(m.facts["filter"], m.facts["start"]): m.facts for m in members}.values()
    facts: Record = {n: sum(f[n] or 0 for f in apart) for n in ("sets", "dropped", "integration")}
    facts["start"] = min(filter(None, (each["start"] for each in apart)), default=None)
    facts["end"] = max(filter(None, (each["end"] for each in apart)), default=None)
    return paths, facts | {"best": IMAGE, "band_labels": {n: m.label for n, m in named.items()}}
