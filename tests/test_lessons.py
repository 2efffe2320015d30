"""Every lesson runs in a fresh kernel. Its own assertions hold its claims."""

import json

import pytest
from support import ROOT

LESSONS = sorted((ROOT / "lessons").glob("*.ipynb"))


def kinds(cells):
    """For each cell, what it shows."""
    return [[str(sorted(out.get("data", [out.get("name")]))) for out in cell.get("outputs", ())] for cell in cells]


def test_there_are_six():
    assert [path.name[0] for path in LESSONS] == list("123456")


@pytest.mark.slow
@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_and_shows_what_was_saved_with_it(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, coalesce_streams=True, resources={"metadata": {"path": tmp_path}}).execute()
    shown = kinds(notebook.cells)
    saved = kinds(json.loads(path.read_text(encoding="utf-8"))["cells"])
    assert list(map(set, shown)) == list(map(set, saved))
    assert "stderr" not in str(shown) and "image/png" in str(shown)
    assert all(str(cell).count("image/png") <= 1 for cell in shown)
