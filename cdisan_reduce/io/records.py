"""Small JSON records of finished work, and the keys that say what the work depended on."""

import hashlib
import json
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import InputError
from .output import write_text

FORMAT_VERSION = 1

Record = dict[str, Any]


def key_of(*parts: object) -> str:
    """Digest plain values, and the version of the code that will act on them."""
    return hashlib.sha256(ascii((__version__, parts)).encode()).hexdigest()[:24]


def read_record(path: Path) -> Record:
    """Return a stored record, or an empty one if it is missing or damaged."""
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if version != FORMAT_VERSION:
        raise InputError(
            f"the night's state has format version {version}, and this release reads "
            f"{FORMAT_VERSION}",
            "Upgrade cdisan_reduce, or choose another output folder",
            path,
        )
    return record


def write_record(path: Path, record: Record) -> None:
    """Store a record atomically."""
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **record}))
