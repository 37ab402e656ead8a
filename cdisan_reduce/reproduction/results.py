"""The paper's statistics of a finished run."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..simulation.scene import Scene


@dataclass(frozen=True, eq=False)
class Result:
    """A run's images by kind (``raw``, ``ip1``, ``ip2``, ``cured``), at each N of `lengths`.

    Statistics have shape (values of N, regions), and are relative to the region's speckle level BC.
    """

    scene: Scene
    lengths: NDArray[np.int64]
    images: dict[str, NDArray]

    @property
    def flux(self) -> NDArray[np.float64]:
        """BP of each region."""
        return self.scene.flux * np.array(self.scene.regions)

    def by_region(self, images: NDArray) -> NDArray:
        """Return the pixels of each region, as shape (..., regions, pixels)."""
        labels = self.scene.labels
        return np.stack([images[..., labels == label] for label in np.unique(labels)], axis=-2)

    def errors(self, kind: str = "ip2") -> NDArray[np.float64]:
        """Return each pixel's relative error, as shape (values of N, regions, pixels)."""
        return self.by_region((self.images[kind] - self.scene.truth) / self.scene.speckle_level)

    def sd(self, kind: str = "ip2") -> NDArray[np.float64]:
        """Return the scatter about the region's mean."""
        return np.nanstd(self.errors(kind), axis=-1, ddof=1)

    def bias(self, kind: str = "ip2") -> NDArray[np.float64]:
        """Return the mean error."""
        return np.nanmean(self.errors(kind), axis=-1)

    def rms(self, kind: str = "ip2") -> NDArray[np.float64]:
        """Return the scatter about the truth."""
        return np.hypot(self.sd(kind), self.bias(kind))

    def photon_limit(self) -> NDArray[np.float64]:
        """Return the paper's ``2 / sqrt(BPN)``."""
        return 2 / np.sqrt(self.flux * self.lengths[:, None])

    def read_limit(self) -> NDArray[np.float64]:
        """Return the paper's ``2 R sqrt(10 M) / (BP sqrt(N))``."""
        noise = self.scene.read_noise * np.sqrt(10 * self.scene.sets_per_t0)
        return 2 * noise / (self.flux * np.sqrt(self.lengths[:, None]))

    def at(self, intervals: int) -> int:
        """Return the index of one value of N."""
        return list(self.lengths).index(intervals)

    def debiased(self) -> NDArray[np.float64]:
        """Return the last I_p2 less each region's median."""
        image = self.images["ip2"][-1]
        return image - np.median(self.by_region(image), axis=-1)[self.scene.labels - 1]

    def rows(self, count: int) -> "Result":
        """Return the first rows only: the pixels that a run with a smaller frame shares."""
        scene = replace(self.scene, shape=(count, self.scene.shape[1]))
        return Result(scene, self.lengths, {k: v[:, :count] for k, v in self.images.items()})
