"""Time the S/N map and derotation beside VIP, and hand a block cube to VIP and pyKLIP.

VIP and pyKLIP go in an environment of their own, with this package::

    python -m venv vip-env && vip-env/bin/pip install . vip_hci pyklip opencv-python-headless
    vip-env/bin/python benchmarks/finishing.py snr derotation handover [--betapic FOLDER]

FOLDER holds ``naco_betapic_cube.fits`` and ``naco_betapic_pa.fits``. Without it, the S/N map is
timed on noise of the same size. Everything runs on one core. The part ``bias``
measures accuracy on a half-plane of simulated noise, and needs neither VIP nor pyKLIP.
"""

import argparse
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from cdisan_reduce import reduce
from cdisan_reduce.finishing import detect, remove_bias, snr_map, stack
from cdisan_reduce.simulation import Scene, simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.images import image, noise, spot

SIZE, FRAMES = 101, 61
GRAINS = {"white noise": None, "speckle-sized noise": 3}


def fastest(function, repeats):
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def snr(args):
    from vip_hci.metrics import snr as vip_snr
    from vip_hci.metrics import snrmap

    if args.betapic:
        cube, angles = (
            fits.getdata(args.betapic / f"naco_betapic_{n}.fits") for n in ("cube", "pa")
        )
        stacked = stack(cube, angles, adi="median")
        table = detect(stacked, fwhm=4.8, threshold=1)
        row = table[np.argmin(np.hypot(table["x"] - 62.1, table["y"] - 63.1))]
        data, place = np.nan_to_num(stacked.data), (float(row["x"]), float(row["y"]))
        print(
            f"beta Pic b at {place[0]:.2f},{place[1]:.2f}: S/N {row['snr']:.3f}, "
            f"VIP {vip_snr(data, place, 4.8):.3f}"
        )
    else:
        data = np.random.default_rng(0).standard_normal((SIZE, SIZE))
    ours, result = fastest(lambda: snr_map(data, fwhm=4.8), 4)
    theirs, reference = fastest(lambda: snrmap(data, 4.8, nproc=1, verbose=False), 1)
    both = (reference != 0) & ~result.mask
    difference = (result.data - reference)[both]
    print(
        f"S/N map: ours {ours:.3f} s for {np.sum(~result.mask)} pixels, VIP {theirs:.1f} s for "
        f"{np.count_nonzero(reference)}: {theirs / ours:.0f}x. "
        f"Difference: rms {difference.std():.4f}, largest {np.abs(difference).max():.3f}"
    )


def airy_spots(angle, fwhm):
    """Return three planets that a counter-clockwise turn by `angle` brings to fixed places."""
    places = np.array([12.3 + 13.1j, -25.6 + 4.2j, 5.5 - 33.7j]) * np.exp(-1j * np.radians(angle))
    return sum(spot((SIZE, SIZE), z.real, z.imag, fwhm) for z in places + SIZE // 2 * (1 + 1j))


def derotation(args):
    from vip_hci.preproc import cube_derotate

    def vip(cube, angles, **options):
        return cube_derotate(cube, angles, nproc=1, **options).mean(axis=0)

    angles = np.linspace(-118, -37, FRAMES)
    inner = np.hypot(*np.indices((SIZE, SIZE)) - SIZE // 2) < 42
    methods = {
        "ours": lambda cube, angles: stack(cube, angles).data,
        "VIP fft (default)": partial(vip, imlib="vip-fft"),
        "VIP skimage biquintic": partial(vip, imlib="skimage", interpolation="biquintic"),
        "VIP opencv lanczos4": partial(vip, imlib="opencv", interpolation="lanczos4"),
    }
    widths = (2.06, 3, 4.8)
    cubes = [np.array([airy_spots(angle, fwhm) for angle in angles]) for fwhm in widths]
    truths = [airy_spots(0, fwhm) for fwhm in widths]
    print(f"Derotating and averaging {FRAMES} frames; largest error over the peak at FWHM {widths}")
    for name, method in methods.items():
        runs = [fastest(partial(method, cube, angles), 1) for cube in cubes]
        errors = [
            np.abs(run[1] - truth)[inner].max() for run, truth in zip(runs, truths, strict=True)
        ]
        print(f"  {name:22} {min(run[0] for run in runs):7.3f} s ", *(f"{e:.1e}" for e in errors))


def handover(args):
    from pyklip.instruments.Instrument import GenericData
    from pyklip.parallelized import klip_dataset
    from vip_hci.fits import open_fits
    from vip_hci.psfsub import median_sub, pca

    scene = Scene(intervals=300, shape=(44, 52), regions=(1,), sampling=3, planets=[])
    center, offset = (27.4, 20.7), (9, 11)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate(scene, folder / "raw")
        reduce(
            folder / "raw",
            output=folder,
            center=center,
            angles=np.linspace(150, 220, 6000),
            planets=[(*np.add(center, offset), 1e-5)],
            fwhm=scene.fwhm,
            block_cube=True,
        )
        cube, angles = (
            open_fits(str(folder / f"{n}.fits"), verbose=False) for n in ("blocks", "block_angles")
        )
        middle = cube.shape[1] // 2
        dataset = GenericData(cube.copy(), np.full((len(cube), 2), middle), parangs=angles, IWA=3)
        klip_dataset(
            dataset, outputdir=name, fileprefix="k", annuli=2, subsections=1, numbasis=[2],
            mode="ADI", numthreads=1, verbose=False,
        )  # fmt: skip
        images = {
            "VIP median ADI": median_sub(cube, angles, verbose=False),
            "VIP PCA": pca(cube, angles, ncomp=1, verbose=False),
            "pyKLIP": fits.getdata(folder / "k-KLmodes-all.fits")[0],
        }
    print(f"A block cube of shape {cube.shape}, with a planet at {offset} from the star")
    for name, result in images.items():
        row = detect(result, fwhm=scene.fwhm, center=(middle, middle), threshold=3)[0]
        print(f"  {name:15} finds it at ({row['x'] - middle:.2f}, {row['y'] - middle:.2f})")


def bias(args):
    shape, rng = (100, 100), np.random.default_rng(10)
    y, x = np.indices(shape)
    radius = np.hypot(x - 50, y - 50)
    mask, aperture = (x < 54) | (radius > 46), np.hypot(x - 68.3, y - 55.6) <= 3
    surfaces = [
        30 * ((x / 100) ** 2 + x * y / 2e4 - y / 250),
        30 * np.exp(-((x - 65) ** 2 + (y - 40) ** 2) / (2 * 18**2)),
        30 * np.sin(x / 18) * np.cos(y / 23),
        30 / (1 + (radius / 12) ** 2),
    ]
    for name, grain in GRAINS.items():
        left, kept = [], {5: [], 1000: []}
        for surface in surfaces * 10:
            data = surface + noise(rng, shape, grain)
            clean = remove_bias(image(data, 1, mask), fwhm=3).data
            left.append(np.sqrt(np.mean((data - clean - surface)[~mask] ** 2)))
            for height, shares in kept.items():
                planet = height * spot(shape, 68.3, 55.6, 3)
                change = remove_bias(image(data + planet, 1, mask), fwhm=3).data - clean
                shares.append(change[aperture].sum() / planet[aperture].sum())
        print(f"{name}: bias left {np.mean(left):.2f} sigma rms, at worst {max(left):.2f}")
        for height, shares in kept.items():
            print(f"  flux kept at {height} sigma: {np.mean(shares):.4f} +- {np.std(shares):.4f}")


def main():
    parts = {part.__name__: part for part in (snr, derotation, handover, bias)}
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--betapic", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
