"""One worker against two on compressed cubes, and the scan of many small files.

python benchmarks/workers.py FOLDER [--only workers|scan] [--format rice|gzip]

The simulated inputs are made in FOLDER if they are not there; --prepare stops after that.
"""

import argparse
import logging
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

from cdisan_reduce.night import plan_night
from cdisan_reduce.simulation import Scene

CUBES, SETS_PER_CUBE, SIDE = 320, 128, 128
SCANS = (2_000, 20_000)


def prepare_cubes(folder, form):
    if not folder.exists():
        scene = Scene(shape=(SIDE, SIDE), regions=(1,), intervals=SETS_PER_CUBE // 2, planets=[])
        frames = (scene.frames() + 1000).round().astype(np.uint16)
        header = fits.Header({"MODSEQ": ",".join(scene.sequence), "MODSTART": 0})
        suffix = {"rice": ".fits.fz", "gzip": ".fits.gz"}[form]
        kind = fits.CompImageHDU if form == "rice" else fits.PrimaryHDU
        folder.mkdir(parents=True)
        kind(frames, header).writeto(folder / f"cube_0{suffix}")
        for n in range(1, CUBES):
            shutil.copy(folder / f"cube_0{suffix}", folder / f"cube_{n}{suffix}")


def prepare_frames(folder, count):
    if not folder.exists():
        folder.mkdir(parents=True)
        header = fits.Header({"MODSEQ": "0,1-,1+,2-,2+", "OBJECT": "SIM", "MJD-OBS": 61000.5})
        fits.writeto(folder / "frame0.fits", np.zeros((32, 32), np.uint16), header)
        for n in range(1, count):
            shutil.copyfile(folder / "frame0.fits", folder / f"frame{n}.fits")


def whole_command(folder, workers):
    command = [sys.executable, "-m", "cdisan_reduce", "reduce", folder, "-q", "--overwrite"]
    command += ["-o", folder / "out", "--threads", "1", "--workers", str(workers)]
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def time_workers(folder):
    size, times = CUBES * SETS_PER_CUBE * 10 * SIDE**2 * 2 / 1e9, []
    for workers in (1, 2):
        for path in folder.glob("cube_*"):  # Into the page cache.
            path.read_bytes()
        times.append(whole_command(folder, workers))
    one, two = times
    print(
        f"{size:.1f} GB of frames, whole command: one worker {size / one:.2f} GB/s, "
        f"two {size / two:.2f} GB/s, {one / two:.2f} times as fast"
    )


def time_scans(folder):
    import resource

    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 4,) * 2)
    for count in SCANS:
        began = time.perf_counter()
        assert plan_night(folder / f"scan_{count}")["files"][0] == count
        seconds = time.perf_counter() - began
        print(f"{count} files: {seconds:.2f} s, {1e6 * seconds / count:.0f} microseconds each")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=("workers", "scan"))
    parser.add_argument("--format", choices=("rice", "gzip"), default="rice")
    parser.add_argument("--prepare", action="store_true")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    if args.only != "scan":
        prepare_cubes(args.folder / args.format, args.format)
        if not args.prepare:
            time_workers(args.folder / args.format)
    if args.only != "workers":
        for count in SCANS:
            prepare_frames(args.folder / f"scan_{count}", count)
        if not args.prepare:
            time_scans(args.folder)


if __name__ == "__main__":
    main()
