"""Choose the frame rate and the probes' strength, and predict the time a planet needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from ..errors import InputError
from .noise_model import NoiseModel, noise_model, remaining_floors
from .pairs import chosen
from .parameters import PLAN, STAR, Number, checked

# Flux density of a star of magnitude 0, in Jy. U to I: Bessell, Castelli and Plez (1998).
# J, H and Ks: 2MASS (Cohen, Wheaton and Megeath 2003).
ZERO_POINTS = {
    **{"U": 1790.0, "B": 4063.0, "V": 3636.0, "R": 3064.0, "I": 2416.0},
    **{"J": 1594.0, "H": 1024.0, "K": 666.7, "Ks": 666.7, "AB": 3631.0},
}
_JY_OVER_H = 1e-26 / 6.62607015e-34  # photons / s / m^2 for a unit of relative bandwidth

_SETS_PER_T0 = (1, 2, 3, 4, 5, 7, 10, 14, 20)
_AMPLITUDES = (1.0, 1.5, 2.0)  # the paper's advice: brighter probes trouble real optics
_TIME_TOLERANCE = 1.1  # a slower camera is preferred while it costs no more time than this
_BRIGHTEST_PROBE = 1e-3  # in the paper's Table 1
_REMEDIES = {
    "photon": "Photon noise dominates: it takes more light, or a deeper raw contrast",
    "read": "Read noise dominates: it takes a quieter detector, or more light",
    "speckle": "Speckle variation dominates: it takes a higher frame rate",
    "pixels": "The pixels' area sets that floor: it takes more pixels per lambda/D",
    "band": "The band sets that floor: it takes a narrower filter",
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How to observe. Made by `plan`. Times are in seconds, and noises are contrasts in one pixel.

    Attributes
    ----------
    flux : float
        P, the speckle photons in a pixel in t0.
    sets_per_t0, amplitude, intervals
        The paper's M, A and N.
    frame_rate : float
        The frames a second, ten to a set of two pairs.
    probe_contrast : float
        The intensity to ask of `design_probes`.
    time : float
        The time needed, also where it is out of reach. If the floors alone hide the planet, it is
        the time that the noise would need without them.
    data_bytes : float
        The size of the recording, at two bytes a pixel.
    noise : float
        The SD of I_p2 after that time.
    noise_terms : dict
        Its ``"photon"``, ``"read"`` and ``"speckle"`` parts, which add in quadrature.
    floors : dict
        The errors that ``"pixels"`` and the ``"band"`` leave in the corrected image, however long
        the recording. They add to the noise in quadrature.
    bias : float
        The smooth positive bias that drift leaves in I_p2.
    reason : str or None
        Why the planet cannot be reached; None if it can.
    notes : tuple of str
        Warnings, in plain words.
    """

    flux: float
    sets_per_t0: int
    amplitude: float
    intervals: int
    frame_rate: float
    probe_contrast: float
    time: float
    data_bytes: float
    noise: float
    noise_terms: dict[str, float]
    floors: dict[str, float]
    bias: float
    reason: str | None
    notes: tuple[str, ...]


@checked(PLAN | STAR)
def speckle_flux(
    contrast: float,
    *,
    t0: float,
    magnitude: float,
    aperture: float,
    band: str,
    efficiency: float = 0.2,
    bandwidth: float = 0.02,
    pixel_share: float = 0.25,
) -> float:
    """Return P, the photons that a pixel at `contrast` detects in t0. Defaults are the paper's.

    Parameters
    ----------
    contrast : float
        The raw contrast.
    t0 : float or Quantity
        The speckles' time constant, in seconds.
    magnitude : float
        The star's magnitude in `band`.
    aperture : float or Quantity
        The telescope's diameter, in metres.
    band : str
        U, B, V, R, I, J, H, K or Ks for a Vega magnitude; AB for an AB one at any wavelength.
    efficiency : float
        The share of the photons on the aperture that is detected.
    bandwidth : float
        The filter's width over its wavelength.
    pixel_share : float
        The share of the PSF's light in its brightest pixel.

    Returns
    -------
    float
        The flux P.

    Examples
    --------
    >>> from cdisan_reduce.simulation import speckle_flux
    >>> round(speckle_flux(1e-5, t0=0.036, magnitude=4.2, aperture=30, band="J"))
    128
    """
    zero = {name.upper(): jy for name, jy in ZERO_POINTS.items()}.get(str(band).strip().upper())
    if zero is None:
        raise InputError(f"the band {band!r} is not known", f"Choose {', '.join(ZERO_POINTS)}")
    star = zero * _JY_OVER_H * 10 ** (-0.4 * magnitude) * math.pi * aperture**2 / 4
    return star * efficiency * bandwidth * pixel_share * contrast * t0


@checked(PLAN | {"max_time": Number(unit="s", above=0)})
def plan(
    contrast: float,
    planet: float,
    *,
    flux: float,
    t0: float,
    read_noise: float = 0.0,
    snr: float = 5.0,
    sets_per_t0: int | None = None,
    amplitude: float | None = None,
    max_frame_rate: float | None = None,
    max_time: float = 360_000.0,
    shape: tuple[int, int] = (128, 128),
    pairs: int | None = None,
    probe_phases: Sequence[float] | None = None,
    sampling: float | None = None,
    separation: float | None = None,
    bandwidth: float = 0.02,
) -> Plan:
    """Plan an observation, for states in two halves and the paper's worst-case speckles.

    Parameters
    ----------
    contrast : float
        The speckles' contrast where the planet is.
    planet : float
        The planet's contrast.
    flux : float
        P, the speckle photons that a pixel detects in t0. See `speckle_flux`.
    t0 : float or Quantity
        The time in which the speckles are renewed, in seconds.
    read_noise : float
        The read noise, in electrons per pixel and frame.
    snr : float
        The signal-to-noise ratio wanted in the planet's brightest pixel.
    sets_per_t0 : int, optional
        M, the sets in t0. By default, the smallest up to 20 that needs at most 10% more time
        than the best.
    amplitude : float, optional
        A, the probes' amplitude. By default, the best of 1, 1.5 and 2.
    max_frame_rate : float or Quantity, optional
        The most that the camera and the mirror can do, in Hz.
    max_time : float or Quantity
        The time available, in seconds. By default, 100 hours.
    shape : tuple of int
        The frame's (ny, nx), for the data volume.
    pairs : int, optional
        The number of pairs, from two to nine. By default two, or one for each phase.
    probe_phases : sequence of float, optional
        The pairs' phases in degrees. By default they are 180 / pairs apart.
    sampling : float, optional
        The pixels per lambda/D. With it, the plan includes the floor that the pixels' area leaves.
    separation : float, optional
        The planet's distance from the star in lambda/D. With it, the plan includes the floor that
        the band leaves.
    bandwidth : float
        The filter's width over its wavelength.

    Returns
    -------
    Plan
        The settings, the time needed and the noise that they reach.

    Examples
    --------
    >>> from cdisan_reduce.simulation import plan
    >>> found = plan(1e-5, 1e-7, flux=128, t0=0.036, read_noise=0.1)
    >>> found.sets_per_t0, round(found.time / 60), found.reason
    (2, 6, None)
    """
    modulation, rate = chosen(pairs, probe_phases), max_frame_rate or math.inf
    places, phases = len(modulation.cycle), modulation.phases.tolist()
    model_for = partial(noise_model, flux, read_noise=read_noise, phases=phases)
    floors = remaining_floors(sampling, bandwidth, separation)
    floor, wanted = math.hypot(*floors.values()), planet / contrast / snr
    sigma = math.sqrt(wanted**2 - floor**2) if floor < wanted else wanted
    choices = _SETS_PER_T0 if sets_per_t0 is None else (sets_per_t0,)
    allowed = [m for m in choices if places * m / t0 <= rate * (1 + 1e-9)]
    amplitudes = _AMPLITUDES if amplitude is None else (amplitude,)
    best = [
        min((_intervals(model_for(m, a), sigma), a, m) for a in amplitudes)
        for m in allowed or choices[:1]
    ]
    needed, a, m = next(each for each in best if each[0] <= _TIME_TOLERANCE * min(best)[0])
    model, n = model_for(m, a), math.ceil(needed)

    variances = model.variances(n)
    reason = None
    if floor >= wanted:
        reason = f"No time reaches a contrast below {snr * floor * contrast:.2g}."
        reason += f" {_REMEDIES[max(floors, key=floors.__getitem__)]}."
    elif not allowed:
        reason = (
            f"M = {m} needs {places * m / t0:.4g} frames a second, above the limit of "
            f"{rate:.4g}. The speckles would change too much within a set."
        )
    elif n * t0 > max_time:
        reason = f"It needs {duration(n * t0)}, and {duration(max_time)} are available."
        if needed > model.intervals(sigma):
            reason += " That is the shortest recording in which the probes can be measured."
        else:
            reach = snr * contrast * math.hypot(model.sigma(max(max_time / t0, 1)), floor)
            reason += f" That time reaches a contrast of {reach:.2g}."
            reason += f" {_REMEDIES[max(variances, key=variances.__getitem__)]}."
    return Plan(
        flux=flux,
        sets_per_t0=m,
        amplitude=a,
        intervals=n,
        frame_rate=places * m / t0,
        probe_contrast=model.probe * contrast,
        time=n * t0,
        data_bytes=2.0 * math.prod(shape) * places * m * n,
        noise=contrast * model.sigma(n),
        noise_terms={name: contrast * math.sqrt(v) for name, v in variances.items()},
        floors={name: contrast * value for name, value in floors.items()},
        bias=contrast * model.bias,
        reason=reason,
        notes=_notes(model, contrast, n),
    )


def duration(seconds: float) -> str:
    """Return a time in the unit that suits it."""
    for unit, length, least in (("years", 3.15576e7, 2), ("h", 3600, 2), ("min", 60, 2)):
        if seconds >= least * length:
            return f"{float(f'{seconds / length:.3g}'):g} {unit}"
    return f"{seconds:.3g} s"


def _intervals(model: NoiseModel, sigma: float) -> float:
    return max(model.intervals(sigma), model.fewest_intervals)


def _notes(model: NoiseModel, contrast: float, intervals: int) -> tuple[str, ...]:
    notes = []
    if model.bias > model.sigma(intervals):
        notes.append(
            f"Drift biases I_p2 by {model.bias * contrast:.2g}, more than the noise. Use "
            "ip_corrected.fits, or remove a smooth surface with 'cdisan debias'."
        )
    if model.probe * contrast > _BRIGHTEST_PROBE:
        notes.append(
            f"Probes of contrast {model.probe * contrast:.2g} are brighter than any in the paper, "
            "and can cover only a small region. Check them with 'cdisan probes'."
        )
    return tuple(notes)
