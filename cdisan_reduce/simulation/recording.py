"""Write a scene as a recording, with the truth beside it."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from numpy.typing import NDArray

from ..errors import InputError
from ..headers import record_step
from ..instrument.nonlinearity import LINEAR_CARD
from ..io.output import PathLike
from ..io.products import product_hdus
from ..progress import progress
from .folder import fill_folder
from .layouts import SIMULATED, cube_length, lay_out
from .parameters import WRITING, checked
from .scene import Scene
from .stream import regroup

TRUTH_FILES = ("truth.fits", "regions.fits", "psf.fits")
_START = datetime(2026, 3, 14, 10, tzinfo=UTC)
_LONGEST_RUN = 1000 * 365 * 86400  # seconds; dates end with the year 9999
_BYTES_PER_FILE = 4 * 2880  # headers and padding
_BYTES_PER_ROW = 110  # of a timing file; a FRAMES table needs less


@checked(WRITING)
def simulate(
    scene: Scene,
    output: PathLike,
    *,
    layout: str = "interleaved",
    frames_per_file: int = 1000,
    threads: int = 1,
    overwrite: bool = False,
) -> list[Path]:
    """Write a simulated recording into a folder.

    Beside the frames go ``truth.fits`` (what a perfect reduction returns), ``regions.fits`` (the
    regions' labels) and ``psf.fits``. They are marked as products, so readers pass over them.

    Parameters
    ----------
    scene : Scene
        What to simulate.
    output : path-like
        The folder.
    layout : {"interleaved", "split", "table", "untagged"}
        How frames are tagged. ``"untagged"`` writes logshim cubes with timing files.
    frames_per_file : int
        The most frames in a file. Files hold fewer where they would pass 128 MB.
    threads : int
        Threads that make the frames.
    overwrite : bool
        Whether to replace an earlier simulation in the folder, all its frames included.

    Returns
    -------
    list of pathlib.Path
        The FITS files that hold the frames.

    Raises
    ------
    InputError
        Before anything is written, if the recording would not fit the disk.

    Examples
    --------
    >>> from cdisan_reduce.simulation import Scene, simulate
    >>> paths = simulate(Scene(intervals=5, shape=(8, 12)), "raw", frames_per_file=50)
    >>> [path.name for path in paths]
    ['sim_00000.fits', 'sim_00001.fits']
    """
    if scene.intervals * scene.t0 > _LONGEST_RUN:
        raise InputError("the recording would last over 1000 years", "Lower `intervals` or `t0`")
    length = cube_length(scene, layout, frames_per_file)
    n_files = math.ceil(scene.n_frames / length) * (len(scene.sequence) if layout == "split" else 1)
    per_frame = 4 * math.prod(scene.shape) + _BYTES_PER_ROW

    header = fits.Header({"OBJECT": "simulated", "IMAGETYP": "science", "BUNIT": "adu"})
    header["EXPTIME"] = (scene.frame_time, "[s] of one frame")
    if "photon" in scene.noises:
        header["GAIN"] = (scene.em_gain, "[electron/adu] after any multiplication")
    header["PSFPEAK"] = (scene.psf_peak, "[adu] the unocculted star's peak in one frame")
    header["FWHM"] = (scene.fwhm, "[pixel] of the PSF")
    if scene.imaged:
        header["STARX"], header["STARY"] = ((at, "[pixel] the star, 0-based") for at in scene.star)
    regions = _marked(scene.labels, "regions", scene)
    truths = truth_hdus(scene), regions, _marked(scene.psf(), "psf", scene, "adu")

    def cubes() -> Iterator[NDArray]:
        with progress("Simulating", scene.n_frames) as advance:
            for cube in regroup(scene.batches(threads=threads), length):
                yield cube
                advance(len(cube))

    frames = lay_out(cubes(), scene, layout, header, _START)
    files = chain(zip(TRUTH_FILES, truths, strict=True), frames)
    nbytes = scene.n_frames * per_frame + n_files * _BYTES_PER_FILE
    paths = fill_folder(output, files, nbytes, overwrite, known=TRUTH_FILES)
    return [path for path in paths if path.suffix == ".fits" and path.name not in TRUTH_FILES]


def truth_hdus(scene: Scene) -> fits.HDUList:
    """Return the incoherent light as a product, with the speckles' and the probes' contrast."""
    hdus = _marked(
        scene.truth, "truth", scene, SPECKLE=scene.speckle_level, PROBE=scene.probe_intensity
    )
    if not isinstance(scene.planets, str):
        planets = np.array(list(scene.planets), [("x", "f8"), ("y", "f8"), ("contrast", "f8")])
        hdus.append(fits.BinTableHDU(planets, name="PLANETS"))
    return hdus


def _marked(image: NDArray, kind: str, scene: Scene, unit: str = "", **more: Any) -> fits.HDUList:
    """Return an image as a product, which readers of the folder pass over."""
    header = fits.Header([("CDISPROD", kind), SIMULATED, ("FWHM", scene.fwhm, "[pixel]")])
    header[LINEAR_CARD] = (True, "free of the detector's non-linearity")
    if scene.imaged:
        header["STARX"], header["STARY"] = scene.star if kind != "psf" else (len(image) // 2,) * 2
    record_step(header, "simulate", **vars(scene))
    return product_hdus(CCDData(image, unit=unit, meta=header), more)
