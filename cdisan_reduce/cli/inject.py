"""``cdisan inject``."""

import argparse

from .arguments import add_output, pixel
from .inspect import add_recording, recording_options
from .sky_arguments import add_angles, add_planets, planets_of

_OPTIONS = (
    *("psf", "psf_peak", "dark", "flat", "gain", "fwhm", "seed", "rotate", "overwrite"),
    *("center", "plate_scale", "pointing", "angles", "angle_offset", "site"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_recording(parser)
    add_output(parser, "DIR", "the folder for the copies")

    add = parser.add_argument_group("planets").add_argument
    add("--psf", default="airy", metavar="F", help="the unocculted star, 'gaussian' or 'airy'")
    add("--psf-peak", type=float, metavar="V", help="by default PSFPEAK, else the peak of --psf")
    add_planets(add)
    add("--gain", type=float, metavar="G", help="electrons per count, for the photon noise")
    add("--flat", metavar="F", help="flat field, by which the planets are multiplied")
    add("--dark", metavar="F", help="to subtract from a raw PSF or flat")

    add = parser.add_argument_group("sky").add_argument
    add("--center", type=pixel, metavar="X,Y", help="0-based position of the star")
    add("--plate-scale", type=float, metavar="ARCSEC", help="per pixel, for frames without a WCS")
    add("--pointing", metavar="RA,DEC", help="of the star, to work the angles out")
    add("--rotate", action=argparse.BooleanOptionalAction, help="follow the field's rotation")
    add_angles(add)


def run(args: argparse.Namespace) -> None:
    """Write the copies."""
    from ..api.inject import inject

    options = {name: getattr(args, name) for name in _OPTIONS} | recording_options(args)
    inject(args.inputs, args.output, planets_of(args), noise=args.planet_noise, **options)
