"""Draw the diagrams of the page of ideas, and the tutorial's contrast curve.

python docs/make_figures.py
"""

import json
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

from cdisan_reduce.simulation import Scene

FIGURES = Path(__file__).resolve().parent / "figures"
GREY, BLUE, ORANGE = "#555555", "#0072b2", "#d55e00"  # distinct in every kind of colour blindness
COLOURS = {"0": GREY, "1": BLUE, "2": ORANGE}


def timing() -> Figure:
    """Draw the mirror's commands, the exposures and one simulated pixel over two sets."""
    scene = Scene(shape=(4, 4), regions=(1,), planets=[], noises=["speckle"], sets_per_t0=8, seed=5)
    tags = [*scene.sequence] * 2
    pixel = scene.frames()[: len(tags), 1, 1] / scene.psf_peak / scene.contrast
    edges = np.arange(len(tags) + 1)

    figure = Figure((9, 4.2), layout="constrained")
    mirror, camera, seen = figure.subplots(3, sharex=True, height_ratios=[3, 1, 3])
    for probe in "12":
        signs = [(tag[0] == probe) * (-1 if "-" in tag else 1) for tag in tags]
        mirror.stairs(signs, edges, color=COLOURS[probe], fill=True, label=f"probe {probe}")
    mirror.axhline(0, color=GREY, linewidth=1)
    mirror.set(ylabel="Mirror", yticks=[-1, 0, 1], yticklabels=["minus", "none", "plus"])
    mirror.legend(loc="lower left", frameon=False)
    colours = [COLOURS[tag[0]] for tag in tags]
    camera.bar(edges[:-1] + 0.5, 1, 0.92, color=colours)
    for place, tag in enumerate(tags):
        camera.text(place + 0.5, 0.5, tag, color="white", ha="center", va="center", size=9)
    camera.set(ylabel="Frames", yticks=[])
    seen.bar(edges[:-1] + 0.5, pixel, 0.92, color=colours)
    seen.set(ylabel="One pixel, over the\nmean speckle level", xlabel="Time in frames")
    seen.set(xlim=(0, len(tags)), xticks=edges[::2])
    for axes in (mirror, camera, seen):
        axes.spines[["top", "right"]].set_visible(False)
        axes.axvline(len(scene.sequence), color="black", linestyle=":", linewidth=1)
    for middle, name in ((5, "One set"), (15, "The next set")):
        mirror.text(middle, 1.2, name, ha="center")
    figure.align_ylabels()
    return figure


def complex_plane() -> Figure:
    """Draw one pixel's field in the five states, and the intensities that a camera records."""
    speckle, planet = 0.9 + 0.55j, 0.35
    pushes = {"0": 0, "1+": 1, "1-": -1, "2+": 1j, "2-": -1j}
    figure = Figure((9, 3.8), layout="constrained")
    plane, bars = figure.subplots(1, 2)

    def arrow(start: complex, end: complex, colour: str) -> None:
        style = {"arrowstyle": "-|>", "color": colour, "linewidth": 2, "shrinkA": 0, "shrinkB": 0}
        plane.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=style)

    arrow(0, speckle, GREY)
    plane.text(0.33, 0.33, "$E$", color=GREY, size=13)
    for state, push in list(pushes.items())[1:]:
        colour, tip, label = COLOURS[state[0]], speckle + push, speckle + 1.17 * push
        arrow(speckle, tip, colour)
        plane.plot([0, tip.real], [0, tip.imag], ":", color=colour, linewidth=1)
        plane.text(label.real, label.imag, state, color=colour, ha="center", va="center", size=12)
    plane.axhline(0, color="0.8", linewidth=1, zorder=0)
    plane.axvline(0, color="0.8", linewidth=1, zorder=0)
    plane.set(xlim=(-0.6, 2.4), ylim=(-0.85, 1.95), aspect=1, xticks=[0], yticks=[0])
    plane.set(xlabel="Real part", ylabel="Imaginary part", title="The star's field in one pixel")

    starlight = np.abs(speckle + np.array(list(pushes.values()))) ** 2
    bars.bar(list(pushes), planet, color="#009e73", label="the planet, alike in every state")
    bars.bar(list(pushes), starlight, bottom=planet, color=[COLOURS[s[0]] for s in pushes])
    bars.set(xlabel="State", ylabel="Intensity", yticks=[0], title="What the camera records")
    bars.set_ylim(0, 5)
    bars.legend(frameon=False, loc="upper right")
    bars.spines[["top", "right"]].set_visible(False)
    return figure


def tutorial_limit() -> Figure:
    """Run the notebook, and return its contrast curve."""
    cells = json.loads((FIGURES.parent / "tutorial.ipynb").read_text("utf-8"))["cells"]
    names: dict = {}
    with TemporaryDirectory() as folder, chdir(folder):
        for cell in cells:
            if cell["cell_type"] == "code":
                exec("".join(line for line in cell["source"] if line[0] != "%"), names)
    return names["figure"]


if __name__ == "__main__":
    for draw in (timing, complex_plane, tutorial_limit):
        draw().savefig(FIGURES / f"{draw.__name__}.png", dpi=100)
