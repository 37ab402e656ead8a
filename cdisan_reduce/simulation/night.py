"""A small simulated night: raw calibration and science frames, as a camera leaves them."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..io.output import PathLike
from .bench import multiply_electrons
from .folder import fill_folder
from .layouts import Content, lay_out, timed_cube
from .parameters import FLAWS
from .recording import truth_hdus
from .scene import Scene
from .stream import regroup

_SPECKLES = Scene(contrast=1e-4, flux=4000, static=0.5, t0=0.2, regions=(1,))
_SCENE = replace(_SPECKLES, intervals=80, read_noise=3, shape=(48, 48), sampling=3)
_SCENE = replace(_SCENE, planets=[(35, 30, 1e-5)])
_MIDNIGHT = datetime(2026, 3, 15, tzinfo=UTC)
_STAR = 24  # its x and y
_ARCSEC_PER_PIXEL = 0.01
_GAIN = 2.0  # electrons in an adu
_PEDESTAL = 1000  # adu
_HOT_PIXELS = ((5, 7), (40, 12), (17, 41))  # x, y
_HOT_CURRENT = 1.5e5  # electrons a second
_DEAD_PIXEL = (9, 30)
_PSF_EXPOSURE = 2e-4  # seconds; in a science frame's 0.01 the star would saturate
_FLAT_LEVEL = 4e4  # electrons
_CALIBRATION_FRAMES = 24
_FRAMES_PER_FILE = 425  # so that sets span files
_BYTES_PER_INTERVAL = 250e3  # of both targets, with a share of the calibrations
CHANGES = (*FLAWS, "nonlinearity", "probed", "probe_offset", "planets", "extra", "intervals")


class _Target(NamedTuple):
    name: str
    band: str
    ra: float
    dec: float
    layout: str
    start: datetime


_BEFORE, _AFTER = _MIDNIGHT - timedelta(seconds=8), _MIDNIGHT + timedelta(hours=1)
_TARGETS = (
    _Target("SIM-A", "H", 165.0, 36.0, "interleaved", _BEFORE),
    _Target("SIM-B", "J", 210.0, -20.0, "table", _AFTER),
)


class _Camera:
    """Turns electrons into uint16 frames with a pedestal, a flat field and bad pixels."""

    def __init__(self, scene: Scene):
        self.scene = scene
        self.rng = rng = np.random.default_rng(scene.seed)
        self.bias = _PEDESTAL + rng.normal(0, 5, _SCENE.shape)
        self.current = np.zeros(_SCENE.shape)
        for x, y in _HOT_PIXELS:
            self.current[y, x] = _HOT_CURRENT
        slope = np.linspace(-0.1, 0.1, _SCENE.shape[1])
        self.flats = {}
        for target, sign in zip(_TARGETS, (1, -1), strict=True):
            self.flats[target.band] = 1 + sign * slope + rng.normal(0, 0.03, _SCENE.shape)
            self.flats[target.band][_DEAD_PIXEL[::-1]] = 0

    def read(self, light: NDArray, band: str, exposure: float) -> NDArray[np.uint16]:
        """Expose to `light` (frames, ny, nx): the mean electrons of a pixel of unit response."""
        mean = light * self.flats[band] + self.current * exposure
        electrons = multiply_electrons(self.rng.poisson(mean), self.scene.em_gain, self.rng)
        counts = (electrons + self.rng.normal(0, _SCENE.read_noise, mean.shape)) / _GAIN + self.bias
        if self.scene.response is not None:
            counts = self.scene.response.recorded(counts)
        return np.clip(np.rint(counts), 0, 65535).astype(np.uint16)


def simulate_night(
    output: PathLike, *, seed: int = 0, overwrite: bool = False, **changes: Any
) -> list[Path]:
    """Write a small night (16 MB) for ``cdisan night`` to sort and reduce.

    It crosses midnight, in one folder for each UTC date. There are darks, flats, PSF frames and
    science frames of two targets in two filters, all raw uint16 cubes of 48 x 48 pixels with the
    star at 24,24. SIM-A has a planet of contrast 1e-5 at 35,30, under speckles ten times as
    bright. SIM-B has none. ``truth/`` holds what a perfect reduction of each returns.

    Parameters
    ----------
    output : path-like
        The folder.
    seed : int
        Fixes every random draw.
    overwrite : bool
        Whether to replace an earlier simulated night in the folder.
    **changes
        Any flaw of a real bench that `Scene` takes, such as `pixel_width`, and its `probed`,
        `probe_offset` and `intervals`. `planets` and `extra` are given to SIM-A.

    Returns
    -------
    list of pathlib.Path
        The files written.

    Examples
    --------
    >>> from cdisan_reduce.simulation import simulate_night
    >>> paths = simulate_night("night")
    >>> sorted({path.parts[1] for path in paths})
    ['2026-03-14', '2026-03-15', 'truth']
    """
    if fixed := sorted(set(changes) - set(CHANGES)):
        remedy = f"Change only `seed`, `{'`, `'.join(CHANGES)}`"
        raise InputError(f"`{fixed[0]}` cannot be changed in this fixed night", remedy)
    scene = replace(_SCENE, seed=seed, **changes)
    nbytes = scene.intervals * _BYTES_PER_INTERVAL
    return fill_folder(output, _files(scene), nbytes, overwrite, known=["truth/SIM-A.fits"])


def _files(base: Scene) -> Iterator[tuple[str, Content]]:
    camera, exposure = _Camera(base), base.frame_time
    evening, morning = _MIDNIGHT - timedelta(hours=2), _MIDNIGHT + timedelta(hours=3)

    def calibration(
        name: str, light: NDArray | float, header: fits.Header, start: datetime
    ) -> tuple[str, Content]:
        light = np.broadcast_to(light, (_CALIBRATION_FRAMES, *base.shape))
        if base.em_gain > 1:
            header.update(EMGAIN=base.em_gain, GAIN=_GAIN * base.em_gain)
        frames = camera.read(light, header["FILTER"], header["EXPTIME"])
        return f"{start:%Y-%m-%d}/{name}.fits", fits.HDUList([timed_cube(frames, header, start)])

    yield calibration("calib/dark_1", 0, _header("dark", exposure, "H"), evening)
    yield calibration("calib/dark_2", 0, _header("dark", exposure, "J"), morning)
    short = _header("dark", _PSF_EXPOSURE, "J")
    yield calibration("calib/dark_3", 0, short, morning + timedelta(minutes=1))
    for index, target in enumerate(_TARGETS):
        scene = base if index == 0 else replace(base, planets=(), extra=None)
        scene = replace(scene, seed=base.seed ^ (index << 40))
        flat = _header("flat", exposure, target.band)
        start = evening + timedelta(minutes=5 + index)
        yield calibration(f"calib/flat_{target.band}", _FLAT_LEVEL, flat, start)

        star = scene.psf(scene.shape[0]) * _PSF_EXPOSURE / exposure
        header = _header("psf", _PSF_EXPOSURE, target.band, target)
        yield calibration(f"{target.name}/psf", star, header, target.start - timedelta(minutes=2))

        # The camera adds its noise and its flaws, after the flat field.
        ideal = replace(scene, noises=("speckle",), nonlinearity=None, em_gain=1.0)
        light = regroup(ideal.batches(), _FRAMES_PER_FILE)
        cubes = (camera.read(cube, target.band, exposure) for cube in light)
        header = _header("science", exposure, target.band, target)
        header["GAIN"] *= scene.em_gain
        for name, hdus in lay_out(cubes, scene, target.layout, header, target.start):
            assert isinstance(hdus, fits.HDUList)
            yield f"{hdus[0].header['DATE-OBS'][:10]}/{target.name}/{name}", hdus
        yield f"truth/{target.name}.fits", truth_hdus(scene)


def _header(kind: str, exposure: float, band: str, target: _Target | None = None) -> fits.Header:
    name = kind if target is None else target.name
    header = fits.Header({"IMAGETYP": kind, "OBJECT": name, "FILTER": band, "BUNIT": "adu"})
    header["EXPTIME"] = (exposure, "[s] of one frame")
    header["GAIN"] = (_GAIN, "[electron/adu]")
    if target is not None:
        header["STARX"] = header["STARY"] = (_STAR, "[pixel] the star's position, 0-based")
        header["RADESYS"] = "ICRS"
        for axis, name, value, sign in ((1, "RA--", target.ra, -1), (2, "DEC-", target.dec, 1)):
            header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = f"{name}-TAN", "deg"
            header[f"CRPIX{axis}"], header[f"CRVAL{axis}"] = _STAR + 1.0, value
            header[f"CDELT{axis}"] = sign * _ARCSEC_PER_PIXEL / 3600
        header.update(CTYPE3="FRAME", CRPIX3=1.0, CRVAL3=0.0, CDELT3=1.0)
    return header
