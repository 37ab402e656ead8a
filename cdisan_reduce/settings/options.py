"""The options of a reduction, shared by the library, the command line and the configuration."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..instrument.cameras import load_preset
from ..io.cards import Cards


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The keywords of `cdisan_reduce.reduce`, which describes each."""

    sequence: Any = None
    start: int | None = None
    dark: Any = None
    flat: Any = None
    bad_pixels: Any = None
    psf: Any = None
    psf_peak: Any = None
    theta: Any = None
    gain: Any = None
    saturation: Any = None
    plate_scale: Any = None
    center: Any = None
    pointing: Any = None
    instrument: str | None = None
    cards: Cards | None = None
    corrected: bool = True
    screening: bool = True
    threads: int | None = None
    fwhm: Any = None
    derotate: bool | None = None
    angles: Any = None
    angle_offset: Any = None
    site: Any = None
    block_angle: Any = None
    block_cube: bool = False
    pad: bool = False
    planets: Any = None
    planet_psf: Any = None
    planet_noise: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("gain", "saturation", "threads", "fwhm", "block_angle"):
            given = getattr(self, name)
            if given is not None and not positive(getattr(given, "value", given)):
                raise InputError(f"{name} is {given}", "Give one positive number")
        if self.angle_offset is not None and not np.isfinite(self.angle_offset):
            raise InputError(f"angle_offset is {self.angle_offset}", "Give it in degrees")
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"the seed is {self.seed}", "Give a whole number, 0 or more")

    @property
    def asks_rotation(self) -> bool:
        """Whether the options call for derotation, whatever the recording says."""
        if self.derotate is not None:
            return self.derotate
        return self.block_cube or self.angles is not None or self.site is not None

    def check_without_files(self) -> None:
        """Refuse what only a recording in files can do."""
        if self.asks_rotation or self.planets is not None:
            raise InputError(
                "frames in memory can be neither derotated nor given planets here",
                "Use stack and add_planets of cdisan_reduce.finishing on the reduced images",
            )

    @property
    def files(self) -> list[str | os.PathLike[str]]:
        """The files that the options name. They are not science frames, and never overwritten."""
        values = (v if isinstance(v, list | tuple) else [v] for v in vars(self).values())
        named = (item for value in values for item in value if isinstance(item, str | os.PathLike))
        return [path for path in named if os.path.isfile(path)]

    @property
    def card_names(self) -> Cards:
        """The card names in force: `cards`, else those of `instrument`, else the defaults."""
        return self.cards or (load_preset(self.instrument) if self.instrument else Cards())


def positive(number: Any) -> bool:
    """Tell whether something is one finite number above zero."""
    return np.ndim(number) == 0 and not isinstance(number, str) and bool(0 < number < np.inf)
