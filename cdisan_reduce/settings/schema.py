"""Every option, once.

An entry of `Settings` is a keyword of `reduce`, `Reducer` and `reduce_night`, a flag of their
commands, a key of the configuration file and of its saved copy, a row of the reference page, and a
part of the keys under which finished work is kept.
"""

import difflib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Self

from ..bands import Band
from ..errors import InputError
from ..instrument.cameras import announce, changed_fields, laid_over, load_preset, recognised
from ..io.card_names import KINDS, Cards, Names, Rules
from ..io.cards import Header
from ..tags import parse_tag
from . import kinds
from .kinds import EachBand, Kind
from .targets import Target, covering, observed_in

Data = Any  # A path, several, or their content: an array, Quantity or CCDData.
Level = Any  # A float in the unit of the frames, or a Quantity.

# The groups of options, in the order of the work, and the section of the file that holds each.
GROUPS = {
    "frames": "reduce",
    "bands": "reduce",
    "calibration": "reduce",
    "estimators": "reduce",
    "planets": "reduce",
    "sky": "reduce",
    "rotation": "reduce",
    "workers": "run",
    "search": "night",
    "night": "night",
}
REDUCING = tuple(group for group, section in GROUPS.items() if section == "reduce")


class Option(NamedTuple):
    """One option. Without a default, the template shows its `example`."""

    group: str
    kind: Kind
    meaning: str
    default: Any = None
    example: Any = None


def option(
    group: str, kind: Kind, meaning: str, default: Any = None, *, example: Any = None
) -> Any:
    """Declare a field of `Settings`."""
    return field(
        default=default, metadata={"option": Option(group, kind, meaning, default, example)}
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """Checked options, with absolute paths and numbers in the units that their meanings state.

    Make them with `Settings.updated` or `settings.config.load_settings`, which do the checking.
    """

    # fmt: off
    instrument: str | None = option(
        "frames", kinds.TEXT,
        "The camera's preset. By default the headers choose it; generic is none.",
        example="vampires")
    sequence: str | list[str] | None = option(
        "frames", kinds.SEQUENCE, "The tags of one cycle, for untagged frames.",
        example="0,1-,1+,2-,2+")
    start: int | None = option(
        "frames", kinds.whole(0, "K"), "The first frame's place in the cycle, counted from 0.",
        example=0)
    exposures: list[float] | None = option(
        "frames", kinds.EXPOSURES,
        "The seconds of unprobed and of probed frames, or of each tag, in place of recorded ones.",
        example=[2.0, 0.5])

    window: str | list[str] | None = option(
        "bands", kinds.WINDOWS,
        "The pixels to reduce, from 0 and without X1 and Y1. Several windows are several bands.",
        example="0:64,16:48")
    band_axis: int | None = option(
        "bands", kinds.whole(0),
        "The cubes' axis of bands in NumPy's order. By default the WCS tells, or else it is 1.",
        example=0)

    dark: Data = option(
        "calibration", kinds.FILES, "A master dark, or raw darks: files, folders or patterns.",
        example="dark.fits")
    flat: Data = option("calibration", kinds.FILES, "A flat field.", example="flat.fits")
    bad_pixels: Data = option(
        "calibration", kinds.FILES, "An image that is not zero at bad pixels.", example="bad.fits")
    psf: Data = option(
        "calibration", kinds.FILES, "The unocculted star, whose peak puts results in contrast.",
        example="psf.fits")
    center_frames: Data = option(
        "calibration", kinds.FILES, "Frames with four satellite spots, which locate the star.",
        example="waffle.fits")
    neutral_density: float | None = option(
        "calibration", kinds.DENSITY,
        "The optical density by which the PSF is dimmed more than the frames. It overrides cards.",
        example=2.0)
    psf_peak: Level = option(
        "calibration", kinds.each_band(kinds.LEVEL),
        "That peak in one frame, without the dark. It overrides the PSFPEAK card and the PSF.",
        example=3.1e6)
    gain: Level = option(
        "calibration", kinds.LEVEL, "Electrons for each count, for the photon limit.", example=2.0)
    saturation: Level = option(
        "calibration", kinds.LEVEL, "The raw level from which a pixel is saturated.", example=6e4)
    nonlinearity: Data = option(
        "calibration", kinds.CURVE, "The polynomial or table that makes recorded values linear.",
        example=[0, 1, 2e-6])
    nonlinearity_bias: float | None = option(
        "calibration", kinds.COUNTS, "The recorded level that it counts from.", example=1000.0)
    em_gain: float | None = option(
        "calibration", kinds.POSITIVE, "The EM gain for its table, in files that state none.",
        example=1140.0)
    match_calibrations: bool = option(
        "calibration", kinds.FLAG, "Whether a calibration's cards must agree with the frames'.",
        True)

    theta: Data = option(
        "estimators", kinds.ANGLES, "The degrees between the probes less 90, as a number or a map.",
        example=4.0)
    probe_phases: Data = option(
        "estimators", kinds.PHASES,
        "Each probe's phase in degrees, or a cube of maps. By default N are 180/N apart.",
        example=[0.0, 50.0, 110.0])
    probe_steps: int | None = option(
        "estimators", kinds.whole(0),
        "The sets between changes of the probes; 0 for none. By default cards or the frames tell.",
        example=4)
    step_images: bool = option(
        "estimators", kinds.FLAG, "Whether to keep each step's field and images too.", False)
    allow_unprobed: bool = option(
        "estimators", kinds.FLAG, "Whether to write images in which every pixel is masked.", False)
    region: Data = option(
        "estimators", kinds.FILE, "An image that is not zero in the dark hole. The rest is masked.",
        example="dark_hole.fits")
    bandwidth: float | None = option(
        "estimators", kinds.BANDWIDTH,
        "The band's full width over its wavelength. By default it is measured, if speckles move.",
        example=0.1)
    pixel_width: float | None = option(
        "estimators", kinds.PIXEL_WIDTH,
        "The width over which a pixel collects light: 1 for a camera, 0 for point samples.",
        example=1.0)
    corrected: bool = option(
        "estimators", kinds.FLAG, "Whether to make ip_corrected. The pass is faster without.", True)
    screening: bool = option(
        "estimators", kinds.FLAG, "Whether to look for cosmic rays, bad sets and a wrong phase.",
        True)

    planets: Any = option(
        "planets", kinds.PLANETS, "Artificial planets to add to the frames as they are read.",
        example=[[80.5, 64.0, 1e-6]])
    planet_psf: Data = option(
        "planets", replace(kinds.FILES, words=("airy", "gaussian")),
        "Their shape: an image, airy or gaussian. By default it is the PSF, or else airy.",
        example="gaussian")
    planet_noise: bool = option("planets", kinds.FLAG, "Whether they get photon noise.", False)
    seed: int = option("planets", kinds.whole(0), "The seed of their photon noise.", 0)

    center: tuple[float, float] | None = option(
        "sky", kinds.each_band(kinds.PIXEL), "The star's pixel in the frame, counted from 0.",
        example=[63.5, 63.5])
    fwhm: Level = option(
        "sky",
        kinds.each_band(kinds.positive("pixels, or an angle", "PIXELS", "pix", kept_unit="arcsec")),
        "The PSF's width, in pixels or as an angle. It overrides the PSF and the FWHM card.",
        example=3.0)
    plate_scale: float | None = option(
        "sky", kinds.each_band(kinds.positive("arcseconds", "ARCSEC", "arcsec", "arcsec/pix")),
        "Arcseconds in a pixel, for frames without a WCS.", example=0.0059)
    pointing: Any = option(
        "sky", kinds.POINTING, "The star's RA and Dec, in degrees or as hh:mm:ss,dd:mm:ss.",
        example=[86.82, -51.07])

    derotate: bool | None = option(
        "rotation", kinds.FLAG,
        "Whether the field turns in the frames, so that the images must be turned north up.",
        example=True)
    angles: Data = option(
        "rotation", kinds.ANGLES, "The parallactic angle of each frame, in place of recorded ones.",
        example="angles.txt")
    angle_offset: float | None = option(
        "rotation", kinds.DEGREES,
        "The camera's offset from north, in degrees added to each angle. It overrides the preset.",
        example=102.6)
    mirrored: str | None = option(
        "rotation", kinds.choice("x", "y", "none"),
        "The axis of the frames that runs backwards: x, y or none. It overrides the preset's.",
        example="y")
    site: Any = option(
        "rotation", kinds.SITE, "Degrees east and north, to work the angles out from the times.",
        example=[-155.48, 19.83])
    block_angle: float | None = option(
        "rotation", kinds.positive("degrees", "DEG", "deg"),
        "The most degrees of rotation in one block. By default, a quarter FWHM at the edge.",
        example=0.5)
    block_cube: bool = option(
        "rotation", kinds.FLAG, "Whether to write blocks.fits and block_angles.fits too.", False)
    pad: bool = option(
        "rotation", kinds.FLAG, "Whether to enlarge derotated images to hold every pixel.", False)
    drift: bool = option(
        "rotation", kinds.FLAG, "Whether to take the star's drift out of the blocks.", True)
    adi: str | None = option(
        "rotation", kinds.choice("median", "pca"),
        "How to take what stays fixed in the pupil out of the blocks, for adi.fits: median or pca.",
        example="pca")
    modes: int | None = option(
        "rotation", kinds.whole(1), "The principal components that PCA takes. By default, one.",
        example=3)

    workers: int = option("workers", kinds.whole(1), "The processes to use on this machine.", 1)
    scheduler: str | None = option(
        "workers", replace(kinds.TEXT, metavar="ADDRESS"),
        "The address of a Dask scheduler, whose workers then read the frames.",
        example="tcp://127.0.0.1:8786")
    worker_wait: float = option(
        "workers", kinds.SECONDS, "The seconds to wait while that scheduler has no worker.", 600.0)
    threads: int | None = option(
        "workers", kinds.whole(1), "The threads in each process. By default they share the cores.",
        example=4)

    debias: str = option(
        "search", kinds.choice("auto", "median", "poly", "mesh", "radial", "none"),
        "The smooth surface to remove: auto, median, poly, mesh, radial or none.", "auto")
    test: str = option(
        "search", kinds.choice("matched", "ring"),
        "What measures the noise: the whole region (matched), or each ring (ring).", "matched")
    sigma: float = option(
        "search", kinds.POSITIVE, "The significance of candidates and limits.", 5.0)

    combine: bool = option(
        "night", kinds.FLAG, "Whether to combine the nights of each target.", True)
    night_gap: float = option(
        "night", kinds.positive("hours", "HOURS", "h"), "Hours without a file that end a night.",
        8.0)
    poll: float = option(
        "night", kinds.SECONDS, "When watching, the seconds between looks at the folder.", 2.0)
    settle: float = option(
        "night", kinds.PAUSE, "When watching, the seconds that a file must stay unchanged.", 2.0)
    idle: float | None = option(
        "night", kinds.SECONDS, "When watching, stop after these seconds of quiet.", example=3600.0)
    # fmt: on

    cards: Mapping[str, Any] | None = None  # The fields of `Cards` that the user set.
    targets: tuple[Target, ...] = ()  # Options that hold for some targets only.
    card_first: bool = False  # Whether `psf` is not the user's choice of the star's peak.
    file: Path | None = None  # The configuration file.

    def updated(self, **keywords: Any) -> Self:
        """Return a copy with some options replaced. None changes nothing, like an absent flag."""
        given = {name: item for name, item in keywords.items() if item is not None}
        cards = given.pop("cards", None)
        for name in keywords.keys() - {"cards", *OPTIONS}:
            raise UnknownOptionError(name, OPTIONS)
        changes: dict[str, Any] = {}
        if cards is not None:
            changes["cards"] = {k: v for k, v in vars(cards).items() if v or k != "preset"}
        # These would otherwise outrank what the user has just asked for.
        if "psf" in given:
            changes["psf_peak"] = None
        if given.keys() & {"theta", "probe_phases"}:
            changes |= {"theta": None, "probe_phases": None}
        if "workers" in given:
            changes["scheduler"] = None
        changes |= {name: OPTIONS[name].kind.checked(name, item) for name, item in given.items()}
        return replace(self, **changes)

    def own_options(self, target: str, band: str) -> dict[str, Any]:
        """Return the options that hold only for a target and filter, as the headers name them."""
        own: dict[str, Any] = {}
        for each in covering(self.targets, target, band):
            own |= ({"psf_peak": None} if "psf" in each.options else {}) | dict(each.options)
        return own

    def for_target(self, target: str, band: str) -> Self:
        """Return the settings of one target and filter, which know nothing of the others."""
        return replace(self, targets=(), **self.own_options(target, band)) if self.targets else self

    def for_band(self, band: Band) -> Self:
        """Return the settings with one band's own values."""
        lists = {
            name: item for name in OPTIONS if isinstance(item := getattr(self, name), EachBand)
        }
        for name, values in lists.items():
            if len(values) != band.count:
                raise InputError(
                    f"`{name}` has {len(values)} values for {band.count} band(s)",
                    "Give one, or one for each band in the order that `cdisan inspect` shows",
                )
        return replace(self, **{name: values[band.index] for name, values in lists.items()})

    @property
    def asks_rotation(self) -> bool:
        """Whether the options call for derotation, whatever the recording says."""
        if self.derotate is not None:
            return self.derotate
        return self.block_cube or self.angles is not None or self.site is not None

    @cached_property
    def card_names(self) -> Cards:
        """The card names in force: the instrument's or the default ones, with `cards` on top."""
        base = load_preset(self.instrument) if self.instrument else Cards()
        return laid_over(base, self.cards or {})

    def with_preset(self, name: str) -> Self:
        """Return the settings with this preset under their own cards, unless they have one."""
        if self.card_names.preset or not name:
            return self
        return replace(self, instrument=name, cards=changed_fields(self.card_names))

    def for_headers(self, headers: Iterable[Header]) -> Self:
        """Return the settings for some frames, with the preset and target that headers name."""
        if self.card_names.preset and not self.targets:
            return self
        headers, settings = list(headers), self
        if not self.card_names.preset and (name := recognised(headers)):
            announce(name)
            settings = self.with_preset(name)
        names = observed_in(headers, settings.card_names, self.targets)
        return settings.for_target(*names) if names else settings

    def paths(self, name: str) -> list[str]:
        """List the files, folders and patterns that an option names."""
        given = getattr(self, name) if OPTIONS[name].kind.is_path else None
        items = given if isinstance(given, list) else [given]
        return [item for item in items if isinstance(item, str) and os.path.isabs(item)]

    def _files_of(self, names: Iterable[str]) -> Iterator[Path]:
        for name, item in ((each, item) for each in names for item in self.paths(each)):
            if os.path.isfile(item):
                yield Path(item)
                continue
            from ..instrument.stacks import files_of  # It loads Astropy, which --help must not.

            with suppress(InputError):  # Whoever reads the option says what is wrong with it.
                yield from files_of(item, name, self.card_names)

    @property
    def files(self) -> list[Path]:
        """The files that the settings name or came from. They are never frames, nor overwritten."""
        alone = (replace(self, **each.options)._files_of(each.options) for each in self.targets)
        return [*filter(None, [self.file]), *self._files_of(OPTIONS), *chain(*alone)]

    def fingerprint(self, *groups: str) -> list[object]:
        """Describe some groups of options, and the files that they name, for a cache key."""
        names = options_of(*groups)
        stamps = [(p, p.stat().st_size, p.stat().st_mtime_ns) for p in self._files_of(names)]
        return [*(getattr(self, name) for name in names), stamps, self.card_names]

    def fingerprint_of_sums(self) -> list[object]:
        """Describe what the moments depend on. Planets bring in the sky, which places them."""
        placed = self.planets is not None
        return self.fingerprint(*(g for g in REDUCING if placed or g not in ("sky", "rotation")))


class UnknownOptionError(InputError, TypeError):
    """A misspelt option. In Python it is also a `TypeError`, like any unknown keyword."""

    def __init__(
        self,
        name: str,
        known: Iterable[str],
        path: Path | None = None,
        homes: Mapping[str, str] | None = None,
    ):
        remedy = "`cdisan config` lists every option"
        for close in difflib.get_close_matches(name.lower()[:40], list(known), n=1):
            under = f" under [{homes[close]}]" if homes and close in homes else ""
            remedy = f"Did you mean '{close}'{under}? {remedy}"
        super().__init__(f"{name[:40]!r} is not a setting here", remedy, path)


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Settings) if f.metadata}


def options_of(*groups: str) -> list[str]:
    """List the names of the options in some groups."""
    return [name for name, each in OPTIONS.items() if each.group in groups]


# The files are sorted by their cards before any target is known, so the preset is the night's.
OF_A_TARGET = [name for name in options_of(*REDUCING, "search") if name != "instrument"]

INJECTING = [
    *options_of("frames", "calibration", "planets", "sky"),
    "angles",
    "angle_offset",
    "mirrored",
    "site",
]


def _check_spellings(table: Mapping[str, str]) -> None:
    for word in table.values():
        if word.strip().lower() not in ("a", "b"):
            parse_tag(word)


_CARD_KINDS = {
    Names: Kind("a card name in quotes, or a list of them", str | list[kinds.Text]),
    float: kinds.POSITIVE,
    float | None: kinds.POSITIVE,
    bool: kinds.FLAG,
    str: kinds.TEXT,
    str | None: kinds.TEXT,
    int: kinds.whole(0),
    Rules: Kind("tables under [[cards.rules]]", list[dict[str, Any]]),
    "spellings": Kind(
        "a table of your words and their tags", dict[str, str], check=_check_spellings
    ),
    "kinds": Kind(
        f"a table of your words and one of {', '.join(KINDS)}",
        dict[str, kinds.choice(*KINDS).type],  # type: ignore[misc]
    ),
}
CARDS: dict[str, Option] = {
    item.name: Option(
        "cards",
        _CARD_KINDS.get(item.name) or _CARD_KINDS.get(item.type) or Kind("a table", item.type),
        item.metadata["meaning"],
        kinds.plain(getattr(Cards(), item.name)),
        item.metadata.get("example"),
    )
    for item in fields(Cards)
    if item.name != "preset"
}
