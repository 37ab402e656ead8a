"""Run the paper's experiments, and write the figures and the table of its values beside ours."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from ..io.output import PathLike, atomic_path, check_outputs, write_text
from ..io.products import write_table
from ..simulation.parameters import WRITING, checked
from . import design_claims, noise_claims
from .claim import Claim
from .experiments import FULL_INTERVALS, QUICK_INTERVALS, experiments, kept_lengths
from .figures import FIGURE_NAMES, figures
from .results import Result
from .running import kept_or_run

Comparison = dict[str, list[Claim]]  # by topic


@checked(WRITING)
def reproduce(
    output: PathLike, *, full: bool = False, threads: int = 1, overwrite: bool = False
) -> Comparison:
    """Regenerate the paper's results in the folder `output`.

    Each finished group of runs is kept in ``runs/`` there, so a stopped call can be continued.
    """
    folder = Path(output)
    tables = [folder / "comparison.ecsv", folder / "comparison.md"]
    pictures = [folder / f"paper_{name}.png" for name in FIGURE_NAMES]
    check_outputs([*tables, *pictures], overwrite=overwrite)
    intervals = FULL_INTERVALS if full else QUICK_INTERVALS

    results = {}
    for label, runs in experiments(intervals).items():
        path = folder / "runs" / f"{label.replace(',', '').replace(' ', '_')}_{intervals}.npz"
        kept = kept_or_run(path, label, runs, threads)
        for name, scene in runs.items():
            images = {k.split("/")[1]: v for k, v in kept.items() if k.startswith(f"{name}/")}
            results[name] = Result(scene, np.array(kept_lengths(scene)), images)

    designs = design_claims.table_designs()
    comparison = {
        "The image": list(noise_claims.image(results)),
        "Photon noise": list(noise_claims.photon_noise(results)),
        "Read noise": list(noise_claims.read_noise(results)),
        "Speckle variation": list(noise_claims.speckle_variation(results)),
        "The three noises": list(noise_claims.three_noises(results)),
        "Probe angle": list(noise_claims.theta(results)),
        "Probe amplitude": list(noise_claims.amplitude(results)),
        "Probe design": list(design_claims.probes(designs)),
        "Planner": [*design_claims.stars(), *design_claims.predicted_noise(results)],
    }
    for path, figure in zip(pictures, figures(results, designs), strict=True):
        with atomic_path(path) as partial:
            figure.savefig(partial)
    write_text(tables[1], markdown(comparison))
    write_table(_table(comparison, intervals), tables[0], overwrite=overwrite)
    return comparison


def _table(comparison: Comparison, intervals: int) -> Table:
    names = ("quantity", "paper", "ours", "low", "high", "verdict")
    rows = [
        (topic, *(getattr(c, name) for name in names), "" if c.verdict == "agrees" else c.cause)
        for topic, claims in comparison.items()
        for c in claims
    ]
    return Table(rows=rows, names=("topic", *names, "cause"), meta={"intervals": intervals})


def markdown(comparison: Comparison) -> str:
    """Return a table for each topic, each followed by the causes of its differences."""
    lines = []
    for topic, claims in comparison.items():
        lines += [f"## {topic}", "", "| quantity | paper | ours | agrees if | verdict |"]
        lines.append("|---|---|---|---|---|")
        for c in claims:
            verdict = c.verdict if c.verdict == "agrees" else f"**{c.verdict}**"
            lines.append(f"| {c.quantity} | {c.paper} | {c.ours:.3g} | {c.accepted} | {verdict} |")
        for cause in dict.fromkeys(c.cause for c in claims if c.verdict == "differs"):
            lines += ["", f"**Why we differ.** {cause}"]
        lines.append("")
    return "\n".join(lines)
