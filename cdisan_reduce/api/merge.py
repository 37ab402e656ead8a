"""Joining reductions of parts of a recording."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.preparation import load_theta
from ..errors import InputError, about
from ..headers import record_step
from ..io.cards import number
from ..io.fitsfiles import open_fits
from ..io.metadata import set_times
from ..io.output import check_outputs
from ..moments.moments import Moments
from ..products.reduction import Reduction, product_paths, solve
from ..progress import progress
from ..settings.schema import Settings

Part = Moments | Reduction | str | os.PathLike[str]


def _resolved(part: Part) -> Moments | Path:
    if isinstance(part, Reduction):
        return part.moments
    if isinstance(part, Moments):
        return part
    return Path(part) / "moments.fits" if os.path.isdir(part) else Path(part)


def _start(part: Moments | Path) -> float:
    if isinstance(part, Moments):
        return number(part.header, "MJD-OBS") or np.inf
    with open_fits(part, "moments file") as hdus:
        return number(hdus[0].header, "MJD-OBS") or np.inf


def _disagreements(total: Moments, part: Moments, keep_theta: bool) -> list[str]:
    """Refuse a part that cannot join the total, and remark on one that perhaps should not."""
    ours, theirs = (0.0 if each.theta is None else each.theta for each in (total, part))
    if keep_theta and total.shape == part.shape and not np.allclose(ours, theirs, equal_nan=True):
        raise InputError(
            "these moments were reduced with another theta than those before",
            "Say which to use with `theta`",
        )
    return [
        f"The parts differ in {name}: {total.header[name]!r} and {part.header[name]!r}."
        for name in ("OBJECT", "FILTER", "STARX", "STARY")
        if name in total.header and part.header.get(name, total.header[name]) != total.header[name]
    ]


def merge(
    parts: Part | Iterable[Part],
    *,
    theta: Any = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Reduction:
    """Join the moments of parts of a recording, and work out the images.

    The parts must share their pixels and probes. Each keeps the calibration it was reduced with.

    Parameters
    ----------
    parts : Moments, Reduction or path-like, or several
        A path names a ``moments.fits`` or its folder. The parts are put in order of time if they
        state it. Only the variance depends on the order, and only slightly.
    theta : float, Quantity, array or path-like, optional
        As in `reduce`. By default, that which the parts were reduced with.
    output : path-like, optional
        A folder to write the products into.
    overwrite : bool
        Whether they may replace existing ones.

    Returns
    -------
    Reduction

    Examples
    --------
    >>> from cdisan_reduce import reduce
    >>> frames = np.random.default_rng(0).poisson(np.tile([25, 125, 125, 125, 125], 80))
    >>> halves = np.split(frames.reshape(-1, 1, 1), 2)
    >>> merge([reduce(half, sequence="0,1+,1-,2+,2-") for half in halves]).moments.n_sets
    80
    """
    theta = Settings().updated(theta=theta).theta
    given = [parts] if isinstance(parts, Moments | Reduction | str | os.PathLike) else parts
    ordered = sorted(map(_resolved, given), key=_start)
    if not ordered:
        raise InputError("there is nothing to merge", "Name at least one moments file")
    if output is not None:
        check_outputs(product_paths(output), inputs=[*ordered, theta], overwrite=overwrite)

    total: Moments | None = None
    notes, ends = [], []
    with progress("Merging", len(ordered)) as advance:
        for item in ordered:
            part = item if isinstance(item, Moments) else Moments.read(item)
            ends.append(number(part.header, "MJD-END"))
            with about(item):
                notes += [] if total is None else _disagreements(total, part, theta is None)
                total = part if total is None else total + part
            advance(1)
    assert total is not None

    header = total.header.copy()
    set_times(header, None, max(filter(None, ends), default=None))
    names = [item if isinstance(item, Path) else "moments in memory" for item in ordered]
    record_step(header, "merge", parts=names, theta=theta)
    if theta is not None:
        total = replace(total, theta=load_theta(theta, total.shape))
    result = solve(replace(total, header=header), remarks=dict.fromkeys(notes))
    if output is not None:
        result.write(output, overwrite=overwrite)
    return result
