"""``cdisan plan``."""

import argparse
import logging

from ..errors import InputError
from ..simulation.parameters import PLAN, STAR
from .simulation_arguments import add_flags, given

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_flags(parser, PLAN, required=["contrast", "planet", "t0"])
    parser.add_argument("--max-hours", type=float, metavar="H", help="the time available (100)")
    star = parser.add_argument_group("a star and a telescope, in place of --flux")
    star.add_argument("--band", help="U, B, V, R, I, J, H, K or Ks (Vega magnitudes), or AB")
    add_flags(star, STAR)


def _volume(size: float) -> str:
    for unit, length in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9)):
        if size >= length:
            return f"{size / length:.3g} {unit}"
    return f"{size / 1e6:.3g} MB"


def run(args: argparse.Namespace) -> None:
    """Print the plan, or the reason that there is none."""
    from ..simulation.planner import duration, plan, speckle_flux

    star, options = given(args, *STAR, "band"), given(args, *PLAN)
    if args.flux is not None and star:
        raise InputError("both a flux and a star are given", "Give --flux or the star, not both")
    if args.flux is None:
        if missing := [f"--{key}" for key in ("magnitude", "aperture", "band") if key not in star]:
            cause = f"the flux is unknown without {', '.join(missing)}"
            raise InputError(cause, "Give --flux, or all of --magnitude, --aperture and --band")
        options["flux"] = speckle_flux(args.contrast, **given(args, "t0", "bandwidth"), **star)
    if args.max_hours is not None:
        options["max_time"] = 3600 * args.max_hours
    found = plan(**options)

    terms = ", ".join(f"{name} {value:.2g}" for name, value in found.noise_terms.items())
    floors = ", ".join(f"{name} {value:.2g}" for name, value in found.floors.items())
    lines = {
        "flux": f"P = {found.flux:.3g} photons in a pixel in t0",
        "sets": f"M = {found.sets_per_t0} in t0",
        "probes": f"A = {found.amplitude:g}, a contrast of {found.probe_contrast:.2g}",
        "frame rate": f"{found.frame_rate:.4g} Hz",
        "time": f"{duration(found.time)} (N = {found.intervals:.10g})",
        "data volume": _volume(found.data_bytes),
        "noise": f"{found.noise:.2g} ({terms})",
        "floors": floors or "left out; give --sampling and --separation",
        "verdict": "reachable" if found.reason is None else f"out of reach. {found.reason}",
    }
    for name, text in lines.items():
        print(f"{name:<13}{text}")
    for note in found.notes:
        log.warning("%s", note)
