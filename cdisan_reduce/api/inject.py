"""`inject`: copies of a recording with artificial planets."""

import logging
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..engine.injector import gather_planets, injector_for
from ..engine.job import Job
from ..engine.linearity import frame_curves
from ..engine.preparation import prepare
from ..engine.rotation import unheeded_rotation
from ..engine.run import TRUTH_NAME
from ..engine.scaling import frame_brightness
from ..engine.turning import find_turning
from ..geometry import Floats
from ..instrument.psf import MODELS
from ..io.output import check_outputs
from ..io.products import write_table
from ..settings.config import load_settings
from ..settings.schema import INJECTING
from ..sources.layouts.cubes import Cube
from ..sources.rewrite import FrameInfo, rewrite

log = logging.getLogger(__name__)


def _follows_field(job: Job, rotate: bool | None) -> bool:
    if rotate is not None or job.settings.asks_rotation:
        return rotate is not False
    if not (span := unheeded_rotation(job)):
        return False
    if any(planet.pa is not None for planet in gather_planets(job.settings.planets)):
        return True
    log.warning(
        "The parallactic or rotator angle changes by %.1f degrees, but the planets stay on their "
        "pixels. Pass `rotate=True` if the field turns in these frames.",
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
    config: str | os.PathLike[str] | None = None,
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
        The seed of their photon noise.
    overwrite : bool
        Whether earlier copies may be replaced. An input never is.
    config : path-like, optional
        A TOML file of settings, which keywords override.
    **options
        The keywords of `reduce` that describe the frames, their calibration, the sky and its
        angles. The planets are multiplied by `flat`; `dark` serves only a raw PSF or flat.

    Returns
    -------
    astropy.table.Table
        The truth: ``x``, ``y``, ``separation``, ``pa`` and ``contrast``.

    Examples
    --------
    >>> from astropy.io import fits
    >>> cards = fits.Header({"MODSEQ": "0,1+,1-,2+,2-", "PSFPEAK": 1e6})
    >>> fits.writeto("blank.fits", np.zeros((5, 21, 21), "f4"), cards)
    >>> truth = inject("blank.fits", "with_planet", [(15, 10, 1e-4)], fwhm=3)
    >>> print(fits.getdata("with_planet/blank.fits")[0, 10, 15], truth["separation"][0])
    100.0 5.0
    """
    is_model = isinstance(psf, str) and psf.lower() in MODELS and not os.path.isfile(psf)
    options |= {"planet_psf" if is_model else "psf": psf, "planets": planets}
    options |= {"planet_noise": noise or None, "seed": seed or None}
    settings = load_settings(config, INJECTING, **options)
    truth_path = Path(output) / TRUTH_NAME
    check_outputs([truth_path], inputs=settings.files, overwrite=overwrite)
    job = prepare(inputs, settings)
    recording = job.recording
    turning = find_turning(job) if _follows_field(job, rotate) else None
    injector = injector_for(job, turning)
    cubes = sorted(recording.cubes, key=lambda cube: cube.index)
    starts, saturation = np.array([cube.index for cube in cubes]), recording.integer_top

    brightness, curves = frame_brightness(job), frame_curves(job)

    @lru_cache(maxsize=1)
    def angles_of(place: int) -> Floats | None:
        return None if turning is None else turning.of_cube(cubes[place])

    def transform(frames: Floats, info: FrameInfo) -> Floats:
        place = int(np.searchsorted(starts, info.index[0], side="right")) - 1
        angles = angles_of(place)
        angles = None if angles is None else angles[info.index - starts[place]]
        light = np.zeros_like(frames)
        injector.add(light, info.index, angles)
        if brightness is not None:
            light *= brightness[info.index, None, None]
        if curves is None:
            return frames + light
        top = job.calibration.saturation or saturation
        each = zip(curves[info.index], frames, light, strict=True)
        return np.array([curve.with_light(frame, more, top) for curve, frame, more in each])

    def edit(header: fits.Header, cube: Cube | None) -> None:
        if cube is not None:
            injector.record(header)
            if saturation is not None and "SATURATE" not in recording.header:
                header["SATURATE"] = (saturation, "top of the original's integer type")

    written = rewrite(
        recording, output, transform, edit=edit, inputs=settings.files, overwrite=overwrite
    )
    truth = injector.truth
    write_table(truth, truth_path, overwrite=overwrite)
    log.info(
        "Wrote %d file(s) with %d planet(s) in %s.", len(written), len(truth), os.fspath(output)
    )
    return truth
