"""The layout of ``moments.fits``: maps for people first, then the sums for `merge`.

This module deals in the fields of `Moments`, by name. Format 2 added ``FINGERPRINTS``, and has
``PHASES`` where format 1 had ``THETA``.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..io.fitsfiles import FORMAT_VERSION, open_fits
from ..io.output import PathLike
from ..io.streaming import append_hdu
from ..io.wcs import is_wcs_card
from ..modulation import phases_of_theta
from .ledger import Fault, Ledger, Span
from .windows import WindowGrid, Windows

_WIDTHS = "pixel_width", "bandwidth"
_BITPIX = {"u1": 8, "i4": 32, "i8": 64, "f4": -32, "f8": -64}


def _append(path: Path, name: str, kind: str, planes: Any, cards: Iterable = ()) -> None:
    """Append an extension plane by plane, so that no large array is copied whole."""
    shape = (len(planes), *np.shape(planes[0]))
    axes = [(f"NAXIS{k + 1}", length) for k, length in enumerate(reversed(shape))]
    start = [("XTENSION", "IMAGE"), ("BITPIX", _BITPIX[kind]), ("NAXIS", len(shape)), *axes]
    header = fits.Header([*start, ("PCOUNT", 0), ("GCOUNT", 1), ("EXTNAME", name), *cards])
    each = planes if len(shape) > 2 else [planes]
    append_hdu(path, header, (np.ascontiguousarray(plane, f">{kind}") for plane in each))


def write_fields(
    path: Path, fields: Mapping[str, Any], maps: Iterable[tuple[str, NDArray, int]]
) -> None:
    """Write a new file. Each of `maps` is a name, its values, and the power of the unit."""
    flags, windows, ledger = fields["flags"], fields["windows"], fields["ledger"]
    cards = fields["header"].cards
    account = asdict(ledger)
    fingerprints, account["runs"] = account.pop("fingerprints"), account.pop("spans")
    state = {
        **{name: fields[name] for name in ("cycle", "timed", "gain", "corrected")},
        **{name: fields[name] for name in _WIDTHS},
        "sums": list(fields["sums"]),
        "windowed": windows.names,
        "grid": asdict(windows.grid),
        "ledger": account,
        "unit": fields["unit"].to_string(),
        "header": fields["header"].tostring(padding=False),
    }
    primary = fits.PrimaryHDU().header
    primary["EXTEND"] = True
    primary["CDISPROD"] = ("moments", "kind of cdisan_reduce product")
    primary["CDISFMT"] = (FORMAT_VERSION, "format version of this file")
    primary["LONGSTRN"] = ("OGIP 1.0", "long text goes on in CONTINUE cards")
    primary["NSETS"] = (ledger.sets, "sets used")
    primary["NDROPPED"] = (ledger.dropped, "frames dropped, not counting skip frames")
    primary.extend([card for card in cards if not is_wcs_card(card.keyword)], end=True)
    path.write_bytes(primary.tostring().encode("ascii"))

    world = [card for card in cards if is_wcs_card(card.keyword)]
    for name, values, power in maps:
        unit = (fields["unit"] ** power).to_string() or "1"
        _append(path, name, "f8", values, [("BUNIT", unit), *world])
    _append(path, "DQ", "i4", flags, world)
    _append(path, "SUMS", "f8", list(fields["sums"].values()))
    _append(path, "WINDOWS", "f4", windows.sums.reshape(*windows.sums.shape[:2], *flags.shape))
    _append(path, "ORIGIN", "f8", windows.origin.reshape(flags.shape))
    _append(path, "GRAM", "f8", windows.gram)
    if fields["phases"] is not None:
        _append(path, "PHASES", "f8", fields["phases"])
    if len(fingerprints):
        _append(path, "FINGERPRINTS", "i8", fingerprints.view(np.int64))
    _append(path, "STATE", "u1", np.frombuffer(json.dumps(state).encode("ascii"), np.uint8))


def _native(hdu: fits.ImageHDU) -> NDArray:
    data = hdu.data
    return data if data.dtype.isnative else data.byteswap(True).view(data.dtype.newbyteorder())


def read_fields(path: PathLike) -> dict[str, Any]:
    """Read a file of any format version."""
    with open_fits(path, "moments file") as hdus:
        if hdus[0].header.get("CDISPROD") != "moments":
            raise InputError(
                "this is not a moments file", "Give the moments.fits that reduce wrote", path
            )
        state = json.loads(hdus["STATE"].data.tobytes())
        account, windowed = state["ledger"], _native(hdus["WINDOWS"])
        account["spans"] = tuple(Span(*span) for span in account.pop("runs"))
        account["faults"] = tuple(Fault(*fault) for fault in account["faults"])
        account["steps"] = tuple(map(tuple, account.get("steps", ())))
        account |= {
            name: tuple(account.get(name, ())) for name in ("notes", "corrections", "levels")
        }
        if "FINGERPRINTS" in hdus:
            account["fingerprints"] = _native(hdus["FINGERPRINTS"]).view(np.uint64)
        phases = _native(hdus["PHASES"]) if "PHASES" in hdus else None
        if "THETA" in hdus:
            theta = _native(hdus["THETA"])
            phases = phases_of_theta(theta.reshape(()) if theta.size == 1 else theta)
        return {
            "sums": dict(zip(state["sums"], _native(hdus["SUMS"]), strict=True)),
            "windows": Windows(
                grid=WindowGrid(**state["grid"]),
                gram=_native(hdus["GRAM"]),
                names=tuple(state["windowed"]),
                sums=windowed.reshape(*windowed.shape[:2], -1),
                origin=_native(hdus["ORIGIN"]).ravel(),
            ),
            "flags": hdus["DQ"].data.astype(np.uint32),
            "cycle": tuple(state["cycle"]),
            "timed": state["timed"],
            "ledger": Ledger(**account),
            "unit": u.Unit(state["unit"]),
            "header": fits.Header.fromstring(state["header"]),
            "phases": phases,
            "gain": state["gain"],
            **{name: state.get(name) for name in _WIDTHS},
            "corrected": state.get("corrected", "d1d1d1" in state["sums"]),
        }
