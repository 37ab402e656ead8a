"""The probes' phases, as the user gives them: numbers or maps, or the paper's theta."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bands import Band
from ..errors import InputError, about
from ..io.products import read_array
from ..modulation import LEAST_ANGLE, Modulation, phases_of_theta
from ..settings.schema import Settings
from ..tags import probes_of

_MOST_THETA = 90 - LEAST_ANGLE  # At 90 the probes are parallel, and measure one quadrature only.


def _degrees(given: Any, name: str) -> NDArray[np.float64]:
    if isinstance(given, str):
        given, header = read_array(given, what=f"map of `{name}`")
        given = np.degrees(given) if str(header.get("BUNIT")).lower().startswith("rad") else given
    try:
        return np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` is no array of numbers", "Give degrees, or one file") from None


def _of_band(maps: NDArray, rank: int, band: Band | None) -> NDArray:
    """Cut maps, which have `rank` axes for one band, to a band's plane and window."""
    if band and maps.ndim == rank + 1 and len(maps) == band.planes:
        maps = maps[band.plane]
    return maps[..., *band.view] if band and maps.shape[-2:] == band.frame_shape else maps


def _of_theta(theta: NDArray, pairs: int, shape: tuple[int, int]) -> NDArray[np.float64]:
    if pairs != 2:
        raise InputError(
            f"`theta` is the angle between two pairs of probes, and the recording has {pairs}",
            "Give the phase of each with `probe_phases`",
        )
    if theta.shape not in ((), shape):
        raise InputError(
            f"the theta map has shape {theta.shape}, and the frames {shape}",
            "Give one number, or a map on the frames' pixels",
        )
    # A map may be blank or wild outside the probed region; those pixels end up masked.
    theta = np.where(np.abs(theta) < _MOST_THETA, theta, np.nan)
    if np.isnan(theta).all():
        raise InputError(
            f"`theta` is not between -{_MOST_THETA:g} and {_MOST_THETA:g} degrees",
            "Give the angle between the probes less 90 degrees",
        )
    return phases_of_theta(theta)


def load_phases(
    settings: Settings, cycle: tuple[str, ...], shape: tuple[int, int], band: Band | None = None
) -> NDArray[np.float64] | None:
    """Return each probe's phase in degrees, (pairs,) or (pairs, ny, nx), if it is given."""
    theta, phases = settings.theta, settings.probe_phases
    if theta is not None and phases is not None:
        raise InputError("both `theta` and `probe_phases` give the probes' phases", "Leave out one")
    if theta is not None:
        with about(theta if isinstance(theta, str) else None):
            return _of_theta(
                _of_band(_degrees(theta, "theta"), 2, band), len(probes_of(cycle)), shape
            )
    if phases is None:
        return None
    with about(phases if isinstance(phases, str) else None):
        degrees = _of_band(_degrees(phases, "probe_phases"), 3, band)
        if degrees.ndim == 3 and degrees.shape[1:] != shape:
            raise InputError(
                f"`probe_phases` has maps of shape {degrees.shape[1:]}, and the frames {shape}",
                "Give maps on the frames' pixels",
            )
        return Modulation.of(cycle, degrees).given
