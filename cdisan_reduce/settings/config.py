"""The configuration file that ``cdisan reduce`` and ``cdisan night`` share."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from .._version import __version__
from ..errors import InputError, about
from ..instrument.cameras import load_preset
from ..io.cards import Cards
from ..io.output import PathLike, check_outputs, write_text
from ..io.text import read_text
from .schema import ANGLE, SECTION_TITLES, SECTIONS, Setting

FORMAT_VERSION = 1
SAVED_NAME = "config.toml"

_SIGNATURE = "# As used by cdisan_reduce"
_MOST_CHARACTERS = 2**20
_HOMES = {key: name for name in ("reduce", "run", "night") for key in SECTIONS[name]}


@dataclass(frozen=True)
class Config:
    """Checked settings.

    Attributes
    ----------
    given : dict
        The keys that were set in ``[reduce]``, ``[run]`` and ``[night]``. Paths are absolute.
    card_names : dict
        The keys that were set in ``[cards]``.
    source : Path or None
        The file they came from.
    """

    given: dict[str, Any] = field(default_factory=dict)
    card_names: dict[str, Any] = field(default_factory=dict)
    source: Path | None = field(default=None, compare=False)

    def __getitem__(self, key: str) -> Any:
        """Return a key's value, or its default."""
        return self.given.get(key, SECTIONS[_HOMES[key]][key].default)

    def override(self, **flags: Any) -> Self:
        """Return a copy with some keys replaced. None changes nothing, as an absent flag."""
        given = dict(self.given)
        if flags.get("psf") is not None:
            given.pop("psf_peak", None)
        if flags.get("workers") is not None:
            given.pop("scheduler", None)
        for key, item in flags.items():
            if key not in _HOMES:
                raise _unknown(key, None, None)
            if item is not None:
                setting = SECTIONS[_HOMES[key]][key]
                given[key] = _checked(key, _plain(item), setting, Path.cwd(), None)
        return replace(self, given=given)

    def cards(self) -> Cards:
        """Return the instrument's cards, or the default ones, with ``[cards]`` on top."""
        base = load_preset(self["instrument"]) if self["instrument"] else Cards()
        tables: dict[str, Any] = {
            name: {**getattr(base, name), **self.card_names.get(name, {})}
            for name in ("spellings", "kinds")
        }
        return replace(base, **(self.card_names | tables))

    def keywords(self) -> dict[str, Any]:
        """Return the keyword arguments of `cdisan_reduce.reduce` that these settings give."""
        chosen = {key: self[key] for key in (*SECTIONS["reduce"], "threads")}
        for key in ("center", "pointing", "sequence"):
            if isinstance(chosen[key], list):
                chosen[key] = tuple(chosen[key])
        return {k: v for k, v in chosen.items() if v is not None} | {"cards": self.cards()}

    def paths(self, key: str) -> list[str]:
        """List the files that one key names."""
        item = self[key] if SECTIONS[_HOMES[key]][key].type.is_path else None
        return [name for name in (item if isinstance(item, list) else [item]) if type(name) is str]

    def files(self) -> list[str]:
        """List the files that the settings name, and the one they came from."""
        source = [] if self.source is None else [os.fspath(self.source)]
        return source + [name for key in self.given for name in self.paths(key)]

    def text(self) -> str:
        """Write the settings as TOML, with the defaults spelt out so that they cannot drift."""
        lines = [f"{_SIGNATURE} {__version__}.", f"format_version = {FORMAT_VERSION}"]
        cards = vars(self.cards())
        for name in ("reduce", "night", "cards"):
            lines += ["", f"[{name}]"]
            for key in SECTIONS[name]:
                item = cards[key] if name == "cards" else self[key]
                if item is not None and item != {}:
                    lines.append(f"{key} = {_toml(item)}")
        return "\n".join(lines) + "\n"

    def _saved_path(self, folder: PathLike) -> Path | None:
        """Return where to save, which is never the source; None if that already says the same."""
        path = Path(folder) / SAVED_NAME
        if self.source is not None and path.exists() and path.samefile(self.source):
            return None if read_text(path) == self.text() else path.with_name("config-used.toml")
        return path

    def check_saving(self, folder: PathLike, *, overwrite: bool) -> None:
        """Refuse, before the work begins, to replace a configuration that a person wrote."""
        path = self._saved_path(folder)
        if path is not None and path.is_file() and not read_text(path).startswith(_SIGNATURE):
            check_outputs([path], overwrite=overwrite)

    def save(self, folder: PathLike) -> None:
        """Save the settings beside the products."""
        if path := self._saved_path(folder):
            write_text(path, self.text())


def _plain(item: Any) -> Any:
    """Turn a flag's value into what TOML would have given."""
    if isinstance(item, list | tuple):
        return [_plain(part) for part in item]
    if isinstance(item, os.PathLike):
        return os.fspath(item)
    return item.item() if type(item).__module__ == "numpy" and item.ndim == 0 else item


def _toml(item: Any) -> str:
    if isinstance(item, bool):
        return str(item).lower()
    if isinstance(item, str):
        plain = (c if c.isprintable() and c not in '"\\' else _escaped(c) for c in item)
        return f'"{"".join(plain)}"'
    if isinstance(item, Mapping):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in item.items()) + " }"
    if isinstance(item, list | tuple):
        return f"[{', '.join(map(_toml, item))}]"
    return repr(item)


def _escaped(char: str) -> str:
    return "\\" + char if char in '"\\' else f"\\U{ord(char):08x}"


def _unknown(key: str, section: str | None, path: PathLike | None) -> InputError:
    homes = {name: home for home in reversed(SECTIONS) for name in SECTIONS[home]}
    homes |= dict.fromkeys(SECTIONS[section], section) if section else {}
    known = [*homes] if section or path is None else [*SECTIONS, "format_version", *homes]
    remedy = "`cdisan config` writes a template with every key"
    if close := difflib.get_close_matches(_canonical(key)[:40], known, n=1):
        home = homes.get(close[0])
        under = f" under [{home}]" if home and home != section and path else ""
        remedy = f"Did you mean '{close[0]}'{under}? {remedy}"
    place = f" in [{section}]" if section else ""
    return InputError(f"{key[:40]!r}{place} is not a setting", remedy, path)


def _canonical(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _checked(key: str, item: Any, setting: Setting, folder: Path, path: PathLike | None) -> Any:
    try:
        accepted = setting.type.accepts(item)
    except InputError as error:
        raise InputError(f"{key}: {error.cause}", error.remedy, path) from None
    if not accepted:
        raise InputError(f"{key} is {repr(item)[:60]}", f"Give {setting.type.wanted}", path)
    if not setting.type.is_path or isinstance(item, int | float):
        return item
    names = item if isinstance(item, list) else [item]
    if any(char < " " for name in names for char in name):
        raise InputError(
            f"{key} is {item!r}, which holds a control character",
            "Write a path that has backslashes in 'single quotes'",
            path,
        )
    if setting.type is ANGLE:
        with suppress(ValueError):
            return _checked(key, float(item), setting, folder, path)
    whole = [str(folder / os.path.expanduser(name)) for name in names]
    return whole if len(whole) > 1 else whole[0]


def parse_config(text: str, path: Path) -> Config:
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
        raise InputError(f"format_version is {version!r}", "Give 1, without quotes", path)
    if version > FORMAT_VERSION:
        raise InputError(
            f"format_version is {version!r}, and this release reads {FORMAT_VERSION}",
            "Upgrade cdisan_reduce",
            path,
        )
    given: dict[str, Any] = {}
    cards: dict[str, Any] = {}
    for title, table in document.items():
        section = _canonical(title)
        if section in _HOMES:
            section, table = _HOMES[section], {title: table}
        if section not in SECTIONS:
            raise _unknown(title, None, path)
        if not isinstance(table, dict):
            raise InputError(f"{title} is a section", f"Write [{section}] above its keys", path)
        store = cards if section == "cards" else given
        for written, item in table.items():
            if (key := _canonical(written)) not in SECTIONS[section]:
                raise _unknown(written, section, path)
            if key in store:
                raise InputError(f"{key} is set twice", "Keep one", path)
            store[key] = _checked(key, item, SECTIONS[section][key], path.absolute().parent, path)
    config = Config(given, cards, path)
    with about(path):
        config.cards()
    return config


def load_config(path: PathLike | None = None) -> Config:
    """Read a configuration file; without one, return the defaults."""
    return Config() if path is None else parse_config(read_text(path), Path(path))


def template() -> str:
    """Return a configuration in which every key is explained and commented out."""
    lines = [
        "# Settings for `cdisan reduce` and `cdisan night`: pass this file with --config.",
        "# Flags override it. Remove the # before a key to set it.",
        f"format_version = {FORMAT_VERSION}",
    ]
    for name, settings in SECTIONS.items():
        lines += ["", "", f"# {SECTION_TITLES[name]}", f"[{name}]"]
        for key, setting in settings.items():
            unset = setting.default is None
            shown = _toml(setting.example if unset else setting.default)
            lines += ["", f"# {setting.meaning}{' For example:' * unset}", f"# {key} = {shown}"]
    return "\n".join(lines) + "\n"
