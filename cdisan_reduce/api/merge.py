"""Joining reductions of parts of a recording."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..engine.band_results import Bands
from ..engine.north import orient_merged
from ..engine.probe_phases import load_phases
from ..errors import InputError, about
from ..headers import record_step
from ..io.cards import number
from ..io.fitsfiles import open_fits
from ..io.metadata import set_times
from ..io.output import check_outputs
from ..moments.moments import Moments, have_other_probes, with_phases
from ..products.reduction import Reduction, product_paths, solve
from ..products.steps import as_step
from ..progress import progress
from ..settings.schema import Settings

Part = Moments | Reduction | str | os.PathLike[str]


def _resolved(part: Part) -> Moments | Path:
    if isinstance(part, Reduction):
        return part.moments
    if isinstance(part, Moments):
        return part
    return Path(part) / "moments.fits" if os.path.isdir(part) else Path(part)


def _by_band(parts: list[Any]) -> dict[str, list[Part]]:
    """Gather the parts of each band, if the parts are `Bands` or the folders of such."""
    bands, plain = defaultdict(list), False
    for part in parts:
        if isinstance(part, str | os.PathLike) and Path(part, "combined.fits").exists():
            part = {path.parent.name: path for path in sorted(Path(part).glob("*/moments.fits"))}
        plain |= not isinstance(part, Mapping)
        for name, own in part.items() if isinstance(part, Mapping) else ():
            bands[name].append(own)
    if bands and plain:
        raise InputError("only some of the parts have several bands", "Name one band's folders")
    return bands


def _start(part: Moments | Path) -> float:
    if isinstance(part, Moments):
        return number(part.header, "MJD-OBS") or np.inf
    with open_fits(part, "moments file") as hdus:
        return number(hdus[0].header, "MJD-OBS") or np.inf


def _same_phases(total: Moments, part: Moments) -> bool:
    ours, theirs = (each.modulation.phases for each in (total, part))
    ours, theirs = (each.reshape(len(each), -1) for each in (ours, theirs))
    return np.allclose(ours, theirs, equal_nan=True)


def _disagreements(total: Moments, part: Moments, keep_phases: bool) -> list[str]:
    """Refuse a part that cannot join the total, and remark on one that perhaps should not."""
    for name in ("FILTER", "BANDNUM", "WINDOW"):
        ours, theirs = (str(each.header.get(name, "")).casefold() for each in (total, part))
        if ours != theirs and (name != "FILTER" or (ours and theirs)):
            raise InputError(
                f"the parts are of different bands: {name} is {total.header.get(name)!r} and "
                f"{part.header.get(name)!r}",
                "Merge each band by itself, and join their images with finishing.combine_bands",
            )
    comparable = (total.shape, total.probes) == (part.shape, part.probes)
    if keep_phases and comparable and not _same_phases(total, part):
        raise InputError(
            "these moments were reduced with another theta, or other phases, than those before",
            "Say which to use with `theta` or `probe_phases`",
        )
    return [
        f"The parts differ in {name}: {total.header[name]!r} and {part.header[name]!r}."
        for name in ("OBJECT", "STARX", "STARY")
        if name in total.header and part.header.get(name, total.header[name]) != total.header[name]
    ]


def merge(
    parts: Part | Bands | Iterable[Part | Bands],
    *,
    theta: Any = None,
    probe_phases: Any = None,
    bandwidth: float | None = None,
    pixel_width: float | None = None,
    allow_unprobed: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Reduction | Bands:
    """Join the moments of parts of a recording, and work out the images.

    The parts must share their pixels and their probes' phases. Each keeps the calibration it was
    reduced with. Parts whose probes differ in brightness are added as the steps of a loop are.

    Parameters
    ----------
    parts : Moments, Reduction or path-like, or several
        A path names a ``moments.fits`` or its folder. The parts are put in order of time if they
        state it. Only the variance depends on the order, and only slightly.
    theta, probe_phases : float, Quantity, array or path-like, optional
        As in `reduce`. By default, those which the parts were reduced with.
    bandwidth, pixel_width : float, optional
        Likewise. So either can be given without reading the frames again.
    allow_unprobed : bool
        Whether to accept images in which every pixel is masked.
    output : path-like, optional
        A folder to write the products into.
    overwrite : bool
        Whether they may replace existing ones.

    Returns
    -------
    Reduction or Bands
        Parts of several bands are merged band by band.

    Examples
    --------
    >>> from cdisan_reduce import reduce
    >>> frames = np.random.default_rng(0).poisson(np.tile([25, 125, 125, 125, 125], 80))
    >>> halves = np.split(frames.reshape(-1, 1, 1), 2)
    >>> merge([reduce(half, sequence="0,1+,1-,2+,2-") for half in halves]).moments.n_sets
    80
    """
    widths: dict[str, Any] = {"bandwidth": bandwidth, "pixel_width": pixel_width}
    settings = Settings().updated(theta=theta, probe_phases=probe_phases, **widths)
    widths = {name: getattr(settings, name) for name in widths if widths[name] is not None}
    keep_phases = theta is None and probe_phases is None
    single = isinstance(parts, Moments | Reduction | Bands | str | os.PathLike)
    given: list[Any] = [parts] if single else list(cast(Iterable, parts))
    if bands := _by_band(given):
        options: dict[str, Any] = {
            "theta": theta,
            "probe_phases": probe_phases,
            "allow_unprobed": allow_unprobed,
            **widths,
        }
        merged = Bands(
            {name: cast(Reduction, merge(own, **options)) for name, own in bands.items()}
        )
        if output is not None:
            read = [_resolved(part) for own in bands.values() for part in own]
            paths = (path for name in bands for path in product_paths(Path(output, name)))
            check_outputs(paths, inputs=read, overwrite=overwrite)
            merged.write(output, overwrite=overwrite)
        return merged
    ordered = sorted(map(_resolved, given), key=_start)
    if not ordered:
        raise InputError("there is nothing to merge", "Name at least one moments file")
    if output is not None:
        inputs = [*ordered, *settings.files]
        check_outputs(product_paths(output), inputs=inputs, overwrite=overwrite)

    total: Moments | None = None
    notes, ends, headers = [], [], []
    with progress("Merging", len(ordered)) as advance:
        for item in ordered:
            part = item if isinstance(item, Moments) else Moments.read(item)
            ends.append(number(part.header, "MJD-END"))
            headers.append((part.header, part.n_sets))
            with about(item):
                notes += [] if total is None else _disagreements(total, part, keep_phases)
                if total is not None and have_other_probes(total, part):
                    total, part = as_step(total), as_step(part)
                total = part if total is None else total + part
            advance(1)
    assert total is not None

    header = total.header.copy()
    notes += orient_merged(header, headers, total.shape)
    set_times(header, None, max(filter(None, ends), default=None))
    names = [item if isinstance(item, Path) else "moments in memory" for item in ordered]
    record_step(
        header,
        "merge",
        parts=names,
        theta=settings.theta,
        probe_phases=settings.probe_phases,
        **widths,
    )
    if not keep_phases:
        total = with_phases(total, load_phases(settings, total.cycle, total.shape))
    total = replace(total, header=header, **widths)
    result = solve(total, remarks=dict.fromkeys(notes), allow_unprobed=allow_unprobed)
    if output is not None:
        result.write(output, overwrite=overwrite)
    return result
