"""Writing text and processing history into FITS headers."""

import math
import os
import textwrap
from collections.abc import Mapping
from typing import Any

from astropy.io import fits

from ._version import __version__

_HISTORY_WIDTH = 72


def header_text(text: object) -> str:
    """Return any text in the printable ASCII that FITS allows, with backslash escapes."""
    return "".join(
        char if " " <= char <= "~" else char.encode("unicode_escape").decode("ascii")
        for char in str(text)
    )


def as_header(meta: Mapping[str, Any]) -> fits.Header:
    """Return an image's metadata as a FITS header; one that is already a header is not copied."""
    if isinstance(meta, fits.Header):
        return meta
    header = fits.Header()
    for key, item in meta.items():
        name = header_text(key).replace("=", "_")[:40]
        plain = isinstance(item, int | float) and math.isfinite(item)
        standard = len(name) <= 8 and name.replace("-", "").replace("_", "").isalnum()
        header[name if standard else f"HIERARCH {name}"] = item if plain else header_text(item)
    return header


def _describe(value: object) -> str:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return ", ".join(_describe(item) for item in value)
    if len(shape := getattr(value, "shape", ())) > 1 or getattr(value, "size", 0) > 8:
        return f"array of shape {tuple(shape)}"
    return str(value)


def record_step(header: fits.Header, step: str, **options: object) -> None:
    """Add ``HISTORY`` cards that say what was done, with which options and version.

    Parameters
    ----------
    header : astropy.io.fits.Header
        Changed in place.
    step : str
        The name of the step, such as ``"debias"``.
    **options
        What to record. Those that are None are left out, and arrays are given by their shape.
    """
    header["CDISVER"] = (__version__, "version of cdisan_reduce")
    header.add_history(header_text(f"cdisan_reduce {__version__}: {step}"))
    for name, value in options.items():
        if value is not None:
            for line in textwrap.wrap(
                header_text(f"{name} = {_describe(value)}"),
                _HISTORY_WIDTH,
                initial_indent="  ",
                subsequent_indent="    ",
                break_on_hyphens=False,
            ):
                header.add_history(line)
