"""What the corrected image keeps of its depth under each flaw of a bench, on simulated scenes.

    python benchmarks/flaws.py [BENCH ...] [--seeds N ...] [--rows NAME ...] [--cache FOLDER]

*Gain* is the scatter of the mean raw image over that of the corrected image's error, and *share* is
the gain over that of the same scene without the flaw. *Floor* is the mean error over the speckle
level. *Honesty* is the rms error over the stated sigma times SYSFAC. The fluxes are those of two
planets and of a ring, from two more exposures of the same speckles. The options are the defaults.

Nothing is timed. One seed takes about four minutes on the first bench, and ten on the others.
"""

import argparse
import hashlib
import logging
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from cdisan_reduce import reduce

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.judging import flux, rms
from support.optics import Scene

SETS = 800
# The estimator's constants were chosen on the first two, with seeds below 100.
BENCHES = {
    "perfect": {"pupil": "obstructed", "coronagraph": "perfect", "probe_center": (0.25, 0)},
    "lyot": {"pupil": "magellan", "coronagraph": "lyot", "probe_contrast": 2e-4},
    "vortex": {"pupil": "vlt", "coronagraph": "vortex", "probe_contrast": 1e-4},
}
COMMON = {"pupil_size": 32, "pixel_width": 0, "probe_center": (0, 0.25), "peak_photons": 2e7}
WIND = {"motion": "wind", "sets_per_t0": 50}
FAINT = {"peak_photons": 2e5}
ALL = {"pixel_width": 1, "bandwidth": 0.05, "lag": 0.1, "nonlinearity": 0.02, "flicker": 0.1}
# Each row has a flaw, and what else differs in it and in the scene that it is compared with.
ROWS = {
    "none": ({}, {}),
    "none, faint": ({}, FAINT),
    "lag 0.1": ({"lag": 0.1}, {}),
    "lag 0.3": ({"lag": 0.3}, {}),
    "lag 0.3, faint": ({"lag": 0.3}, FAINT),
    "rolling 0.5": ({"rolling": 0.5}, {}),
    "settling 0.15": ({"settling": 0.15}, {}),
    "wind 0.75": (WIND | {"crosswind": 0}, {}),
    "wind in two layers": (WIND, {}),
    "starlight 15%": ({"flicker": 0.15}, {}),
    "starlight 15%, fast": ({"flicker": 0.15, "flicker_sets": 10}, {}),
    "pixels at 2.2": ({"pixel_width": 1}, {"sampling": 2.2}),
    "pixels at 3": ({"pixel_width": 1}, {}),
    "pixels at 3, faint": ({"pixel_width": 1}, FAINT),
    "pixels at 4": ({"pixel_width": 1}, {"sampling": 4}),
    "band 2%": ({"bandwidth": 0.02}, {}),
    "band 10%": ({"bandwidth": 0.1}, {}),
    "band 20%": ({"bandwidth": 0.2}, {}),
    "five flaws": (ALL, {}),
}
COLUMNS = {
    "I_p2's gain": "{:.0f}",
    "Gain": "{:.0f}",
    "Share": "{:.2f}",
    "Floor": "{:+.1%}",
    "Honesty": "{:.2f}",
    "Planets": "{:.3f}",
    "Ring": "{:.3f}",
}


def starlight(scene, folder):
    """Return the scene's noiseless frames, from the `folder` if they are there."""
    if folder is None:
        return scene.starlight(SETS)
    optics = replace(scene, flicker=0, flicker_sets=0, nonlinearity=0, peak_photons=None)
    path = folder / f"{hashlib.sha256(repr(optics).encode()).hexdigest()[:16]}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, scene.starlight(SETS))
    return np.load(path)


def reduced(scene, light):
    result = reduce(scene.expose(light), center=(scene.size // 2,) * 2)
    return result, scene.probed & ~result.best.mask


@cache
def measured(folder, fluxes, **options):
    scene = Scene(**options, size=2 * round(9.3 * options.get("sampling", 3)))
    light = starlight(scene, folder)
    result, region = reduced(scene, light)
    raw, before, after = (ccd.data[region] for ccd in (result.raw, result.ip2, result.best))
    sigma = rms(result.best.uncertainty.array[region] ** 0.5) * result.best.meta["SYSFAC"]
    figures = [raw.std() / before.std(), raw.std() / after.std(), after.mean() / raw.mean()]
    figures.append(rms(after) / sigma)
    places = scene.size // 2 + scene.sampling * np.array([(6, 2), (-6.5, -2)])
    planets = tuple((x, y, raw.mean()) for x, y in places)
    for source in ({"planets": planets}, {"disc": raw.mean() / 2}) if fluxes else ():
        lit = replace(scene, **source)
        result, region = reduced(lit, light)
        figures.append(flux(result.best, lit.planet_image * region))
    return figures + [np.nan] * 2 * (not fluxes)


def row(bench, name, seed, folder, fluxes):
    flaw, others = ROWS[name]
    options = COMMON | BENCHES[bench] | others | {"seed": seed}
    before, gain, *rest = measured(folder, fluxes, **options | flaw)
    return [before, gain, gain / measured(folder, fluxes and not flaw, **options)[1], *rest]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benches", nargs="*", help=f"any of {', '.join(BENCHES)}; by default all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[2000])
    parser.add_argument("--rows", nargs="+", default=[""], help="words that their names begin with")
    parser.add_argument("--cache", type=Path, help="a folder for the noiseless frames, 0.1 GB each")
    parser.add_argument("--no-fluxes", action="store_true", help="skip the planets and the ring")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    for bench in args.benches or BENCHES:
        print(f"\n| {bench} | {' | '.join(COLUMNS)} |\n|{'---|' * (len(COLUMNS) + 1)}")
        for name in (name for name in ROWS if name.startswith(tuple(args.rows))):
            rows = [row(bench, name, seed, args.cache, not args.no_fluxes) for seed in args.seeds]
            cells = (
                ", ".join(map(form.format, values))
                for form, values in zip(COLUMNS.values(), np.transpose(rows), strict=True)
            )
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
