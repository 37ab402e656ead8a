"""The layout of ``moments.fits``: maps for people first, then the sums for `merge`."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import BinaryIO

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..errors import InputError
from ..io.fitsfiles import FORMAT_VERSION, open_fits
from ..io.output import PathLike
from ..io.wcs import is_wcs_card
from .ledger import Fault, Ledger, Run
from .moments import Moments
from .windows import Grid, Windows

_BITPIX = {"u1": 8, "i4": 32, "f4": -32, "f8": -64}


def _maps(moments: Moments) -> Iterator[tuple[str, NDArray, int]]:
    """Yield the name, values and power of the unit of the paper's averages."""
    mean = moments.mean
    yield "I0", mean("i0"), 1
    for x in "12":
        yield f"I{x}P", mean("i0") + (mean(f"s{x}") + mean(f"d{x}")) / 2, 1
        yield f"I{x}M", mean("i0") + (mean(f"s{x}") - mean(f"d{x}")) / 2, 1
    for name in ("d1d1", "d2d2", "d1d2"):
        yield name.upper(), mean(name), 2
    if moments.has_halves:
        yield "V0", mean("e0e0") / 4, 2
        for x in "12":
            yield f"V{x}P", mean(f"e{x}pe{x}p") / 4, 2
            yield f"V{x}M", (mean(f"v{x}") - mean(f"e{x}pe{x}p")) / 4, 2
    yield "NUSED", moments.sums["n"], 0


def _write_image(
    file: BinaryIO, name: str, kind: str, shape: tuple, planes: Iterable[NDArray], cards: str = ""
) -> None:
    """Write an extension plane by plane, so that no large array is copied whole."""
    axes = [(f"NAXIS{k + 1}", length) for k, length in enumerate(reversed(shape))]
    start = [("XTENSION", "IMAGE"), ("BITPIX", _BITPIX[kind]), ("NAXIS", len(shape)), *axes]
    start += [("PCOUNT", 0), ("GCOUNT", 1), ("EXTNAME", name)]
    text = "".join(fits.Card(*card).image for card in start) + cards + "END"
    file.write((text + " " * (-len(text) % 2880)).encode("ascii"))
    size = sum(file.write(np.ascontiguousarray(plane, f">{kind}").data) for plane in planes)
    file.write(bytes(-size % 2880))


def write_moments(moments: Moments, path: PathLike) -> None:
    """Write `moments` to a new file."""
    shape, windows = moments.shape, moments.windows
    world = "".join(card.image for card in moments.header.cards if is_wcs_card(card.keyword))
    state = {
        "sums": list(moments.sums),
        "windowed": windows.names,
        "grid": asdict(windows.grid),
        "cycle": moments.cycle,
        "timed": moments.timed,
        "ledger": asdict(moments.ledger),
        "unit": moments.unit.to_string(),
        "gain": moments.gain,
        "header": moments.header.tostring(padding=False),
    }
    primary = fits.PrimaryHDU().header
    primary["CDISPROD"] = ("moments", "kind of cdisan_reduce product")
    primary["CDISFMT"] = (FORMAT_VERSION, "format version of this file")
    primary["LONGSTRN"] = ("OGIP 1.0", "long text goes on in CONTINUE cards")
    primary["NSETS"] = (moments.n_sets, "sets used")
    primary["NDROPPED"] = (moments.n_dropped, "frames dropped, not counting skip frames")
    primary.extend(
        [card for card in moments.header.cards if not is_wcs_card(card.keyword)], end=True
    )

    with open(path, "wb") as file:
        file.write(primary.tostring().encode("ascii"))
        for name, values, power in _maps(moments):
            unit = fits.Card("BUNIT", (moments.unit**power).to_string() or "1").image
            _write_image(file, name, "f8", shape, [values], unit + world)
        _write_image(file, "DQ", "i4", shape, [moments.flags], world)
        _write_image(file, "SUMS", "f8", (len(moments.sums), *shape), moments.sums.values())
        planes = (plane for window in windows.sums for plane in window)
        _write_image(file, "WINDOWS", "f4", (*windows.sums.shape[:2], *shape), planes)
        _write_image(file, "ORIGIN", "f8", shape, [windows.origin])
        _write_image(file, "GRAM", "f8", windows.gram.shape, [windows.gram])
        if moments.theta is not None:
            theta = np.atleast_2d(moments.theta)
            _write_image(file, "THETA", "f8", theta.shape, [theta])
        text = np.frombuffer(json.dumps(state).encode("ascii"), np.uint8)
        _write_image(file, "STATE", "u1", text.shape, [text])


def _native(hdu: fits.ImageHDU) -> NDArray:
    data = hdu.data
    return data if data.dtype.isnative else data.byteswap(True).view(data.dtype.newbyteorder())


def read_moments(path: PathLike) -> Moments:
    """Read a file that `write_moments` wrote."""
    with open_fits(path, "moments file") as hdus:
        if hdus[0].header.get("CDISPROD") != "moments":
            raise InputError(
                "this is not a moments file", "Give the moments.fits that reduce wrote", path
            )
        state = json.loads(hdus["STATE"].data.tobytes())
        sums, windowed = _native(hdus["SUMS"]), _native(hdus["WINDOWS"])
        ledger = state["ledger"]
        ledger["runs"] = tuple(Run(*run) for run in ledger["runs"])
        ledger["faults"] = tuple(Fault(*fault) for fault in ledger["faults"])
        ledger["notes"] = tuple(ledger["notes"])
        theta = _native(hdus["THETA"]) if "THETA" in hdus else None
        return Moments(
            sums=dict(zip(state["sums"], sums, strict=True)),
            windows=Windows(
                grid=Grid(**state["grid"]),
                gram=_native(hdus["GRAM"]),
                names=tuple(state["windowed"]),
                sums=windowed.reshape(*windowed.shape[:2], -1),
                origin=_native(hdus["ORIGIN"]).ravel(),
            ),
            flags=hdus["DQ"].data.astype(np.uint32),
            cycle=tuple(state["cycle"]),
            timed=state["timed"],
            ledger=Ledger(**ledger),
            unit=u.Unit(state["unit"]),
            header=fits.Header.fromstring(state["header"]),
            theta=theta.reshape(()) if theta is not None and theta.size == 1 else theta,
            gain=state["gain"],
        )
