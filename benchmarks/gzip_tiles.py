"""CPU time to unpack GZIP tiles, beside fitsio. It needs fitsio and CFITSIO's fpack.

python benchmarks/gzip_tiles.py
"""

import itertools
import subprocess
import tempfile
import time
from pathlib import Path

import fitsio
import numpy as np
from astropy.io import fits

from cdisan_reduce.io.fastfits.hdus import scan_file
from cdisan_reduce.io.fastfits.image import image_of
from cdisan_reduce.io.fastfits.pixels import FrameReader

SHAPES = ((2000, 32, 32), (300, 128, 128), (20, 512, 512))
PACKINGS = (("u2", "-g"), ("u2", "-g2"), ("f4", "-g"), ("f4", "-g2 -q 0"))


def ours(path):
    image = image_of(scan_file(path)[1])
    with FrameReader() as reader:
        return reader.read(image, 0, image.n)


def seconds(read, path):
    times = []
    for _ in range(3):
        began = time.process_time()
        read(path)
        times.append(time.process_time() - began)
    return min(times)


def main():
    rng = np.random.default_rng(0)
    for shape, (dtype, flags) in itertools.product(SHAPES, PACKINGS):
        with tempfile.TemporaryDirectory() as folder:
            frames = rng.poisson(400, shape) + rng.random(shape)
            fits.writeto(Path(folder, "a.fits"), frames.astype(dtype))
            subprocess.run(["fpack", *flags.split(), "a.fits"], cwd=folder, check=True)
            path = Path(folder, "a.fits.fz")
            ratio = seconds(ours, path) / seconds(fitsio.read, path)
        print(f"{shape!s:18}{dtype:4}{flags:10}{ratio:6.2f} x fitsio's time", flush=True)


if __name__ == "__main__":
    main()
