"""Compilation with numba, cached wherever a cache can be written."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use. It runs without the interpreter lock.

    numba keeps the machine code beside the source or, failing that, in the user's cache folder.
    Where neither can be written, as for a read-only container, each process compiles anew.
    """
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
