"""Product files: an image with its WCS, variance, mask and data-quality bits; and tables."""

import gzip
import io
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from numpy.typing import NDArray

from .. import dq
from .._version import __version__
from ..errors import InputError
from ..headers import as_header
from .cards import data_unit, value
from .fitsfiles import FORMAT_VERSION, is_image, merged_header, open_fits
from .metadata import valid_header
from .output import PathLike, atomic_path, check_outputs, write_text
from .wcs import header_wcs, wcs_cards

if TYPE_CHECKING:
    from astropy.table import Table

_PART_PIXELS = 2**22  # With their variance, mask and flags, about 100 MB.
_UNCERTAINTIES = {
    kind.__name__: kind for kind in (StdDevUncertainty, VarianceUncertainty, InverseVariance)
}


def _unit_card(unit: u.UnitBase) -> tuple[str, str]:
    # CCDData.read takes an empty BUNIT for a missing one, and then refuses the file.
    if unit == u.dimensionless_unscaled:
        return "1", "dimensionless"
    return unit.to_string(), "unit of the pixel values"


def with_unit_card(ccd: CCDData) -> CCDData:
    """Prepare a new image so that its unit survives Astropy's own write and read, and return it.

    Astropy writes no ``BUNIT`` for contrast, or an empty one, and then refuses its own file. It
    does keep a card that is already there, if the unit is this very object.
    """
    ccd.meta.pop("BUNIT", None)
    if ccd.unit == u.dimensionless_unscaled:
        ccd.unit = u.dimensionless_unscaled
        ccd.meta["BUNIT"] = _unit_card(ccd.unit)
    return ccd


def product_hdus(ccd: CCDData, extensions: Mapping[str, Any] | None = None) -> fits.HDUList:
    """Lay out a product: the image, ``UNCERT``, ``MASK``, ``DQ``, then further extensions.

    Parameters
    ----------
    ccd : CCDData
        The image. Its ``flags`` are the DQ bits. Without an uncertainty there is no ``UNCERT``.
    extensions : mapping, optional
        Names and arrays, Quantities or ready HDUs. Those of the image's shape get its WCS.

    Returns
    -------
    astropy.io.fits.HDUList
    """
    world = fits.Header() if ccd.wcs is None else wcs_cards(ccd.wcs)
    primary = fits.PrimaryHDU(ccd.data)
    header, meta = primary.header, valid_header(as_header(ccd.meta))
    header["BUNIT"] = _unit_card(ccd.unit)
    header["CDISPROD"] = (meta.pop("CDISPROD", "image"), "kind of cdisan_reduce product")
    header["CDISFMT"] = (FORMAT_VERSION, "format version of this file")
    meta.remove("CDISFMT", ignore_missing=True)
    header.extend([*world.cards, *meta.cards], strip=False, end=True)
    if any(len(card.image) > 80 for card in header.cards):
        header["LONGSTRN"] = ("OGIP 1.0", "long text goes on in CONTINUE cards")

    def image(name: str, data: Any) -> fits.ImageHDU:
        array = np.asarray(data)
        hdu = fits.ImageHDU(array.astype(np.uint8) if array.dtype == bool else array, name=name)
        if isinstance(data, u.Quantity):
            hdu.header["BUNIT"] = _unit_card(data.unit)
        if array.shape == ccd.shape:
            hdu.header.extend(world.copy())
        return hdu

    hdus = fits.HDUList([primary])
    if ccd.uncertainty is not None:
        variance = ccd.uncertainty.represent_as(VarianceUncertainty)
        hdus.append(image("UNCERT", u.Quantity(variance.array, variance.unit or ccd.unit**2)))
        hdus[-1].header["UTYPE"] = "VarianceUncertainty"
    mask = ~np.isfinite(ccd.data) | (False if ccd.mask is None else ccd.mask)
    flags = np.zeros(ccd.shape, np.uint32) if ccd.flags is None else ccd.flags.astype(np.uint32)
    flags[mask] |= dq.DO_NOT_USE
    hdus += [image("MASK", mask), image("DQ", flags)]
    for name, data in (extensions or {}).items():
        ready = isinstance(data, fits.ImageHDU | fits.BinTableHDU)
        hdus.append(data if ready else image(name, data))
    return hdus


def write_hdus(hdus: fits.HDUList, path: PathLike) -> None:
    """Write a small FITS file atomically, replacing what is there."""
    # Through memory, because Astropy hides the error number of a full disk.
    buffer = io.BytesIO()
    hdus.writeto(buffer)
    content: Any = buffer.getbuffer()
    if Path(path).suffix.lower() == ".gz":
        content = gzip.compress(content)
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def write_product(
    ccd: CCDData,
    path: PathLike,
    *,
    overwrite: bool = False,
    extensions: Mapping[str, Any] | None = None,
) -> None:
    """Write `product_hdus` atomically."""
    check_outputs([path], overwrite=overwrite)
    write_hdus(product_hdus(ccd, extensions), path)


def _pixels(hdu: Any, frames: slice | None) -> NDArray:
    return np.asarray(hdu.section[frames] if frames and len(hdu.shape) == 3 else hdu.data)


def _first_image(
    hdus: fits.HDUList, path: PathLike, what: str, frames: slice | None = None
) -> tuple[NDArray, fits.Header]:
    hdu = next(filter(is_image, hdus), None)
    if hdu is None:
        raise InputError(f"the {what} holds no image", "Check that it is the right file", path)
    header = merged_header(hdus, hdu)
    blank = value(hdu.header, "BLANK")
    data = _pixels(hdu, frames)
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    if isinstance(blank, int) and data.dtype.kind in "iu":
        # Astropy leaves BLANK alone in unsigned integers, and when it is zero.
        missing = data == blank + int(value(header, "BZERO") or 0)
        data = np.where(missing, np.nan, data) if missing.any() else data
    return (data.squeeze() if data.ndim > 2 else data), header


def read_array(path: PathLike, *, what: str) -> tuple[NDArray, fits.Header]:
    """Read the first image of a file whole, without its axes of length 1.

    Parameters
    ----------
    path : path-like
        A FITS file of any data type and compression.
    what : str
        What the file is to the user, for messages: ``"PSF"``, ``"cube"``.

    Returns
    -------
    data : ndarray
        Scaled, in native byte order, with NaN for BLANK.
    header : astropy.io.fits.Header
        Of the image's HDU and the primary one together.
    """
    with open_fits(path, what) as hdus:
        return _first_image(hdus, path, what)


def read_product(path: PathLike, ndim: int = 2, frames: slice | None = None) -> CCDData:
    """Read one of our products, or any image; with `ndim` 3, a cube or some `frames` of it.

    The mask is always an array, true also where the image is not finite, and ``flags`` always
    holds DQ bits. An uncertainty comes back as a variance. Without ``BUNIT`` the unit is adu.
    """
    what = "image" if ndim == 2 else "cube"

    def shaped(array: NDArray) -> NDArray:
        array = array.squeeze() if array.ndim > 2 else array
        return array[None] if (array.ndim, ndim) == (2, 3) else array

    with open_fits(path, what) as hdus:
        data, header = _first_image(hdus, path, what, frames)
        if (data := shaped(data)).ndim != ndim:
            raise InputError(f"the data have shape {data.shape}", f"Give a {ndim}-D {what}", path)
        planes = {
            name: shaped(_pixels(hdus[name], frames))
            for name in ("UNCERT", "MASK", "DQ")
            if name in hdus and is_image(hdus[name])
        }
        kind = value(hdus["UNCERT"].header, "UTYPE") if "UNCERT" in planes else None
    for name, plane in planes.items():
        if plane.shape == data.shape[1:]:
            planes[name] = np.broadcast_to(plane, data.shape)
        elif plane.shape != data.shape:
            raise InputError(
                f"{name} has shape {plane.shape} and the image {data.shape}",
                f"Remove the {name} extension, or mend it",
                path,
            )
    unit = data_unit(header)
    if unit is None and "CDISVER" in header and not value(header, "BUNIT"):
        unit = u.dimensionless_unscaled  # one of our images in contrast, saved by Astropy
    ccd = CCDData(
        data.astype(np.promote_types(data.dtype, "f8" if ndim == 2 else "f4"), copy=False),
        unit=u.adu if unit is None else unit,
        wcs=header_wcs(header),
        meta=valid_header(header),
    )
    flags = np.nan_to_num(planes.get("DQ", np.zeros(data.shape, np.uint8))).astype(np.uint32)
    ccd.mask = ~np.isfinite(data) | (planes.get("MASK", flags & dq.DO_NOT_USE) != 0)
    ccd.flags = flags
    if "UNCERT" in planes:
        ccd.uncertainty = _UNCERTAINTIES.get(kind, StdDevUncertainty)(
            planes["UNCERT"].astype(float)
        )
        with np.errstate(divide="ignore"):
            ccd.uncertainty = ccd.uncertainty.represent_as(VarianceUncertainty)
    return with_unit_card(ccd)


def cube_parts(path: PathLike) -> tuple[int, Callable[[], Iterable[CCDData]]]:
    """Return the number of frames in a cube, and a function that reads them a few at a time."""
    with open_fits(path, "cube") as hdus:
        shapes = [hdu.shape for hdu in hdus if is_image(hdu)]
    if not shapes or len(shapes[0]) != 3 or np.prod(shapes[0]) <= _PART_PIXELS:
        whole = read_product(path, 3)
        return len(whole.data), lambda: [whole]
    count, ny, nx = shapes[0]
    step = max(1, _PART_PIXELS // (ny * nx))
    return count, lambda: (read_product(path, 3, slice(n, n + step)) for n in range(0, count, step))


def write_table(table: "Table", path: PathLike, *, overwrite: bool = False) -> None:
    """Write a table atomically as ECSV, with the format and package versions in its metadata."""
    check_outputs([path], overwrite=overwrite)
    table = table.copy(copy_data=False)
    table.meta = {**table.meta, "format_version": FORMAT_VERSION, "cdisan_reduce": __version__}
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    write_text(path, text.getvalue())
