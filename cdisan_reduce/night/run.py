"""`reduce_night` and `plan_night`."""

import logging
from collections import Counter
from pathlib import Path
from typing import Any

from astropy.table import Table

from ..errors import InputError
from ..io.output import PathLike
from ..settings.config import Config, load_config
from .sorting import Observation, sort_files
from .state import open_store
from .summary import planned, tabulate
from .survey import Problem, RawFile, Survey
from .watching import finished_files

log = logging.getLogger(__name__)


def _look(survey: Survey, config: Config) -> tuple[list[RawFile], list[Observation], list[Problem]]:
    files, problems = survey.read(survey.stamps())
    kinds = Counter(file.kind for file in files)
    found = ", ".join(f"{count} {kind}" for kind, count in sorted(kinds.items())) or "no usable"
    if not kinds["science"]:
        bad = "".join(f"; {path.name}: {cause}" for path, cause in problems[:3])
        raise InputError(
            f"there are no science frames (found {found} file(s){bad})",
            "Check the folder, or name your kinds of file under [cards.kinds] in the configuration",
            survey.raw,
        )
    log.info("Found %s file(s).", found)
    for kind in (kind for kind in kinds if kind.startswith("type ")):
        log.warning("%d file(s) of %s are left alone; see [cards.kinds].", kinds[kind], kind)
    return files, sort_files(files, config), problems


def _survey(raw: PathLike, config: Config) -> Survey:
    return Survey(Path(raw).resolve(), config.cards(), exclude=config.files())


def plan_night(raw: PathLike, *, config: PathLike | None = None, **settings: Any) -> Table:
    """Say what `reduce_night` would do, from the headers, without writing anything.

    Parameters
    ----------
    raw : path-like
        The folder of raw files. Subfolders are searched.
    config : path-like, optional
        A configuration file.
    **settings
        Keys of its ``[reduce]``, ``[run]`` and ``[night]`` sections, which override it.

    Returns
    -------
    astropy.table.Table
        A row for each observation, with its calibrations and in ``notes`` what it lacks, and a
        row for each bad file.
    """
    chosen = load_config(config).override(**settings)
    survey = _survey(raw, chosen)
    _, observations, problems = _look(survey, chosen)
    outcomes = [planned(observation, chosen) for observation in observations]
    return tabulate(outcomes, problems, survey.raw, done=False)


def reduce_night(
    raw: PathLike,
    output: PathLike,
    *,
    config: PathLike | None = None,
    watch: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> Table:
    """Sort a folder of raw files, and calibrate, reduce and search every observation in it.

    Earlier work in `output` is kept, unless new files or other settings affect it.

    Parameters
    ----------
    raw : path-like
        The folder of raw files, of one night or several. Subfolders are searched.
    output : path-like
        The folder for the products, the reports and ``summary.ecsv``.
    config : path-like, optional
        A configuration file.
    watch : bool
        Whether to go on folding in files as the camera finishes them, until interrupted or until
        nothing has changed for ``idle`` seconds.
    overwrite : bool
        Whether to forget earlier work, and replace existing files that are not known to be ours.
    **settings
        Keys of the configuration's ``[reduce]``, ``[run]`` and ``[night]`` sections, such as
        ``workers=4``. They override the file.

    Returns
    -------
    astropy.table.Table
        The summary. Its ``status`` is ``reduced`` for each observation that was, ``failed`` for
        one that was not, and ``bad file`` for a file that could not be used in full.

    Raises
    ------
    InputError
        If nothing can be done: a bad setting, no science frames, or another run in `output`.
    """
    from ..engine.workers import Workers
    from .passes import Passes

    chosen = load_config(config).override(**settings)
    survey, folder = _survey(raw, chosen), Path(output).resolve()
    found = None if watch else _look(survey, chosen)
    chosen.check_saving(folder, overwrite=overwrite)
    with Workers(chosen["workers"], chosen["scheduler"]) as workers:
        workers.size()  # A scheduler that does not answer is an error of the whole run.
        with open_store(folder, overwrite=overwrite) as store:
            chosen.save(folder)
            passes = Passes(survey.raw, store, chosen, workers)
            if found is None:
                for files, problems in finished_files(survey, chosen):
                    store.protect([*chosen.files(), *(file.path for file in files)])
                    passes.run(sort_files(files, chosen), problems, live=True)
                found = _look(survey, chosen)
            files, observations, problems = found
            store.protect([*chosen.files(), *(file.path for file in files)])
            return passes.run(observations, problems, live=False)
