"""Naming the observation in every warning that its reduction logs."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_PACKAGE = __name__.partition(".")[0]


@contextmanager
def warnings_about(label: str) -> Iterator[None]:
    """Begin each warning that the package logs from this thread with `label`, for a while."""
    make, thread = logging.getLogRecordFactory(), threading.get_ident()

    def labelled(*args: Any, **keywords: Any) -> logging.LogRecord:
        record = make(*args, **keywords)
        ours = str(record.name).partition(".")[0] == _PACKAGE and record.thread == thread
        if ours and record.levelno >= logging.WARNING:
            record.msg, record.args = f"{label}: {record.getMessage()}", ()
        return record

    logging.setLogRecordFactory(labelled)
    try:
        yield
    finally:
        logging.setLogRecordFactory(make)
