"""Simulate the example recording, and draw the README's picture from a longer one.

PYTHONPATH=tests python data/make_example.py
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from cdisan_reduce import reduce
from support.camera import START, record
from support.recordings import PAPER

HERE = Path(__file__).parent


def main():
    """Rewrite data/example and docs/figures/before_after.png."""
    example = HERE / "example"
    shutil.rmtree(example / "raw", ignore_errors=True)
    record(example, 200, window=np.s_[16:48, 28:60], per_cube=768, compression="rice")
    for path in (example / "raw").iterdir():  # Windows cannot check out a name with a colon.
        path.rename(path.with_name(path.name.replace(":", "-")))

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        record(folder, 1500)
        calibration = {"dark": folder / "dark.fits", "psf": folder / "psf.fits"}
        result = reduce(folder / "raw", sequence=PAPER, start=START, **calibration)
    result.plot().savefig(HERE.parent / "docs" / "figures" / "before_after.png")


if __name__ == "__main__":
    main()
