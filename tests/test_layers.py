"""Imports point one way."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pymc_block as pb

ROOT = Path(pb.__file__).parent
MIRRORS = ("dims", "sklearn.py", "skfolio.py")
LAYERS = [
    "_interop",
    "_util",
    "labels",
    "algebra",
    "numerics",
    "tables",
    "model",
    "classical",
    "search",
    "distributions",
    "tracking",
    "engines",
    "workflow",
    "plots",
    "dims",
    "sklearn",
    "skfolio",
]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): set(imported_by(path))
    for path in ROOT.rglob("*.py")
}
#: These take seconds to import, so the layers below the distributions do without them.
HEAVY = ("pymc.", "pytensor.", "arviz.")
WITH_HEAVY = [
    module
    for module, names in IMPORTS.items()
    if module.startswith("pymc_block._") and any(f"{name}.".startswith(HEAVY) for name in names)
]


def test_no_layer_imports_a_higher_one():
    for level, layer in enumerate(LAYERS):
        banned = [f"pymc_block.{higher}" for higher in LAYERS[level + 1 :]]
        if LAYERS.index("_util") < level < LAYERS.index("distributions"):
            banned += [*HEAVY, *(f"{module}." for module in WITH_HEAVY)]
        used = [
            x for m in IMPORTS if f"{m}.".startswith(f"pymc_block.{layer}.") for x in IMPORTS[m]
        ]
        assert not [name for name in used if f"{name}.".startswith(tuple(banned))]


def test_there_is_no_cycle():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)


def test_no_class_name_is_used_twice():
    """The adapters repeat public names on purpose."""
    names = Counter(
        node.name
        for path in ROOT.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
        and not (node.name.startswith("Block") and path.relative_to(ROOT).parts[0] in MIRRORS)
    )
    assert [name for name, count in names.items() if count > 1] == []
