"""The ``cdisan`` program.

Each command is a module of this package with ``add_arguments(parser)`` and ``run(args)``. Those
modules import the library inside ``run``, so that ``--help`` loads nothing heavy.
"""

import argparse
import gc
import logging
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module

from .._version import __version__
from ..errors import InputError
from ..progress import log_level
from .arguments import with_flags

COMMANDS = {
    "reduce": "reduce frames to I_p images with error bars",
    "inspect": "say what a recording holds, from its headers",
    "merge": "join reductions of parts of a recording",
    "debias": "remove a smooth surface from an image",
    "inject": "copy frames with artificial planets added",
    "stack": "derotate and combine a cube",
    "detect": "find candidates in an image",
    "contrast": "measure the detection limit against separation",
    "night": "sort a night's folder and reduce every observation in it",
    "config": "write a commented configuration file",
    "tag": "copy untagged files with their tags written in",
    "simulate": "write a simulated recording",
    "probes": "design the mirror shapes",
    "plan": "choose the frame rate, probe strength and exposure time",
    "reproduce": "regenerate the results of Nishikawa (2022)",
}

BAD_INPUT = 1
INTERRUPTED = 130


class _Messages(logging.Handler):
    """Prints log records on whatever ``sys.stderr`` is, which a progress bar may have replaced."""

    def __init__(self, flags: Mapping[str, list[str]]):
        super().__init__()
        self._flags = flags

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + with_flags(record.getMessage(), self._flags), file=sys.stderr)


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cdisan", description="Reduce CDI-SAN recordings (Nishikawa 2022)."
    )
    parser.add_argument("--version", action="version", version=f"cdisan {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        if name in argv[:1]:
            module = import_module(f".{name}", __package__)
            # Before Python 3.14, argparse takes a value such as -155.5,19.8 for a flag.
            command._negative_number_matcher = re.compile(r"-\.?\d")
            module.add_arguments(command)
            command.add_argument("-q", "--quiet", action="store_true", help="show only warnings")
            actions = (action for action in reversed(command._actions) if action.option_strings)
            command.set_defaults(run=module.run, flags={a.dest: a.option_strings for a in actions})
    return parser


@contextmanager
def _logging(quiet: bool, flags: Mapping[str, list[str]]) -> Iterator[None]:
    logger, handler = logging.getLogger("cdisan_reduce"), _Messages(flags)
    logger.addHandler(handler)
    try:
        with log_level(logger.name, logging.WARNING if quiet else logging.INFO):
            yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def _terminate_like_interrupt() -> Iterator[None]:
    """Let a batch system's SIGTERM clean up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name. By default, those of the process.

    Returns
    -------
    int
        The exit status.
    """
    argv = sys.argv[1:] if argv is None else argv
    args = _parser(argv).parse_args(argv)
    try:
        with _logging(args.quiet, args.flags), _terminate_like_interrupt():
            return args.run(args) or 0
    except InputError as error:
        problem = error
    except OSError as error:
        problem = InputError(
            error.strerror or str(error),
            "Check the path, its permissions and the free disk space",
            error.filename if isinstance(error.filename, str) else None,
        )
    except KeyboardInterrupt:
        print(f"cdisan {args.command}: interrupted", file=sys.stderr)
        return INTERRUPTED
    print(f"cdisan {args.command}: error: {with_flags(str(problem), args.flags)}", file=sys.stderr)
    return BAD_INPUT


def program() -> int:
    """Run `main` as the whole of a process."""
    # Astropy and numba make a million lasting objects as they load. Searching those for garbage
    # again and again, and once more at exit, would take a third of a short run.
    gc.set_threshold(500_000)
    # Matrix products here are small, and OpenBLAS's idle threads spin on the kernel's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    status = main()
    gc.freeze()
    return status
