"""``cdisan probes``."""

import argparse
import logging

from ..simulation.parameters import PROBES
from .arguments import add_output
from .simulation_arguments import add_flags, given

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_output(parser, "DIR", "folder for the phase maps and the focal-plane maps")
    add_flags(parser, PROBES, required=["contrast"])
    parser.add_argument("--flip", action="store_true", help="mirror the image in y, then turn it")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--pupil", metavar="F", help="FITS image of the amplitude transmission")
    add("--pupil-size", dest="pupil", type=int, metavar="N", help="pixels across a circle (256)")


def run(args: argparse.Namespace) -> None:
    """Design the probes, write their maps and print the verdict."""
    from ..simulation import design_probes

    design = design_probes(**given(args, *PROBES, "pupil", "flip"))
    design.write(args.output, overwrite=args.overwrite)
    print("amplitude  {:.2f} to {:.2f} of that asked for".format(*design.amplitude_range))
    print("argument   {:.1f} to {:.1f} degrees".format(*design.argument_range))
    if len(design.probe_phases) > 2:
        print(f"angles     within {design.argument_error:.1f} degrees of those asked for")
    print("phase      {:.2f} to {:.2f} rad".format(*design.phase_range))
    print("offset     {:.3f},{:.3f} diameters".format(*design.offset))
    print(f"verdict    {'pass' if design.passed else 'fail'}")
    if not design.passed:
        log.warning("%s Try a lower contrast or a smaller region.", " ".join(design.notes))
