"""The whole of `cdisan night` beside `cdisan reduce`, on the same cubes in the page cache.

python benchmarks/night.py FOLDER [--gigabytes 10] [--runs 3]

The simulated inputs are made in FOLDER if they are not there.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

from cdisan_reduce.simulation import Scene

SIDE, SETS_PER_CUBE, DIFFERENT_CUBES = 128, 256, 4
CUBE_BYTES = SETS_PER_CUBE * 10 * SIDE**2 * 2


def prepare(raw, count):
    scene = Scene(
        contrast=1e-4,
        flux=2000,
        shape=(SIDE, SIDE),
        regions=(1,),
        sampling=3,
        intervals=DIFFERENT_CUBES * SETS_PER_CUBE // 2,
        planets=[(90, 70, 1e-5)],
    )
    cards = {"MODSEQ": ",".join(scene.sequence), "MODSTART": 0, "PSFPEAK": scene.psf_peak}
    header = fits.Header(cards | {"OBJECT": "Simulated", "FWHM": 3.1, "EXPTIME": 0.001})
    raw.mkdir(parents=True)
    for n, frames in enumerate(scene.batches(SETS_PER_CUBE)):
        fits.writeto(raw / f"cube_{n}.fits", frames.round().clip(0).astype(np.uint16), header)
    for n in range(DIFFERENT_CUBES, count):
        shutil.copy(raw / f"cube_{n % DIFFERENT_CUBES}.fits", raw / f"cube_{n}.fits")


def seconds(command, raw, output):
    """Return the wall-clock and the CPU time of a command, start-up included."""
    shutil.rmtree(output, ignore_errors=True)
    call = [sys.executable, "-m", "cdisan_reduce", command, raw, "-o", output, "-q"]
    began, used = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run(call, check=True, capture_output=True)
    return time.perf_counter() - began, sum(os.times()[2:4]) - used


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--gigabytes", type=float, default=10)
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    count = max(DIFFERENT_CUBES, round(args.gigabytes * 1e9 / CUBE_BYTES))
    raw = args.folder / f"night_{count}"
    if not raw.exists():
        prepare(raw, count)
    runs = [
        [seconds(command, raw, args.folder / command) for command in ("reduce", "night")]
        for _ in range(args.runs)
    ]
    print(f"{count * CUBE_BYTES / 1e9:.1f} GB, the best of {args.runs} run(s):")
    for clock, (alone, night) in zip(("wall", "CPU"), np.min(runs, axis=0).T, strict=True):
        print(f"{clock}: reduce {alone:.2f} s, night {night:.2f} s, {night / alone:.2f} times")


if __name__ == "__main__":
    main()
