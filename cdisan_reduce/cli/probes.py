"""``cdisan probes``."""

import argparse
import logging

from .arguments import add_output, pixel
from .simulation_arguments import frame_size, given

log = logging.getLogger(__name__)

_OPTIONS = (
    *("inner", "outer", "height", "angle", "argument", "pupil", "diameter", "offset"),
    *("sampling", "shape", "center", "rotation", "flip"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_output(parser, "DIR", "folder for the phase maps and the focal-plane maps")
    parser.add_argument(
        "--contrast", type=float, required=True, help="the probes' intensity over the star's peak"
    )
    parser.add_argument(
        "--argument", type=float, metavar="DEG", help="of probe 1; probe 2's is 90 more (45)"
    )
    add = parser.add_argument_group("the target region, in lambda/D").add_argument
    add("--inner", type=float, metavar="X", help="the least distance from the y axis (1)")
    add("--outer", type=float, metavar="R", help="the radius (10)")
    add("--height", type=float, metavar="Y", help="the greatest distance from the x axis")
    add("--angle", type=float, metavar="DEG", help="turn the region counter-clockwise (0)")
    group = parser.add_argument_group("the pupil")
    add = group.add_mutually_exclusive_group().add_argument
    add("--pupil", metavar="F", help="FITS image of the amplitude transmission")
    add("--pupil-size", dest="pupil", type=int, metavar="N", help="pixels across a circle (256)")
    add = group.add_argument
    add("--diameter", type=float, metavar="PIXELS", help="D in that image (its open extent)")
    add("--offset", type=pixel, metavar="X,Y", help="the shapes' centre in D (the clearest place)")
    add = parser.add_argument_group("the detector").add_argument
    add("--sampling", type=float, metavar="PIXELS", help="pixels per lambda/D (2)")
    add("--size", dest="shape", type=frame_size, metavar="NXxNY", help="size of a frame")
    add("--center", type=pixel, metavar="X,Y", help="the star's pixel (NX // 2, NY // 2)")
    add("--rotation", type=float, metavar="DEG", help="of the image, counter-clockwise (0)")
    add("--flip", action="store_true", help="the image is mirrored in y before it is turned")


def run(args: argparse.Namespace) -> None:
    """Design the probes, write their maps and print the verdict."""
    from ..simulation import design_probes

    design = design_probes(args.contrast, **given(args, *_OPTIONS))
    design.write(args.output, overwrite=args.overwrite)
    print("amplitude  {:.2f} to {:.2f} of that asked for".format(*design.amplitude_range))
    print("argument   {:.1f} to {:.1f} degrees".format(*design.argument_range))
    print("phase      {:.2f} to {:.2f} rad".format(*design.phase_range))
    print("offset     {:.3f},{:.3f} diameters".format(*design.offset))
    print(f"verdict    {'pass' if design.passed else 'fail'}")
    if not design.passed:
        log.warning("%s Try a lower contrast or a smaller region.", " ".join(design.notes))
