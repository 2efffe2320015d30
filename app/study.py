"""The frame of an experiment script: its options, its figures and tables, and its finding."""

from __future__ import annotations

import argparse
import ast
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from ..core.errors import OpioidsimError, SettingsError, shorten, suggest
from .files import picture, results_folder, write_bytes, write_csv
from .terminal import remark, say, table

if TYPE_CHECKING:
    import pandas as pd

_SCRIPTS = Path(__file__).parents[1] / "experiments"


def _cell(heading: Any, value: Any) -> str:
    if not isinstance(value, int | float) or isinstance(value, bool) or heading == "year":
        return str(value)
    return "-" if value != value else f"{value:,.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:.4g}"


class Study:
    """What an experiment's `run(study)` works with. A script ends with `Study.main(run)`."""

    def __init__(self, name: str, *, quick: bool = False, out: Path | None = None) -> None:
        self.name, self.quick, self.folder = name, quick, results_folder(out, "experiment", name)
        self._figures: dict[str, Any] = {}
        self._finding: Sequence[str] = ()

    @property
    def colours(self) -> dict[str, str]:
        """The colour of each engine and method."""
        from .style import METHOD_COLOURS

        return METHOD_COLOURS

    def figure(self, name: str, title: str, count: int = 1) -> list[Any]:
        """The Matplotlib axes of a figure with so many panels, which is written as `name.png` at the end."""
        from .style import panels

        self._figures[name], grid = panels(count, title)
        width, height = self._figures[name].get_size_inches()
        self._figures[name].set_size_inches(1.15 * width, 1.2 * height)
        return grid

    def table(self, name: str, rows: pd.DataFrame | Sequence[Mapping[str, Any]], *, show: bool = True) -> pd.DataFrame:
        """Write `name.csv`, print it, and return it as a frame."""
        import pandas as pd

        frame = pd.DataFrame(rows)
        write_csv(self.folder / f"{name}.csv", frame)
        if show:
            cells = [list(map(_cell, frame.columns, row)) for row in frame.astype(object).to_numpy()]
            numbers = [i for i, kind in enumerate(frame.dtypes) if kind.kind in "iuf"]
            table(list(map(str, frame.columns)), cells, right=numbers)
            say()
        return frame

    def finding(self, *lines: str) -> None:
        """What the results show, printed last and written as `finding.txt`."""
        self._finding = lines

    def finish(self) -> int:
        """Write what is left, and return the exit code."""
        for name, figure in self._figures.items():
            write_bytes(self.folder / f"{name}.png", picture(figure))
        for line in self._finding:
            say(line)
        write_bytes(self.folder / "finding.txt", "".join(f"{line}\n" for line in self._finding).encode())
        remark(f"Wrote the figures and tables to {self.folder}")
        return 0

    @classmethod
    def main(cls, run: Callable[[Study], None]) -> NoReturn:
        """Read `--quick` and `--out`, run the experiment, and exit."""
        script = sys.modules[run.__module__]
        parser = argparse.ArgumentParser(description=script.__doc__)
        parser.add_argument("--quick", action="store_true", help="use fewer runs and coarser grids")
        parser.add_argument("--out", type=Path, metavar="DIR", help="results/experiment-NAME by default")
        options = parser.parse_args()
        try:
            study = cls(Path(sys.argv[0]).stem.replace("_", "-"), quick=options.quick, out=options.out)
            run(study)
            sys.exit(study.finish())
        except OpioidsimError as error:
            parser.exit(2, f"error: {error}\n")
        except KeyboardInterrupt:
            parser.exit(130, "Interrupted.\n")


def titles() -> dict[str, str]:
    """The first line of each shipped script, read without running it."""
    scripts = sorted(path for path in _SCRIPTS.glob("*.py") if not path.name.startswith("_"))
    texts = (ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or "" for path in scripts)
    return {path.stem.replace("_", "-"): text.partition("\n")[0] for path, text in zip(scripts, texts, strict=True)}


def list_all() -> int:
    table(["name", "question"], titles().items())
    return 0


def run_named(name: str, quick: bool, out: Path | None) -> int:
    key = name.strip().lower().removesuffix(".py").replace("_", "-")
    if key not in titles():
        raise SettingsError(f"unknown experiment {shorten(name)}. {suggest(key, titles())}")
    study = Study(key, quick=quick, out=out)
    importlib.import_module(f"opioidsim.experiments.{key.replace('-', '_')}").run(study)
    return study.finish()
