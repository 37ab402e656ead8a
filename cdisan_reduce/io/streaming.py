"""Writing an HDU that is too large for memory, piece by piece."""

from collections.abc import Iterable

from astropy.io import fits
from numpy.typing import NDArray

from .output import PathLike


def append_hdu(path: PathLike, header: fits.Header, pieces: Iterable[NDArray]) -> None:
    """Add an image HDU to the end of a file, or begin the file with it.

    Parameters
    ----------
    path : path-like
        An uncompressed FITS file, usually from `atomic_path`. It need not exist.
    header : astropy.io.fits.Header
        The whole header, with the final length of each axis.
    pieces : iterable of ndarray
        The stored values in order, of the type that ``BITPIX`` names, in either byte order.
    """
    with open(path, "ab+") as file, fits.StreamingHDU(file, header) as hdu:
        for piece in pieces:
            try:
                hdu.write(piece)
            except OSError:
                # Astropy hides the error number of a full disk, which a plain write shows.
                file.write(piece.tobytes())
                file.flush()
                raise
