"""``cdisan simulate``."""

import argparse
import logging
import os
import shlex
from typing import Any

from ..errors import InputError
from .arguments import add_output
from .simulation_arguments import frame_size, given

log = logging.getLogger(__name__)


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers") from None


def _planet(text: str) -> tuple[float, ...]:
    if len(planet := _numbers(text)) != 3:
        raise argparse.ArgumentTypeError(f"{text!r} is not X,Y,CONTRAST (such as 30,20,1e-6)")
    return planet


# Flags, metavar, type and help of each argument of Scene.
_SCENE: dict[str, tuple[str, str, Any, str]] = {
    "contrast": ("-C --contrast", "C", float, "raw contrast (1e-5)"),
    "flux": ("-P --flux", "P", float, "photons in a pixel at contrast C, in t0 (100)"),
    "sets_per_t0": ("-M --sets-per-t0", "M", float, "sets in t0 (2)"),
    "intervals": ("-N --intervals", "N", float, "length of the observation, in t0 (100)"),
    "amplitude": ("-A --amplitude", "A", float, "probe amplitude over the noise's (2)"),
    "read_noise": ("-R --read-noise", "R", float, "read noise in electrons (0.1)"),
    "theta": ("--theta", "DEG", float, "the probes are 90 + DEG degrees apart (0)"),
    "noises": ("--noises", "LIST", str, "some of speckle,photon,read, or none (all)"),
    "seed": ("--seed", "K", int, "seed of the random draws (0)"),
    "correlation": ("--correlation", "RHO", float, "of the speckle field across t0 (0)"),
    "static": ("--static", "SHARE", float, "share of the speckles that never changes (0)"),
    "jitter": ("--jitter", "RMS", float, "relative rms of the probes' amplitude (0)"),
    "sequence": ("--sequence", "TAGS", str, "tags of one set (the paper's ten)"),
    "shape": ("--size", "NXxNY", frame_size, "size of a frame (100x50)"),
    "regions": ("--regions", "B,...", _numbers, "contrast over C of strips (100,10,1,0.1,0.01)"),
    "sampling": ("--sampling", "PIXELS", float, "pixels per lambda/D (2)"),
    "t0": ("--t0", "SECONDS", float, "the speckles' time constant (0.036)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_output(parser, "DIR", "folder for the frames and the truth")
    parser.add_argument(
        "--night", action="store_true", help="write a small raw night for 'cdisan night' instead"
    )
    parser.add_argument(
        "--layout",
        choices=("interleaved", "split", "table", "untagged"),
        help="how frames are tagged (interleaved); untagged gives logshim cubes with timing files",
    )
    parser.add_argument("--frames-per-file", type=int, metavar="N", help="at most (1000)")
    parser.add_argument("--threads", type=int, metavar="N", help="threads (one a core, up to 8)")
    scene = parser.add_argument_group("the scene (defaults in brackets)")
    for name, (flags, metavar, kind, text) in _SCENE.items():
        scene.add_argument(*flags.split(), dest=name, metavar=metavar, type=kind, help=text)
    planets = scene.add_mutually_exclusive_group()
    planets.add_argument(
        "--planet",
        dest="planets",
        action="append",
        type=_planet,
        metavar="X,Y,CONTRAST",
        help="a planet, in place of the paper's; repeats",
    )
    planets.add_argument(
        "--no-planets", dest="planets", action="store_const", const=[], help="add no planet"
    )
    scene.add_argument(
        "--extra", metavar="F", help="FITS image of more incoherent light, in contrast"
    )


def run(args: argparse.Namespace) -> None:
    """Write the recording or the night, and say how to reduce it."""
    from .. import simulation

    parameters = given(args, *_SCENE, "planets", "extra")
    options = given(args, "layout", "frames_per_file", "threads")
    folder = shlex.quote(args.output)
    if args.night:
        if parameters.keys() - {"seed"} or options:
            raise InputError(
                "--night writes a fixed night", "Give it only --seed, or leave --night out"
            )
        paths = simulation.simulate_night(args.output, overwrite=args.overwrite, **parameters)
        log.info("Wrote %d simulated files. Next: cdisan night %s -o reduced", len(paths), folder)
        return

    if args.extra is not None:
        from ..io.output import check_outputs
        from ..io.products import read_array
        from ..simulation.recording import TRUTH_FILES

        outputs = [os.path.join(args.output, name) for name in TRUTH_FILES]
        check_outputs(outputs, inputs=[args.extra], overwrite=args.overwrite)
        parameters["extra"] = read_array(args.extra, what="extra image")[0]
    scene = simulation.Scene(**parameters)
    options.setdefault("threads", min(os.cpu_count() or 1, 8))
    paths = simulation.simulate(scene, args.output, overwrite=args.overwrite, **options)
    log.info("Wrote %d simulated frames in %d file(s), and the truth.", scene.n_frames, len(paths))
    sequence = f" --sequence {','.join(scene.sequence)}" if args.layout == "untagged" else ""
    log.info("Next: cdisan reduce %s%s -o reduced", folder, sequence)
