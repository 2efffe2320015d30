"""The examples in the manual run, its links lead somewhere, and its reference leaves nothing out."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer
from support import ROOT

import opioidsim as osim
from opioidsim.app.cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands
BLOCK = re.compile(r"(<!-- needs: .* -->\n)?```(python|toml|sh)\n((?s:.*?))```")
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def commands_in(code):
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words[:1] == ["opioidsim"]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rounds to nobody")
@every_page
def test_examples(page, cli):
    """In order and in one folder, as a reader would. A TOML block whose first line names a file becomes that file."""
    for needs, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "sh":
            for words in commands_in(code):
                if needs:
                    COMMANDS[words[0]].make_context(words[0], words[1:])
                else:
                    status, _, err = cli(words)
                    assert status == 0, (words, err)
        elif language == "python":
            program = compile(code, page.name, "exec")
            if "to_xarray" in code:
                pytest.importorskip("xarray")
            if not needs:
                exec(program, {"__name__": "example"})
        elif named := re.match(r"# (\w+\.toml)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
        else:
            Path("example.toml").write_text(code, encoding="utf-8")
            for engine in ("ode", "agents"):
                assert osim.simulate("example.toml", engine, population=1_000, seed=1).times[-1] > 0


@every_page
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")


def test_the_reference_has_every_command_name_and_extra():
    listed = set(re.findall(r"`([\w-]+)[`(]", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert not {*COMMANDS, *osim.__all__, *project["optional-dependencies"]} - listed


def test_the_citation_is_of_this_version():
    assert f"\nversion: {osim.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
