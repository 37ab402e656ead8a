"""``cdisan reduce``."""

import argparse
from pathlib import Path

from ..errors import InputError
from ..io.output import atomic_path, check_outputs
from .arguments import add_output, add_work, pixel
from .sky_arguments import add_angles, add_planets, planets_of

_PICTURE = "before_after.png"
_NOT_SETTINGS = ("block_cube", "planet_noise", "seed")
_NOT_OPTIONS = (
    *("command", "run", "quiet", "inputs", "output", "overwrite", "config", "picture"),
    *("planet", "planet_at", "planets", *_NOT_SETTINGS),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments. Each option has the name of a keyword of `reduce`."""
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="files, folders or patterns")
    add_output(parser, "DIR", "folder for the products")
    parser.add_argument("--picture", action="store_true", help=f"also draw {_PICTURE} there")
    switch = argparse.BooleanOptionalAction

    add = parser.add_argument_group("frames").add_argument
    add("--sequence", metavar="TAGS", help="tags of one cycle, such as 0,1-,1+,2-,2+")
    add("--start", type=int, metavar="K", help="0-based place in the cycle of the first frame")
    add("--instrument", metavar="NAME", help="camera preset that names the header cards")

    add = parser.add_argument_group("calibration").add_argument
    add("--dark", nargs="+", action="extend", metavar="F", help="a master dark, or raw darks")
    add("--flat", metavar="F", help="flat field")
    add("--bad-pixels", metavar="F", help="map that is non-zero at bad pixels")
    add("--psf", metavar="F", help="the unocculted star, whose peak gives contrast")
    add("--psf-peak", type=float, metavar="V", help="that peak in one frame, without the dark")
    add("--gain", type=float, metavar="G", help="electrons per count, for the photon limit")
    add("--saturation", type=float, metavar="V", help="raw level from which a pixel is saturated")
    add("--theta", metavar="DEG", help="angle between the probes less 90: degrees, or a FITS map")

    add = parser.add_argument_group("sky").add_argument
    add("--center", type=pixel, metavar="X,Y", help="0-based position of the star")
    add("--plate-scale", type=float, metavar="ARCSEC", help="per pixel, for frames without a WCS")
    add("--pointing", metavar="RA,DEC", help="of the star: degrees, or hh:mm:ss,dd:mm:ss")

    add = parser.add_argument_group("field rotation").add_argument
    add("--derotate", action=switch, help="the field turns in the frames: make north-up images")
    add_angles(add)
    add("--block-angle", type=float, metavar="DEG", help="the most rotation in one block")
    add("--block-cube", action="store_true", help="also write the blocks and their angles")
    add("--pad", action=switch, help="enlarge the images, so that nothing turns out of them")

    add_planets(parser.add_argument_group("artificial planets").add_argument)

    add = parser.add_argument_group("estimators").add_argument
    add("--corrected", action=switch, help="make ip_corrected.fits (on by default)")
    add("--screening", action=switch, help="look for cosmic rays and other faults (on by default)")
    add_work(parser)


def run(args: argparse.Namespace) -> None:
    """Reduce the recording."""
    from ..settings.config import load_config

    if not args.inputs and args.dark:  # In `--dark F INPUT...`, argparse gives --dark all of them.
        args.dark, args.inputs = args.dark[:1], args.dark[1:]
    if not args.inputs:
        raise InputError("no input was given", "Name the recording's files, folder or pattern")
    flags = {name: value for name, value in vars(args).items() if name not in _NOT_OPTIONS}
    config = load_config(args.config).override(**flags)
    config.check_saving(args.output, overwrite=args.overwrite)
    picture = Path(args.output) / _PICTURE
    check_outputs([picture] * args.picture, overwrite=args.overwrite)
    if config["workers"] > 1 and config["scheduler"] is None:
        from ..engine.workers import warm_up

        warm_up()
    from ..api.reduce import reduce

    result = reduce(
        args.inputs,
        output=args.output,
        overwrite=args.overwrite,
        workers=config["workers"],
        scheduler=config["scheduler"],
        planets=planets_of(args) or None,
        **{name: getattr(args, name) for name in _NOT_SETTINGS},
        **config.keywords(),
    )
    config.save(args.output)
    if args.picture:
        with atomic_path(picture) as partial:
            result.plot().savefig(partial)
