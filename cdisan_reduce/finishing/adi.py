"""Angular differential imaging whose result keeps a planet's true contrast.

ADI takes part of a planet with the speckles, and how much depends on the planet's brightness. So
the sources that show are taken out of the blocks beforehand and put back afterwards, as in the
negative fake companions of Lagrange et al. (2010). What is left is faint, and is divided by the
throughput of faint injected planets.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from ..geometry import Bools, Floats, Point, radius_map, window
from ..instrument.psf import Psf
from .blobs import find_blobs, source_places
from .combine import Block, Combiner
from .image import Planes
from .noise import sigma_about_zero, smooth_variance
from .planets import before_turning
from .pupil import fit_pupil
from .throughput import draw

LEAST_THROUGHPUT = 0.1
"""Pixels below it are masked: there ADI raises the noise tenfold, and the measure is poor."""

MODES_AFTER_CDI = 1
"""CDI leaves little but noise. In simulations, three components halved a planet for no gain."""

_MOST_RINGS = 12  # The throughput is smooth in separation.
_AZIMUTHS = 3
_RINGS_APART = 3  # Planets three FWHM apart are injected together; their wings are under 0.5%.
_INJECTED_SIGMA = 4  # A source that is brighter than this is found, and taken out.
_MOST_ROUNDS = 8  # Fluxes settle in three to six.
_SETTLED = 0.3  # of a pixel's noise
_MOST_SOURCES = 20
_FIRST_GAIN = 0.7  # A first guess of the throughput, which the second round replaces.
_LEAST_RING_PIXELS = 50  # These give the noise to about 15%.
_REACH = 10  # FWHM; an Airy pattern is below 1e-4 there.


class Corrected(NamedTuple):
    """A north-up image in true contrast, and the throughput that it was divided by."""

    planes: Planes
    flags: Any
    radii: Floats
    throughput: Floats
    sources: int


@dataclass(frozen=True)
class Adi:
    """The blocks of a turning field, and how to take the pupil's light out of them.

    Attributes
    ----------
    blocks : callable
        Returns the blocks anew for each pass.
    center : pair of float
        The star in the blocks.
    shape, new_center : pairs
        The shape of the result, and the star in it.
    psf : Psf
        The shape of a planet.
    method, modes
        As in `fit_pupil`.
    """

    blocks: Callable[[], Iterable[Block]]
    center: Point
    shape: tuple[int, int]
    new_center: Point
    psf: Psf
    method: str
    modes: int | None

    def _draw(self, shape: tuple[int, ...], planets: Floats) -> Floats:
        psf = replace(self.psf, reach=min(self.psf.reach, _REACH * self.psf.fwhm))
        return draw(shape, psf, planets[:, :2], planets[:, 2])

    def _with(self, planets: Floats) -> Iterator[Block]:
        """Yield the blocks with `planets` added, whose rows are x, y and height on the sky."""
        pixels = planets[:, :2] - self.new_center + self.center
        for block in self.blocks():
            planes = block.planes
            there = np.c_[before_turning(pixels, self.center, block.angle), planets[:, 2]]
            data = planes.data + self._draw(planes.data.shape, there) * planes.good
            yield block._replace(planes=replace(planes, data=data))

    def _pass(self, planets: Floats) -> tuple[Planes, Any]:
        """Return the plain ADI image with `planets` added, and its DQ bits."""
        model = fit_pupil(self._with(planets), self.method, self.modes)
        combiner = Combiner(self.center, self.shape, self.new_center)
        for block in model.subtracted(self._with(planets)):
            combiner.add(*block)
        data, good, variance, flags = combiner.result()
        return Planes.clean(data, ~good, variance), flags

    def _fit(self, data: Floats, weight: Floats, x: float, y: float) -> Floats:
        """Return the height of a source at a place, and its height times its offset in x and y."""
        part = window(data.shape, x, y, self.psf.fwhm)
        rows, columns = np.mgrid[part]
        profile, step = self.psf.profile, 0.01
        dx, dy = columns - x, rows - y
        shapes = [
            profile(dx, dy),
            (profile(dx - step, dy) - profile(dx + step, dy)) / (2 * step),
            (profile(dx, dy - step) - profile(dx, dy + step)) / (2 * step),
        ]
        root = np.sqrt(weight[part]).ravel()
        design = np.reshape(shapes, (3, -1)).T * root[:, None]
        # Where the mask leaves an offset undetermined, it is left at zero.
        return np.linalg.lstsq(design, data[part].ravel() * root, rcond=0.05)[0].astype(float)

    def _without_sources(self) -> tuple[Floats, Planes, Any]:
        """Return the sources that null themselves in the blocks, and the pass that lacks them."""
        fwhm = self.psf.fwhm
        sources, steps, before = np.empty((0, 3)), np.empty(0), np.empty(0)
        for rounds in range(1, _MOST_ROUNDS + 1):
            planes, flags = self._pass(sources * [1, 1, -1])
            weight = _weight(planes)
            known = len(sources)
            for place in source_places(find_blobs(planes.data, weight, fwhm, None), fwhm):
                apart = np.hypot(*(sources[:, :2] - place).T).min(initial=np.inf)
                if apart > fwhm and len(sources) < _MOST_SOURCES:
                    sources = np.r_[sources, [[*place, 0.0]]]
            fits = np.reshape([self._fit(planes.data, weight, *s[:2]) for s in sources], (-1, 3))
            noise = _noise_at(planes, weight, sources[:, :2])
            if rounds == _MOST_ROUNDS or np.all(np.abs(fits) <= _SETTLED * noise[:, None]):
                break
            # The share of the last step that showed in the image is the source's throughput.
            gain = np.full(len(sources), _FIRST_GAIN)
            np.divide(before - fits[:known, 0], steps, out=gain[:known], where=steps != 0)
            before = fits[:, 0]
            steps = before / np.clip(gain, 2 * LEAST_THROUGHPUT, 1)
            sources[:, 2] += steps
            height = np.maximum(sources[:, 2:], _INJECTED_SIGMA * noise[:, None]).clip(1e-300)
            sources[:, :2] += np.clip(fits[:, 1:] / height, -fwhm / 4, fwhm / 4)
        return sources, planes, flags

    def _throughput(self, planes: Planes, add: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Return some separations, and the share of a faint planet that `add` leaves at each."""
        fwhm, weight = self.psf.fwhm, _weight(planes)
        radius = radius_map(self.shape, self.new_center)
        inner = max(radius[planes.good].min(), fwhm / 2) + fwhm / 2
        rings = np.arange(inner, max(radius[planes.good].max() - fwhm / 2, inner + 1), fwhm)
        radii = rings[np.unique(np.geomspace(1, len(rings), _MOST_RINGS).round()).astype(int) - 1]
        places = {}
        for at in radii:
            y, x = np.nonzero(planes.good & (np.abs(radius - at) <= 0.5))
            if len(x):
                order = np.argsort(np.arctan2(y - self.new_center[1], x - self.new_center[0]))
                chosen = order[((np.arange(_AZIMUTHS) + 0.5) / _AZIMUTHS * len(x)).astype(int)]
                places[at] = np.c_[x[chosen], y[chosen]].astype(float)
        kept = np.empty((len(places), _AZIMUTHS))
        for first in range(min(_RINGS_APART, len(places))):
            for azimuth in range(_AZIMUTHS):
                pixels = np.array([each[azimuth] for each in places.values()])[first::_RINGS_APART]
                # A matched filter averages the noise of about a FWHM squared of pixels.
                heights = _INJECTED_SIGMA * _noise_at(planes, weight, pixels) / fwhm
                heights = np.where(heights > 0, heights, 1.0)
                change = add(np.c_[pixels, heights]) - planes.data
                found = [self._fit(change, weight, x, y)[0] for x, y in pixels]
                kept[first::_RINGS_APART, azimuth] = found / heights
        return np.array([*places]), np.clip(kept.mean(axis=1), 0, 1)

    def image(self) -> Corrected:
        """Make the image. Its variance is scaled, ring by ring, to the scatter that is left."""
        sources, planes, flags = self._without_sources()
        negative = sources * [1, 1, -1]
        radii, throughput = self._throughput(
            planes, lambda planets: self._pass(np.r_[negative, planets])[0].data
        )
        radius = radius_map(self.shape, self.new_center)
        kept = np.interp(radius, radii, throughput) if len(radii) else np.zeros(self.shape)
        good: Bools = planes.good & (kept >= LEAST_THROUGHPUT)
        kept = np.maximum(kept, LEAST_THROUGHPUT)
        variance = (
            np.asarray(planes.variance)
            * (_scatter(planes, radius, radii, self.psf.fwhm) / kept) ** 2
        )
        data = planes.data / kept + self._draw(self.shape, sources)
        found = int(np.count_nonzero(sources[:, 2]))
        return Corrected(Planes.clean(data, ~good, variance), flags, radii, throughput, found)


def _weight(planes: Planes) -> Floats:
    return planes.good / smooth_variance(np.asarray(planes.variance), planes.good)


def _noise_at(planes: Planes, weight: Floats, pixels: Floats) -> Floats:
    """Return the measured noise of a pixel at some places."""
    scale = sigma_about_zero((planes.data * np.sqrt(weight))[planes.good])
    near = partial(window, weight.shape, radius=2)
    best = np.array([weight[near(x, y)].max(initial=0) for x, y in pixels])
    return scale / np.sqrt(np.where(best > 0, best, weight.max()))


def _scatter(planes: Planes, radius: Floats, radii: Floats, fwhm: float) -> Floats:
    """Return a map of the measured noise over the stated one, which varies with separation."""
    good = planes.good & (np.asarray(planes.variance) > 0)
    pulls = planes.data[good] / np.sqrt(np.asarray(planes.variance)[good])
    rings = {at: pulls[np.abs(radius[good] - at) <= fwhm] for at in radii}
    scales = {at: sigma_about_zero(v) for at, v in rings.items() if len(v) >= _LEAST_RING_PIXELS}
    return np.interp(radius, [*scales], [*scales.values()]) if scales else np.ones(radius.shape)


def record_throughput(header: fits.Header, radii: Floats, throughput: Floats) -> None:
    """Write the throughput into cards, which last through any program's write and read."""
    header["ADINORM"] = (True, "the image is divided by the ADI's throughput")
    for number, (radius, share) in enumerate(zip(radii, throughput, strict=True), 1):
        header[f"ADIR{number}"] = (round(float(radius), 2), "[pixel] separation")
        header[f"ADIT{number}"] = (round(float(share), 4), "throughput of a faint planet there")


def recorded_throughput(meta: Any) -> tuple[Floats, Floats] | None:
    """Return the separations and the throughput that an image was divided by, if it was."""
    numbers = [n for n in range(1, _MOST_RINGS + 1) if f"ADIR{n}" in meta]
    if not (meta.get("ADINORM") and numbers):
        return None
    radii, throughput = np.array([[meta[f"ADI{kind}{n}"] for n in numbers] for kind in "RT"])
    return radii, throughput
