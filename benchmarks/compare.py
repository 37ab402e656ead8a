"""Measure the speed and memory of this checkout beside another, in one run.

    python benchmarks/compare.py OTHER FOLDER [CASE ...]

OTHER is the top folder of the other checkout, such as one that `git worktree add` made. FOLDER is
that of benchmarks/reduction.py, whose simulated recordings are reused. The two checkouts take turns
at each whole command, and the best of each counts. A ratio above 1 means that this one needs more.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from reduction import CASES, write_case

HERE = Path(__file__).resolve().parents[1]

# A child starts with its parent's peak memory, so a small process in between does the measuring.
MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
print(time.perf_counter() - began, used.ru_utime + used.ru_stime, peak)
"""

# The recording, how many of its files to read (None for all), and further flags.
COMMANDS = {
    "start-up": ("frames", 10, ["--no-corrected"]),
    "uint16": ("uint16", None, []),
    "no-corrected": ("uint16", None, ["--no-corrected"]),
    "workers": ("uint16", None, ["--workers", "2"]),
    "derotate": ("uint16", 2, ["--angles", "{angles}"]),
    "float32": ("float32", None, []),
    "512": ("512", None, []),
    "frames": ("frames", None, []),
}


def measure(checkout, arguments, scratch):
    """Return the wall seconds, CPU seconds and peak MB of one `cdisan reduce` of a checkout."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    with tempfile.TemporaryDirectory(dir=scratch) as output:
        call = [sys.executable, "-m", "cdisan_reduce", "reduce", "-q", *arguments, "-o", output]
        done = subprocess.run(
            [sys.executable, "-c", MEASURE, *call],
            cwd=checkout,
            env=environment,
            capture_output=True,
            text=True,
        )
    if done.returncode:
        sys.exit(f"The command failed in {checkout}:\n{done.stderr}")
    return [float(word) for word in done.stdout.split()]


def compare(name, other, folder, repeats):
    case, count, flags = COMMANDS[name]
    paths = write_case(folder / case, *CASES[case])[:count]
    angles = folder / "angles.txt"
    np.savetxt(angles, np.linspace(0, 20, len(paths) * CASES[case][3]))
    arguments = [*(paths if count else [folder / case]), *(f.format(angles=angles) for f in flags)]
    # The first turn fills numba's cache and the page cache, and does not count.
    turns = [
        [measure(checkout, arguments, folder) for checkout in (HERE, other)]
        for _ in range(1 + repeats)
    ]
    here, there = np.min(turns[1:], axis=0)
    cells = (f"{a:.4g} / {b:.4g} = {a / b:.2f}" for a, b in zip(here, there, strict=True))
    print("|", " | ".join([name, *cells]), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(COMMANDS))
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if not (args.other / "cdisan_reduce").is_dir():
        parser.error(f"{args.other} is not a checkout of cdisan_reduce")
    print("| this / other | wall seconds | CPU seconds | peak MB |\n|---|---|---|---|")
    for name in args.cases or COMMANDS:
        compare(name, args.other.resolve(), args.folder.resolve(), args.repeats)


if __name__ == "__main__":
    main()
