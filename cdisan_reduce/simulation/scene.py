"""A simulated observation, and its frames."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .model import SceneModel
from .parameters import WRITING, Number, checked
from .stream import stream


class Scene(SceneModel):
    """A simulated observation. The defaults are those of Nishikawa (2022), with a shorter N.

    Frames are in detected photons. A scene gives the same frames however they are batched.

    Parameters
    ----------
    contrast : float
        C, the mean speckle intensity over the star's peak, where B = 1.
    flux : float
        P, the photons that a pixel at contrast C detects in t0.
    sets_per_t0 : int
        M, the sets recorded in t0.
    intervals : int
        N, the length of the observation in units of t0.
    amplitude : float
        A. The probes' field is A times the root of the expected noise intensity, whichever
        noises are switched on.
    read_noise : float
        R, in electrons per pixel and frame.
    theta : float
        The degrees that are added to the second pair's phase.
    noises : sequence of str
        Which of ``"speckle"``, ``"photon"`` and ``"read"`` are on. Without the first, the
        speckles change only between sets.
    seed : int
        Fixes every random draw.
    correlation : float
        The correlation of the varying field with itself t0 earlier, from 0 to 1.
    static : float
        The share of the speckle intensity that never changes, from 0 to 1.
    jitter : float
        The relative rms of the probes' amplitude, drawn anew for each state of each set.
    sequence : str or sequence of str
        The tags of one set. All frames last equally long. During an ``x`` frame the mirror is
        midway between its neighbours' states.
    shape : tuple of int
        The frame's (ny, nx).
    regions : sequence of float
        B, the contrast over C, of equally wide strips from left to right.
    sampling : float
        Pixels per lambda/D.
    planets : "paper" or sequence of (x, y, contrast)
        ``"paper"`` puts four blocks of 2 x 2 pixels in each region, from BC at the top to
        BC/1000 at the bottom. Listed planets are Airy patterns with that peak.
    extra : ndarray, optional
        Further incoherent light, such as a disc, in contrast.
    t0 : float
        The speckles' time constant in seconds. It sets only the times in written files.
    pairs : int, optional
        The number of pairs, from two to nine. It lengthens a `sequence` that is in the paper's
        order, and is not kept: the scene's pairs are always those of its `sequence`.
    probe_phases : sequence of float, optional
        The pairs' phases in degrees. By default they are 180 / pairs apart.
    probed_exposure : float
        The exposure time of the probed frames over that of the unprobed ones, at most 1. The frames
        still begin at even steps.
    center : tuple of float, optional
        The star's 0-based (x, y), by default the middle of the frame. With this or any of the next
        five, the frames show a pupil imaged about the star, in place of the paper's window.
    probed : tuple of float, optional
        The probes light only ``abs(x) > inner`` within a radius of ``outer``, in lambda/D. By
        default they light the whole frame.
    probe_offset : tuple of float
        Where the mirror's shapes are centred, (x, y) in diameters from the pupil's centre.
    pixel_width : float
        The width in pixels over which a pixel averages: 0 for points, 1 for a real camera.
    bandwidth : float
        The filter's width over its wavelength.
    wind : float
        The pupil diameters by which the varying phase is blown along x during a set.
    lag : float
        The frames by which the mirror is late for row 0. It is negative for an early mirror.
    rolling_shutter : float
        The frames by which it is later still for the top row.
    settling : float
        The time constant, in frames, with which the mirror approaches each shape.
    starlight : float
        The relative rms of the star's and its planets' brightness.
    starlight_sets : float
        The sets after which that brightness has a correlation of 1/e.
    nonlinearity : path-like or array-like, optional
        The correction, as `cdisan_reduce.reduce` takes it, that the frames are to need.
    em_gain : float
        The mean gain of an EMCCD's register. It adds noise, and is divided out of the frames.

    Examples
    --------
    >>> from cdisan_reduce.simulation import Scene
    >>> scene = Scene(intervals=3, shape=(8, 12), regions=[1], planets=[(5, 4, 1e-6)])
    >>> scene.frames().shape
    (60, 8, 12)
    >>> print(f"{scene.truth[4, 5]:.1e}")
    1.0e-06
    """

    @checked(WRITING | {"sets": Number(whole=True, at_least=1)})
    def batches(
        self, sets: int | None = None, *, threads: int = 1
    ) -> Iterator[NDArray[np.float32]]:
        """Stream the frames in bounded memory.

        Parameters
        ----------
        sets : int, optional
            Sets in a batch. By default, as many as fill about 16 MB.
        threads : int
            Threads that make the frames.

        Returns
        -------
        iterator of ndarray
            Whole sets, shape (frames, ny, nx), in the order of `sequence`.
        """
        return stream(self, sets, threads)

    def frames(self) -> NDArray[np.float32]:
        """Return all frames at once.

        Returns
        -------
        ndarray
            Shape (frames, ny, nx). Use `batches` for a run that is too large for memory.
        """
        try:
            frames = np.empty((self.n_frames, *self.shape), np.float32)
        except (MemoryError, ValueError):
            cause = f"{self.n_frames} frames do not fit in memory"
            raise InputError(cause, "Stream them with batches()") from None
        done = 0
        for batch in self.batches():
            frames[done : done + len(batch)] = batch
            done += len(batch)
        return frames
