"""Artificial planets for the frames of a recording."""

import logging
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from ..errors import InputError, about
from ..finishing.planets import (
    Planet,
    as_planets,
    before_turning,
    check_inside,
    in_frame,
    planet_pixels,
)
from ..geometry import Floats, Point
from ..headers import record_step
from ..instrument import sky
from ..instrument.psf import Psf, as_psf
from ..io.products import read_array
from ..io.text import read_columns, read_text
from ..sets import SetBatch
from .job import Job
from .turning import Turning, find_turning

log = logging.getLogger(__name__)

_STEP = 0.02  # Pixels that a planet may move before it is drawn again: under 1% of a FWHM.
_TRIED = 360  # Angles at which a planet's place is checked: one a degree at the least.
_UNITS = {"": u.pix, "px": u.pix, "pix": u.pix, "pixel": u.pix, "pixels": u.pix, "mas": u.mas}
_UNITS |= dict.fromkeys(("arcsec", "arcseconds", "as", '"'), u.arcsec)


def read_planets(path: str | os.PathLike[str]) -> list[Planet]:
    """Read rows of x, y and contrast; or, under those headings, separation, pa and contrast."""
    names, rows = read_columns(path)
    if not names and rows.shape[1] == 3:
        names = ("x", "y", "contrast")
    columns = {
        re.sub(r"^sep(aration)?([ _]\w+)?$", "separation", n): i for i, n in enumerate(names)
    }
    place = ("x", "y") if {"x", "y"} <= set(columns) else ("separation", "pa")
    if not {*place, "contrast"} <= set(columns):
        raise InputError(
            "the columns of the planet list are not clear",
            "Head them x, y, contrast or separation, pa, contrast",
            path,
        )
    values: dict[str, Any] = {name: rows[:, columns[name]] for name in (*place, "contrast")}
    if "separation" in values:
        pattern = r"\bsep(?:aration)?(?:_(\w+)| *[(\[](.*?)[)\]]| (arcsec|mas)\b)"
        stated = re.findall(pattern, read_text(path).lower())
        unit = "".join(stated[-1]).strip() if stated else ""
        if unit not in _UNITS:
            raise InputError(f"the separation is in {unit!r}", "Give pixels, arcsec or mas", path)
        values["separation"] = values["separation"] * _UNITS[unit]
    with about(path):
        return [Planet(**{name: v[i] for name, v in values.items()}) for i in range(len(rows))]


def gather_planets(given: Any) -> tuple[Planet, ...]:
    """Return the planets of the option: a table, a file, or a list of files, triples and keys."""
    planets: list[Any] = []
    for item in [given] if isinstance(given, str | dict) else () if given is None else given:
        if isinstance(item, dict):
            item = Planet(
                **{k: u.Quantity(v) if isinstance(v, str) else v for k, v in item.items()}
            )
        planets += read_planets(item) if isinstance(item, str) else [item]
    if not planets:
        raise InputError("there is no planet to inject", "Give x, y and contrast in `planets`")
    return as_planets(planets)


@dataclass(frozen=True, kw_only=True, eq=False)
class Injector:
    """The frame step that draws planets, in the frames' unit.

    `gain` is None unless they get photon noise. If they follow a turning field, `turns` has the
    numbers of the sets and the angle by which each is still to be turned.
    """

    pixels: Floats
    contrasts: Floats
    peak: float
    psf: Psf
    center: Point
    response: Floats
    gain: float | None
    seed: int
    turns: tuple[NDArray[np.int64], Floats] | None
    truth: Table

    def __call__(self, batch: SetBatch) -> SetBatch:
        """Return some sets with the planets added."""
        sets = batch.physical()
        self.add(
            sets, batch.number, None if self.turns is None else np.interp(batch.number, *self.turns)
        )
        return batch.holding(sets)

    def part(self, first: int, stop: int) -> "Injector":
        """Return the step with only the angles that some sets need."""
        if self.turns is None:
            return self
        needed = slice(*np.searchsorted(self.turns[0], [first, stop]))
        return replace(self, turns=(self.turns[0][needed], self.turns[1][needed]))

    def _light(self, angle: float) -> Floats:
        image = np.zeros(self.response.shape)
        places = before_turning(self.pixels, self.center, angle)
        for (x, y), contrast in zip(places, self.contrasts, strict=True):
            self.psf.add(image, x, y, contrast * self.peak)
        return image * self.response

    def add(self, groups: Floats, keys: Iterable[int], angles: Floats | None) -> None:
        """Add the planets in place to each frame, or set of frames, in `groups`.

        Each has a key that seeds its noise, so that the result does not depend on batching, and
        the angle by which it is still to be turned.
        """
        step = np.degrees(_STEP / max(np.hypot(*(self.pixels - self.center).T).max(), 1))
        rounded = np.zeros(len(groups)) if angles is None else np.round(angles / step) * step
        drawn, light = np.nan, np.empty(0)
        for group, key, angle in zip(groups, keys, rounded, strict=True):
            if angle != drawn:
                drawn, light = angle, self._light(angle)
            if self.gain is None:
                group += light
            else:
                rng = np.random.default_rng([self.seed, key])
                photons = rng.poisson(np.abs(light) * self.gain, group.shape)
                group += photons * (np.sign(light) / self.gain)

    def record(self, header: fits.Header) -> None:
        """Write the truth into a header's history."""
        for (x, y), contrast in zip(self.pixels, self.contrasts, strict=True):
            record_step(header, "inject a planet", x=f"{x:.4f}", y=f"{y:.4f}", contrast=contrast)
        record_step(header, "inject", **self.truth.meta)


def _window_corner(job: Job, planets: tuple[Planet, ...]) -> Floats:
    """Return what each planet's pixel must lose, as x and y count in the whole frame."""
    band, by_pixel = job.source.band, np.array([[planet.pa is None] for planet in planets])
    if len(band.windows) > 1 and by_pixel.any():
        raise InputError(
            "a planet's x and y would lie in only one of the windows",
            "Place it by separation and position angle",
        )
    return by_pixel * (band.window.corner if band.window else (0.0, 0.0))


def injector_for(job: Job, turning: Turning | None) -> Injector:
    """Check the planets of a job's settings, which follow the field if it is `turning`."""
    settings, calibration, shape = job.settings, job.calibration, job.source.shape
    planets, center = gather_planets(settings.planets), job.star.center
    if calibration.psf_peak is None and calibration.unit != u.one:
        raise InputError(
            "the star's peak is not known, so a contrast cannot be turned into counts",
            "Give `psf_peak`, or a file as `psf`",
        )
    wcs = job.wcs if turning is None else turning.wcs
    pixels = planet_pixels(planets, center, wcs) - _window_corner(job, planets)
    angles = [0.0] if turning is None else turning.of_set[:: len(turning.of_set) // _TRIED + 1]
    seen = np.mean([in_frame(before_turning(pixels, center, a), shape) for a in angles], 0)
    check_inside(pixels, seen > 0, shape)
    for (x, y), share in zip(pixels[seen < 1], seen[seen < 1], strict=True):
        log.warning(
            "The planet at %g,%g is in the frame only %.0f%% of the time.", x, y, 100 * share
        )
    if settings.planet_noise and calibration.gain is None:
        log.warning("The gain is not known, so the planets' photon noise is that of a gain of 1.")
    psf = _shape_of_planets(job)
    contrasts, offset = np.array([float(p.contrast) for p in planets]), (pixels - center).T
    pa = np.degrees(np.arctan2(*sky.east_north(wcs, center) @ offset)) % 360
    truth = Table(  # The columns are those of `detect`.
        [*(pixels.T * u.pix), np.hypot(*offset) * u.pix, pa * u.deg, contrasts],
        names=("x", "y", "separation", "pa", "contrast"),
        meta={
            "center": list(center),
            "psf_peak": calibration.psf_peak or 1.0,
            "fwhm": float(psf.fwhm),
            "rotating": turning is not None,
            "seed": settings.seed if settings.planet_noise else None,
        },
    )
    truth["pa"].description = sky.angle_meaning(wcs)
    return Injector(
        pixels=pixels,
        contrasts=contrasts,
        peak=calibration.psf_peak or 1.0,
        psf=psf,
        center=center,
        response=np.ones(shape) if calibration.flat is None else calibration.flat,
        gain=(calibration.gain or 1.0) if settings.planet_noise else None,
        seed=settings.seed + job.source.band.index,
        turns=None if turning is None else (turning.numbers, turning.of_set),
        truth=truth,
    )


def _shape_of_planets(job: Job) -> Psf:
    given = job.settings.planet_psf
    if given is None:
        with about(job.settings.psf):  # A PSF without a star is refused here, with the reason.
            given = job.calibration.psf
            return job.calibration.star or as_psf("airy" if given is None else given, job.star.fwhm)
    if job.settings.paths("planet_psf"):
        given = read_array(given, what="PSF")[0]
    with about(next(iter(job.settings.paths("planet_psf")), None)):
        return as_psf(given, job.star.fwhm)


def add_step(job: Job) -> Job:
    """Return a job that adds the planets of its settings to the frames as it reads them."""
    injector = injector_for(job, find_turning(job) if job.settings.asks_rotation else None)
    header = job.acquisition.header.copy()
    injector.record(header)
    return job.with_step(injector, header=header)
