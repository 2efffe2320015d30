"""Imports go one way. The engines' agreement is evidence only while they share nothing but `core`."""

import ast
import json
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


def sources(folder):
    paths = [*(ROOT / folder).rglob("*.py"), *(ROOT / folder).glob("*.ipynb")]
    assert paths
    for path in paths:
        text = path.read_text(encoding="utf-8")
        if path.suffix == ".ipynb":
            text = "\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"] if "outputs" in cell)
        yield path.relative_to(ROOT), text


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
    for path, source in sources(layer):
        assert reached(source, ".".join(["opioidsim", *path.parent.parts])) <= {layer, *ALLOWED[layer]}, path


@pytest.mark.parametrize("folder", ["experiments", "lessons"])
def test_scripts_and_lessons_use_only_the_public_interface(folder):
    for path, source in sources(folder):
        nodes = ast.walk(ast.parse(source))
        used = {own.attr for own in nodes if isinstance(own, ast.Attribute) and ast.unparse(own.value) == "osim"}
        assert reached(source, f"opioidsim.{folder}") | used <= {"", *osim.__all__}, path
