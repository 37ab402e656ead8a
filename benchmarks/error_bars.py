"""Print the standard deviation of error / sigma for I_p2 on the paper's simulated experiment."""

import logging

import numpy as np

from cdisan_reduce import merge, reduce
from cdisan_reduce.simulation import Scene

NOISES = {
    "Photon noise, BP = 10": {"noises": ["photon"], "regions": (0.1,)},
    "Read noise, R = 1": {"noises": ["read"], "regions": (0.1,), "read_noise": 1},
    "Drift, M = 1": {"noises": ["speckle"], "sets_per_t0": 1},
    "Drift, M = 2": {"noises": ["speckle"]},
    "Drift, M = 10": {"noises": ["speckle"], "sets_per_t0": 10},
    "All three, BP = 10,000, R = 3": {"read_noise": 3},
}
LENGTHS = (20, 100, 500, 4000)


def pull(result):
    error = result.ip2.data - result.ip2.data.mean()
    return f"{np.std(error / np.sqrt(result.ip2.uncertainty.array)):.2f}"


def main():
    logging.disable(logging.WARNING)
    print("| Noise |", *(f"{n} sets |" for n in LENGTHS), "500, merged from 5 parts |")
    print("|---" * (len(LENGTHS) + 2) + "|")
    for name, own in NOISES.items():
        options = {"regions": (100,), "sets_per_t0": 2, "shape": (40, 60), "planets": []} | own
        frames = Scene(
            intervals=max(LENGTHS) // options["sets_per_t0"], seed=77, **options
        ).frames()
        row = [pull(reduce(frames[: 10 * sets], corrected=False)) for sets in LENGTHS]
        parts = [reduce(part, corrected=False) for part in np.split(frames[:5000], 5)]
        print("|", " | ".join([name, *row, pull(merge(parts))]), "|")


if __name__ == "__main__":
    main()
