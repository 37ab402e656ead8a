"""CPU time of the pass for windows and for bands, and the memory that bands take.

    python benchmarks/bands.py FOLDER

The simulated recordings are written into FOLDER once (2.4 GB). Memory is read as Linux gives it.
"""

import argparse
import logging
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

from cdisan_reduce.engine.job import accumulate
from cdisan_reduce.engine.preparation import prepare_bands
from cdisan_reduce.engine.steps import equip
from cdisan_reduce.io.streaming import append_hdu
from cdisan_reduce.settings.schema import Settings
from cdisan_reduce.tags import PAPER_CYCLE

DISTINCT_SETS = 16
PEAK = (
    "import re, sys, cdisan_reduce; cdisan_reduce.reduce(sys.argv[1], corrected=False);"
    r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
)


def written(path, shape, sets):
    """Write probed speckles with photon noise, in which a few sets repeat."""
    if not path.exists():
        rng = np.random.default_rng(0)
        field = rng.normal(0, 7, (DISTINCT_SETS, 1, *shape, 2)) @ [1, 1j]
        probes = np.repeat([0, 20, -20, 20j, -20j], 2).reshape(-1, *[1] * len(shape))
        stored = rng.poisson(abs(field + probes) ** 2 + 100).reshape(-1, *shape).astype(">i2")
        header = fits.PrimaryHDU(stored).header
        header.update({f"NAXIS{stored.ndim}": 10 * sets, "MODSEQ": ",".join(PAPER_CYCLE)})
        append_hdu(path, header, [stored] * (sets // DISTINCT_SETS))
    return path


def pass_seconds(path, window=None):
    jobs = [equip(job) for job in prepare_bands(path, Settings(window=window, threads=1))]
    times = []
    for _ in range(4):
        began = time.process_time()
        accumulate(jobs, 0, jobs[0].recording.span)
        times.append(time.process_time() - began)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)
    wide = written(folder / "wide.fits", (256, 256), 512)
    whole = pass_seconds(wide)
    print(f"256 x 256, whole: {whole:.2f} s\n{'window':24}{'pixels':>8}{'time':>8}")
    for window, share in (
        ("0:256,0:128", 1 / 2),
        ("64:192,64:192", 1 / 4),
        ("96:160,96:160", 1 / 16),
        (["0:128,0:256", "128:256,0:256"], 1),
    ):
        name = window if isinstance(window, str) else f"{len(window)} side by side"
        print(f"{name:24}{share:8.3f}{pass_seconds(wide, window) / whole:8.3f}", flush=True)
    print(f"\n64 x 64\n{'bands':>6}{'sets':>8}{'ms a band and set':>20}{'peak MB':>10}")
    for bands, sets in ((2, 512), (2, 5120), (20, 512)):
        path = written(folder / f"{bands}x{sets}.fits", (bands, 64, 64), sets)
        each = 1e3 * pass_seconds(path) / bands / sets
        done = subprocess.run([sys.executable, "-c", PEAK, path], capture_output=True, check=True)
        print(f"{bands:6}{sets:8}{each:20.3f}{int(done.stdout) / 1024:10.0f}", flush=True)


if __name__ == "__main__":
    main()
