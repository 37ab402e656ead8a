"""The plan and the summary of a night, as tables."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from ..io.metadata import iso_time
from ..io.records import Record
from ..settings.schema import Settings
from .sorting import Observation
from .state import Store
from .survey import Problem
from .verdict import Verdict, advice_in, judge, split_notes

REDUCED, FAILED, BAD_FILE, PLANNED = "reduced", "failed", "bad file", "planned"

_Columns = dict[str, tuple[type, str | None, str]]

_PLAN: _Columns = {
    "night": (str, None, "UTC date on which the night's science began"),
    "name": (str, None, "the observation's folder, or a bad file's path in the raw folder"),
    "status": (str, None, "planned, reduced, failed or bad file"),
    "target": (str, None, "from the header"),
    "filter": (str, None, "from the header"),
    "exposure": (float, "s", "of one frame"),
    "shape": (str, None, "of a frame, x by y"),
    "sequence": (str, None, "the tags of one cycle, or the layout"),
    "files": (int, None, "of science frames"),
    "frames": (int, None, "in those files"),
    "dark": (str, None, "master dark"),
    "flat": (str, None, "master flat"),
    "psf": (str, None, "master PSF"),
    "own_settings": (str, None, "the options that are set for this target alone"),
}
_RESULTS: _Columns = {
    "verdict": (str, None, "good, doubtful or ruined"),
    "reason": (str, None, "for the verdict"),
    "began": (str, None, "time of the first frame"),
    "sets": (int, None, "used"),
    "dropped": (int, None, "frames, not counting skip frames"),
    "integration": (float, "s", "in the sets used"),
    "unit": (str, None, "of the columns from speckle to best_contrast"),
    "speckle": (float, None, "median raw level in the probed region"),
    "probe1": (float, None, "median intensity of the first probe"),
    "probe2": (float, None, "median intensity of the second probe"),
    "scatter": (float, None, "across the reduced image, before debiasing"),
    "stated": (float, None, "median error of a pixel"),
    "photon_limit": (float, None, "median error of a pixel under photon noise alone"),
    "limit": (float, None, "the detection limit at limit_separation"),
    "best_contrast": (float, None, "of the best candidate"),
    "limit_separation": (float, "pix", "the middle of the separations searched"),
    "limit_arcsec": (float, "arcsec", "the same, where the plate scale is known"),
    "best_x": (float, "pix", "0-based"),
    "best_y": (float, "pix", "0-based"),
    "best_snr": (float, None, "of the best candidate"),
    "best_significance": (float, None, "of the best candidate, in sigma"),
    "best_verdict": (str, None, "of the best candidate's vetting"),
    "n_candidates": (int, None, "above the chosen significance, and not rejected"),
    "probe_angle": (float, "deg", "between the probes"),
    "fwhm": (float, "pix", "of the PSF"),
}
_NOTES: _Columns = {"notes": (str, None, "the cause of a failure, serious warnings, routine ones")}

_MEASURED = "{:.5g}"  # Enough digits for a hundredth of a pixel.
_FORMATS = {"pix": ".1f", "deg": ".1f", "s": ".4g"}  # For printing. Others have three digits.
_FORMULA_SIGNS = ("=", "+", "-", "@")  # A spreadsheet runs a cell that begins with one of these.


@dataclass
class Outcome:
    """What became of one observation, or of a combination of several."""

    night: str
    name: str
    facts: Record
    notes: list[str] = field(default_factory=list)
    error: str | None = None
    key: str = ""

    @property
    def label(self) -> str:
        """Its folder, within the output folder."""
        return f"{self.night}/{self.name}"

    @property
    def verdict(self) -> Verdict:
        """Whether it can be believed, and why."""
        return judge(self.facts, self.notes, self.error)

    @property
    def serious(self) -> list[str]:
        """The warnings that someone should read."""
        return split_notes(self.notes)[0]

    @property
    def routine(self) -> list[str]:
        """The warnings that only say what was done."""
        return split_notes(self.notes)[1]

    @property
    def advice(self) -> list[str]:
        """The warnings that say what to change at the bench."""
        return advice_in(self.notes)

    def absorb(self, record: Record) -> None:
        """Take in the facts and notes of a finished step."""
        self.notes = list(dict.fromkeys([*self.notes, *record.get("notes", ())]))
        self.facts |= {name: item for name, item in record.items() if name != "files"}
        self.key = record["key"]

    def recall(self, store: Store) -> None:
        """Take in the results of an earlier run, if their files are all still there."""
        records = [store.finished(self.label, step) for step in ("reduction", "analysis")]
        if all(records):
            self.notes.insert(0, "The results shown are those of an earlier run.")
            more = [store.finished(self.label, step) for step in ("combination", "pictures")]
            for record in filter(None, [*records, *more]):
                self.absorb(record)
            if labels := self.facts.get("band_labels"):
                self.facts["members"] = list(labels.values())


def planned(observation: Observation, settings: Settings) -> Outcome:
    """Describe an observation from its headers."""
    science, file = observation.science, observation.science.first
    own = settings.own_options(file.target, file.filter)
    settings = settings.for_target(file.target, file.filter)
    facts: Record = {
        "target": file.target,
        "filter": file.filter,
        "camera": file.readout.camera or "",
        "exposure": file.exposure,
        "shape": file.readout.size.replace(" ", ""),
        "sequence": file.sequence,
        "files": len(science.files),
        "frames": science.frames,
        "start": science.start,
        "own_settings": ", ".join(name for name, item in own.items() if item is not None),
    }
    for kind in ("dark", "flat", "psf"):
        if groups := observation.calibrations.get(kind):
            facts[kind] = ", ".join(f"{group.label}.fits" for group in groups)
        else:
            facts[kind] = ", ".join(settings.paths(kind))
    return Outcome(science.night, science.name, facts, list(observation.notes))


def shown_path(path: Path, raw: Path) -> str:
    """Name a file within the raw folder."""
    return (path.relative_to(raw) if path.is_relative_to(raw) else path).as_posix()


def _row(outcome: Outcome, done: bool) -> dict[str, Any]:
    row: dict[str, Any] = outcome.facts | {"night": outcome.night, "name": outcome.name}
    row["status"] = FAILED if outcome.error else REDUCED if done else PLANNED
    row["notes"] = " ".join(filter(None, [outcome.error, *outcome.serious, *outcome.routine]))
    row["began"] = row.get("start") and iso_time(row["start"])[:19]
    if done:
        row["verdict"], row["reason"] = outcome.verdict
    for best in row["candidates"][:1] if row.get("n_candidates") else ():
        row |= {f"best_{name}": item for name, item in best.items()}
    return row


def tabulate(outcomes: list[Outcome], problems: list[Problem], raw: Path, *, done: bool) -> Table:
    """Return a row for each observation and each bad file; if `done`, with the results."""
    rows = [_row(outcome, done) for outcome in outcomes]
    rows += [
        {"name": shown_path(problem.path, raw), "status": BAD_FILE, "notes": problem.cause}
        for problem in problems
    ]
    table = Table()
    for name, (kind, unit, description) in (_PLAN | (_RESULTS if done else {}) | _NOTES).items():
        values = [row.get(name) for row in rows]
        if kind is str:
            values = [item and " ".join(item.splitlines()) for item in values]
        elif kind is float and name in _RESULTS:
            values = [item and float(_MEASURED.format(item)) for item in values]
        table[name] = MaskedColumn(
            np.array([kind() if item is None else item for item in values], kind),
            mask=[item is None and kind is not str for item in values],
            unit=unit,
            description=description,
            format=_FORMATS.get(unit or "", ".3g") if kind is float else None,
        )
    return table


def as_written(summary: Table) -> Table:
    """Return a copy with an apostrophe before any text that a spreadsheet would run."""
    table = summary.copy()
    for name, column in summary.columns.items():
        if column.dtype.kind == "U":
            texts = [f"'{t}" if t.lstrip().startswith(_FORMULA_SIGNS) else t for t in column]
            table[name] = MaskedColumn(np.array(texts, str), description=column.description)
    return table
