"""Write given frames as a recording, in any layout, data type and compression, with Astropy."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.io import fits

PAPER = tuple(state + half for state in ("0", "1+", "1-", "2+", "2-") for half in "ab")
LAYOUTS = ("split", "interleaved", "table", "untagged")
COMPRESSIONS = (None, "gzip", "rice", "tiles")
UNIX_START = 1_700_000_000.0
MJD_START = 40587 + UNIX_START / 86400
INTERVAL = 0.01


def numbered_frames(n, shape=(3, 4), dtype=np.uint16):
    """Frames in which no two pixels are alike, as far as the type allows."""
    return np.arange(n * shape[0] * shape[1]).reshape(n, *shape).astype(dtype)


def indexed_frames(n, first=0):
    """Small frames that each hold their own index."""
    return (
        np.broadcast_to(np.arange(first, first + n, dtype=np.int32)[:, None, None], (n, 2, 3)) + 0
    )


def write_cube(path, data, cards=None, *, compression=None, extension=False, table=None):
    """Write one file, and return its path, which gains .gz or .fz if it is compressed.

    `compression` is None, "gzip" (the whole file), "rice" (integers) or "tiles" (lossless GZIP_2).
    With `extension` the cards go in the primary header and the data in HDU 1. `table` is a dict of
    FRAMES columns.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    header = fits.Header()
    header.update(cards or {})
    if compression in ("rice", "tiles"):
        rice = compression == "rice" and data.dtype.kind != "f" and data.dtype.itemsize < 8
        image = fits.CompImageHDU(
            data,
            None if extension else header,
            compression_type="RICE_1" if rice else "GZIP_2",
            tile_shape=None if rice else (1,) * (data.ndim - 2) + data.shape[-2:],
            quantize_level=0,
        )
        hdus = [fits.PrimaryHDU(header=header if extension else None), image]
    elif extension:
        hdus = [fits.PrimaryHDU(header=header), fits.ImageHDU(data)]
    else:
        hdus = [fits.PrimaryHDU(data, header)]
    if table:
        columns = np.rec.fromarrays([np.asarray(v) for v in table.values()], names=list(table))
        hdus.append(fits.BinTableHDU(columns, name="FRAMES"))
    path = path.with_name(path.name + {None: "", "gzip": ".gz"}.get(compression, ".fz"))
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return path


def timing_text(counters, times=None, *, columns=7):
    """A logshim timing file. By default, times follow from the counters."""
    times = UNIX_START + INTERVAL * np.asarray(counters) if times is None else times
    lines = ["# Telemetry stream timing data", "# col1 : datacube frame index", "#"]
    for row, (counter, time) in enumerate(zip(counters, times, strict=True)):
        acquired = f"{time:17.6f}" if columns == 7 else ""
        logged = time + (2e-4 if columns == 7 else 0)
        lines.append(
            f"{row:10d} {counter:10d} {time - times[0]:15.9f} {logged:20.9f} {acquired} "
            f"{counter:10d} {counter % 50:10d}"
        )
    return "\n".join(lines) + "\n"


def tag_columns(tags):
    """The MODSTATE and HALFEXP columns for some tags."""
    columns = {"MODSTATE": [tag.rstrip("ab") for tag in tags]}
    if any(tag[-1] in "ab" for tag in tags):
        columns["HALFEXP"] = [tag[-1] if tag[-1] in "ab" else "" for tag in tags]
    return columns


def write_recording(
    folder, frames, layout="interleaved", *, cycle=PAPER, start=0, cuts=(), lost=(), cards=None,
    **storage,
):  # fmt: skip
    """Write frames (n, ny, nx), in time order and in their own type, and return the files.

    The first frame has place `start` in `cycle`. A new file begins at each index in `cuts`. Frames
    with an index in `lost` are left out, as a camera loses them. `cards` go in every header, and
    `storage` to `write_cube`. To read an untagged recording, give `sequence=cycle, start=start`.
    """
    folder = Path(folder)
    index = np.setdiff1d(np.arange(len(frames)), lost)
    number, place = np.divmod(index + start, len(cycle))
    tags = np.array(cycle)[place]
    edges = np.searchsorted(index, [0, *sorted(cuts), len(frames)])
    paths = []

    def write(rows, own, **more):
        path = folder / f"cam_{len(paths)}.fits"
        data = frames[index[rows]]
        paths.append(write_cube(path, data, {**(cards or {}), **own}, **storage, **more))
        return path

    for a, b in pairwise(edges):
        rows = np.arange(a, b)
        if a == b:
            continue
        if layout == "untagged":
            write(rows, {}).with_suffix(".txt").write_text(timing_text(1000 + index[rows]))
        elif layout == "table":
            mjd = MJD_START + index[rows] * INTERVAL / 86400
            extra = {"SETID": number[rows], "FRAMENUM": index[rows], "MJD": mjd}
            write(rows, {}, table=tag_columns(tags[rows]) | extra)
        elif layout == "interleaved":
            for run in np.split(rows, np.flatnonzero(np.diff(index[rows]) > 1) + 1):
                own = {"MODSEQ": ",".join(cycle), "MODSTART": int(place[run[0]])}
                write(run, own | {"FRAMENUM": int(index[run[0]])})
        else:
            for mine in (rows[place[rows] == p] for p in np.unique(place[rows])):
                for run in np.split(mine, np.flatnonzero(np.diff(number[mine]) > 1) + 1):
                    own = {k: str(v[0]) for k, v in tag_columns(tags[run]).items()}
                    own |= {"SETID": int(number[run[0]]), "FRAMENUM": int(index[run[0]])}
                    write(run, own)
    return paths


def read_sets(recording, **options):
    """Return the numbers of a recording's sets, and their values (sets, places, ny, nx)."""
    parts = [(batch.number, batch.physical()) for batch in recording.batches(**options)]
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def first_frames(recording):
    """Map each set's number to the first pixel of its first frame that is not skipped."""
    numbers, values = read_sets(recording)
    place = [tag != "x" for tag in recording.cycle].index(True)
    return dict(zip(numbers.tolist(), values[:, place, 0, 0].tolist(), strict=True))
