"""Write a scene as a recording, with the truth beside it."""

import math
from collections.abc import Iterator
from dataclasses import fields
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path

import astropy.units as u
from astropy.io import fits
from astropy.nddata import CCDData
from numpy.typing import NDArray

from ..errors import InputError
from ..headers import record_step
from ..io.output import PathLike
from ..io.products import product_hdus
from ..progress import progress
from .checks import count
from .folder import fill_folder
from .layouts import SIMULATED, cube_length, lay_out, regroup
from .scene import Scene

TRUTH_FILES = ("truth.fits", "regions.fits", "psf.fits")
_START = datetime(2026, 3, 14, 10, tzinfo=UTC)
_LONGEST_RUN = 1000 * 365 * 86400  # seconds; dates end with the year 9999
_BYTES_PER_FILE = 4 * 2880  # headers and padding
_BYTES_PER_ROW = 110  # of a timing file; a FRAMES table needs less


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
    """
    if scene.intervals * scene.t0 > _LONGEST_RUN:
        raise InputError("the recording would last over 1000 years", "Lower N or t0")
    length = cube_length(scene, layout, count("frames_per_file", frames_per_file))
    n_files = math.ceil(scene.n_frames / length) * (len(scene.sequence) if layout == "split" else 1)
    per_frame = 4 * math.prod(scene.shape) + _BYTES_PER_ROW
    batches = scene.batches(threads=threads)

    header = fits.Header()
    header["OBJECT"] = "simulated"
    header["IMAGETYP"] = "science"
    header["BUNIT"] = "adu"
    header["EXPTIME"] = (scene.frame_time, "[s] of one frame")
    header["GAIN"] = (1.0, "[electron/adu]")
    header["PSFPEAK"] = (scene.psf_peak, "[adu] the unocculted star's peak in one frame")
    header["FWHM"] = (scene.fwhm, "[pixel] of the PSF")
    truths = (
        truth_hdus(scene),
        _marked(scene.labels, "regions", scene),
        _marked(scene.psf(), "psf", scene, unit=u.adu),
    )

    def cubes() -> Iterator[NDArray]:
        with progress("Simulating", scene.n_frames) as advance:
            for cube in regroup(batches, length):
                yield cube
                advance(len(cube))

    paths = fill_folder(
        output,
        chain(
            zip(TRUTH_FILES, truths, strict=True), lay_out(cubes(), scene, layout, header, _START)
        ),
        nbytes=scene.n_frames * per_frame + n_files * _BYTES_PER_FILE,
        overwrite=overwrite,
        known=TRUTH_FILES,
    )
    return [path for path in paths if path.suffix == ".fits" and path.name not in TRUTH_FILES]


def truth_hdus(scene: Scene) -> fits.HDUList:
    """Return the incoherent light as a product, with the speckles' and the probes' contrast."""
    extensions = {"SPECKLE": scene.speckle_level, "PROBE": scene.probe_intensity}
    hdus = _marked(scene.truth, "truth", scene, extensions=extensions)
    if not isinstance(scene.planets, str):
        planets = list(zip(*scene.planets, strict=True)) or [(), (), ()]
        columns = [
            fits.Column(name, "D", array=values)
            for name, values in zip(("x", "y", "contrast"), planets, strict=True)
        ]
        hdus.append(fits.BinTableHDU.from_columns(columns, name="PLANETS"))
    return hdus


def _marked(
    image: NDArray,
    kind: str,
    scene: Scene,
    *,
    unit: u.UnitBase = u.dimensionless_unscaled,
    extensions: dict[str, NDArray] | None = None,
) -> fits.HDUList:
    header = fits.Header([("CDISPROD", kind), SIMULATED, ("FWHM", scene.fwhm, "[pixel]")])
    record_step(header, "simulate", **{f.name: getattr(scene, f.name) for f in fields(scene)})
    return product_hdus(CCDData(image, unit=unit, meta=header), extensions)
