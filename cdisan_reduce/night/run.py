"""Reducing a whole night, or rehearsing it."""

import logging
import os
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from astropy.table import Table

from ..engine.run import rehearse
from ..engine.workers import Workers
from ..errors import InputError
from ..io.output import PathLike
from ..progress import log_level
from ..settings.config import SAVED_NAME, check_saving, load_settings, save_settings
from ..settings.schema import Settings
from ..settings.targets import covering, misspelt
from .masters import Masters
from .observing import prepare_observation
from .passes import Passes
from .sorting import Observation, sort_files
from .state import Store, check_folder, open_store
from .summary import Outcome, planned, tabulate
from .survey import Problem, RawFile, Survey
from .watching import finished_files

log = logging.getLogger(__name__)


def _check_targets(observations: list[Observation], config: Settings) -> None:
    """Warn of the settings of a target that was not observed, since its name may be misspelt."""
    observed = [(each.science.first.target, each.science.first.filter) for each in observations]
    unused = [each for each in config.targets if not any(each.covers(*o) for o in observed)]
    if unused:
        log.warning("No frames match the settings for %s.", ", ".join(map(str, unused)))
    for observation, names in zip(observations, observed, strict=True):
        observation.notes += misspelt(unused, covering(config.targets, *names), *names)


def _look(
    survey: Survey, config: Settings
) -> tuple[list[RawFile], list[Observation], list[Problem]]:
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
    observations = sort_files(files, config)
    _check_targets(observations, config)
    return files, observations, problems


def _begin(raw: PathLike, output: PathLike | None, config: Settings, *, overwrite: bool) -> Survey:
    """Check the two folders, and return a survey of the raw one."""
    if output is not None:
        check_folder(Path(output).resolve(), overwrite=overwrite)
        check_saving(config, output, overwrite=overwrite)
    return Survey(Path(raw).resolve(), config.card_names, config.files, config.band_axis)


@log_level("cdisan_reduce", logging.ERROR)  # The warnings go into the plan.
def _rehearse(observation: Observation, masters: Masters, config: Settings) -> Outcome:
    """Do all that the reduction of an observation does before it sums the frames."""
    outcome, science = planned(observation, config), observation.science
    config = config.for_target(science.first.target, science.first.filter)
    try:
        chosen, _, notes = masters.for_observation(observation)
        outcome.notes += notes
        for job in prepare_observation(science, [f.path for f in science.files], chosen, config):
            said = [*job.recording.notes, *job.calibration.notes]
            outcome.notes += [note for note in said if note not in outcome.notes]
            rehearse(job)
    except (InputError, OSError) as error:
        outcome.error = str(error).replace(f"{masters.store.folder}{os.sep}", "")
    return outcome


def plan_night(
    raw: PathLike,
    output: PathLike | None = None,
    *,
    config: PathLike | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Table:
    """Say what `reduce_night` would do and what it would refuse, without writing to `output`.

    The masters are built in a temporary folder, and each observation is prepared as in the real
    run. Only a few of its sets are read.

    Parameters
    ----------
    raw : path-like
        The folder of raw files. Subfolders are searched.
    output : path-like, optional
        The folder that the real run would write to, which is then checked too.
    config : path-like, optional
        A configuration file.
    overwrite : bool
        Whether the real run would be allowed to replace files.
    **settings
        Keys of its ``[reduce]``, ``[run]`` and ``[night]`` sections, which override it.

    Returns
    -------
    astropy.table.Table
        A row for each observation, with its calibrations, and a row for each bad file. The
        ``status`` of an observation is ``planned``, or ``failed`` with the cause in ``notes``.

    Examples
    --------
    >>> from cdisan_reduce.simulation import simulate_night
    >>> files = simulate_night("night")
    >>> print(*set(plan_night("night")["status"]))
    planned
    """
    chosen = load_settings(config, **settings)
    survey = _begin(raw, output, chosen, overwrite=overwrite)
    _, observations, problems = _look(survey, chosen)
    with Workers(chosen) as workers, TemporaryDirectory() as name:
        workers.size()
        masters = Masters(Store(Path(name)), chosen)
        outcomes = [_rehearse(observation, masters, chosen) for observation in observations]
    return tabulate(outcomes, [*problems, *masters.problems], survey.raw, done=False)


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
        ``workers=4``. They override the file. ``targets={"HD 1": {"center": (60, 64)}}`` takes the
        place of its ``[targets]``.

    Returns
    -------
    astropy.table.Table
        The summary. Its ``status`` is ``reduced`` for each observation that was, ``failed`` for
        one that was not, and ``bad file`` for a file that could not be used in full.

    Raises
    ------
    InputError
        If nothing can be done: a bad setting, no science frames, or another run in `output`.

    Examples
    --------
    >>> from cdisan_reduce.simulation import Scene, simulate
    >>> files = simulate(Scene(shape=(24, 24), regions=(1,), planets=(), intervals=10), "raw")
    >>> print(*reduce_night("raw", "reduced")["status"])
    reduced
    """
    chosen = load_settings(config, **settings)
    survey, folder = _begin(raw, output, chosen, overwrite=overwrite), Path(output).resolve()
    found = None if watch else _look(survey, chosen)
    with Workers(chosen) as workers:
        workers.size()  # A scheduler that does not answer is an error of the whole run.
        with open_store(folder, overwrite=overwrite) as store:
            if not (folder / SAVED_NAME).exists():  # One that exists waits for the results.
                save_settings(chosen, folder)
            passes = Passes(survey.raw, store, chosen, workers)
            if found is None:
                for files, problems in finished_files(survey, chosen):
                    store.protect([*chosen.files, *(file.path for file in files)])
                    passes.run(sort_files(files, chosen), problems, live=True)
                found = _look(survey, chosen)
            files, observations, problems = found
            store.protect([*chosen.files, *(file.path for file in files)])
            return passes.run(observations, problems, live=False)
