"""Opening small FITS files (images, calibrations, products) with Astropy."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError
from ..quiet import quietly
from .cards import value
from .output import PathLike

FORMAT_VERSION = 2

_DAMAGE = (
    OSError, EOFError, ValueError, TypeError, KeyError, IndexError, AttributeError, MemoryError,
    OverflowError, zlib.error, fits.VerifyError,
)  # fmt: skip


@contextmanager
def open_fits(path: PathLike, what: str) -> Iterator[fits.HDUList]:
    """Open a local file quietly; any failure to read it becomes an `InputError` about `what`."""
    if not os.path.isfile(path):
        cause = "is a folder" if os.path.isdir(path) else "does not exist"
        raise InputError(f"the {what} {cause}", "Name a FITS file", path)
    try:
        with (
            quietly(AstropyWarning),
            open(path, "rb") as file,
            fits.open(file, memmap=False) as hdus,
        ):
            check_format(hdus[0].header, path)
            yield hdus
    except InputError:
        raise
    except _DAMAGE as error:
        reason = str(error).strip().split("\n")[0].split(". ")[0][:80] or type(error).__name__
        raise InputError(
            f"the {what} cannot be read as FITS ({reason})",
            "Check that it is the right file, and that it is whole",
            path,
        ) from None


def check_format(header: Any, path: PathLike) -> None:
    """Refuse a product that a newer release wrote."""
    version = value(header, "CDISFMT")
    if version is not None and not (isinstance(version, int) and version <= FORMAT_VERSION):
        raise InputError(
            f"the file has format version {version}, and this release reads {FORMAT_VERSION}",
            "Upgrade cdisan_reduce",
            path,
        )


def is_image(hdu: Any) -> bool:
    """Tell whether an HDU holds pixels."""
    return bool(hdu.is_image and hdu.shape and all(hdu.shape))


def merged_header(hdus: fits.HDUList, hdu: Any) -> fits.Header:
    """Return the cards of `hdu`, followed by those that only the primary header has."""
    cards = list(hdu.header.cards)
    if hdu is not hdus[0]:
        cards += [card for card in hdus[0].header.cards if card.keyword not in hdu.header]
    return fits.Header(cards)
