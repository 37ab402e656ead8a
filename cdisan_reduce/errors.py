"""The error that bad input raises."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Input that cannot be used, with the file, the cause and the remedy.

    Parameters
    ----------
    cause : str
        What is wrong, with the offending value.
    remedy : str
        What the user can do about it.
    path : path-like, optional
        The file at fault.
    """

    def __init__(self, cause: str, remedy: str, path: str | os.PathLike[str] | None = None):
        super().__init__(cause, remedy, path)
        self.cause = cause
        self.remedy = remedy
        self.path = path

    def __str__(self) -> str:
        place = "" if self.path is None else f"{os.fspath(self.path)}: "
        return f"{place}{self.cause.rstrip('.')}. {self.remedy.rstrip('.')}."


@contextmanager
def about(source: object) -> Iterator[None]:
    """Name `source`, if it is a file's path, in the errors that name no file."""
    try:
        yield
    except InputError as error:
        path = source if isinstance(source, str | os.PathLike) else None
        raise InputError(error.cause, error.remedy, error.path or path) from None
