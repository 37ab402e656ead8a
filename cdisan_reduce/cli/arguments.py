"""Arguments that several commands share."""

import argparse


def pixel(text: str) -> tuple[float, float]:
    """Parse a 0-based position ``X,Y``."""
    try:
        x, y = (float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not X,Y (such as 63.5,64)") from None
    return x, y


def add_work(parser: argparse.ArgumentParser) -> None:
    """Add the configuration file, and the options that say where the work runs."""
    add = parser.add_argument_group("configuration and workers").add_argument
    add("--config", metavar="F", help="TOML settings, which flags override; see `cdisan config`")
    add("--workers", type=int, metavar="N", help="processes on this machine")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add("--threads", type=int, metavar="N", help="in each process; by default they share the cores")


def add_output(parser: argparse.ArgumentParser, metavar: str, what: str) -> None:
    """Add ``-o`` and ``--overwrite``."""
    parser.add_argument("-o", "--output", required=True, metavar=metavar, help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")
