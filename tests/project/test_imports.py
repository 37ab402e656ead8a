"""Imports run one way: between rooms, and between modules."""

import ast
import graphlib
from pathlib import Path

import cdisan_reduce

PACKAGE = Path(cdisan_reduce.__file__).parent
# A room may import only from those before it. The first holds the top-level modules.
ROOMS = (
    "", "io", "instrument", "settings", "sources", "moments", "estimators", "products",
    "finishing", "simulation", "engine", "api", "night", "reproduction", "cli",
)  # fmt: skip
KNOWS_NOTHING_OF = {
    "moments": {"sources", "settings", "instrument"},
    "estimators": {"sources", "settings", "io"},
    "finishing": {"sources", "moments", "estimators"},
    "simulation": {"moments", "estimators"},
}


def imports():
    """Map each module to those of the package that it imports, at its top or in a function."""
    paths = {
        path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")
    }
    found = {}
    for module, path in paths.items():
        found[module] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
                for alias in node.names:
                    choices = ((*base, alias.name), (*base, alias.name, "__init__"), base)
                    found[module].add(next((m for m in choices if m in paths), (*base, "__init__")))
    del found[("__main__",)]
    return found


def room(module):
    return module[0] if len(module) > 1 else ""


def test_rooms_import_one_way():
    wrong = [
        (module, target)
        for module, targets in imports().items()
        for target in targets
        if ROOMS.index(room(target)) > ROOMS.index(room(module))
        or room(target) in KNOWS_NOTHING_OF.get(room(module), ())
    ]
    assert not wrong


def test_no_modules_import_each_other():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)
