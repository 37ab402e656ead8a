"""Save an HCIPy scene as milk's logshim would: untagged uint16 cubes with timing files."""

import numpy as np

from support.optics import Scene
from support.recordings import UNIX_START, timing_text, write_cube

PLANETS = ((50, 38, 5e-6), (13, 25, 3e-6))
SCENE = Scene(planets=PLANETS, probe_center=(0.1, 0.15), read_noise=1.5, pixel_width=0, seed=21)
PEDESTAL = 1000
START = 3


def record(folder, sets, *, window=np.s_[:, :], per_cube=2048, compression=None):
    """Write `raw/`, `dark.fits` and `psf.fits`, and return the indices of the lost frames.

    The camera begins at place START of the cycle, and the last cube is short.
    """
    rng = np.random.default_rng(0)
    dark = np.rint(rng.normal(PEDESTAL, 8, SCENE.psf.shape))[window]
    frames = SCENE.frames(sets)[(slice(None), *window)] * SCENE.peak_photons
    lost = (len(frames) * np.array([[0.21], [0.5], [0.83]]) + [[0, 0], [4, 5], [9, 10]]).astype(int)
    kept = np.setdiff1d(np.arange(START, len(frames)), lost)
    cards = {"OBJECT": "Simulated with HCIPy", "EXPTIME": 0.01, "GAIN": 1.0}
    for first in range(0, len(kept), per_cube):
        rows = kept[first : first + per_cube]
        minute, second = divmod(rows[0] * 0.01, 60)
        stem = folder / "raw" / f"camsci_03:{int(minute):02d}:{second:012.9f}"
        cube = np.rint(frames[rows] + dark).astype(np.uint16)
        write_cube(f"{stem}.fits", cube, cards, compression=compression)
        times = UNIX_START + 0.01 * rows
        stem.with_name(stem.name + ".txt").write_text(timing_text(rows + 52_000, times))
    write_cube(folder / "dark.fits", dark.astype(np.float32), {"EXPTIME": 0.01})
    star = SCENE.psf[22:43, 22:43] * SCENE.peak_photons
    write_cube(folder / "psf.fits", star.astype(np.float32), {"EXPTIME": 0.01})
    return np.unique(lost)
