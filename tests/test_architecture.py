"""Data flow one way, each job has one home, and the public names are the documented ones."""

import ast
import graphlib
import re
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

import xsbss

PACKAGE = Path(xsbss.__file__).parent
MANUAL = Path(__file__).parents[1] / "docs" / "architecture.md"

#: Each may import only those before it.
LAYERS = [
    *("_typing", "_messages", "_checks", "_indexing", "_scratch", "_files"),
    "_caching",
    *("_kernels", "_geometry", "_baseline", "_engine"),
    *("_methods", "_inference", "_geostat"),
    *(
        "_cf",
        "_anomalies",
        "_results",
        "_fit",
        "_prediction",
        "_local",
        "_modes",
        "_simulate",
    ),
    *(
        "_plot",
        "_diagnosis",
        "_local_mixtures",
        "_model",
        "_mode_set",
        "_loading",
        "_accessor",
    ),
    *("simulate", "tutorial", "__init__", "_cli", "__main__"),
]


def name_of(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    return ".".join(parts[:-1] if parts[1:] and parts[-1] == "__init__" else parts)


MODULES = {
    name_of(path): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


@cache
def imports(module):
    """Return the full name of all that a module imports, anywhere in it."""
    found = set()
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            found.update(f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and "import_module" in ast.unparse(node.func):
            found.update(x.value for x in node.args if isinstance(x, ast.Constant))
    return found


def own_imports(module):
    names = [x.split(".")[1:] for x in imports(module) if x.split(".")[0] == "xsbss"]
    nested = ([".".join(x), ".".join(x[:-1]), "__init__"] for x in names)
    return {next(name for name in options if name in MODULES) for options in nested}


def layer(module):
    return LAYERS.index(module.split(".")[0])


def users_of(name):
    return {
        m for m in MODULES if any(f"{x}.".startswith(f"{name}.") for x in imports(m))
    }


def test_every_folder_has_its_place():
    assert {module.split(".")[0] for module in MODULES} == set(LAYERS)


def test_layers_import_only_those_before_them():
    edges = [(module, used) for module in MODULES for used in own_imports(module)]
    assert ("_model", "_plot.plotter") in edges
    assert [(a, b) for a, b in edges if layer(b) > layer(a)] == []


def test_no_modules_import_each_other_even_for_types():
    assert "_engine.compiled" in own_imports("_engine.backend")
    graphlib.TopologicalSorter({m: own_imports(m) for m in MODULES}).prepare()


def test_reading_a_dataset_needs_none_of_the_statistics():
    used = {x for m in MODULES if m.startswith("_cf") for x in own_imports(m)}
    statistics = {"_baseline", "_methods", "_inference", "_geostat"}
    assert not {x.split(".")[0] for x in used} & statistics


def test_only_the_engine_builds_graphs():
    builders = users_of("xsbss._engine.running.execute.Graph") | users_of(
        "xsbss._engine.feed"
    )
    assert {m.split(".")[0] for m in builders} == {"_engine"}


def test_no_property_is_cached_under_a_lock():
    assert not users_of("functools.cached_property")


def test_no_folder_is_crowded():
    files = Counter(path.parent for path in PACKAGE.rglob("[!_]*.py"))
    assert max(files.values()) <= 20


def test_no_two_classes_share_a_name():
    nodes = (node for tree in MODULES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_numerics_import_neither_xarray_nor_dask():
    assert min(map(layer, users_of("xarray"))) == LAYERS.index("_cf")
    assert {m.split(".")[0] for m in users_of("dask")} == {"_engine", "_cli"}


@pytest.mark.parametrize(
    ("name", "home"),
    [
        ("xsbss._cf.conventions", {"_cf.inventory"}),
        ("xsbss._methods.adaptive", {"_methods.table"}),
        ("xsbss._methods.multiscale.method", {"_methods.table"}),
        ("xsbss._methods.nonstationary", {"_methods.table"}),
    ],
)
def test_one_of_each(name, home):
    assert users_of(name) == home


def test_one_module_searches_for_neighbours():
    users = {name for name, tree in MODULES.items() if ".KDTree" in ast.unparse(tree)}
    assert users == {"_geometry.pairs"}


def is_private(name):
    of_named_tuples = name in ("_fields", "_replace")  # Public, despite the underscore.
    return name.startswith("_") and not name.endswith("__") and not of_named_tuples


@pytest.mark.parametrize("module", sorted(MODULES))
def test_no_module_uses_the_private_names_of_another(module):
    nodes = list(ast.walk(MODULES[module]))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {n.attr for n in attributes if isinstance(n.ctx, ast.Store)}
    names = (node for node in nodes if isinstance(node, ast.Name))
    defined |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    assert {n.attr for n in attributes if is_private(n.attr)} <= defined
    taken = {name for name in imports(module) if is_private(name.split(".")[-1])}
    assert {name.removeprefix("xsbss.") for name in taken} <= MODULES.keys()


def test_the_manual_names_files_and_things_that_exist():
    text = MANUAL.read_text(encoding="utf-8")
    for folder in PACKAGE.glob("_[a-z]*/__init__.py"):
        assert f"`{folder.parent.name}/`" in text
    for path in re.findall(r"`(_[\w/]+\.py)`", text):
        assert (PACKAGE / path).is_file(), path
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    for name in re.findall(r"`([A-Za-z_][\w.]*)`", text):
        if not name.endswith(".py"):
            assert re.search(rf"\b{name.split('.')[-1]}\b", source), name


def test_nothing_else_is_public():
    for module in xsbss, xsbss.simulate, xsbss.tutorial:
        assert {name for name in vars(module) if not name.startswith("_")} == set(
            module.__all__
        )
