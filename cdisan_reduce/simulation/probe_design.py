"""A probe design: its maps, its verdict and its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..headers import record_step
from ..io.output import PathLike, atomic_path, check_outputs
from ..io.products import product_hdus, write_hdus

# What Nishikawa (2022) accepts.
LEAST_AMPLITUDE = 0.74
ARGUMENT_TOLERANCE = 3.5  # degrees

_LIT = 0.1  # of the amplitude asked for; fainter probes add a hundredth of the light
_LARGEST_THETA = 80  # degrees; the reducer's solution diverges at 90


@dataclass(frozen=True, kw_only=True, eq=False)
class ProbeDesign:
    """The mirror's shapes, and what they do in the focal plane. Made by `design_probes`.

    Attributes
    ----------
    phases : ndarray
        Wave-front phase in radians for the states 1+, 1-, 2+, 2- and so on, on the pupil's pixels.
    fields : ndarray
        The complex field that each state adds, on the detector's pixels; its squared modulus is
        a contrast. It is zero more than 5 lambda/D beyond the target region.
    evaluated : ndarray of bool
        The detector pixels 1 lambda/D or more inside the target region.
    contrast : float
        The intensity that was asked for.
    offset : tuple of float
        Where the shapes are centred, in diameters from the pupil's centre.
    amplitude_range, argument_range, phase_range : tuple of float
        The extremes of `amplitude` and `argument` over the evaluated region, at two points per
        lambda/D whatever the detector, and those of the ``+`` phases within the pupil.
    probe_phases : tuple of float
        The phases that were asked for, in degrees.
    argument_error : float
        The most degrees by which the angle between two probes differs from that asked for.
    options : dict
        The arguments of the design, for the files' headers.
    """

    phases: NDArray[np.float64]
    fields: NDArray[np.complex128]
    evaluated: NDArray[np.bool_]
    contrast: float
    offset: tuple[float, float]
    amplitude_range: tuple[float, float]
    argument_range: tuple[float, float]
    phase_range: tuple[float, float]
    probe_phases: tuple[float, ...]
    argument_error: float
    options: dict[str, Any]

    @property
    def amplitude(self) -> NDArray[np.float64]:
        """The amplitude of the ``+`` fields over that asked for, with shape (pairs, ny, nx)."""
        return np.abs(self.fields[::2]) / np.sqrt(self.contrast)

    @property
    def argument(self) -> NDArray[np.float64]:
        """The angle between the fields 1+ and 2+, from 0 to 180 degrees."""
        return angle_between(self.fields[0], self.fields[2])

    @property
    def theta(self) -> NDArray[np.float64]:
        """The map for `theta` in `reduce`, in degrees; the wanted value where the probes are faint.

        The reducer sees a probe only through the difference of its ``+`` and ``-`` fields, so
        this is the angle between the two differences, less 90 degrees.
        """
        return np.clip(self.phase_maps[1] - 90, -_LARGEST_THETA, _LARGEST_THETA)

    @property
    def phase_maps(self) -> NDArray[np.float64]:
        """The maps for `probe_phases` in `reduce`, in degrees, with shape (pairs, ny, nx).

        They count from the first probe, towards the second. Where a probe is too faint to use,
        they hold the phases that were asked for.
        """
        odd = (self.fields[::2] - self.fields[1::2]) / 2
        asked = np.radians(np.array(self.probe_phases) - self.probe_phases[0])[:, None, None]
        turns = np.angle(odd * odd[0].conj())
        # Across the star the probes turn the other way round, which no intensity can show.
        turns *= np.where((np.sin(turns) * np.sin(asked)).sum(axis=0) < 0, -1, 1)
        lit = np.abs(odd).min(axis=0) > _LIT * np.sqrt(self.contrast)
        return np.degrees(asked + np.where(lit, np.angle(np.exp(1j * (turns - asked))), 0))

    @property
    def notes(self) -> tuple[str, ...]:
        """In plain words, each of the paper's criteria that the design fails."""
        notes = []
        # Rounded as in the paper's table, from which the criteria come.
        if (least := round(self.amplitude_range[0], 2)) < LEAST_AMPLITUDE:
            notes.append(
                f"The amplitude falls to {least:.2f} of that asked for; the paper accepts "
                f"{LEAST_AMPLITUDE}."
            )
        if (error := round(self.argument_error, 1)) > ARGUMENT_TOLERANCE:
            wanted = "perpendicular" if self.probe_phases == (0, 90) else "their phases"
            notes.append(
                f"The probes are up to {error:.1f} degrees from {wanted}; the paper accepts "
                f"{ARGUMENT_TOLERANCE}."
            )
        return tuple(notes)

    @property
    def passed(self) -> bool:
        """Whether the design meets the paper's criteria on amplitude and argument."""
        return not self.notes

    def write(self, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write the phase maps, the focal-plane maps and a picture.

        Parameters
        ----------
        folder : path-like
            Gets ``phase_1p.fits``, ``phase_1m.fits``, and so on for each pair,
            ``amplitude.fits``, ``argument.fits``, ``probe_phases.fits``, ``probes.png`` and, for
            two pairs, ``theta.fits``.
        overwrite : bool
            Whether existing files may be replaced.

        Returns
        -------
        list of pathlib.Path
            The files written.
        """
        header = fits.Header()
        header["CONTRAST"] = (self.contrast, "intensity asked of the probes")
        header["VERDICT"] = ("pass" if self.passed else "fail", "against Nishikawa (2022)")
        for name, what, (low, high) in (
            ("AMP", "amplitude over that asked for", self.amplitude_range),
            ("ARG", "[deg] angle between the probes", self.argument_range),
            ("PHASE", "[rad] phase of the + states", self.phase_range),
        ):
            header[f"{name}MIN"], header[f"{name}MAX"] = (low, what), (high, what)
        record_step(header, "probes", **self.options)

        def product(image: NDArray, unit: str, kind: str, **more: NDArray) -> fits.HDUList:
            meta = fits.Header([("CDISPROD", kind), *header.copy().cards])
            return product_hdus(CCDData(image, unit=unit, meta=meta), more)

        files = {}
        for index, phase in enumerate(self.phases):
            pair, sign = index // 2 + 1, index % 2
            files[name := f"phase_{pair}{'pm'[sign]}"] = product(phase, "rad", "phase")[:1]
            files[name][0].header["PROBE"] = (f"{pair}{'+-'[sign]}", "state of the mirror")
        first, *others = self.amplitude
        later = {f"PROBE{pair}": image for pair, image in enumerate(others, 2)}
        files["amplitude"] = product(first, "", "amplitude", **later, REGION=self.evaluated)
        files["argument"] = product(self.argument, "deg", "argument", REGION=self.evaluated)
        files["probe_phases"] = product(self.phase_maps, "deg", "probe_phases")[:1]
        if len(self.probe_phases) == 2:
            files["theta"] = product(self.theta, "deg", "theta", REGION=self.evaluated)

        paths = [*(Path(folder, f"{name}.fits") for name in files), Path(folder, "probes.png")]
        check_outputs(paths, inputs=[self.options["pupil"]], overwrite=overwrite)
        with atomic_path(paths[-1]) as partial:
            _figure(self).savefig(partial)
            for path, hdus in zip(paths, files.values(), strict=False):
                write_hdus(hdus, path)
        return paths


def angle_between(first: NDArray, second: NDArray) -> NDArray[np.float64]:
    """Return the angle between two complex fields, from 0 to 180 degrees."""
    return np.abs(np.angle(second * first.conj(), deg=True))


def _figure(design: ProbeDesign) -> Figure:
    """Draw the first two shapes, and on the detector the amplitude, the argument and theta."""
    figure = Figure(figsize=(10, 5.6), dpi=90, layout="constrained")
    axes = figure.subplots(2, 3)
    apart = design.probe_phases[1] - design.probe_phases[0]
    stroke = max(np.abs(design.phase_range))
    hidden = np.where(design.evaluated, 1, np.nan)
    amplitude = {"cmap": "viridis", "vmin": 0, "vmax": 1.2}
    panels = (
        ("Phase of 1+ (rad)", design.phases[0], _either_side(0, stroke)),
        ("Amplitude of 1+ / asked for", design.amplitude[0], amplitude),
        ("Angle from 1+ to 2+ (deg)", design.argument * hidden, _either_side(abs(apart), 5)),
        ("Phase of 2+ (rad)", design.phases[2], _either_side(0, stroke)),
        ("Amplitude of 2+ / asked for", design.amplitude[1], amplitude),
        ("Phase 2 for the reducer (deg)", design.phase_maps[1] * hidden, _either_side(apart, 5)),
    )
    rows, columns = np.nonzero(design.amplitude[0])
    for index, (ax, (title, image, colours)) in enumerate(zip(axes.flat, panels, strict=True)):
        figure.colorbar(ax.imshow(image, origin="lower", **colours), ax=ax)
        on_detector = index % 3 > 0
        ax.set(title=title, xlabel="detector pixel" if on_detector else "pupil pixel")
        if on_detector:
            ax.set(xlim=(columns.min() - 0.5, columns.max() + 0.5), facecolor="0.8")
            ax.set(ylim=(rows.min() - 0.5, rows.max() + 0.5))
    verdict = "meets" if design.passed else "fails"
    figure.suptitle(f"Probes of contrast {design.contrast:g}: {verdict} the paper's criteria")
    return figure


def _either_side(middle: float, span: float) -> dict:
    return {"cmap": "RdBu_r", "vmin": middle - span, "vmax": middle + span}
