"""The electrons in a count, measured by photon transfer between the halves of each state."""

import numpy as np
from astropy.io import fits

from ..instrument.calibration import Calibration
from ..moments.moments import Moments

_LEAST_PIXELS = 16
_WORST_ERROR = 0.1  # A measurement that is less precise than this share is not reported.
# Nothing is quieter than its photons. Only correlated pixels and rounding feign a little less.
_TOO_QUIET = 1.5


def measured_gain(moments: Moments, flat: np.ndarray | None = None) -> float | None:
    """Return the electrons in one frame for each unit of the moments, or None if it is unclear.

    The probes add a known intensity, and as many electrons as they add to the variance of the
    difference of the halves. Read noise and the dark cancel. Speckles that change between the
    halves add variance too and lower the result, so the pixels with the faintest ones are used.
    """
    if not moments.has_halves:
        return None
    light = np.mean([moments.mean(f"s{x}") for x in moments.probes], axis=0) / 2
    probed = np.mean([moments.mean(f"v{x}") for x in moments.probes], axis=0) / 2
    frames = moments.cycle.count("1+a"), moments.cycle.count("0a")
    variance = (frames[0] * probed - frames[1] * moments.mean("e0e0")) / 2
    speckles, variance = moments.mean("i0"), variance * (1 if flat is None else flat)
    usable = (moments.sums["n"] > moments.n_sets / 2) & (moments.flags == 0) & (light > 0)
    if usable.sum() < _LEAST_PIXELS:
        return None
    usable &= light >= np.percentile(light[usable], 99) / 10
    usable &= speckles <= np.median(speckles[usable])
    light, variance = light[usable], variance[usable]
    slope = variance.sum() / light.sum()
    error = np.linalg.norm(variance - slope * light) / light.sum()
    return float(1 / slope) if len(light) > 1 and error < _WORST_ERROR * slope else None


def gain_checked(
    moments: Moments, header: fits.Header, calibration: Calibration
) -> tuple[fits.Header, list[str]]:
    """Return the header with the measured gain, and a warning if that belies the stated one."""
    if (found := measured_gain(moments, calibration.flat)) is None:
        return header, []
    found, stated, header = found / (calibration.psf_peak or 1), calibration.gain, header.copy()
    header["GAINMEAS"] = (float(f"{found:.4g}"), "least electrons a count, from the halves")
    if stated is None or found < stated * _TOO_QUIET:
        return header, []
    return header, [
        f"The gain is stated as {stated:.3g} electrons a count, but the halves are so quiet that "
        f"it is at least {found:.3g}. The photon limit is then too high: give `gain`."
    ]
