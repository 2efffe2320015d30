"""The examples in the manual run, and its links lead somewhere."""

import re

import pytest
from support import ROOT

import opioidsim as osim

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = [
    pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name),
    pytest.mark.filterwarnings("ignore:.*rounds to nobody"),
]


def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, {"__name__": "example"})
        else:
            (tmp_path / "example.toml").write_text(code, encoding="utf-8")
            for engine in ("ode", "agents"):
                assert osim.simulate("example.toml", engine, population=1_000, seed=1).times[-1] > 0
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        headings = re.findall(r"^#+ (.*)", (page.parent / target if target else page).read_text(encoding="utf-8"), re.M)
        assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings]
