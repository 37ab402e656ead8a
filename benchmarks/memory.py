"""Measure the peak resident memory of `cdisan reduce` on simulated recordings.

    python benchmarks/memory.py FOLDER

FOLDER is that of benchmarks/reduction.py, whose recordings are reused.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from reduction import CASES, write_case

# A child starts with its parent's peak, so a small process in between does the measuring.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def peak(paths):
    """Return the peak in MB."""
    with tempfile.TemporaryDirectory(dir=paths[0].parent.parent) as output:
        call = [sys.executable, "-m", "cdisan_reduce", "reduce", "-q", *paths, "-o", output]
        done = subprocess.run(
            [sys.executable, "-c", MEASURE, *call], check=True, capture_output=True
        )
    return int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e6


def main():
    folder = Path(sys.argv[1])
    small = write_case(folder / "uint16", *CASES["uint16"])
    large = write_case(folder / "1024", 1024, np.uint16, 4, 160)
    peak(small[:1])  # fills numba's cache
    for name, paths in (
        ("128 x 128", small[:1]),
        ("128 x 128", small[:10]),
        ("1024 x 1024", large),
    ):
        size = sum(path.stat().st_size for path in paths) / 1e9
        print(f"{name}, {size:.2f} GB: {peak(paths):.0f} MB", flush=True)


if __name__ == "__main__":
    main()
