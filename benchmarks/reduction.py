"""Time the reducer beside a plain read and a plain NumPy baseline, on cached files.

    python benchmarks/reduction.py FOLDER [CASE ...]

The simulated recordings are written into FOLDER once (7 GB for all cases), and reused.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

from cdisan_reduce.engine.preparation import prepare
from cdisan_reduce.engine.steps import equip
from cdisan_reduce.settings.schema import Settings
from cdisan_reduce.simulation import Scene
from cdisan_reduce.tags import PAPER_CYCLE

# side, type, files, frames in a file
CASES = {
    "uint16": (128, np.uint16, 16, 7680),
    "float32": (128, np.float32, 4, 3840),
    "512": (512, np.uint16, 4, 640),
    "frames": (128, np.uint16, 10240, 1),
}


def write_case(folder, side, dtype, files, length):
    """Write a recording that repeats a few simulated sets, and return its files."""
    paths = [folder / f"cube_{index:05d}.fits" for index in range(files)]
    if paths[-1].exists():
        return paths
    folder.mkdir(parents=True, exist_ok=True)
    scene = Scene(shape=(128, 128), regions=(10,), read_noise=2, intervals=32, planets=[])
    frames = (scene.frames() + 1000).astype(dtype)
    for index, path in enumerate(paths):
        cube = frames[(index * length + np.arange(length)) % len(frames)]
        hdu = fits.PrimaryHDU(np.tile(cube, (1, side // 128, side // 128)).squeeze())
        hdu.header["MODSEQ"] = ",".join(PAPER_CYCLE)
        hdu.writeto(path, overwrite=True)
    return paths


def plain_read(paths):
    buffer = bytearray(1 << 19)
    for path in paths:
        with open(path, "rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


def chunks(paths):
    """Yield 16 sets at a time through Astropy."""
    if fits.getval(paths[0], "NAXIS") == 2:
        for first in range(0, len(paths), 160):
            yield np.array([fits.getdata(path) for path in paths[first : first + 160]])
        return
    for path in paths:
        with fits.open(path, memmap=False) as hdus:
            for first in range(0, hdus[0].shape[0], 160):
                yield hdus[0].section[first : first + 160]


def baseline(paths):
    """Sum the five means and six squared differences in float64 NumPy, with no variance."""
    means = squares = noise = 0.0
    for chunk in chunks(paths):
        sets = chunk.astype(np.float64).reshape(-1, 5, 2, *chunk.shape[1:])
        states = (sets[:, :, 0] + sets[:, :, 1]) / 2
        means += states.sum(axis=0)
        squares += ((states[:, 1::2] - states[:, 2::2]) ** 2).sum(axis=0)
        noise += ((sets[:, 1:, 0] - sets[:, 1:, 1]) ** 2).sum(axis=0)
    return means, squares, noise


def seconds(work, repeats):
    """Return the shortest of a few runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def command(folder, *flags):
    with tempfile.TemporaryDirectory(dir=folder.parent) as output:
        call = [sys.executable, "-m", "cdisan_reduce", "reduce", "-q", folder, "-o", output, *flags]
        subprocess.run(call, check=True, capture_output=True)


def run_case(folder, name):
    paths = write_case(folder, *CASES[name])
    size = sum(path.stat().st_size for path in paths) / 1e9
    everything = equip(prepare(folder, Settings()))
    screened = equip(prepare(folder, Settings(corrected=False)))
    bare = equip(prepare(folder, Settings(corrected=False, screening=False)))
    times = {
        "plain read": seconds(lambda: plain_read(paths), 3),
        "baseline": seconds(lambda: baseline(paths), 2),
        "steady state, paper's sums only": seconds(bare.accumulate, 4),
        "steady state, --no-corrected": seconds(screened.accumulate, 4),
        "steady state, default": seconds(everything.accumulate, 4),
        "whole command, --no-corrected": seconds(lambda: command(folder, "--no-corrected"), 4),
        "whole command, default": seconds(lambda: command(folder), 4),
    }
    print(f"\n{name}: {size:.2f} GB{'s':>22}{'GB/s':>8}{'x baseline':>12}{'x read':>8}")
    for label, taken in times.items():
        ratios = f"{times['baseline'] / taken:12.1f}{times['plain read'] / taken:8.2f}"
        print(f"  {label:<32}{taken:6.2f}{size / taken:8.2f}{ratios}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    for name in args.cases or CASES:
        run_case(args.folder / name, name)


if __name__ == "__main__":
    main()
