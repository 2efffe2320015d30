"""The engines' agreement is evidence only while they share nothing but `core`."""

import ast

import pytest
from support import ROOT

ALLOWED = {
    "core": set(),
    "ode": {"core"},
    "gillespie": {"core"},
    "abm": {"core"},
    "harness": {"core", "ode", "gillespie", "abm"},
    "analysis": {"core", "ode", "gillespie", "abm", "harness"},
    "app": {"core", "ode", "gillespie", "abm", "harness", "analysis"},
}


@pytest.mark.parametrize("layer", ALLOWED)
def test_a_layer_imports_only_those_above_it(layer):
    files = list((ROOT / layer).rglob("*.py"))
    assert files
    for path in files:
        depth = len(path.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                assert node.module.split(".")[0] in ALLOWED[layer], path
