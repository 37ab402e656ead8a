"""Ignoring warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use it can
leave each other's filters behind. Here one filter stays in place, and matches only in a thread
that has asked for quiet.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ignored: ContextVar[tuple[type[Warning], ...]] = ContextVar("ignored", default=())


class _MatchesIgnored(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _ignored.get())


class _IgnoredHere(Warning, metaclass=_MatchesIgnored):
    """Stands for the categories that the current thread ignores."""


@contextmanager
def quietly(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore the warnings of one category, or all, that this thread gives within the block."""
    if not warnings.filters or warnings.filters[0][2] is not _IgnoredHere:
        warnings.simplefilter("ignore", _IgnoredHere)
    token = _ignored.set((*_ignored.get(), category))
    try:
        yield
    finally:
        _ignored.reset(token)
