"""Save a run and open it again.

A run's folder has `manifest.json`, `counts.parquet` and `flows.parquet`. A run with histories also has tables of its
events, people and prescriptions, which `logs` describes. A model's outputs are in `outputs.parquet`, and `checkpoints`
describes what a resumed run adds. The manifest has a checksum of each table, and one of itself.

Saving over an older run must leave either the old run or the new one, wherever a crash comes. It takes three steps:

1. Each new table is *staged*: written under a hidden name that is made from its checksum.
2. The manifest is replaced. This one atomic step turns the folder from the old run into the new.
3. The staged tables are renamed to their proper names.

After a crash in step 3, `open_run` finds the remaining tables under their hidden names.
"""

import contextlib
import hashlib
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from opioidsim.core.errors import StorageError
from opioidsim.core.model.compartmental import Model
from opioidsim.core.results.checkpoint import Checkpoint
from opioidsim.core.results.histories import Histories
from opioidsim.core.results.run import Run

from .atomic import DRAFT, PathLike, as_path, drafting, output_folder, promote, sole_writer, writing
from .checkpoints import EARLIER_FOLDER, checkpoint_layout, checkpoint_table, earlier_folder, read_checkpoint
from .logs import checked_arrays, format_needed, layout_of, read_logs, stored_tables
from .manifest import (
    NAMES,
    RESTORE,
    RUN,
    SWEEP,
    column_names,
    find_manifest,
    fingerprint,
    model_record,
    needs_format_3,
    read_manifest,
    reporting_damage,
    restore_model,
    write_manifest,
)
from .methods import method_of

_TABLE_NAMES = ("counts", "flows", "outputs", "checkpoint", "history", "people", "prescriptions", "stays")
TABLES = tuple(f"{name}.parquet" for name in _TABLE_NAMES)
_INDEX_COLUMNS = ("replicate", "time")
# The entries of the manifest that its checksum covers.
_CHECKED = ("engine", "population", "seed", "replicates", "times", "settings", "model", "layout", "numbers", "files")
_ROWS_AT_ONCE = 1_000_000  # so that saving needs little memory beyond the run's


def open_run(path: PathLike) -> Run:
    """Open a run that `Run.save` or `opioidsim run --out` stored.

    Every file is checked against its checksum. The model is rebuilt from the manifest, so its file is not needed.

    Parameters
    ----------
    path : str or path
        The run's folder. Its manifest or one of its tables will also do.

    Returns
    -------
    Run
        The run as it was saved, with its histories if it had any.

    Raises
    ------
    StorageError
        If there is no run there, a file is missing or damaged, or a newer release wrote it in a newer format.

    Examples
    --------
    >>> import opioidsim as osim
    >>> run = osim.simulate("spar", "ssa", population=5_000, replicates=3, seed=1, workers=1)
    >>> folder = run.save("first_run")
    >>> again = osim.open_run("first_run")
    >>> again
    <Run of spar by ssa: N = 5,000, to t = 10, 3 replicates, seed 1>
    >>> bool((again["A"] == run["A"]).all())
    True
    """
    return StoredRun(path).open()


def save_run(run: Run, path: PathLike) -> Path:
    """Store a run by the three steps at the top of this module, and return its folder."""
    folder = output_folder(path)
    check_folder(folder)  # a folder that is refused does not even get a lock file
    with sole_writer(folder), writing(folder):
        old_tables = check_folder(folder)
        old_drafts = _drafts(folder)  # after a crash, these may be tables of the old run
        old_earlier = _earlier_folder_in(folder)
        digests = {}
        try:
            earlier = _save_earlier(run, folder)
            for name, parts in _tables(run):
                digests[name] = _stage_table(folder, name, parts)
            write_manifest(folder, RUN, _manifest_content(run, digests, earlier), _format_of(run))
        except StorageError:
            for draft in _drafts(folder) - old_drafts:
                draft.unlink()
            raise
        for name, digest in digests.items():
            _staged_path(folder, name, digest).replace(folder / name)
        unwanted_tables = [folder / name for name in old_tables if name not in digests]
        for stale in (*unwanted_tables, *old_drafts):
            stale.unlink(missing_ok=True)
        if old_earlier is not None and old_earlier != earlier.get("earlier"):
            shutil.rmtree(folder / old_earlier, ignore_errors=True)
    return folder


def _format_of(run: Run) -> int:
    """Give the oldest format that can hold a run, so that older releases open whatever they can."""
    if run.checkpoint is not None or needs_format_3(run.model):
        return 3
    return format_needed(run.histories)


def _save_earlier(run: Run, folder: Path) -> dict[str, str]:
    """Store the run that this one resumed, if its checkpoint needs it, and return the manifest's entries about it."""
    if run.checkpoint is None or run.checkpoint.earlier is None:
        return {}
    numbers = numbers_digest(run.checkpoint.earlier)
    name = earlier_folder(run.checkpoint.earlier, numbers)
    save_run(run.checkpoint.earlier, folder / name)
    return {"earlier": name, "earlier_numbers": numbers}


def _earlier_folder_in(folder: Path) -> str | None:
    """Name the folder in which the run that is stored here keeps an earlier one, if it does."""
    with contextlib.suppress(StorageError, LookupError, TypeError):
        name = read_manifest(folder / NAMES[RUN], RUN)["layout"]["checkpoint"]["earlier"]
        if EARLIER_FOLDER.fullmatch(name):
            return str(name)
    return None


def check_folder(folder: Path) -> list[str]:
    """List the tables of the run that is in a folder. Refuse a folder where saving would destroy anything else."""
    if (folder / NAMES[SWEEP]).exists():
        raise StorageError(f"{folder}: holds a sweep. Choose another folder for this run.")
    path = folder / NAMES[RUN]
    if not path.exists():
        strays = [folder / name for name in TABLES if (folder / name).exists()]
        if strays:
            raise StorageError(f"{strays[0]}: is not part of a saved run, so it is left alone. Choose another folder.")
        return []
    try:
        with reporting_damage(path):
            listed = list(read_manifest(path, RUN)["files"])
    except StorageError:
        raise StorageError(
            f"{path}: is not a run that this release can read, so it is left alone. Choose another folder."
        ) from None
    return [name for name in TABLES if name in listed]


def numbers_digest(run: Run) -> str:
    """Return a checksum of every count, flow and event. It is the same whatever library stores them.

    Outputs are left out. They follow from the events, and their last digits depend on the processor.
    """
    arrays = [*run.counts.values(), *run.flows.values()]
    if run.histories is not None:
        arrays += checked_arrays(run.histories)
    digest = hashlib.sha256()
    for array in arrays:
        portable_type = "<f8" if array.dtype.kind == "f" else "<i8"  # 64 bits, little-endian
        digest.update(np.ascontiguousarray(array, portable_type).ravel().data)
    return digest.hexdigest()


def _tables(run: Run) -> Iterator[tuple[str, Iterator[pa.Table]]]:
    """The name of each table that the run has, with its rows in parts."""
    yield "counts.parquet", _series_in_parts(run, run.counts)
    yield "flows.parquet", _series_in_parts(run, run.flows)
    if run.outputs:
        yield "outputs.parquet", _series_in_parts(run, run.outputs)
    if run.checkpoint is not None:
        yield "checkpoint.parquet", iter([checkpoint_table(run.checkpoint, list(run.counts))])
    if run.histories is not None:
        for name in stored_tables(run.histories.model):
            table = pa.Table.from_pandas(getattr(run, name), preserve_index=False)
            yield f"{name}.parquet", iter([table])


def _series_in_parts(run: Run, series: Mapping[str, np.ndarray]) -> Iterator[pa.Table]:
    """The counts, the flows or the outputs, with a row per replicate and time, some replicates at a time."""
    names = [*_INDEX_COLUMNS, *column_names(series, taken=_INDEX_COLUMNS)]
    size = max(_ROWS_AT_ONCE // len(run.times), 1)
    for first in range(0, run.replicates, size):
        replicates = np.arange(first, min(first + size, run.replicates))
        columns = [replicates.repeat(len(run.times)), np.tile(run.times, len(replicates))]
        columns += [values[first : first + size].ravel() for values in series.values()]
        yield pa.table(columns, names=names)


def _stage_table(folder: Path, name: str, parts: Iterator[pa.Table]) -> str:
    """Write a table under its hidden name, and return its checksum."""
    with drafting(folder / name) as draft:
        first = next(parts)
        with draft.open("wb") as file, pq.ParquetWriter(file, first.schema, compression="zstd") as writer:
            writer.write_table(first)
            for part in parts:
                writer.write_table(part)
        digest = _file_digest(draft)
        promote(draft, _staged_path(folder, name, digest))
    return digest


def _manifest_content(run: Run, digests: Mapping[str, str], earlier: Mapping[str, str]) -> dict[str, Any]:
    times: Any = run.times.tolist()
    if len(times) > 1 and np.array_equal(run.times, np.linspace(0, times[-1], len(times))):
        times = {"last": float(times[-1]), "points": len(times)}  # an even grid need not be listed
    layout: dict[str, Any] = {"counts": list(run.counts), "flows": list(run.flows)}
    if run.outputs:
        layout["outputs"] = list(run.outputs)
    if run.checkpoint is not None:
        layout["checkpoint"] = checkpoint_layout(run.checkpoint) | dict(earlier)
    if run.histories is not None:
        layout |= layout_of(run.histories)
    content = {
        "engine": run.engine,
        "population": run.population,
        "seed": run.seed,
        "replicates": run.replicates,
        "times": times,
        "settings": dict(run.settings),
        "model": model_record(run.model),
        "layout": layout,
        "numbers": numbers_digest(run),
        "files": dict(digests),
    }
    return content | {"checksum": _manifest_checksum(content), "methods": {run.engine: method_of(run.engine)}}


def _manifest_checksum(manifest: Mapping[str, Any]) -> str:
    return fingerprint([manifest[key] for key in _CHECKED])


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _staged_path(folder: Path, name: str, digest: str) -> Path:
    return folder / f".{name}.{digest[:16]}{DRAFT}"


def _drafts(folder: Path) -> set[Path]:
    """The unfinished and the staged files of any run in this folder."""
    drafts: set[Path] = set()
    for name in (*TABLES, NAMES[RUN]):
        drafts.update(folder.glob(f".{name}.*{DRAFT}"))
    return drafts


class StoredRun:
    """A run on disk whose manifest has been read, but not yet its tables.

    `path` is that of the manifest, and `intact` says whether it is as it was written. `files` has the checksum of each
    table. Unless the run resumed another, `repeat` needs no more than this, so it works even if the tables are lost.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = find_manifest(as_path(path), RUN)
        self.manifest = read_manifest(self.path, RUN)
        with reporting_damage(self.path):
            self.intact = self.manifest["checksum"] == _manifest_checksum(self.manifest)
            listed = self.manifest["files"]
            self.files = {name: str(listed[name]) for name in TABLES if name in listed}

    @property
    def has_tables(self) -> bool:
        """Whether any of the tables is there. A manifest may have been copied without them."""
        return any(self._candidates(name) for name in self.files)

    def table_path(self, name: str) -> Path:
        """Find the file that has this table's checksum, or raise a `StorageError`."""
        candidates = self._candidates(name)
        for candidate in candidates:
            with contextlib.suppress(OSError):
                if _file_digest(candidate) == self.files[name]:
                    return candidate
        problem = "is damaged: it is not the file that was saved" if candidates else "is missing"
        if name == "checkpoint.parquet":  # the run cannot be made again without it
            raise StorageError(f"{self.path.with_name(name)}: {problem}. It says where this run began. {RESTORE}.")
        raise StorageError(
            f"{self.path.with_name(name)}: {problem}. {RESTORE}, or make the run again from its manifest: "
            "opioidsim repeat FOLDER --out NEW."
        )

    def open(self) -> Run:
        """Read the tables, and rebuild the run."""
        if not self.intact:
            raise StorageError(f"{self.path}: is damaged or was edited: its checksum does not match. {RESTORE}.")
        manifest = self.manifest
        with reporting_damage(self.path):
            model = restore_model(manifest["model"], self.path)
            times, counts = self._read_series("counts")
            _, flows = self._read_series("flows")
            histories = None
            if isinstance(model, Model) and "starters" in manifest["layout"]:
                histories = self._read_histories(model, float(times[-1]))
            return Run(
                model=model,
                engine=manifest["engine"],
                population=manifest["population"],
                seed=manifest["seed"],
                times=times,
                counts=counts,
                flows=flows,
                settings=manifest["settings"],
                histories=histories,
                outputs=self.outputs(),
                checkpoint=self.checkpoint(),
            )

    def outputs(self) -> dict[str, np.ndarray]:
        """Read the run's outputs, if it has any."""
        return self._read_series("outputs")[1] if "outputs" in self.manifest["layout"] else {}

    def checkpoint(self) -> Checkpoint | None:
        """Read where the run began, if it resumed another."""
        layout = self.manifest["layout"].get("checkpoint")
        if layout is None:
            return None
        earlier = None
        if "earlier" in layout:
            if not EARLIER_FOLDER.fullmatch(layout["earlier"]):
                raise StorageError(f"{self.path}: is damaged: it does not name the run that was resumed. {RESTORE}.")
            folder = self.path.with_name(layout["earlier"])
            stored = StoredRun(folder) if (folder / NAMES[RUN]).is_file() else None
            if stored is None or stored.manifest["numbers"] != layout["earlier_numbers"]:
                raise StorageError(f"{folder}: should hold the run that this one resumed, and does not. {RESTORE}.")
            earlier = stored.open()
        return read_checkpoint(self._read_table("checkpoint.parquet"), layout, earlier)

    def _candidates(self, name: str) -> list[Path]:
        """The files that may be this table: the one of its name, and a staged one that a crash left."""
        folder = self.path.parent
        return [path for path in (folder / name, _staged_path(folder, name, self.files[name])) if path.is_file()]

    def _read_table(self, name: str) -> pa.Table:
        with self.table_path(name).open("rb") as file:
            # A thread of Arrow's that still holds the Python file can abort the process as it exits, so use none.
            return pq.ParquetFile(file, pre_buffer=False).read(use_threads=False)

    def _read_series(self, kind: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The output times, and the "counts", the "flows" or the "outputs" by name."""
        _, *columns = self._read_table(f"{kind}.parquet").columns  # the first only numbers the replicates
        times, *series = [np.array(column).reshape(self.manifest["replicates"], -1) for column in columns]
        return times[0].copy(), dict(zip(self.manifest["layout"][kind], series, strict=True))

    def _read_histories(self, model: Model, end: float) -> Histories:
        self.table_path("prescriptions.parquet")  # it follows from the other tables, but is checked like them
        names = [name for name in stored_tables(model) if name != "prescriptions"]
        tables = {name: self._read_table(f"{name}.parquet").to_pandas() for name in names}
        return Histories(model, read_logs(model, tables, self.manifest["layout"], self.manifest["replicates"]), end)
