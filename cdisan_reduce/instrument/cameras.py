"""Camera presets. Each is one TOML file in the folder ``presets``."""

import re
import tomllib
from pathlib import Path

from ..errors import InputError
from ..io.cards import Cards

_PRESETS = Path(__file__).with_name("presets")


def preset_names() -> list[str]:
    """List the cameras that have a preset."""
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_preset(name: str) -> Cards:
    """Return the cards of a camera that has a preset; case and hyphens do not matter."""
    stem = re.sub(r"[-_ ]", "", name.lower())
    if stem not in preset_names():
        raise InputError(
            f"there is no preset for the instrument {name!r}",
            f"Choose from {', '.join(preset_names())}, or name its cards in the configuration",
        )
    return Cards(**tomllib.loads((_PRESETS / f"{stem}.toml").read_text("utf-8"))["cards"])
