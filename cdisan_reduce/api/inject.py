"""`inject`: copies of a recording with artificial planets."""

import logging
import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..engine.injector import gather_planets, injector_for
from ..engine.job import Job
from ..engine.linearity import frame_curves
from ..engine.preparation import prepare_bands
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


class _Painter:
    """Adds the planets to the frames of one band."""

    def __init__(self, job: Job, rotate: bool | None):
        self._turning = find_turning(job) if _follows_field(job, rotate) else None
        self.job, self.injector = job, injector_for(job, self._turning)
        self._brightness, self._curves = frame_brightness(job), frame_curves(job)
        self._angles: tuple[Cube | None, Floats | None] = None, None

    def add(self, frames: Floats, info: FrameInfo) -> None:
        """Add them in place."""
        if self._turning and self._angles[0] is not info.cube:
            self._angles = info.cube, self._turning.of_cube(info.cube)
        angles = None if self._angles[1] is None else self._angles[1][info.index - info.cube.index]
        light = np.zeros_like(frames)
        self.injector.add(light, info.index, angles)
        if self._brightness is not None:
            light *= self._brightness[info.index, None, None]
        if self._curves is None:
            frames += light
            return
        top = self.job.calibration.saturation or self.job.recording.integer_top
        for curve, frame, more in zip(self._curves[info.index], frames, light, strict=True):
            frame[...] = curve.with_light(frame, more, top)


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
        The truth: ``x``, ``y``, ``separation``, ``pa`` and ``contrast``, in the first band.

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
    # The copies are of whole frames, and the PSF is there for its shape.
    jobs = prepare_bands(inputs, replace(settings, window=None, card_first=True))
    painters = [_Painter(job, rotate) for job in jobs]
    of_cube = defaultdict(list)
    for painter in painters:
        for cube in painter.job.recording.cubes:
            of_cube[id(cube)].append(painter)

    def transform(frames: Floats, info: FrameInfo) -> Floats:
        for painter in of_cube[id(info.cube)]:
            plane = painter.job.source.band.plane
            painter.add(frames[:, plane] if frames.ndim > 3 else frames, info)
        return frames

    def edit(header: fits.Header, cube: Cube | None) -> None:
        for painter in of_cube.get(id(cube), [])[:1]:
            painter.injector.record(header)
            recording = painter.job.recording
            if recording.integer_top is not None and "SATURATE" not in recording.header:
                header["SATURATE"] = (recording.integer_top, "top of the original's integer type")

    cubes = tuple(cube for job in jobs if not job.source.band.plane for cube in job.recording.cubes)
    every = replace(jobs[0].recording, cubes=cubes)
    written = rewrite(
        every, output, transform, edit=edit, inputs=settings.files, overwrite=overwrite
    )
    truth = painters[0].injector.truth
    write_table(truth, truth_path, overwrite=overwrite)
    log.info(
        "Wrote %d file(s) with %d planet(s) in %s.", len(written), len(truth), os.fspath(output)
    )
    return truth
