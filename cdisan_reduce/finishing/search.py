"""Finding sources, so that a bright one neither hides others nor breeds false ones."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from ..geometry import Floats, radius_map
from ..instrument.psf import Psf
from .apertures import Apertures, gaussian_sigma
from .photometry import Source, fit_on_ring, ring_height
from .rings import ZONE, zones

SECURE_SIGMA = 4.0
"""The significance from which a source no longer counts as noise for the others."""

_MOST_SECURE = 100
_MOST_FAINT = 500


@dataclass(frozen=True)
class Candidate:
    """A source with its S/N, and the Gaussian significance with its own light off the ring."""

    source: Source
    snr: float
    sigma: float
    others: int


class Search:
    """The secure sources of an image, and the image without them.

    Parameters
    ----------
    data : ndarray
        The image.
    apertures : Apertures
        Its mask, variance and star.
    psf : Psf or None
        The shape of a source, if it is known.

    Attributes
    ----------
    secure : list of Candidate
        Those above `SECURE_SIGMA`.
    residual : ndarray
        The image less their fitted light.
    """

    def __init__(self, data: Floats, apertures: Apertures, psf: Psf | None):
        self.apertures, self._psf = apertures, psf
        self.residual = data.copy()
        self._floor = 1e-7 * float(np.abs(data).max())
        self._sources: list[Source] = []
        self._take_out_peaks()
        for index in range(len(self._sources) if len(self._sources) > 1 else 0):
            source = self._sources[index]
            self.residual += source.image(data.shape)
            self._sources[index] = fit_on_ring(self.residual, apertures, (source.x, source.y), psf)
            self.residual -= self._sources[index].image(data.shape)
        while True:
            judged = [self._judge(source, self.residual) for source in self._sources]
            self.secure = [c for c in judged if c is not None and c.sigma >= SECURE_SIGMA]
            if len(self.secure) == len(judged):
                break
            for source, candidate in zip(self._sources, judged, strict=True):
                if candidate is None or not candidate.sigma >= SECURE_SIGMA:
                    self.residual += source.image(data.shape)
            self._sources = [candidate.source for candidate in self.secure]

    def owners(self) -> np.ndarray:
        """Label the zones of the secure sources."""
        places = [(source.x, source.y) for source in self._sources]
        return zones(self.residual.shape, places, ZONE * self.apertures.fwhm)

    def _peaks(self) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
        """Return x, y, ring level and ring scatter at the residual's peaks, highest first.

        Medians give the level and scatter, so that several sources on one ring all stand out.
        """
        good, fwhm = self.apertures.good, self.apertures.fwhm
        rows, columns = np.nonzero(good)
        ring = self.apertures.measure(self.residual, columns, rows, rings=False)
        radius = radius_map(good.shape, self.apertures.center)[good]
        usable = (ring.weight > 0) & (radius >= fwhm / 2)
        rows, columns, radius = rows[usable], columns[usable], radius[usable]
        flux, root = ring.flux[usable], np.sqrt(ring.weight[usable])
        if not len(flux):
            return columns, rows, flux, flux
        order = np.argsort(radius)
        edges = np.arange(radius.min(), radius.max() + 1e-6, fwhm / 2)
        limits = np.searchsorted(radius[order], [edges - 0.75 * fwhm, edges + 0.75 * fwhm])
        annuli = {at: order[a:b] for at, a, b in zip(edges, *limits, strict=True) if b > a}
        level = np.interp(radius, [*annuli], [np.median(flux[i]) for i in annuli.values()])
        pull = (flux - level) * root
        scatter = np.interp(radius, [*annuli], [mad_std(pull[i]) for i in annuli.values()])
        excess = np.full(good.shape, -np.inf)
        excess[rows, columns] = flux - level
        highest = ndimage.maximum_filter(excess, 2 * max(1, int(fwhm / 2)) + 1)[rows, columns]
        peaks = np.flatnonzero((flux - level == highest) & (highest > self._floor))
        peaks = peaks[np.argsort(-highest[peaks])]
        return columns[peaks], rows[peaks], level[peaks], (scatter / root)[peaks]

    def _take_out_peaks(self) -> None:
        """Fit and subtract what stands out; a second pass finds what the first one's light hid."""
        for _ in range(2):
            before = len(self._sources)
            xs, ys, levels, scatters = self._peaks()
            flux = self.apertures.measure(self.residual, xs, ys, rings=False).flux
            limits = levels + np.maximum(SECURE_SIGMA * scatters, self._floor)
            for index in np.flatnonzero(flux > limits)[: _MOST_SECURE - before]:
                x, y = xs[index], ys[index]
                now = self.apertures.measure(self.residual, x, y, rings=False).flux[0]
                if now > limits[index] and self._is_apart(x, y, 2 * (now - levels[index])):
                    self._sources.append(
                        fit_on_ring(self.residual, self.apertures, (x, y), self._psf)
                    )
                    self.residual -= self._sources[-1].image(self.residual.shape)
            if len(self._sources) == before:
                break

    def _is_apart(self, x: float, y: float, height: float) -> bool:
        """Tell a source from the core, or a diffraction ring, of a brighter one."""
        for bright in self._sources:
            distance = np.hypot(x - bright.x, y - bright.y) / self.apertures.fwhm
            if distance < 1:
                return False
            if height < bright.height * ring_height(distance):
                around = replace(self.apertures, center=(bright.x, bright.y))
                ring = around.measure(self.residual, x, y, owners=self._others(bright))
                if not gaussian_sigma(ring.snr, ring.others)[0] > 3:
                    return False
        return True

    def _others(self, source: Source) -> np.ndarray:
        places = [(other.x, other.y) for other in self._sources if other is not source]
        return zones(self.residual.shape, places, ZONE * self.apertures.fwhm)

    def _judge(self, source: Source, without: Floats) -> Candidate | None:
        """Measure a source, given the image `without` it."""
        owners, x, y = self._others(source), source.x, source.y
        ring = self.apertures.measure(without + source.image(without.shape), x, y, owners=owners)
        clean = self.apertures.measure(without, x, y, owners=owners)
        if np.isnan(ring.snr[0]) or source.height <= 0:
            return None
        evidence = replace(clean, flux=ring.flux).snr / max(1, self.apertures.phase_noise(x, y))
        sigma = gaussian_sigma(evidence, clean.others)
        return Candidate(source, float(ring.snr[0]), float(sigma[0]), int(ring.others[0]))

    def faint(self, least_snr: float) -> list[Candidate]:
        """Return the candidates in the residual whose S/N may reach `least_snr`."""
        xs, ys, levels, _ = self._peaks()
        ring = self.apertures.measure(self.residual, xs, ys, owners=self.owners())
        likely = np.flatnonzero(ring.snr >= 0.7 * least_snr)
        found: list[Candidate] = []
        for index in likely[np.argsort(-ring.snr[likely])][:_MOST_FAINT]:
            x, y = xs[index], ys[index]
            if not self._is_apart(x, y, 2 * (ring.flux[index] - levels[index])):
                continue
            source = fit_on_ring(self.residual, self.apertures, (x, y), self._psf)
            candidate = self._judge(source, self.residual - source.image(self.residual.shape))
            distances = [np.hypot(c.source.x - source.x, c.source.y - source.y) for c in found]
            if candidate is not None and min(distances, default=np.inf) >= self.apertures.fwhm:
                found.append(candidate)
        return found
