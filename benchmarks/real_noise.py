"""Reduce simulated speckles that lie on the darks of a real C-RED 2 camera.

    python benchmarks/real_noise.py FOLDER

FOLDER is example_dataset of github.com/UCSB-Exoplanet-Polarimetry-Lab/CRED2_filter. Its 100 darks
bring the camera's bias, hot pixels, cross-hatch pattern and frame counter. The corner of the frame
with the counter is used.

The first recording uses each real frame once: 30 are the darks, and 70 lie under 7 sets, one file a
frame under the camera's own names. The second draws the noise of 500 sets from all 100 at random.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.stats import mad_std

from cdisan_reduce.simulation import Scene

SIDE = 96
PLANETS = [(x, y, 1e-5) for x in (16.3, 48, 79.6) for y in (16.5, 48.2, 80)]
DARKS = 30


def simulated(sets, seed):
    """Return a scene with photon noise and no read noise: that comes from the camera."""
    return Scene(
        contrast=1e-5, flux=10_000, intervals=sets, sets_per_t0=1, shape=(SIDE, SIDE), regions=(1,),
        sampling=3, planets=PLANETS, noises=["photon"], seed=seed,
    )  # fmt: skip


def write_frames(folder, frames, names):
    folder.mkdir()
    for frame, name in zip(frames, names, strict=True):
        fits.writeto(folder / name, frame.round().clip(0, 65535).astype(np.uint16))


def report(label, folder, scene):
    """Run the main command, and print each image's pull and the flux that its planets keep."""
    command = [sys.executable, "-m", "cdisan_reduce", "reduce", folder / "raw"]
    command += ["-o", folder / "out", "--dark", folder / "darks", "--psf-peak", str(scene.psf_peak)]
    print(f"\n{label}", flush=True)
    subprocess.run([*command, "--sequence", ",".join(scene.sequence), "-q"], check=True)
    for name in ("ip2", "ip_corrected"):
        image = CCDData.read(folder / "out" / f"{name}.fits")
        good = ~image.mask
        data, variance, truth = image.data[good], image.uncertainty.array[good], scene.truth[good]
        pull = (data - truth) / np.sqrt(variance)
        flux = np.sum(data * truth) / np.sum(truth**2)
        flux_error = np.sqrt(np.sum(variance * truth**2)) / np.sum(truth**2)
        print(
            f"  {name:<13} {good.mean():.1%} unmasked; pull {pull.mean():+.2f} +- {pull.std():.2f} "
            f"(robust {mad_std(pull):.2f}, {np.sum(abs(pull) > 5)} beyond 5); "
            f"planet flux {flux:.3f} +- {flux_error:.3f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    paths = sorted((args.folder / "dark").glob("*.fits"))
    real = np.array([fits.getdata(path)[:SIDE, :SIDE] for path in paths])
    names = [path.name for path in paths]

    with tempfile.TemporaryDirectory() as scratch:
        folder, scene = Path(scratch), simulated((len(real) - DARKS) // 10, args.seed)
        write_frames(folder / "darks", real[:DARKS], names[:DARKS])
        write_frames(folder / "raw", scene.frames() + real[DARKS:], names[DARKS:])
        report(f"{scene.n_sets} sets, each real frame once", folder, scene)

    with tempfile.TemporaryDirectory() as scratch:
        folder, scene = Path(scratch), simulated(500, args.seed)
        drawn = np.random.default_rng(args.seed).integers(len(real), size=scene.n_frames)
        write_frames(folder / "darks", real, names)
        write_frames(folder / "raw", [scene.frames() + real[drawn]], ["cube.fits"])
        report(f"{scene.n_sets} sets, real frames drawn at random", folder, scene)


if __name__ == "__main__":
    main()
