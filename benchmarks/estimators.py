"""The figures of docs/corrected.md: the corrected estimator beside I_p2, on simulated scenes.

    python benchmarks/estimators.py [TABLE ...] [--seed N] [--rows FIRST STOP]

Nothing is timed. All the tables take about four minutes on one core.
"""

import argparse
import logging
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cdisan_reduce import Reducer, simulation

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support import optics
from support.judging import flux, reduced, rms

SKIPS = "x,0a,0b,x,1+a,1+b,x,1-a,1-b,x,2+a,2+b,x,2-a,2-b"
SHUFFLED = "1+a,1+b,2+a,2+b,0a,0b,2-a,2-b,1-a,1-b"
ALTERNATING = "0a,1+a,1-a,2+a,2-a,0b,1+b,1-b,2+b,2-b"
PLANETS = ((50, 38, 3e-5), (14, 26, 3e-5))
ON_AXIS = 1.3e-5  # the mean speckle contrast of the HCIPy scene, which A refers to


def paper(seed, **options):
    """Return the paper's experiment, with N = 2048 and regions of BP = 10^4, 100 and 10."""
    defaults = {"intervals": 2048, "shape": (50, 90), "regions": (100, 1, 0.1), "planets": []}
    return simulation.Scene(seed=seed, **defaults | options)


def regions_of(scene, result):
    return [(scene.labels == label) & ~result.best.mask for label in np.unique(scene.labels)]


def errors(scene, result):
    """Return the errors of I_p2 and of the corrected image over the speckle level, by region."""
    maps = [(ccd.data - scene.truth) / scene.speckle_level for ccd in (result.ip2, result.best)]
    return [[each[region] for each in maps] for region in regions_of(scene, result)]


def drift_row(seed, **options):
    scene = paper(seed, **options)
    result = reduced(scene)
    regions = errors(scene, result)
    before, after = regions[0]
    pull = (result.best.data - scene.truth) / result.best.uncertainty.array**0.5
    return [
        f"{before.mean():.1e}",
        f"{after.mean() / before.mean():+.3f}",
        ", ".join(f"{new.std() / old.std():.2f}" for old, new in regions),
        ", ".join(f"{pull[region].std():.2f}" for region in regions_of(scene, result)),
    ]


def disc_row(seed):
    y, x = np.indices((50, 90))
    disc = 1e-5 * np.exp(-((x - 45) ** 2 / 800 + (y - 25) ** 2 / 300))
    scene = paper(seed, regions=(100,), extra=disc)
    result = reduced(scene)
    return [f"{flux(ccd, disc):.3f}" for ccd in (result.ip2, result.best)]


def angle_row(seed, **options):
    scenes = [paper(seed, theta=theta, **options) for theta in (0, 4)]
    results = [reduced(scene) for scene in scenes]
    square, skew = (errors(*pair)[0] for pair in zip(scenes, results, strict=True))
    return [
        f"{results[1].best.meta['THETAMED']:.2f}",
        *(f"{skew[k].std() / square[k].std():.2f}" for k in range(2)),
    ]


def designed(scene):
    """Return the scene with probes from `design_probes`, and the pixels that they are made for."""
    design = simulation.design_probes(
        scene.probe_contrast,
        inner=3,
        outer=9,
        height=6,
        pupil=scene.aperture,
        sampling=optics.SAMPLING,
        shape=(scene.size, scene.size),
    )
    return replace(scene, probe_maps=design.phases[::2]), design.evaluated


def optics_row(seed, design=False, **options):
    scene = optics.Scene(seed=seed, planets=PLANETS, **options)
    scene, region = designed(scene) if design else (scene, scene.probed)
    reducer = Reducer(scene.cycle)
    reducer.add(scene.frames())
    result = reducer.result()
    region = region & ~result.best.mask & ~result.ip2.mask
    raw, before, after = (
        (ccd.data - scene.planet_image)[region] for ccd in (result.raw, result.ip2, result.best)
    )
    sigma = [rms(ccd.uncertainty.array[region] ** 0.5) for ccd in (result.ip2, result.best)]
    return [
        *(f"{value:.1e}" for value in (raw.std(), rms(before), rms(after))),
        f"{rms(after) / rms(before):.2f}",
        f"{after.std() / before.std():.2f}",
        f"{after.mean():+.0e}",
        f"{sigma[0] / rms(before):.2f}",
        f"{rms(after) / sigma[1]:.1f}",
        f"{result.best.meta['SYSFAC']:.1f}",
        f"{flux(result.best, scene.planet_image * region):.2f}",
    ]


def rows(function, cases):
    return {name: partial(function, **options) for name, options in cases.items()}


OPTICS_COLUMNS = (
    "Scene | Raw SD | I_p2 rms | Corrected rms | rms ratio | SD ratio | Mean | "
    "I_p2's sigma / rms | rms / sigma | SYSFAC | Planet flux"
)
TABLES = {
    "drift": (
        "Scene | I_p2's bias | Bias ratio | Scatter ratio | Pull",
        rows(
            drift_row,
            {
                "M = 2": {},
                "M = 1": {"sets_per_t0": 1},
                "M = 5": {"sets_per_t0": 5, "intervals": 1024},
                "skip frames": {"sequence": SKIPS},
                "1+, 2+, 0, 2-, 1-": {"sequence": SHUFFLED},
                "all a, then all b": {"sequence": ALTERNATING},
                "half static": {"static": 0.5},
                "A = 1": {"amplitude": 1},
                "A = 5": {"amplitude": 5},
                "BP = 1, 0.1": {"regions": (0.01, 0.001)},
            },
        ),
    ),
    "disc": ("Scene | Flux in I_p2 | Corrected", {"1% of the speckles": disc_row}),
    "angle": (
        "Scene | Theta found | I_p2's scatter over that at 0 | Corrected",
        rows(angle_row, {"moving": {}, "half static": {"static": 0.5}}),
    ),
    "optics": (
        OPTICS_COLUMNS,
        rows(
            optics_row,
            {
                "reference": {},
                "designed probes": {"design": True},
                "A = 1": {"probe_contrast": ON_AXIS},
                "A = 5": {"probe_contrast": 25 * ON_AXIS},
                "M = 20": {"sets_per_t0": 20},
                "random walk": {"motion": "markov"},
                "faint": {"peak_photons": 3e4, "read_noise": 0.3},
                "nearly static": {"moving": 0.005},
                "amplitude +-20%": {"swing": 0.2},
                "jitter 10%": {"jitter": 0.1},
            },
        ),
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--seed", type=int, default=1000, help="of a table's first row")
    parser.add_argument("--rows", type=int, nargs=2, default=(0, None), metavar=("FIRST", "STOP"))
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    for table in args.tables or TABLES:
        columns, cases = TABLES[table]
        print(f"\n| {columns} |\n|{'---|' * (columns.count('|') + 1)}")
        for index, (name, row) in list(enumerate(cases.items()))[slice(*args.rows)]:
            seed = args.seed + index
            print(f"| {name} | {' | '.join(row(seed))} |", flush=True)


if __name__ == "__main__":
    main()
