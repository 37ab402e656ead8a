"""Exports that import their module on first use, so that a command pays only for what it runs."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_exports(
    package: str, homes: Mapping[str, str]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Build a package's ``__all__``, ``__getattr__`` and ``__dir__``.

    Parameters
    ----------
    package : str
        The package's ``__name__``.
    homes : mapping
        Each public name, and the module (relative to `package`) that defines it. A name must
        differ from those of the package's own modules, which would shadow it.

    Returns
    -------
    tuple
        The three module attributes, in that order.
    """

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(homes[name], package), name)

    return sorted(homes), get, lambda: sorted({*homes, *vars(sys.modules[package])})
