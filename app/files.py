"""Write results. A file appears whole or not at all, and text in a CSV never turns into a formula."""

from __future__ import annotations

import contextlib
import io
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import SettingsError
from .terminal import remark

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Outputs = dict[str, Any]  # by file name: a table, or a function that makes a figure


def output_folder(folder: str | os.PathLike[str]) -> Path:
    """Make the folder, and find out now rather than after a long run whether it can be written."""
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise SettingsError(f"{path}: cannot be used as the output folder ({cause}). Choose another.") from None
    return path


def results_folder(out: Path | None, command: str, name: str) -> Path:
    """The folder asked for, or else one under `results` that is named for the command and the model."""
    return output_folder(out or Path("results", f"{command}-" + re.sub(r"[^\w-]+", "-", name)[:60]))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once the writing has gone well."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        raise SettingsError(
            f"{path}: cannot be written ({error.strerror}). Free it, or choose another place."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_bytes(path: Path, content: bytes) -> Path:
    with replacing(path) as draft:
        draft.write_bytes(content)
    return path


def _inert(value: Any) -> Any:
    """A spreadsheet shows a cell that starts with an apostrophe as text."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def _to_csv(frame: pd.DataFrame, target: Path | None, **options: Any) -> Any:
    frame = frame.copy(deep=False)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufM":
            frame.isetitem(position, frame.iloc[:, position].map(_inert, na_action="ignore"))
    return frame.to_csv(target, index=False, header=[_inert(key) for key in frame.columns], **options)


def csv_text(frame: pd.DataFrame) -> str:
    """Whole numbers stay whole in a column with gaps."""
    return _to_csv(frame, None, lineterminator="\n", float_format="%.15g")


def write_csv(path: Path, frame: pd.DataFrame) -> Path:
    with replacing(path) as draft:
        _to_csv(frame, draft, compression=None)
    return path


def picture(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a file's contents. The figure is closed."""
    import matplotlib.pyplot as plt

    content = io.BytesIO()
    try:
        figure.savefig(content, format=kind, dpi=min(130, 6_000 / figure.get_size_inches().max()))
    finally:
        plt.close(figure)
    return content.getvalue()


def write_all(folder: Path, outputs: Mapping[str, pd.DataFrame | Callable[[], Figure]]) -> None:
    """Write tables and plots by file name, and say so. An index that has a name becomes a column."""
    for name, output in outputs.items():
        if callable(output):
            write_bytes(folder / name, picture(output()))
        else:
            write_csv(folder / name, output.reset_index(drop=output.index.name is None, allow_duplicates=True))
    remark(f"Wrote {', '.join(outputs)} to {folder}")
