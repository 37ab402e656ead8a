"""Reading and saving the configuration file that all entry points share."""

import logging
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import InputError, about
from ..io.output import PathLike, check_outputs, write_text
from ..io.text import read_text
from .kinds import plain
from .schema import CARDS, GROUPS, OF_A_TARGET, OPTIONS, Option, Settings, UnknownOptionError
from .targets import Target

log = logging.getLogger(__name__)

# Version 2 only adds keys, so a file of version 1 needs no migration.
FORMAT_VERSION = 2
SAVED_NAME = "config.toml"

_SIGNATURE = "# As used by cdisan_reduce"
_MOST_CHARACTERS = 2**20  # A longer file is data that was given by mistake.

SECTIONS: dict[str, dict[str, Option]] = {
    section: {name: each for name, each in OPTIONS.items() if GROUPS[each.group] == section}
    for section in GROUPS.values()
} | {"cards": CARDS}


def _canonical(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _read_section(section: str, table: Any, found: dict[str, Any], path: Path) -> None:
    """Check the keys of one section, and put their values into `found`."""
    if not isinstance(table, dict):
        raise InputError(f"{section} is a section", f"Write [{section}] above its keys", path)
    for written, item in table.items():
        if (name := _canonical(written)) not in SECTIONS[section]:
            homes = {
                n: s for s in reversed(SECTIONS) for n in SECTIONS[s].keys() - SECTIONS[section]
            }
            raise UnknownOptionError(written, [*SECTIONS[section], *homes], path, homes)
        if name in found:
            raise InputError(f"{name} is set twice", "Keep one", path)
        found[name] = SECTIONS[section][name].kind.checked(name, item, path)


def _tables(given: Any, what: str, title: str, path: Path | None) -> list[tuple[str, Mapping]]:
    """Return the named tables of a section that holds nothing else."""
    if isinstance(given, Mapping) and all(
        isinstance(name, str) and isinstance(table, Mapping) for name, table in given.items()
    ):
        return list(given.items())
    remedy = f"Write [{title}] above the keys of each" if path else "Give a dict for each name"
    raise InputError(f"`{what}` must hold one table of options for each name", remedy, path)


def _read_target(name: str, band: str | None, table: Mapping, path: Path | None) -> list[Target]:
    """Check the options of one target, and those of its filters."""
    options: dict[str, Any] = {}
    found = [Target(name, band, options)]
    for written, item in table.items():
        if (key := _canonical(str(written))) == "filters" and band is None:
            for each in _tables(item, key, f"targets.{as_toml(name)}.filters.H", path):
                found += _read_target(name, *each, path)
        elif key in OPTIONS and key not in OF_A_TARGET:
            raise InputError(
                f"`{key}` cannot differ between targets, as it does for {found[0]}",
                f"Set it under [{GROUPS[OPTIONS[key].group]}]",
                path,
            )
        elif key not in OF_A_TARGET:
            raise UnknownOptionError(str(written), [*OF_A_TARGET, "filters"], path)
        elif key in options:
            raise InputError(f"{key} is set twice for {found[0]}", "Keep one", path)
        elif item is not None:
            try:
                options[key] = OPTIONS[key].kind.checked(key, item, path)
            except InputError as error:
                raise InputError(f"for {found[0]}, {error.cause}", error.remedy, path) from None
    return found


def _read_targets(given: Any, path: Path | None) -> tuple[Target, ...]:
    found: dict[object, Target] = {}
    for name, table in _tables(given, "targets", 'targets."NAME"', path):
        for each in (each for each in _read_target(name, None, table, path) if each.options):
            if (first := found.setdefault(each.key, each)) is not each:
                raise InputError(f"{first} and {each} are one target", "Join their keys", path)
    return tuple(found.values())


def _overridden(targets: Iterable[Target], keywords: Mapping[str, Any]) -> tuple[Target, ...]:
    """Drop what a file sets for its targets where a keyword, which outranks the file, sets it."""
    given = {name for name, item in keywords.items() if item is not None}
    given |= {"psf_peak"} if "psf" in given else set()
    kept = []
    for each in targets:
        for name in sorted(given & each.options.keys()):
            log.warning("The file's `%s` for %s is overridden for this run.", name, each)
        if options := {name: item for name, item in each.options.items() if name not in given}:
            kept.append(each._replace(options=options))
    return tuple(kept)


def parse_settings(text: str, path: Path) -> Settings:
    """Check the text of the configuration file at `path`."""
    if len(text) > _MOST_CHARACTERS:
        raise InputError("too long for a configuration", "Check that it is the right file", path)
    try:
        document = tomllib.loads(re.sub("(?<==)\xa0|\xa0(?==)", " ", text))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid TOML: {error}",
            "Put text in straight quotes, and start comments and titles with #",
            path,
        ) from None
    version = document.pop("format_version", FORMAT_VERSION)
    if type(version) is not int or version < 1:
        raise InputError(
            f"format_version is {version!r}", f"Give {FORMAT_VERSION}, without quotes", path
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"format_version is {version}, and this release reads up to {FORMAT_VERSION}",
            "Upgrade cdisan_reduce",
            path,
        )
    given: dict[str, Any] = {}
    cards: dict[str, Any] = {}
    for title, table in document.items():
        section = _canonical(title)
        if section == "targets":
            given["targets"] = (*given.get("targets", ()), *_read_targets(table, path))
            continue
        if section in OPTIONS:
            section, table = GROUPS[OPTIONS[section].group], {title: table}
        if section not in SECTIONS:
            raise UnknownOptionError(
                title, [*SECTIONS, "targets", "format_version", *OPTIONS], path
            )
        _read_section(section, table, cards if section == "cards" else given, path)
    settings = Settings(**given, cards=cards, file=path)
    with about(path):
        _ = settings.card_names
    return settings


def load_settings(
    config: PathLike | None = None, only: Iterable[str] | None = None, **keywords: Any
) -> Settings:
    """Check the options at the door of an entry point.

    Parameters
    ----------
    config : path-like, optional
        A configuration file.
    only : iterable of str, optional
        The keywords that this entry point takes, besides `cards`. By default it takes all, and
        `targets`.
    **keywords
        Options that override the file's.
    """
    known = [*([*OPTIONS, "targets"] if only is None else only), "cards"]
    for name in keywords.keys() - known:
        raise UnknownOptionError(name, known)
    stored = Settings() if config is None else parse_settings(read_text(config), Path(config))
    if (targets := keywords.pop("targets", None)) is not None:
        stored = replace(stored, targets=_read_targets(targets, None))
    elif stored.targets:
        stored = replace(stored, targets=_overridden(stored.targets, keywords))
    return stored.updated(**keywords)


def _storable(item: Any) -> Any:
    if isinstance(item, list):
        return [_storable(part) for part in item]
    if isinstance(item, Mapping):
        return {key: _storable(part) for key, part in item.items()}
    if hasattr(item, "to_value") and item.isscalar:
        return f"{item.value.item()!r} {item.unit}" if str(item.unit) else item.value.item()
    if not isinstance(item, str | int | float):
        raise InputError("data in memory cannot be saved in a configuration", "Give their file")
    return item


def as_toml(item: Any) -> str:
    """Write one value on one line."""
    import tomlkit

    line = tomlkit.array()
    line.append(_storable(plain(item)))
    return line.as_string()[1:-1]


def settings_text(settings: Settings) -> str:
    """Write every option that can change a result, with the defaults so that they cannot drift."""
    lines = [f"{_SIGNATURE} {__version__}.", f"format_version = {FORMAT_VERSION}"]
    for section, options in SECTIONS.items():
        values = (settings.cards or {}) if section == "cards" else vars(settings)
        # Where the work ran is shown but not set, so that the file also works on another machine.
        lead = "# " if section == "run" else ""
        given = (name for name in options if values.get(name) is not None)
        lines += ["", f"[{section}]", *(f"{lead}{n} = {as_toml(values[n])}" for n in given)]
    for name, band, own in settings.targets:
        title = as_toml(name) if band is None else f"{as_toml(name)}.filters.{as_toml(band)}"
        lines += ["", f"[targets.{title}]", *(f"{n} = {as_toml(v)}" for n, v in own.items())]
    return "\n".join(lines) + "\n"


def _saved_path(settings: Settings, folder: PathLike) -> Path | None:
    """Return where to save, which is never the source; None if that already says the same."""
    path, text = Path(folder) / SAVED_NAME, settings_text(settings)
    if settings.file is not None and path.exists() and path.samefile(settings.file):
        return None if read_text(path) == text else path.with_name("config-used.toml")
    return path


def check_saving(settings: Settings, folder: PathLike, *, overwrite: bool) -> None:
    """Refuse, before the work begins, to replace a configuration that a person wrote."""
    path = _saved_path(settings, folder)
    if path is not None and path.is_file() and not read_text(path).startswith(_SIGNATURE):
        check_outputs([path], overwrite=overwrite)


def save_settings(settings: Settings, folder: PathLike) -> None:
    """Save the settings beside the products."""
    if path := _saved_path(settings, folder):
        write_text(path, settings_text(settings))
