"""What is left of a planet after the finishing steps, measured by injection."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .apertures import Apertures
from .bias import BiasModel
from .image import Floats, Planes
from .planets import before_turning
from .psf import Psf
from .stacking import Stacker

_AZIMUTHS = 3
_MOST_RADII = 16
_APART = 2.9


def draw(shape: tuple[int, ...], psf: Psf, pixels: Floats, heights: Floats) -> Floats:
    """Return an image of planets alone."""
    image = np.zeros(shape)
    for (x, y), height in zip(pixels, heights, strict=True):
        psf.add(image, x, y, height)
    return image


@dataclass(frozen=True)
class Steps:
    """The finishing steps between the planets and the image in which they are sought."""

    planes: Planes
    stacker: Stacker | None
    bias: BiasModel | None

    def __call__(self, psf: Psf, pixels: Floats, heights: Floats) -> Floats:
        """Return the finished image with planets injected before the first step."""
        shape = self.planes.data.shape
        if self.stacker is None:
            data = self.planes.data + draw(shape, psf, pixels, heights)
        else:
            stacker, near = self.stacker, replace(psf, reach=min(psf.reach, 4 * psf.fwhm))
            cube = stacker.cube.data.astype(float)
            for frame, angle in zip(cube, stacker.angles, strict=True):
                frame += draw(shape, near, before_turning(pixels, stacker.center, angle), heights)
            data = stacker.combine(cube, stacker.cube.shape[1:], stacker.center).result()[0]
        data = np.where(self.planes.good, data, 0)
        if self.bias is not None:
            data -= self.bias.fit(replace(self.planes, data=data))[0]
        return data


def measure_throughput(
    steps: Callable[[Psf, Floats, Floats], Floats],
    apertures: Apertures,
    psf: Psf,
    radii: Floats,
    places: list[Floats],
    heights: Floats,
) -> tuple[Floats, Floats]:
    """Inject planets of `heights` at some of the `places` on each of the `radii`.

    Planets that share a run are several FWHM apart in separation, so that no ring holds two.

    Returns
    -------
    throughput : ndarray
        The share of a planet's flux that still stands above its ring.
    self_noise : ndarray
        The scatter that the steps spread from the planet onto its ring, in the same unit.
    """
    fwhm, shape = apertures.fwhm, apertures.good.shape
    every_fwhm = np.arange(0, len(radii), 2)
    chosen = every_fwhm[
        np.unique(np.geomspace(1, len(every_fwhm), _MOST_RADII).round()).astype(int) - 1
    ]
    runs: list[list[int]] = []
    for index in chosen:
        run = next((r for r in runs if radii[index] - radii[r[-1]] >= _APART * fwhm), None)
        runs.append([index]) if run is None else run.append(index)
    before = steps(psf, np.empty((0, 2)), np.empty(0))
    signal, noise = np.full((2, _AZIMUTHS, len(radii)), np.nan)
    for run in runs:
        for azimuth in range(_AZIMUTHS):
            shares = (azimuth + np.arange(len(run)) % _AZIMUTHS + 0.5) / _AZIMUTHS % 1
            pixels = np.array(
                [
                    places[i][int(share * len(places[i]))]
                    for i, share in zip(run, shares, strict=True)
                ]
            )
            planets = draw(shape, psf, pixels, heights[run])
            change = steps(psf, pixels, heights[run]) - before - planets
            flux = apertures.measure(planets, *pixels.T, rings=False).flux
            ring = apertures.measure(change, *pixels.T)
            signal[azimuth, run] = 1 + (ring.flux - ring.mean) / flux
            noise[azimuth, run] = ring.noise / flux
    throughput, self_noise = (
        np.interp(radii, radii[chosen], np.median(values[:, chosen], axis=0))
        for values in (signal, noise)
    )
    return throughput, self_noise
