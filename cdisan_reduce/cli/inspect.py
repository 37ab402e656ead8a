"""``cdisan inspect``."""

import argparse


def add_recording(parser: argparse.ArgumentParser) -> None:
    """Add the inputs, and the options that say how to read them."""
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files, folders or patterns")
    add("--sequence", metavar="TAGS", help="the tags of one cycle, such as 0,1+,1-,2+,2-")
    add("--start", type=int, metavar="K", help="the first frame's place in that cycle, from 0")
    add("--instrument", metavar="NAME", help="a camera preset")
    add("--config", metavar="F", help="TOML settings, which flags override; see `cdisan config`")


def recording_options(args: argparse.Namespace) -> dict:
    """Return the keywords `sequence`, `start` and `cards`, from the flags and the configuration."""
    from ..settings.config import load_config

    flags = {name: getattr(args, name) for name in ("sequence", "start", "instrument")}
    config = load_config(args.config).override(**flags)
    return {"sequence": config["sequence"], "start": config["start"], "cards": config.cards()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_recording(parser)


def run(args: argparse.Namespace) -> None:
    """Print what the recording holds."""
    from ..sources.summary import inspect

    print(inspect(args.inputs, **recording_options(args)))
