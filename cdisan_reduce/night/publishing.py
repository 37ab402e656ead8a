"""The end of a pass over a night: its summary, its reports and its saved configuration."""

import logging
from pathlib import Path

from astropy.table import Table

from ..io.products import write_table
from ..settings.config import SAVED_NAME, save_settings
from ..settings.schema import Settings
from .report.page import write_reports
from .state import SUMMARY_NAME, Store
from .summary import Outcome, as_written, tabulate
from .survey import Problem

log = logging.getLogger(__name__)


def publish(
    store: Store,
    outcomes: list[Outcome],
    problems: list[Problem],
    raw: Path,
    settings: Settings,
    *,
    live: bool,
) -> Table:
    """Write what a pass found, without losing what an earlier run did better; return the summary.

    An observation that fails after it once worked is shown with its earlier results, and the
    configuration that gave those stays. If every observation fails so, nothing is replaced.
    """
    folder, failed = store.folder, [outcome for outcome in outcomes if outcome.error]
    images = "ip1.fits", "combined.fits"  # The second is that of several bands.
    kept = [o for o in failed if any((folder / o.label / name).exists() for name in images)]
    for outcome in kept:
        outcome.recall(store)
        log.warning("%s keeps its earlier products, and %s stays.", outcome.label, SAVED_NAME)
    summary = tabulate(outcomes, problems, raw, done=True)
    if not kept:
        save_settings(settings, folder)
    elif len(failed) == len(outcomes) and (folder / SUMMARY_NAME).exists():
        log.warning("Nothing was reduced, so the earlier summary and reports stay as they are.")
        return summary
    store.guard([folder / SUMMARY_NAME])
    write_table(as_written(summary), folder / SUMMARY_NAME, overwrite=True)
    for report in write_reports(store, outcomes, problems, raw, live=live):
        log.info("The report is %s.", report)
    return summary
