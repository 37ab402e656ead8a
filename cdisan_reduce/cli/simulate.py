"""``cdisan simulate``."""

import argparse
import logging
import os
import shlex
from functools import partial

from ..errors import InputError
from ..simulation.parameters import FLAWS, OPTICS, SCENE, WRITING
from .arguments import add_output
from .simulation_arguments import add_flags, given, numbers

log = logging.getLogger(__name__)

_OTHERS = ("noises", "sequence", "planets", "extra", "nonlinearity")
_MOST_THREADS = 8  # beyond these, making the fields and writing the files set the pace


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_output(parser, "DIR", "folder for the frames and the truth")
    add = parser.add_argument
    add("--night", action="store_true", help="write a small raw night for 'cdisan night' instead")
    add("--layout", help="interleaved (the default), split, table, or untagged with timing files")
    add_flags(parser, WRITING)
    scene = parser.add_argument_group("the scene (defaults in brackets)")
    add_flags(scene, SCENE)
    add = scene.add_argument
    add("--noises", metavar="LIST", help="some of speckle,photon,read, or none (all)")
    add("--sequence", metavar="TAGS", help="tags of one set (the paper's ten)")
    add("--extra", metavar="F", help="FITS image of more incoherent light, in contrast")
    add = partial(scene.add_mutually_exclusive_group().add_argument, dest="planets")
    add("--planet", action="append", type=numbers, metavar="X,Y,CONTRAST", help="a planet; repeats")
    add("--no-planets", action="store_const", const=[], help="leave out the paper's planets")
    add_flags(parser.add_argument_group("a pupil imaged about the star"), OPTICS)
    flaws = parser.add_argument_group("the flaws of a real bench")
    add_flags(flaws, FLAWS)
    flaws.add_argument("--nonlinearity", metavar="F", help="the correction that frames are to need")


def run(args: argparse.Namespace) -> None:
    """Write the recording or the night, and say how to reduce it."""
    from .. import simulation

    parameters = given(args, *SCENE, *OPTICS, *FLAWS, *_OTHERS)
    options = given(args, "layout", *WRITING)
    folder = shlex.quote(args.output)
    if args.extra is not None:
        from ..io.cards import data_unit
        from ..io.output import check_outputs
        from ..io.products import read_array
        from ..simulation.recording import TRUTH_FILES

        outputs = [os.path.join(args.output, name) for name in TRUTH_FILES]
        check_outputs(outputs, inputs=[args.extra], overwrite=args.overwrite)
        image, header = read_array(args.extra, what="extra image")
        parameters["extra"] = image * (data_unit(header) or 1)
    if args.night:
        if options:
            raise InputError("--night writes a fixed night", f"Leave out `{min(options)}`")
        paths = simulation.simulate_night(args.output, overwrite=args.overwrite, **parameters)
        log.info("Wrote %d simulated files. Next: cdisan night %s -o reduced", len(paths), folder)
        return

    scene = simulation.Scene(**parameters)
    options.setdefault("threads", min(os.cpu_count() or 1, _MOST_THREADS))
    paths = simulation.simulate(scene, args.output, overwrite=args.overwrite, **options)
    log.info("Wrote %d simulated frames in %d file(s), and the truth.", scene.n_frames, len(paths))
    words = ["cdisan", "reduce", args.output, "-o", "reduced"]
    if args.layout == "untagged":
        words += ["--sequence", ",".join(scene.sequence)]
    if scene.probe_phases is not None:
        words += ["--probe-phases", ",".join(f"{phase:g}" for phase in scene.phases)]
    if args.nonlinearity is not None:
        words += ["--nonlinearity", args.nonlinearity]
    log.info("Next: %s", shlex.join(words))
