"""A pupil imaged about the star, onto pixels that have an area and through a band of colours.

The aberrations are small, so the field behind a perfect coronagraph is the Fourier transform of
the phase, less its mean. Lengths in the pupil are in diameters, and angles in lambda/D at the
middle of the band.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from .boiling import field_weights, instants, sets_of
from .model import SceneModel

Fields = NDArray[np.complex64]

_FEWEST_SAMPLES = 32  # across the pupil; the soft edge then narrows it by under 3%
_SPARE_CYCLES = 4  # lambda/D between the frame's edge and the first alias of the other edge
_EDGE = 0.7  # samples; the SD of the pupil's soft edge, over which a blown screen slides smoothly
_RIM = 3  # samples outside the pupil, which hold that edge
_PROBE_EDGE = 0.7  # lambda/D; the blur of the probed region by `design_probes`' apodization


class Optics:
    """The fields of a scene, at the points over which each pixel averages.

    A field has shape (points, ny, nx), and is scaled so that the sum of its squared modulus over
    the points is the pixel's intensity.
    """

    def __init__(self, scene: SceneModel):
        self.scene = scene
        colours, offsets, weights = scene.quadrature
        x, y = (
            (np.arange(side) - star + offsets[:, None]) / scene.sampling / colours[:, None, None]
            for side, star in zip(scene.shape[::-1], scene.star, strict=True)
        )  # (colours, offsets, pixels)
        self._x, self._y = x[:, None, :, None, :], y[:, :, None, :, None]
        # A phase error's field falls as 1 / lambda, and so does that of any source in a pixel.
        weights = weights / colours[:, None, None] ** 4
        self._root = np.sqrt(weights / weights.sum())[..., None, None].astype(np.float32)

        reach = max(np.abs(x).max(), np.abs(y).max())
        self._samples = n = max(2 * math.ceil(reach) + _SPARE_CYCLES, _FEWEST_SAMPLES)
        self.side = n + 2 * _RIM + 1
        self._axis = (np.arange(self.side) - self.side // 2) / n
        self._across = np.exp(-2j * np.pi * self._axis[:, None] * self._x).astype(np.complex64)
        self._down = np.exp(-2j * np.pi * self._y * self._axis).astype(np.complex64)

    def focus(self, screen: NDArray, shift: float = 0.0) -> Fields:
        """Return the field of a white phase screen, which has unit mean intensity.

        The screen's samples lie `shift` of their spacing further along x than the pupil's.
        """
        moved = shift / self._samples
        radius = np.hypot(self._axis + moved, self._axis[:, None])
        pupil = ndtr((0.5 - radius) * self._samples / _EDGE)
        phase = screen - np.average(screen, weights=pupil)
        source = (1j * pupil * phase / np.linalg.norm(pupil)).astype(np.complex64)
        across = self._across * np.exp(-2j * np.pi * moved * self._x).astype(np.complex64)
        return ((self._root * self._down @ source) @ across).reshape(-1, *self.scene.shape)

    def probe(self) -> Fields:
        """Return the first probe's field, which has unit intensity well inside its region."""
        x, y, (offset_x, offset_y) = self._x, self._y, self.scene.probe_offset
        field = self._root * np.exp(-2j * np.pi * (offset_x * x + offset_y * y))
        if self.scene.probed is not None:
            inner, outer = self.scene.probed
            inside = np.minimum(np.abs(x) - inner, outer - np.hypot(x, y))
            field = field * ndtr(inside / _PROBE_EDGE)
        return field.astype(np.complex64).reshape(-1, *self.scene.shape)

    def speckles(self, key: np.uint64) -> Iterator[tuple[Fields, NDArray]]:
        """Yield a few fields, and the weights (frames, fields) that mix them for the next frames.

        The first field is the static one. The others come from screens that are renewed every t0
        and that the wind carries along x.
        """
        scene, shape = self.scene, (self.side, self.side)
        renewals, inflow = np.random.default_rng(key).spawn(2)
        kept = scene.correlation

        def successor(screen: NDArray, rng: np.random.Generator) -> NDArray:
            return kept * screen + math.sqrt(1 - kept**2) * rng.standard_normal(screen.shape)

        static = self.focus(renewals.standard_normal(shape))
        new, blown = renewals.standard_normal(shape), 0
        latest = self.focus(new)
        for interval in count():
            old, new = new, successor(new, renewals)
            if not scene.wind:
                fields = np.array([static, latest, latest := self.focus(new)])
            for frames in sets_of(scene, interval):
                weights = field_weights(scene, frames)
                if not scene.wind:
                    yield fields, weights
                    continue
                travel = scene.wind * self._samples * instants(scene, frames) / len(frames)
                for distance, (still, early, late) in zip(travel, weights, strict=True):
                    while blown < round(distance):
                        fresh = inflow.standard_normal((self.side, 1))
                        old = np.hstack([fresh, old[:, :-1]])
                        new = np.hstack([successor(fresh, inflow), new[:, :-1]])
                        blown += 1
                    moving = self.focus(early * old + late * new, distance - blown)
                    yield (still * static + moving)[None].astype(np.complex64), np.ones((1, 1))
