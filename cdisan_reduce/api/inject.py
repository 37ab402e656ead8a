"""`inject`: copies of a recording with artificial planets."""

import logging
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..engine.angles import Floats
from ..engine.extras import TRUTH_NAME
from ..engine.injector import gather_planets, injector_for, saturation_level
from ..engine.job import Job, prepare
from ..engine.rotation import recorded_rotation
from ..errors import about
from ..instrument.psf import MODELS, measured_psf
from ..io.output import check_outputs
from ..io.products import write_table
from ..settings.options import Options
from ..sources.layouts.cubes import Cube
from ..sources.rewrite import FrameInfo, rewrite

log = logging.getLogger(__name__)

_SHARED_OPTIONS = {
    *("sequence", "start", "instrument", "cards", "psf_peak", "dark", "flat", "gain", "fwhm"),
    *("center", "plate_scale", "pointing", "angles", "angle_offset", "site"),
}


def _follows_field(job: Job, rotate: bool | None) -> bool:
    if rotate is not None or job.options.asks_rotation:
        return rotate is not False
    if not (span := recorded_rotation(job)):
        return False
    if any(planet.pa is not None for planet in job.options.planets):
        return True
    log.warning(
        "The recorded parallactic angle changes by %.1f degrees, but the planets stay on their "
        "pixels. Pass --rotate if the field turns in these frames.",
        span,
    )
    return False


def inject(
    inputs: Any,
    output: str | os.PathLike[str],
    planets: Any,
    *,
    psf: Any = "airy",
    rotate: bool | None = None,
    noise: bool = False,
    seed: int = 0,
    overwrite: bool = False,
    **options: Any,
) -> Table:
    """Write copies of a recording's files with artificial planets in every frame.

    The copies keep their names, tags and timing files, and reduce as the originals do. Their
    pixels are floating-point, so that a fraction of a count survives.

    Parameters
    ----------
    inputs : path-like, or a list
        Files, folders or patterns in any layout.
    output : path-like
        The folder for the copies, and for the truth in ``injected.ecsv``.
    planets : list or path-like
        `~cdisan_reduce.finishing.Planet` objects, (x, y, contrast) triples, or text files of them.
    psf : path-like, array, CCDData, "airy" or "gaussian"
        The planets' shape. A model needs `fwhm`, or the card ``FWHM``.
    rotate : bool, optional
        Whether the planets follow the field's rotation. By default they do if `angles` or `site`
        is given, or if the recorded angles change and a planet is placed by position angle.
    noise : bool
        Whether the planets get photon noise.
    seed : int
        Of that noise.
    overwrite : bool
        Whether earlier copies may be replaced. An input never is.
    **options
        As in `reduce`: `sequence`, `start`, `instrument`, `psf_peak`, `dark` (for a raw PSF),
        `flat`, `gain`, `fwhm`, `center`, `plate_scale`, `pointing`, `angles`, `angle_offset` and
        `site`. The star's peak is `psf_peak`, else the card ``PSFPEAK``, else the peak of `psf`.

    Returns
    -------
    astropy.table.Table
        The truth: ``x``, ``y``, ``separation``, ``pa`` and ``contrast``.
    """
    if unknown := set(options) - _SHARED_OPTIONS:
        raise TypeError(f"inject() got an unexpected keyword argument {min(unknown)!r}")
    is_model = isinstance(psf, str) and psf.lower() in MODELS and not os.path.isfile(psf)
    options["planet_psf" if is_model else "psf"] = psf
    lists = Options(planets=planets).files
    chosen = Options(
        **options, planets=gather_planets(planets), planet_noise=noise, seed=seed, screening=False
    )
    truth_path, read = Path(output) / TRUTH_NAME, [*chosen.files, *lists]
    check_outputs([truth_path], inputs=read, overwrite=overwrite)
    job = prepare(inputs, chosen)
    recording = job.recording
    if job.calibration.psf is not None:
        with about(psf):
            measured_psf(job.calibration.psf)
    injector, turning = injector_for(job, job.calibration.psf_peak, _follows_field(job, rotate))
    cubes = sorted(recording.cubes, key=lambda cube: cube.index)
    starts, saturation = np.array([cube.index for cube in cubes]), saturation_level(recording)

    @lru_cache(maxsize=1)
    def angles_of(place: int) -> Floats | None:
        return None if turning is None else turning.of_cube(cubes[place])

    def transform(frames: Floats, info: FrameInfo) -> Floats:
        place = int(np.searchsorted(starts, info.index[0], side="right")) - 1
        angles = angles_of(place)
        injector.add(
            frames, info.index, None if angles is None else angles[info.index - starts[place]]
        )
        return frames

    def edit(header: fits.Header, cube: Cube | None) -> None:
        if cube is not None:
            injector.record(header)
            if saturation is not None and "SATURATE" not in recording.header:
                header["SATURATE"] = (saturation, "top of the original's integer type")

    written = rewrite(recording, output, transform, edit=edit, inputs=read, overwrite=overwrite)
    truth = injector.truth()
    write_table(truth, truth_path, overwrite=overwrite)
    log.info(
        "Wrote %d file(s) with %d planet(s) in %s.", len(written), len(truth), os.fspath(output)
    )
    return truth
