"""The one way from a prepared job to its images and their files."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError
from ..io.output import PathLike, atomic_path, check_outputs
from ..io.products import write_table
from ..moments.screening.phase import PhaseError
from ..products.reduction import Reduction, product_paths
from ..products.steps import StepSum
from ..settings.schema import Settings
from .job import Job
from .rotation import plan_rotation, unheeded_rotation
from .slips import in_step
from .steps import equip
from .summation import Summation
from .workers import Workers

log = logging.getLogger(__name__)

TRUTH_NAME = "injected.ecsv"
_BLOCK_NAMES = ("blocks.fits", "block_angles.fits")


@dataclass(frozen=True)
class Reduced:
    """A finished job: its images, how they were summed, and the files that were written."""

    job: Job
    result: Reduction
    summation: Summation
    written: list[Path]


def _extra_names(settings: Settings) -> list[str]:
    names = list(_BLOCK_NAMES) if settings.block_cube else []
    return names if settings.planets is None else [TRUTH_NAME, *names]


def output_paths(settings: Settings, output: PathLike | None) -> list[Path]:
    """Return the files that a reduction may write into `output`."""
    if settings.block_cube and output is None:
        raise InputError("the block cube has nowhere to go", "Give a folder as `output`")
    if settings.block_cube and not settings.asks_rotation:
        raise InputError("there are no blocks without derotation", "Leave out `derotate=False`")
    if settings.step_images and settings.asks_rotation:
        raise InputError(
            "the images of the steps are not derotated",
            "Leave out `step_images`, and pass `block_cube=True` for images against time",
        )
    if output is None:
        return []
    return [*product_paths(output), *(Path(output, name) for name in _extra_names(settings))]


def _heeding_rotation(job: Job) -> Job:
    """Derotate for the sake of ADI, or warn where the options and the recorded angles disagree."""
    span, settings = unheeded_rotation(job), job.settings
    if span and settings.adi:
        return replace(job, settings=replace(settings, derotate=True))
    if span:
        note = (
            f"The parallactic or rotator angle changes by {span:.1f} degrees. If the field turns "
            "in these frames, planets are smeared: pass `derotate=True`. If not, `derotate=False`."
        )
    elif settings.adi and not settings.asks_rotation:
        note = (
            "There is no ADI image, because the field is not known to turn. If it does, give "
            "`angles` or `site`."
        )
    else:
        return job
    log.warning("%s", note)
    return replace(job, notes=(*job.notes, note))


def rehearse(job: Job) -> None:
    """Raise whatever a run would refuse before it begins to sum."""
    plan_rotation(equip(_heeding_rotation(job)))


def _run(
    job: Job, workers: Workers, output: PathLike | None, summing: Callable[..., Summation]
) -> Reduced:
    plan, settings = plan_rotation(job), job.settings
    summation = summing(job, plan.blocks if plan else job.ranges, workers)
    with ExitStack() as pending:  # No file appears until all are whole.
        paths = [Path(output, name) for name in _extra_names(settings)] if output else []
        staged = {path.name: pending.enter_context(atomic_path(path)) for path in paths}
        if plan is None:
            steps = StepSum(settings.step_images)
            for moments in summation.sums():
                steps.add(moments)
            result = job.finish_steps(steps)
        else:
            from .derotation import Derotator  # It loads the finishing steps.

            with Derotator(job, plan) as derotator:
                for moments in summation.sums():
                    derotator.add(moments)
                result = derotator.result()
                if settings.block_cube:
                    derotator.write_blocks(*(staged[name] for name in _BLOCK_NAMES))
        for truth in (step.truth for step in job.steps if hasattr(step, "truth") and staged):
            write_table(truth, staged[TRUTH_NAME])
        written = [] if output is None else result.write(output, overwrite=True)
    return Reduced(job, result, summation, written + paths)


def run(
    job: Job,
    workers: Workers,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    summing: Callable[..., Summation] = Summation,
) -> Reduced:
    """Reduce a prepared recording; if it proves out of step with its tags, again in step.

    Parameters
    ----------
    job : Job
        From `prepare`.
    workers : Workers
        Where to sum.
    output : path-like, optional
        A folder for the products.
    overwrite : bool
        Whether they replace those of an earlier reduction, which then all go.
    summing : callable
        Makes the `Summation`, with checkpoints or without.
    """
    inputs = [*job.recording.paths, *job.settings.files]
    check_outputs(output_paths(job.settings, output), inputs=inputs, overwrite=overwrite)
    job = _heeding_rotation(job)
    equipped = equip(job)
    try:
        reduced = _run(equipped, workers, output, summing)
    except PhaseError:
        reduced = _run(equip(in_step(job, equipped)), workers, output, summing)
    # A folder that holds an input may hold the truth of `inject`, which is not ours to remove.
    if overwrite and output and not any(p.samefile(output) for p in {p.parent for p in inputs}):
        for name in {TRUTH_NAME, *_BLOCK_NAMES} - set(_extra_names(job.settings)):
            Path(output, name).unlink(missing_ok=True)
    return reduced
