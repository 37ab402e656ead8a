"""Writing tags into copies of files that have none."""

import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy.io import fits

from ..errors import InputError
from ..headers import record_step
from ..instrument.cameras import cards_for_files
from ..io.cards import Cards
from ..io.fastfits.header import BLOCK
from ..io.finding import Inputs, as_paths
from ..io.output import PathLike
from ..tags import SKIP, has_halves, state_of
from .layouts.cubes import Cube
from .layouts.plan import Integers
from .layouts.planning import find_cubes, make_plan
from .recording import Recording, assemble
from .rewrite import rewrite


class _Tagger:
    """Writes what a recording's plan says of each frame, under the standard names."""

    def __init__(self, recording: Recording, cards: Cards, table: bool):
        self._cycle, self._table = recording.cycle, table
        self._old = {
            name
            for names in (cards, Cards())
            for name in names.state + names.half + names.sequence + names.start + names.setid
        }
        self._runs = {
            id(recording.cubes[index]): runs for index, runs in recording.plan.even_runs().items()
        }

    def _slots(self, cube: Cube) -> Integers:
        slots = np.full(cube.n, -1)
        for run in self._runs.get(id(cube), ()):
            slots[run.row : run.row + run.n] = np.arange(run.slot, run.last + 1)
        return slots

    def edit(self, header: fits.Header, cube: Cube | None) -> None:
        """Take the old tags out of a header, and put the sequence into that of a cube."""
        for name in self._old:
            header.remove(name, ignore_missing=True, remove_all=True)
        if self._table and "SIMPLE" in header:
            last = f"NAXIS{header['NAXIS'] or ''}"
            header.set("EXTEND", True, after=last)
        if self._table and not cube and str(header.get("EXTNAME")).strip().upper() == "FRAMES":
            header["EXTNAME"] = "OLDFRAMES"
        if cube is None:
            return
        if not self._table:
            header["LONGSTRN"] = ("OGIP 1.0", "long strings may be continued")
            header["MODSEQ"] = ",".join(self._cycle)
            if cube.n and (slot := int(self._slots(cube)[0])) >= 0:
                header["MODSTART"] = (slot % len(self._cycle), "place of the first frame in MODSEQ")
        record_step(header, "tag", table=self._table)

    def table(self, cubes: list[Cube]) -> bytes:
        """Return the ``FRAMES`` extension for the cubes of one file."""
        slots = np.concatenate([self._slots(cube) for cube in cubes])
        number, place = np.divmod(slots, len(self._cycle))
        place[slots < 0] = -1  # A frame that has no place is skipped.
        tags = (*self._cycle, SKIP)
        states = np.array([state_of(tag) for tag in tags])
        columns = [fits.Column("MODSTATE", "2A", array=states[place])]
        if has_halves(self._cycle):
            halves = np.array([tag.removeprefix(state_of(tag)) for tag in tags])
            columns.append(fits.Column("HALFEXP", "1A", array=halves[place]))
        columns.append(fits.Column("SETID", "K", array=number))
        counter, mjd = np.concatenate([cube.stamps() for cube in cubes], axis=1)
        if np.isfinite(counter).any():
            known = np.nan_to_num(counter, nan=-1).astype(np.int64)
            null = -1 if np.isnan(counter).any() else None
            columns.append(fits.Column("FRAMENUM", "K", null=null, array=known))
        if np.isfinite(mjd).any():
            columns.append(fits.Column("MJD", "D", unit="d", array=mjd))
        parang = np.concatenate([cube.column("parang") for cube in cubes])
        if np.isfinite(parang).any():
            columns.append(fits.Column("PARANG", "D", unit="deg", array=parang))
        file = io.BytesIO()
        fits.BinTableHDU.from_columns(columns, name="FRAMES").writeto(file)
        return file.getvalue()[BLOCK:]


def write_tags(
    inputs: Inputs,
    folder: PathLike,
    *,
    sequence: str | Iterable[str] | None,
    start: int | None = None,
    cards: Cards | None = None,
    table: bool = False,
    replace: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Copy untagged files, with ``MODSEQ`` and ``MODSTART`` cards or a ``FRAMES`` table.

    Parameters
    ----------
    inputs : path-like or iterable of path-like
        Files, folders or patterns.
    folder : path-like
        Where the copies go.
    sequence : str or iterable of str
        The tags of one cycle.
    start : int, optional
        The place of the first frame in that cycle.
    cards : Cards, optional
        The observatory's card names and spellings.
    table : bool
        Whether to write a table, which needs no timing file afterwards, rather than cards. Files
        that had their tags in a table always get one.
    replace : bool
        Whether to ignore and replace the tags that the files have.
    overwrite : bool
        Whether existing files may be replaced. An input never is.

    Returns
    -------
    list of Path
        The FITS files written.
    """
    if sequence is None:
        raise InputError("no sequence was given", "Give the tags of one cycle with `sequence`")
    inputs = as_paths(inputs)
    cards = cards_for_files(inputs, cards or Cards())
    (found,) = find_cubes(inputs, cards, has_sequence=True, tagged=not replace, by_filter=False)
    if found.layout != "untagged":
        raise InputError(
            f"the files have tags already, in the {found.layout} layout",
            "Pass `replace=True` to write others in their place",
            found.cubes[0].path,
        )
    plan = make_plan(found, cards, sequence=sequence, start=start)
    recording = assemble(found.layout, found.cubes, plan, found.remarks)
    found.remarks.log()
    states = {*cards.state, "MODSTATE"}
    table = table or any(c.table and states & set(c.table.table.columns) for c in found.cubes)
    tagger = _Tagger(recording, cards, table)
    appendix = tagger.table if table else None
    return rewrite(
        recording, folder, None, edit=tagger.edit, appendix=appendix, overwrite=overwrite
    )
