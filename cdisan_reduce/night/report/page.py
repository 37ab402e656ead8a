"""One self-contained HTML page for each night."""

import base64
import re
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from ..._version import __version__
from ...io.metadata import iso_time
from ...io.output import write_text
from ..state import Store
from ..summary import Outcome, shown_path
from ..survey import Problem
from . import digits
from .pictures import FOLDER

_REFRESH_SECONDS = 15


def _pictures(store: Store, outcome: Outcome) -> dict[str, str]:
    folder = store.folder / outcome.label / FOLDER
    contents = {
        name: (folder / f"{name}.png").read_bytes() for name in outcome.facts.get("pictures", ())
    }
    return {
        name: f"data:image/png;base64,{base64.b64encode(content).decode()}"
        for name, content in contents.items()
    }


def _time(mjd: Any) -> str:
    return iso_time(mjd)[:19].replace("T", " ") if mjd else digits.ABSENT


def _prose(text: str) -> Markup:
    """Escape a message, and set the keywords that it has in backticks as code."""
    return Markup(re.sub(r"`([\w=]+)`", r"<code>\1</code>", str(escape(text))))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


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
        figure=digits.figure,
        fixed=digits.fixed,
        measured=digits.measured,
        percent=digits.percent,
        duration=digits.duration,
        time=_time,
        prose=_prose,
        count=_count,
    )
    template, written = environment.get_template("report.html"), []
    for night in dict.fromkeys(outcome.night for outcome in outcomes):
        own = [outcome for outcome in outcomes if outcome.night == night]
        page = template.render(
            night=night,
            outcomes=own,
            pictures={outcome.name: _pictures(store, outcome) for outcome in own},
            problems=[(shown_path(path, raw), cause) for path, cause in problems],
            refresh=_REFRESH_SECONDS if live else None,
            version=__version__,
        )
        written.append(store.folder / f"report_{night}.html")
        store.guard(written[-1:])
        write_text(written[-1], page)
    return written
