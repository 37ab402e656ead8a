"""`reduce`: from a recording to its images in one call."""

import logging
import os
from typing import Any

from ..engine.band_results import Bands, clear_other_bands, joint_paths
from ..engine.preparation import prepare_bands
from ..engine.run import output_paths, run
from ..engine.workers import Workers
from ..io.output import check_outputs
from ..products.reduction import Reduction
from ..settings.config import load_settings
from ..settings.reference import with_keywords
from ..settings.schema import REDUCING, Settings, options_of

log = logging.getLogger(__name__)

_KEYWORDS = options_of(*REDUCING, "workers")


@with_keywords(name for name in _KEYWORDS if name not in ("workers", "scheduler"))
def reduce(
    inputs: Any,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    config: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Reduction | Bands:
    """Reduce a recording to images of the light that is incoherent with the star.

    Parameters
    ----------
    inputs : path-like, list of path-like, or array-like
        Files, folders or patterns in any layout; or frames in memory, as an array, Quantity or
        CCDData of shape (frames, ny, nx) or (frames, bands, ny, nx). Without tags, those follow
        the paper's sequence.
    output : path-like, optional
        A folder to write the products into.
    overwrite : bool
        Whether they may replace existing ones.
    config : path-like, optional
        A TOML file of settings, which keywords override. It can also name an observatory's own
        cards and tag spellings.
    workers : int, optional
        The number of processes that read the files. A script that uses more than one needs the
        usual ``if __name__ == "__main__":`` guard.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then read the files.
    **options
        See below. An option that is None counts as not given.

    Returns
    -------
    Reduction or Bands
        `Bands` for a recording of several filters, planes or windows.

    Other Parameters
    ----------------
    cards : Cards, optional
        An observatory's own card names and tag spellings, in place of a preset's.
    {keywords}

    Raises
    ------
    InputError
        If the input cannot be used. The message gives the file, the cause and the remedy.

    Examples
    --------
    A speckle of intensity 25 with a planet of intensity 2, in 50 sets of one probed pixel:

    >>> import numpy as np
    >>> probes = np.repeat([0, 10, -10, 10j, -10j], 2)
    >>> frames = np.tile(abs(3 + 4j + probes) ** 2 + 2, 50).reshape(-1, 1, 1)
    >>> result = reduce(frames, psf_peak=1e6)
    >>> print(f"{result.raw.data[0, 0]:.1e} {result.ip2.data[0, 0]:.1e}")
    2.7e-05 2.0e-06
    """
    settings = load_settings(config, _KEYWORDS, workers=workers, scheduler=scheduler, **options)
    return reduce_with(inputs, settings, output, overwrite=overwrite)


def reduce_with(
    inputs: Any, settings: Settings, output: str | os.PathLike[str] | None, *, overwrite: bool
) -> Reduction | Bands:
    """Do what `reduce` does, with settings that are already checked."""
    check_outputs(output_paths(settings, output), inputs=settings.files, overwrite=overwrite)
    with Workers(settings) as workers:
        jobs = prepare_bands(inputs, settings)
        if output is not None and len(jobs) > 1:
            check_outputs(joint_paths(output), inputs=settings.files, overwrite=overwrite)
        reduced = {
            r.job.source.band.name: r for r in run(jobs, workers, output, overwrite=overwrite)
        }
    for name, each in reduced.items():
        sets, dropped = each.result.moments.n_sets, each.result.moments.n_dropped
        log.info("Used %d sets%s; dropped %d frames.", sets, name and f" in {name}", dropped)
    bands = Bands(
        {name: each.result for name, each in reduced.items()},
        {name: r.job.calibration.psf for name, r in reduced.items() if r.job.calibration.star},
    )
    if output is not None:
        if overwrite:
            clear_other_bands(output, reduced)
        names = (
            [f"{n}/" for n in bands] if len(bands) > 1 else [p.name for p in reduced[""].written]
        )
        names += [path.name for path in bands.write_joint(output)] if len(bands) > 1 else []
        log.info("Wrote %s in %s.", ", ".join(names), os.fspath(output))
    return bands if len(bands) > 1 else bands[""]
