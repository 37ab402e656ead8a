"""One pass over the files of a raw folder: whatever is not yet done, then the summary."""

import errno
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from astropy.table import Table

from ..engine.workers import Workers
from ..errors import InputError
from ..io.records import Record, key_of
from ..progress import warnings_about
from ..settings.schema import REDUCING, Settings
from . import bands, combining
from .analysis import analyse
from .masters import Masters
from .observing import reduce_observation
from .publishing import publish
from .report.pictures import draw_pictures
from .sorting import Observation
from .state import Store
from .summary import Outcome, planned, shown_path
from .survey import Problem
from .verdict import GOOD, RUINED

log = logging.getLogger(__name__)

Combining = Callable[[Store, str, list[Outcome]], tuple[list[Path], Record]]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


@contextmanager
def _contained(outcome: Outcome) -> Iterator[None]:
    """Keep a failure to one observation, and name it in warnings. A full disk stops the run."""
    try:
        with warnings_about(outcome.label):
            yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            raise
        known = isinstance(error, InputError | OSError)
        outcome.error = str(error) if known else f"Unexpected {type(error).__name__}: {error}."
        log.debug("%s failed.", outcome.label, exc_info=True)
        log.warning("%s failed: %s", outcome.label, outcome.error)


def _announce(outcome: Outcome) -> None:
    facts, verdict = outcome.facts, outcome.verdict
    words = [f"{facts['sets']} sets"]
    if facts.get("limit"):
        place = f"{facts['limit_separation']:.1f} pixels"
        words.append(f"limit {facts['limit']:.2g} {facts['unit']} at {place}")
    words.append(f"{facts['n_candidates']} candidate(s)")
    for best in facts["candidates"][: min(facts["n_candidates"], 1)]:
        sigma = "" if best["significance"] is None else f" with {best['significance']:.1f} sigma"
        words.append(f"the best at {best['x']:.1f},{best['y']:.1f}{sigma}")
    log.info("%s: %s.", outcome.label, ", ".join(words))
    level = logging.INFO if verdict.grade == GOOD else logging.WARNING
    log.log(level, "%s is %s. %s", outcome.label, *verdict)


class Passes:
    """Brings an output folder up to date, as often as it is asked to."""

    def __init__(self, raw: Path, store: Store, settings: Settings, workers: Workers):
        self.raw, self.store, self.settings, self.workers = raw, store, settings, workers
        self._failed: dict[str, str] = {}  # A live run tries these again only when they change.

    def _analyse(self, outcome: Outcome, settings: Settings) -> None:
        store, label = self.store, outcome.label
        key = key_of(outcome.key, settings.fingerprint("search"))
        work = partial(analyse, store, label, outcome.facts, settings)
        outcome.absorb(store.step(label, "analysis", key, work))
        work = partial(draw_pictures, store, label, outcome.facts)
        outcome.absorb(store.step(label, "pictures", key, work))

    def _observe(
        self, observation: Observation, outcome: Outcome, masters: Masters
    ) -> list[Outcome]:
        """Reduce an observation and search it; or, if it has several bands, return those."""
        science = observation.science
        settings = self.settings.for_target(science.first.target, science.first.filter)
        chosen, calibration_key, notes = masters.for_observation(observation)
        outcome.notes += notes
        for note in outcome.notes:
            log.warning("%s", note)
        for kind in ("dark", "flat", "psf"):
            if kind in observation.calibrations and kind not in chosen:
                del outcome.facts[kind]
        base = key_of(settings.fingerprint_of_sums(), calibration_key)
        work = partial(
            reduce_observation,
            science,
            chosen,
            base,
            settings=settings,
            store=self.store,
            workers=self.workers,
        )
        key = key_of(base, settings.fingerprint(*REDUCING), [file.stamp for file in science.files])
        outcome.absorb(self.store.step(outcome.label, "reduction", key, work))
        if "bands" not in outcome.facts:
            self._analyse(outcome, settings)
            return []
        members, records = [], outcome.facts.pop("bands")
        for name, record in records.items():
            facts = {**outcome.facts, "band": name}
            members.append(Outcome(outcome.night, f"{outcome.name}/{name}", facts, outcome.notes))
            members[-1].absorb({**record, "key": outcome.key})
        return members

    def _search_bands(self, outcome: Outcome, members: list[Outcome]) -> None:
        """Search each band of an observation, which then stands for their combination."""
        settings = self.settings.for_target(outcome.facts["target"], outcome.facts["filter"])
        for member in members:
            with _contained(member):
                self._analyse(member, settings)
            if not member.error:
                _announce(member)
        usable = [member for member in members if member.verdict.grade != RUINED]
        self._combine(
            outcome, usable or [m for m in members if not m.error] or members, bands.combine
        )

    def _combined(self, name: str, members: list[Outcome], how: Combining) -> Outcome:
        facts = {key: sum(m.facts[key] for m in members) for key in ("files", "frames")}
        filters = {m.facts["filter"].casefold(): m.facts["filter"] for m in reversed(members)}
        facts |= {
            "target": members[0].facts["target"],
            "filter": ", ".join(reversed(filters.values())),
        }
        return self._combine(Outcome(combining.COMBINED, name, facts), members, how)

    def _combine(self, outcome: Outcome, members: list[Outcome], how: Combining) -> Outcome:
        facts = outcome.facts
        facts["members"] = [member.label for member in members]
        facts["doubted"] = [member.label for member in members if member.verdict.grade != GOOD]
        with _contained(outcome):
            work = partial(how, self.store, outcome.label, members)
            key = key_of([member.key for member in members], combining.RULES)
            outcome.absorb(self.store.step(outcome.label, "combination", key, work))
            self._analyse(outcome, self.settings.for_target(facts["target"], facts["filter"]))
        if not outcome.error:
            _announce(outcome)
        return outcome

    def run(self, observations: list[Observation], problems: list[Problem], *, live: bool) -> Table:
        """Reduce what is new or changed, write the reports, and return the summary."""
        masters = Masters(self.store, self.settings)
        outcomes = [planned(observation, self.settings) for observation in observations]
        for observation, outcome in list(zip(observations, outcomes, strict=True)):
            attempt = key_of(observation)
            if live and attempt in self._failed:
                outcome.error = self._failed[attempt]
                continue
            members = []
            with _contained(outcome):
                members = self._observe(observation, outcome, masters)
            if outcome.error:
                self._failed[attempt] = outcome.error
            elif members:
                self._search_bands(outcome, members)
                outcomes += members
            else:
                _announce(outcome)
        unread = [Problem(Path(p), why) for o in outcomes for p, why in o.facts.get("unread", ())]
        problems = list(dict.fromkeys([*problems, *masters.problems, *unread]))
        for problem in problems:
            log.warning("%s: %s.", shown_path(problem.path, self.raw), problem.cause)
        if self.settings.combine:
            ways = (
                (combining.combinable(outcomes), combining.combine),
                (bands.across_filters(outcomes), bands.combine),
            )
            outcomes += [self._combined(n, m, how) for found, how in ways for n, m in found.items()]
        return publish(self.store, outcomes, problems, self.raw, self.settings, live=live)
