"""How the reader's time and memory grow with a recording, and how fast it decompresses.

    python benchmarks/scaling.py [--folder DIR] [CASE...]

Each case is measured in a fresh process at a usual size and at ten times that, with the files in
the page cache. ``scan`` is `open_recording`; ``read`` goes through every batch and touches every
page of it. The frames are random counts.
"""

import argparse
import gzip
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SEQUENCE = "0a,0b,1+a,1+b,1-a,1-b,2+a,2+b,2-a,2-b"
TAGS = SEQUENCE.split(",")

# Files at the usual size, frames in a file, and the side of a frame.
CASES = {
    "cubes": (10, 1000, 128),
    "frames": (2000, 1, 128),
    "split": (2000, 1, 128),
    "timing": (20, 10_000, 8),
    "table": (20, 10_000, 8),
    "gzip": (2, 200, 128),
    "rice": (4, 500, 128),
}


def template(case):
    """Return the bytes of one file of a case."""
    from astropy.io import fits

    _, n, side = CASES[case]
    data = np.random.default_rng(0).poisson(400, (n, side, side)).astype(np.uint16)
    header = fits.Header({f"CARD{i}": i for i in range(60)})
    if case == "split":
        header.update(MODSTATE="????????", SETID="????????")
    hdus = [fits.PrimaryHDU(data[0] if n == 1 else data, header)]
    if case == "rice":
        hdus = [fits.PrimaryHDU(), fits.CompImageHDU(data, header)]
    if case == "table":
        columns = [np.resize(TAGS, n), np.arange(n) // 10, np.arange(n)]
        rows = np.rec.fromarrays(columns, names="MODSTATE,SETID,FRAMENUM")
        hdus.append(fits.BinTableHDU(rows, name="FRAMES"))
    file = io.BytesIO()
    fits.HDUList(hdus).writeto(file)
    return gzip.compress(file.getvalue(), 6) if case == "gzip" else file.getvalue()


def write(case, folder):
    """Write a case at ten times the usual size, and link its first tenth into another folder."""
    files, n, _ = CASES[case]
    content = template(case)
    for size in ("1", "10"):
        (folder / size).mkdir(parents=True)
    for index in range(10 * files):
        path = folder / "10" / f"cam_{index}.fits"
        own = content
        for text in (TAGS[index % 10], index // 10) if case == "split" else ():
            own = own.replace(b"????????", f"{text:<8}".encode(), 1)
        path.write_bytes(own)
        if case == "timing":
            row = "%10d %10d %15.9f %20.9f %17.6f %10d %10d\n"
            counts = range(index * n, index * n + n)
            lines = (row % (c % n, c, 0, 1.7e9 + c / 500, 1.7e9 + c / 500, c, 0) for c in counts)
            path.with_suffix(".txt").write_text("".join(lines))
        for made in (path, path.with_suffix(".txt")):
            if index < files and made.exists():
                os.link(made, folder / "1" / made.name)


def measure(folder):
    from cdisan_reduce.sources.recording import open_recording

    began = time.perf_counter()
    recording = open_recording(folder, sequence=SEQUENCE)
    scan = time.perf_counter() - began
    next(recording.batches(max_sets=1))  # Loads the Rice decoder, where that is needed.
    began = time.perf_counter()
    for batch in recording.batches(max_sets=64):
        for buffer in batch.buffers:
            buffer.reshape(-1).view(np.uint8)[::4096].max()
    read = time.perf_counter() - began
    status = Path("/proc/self/status").read_text()
    peak = int(status.split("VmHWM:")[1].split()[0]) / 1024
    return [
        len(recording.paths),
        recording.n_frames,
        scan,
        read,
        recording.nbytes / read / 1e9,
        peak,
    ]


def astropy_rate(path):
    """Return the GB/s at which Astropy reads one compressed file."""
    from astropy.io import fits

    began = time.perf_counter()
    return fits.getdata(path).nbytes / (time.perf_counter() - began) / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--folder", type=Path, help="keep the files here, for the next run")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(args.measure)))
        return
    print("case     files    frames  scan (s)  read (s)  read (GB/s)  peak (MB)")
    for case in args.cases or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            folder = (args.folder or Path(scratch)) / case
            if not folder.exists():
                write(case, folder)
            for size in ("1", "10"):
                command = [sys.executable, __file__, "--measure", folder / size]
                row = json.loads(subprocess.check_output(command))
                print(
                    "{:7}{:7}{:10}{:10.3f}{:10.3f}{:13.2f}{:11.0f}".format(case, *row), flush=True
                )
            if case in ("gzip", "rice"):
                rate = astropy_rate(folder / "1" / "cam_0.fits")
                print(f"{'  astropy, one file':44}{rate:13.3f}")


if __name__ == "__main__":
    main()
