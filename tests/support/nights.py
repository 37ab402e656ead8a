"""Tiny raw nights, and quick ways to reduce them."""

from functools import cache

import numpy as np
from astropy.io import fits
from astropy.time import Time

from cdisan_reduce.simulation import Scene

from .recordings import PAPER, write_cube

SHAPE = (24, 24)
PLANET = (18, 15, 2e-5)
PEDESTAL = 1000
EVENING = Time("2026-03-14T23:59:00").mjd


@cache
def scene_frames(sets, seed=0, theta=0, shape=SHAPE):
    """Simulated raw frames with a planet, and the star's peak."""
    scene = Scene(
        contrast=1e-4, flux=2000, intervals=sets // 2, sets_per_t0=2, shape=shape, regions=(1,),
        sampling=2.5, planets=[PLANET], seed=seed, theta=theta,
    )  # fmt: skip
    return (scene.frames() + PEDESTAL).round().astype(np.uint16), scene.psf_peak


def write(path, kind, data=None, mjd=EVENING, compression=None, **cards):
    """Write one raw file; a card given as None is left out."""
    data = np.full((2, *SHAPE), PEDESTAL, np.uint16) if data is None else data
    header = {"IMAGETYP": kind, "EXPTIME": 0.01, "FILTER": "H", "MJD-OBS": mjd}
    if kind == "science":
        header |= {"OBJECT": "HD 1", "MODSEQ": ",".join(PAPER)}
    header = {name: item for name, item in (header | cards).items() if item is not None}
    return write_cube(path, data, header, compression=compression)


def write_science(folder, sets=160, files=4, which=None, seed=0, mjd=EVENING, turn=None, **cards):
    """Write an observation whose sets span files, or only the files `which`."""
    frames, peak = scene_frames(sets, seed)
    frames = turn(frames) if turn else frames
    cards = {"PSFPEAK": peak, "FWHM": 2.6, "STARX": 12, "STARY": 12, "GAIN": 1} | cards
    step = len(frames) // files + 3
    return [
        write(
            folder / f"cube_{n}.fits",
            "science",
            frames[n * step : (n + 1) * step],
            mjd + n * step * 0.01 / 86400,
            **{"MODSTART": n * step % 10} | cards,
        )
        for n in (range(files) if which is None else which)
    ]


def images(folder):
    """Every image and variance that a run left, by its place."""
    found = {}
    for path in sorted(folder.rglob("*.fits")):
        with fits.open(path, memmap=False) as hdus:
            for hdu in hdus:
                if hdu.data is not None and hdu.name != "STATE":
                    found[path.relative_to(folder).as_posix(), hdu.name] = hdu.data
    return found


def changes(folder):
    """The time at which each file was last written."""
    return {
        path.relative_to(folder).as_posix(): path.stat().st_mtime_ns
        for path in folder.rglob("*")
        if path.is_file()
    }
