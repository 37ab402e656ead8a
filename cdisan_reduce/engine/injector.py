"""Artificial planets for the frames of a recording."""

import logging
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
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
from ..headers import record_step
from ..instrument import sky
from ..instrument.psf import Psf, as_psf
from ..io.text import read_columns, read_text
from ..moments.moments import Moments
from ..sets import SetBatch
from ..sources.recording import Recording
from .angles import Floats
from .field import Field, Turning, find_field, find_turning
from .job import Job

log = logging.getLogger(__name__)

_STEP = 0.02  # pixels that a planet may move before it is drawn again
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
    """Return the planets of a file, or of a list of Planets, triples and files."""
    items = [given] if isinstance(given, str | os.PathLike | Planet) else given
    planets = as_planets(
        planet
        for item in items
        for planet in (read_planets(item) if isinstance(item, str | os.PathLike) else [item])
    )
    if not planets:
        raise InputError("there is no planet to inject", "Give --planet X,Y,CONTRAST")
    return planets


def saturation_level(recording: Recording) -> float | None:
    """Return the top of the frames' integer type, which floating-point copies would forget."""
    encoding = recording.cubes[0].image.encoding
    if encoding.dtype.kind == "f" or encoding.bscale <= 0:
        return None
    return float(np.iinfo(encoding.dtype).max * encoding.bscale + encoding.bzero)


@dataclass(frozen=True, kw_only=True, eq=False)
class Injector:
    """Draws planets in the frames' unit. `gain` is None unless they get photon noise."""

    pixels: Floats
    contrasts: Floats
    peak: float
    psf: Psf
    field: Field
    response: Floats
    rotating: bool
    gain: float | None
    seed: int

    def _light(self, angle: float) -> Floats:
        image = np.zeros(self.response.shape)
        places = before_turning(self.pixels, self.field.center, angle)
        for (x, y), contrast in zip(places, self.contrasts, strict=True):
            self.psf.add(image, x, y, contrast * self.peak)
        return image * self.response

    def add(self, groups: Floats, keys: Iterable[int], angles: Floats | None) -> None:
        """Add the planets in place to each frame, or set of frames, in `groups`.

        Each has a key that seeds its noise, so that the result does not depend on batching, and
        the angle by which it is still to be turned.
        """
        step = np.degrees(_STEP / max(np.hypot(*(self.pixels - self.field.center).T).max(), 1))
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
        record_step(header, "inject", **self._settings())

    def _settings(self) -> dict[str, Any]:
        return {
            "center": list(self.field.center),
            "psf_peak": self.peak,
            "fwhm": float(self.psf.fwhm),
            "rotating": self.rotating,
            "seed": None if self.gain is None else self.seed,
        }

    def truth(self) -> Table:
        """Return the planets, under the column names of `detect`."""
        center = self.field.center
        wcs = sky.north_up(self.field.wcs, center, center) if self.rotating else self.field.wcs
        offset = (self.pixels - center).T
        pa = np.degrees(np.arctan2(*sky.east_north(wcs, center) @ offset)) % 360
        x, y = self.pixels.T * u.pix
        return Table(
            [x, y, np.hypot(*offset) * u.pix, pa * u.deg, self.contrasts],
            names=("x", "y", "separation", "pa", "contrast"),
            meta=self._settings(),
        )


def injector_for(job: Job, peak: float | None, rotating: bool) -> tuple[Injector, Turning | None]:
    """Check the planets of a job's options, for a star of this `peak` in the frames' unit."""
    options, setup, field = job.options, job.setup, find_field(job)
    planets = gather_planets(options.planets)
    if peak is None and setup.unit != u.one:
        raise InputError(
            "the star's peak is not known, so a contrast cannot be turned into counts",
            "Give --psf-peak, or a PSF file",
        )
    turning = find_turning(job, field) if rotating else None
    wcs = sky.north_up(field.wcs, field.center, field.center) if rotating else field.wcs
    pixels = planet_pixels(planets, field.center, wcs)
    angles = [0.0] if turning is None else turning.of_set[:: len(turning.of_set) // 360 + 1]
    seen = np.mean(
        [in_frame(before_turning(pixels, field.center, a), setup.shape) for a in angles], 0
    )
    check_inside(pixels, seen > 0, setup.shape)
    for (x, y), share in zip(pixels[seen < 1], seen[seen < 1], strict=True):
        log.warning(
            "The planet at %g,%g is in the frame only %.0f%% of the time.", x, y, 100 * share
        )
    gain = None
    if options.planet_noise:
        gain = (setup.gain or 0) / (job.calibration.psf_peak or 1) or 1.0
        if setup.gain is None:
            log.warning(
                "The gain is not known, so the planets' photon noise is that of a gain of 1."
            )
    flat, psf = job.calibration.flat, job.calibration.psf
    injector = Injector(
        pixels=pixels,
        contrasts=np.array([float(planet.contrast) for planet in planets]),
        peak=peak or 1.0,
        psf=as_psf(options.planet_psf or ("airy" if psf is None else psf), field.fwhm),
        field=field,
        response=np.ones(setup.shape) if flat is None else flat,
        rotating=rotating,
        gain=gain,
        seed=options.seed,
    )
    return injector, turning


@dataclass(frozen=True, kw_only=True, eq=False)
class InjectingJob(Job):
    """A job that adds planets to its frames as it reads them, on workers too."""

    injector: Injector
    turns: tuple[NDArray[np.int64], Floats] | None

    def part(self, first: int, stop: int) -> Job:
        """Return the job for a worker, with only the angles that it needs."""
        small = super().part(first, stop)
        assert isinstance(small, InjectingJob)
        if self.turns is None:
            return small
        needed = slice(*np.searchsorted(self.turns[0], [first, stop]))
        return replace(small, turns=(self.turns[0][needed], self.turns[1][needed]))

    def _inject(self, batch: SetBatch) -> SetBatch:
        sets = batch.physical()
        angles = None if self.turns is None else np.interp(batch.number, *self.turns)
        self.injector.add(sets, batch.number, angles)
        own = SetBatch.from_frames(sets.reshape(-1, *batch.shape), batch.cycle)
        return replace(own, number=batch.number, timed=batch.timed)

    def accumulate(self, first: int = 0, stop: int | None = None, **options: Any) -> Moments:
        """Sum sets as `Job.accumulate` does, with the planets added."""
        return super().accumulate(first, stop, **{**options, "transform": self._inject})


def with_planets(job: Job, rotating: bool) -> InjectingJob:
    """Return a job that injects the planets of its options on the fly."""
    injector, turning = injector_for(job, job.calibration.psf_peak, rotating)
    header = job.setup.header.copy()
    injector.record(header)
    levels = filter(None, (job.setup.saturation, saturation_level(job.recording)))
    setup = replace(job.setup, header=header, saturation=min(levels, default=None))
    own = {item.name: getattr(job, item.name) for item in fields(Job)}
    turns = None if turning is None else (turning.numbers, turning.of_set)
    return replace(InjectingJob(**own, injector=injector, turns=turns), setup=setup)
