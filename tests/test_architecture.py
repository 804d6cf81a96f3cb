"""Data flow one way, and the public names are the documented ones."""

import ast
from pathlib import Path

import pytest

import xsbss

PACKAGE = Path(xsbss.__file__).parent

#: Each layer may import only those before it.
LAYERS = [
    "_kernels",
    "_neighbours",
    "_moments",
    "_unmixing",
    "_inference",
    "_field",
    "_model",
]


def imports(folder):
    found = set()
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                found.add(node.module)
    return [name.split(".") for name in found]


@pytest.mark.parametrize("layer", LAYERS)
def test_layers_import_only_downwards(layer):
    used = {name[1] for name in imports(layer) if name[0] == "xsbss" and name[1:]}
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])


@pytest.mark.parametrize("layer", LAYERS[: LAYERS.index("_field")])
def test_the_numerics_do_not_import_xarray(layer):
    packages = {name[0] for name in imports(layer)}
    assert "xarray" not in packages
    assert "dask" not in packages or layer == "_moments"


def test_nothing_else_is_public():
    for module in xsbss, xsbss.simulate, xsbss.tutorial:
        assert {name for name in vars(module) if not name.startswith("_")} == set(
            module.__all__
        )
