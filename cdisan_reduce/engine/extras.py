"""A reduction of files with what the options add to it: planets, derotation, the block cube."""

import logging
import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..io.output import atomic_path
from ..io.products import write_table
from ..products.reduction import Reduction
from ..settings.options import Options
from .job import Job
from .rotation import plan_rotation, recorded_rotation

log = logging.getLogger(__name__)

TRUTH_NAME = "injected.ecsv"
_BLOCK_NAMES = ("blocks.fits", "block_angles.fits")


def extra_paths(options: Options, output: str | os.PathLike[str] | None) -> list[Path]:
    """Return the files that the options ask for beside the products."""
    if output is None:
        if options.block_cube:
            raise InputError("the block cube has nowhere to go", "Give an output folder")
        return []
    if options.block_cube and not options.asks_rotation:
        raise InputError("there are no blocks without derotation", "Leave out --no-derotate")
    names = [TRUTH_NAME] * (options.planets is not None) + [*_BLOCK_NAMES] * options.block_cube
    return [Path(output) / name for name in names]


def remove_stale(
    output: str | os.PathLike[str], written: list[Path], inputs: list[str | os.PathLike[str]]
) -> None:
    """Remove the extra files of an earlier reduction, unless the folder also holds an input."""
    stale = [Path(output) / name for name in (TRUTH_NAME, *_BLOCK_NAMES)]
    stale = [path for path in stale if path.is_file() and path not in written]
    if stale and not any(parent.samefile(output) for parent in {Path(p).parent for p in inputs}):
        for path in stale:
            path.unlink()


def _still(job: Job, workers: int, scheduler: str | None) -> Reduction:
    if workers == 1 and scheduler is None:
        result = job.finish(job.accumulate())
    else:
        from .workers import accumulate

        result = job.finish(accumulate(job, workers=workers, scheduler=scheduler))
    if job.options.derotate is None and (span := recorded_rotation(job)):
        note = (
            f"The recorded parallactic angle changes by {span:.1f} degrees. If the field turns in "
            "these frames, planets are smeared: pass --derotate. If not, pass --no-derotate."
        )
        log.warning("%s", note)
        return replace(result, notes=(*result.notes, note))
    return result


def reduce_job(
    job: Job,
    workers: int,
    scheduler: str | None,
    output: str | os.PathLike[str] | None,
    pending: ExitStack,
) -> Reduction:
    """Reduce a job. Its extra files appear in `output` when `pending` closes without an error."""
    options, truth = job.options, None
    plan = plan_rotation(job) if options.asks_rotation else None
    if options.planets is not None:
        from .injector import with_planets

        job = with_planets(job, rotating=plan is not None)
        truth = job.injector.truth()

    def staged(name: str) -> Path:
        return pending.enter_context(atomic_path(Path(output or "") / name))

    if plan is None:
        result = _still(job, workers, scheduler)
    else:
        from .derotation import Derotator

        with Derotator(job, plan) as derotator:
            derotator.add_all(workers, scheduler)
            result = derotator.result()
            if options.block_cube:
                derotator.write_blocks(*map(staged, _BLOCK_NAMES))
    if truth is not None and output is not None:
        write_table(truth, staged(TRUTH_NAME))
    return result
