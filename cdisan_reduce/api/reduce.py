"""`reduce`: from a recording to its images in one call."""

import logging
import os
from contextlib import ExitStack
from typing import Any

from ..engine.cube import reduce_cube
from ..engine.extras import extra_paths, reduce_job, remove_stale
from ..engine.job import prepare
from ..engine.mending import in_step
from ..io.output import check_outputs
from ..products.reduction import Reduction, product_paths
from ..settings.config import load_config
from ..settings.options import Options

log = logging.getLogger(__name__)


def _is_frames(inputs: Any) -> bool:
    first = inputs[0] if isinstance(inputs, list | tuple) and inputs else inputs
    return len(getattr(first, "shape", ())) > 1


def reduce(
    inputs: Any,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    config: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Reduction:
    """Reduce a recording to images of the light that is incoherent with the star.

    Parameters
    ----------
    inputs : path-like, list of path-like, or array-like
        Files, folders or patterns in any layout; or frames in memory, as an array, Quantity or
        CCDData of shape (frames, ny, nx).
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
        See below.

    Returns
    -------
    Reduction

    Other Parameters
    ----------------
    sequence : str or iterable of str
        The tags of one cycle, for untagged frames. For frames in memory the default is the paper's.
    start : int
        The 0-based place in that cycle of the first frame.
    dark, flat, bad_pixels : path-like, array, Quantity or CCDData, or a list
        Calibrations. Several darks, or a cube, are combined. A bad pixel is non-zero.
    psf : path-like, array, Quantity or CCDData
        The unocculted star. Its peak puts the results in contrast.
    psf_peak : float or Quantity
        That peak in one frame, after dark subtraction. It overrides `psf` and the ``PSFPEAK`` card.
    theta : float, Quantity, array or path-like
        The angle between the probes less 90 degrees, as a number or a map.
    gain : float or Quantity
        Electrons per unit of the frames, for the photon limit. By default the ``GAIN`` card.
    saturation : float or Quantity
        The raw level from which a pixel is saturated. By default the ``SATURATE`` card. The highest
        value of an integer type always is.
    plate_scale : float or Quantity
        Arcseconds per pixel, for frames without a WCS.
    center : tuple of float
        The star's 0-based ``(x, y)``.
    pointing : SkyCoord, or a pair of angles
        The star's right ascension and declination.
    instrument : str
        The name of a camera preset.
    cards : Cards
        An observatory's own card names and tag spellings, in place of a preset.
    corrected : bool
        Whether to make ``ip_corrected``. True by default; false is faster.
    screening : bool
        Whether to look for cosmic rays, bad sets and a wrong phase. True by default.
    threads : int
        By default, one for each core.
    derotate : bool
        Whether the field turns in the frames, so that the images must be derotated to north up.
        By default it does only if `angles`, `site` or `block_cube` is given.
    angles : path-like, array or Quantity
        The parallactic angle of each frame. By default those of the cards or the ``FRAMES`` table,
        or else worked out from the times, `site` and `pointing`.
    angle_offset : float or Quantity
        The instrument's offset in degrees, which is added to each angle.
    site : EarthLocation, or a pair of angles
        East longitude and latitude, to work the angles out even if some are recorded.
    block_angle : float or Quantity
        The most degrees of rotation in one block. By default, a quarter of `fwhm` at the edge.
    block_cube : bool
        Whether to write ``blocks.fits`` and ``block_angles.fits`` into `output`, for ADI.
    pad : bool
        Whether to enlarge derotated images, so that no probed pixel turns out of them.
    fwhm : float or Quantity
        The PSF's width in pixels, for blocks and planets. By default from `psf` or card ``FWHM``.
    planets : list or path-like
        Artificial planets to add to the frames as they are read, as in `inject`.
    planet_psf : "airy", "gaussian" or array
        Their shape. By default `psf`, or else an Airy pattern.
    planet_noise : bool
        Whether they get photon noise.
    seed : int
        Of that noise.

    Raises
    ------
    InputError
        If the input cannot be used. The message gives the file, the cause and the remedy.
    """
    if config is not None:
        settings = load_config(config).override(
            workers=workers, scheduler=scheduler, instrument=options.pop("instrument", None)
        )
        workers, scheduler, stored = settings["workers"], settings["scheduler"], settings.keywords()
        if options.get("psf") is not None:
            stored.pop("psf_peak", None)
        options = stored | options
    chosen, processes = Options(**options), 1 if workers is None else workers
    paths = ([] if output is None else product_paths(output)) + extra_paths(chosen, output)
    check_outputs(paths, inputs=chosen.files, overwrite=overwrite)
    with ExitStack() as pending:
        if _is_frames(inputs):
            chosen.check_without_files()
            result, read = reduce_cube(inputs, chosen), chosen.files
        else:
            job = prepare(inputs, chosen)
            read = [*job.recording.paths, *chosen.files]
            check_outputs(paths, inputs=read, overwrite=overwrite)
            result = in_step(
                job, lambda job: reduce_job(job, processes, scheduler, output, pending)
            )
        moments = result.moments
        log.info("Used %d sets; dropped %d frames.", moments.n_sets, moments.n_dropped)
        if output is not None:
            written = result.write(output, overwrite=overwrite) + extra_paths(chosen, output)
            if overwrite:
                remove_stale(output, written, read)
            log.info("Wrote %s in %s.", ", ".join(path.name for path in written), os.fspath(output))
    return result
