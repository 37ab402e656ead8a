"""Whether a source behaves like a planet, and the errors of its height and place.

Each test is linear in the pixels. Its noise is what the same test gives at empty places, so it
holds for noise of any grain.
"""

from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import mad_std
from scipy import special

from ..geometry import Floats
from .matched import PLANE_RADIUS
from .photometry import FIT_RADIUS, Source, Stamp
from .search import Candidate, Search

DETECTION_SIGMA = 5.0
"""The field's customary threshold. No less significant source is called credible."""

# A planet fails a test by the first number of sigmas once in 700 times, and never by the second.
_DOUBT, _FAILURE = 3.0, 5.0
_SHAPE_LEEWAY = 0.1  # of the width: an inexact FWHM, a band, or smearing within a block
_ADI_SHAPE_LEEWAY = 0.2  # ADI takes the sides off a planet, as off beta Pictoris b
_LIGHT_LEEWAY = 0.2  # of the height, from part to part: seeing, cloud, and what ADI takes
_SKY_LEEWAY = 0.1  # of the motion of a source that is fixed on the detector
_ALIKE = 0.8  # a correlation with the speckles that few planets reach by chance
_NEAR_MASK = 0.5  # FWHM: closer than this, the mask cuts into a source's core
_ARC_POINTS = 9  # that draw the arc of a fixed source in one part


@dataclass(frozen=True)
class Vetting:
    """The results of the tests, which are NaN where one cannot be made. See `detect`."""

    covariance: Floats  # of the height, x and y
    shape_misfit: float
    presence: float
    presence_misfit: float
    speckle_likeness: float
    edge_distance: float
    follows_sky: float
    follows_sky_err: float
    verdict: str = "credible"
    reason: str = "it fails no test"


def _in_sigma(chi_squared: float, freedom: int) -> float:
    """Return the Gaussian deviate that is as rare as a chi-squared, and at least zero."""
    return max(-float(special.ndtri(max(special.chdtrc(freedom, chi_squared), 1e-300))), 0.0)


class Vetter:
    """Tests the candidates of a `search`, with as much context as it has."""

    def __init__(self, search: Search, after_adi: bool):
        self._shape_leeway = _ADI_SHAPE_LEEWAY if after_adi else _SHAPE_LEEWAY
        context = self._context = search.context
        self._search = search
        self._good, self._fwhm, self._sigma = search.apertures.good, search.star.width, search.sigma
        self._pulls = np.where(search.owners() == 0, search.pixel_pulls(), np.nan)
        self._changes = None
        if context.parts is not None and len(context.parts) > 1:
            self._seen = np.isfinite(context.parts) & self._good
            self._changes = self._about_mean(context.parts, self._seen) / self._sigma
            self._empty_changes = np.where(np.isnan(self._pulls), np.nan, self._changes)

    @staticmethod
    def _about_mean(parts: Floats, seen: np.ndarray) -> Floats:
        mean = np.where(seen, parts, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        return np.where(seen & (seen.sum(axis=0) > 1), parts - mean, np.nan)

    def _errors(self, source: Source, stamp: Stamp, left: Floats) -> Floats:
        """Return the covariance of the height, x and y, given the pulls that the fit has `left`."""
        shape = self._search.psf if source.is_spike else source.psf
        scale = np.array([[1], [source.height], [source.height]])
        leeway = None if self._search.star.psf else source.height * stamp.shape_leeway(self._fwhm)
        response = stamp.response(stamp.slopes(shape) * scale, self._sigma, leeway)
        # A shape that fits badly, as a bright source's may, widens the errors.
        noise = self._pulls[np.isfinite(self._pulls)]
        excess = np.var(left) / (2 * np.mean(noise**2) or np.inf) if len(noise) else 1
        return stamp.covariance(response, self._pulls, self._fwhm) * max(excess, 1)

    def _shape_misfit(self, stamp: Stamp, pulls: Floats) -> float:
        """Return the sigmas by which width, elongation and middle pixel depart from the PSF's."""
        psf, along_x, along_y = stamp.slopes(self._search.psf)
        wide, tall = along_x * stamp.dx, along_y * stamp.dy
        changes = [wide + tall, wide - tall, along_x * stamp.dy + along_y * stamp.dx]
        changes.append(1.0 * (np.arange(len(psf)) == np.argmin(np.hypot(stamp.dx, stamp.dy))))
        response = stamp.response(np.array([psf, along_x, along_y, *changes]), self._sigma)
        height, departure = response[0] @ pulls, response[3:] @ pulls
        covariance = stamp.covariance(response, self._pulls, self._fwhm)[3:, 3:]
        covariance += (self._shape_leeway * height) ** 2 * np.eye(len(changes))
        return _in_sigma(float(departure @ np.linalg.pinv(covariance) @ departure), len(changes))

    def _speckle_likeness(self, source: Source, whole: Floats) -> tuple[float, float]:
        """Return the correlation with the coherent image, and the share of it that fits best."""
        if (coherent := self._context.coherent) is None:
            return np.nan, np.nan
        known = self._good & np.isfinite(coherent)
        stamp = Stamp.around(known, (source.x, source.y), FIT_RADIUS * self._fwhm)
        if len(stamp.dx) < 2 * len(stamp.plane):
            return np.nan, np.nan
        pair = np.array([stamp.of(whole), stamp.of(coherent)])
        pair -= pair @ np.linalg.pinv(stamp.plane) @ stamp.plane
        (own, shared), (_, speckles) = pair @ pair.T
        if not own * speckles > 0:
            return np.nan, np.nan
        return shared / np.sqrt(own * speckles), shared / speckles

    def _noise_of(self, stamp: Stamp, weights: Floats) -> float:
        """Return the noise of a weighted sum over the parts' changes on a stamp."""
        trials = stamp.trials(weights[None], self._empty_changes, self._fwhm)
        if trials is not None:
            return float(mad_std(np.r_[trials, -trials]))
        changes = self._empty_changes[np.isfinite(self._empty_changes)]
        # With too few places the noise may have the grain of speckles, which is the worst case.
        return float(mad_std(changes) * np.abs(weights).sum()) if len(changes) else np.nan

    def _presence(self, source: Source) -> tuple[float, float]:
        """Return the least share of its height that a part shows, and how far the parts differ."""
        if self._changes is None:
            return np.nan, np.nan
        steps, errors = [], []
        for index, change in enumerate(self._changes):
            seen = np.isfinite(change)
            if not seen[self._search.nearest_pixel(source)]:
                continue
            stamp = Stamp.around(seen, (source.x, source.y), PLANE_RADIUS * self._fwhm)
            weights = np.zeros((len(self._changes), len(stamp.dx)))
            weights[index] = stamp.response(stamp.slopes(source.psf)[:1], self._sigma)
            steps.append(weights[index] @ stamp.of(change) / source.height)
            errors.append(np.hypot(self._noise_of(stamp, weights) / source.height, _LIGHT_LEEWAY))
        if (count := len(steps)) < 2:
            return np.nan, np.nan
        chi_squared = np.sum(np.divide(steps, errors) ** 2) * (count - 1) / count
        return 1 + min(steps), _in_sigma(chi_squared, count - 1)

    def _follows_sky(self, source: Source) -> tuple[float, float]:
        """Return 1 for a source that stays on the sky and 0 for one on the detector, and the error.

        A source that is fixed on the detector sweeps an arc through the derotated parts. It may
        have passed the candidate's place in the middle of any part, or of the recording.
        """
        if self._changes is None or (angles := self._context.angles) is None:
            return np.nan, np.nan
        stamp = Stamp.around(self._good, (source.x, source.y), 2 * PLANE_RADIUS * self._fwhm)
        offset = complex(source.x, source.y) - complex(*self._search.star.center)
        sweep = np.linspace(angles[:, 0], angles[:, 1], _ARC_POINTS, axis=1)[..., None]
        shape = self._search.psf
        height = stamp.response(stamp.slopes(shape)[:1], self._sigma)[0]
        seen, changes = stamp.of(self._seen), np.nan_to_num(stamp.of(self._changes))
        best, gain = None, -np.inf
        for passing in (angles.mean(), *angles.mean(axis=1)):
            moved = offset * (np.exp(1j * np.radians(sweep - passing)) - 1)
            arcs = shape.profile(stamp.dx - moved.real, stamp.dy - moved.imag).mean(axis=1)
            arcs /= stamp.of(self._sigma)
            if (shown := height @ arcs.mean(axis=0)) <= 0:
                continue
            expected = np.nan_to_num(self._about_mean(arcs, seen)) * source.height / shown
            power = np.sum(expected**2)
            if power > 0 and (fit := 2 * np.sum(expected * changes) - power) > gain:
                best, gain = expected / power, fit
        if best is None:
            return np.nan, np.nan
        return 1 - np.sum(best * changes), np.hypot(self._noise_of(stamp, best), _SKY_LEEWAY)

    def vet(self, candidate: Candidate) -> Vetting:
        """Run every test on a candidate, and give the verdict."""
        source, whole = candidate.source, self._search.image_with(candidate)
        stamp = Stamp.around(self._good, (source.x, source.y), PLANE_RADIUS * self._fwhm)
        values, sigma = stamp.of(whole), stamp.of(self._sigma)
        left = values - source.height * source.psf.profile(stamp.dx, stamp.dy)
        left -= left @ np.linalg.pinv(stamp.plane) @ stamp.plane
        likeness, leak = self._speckle_likeness(source, whole)
        result = Vetting(
            self._errors(source, stamp, left / sigma),
            self._shape_misfit(stamp, values / sigma),
            *self._presence(source),
            likeness,
            self._search.depth[self._search.nearest_pixel(source)],
            *self._follows_sky(source),
        )
        # It must fit the detector better than the sky, as well as miss the sky.
        fixed = (1 - result.follows_sky) / result.follows_sky_err * (result.follows_sky < 0.5)
        misfits = {
            "it is one pixel alone": np.inf if source.is_spike else 0,
            "it has not the PSF's shape": 0 if source.is_spike else result.shape_misfit,
            "it does not follow the sky": fixed,
            "it is not steady through the recording": result.presence_misfit,
        }
        doubts = {
            **{words: misfit >= _DOUBT for words, misfit in misfits.items()},
            # More than the whole speckle cannot be left of it.
            "it looks like the speckle under it": likeness > _ALIKE and leak < 1,
            "it touches the mask": result.edge_distance < _NEAR_MASK * self._fwhm,
        }
        reasons = [words for words, holds in doubts.items() if holds]
        if any(misfit >= _FAILURE for misfit in misfits.values()):
            return replace(result, verdict="rejected", reason="; ".join(reasons))
        if candidate.outshines_test(DETECTION_SIGMA):
            reasons.insert(0, "it is bright, but the noise around it cannot be measured")
            return replace(result, verdict="untested", reason="; ".join(reasons))
        if not candidate.sigma >= DETECTION_SIGMA:
            reasons.insert(0, f"it is below {DETECTION_SIGMA:g} sigma")
        return replace(result, verdict="doubtful", reason="; ".join(reasons)) if reasons else result
