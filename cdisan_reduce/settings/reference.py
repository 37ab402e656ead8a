"""What the schema says about itself: the template, the reference page and keyword docstrings.

``python -m cdisan_reduce.settings.reference`` prints the page.
"""

from collections.abc import Callable, Iterable
from inspect import cleandoc
from typing import TypeVar

from .config import FORMAT_VERSION, SECTIONS, as_toml
from .schema import OPTIONS

Documented = TypeVar("Documented")

_PURPOSES = {
    "reduce": "How each recording is reduced. File names are relative to the configuration file.",
    "run": "Where the work runs. These change results only by rounding.",
    "night": "What `cdisan night` does besides.",
    "cards": "Your observatory's card names, on top of its preset's. A list is tried in order.",
}
_TARGETS = """


# Keys of [reduce], and those of the search, can be set for one target, or for it in one filter:
#   [targets."HD 1160"]
#   center = [61.5, 66.0]
#   [targets."HD 1160".filters.H]
#   psf = "hd1160_h.fits"
"""


def template() -> str:
    """Return a configuration in which every key is explained and commented out."""
    lines = [
        "# Settings for `cdisan reduce` and `cdisan night`: pass this file with --config.",
        "# Flags override it. Remove the # before a key to set it.",
        f"format_version = {FORMAT_VERSION}",
    ]
    for section, options in SECTIONS.items():
        lines += ["", "", f"# {_PURPOSES[section]}", f"[{section}]"]
        for name, each in options.items():
            lead, shown = (
                ("", each.default) if each.example is None else (" Example:", each.example)
            )
            lines += ["", f"# {each.meaning}{lead}", f"# {name} = {as_toml(shown)}"]
    return "\n".join(lines) + _TARGETS


def reference_page() -> str:
    """Return the manual's page of all options."""
    lines = [
        "# Options",
        "",
        "Each is a key of the [configuration file](configuration.md). Outside `[cards]` it is",
        "also a keyword in Python and a flag, as `psf_peak` is `--psf-peak`.",
    ]
    for section, options in SECTIONS.items():
        lines += ["", f"## `[{section}]`", "", _PURPOSES[section], ""]
        lines += ["| Key | Meaning | Default | Example |", "|---|---|---|---|"]
        for name, each in options.items():
            shown = (
                "" if v in (None, {}) else f"`{as_toml(v)}`" for v in (each.default, each.example)
            )
            lines.append(f"| `{name}` | {each.meaning} | {' | '.join(shown)} |")
    return "\n".join(lines) + "\n"


def with_keywords(names: Iterable[str]) -> Callable[[Documented], Documented]:
    """Return a decorator that describes some options at ``{keywords}`` in a docstring."""
    lines = []
    for name in names:
        kind, meaning, default = OPTIONS[name][1:4]
        wanted = kind.wanted.replace(" in quotes", "") + (", or data" if kind.in_memory else "")
        lines += [f"{name} : {wanted}, default {default!r}", f"    {meaning}"]

    def fill(item: Documented) -> Documented:
        item.__doc__ = cleandoc(item.__doc__ or "").replace("{keywords}", "\n".join(lines))
        return item

    return fill


if __name__ == "__main__":
    print(reference_page(), end="")
