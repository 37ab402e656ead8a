"""Compare the planner's floors with the errors that pixels and a band leave in ip_corrected.

    python benchmarks/floors.py [SEED]

The scenes are simulated, with half of the speckles static and probes 0.25 D off centre. The error
of the same scene without the flaw is taken out in quadrature. Errors are over the speckle level.
"""

import sys
from dataclasses import replace

import numpy as np

from cdisan_reduce import Reducer
from cdisan_reduce.simulation import Scene
from cdisan_reduce.simulation.noise_model import remaining_floors

SEED = int(sys.argv[1]) if len(sys.argv) > 1 else 0
FLAWLESS = Scene(
    flux=1e6,
    sets_per_t0=4,
    intervals=250,
    static=0.5,
    regions=(1,),
    planets=(),
    shape=(36, 44),
    center=(2, 18),
    probe_offset=(0.25, 0),
    seed=SEED,
)


def error(scene, separation):
    """Return the rms error in a ring 2 lambda/D wide, away from the frame's edge."""
    header = {"STARX": scene.star[0], "STARY": scene.star[1], "FWHM": scene.fwhm}
    reducer = Reducer(scene.sequence, psf_peak=scene.psf_peak, header=header)
    for frames in scene.batches():
        reducer.add(frames)
    image = reducer.result().ip_corrected
    y, x = np.indices(scene.shape)
    radius = np.hypot(x - scene.star[0], y - scene.star[1]) / scene.sampling
    inside = np.pad(~image.mask[4:-4, 4:-4], 4)
    rings = (inside & (np.abs(radius - each) < 1) for each in separation)
    return np.array([np.sqrt(np.mean(image.data[ring] ** 2)) for ring in rings]) / scene.contrast


def main():
    """Print the measured and the planned floor for each flaw and separation."""
    cases = {2.2: [(1, 0)], 3: [(1, 0), (0, 0.05), (0, 0.1), (0, 0.2)], 4: [(1, 0)]}
    for sampling, flaws in cases.items():
        flawless, separations = replace(FLAWLESS, sampling=sampling), (4, 6, 8)
        least = error(flawless, separations)
        print(f"{sampling} pixels per lambda/D; without a flaw {least.round(4)}")
        for width, band in flaws:
            found = error(replace(flawless, pixel_width=width, bandwidth=band), separations)
            floors = np.sqrt(np.maximum(found**2 - least**2, 0))
            for separation, floor in zip(separations, floors, strict=True):
                planned = remaining_floors(sampling, band, separation)["band" if band else "pixels"]
                flaw = f"a band of {band:.0%}" if band else "pixels"
                print(f"  {flaw} at {separation} lambda/D: {floor:.2%}, planned {planned:.2%}")


if __name__ == "__main__":
    main()
