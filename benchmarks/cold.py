"""Time the reader beside a plain read when the files are not in the page cache (Linux).

    python benchmarks/cold.py FOLDER [SEQUENCE]

FOLDER holds a recording, such as one that ``reduction.py`` has written.
"""

import logging
import os
import sys
import time
from pathlib import Path

from reduction import plain_read

from cdisan_reduce.engine.preparation import prepare
from cdisan_reduce.engine.steps import equip
from cdisan_reduce.settings.schema import Settings

ROUNDS = 5


def cold_seconds(paths, work):
    for path in paths:
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def main():
    logging.disable(logging.WARNING)
    folder, settings = Path(sys.argv[1]), Settings(sequence=next(iter(sys.argv[2:]), None))
    job = equip(prepare(folder, settings))
    job.accumulate()  # Compiles what is not yet cached.
    paths = job.recording.paths
    os.sync()  # Only pages that are on the disk can be dropped.
    works = {
        "plain read": lambda: plain_read(paths),
        "the pass": job.accumulate,
        "headers and the pass": lambda: equip(prepare(folder, settings)).accumulate(),
    }
    rounds = [[cold_seconds(paths, work) for work in works.values()] for _ in range(ROUNDS)]
    least = [min(times) for times in zip(*rounds, strict=True)]
    for name, seconds in zip(works, least, strict=True):
        print(f"{name:24}{seconds:7.2f} s{seconds / least[0]:7.2f} x the plain read")


if __name__ == "__main__":
    main()
