"""The paper's experiments, each with no more pixels than its figure needs."""

from dataclasses import replace

from ..simulation.model import NOISES
from ..simulation.scene import Scene
from ..tags import STATES

QUICK_INTERVALS = 1_000
FULL_INTERVALS = 100_000
DRIFT_SETS = (1, 2, 5, 10)
THETAS = (2, 4)
CURED_THETA = 4  # these runs are also reduced with the free-argument solution
AMPLITUDES = (0.25, 0.5, 1, 2, 5, 10)
READ_CASES = ((0.1, 1), (0.1, 5), (10, 1), (10, 5))  # R and M
TABLE_1 = {
    # contrast: outer radius, then the least and greatest amplitude, argument and phase
    1e-6: (10, (0.86, 1.04), (89.5, 90.3), (-0.11, 0.20)),
    1e-5: (10, (0.77, 1.14), (87.1, 90.6), (-0.37, 0.71)),
    1e-4: (7, (0.74, 1.11), (86.6, 91.3), (-0.52, 0.95)),
    1e-3: (4.9, (0.74, 1.03), (87.1, 90.8), (-0.76, 1.30)),
}


def kept_lengths(scene: Scene) -> list[int]:
    """Return the values of N at which a run's images are kept."""
    steps = (step * 10**power for power in range(1, 6) for step in (1, 3))
    return [n for n in steps if n < scene.intervals] + [scene.intervals]


def experiments(intervals: int) -> dict[str, dict[str, Scene]]:
    """Return the runs by name, in groups. The runs of a group share their speckle fields."""
    paper = Scene(intervals=intervals)
    bare = replace(paper, planets=())
    strip = replace(bare, shape=(20, 100))
    brief = replace(strip, intervals=300 if intervals < FULL_INTERVALS else 3000)
    read = replace(brief, noises=("read",), read_noise=1)
    drift = replace(bare, noises=("speckle",), shape=(20, 50), regions=(100,))
    narrow = replace(bare, shape=(12, 60), regions=(100, 10, 1))
    space = replace(bare, contrast=1e-9, intervals=100)
    return {
        "image and three noises": {"image": paper, **{n: replace(bare, noises=n) for n in NOISES}},
        "drift, read noise and amplitude": {
            **{f"M={m}": replace(drift, sets_per_t0=m) for m in DRIFT_SETS},
            "R=1": replace(read, intervals=intervals),
            **{f"A={a}": replace(narrow, amplitude=a) for a in AMPLITUDES},
        },
        "theta": {
            f"{n}, theta={t}": replace(strip, noises=n, theta=t) for t in THETAS for n in NOISES
        },
        "variants": {
            **{f"R={r}, M={m}": replace(read, read_noise=r, sets_per_t0=m) for r, m in READ_CASES},
            "no halves": replace(read, sequence=STATES),
            "photon, M=5": replace(brief, noises=("photon",), sets_per_t0=5),
        },
        "space": {f"{n}, space": replace(space, noises=n) for n in NOISES},
    }
