"""One self-contained HTML page for each night."""

import base64
import math
from pathlib import Path
from typing import Any

import jinja2

from .._version import __version__
from ..io.metadata import iso_time
from ..io.output import write_text
from .analysis import FIGURES
from .state import Store
from .summary import Outcome, shown_path
from .survey import Problem

_REFRESH_SECONDS = 15
_ABSENT = "\N{EN DASH}"


def _number(value: Any, form: str = ".3g") -> str:
    if not isinstance(value, int | float) or not math.isfinite(value):
        return _ABSENT
    text = format(value, form)
    return f"{float(text):,.0f}" if "e+" in text else text.replace("e-0", "e-")


def _duration(seconds: Any) -> str:
    if not seconds:
        return _ABSENT
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{seconds / size:.3g} {unit}"


def _pictures(folder: Path) -> dict[str, str]:
    paths = {name: folder / "figures" / f"{name}.png" for name in FIGURES}
    return {
        name: "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()
        for name, path in paths.items()
        if path.exists()
    }


def write_reports(
    store: Store, outcomes: list[Outcome], problems: list[Problem], raw: Path, *, live: bool
) -> list[Path]:
    """Write the pages. Bad files have no known night, so each page lists them all."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=_number,
        duration=_duration,
        time=lambda mjd: iso_time(mjd)[:19].replace("T", " ") if mjd else _ABSENT,
    )
    template, written = environment.get_template("report.html"), []
    for night in dict.fromkeys(outcome.night for outcome in outcomes):
        own = [outcome for outcome in outcomes if outcome.night == night]
        page = template.render(
            night=night,
            outcomes=own,
            pictures={o.name: _pictures(store.folder / o.label) for o in own},
            problems=[(shown_path(path, raw), cause) for path, cause in problems],
            refresh=_REFRESH_SECONDS if live else None,
            version=__version__,
        )
        written.append(store.folder / f"report_{night}.html")
        store.guard(written[-1:])
        write_text(written[-1], page)
    return written
