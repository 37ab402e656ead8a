"""CPU time and memory of `cdisan reduce` on one cube that CFITSIO compressed in several ways.

    python benchmarks/tiles.py FOLDER [--side 256] [--frames 10000] [--workers 1]

The simulated cube and its copies are written into FOLDER once (3 GB), with CFITSIO's `imcopy`.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

from cdisan_reduce.io.streaming import append_hdu
from cdisan_reduce.tags import PAPER_CYCLE

TILINGS = {"rows": "[compress R]", "milk": "[compress R 1,1,10000]"}
DISTINCT_SETS = 25


def write_cube(path, side, frames):
    """Write probed speckles with photon noise. A few sets repeat, which Rice cannot notice."""
    rng = np.random.default_rng(0)
    field = rng.normal(0, 7, (DISTINCT_SETS, 1, side, side, 2)) @ [1, 1j]
    probes = np.repeat([0, 20, -20, 20j, -20j], 2)[:, None, None]
    counts = rng.poisson(abs(field + probes) ** 2 + 100).reshape(-1, side, side)
    stored = (counts - 32768).astype(">i2")
    header = fits.PrimaryHDU(stored).header
    header.update(NAXIS3=frames, BSCALE=1, BZERO=32768, MODSEQ=",".join(PAPER_CYCLE))
    append_hdu(path, header, (stored[: frames - first] for first in range(0, frames, len(stored))))


def reduce(path, workers):
    """Return the CPU seconds and the peak resident gigabytes of the command, and its I_p2."""
    output = path.with_suffix("")
    command = [sys.executable, "-m", "cdisan_reduce", "reduce", "-q", path, "-o", output]
    process = subprocess.Popen([*command, "--overwrite", "--workers", str(workers)])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        sys.exit(f"the reduction of {path} failed")
    image = fits.getdata(output / "ip2.fits")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, image


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    folder = args.folder / f"{args.side}x{args.frames}"
    if not (folder / "milk.fits").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for name, side, frames in (("warm", 32, 200), ("plain", args.side, args.frames)):
            (folder / f"{name}.fits").unlink(missing_ok=True)
            write_cube(folder / f"{name}.fits", side, frames)
        subprocess.run(["imcopy", "warm.fits", "!packed.fits[compress R]"], cwd=folder, check=True)
        for name, how in TILINGS.items():
            subprocess.run(["imcopy", "plain.fits", f"!{name}.fits{how}"], cwd=folder, check=True)
    reduce(folder / "packed.fits", 1)  # Compiles what is not yet cached.
    results = {name: reduce(folder / f"{name}.fits", args.workers) for name in TILINGS}
    print(f"{'tiles':8}{'CPU s':>8}{'x rows':>8}{'peak GB':>9}  same image")
    for name, (seconds, memory, image) in results.items():
        same = np.array_equal(image, results["rows"][2], equal_nan=True)
        print(f"{name:8}{seconds:8.1f}{seconds / results['rows'][0]:8.2f}{memory:9.2f}  {same}")


if __name__ == "__main__":
    main()
