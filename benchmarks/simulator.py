"""Time the simulator, beside the same frames made with plain NumPy.

Usage: python benchmarks/simulator.py [--intervals N] [--threads N]
"""

import argparse
import resource
import time

import numpy as np

from cdisan_reduce import Reducer
from cdisan_reduce.simulation import Scene


def plain_numpy(scene: Scene) -> None:
    """The paper's recipe with full FFTs, double precision and NumPy's random draws."""
    rng = np.random.default_rng(0)
    pupil = np.hypot(*(np.mgrid[:256, :256] - 63.5)) <= 64
    radius = np.hypot(np.fft.fftfreq(256)[:, None], np.fft.rfftfreq(256)) * 256
    spectrum = np.maximum(radius / 80, 1) ** -2.0
    speckles, probe, planets = (
        image * scene.psf_peak
        for image in (scene.speckle_level, scene.probe_intensity, scene.truth)
    )
    states = np.tile(np.repeat([0, 1, -1, 1j, -1j], 2), 2)[:, None, None] * np.sqrt(probe)
    w = np.arange(1, 21)[:, None, None] / 20
    old = np.zeros(scene.shape)
    for _ in range(scene.intervals):
        phase = np.fft.irfft2(spectrum * np.exp(2j * np.pi * rng.random(spectrum.shape)))
        phase *= 20 * np.pi * scene.contrast**0.5 / phase[pupil].std()
        new = np.fft.fftshift(np.fft.fft2(pupil * np.expm1(1j * phase)))[139:189, 78:178]
        new *= np.sqrt(speckles / np.mean(np.abs(new) ** 2))
        light = np.abs(((1 - w) * old + w * new) / np.hypot(w, 1 - w) + states) ** 2 + planets
        _ = rng.poisson(light) + rng.normal(0, scene.read_noise, light.shape)
        old = new


def simulate_only(scene: Scene, threads: int) -> None:
    for _ in scene.batches(threads=threads):
        pass


def simulate_and_reduce(scene: Scene, threads: int) -> None:
    reducer = Reducer(psf_peak=scene.psf_peak, corrected=False, threads=threads)
    for frames in scene.batches(threads=threads):
        reducer.add(frames)
    reducer.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--intervals", type=int, default=100_000, help="N of the last, long run")
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    simulate_and_reduce(Scene(intervals=300), args.threads)  # compiles
    cases = {
        "plain NumPy": (plain_numpy, 200),
        "simulator, 1 thread": (lambda scene: simulate_only(scene, 1), 2000),
        f"simulator, {args.threads} threads": (lambda s: simulate_only(s, args.threads), 2000),
        "into the reducer": (lambda s: simulate_and_reduce(s, args.threads), args.intervals),
    }
    baseline = None
    for name, (run, intervals) in cases.items():
        scene, began = Scene(intervals=intervals), time.perf_counter()
        run(scene)
        seconds = time.perf_counter() - began
        rate = scene.n_frames / seconds
        baseline = baseline or rate
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{name:22} N = {intervals:<7} {seconds:6.1f} s {rate:7.0f} frames/s "
            f"{rate / baseline:5.1f}x   peak {memory:.0f} MB so far",
            flush=True,
        )


if __name__ == "__main__":
    main()
