"""Imports go one way. The engines' agreement is evidence only while they share nothing but `core`."""

import ast
from importlib.util import resolve_name

import pytest
from support import ROOT

import opioidsim as osim

ENGINES = ("ode", "gillespie", "abm")
ALLOWED = {
    "core": set(),
    **{engine: {"core"} for engine in ENGINES},
    "harness": {"core", *ENGINES},
    "analysis": {"core", *ENGINES, "harness"},
    "app": {"core", *ENGINES, "harness", "analysis"},
}


def reached(source, package):
    """The names just below `opioidsim` that some code imports, wherever it does so. "" is the package itself."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{module}.{alias.name}" for alias in node.names}
    return {f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "opioidsim"}


def imports_of(folder):
    paths = [path.relative_to(ROOT) for path in (ROOT / folder).rglob("*.py")]
    assert paths
    return {
        path: reached((ROOT / path).read_text(encoding="utf-8"), ".".join(["opioidsim", *path.parent.parts]))
        for path in paths
    }


@pytest.mark.parametrize(
    "line",
    [
        "from ..abm.person import Person",
        "from .. import abm",
        "import opioidsim.abm.person",
        "from opioidsim import abm",
        "def late():\n    from opioidsim.abm import person",
    ],
)
def test_every_way_to_import_is_seen(line):
    assert reached(line, "opioidsim.ode") == {"abm"}


def test_every_folder_of_the_package_has_a_rule():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == {*ALLOWED, "experiments"}


@pytest.mark.parametrize("layer", ALLOWED)
def test_a_layer_imports_only_those_above_it(layer):
    for path, names in imports_of(layer).items():
        assert names <= {layer, *ALLOWED[layer]}, path


def test_experiments_use_only_the_public_interface():
    for path, names in imports_of("experiments").items():
        nodes = ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8")))
        used = {own.attr for own in nodes if isinstance(own, ast.Attribute) and ast.unparse(own.value) == "osim"}
        assert names | used <= {"", *osim.__all__}, path
