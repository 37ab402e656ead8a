"""``cdisan plan``."""

import argparse
import logging

from ..errors import InputError
from .simulation_arguments import frame_size, given

log = logging.getLogger(__name__)

_STAR = ("magnitude", "aperture", "band", "efficiency", "bandwidth", "pixel_share")
_OPTIONS = ("read_noise", "snr", "sets_per_t0", "amplitude", "max_frame_rate", "shape")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("-C", "--contrast", type=float, required=True, metavar="C", help="raw, where the planet is")
    add("--planet", type=float, required=True, metavar="CONTRAST", help="the planet's contrast")
    add("--t0", type=float, required=True, metavar="SECONDS", help="the speckles' time constant")
    add("-R", "--read-noise", type=float, metavar="R", help="in electrons (0)")
    add("--snr", type=float, metavar="S", help="the signal-to-noise ratio wanted (5)")
    add("-M", "--sets-per-t0", type=int, metavar="M", help="fix M, the sets in t0")
    add("-A", "--amplitude", type=float, metavar="A", help="fix A, the probes' amplitude")
    add("--max-frame-rate", type=float, metavar="HZ", help="of the camera and the mirror")
    add("--max-hours", type=float, metavar="H", help="the time available (100)")
    add("--size", dest="shape", type=frame_size, metavar="NXxNY", help="of a frame (128x128)")
    add = parser.add_argument_group("the light: --flux, or a star and a telescope").add_argument
    add("-P", "--flux", type=float, metavar="P", help="speckle photons in a pixel in t0")
    add("--magnitude", type=float, metavar="MAG", help="the star's")
    add("--band", help="U, B, V, R, I, J, H, K or Ks (Vega magnitudes), or AB")
    add("--aperture", type=float, metavar="METRES", help="the telescope's diameter")
    add("--efficiency", type=float, metavar="SHARE", help="of the photons that is detected (0.2)")
    add("--bandwidth", type=float, metavar="SHARE", help="filter width over wavelength (0.02)")
    add("--pixel-share", type=float, metavar="SHARE", help="of the PSF in its peak pixel (0.25)")


def _volume(size: float) -> str:
    for unit, length in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9)):
        if size >= length:
            return f"{size / length:.3g} {unit}"
    return f"{size / 1e6:.3g} MB"


def run(args: argparse.Namespace) -> None:
    """Print the plan, or the reason that there is none."""
    from ..simulation.planner import duration, plan, speckle_flux

    star, options, flux = given(args, *_STAR), given(args, *_OPTIONS), args.flux
    if flux is not None and star:
        raise InputError("both a flux and a star are given", "Give --flux or the star, not both")
    if flux is None:
        if missing := [f"--{name}" for name in _STAR[:3] if name not in star]:
            raise InputError(
                f"the flux is unknown without {', '.join(missing)}",
                "Give --flux, or all of --magnitude, --aperture and --band",
            )
        flux = speckle_flux(args.contrast, t0=args.t0, **star)
    if args.max_hours is not None:
        options["max_time"] = 3600 * args.max_hours
    found = plan(args.contrast, args.planet, flux=flux, t0=args.t0, **options)

    terms = ", ".join(f"{name} {value:.2g}" for name, value in found.noise_terms.items())
    lines = {
        "flux": f"P = {found.flux:.3g} photons in a pixel in t0",
        "sets": f"M = {found.sets_per_t0} in t0",
        "probes": f"A = {found.amplitude:g}, a contrast of {found.probe_contrast:.2g}",
        "frame rate": f"{found.frame_rate:.4g} Hz",
        "time": f"{duration(found.time)} (N = {found.intervals:.10g})",
        "data volume": _volume(found.data_bytes),
        "noise": f"{found.noise:.2g} ({terms})",
        "verdict": "reachable" if found.reason is None else f"out of reach. {found.reason}",
    }
    for name, text in lines.items():
        print(f"{name:<13}{text}")
    for note in found.notes:
        log.warning("%s", note)
