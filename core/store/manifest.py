"""The manifest: a JSON file that says what a folder holds, and how it was made.

There are two kinds, for a run and for a sweep. Both hold the whole model, the seed and the settings, so that the
results can be made again from the manifest alone. Both also hold a format number, and the versions of the libraries.

A manifest may have been damaged or edited, or may come from someone else. So it is plain data and never a pickle, and
whatever is wrong with it is reported as a `StorageError`.
"""

import contextlib
import hashlib
import json
import platform
from collections.abc import Iterable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from opioidsim.core.errors import ModelError, StorageError
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.name_resolution import Origins
from opioidsim.core.model.reaction_model import ReactionModel
from opioidsim.core.textfiles import read_text

from .atomic import write_bytes

RUN, SWEEP = "opioidsim run", "opioidsim sweep"  # the kinds of manifest
FORMATS = {RUN: 3, SWEEP: 1}  # the newest that this release reads
NAMES = {RUN: "manifest.json", SWEEP: "_manifest.json"}  # pandas skips a name with _ when it reads a folder
_LIBRARIES = ("opioidsim", "numpy", "scipy", "numba", "llvmlite", "sympy", "mesa", "networkx", "pandas", "pyarrow")
_MAX_BYTES = 500_000_000
_OPENERS = {RUN: "open_run", SWEEP: "open_sweep"}
RESTORE = "Restore it from a copy"  # the advice in every message about damage


def versions() -> dict[str, str]:
    """Return the versions of Python, of the system, and of each installed library that can affect the numbers."""
    found = {"python": platform.python_version(), "platform": f"{platform.system()} {platform.machine()}"}
    for library in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def changed_versions(manifest: Mapping[str, Any]) -> str:
    """Say which versions have changed since the manifest was written. The text is empty if none has."""
    recorded = manifest.get("versions")
    if not isinstance(recorded, dict):
        return ""
    changes = []
    for name, present in versions().items():
        if name in recorded and recorded[name] != present:
            changes.append(f"{name} {recorded[name]} is now {present}")
    return ", ".join(changes)


def fingerprint(content: Any) -> str:
    """Return a checksum of data that JSON can hold.

    It is the same after any tool has rewritten the JSON with other spacing, or with 1 for 1.0. It does depend on the
    order of keys, since the order of a model's compartments and transitions affects the numbers.
    """

    def whole_as_int(text: str) -> float:
        number = float(text)
        return int(number) if number.is_integer() else number

    normalised = json.loads(json.dumps(content), parse_float=whole_as_int)
    return hashlib.sha256(json.dumps(normalised).encode()).hexdigest()


def write_manifest(folder: Path, kind: str, content: Mapping[str, Any], version: int = 1) -> None:
    """Write a manifest atomically, with its kind, format and versions ahead of the `content`.

    `version` is the oldest format that can hold the content, so that older releases open whatever they can.
    """
    manifest = {"kind": kind, "format": version, "versions": versions(), **content}
    write_bytes(folder / NAMES[kind], json.dumps(manifest, indent=2, allow_nan=False).encode() + b"\n")


def read_manifest(path: Path, kind: str) -> dict[str, Any]:
    """Read a manifest, and check that it is of this kind and in a format that this release reads."""
    try:
        manifest = json.loads(read_text(path, _MAX_BYTES))
    except ModelError as error:
        raise StorageError(str(error)) from None
    except (ValueError, RecursionError) as error:
        raise StorageError(f"{path}: is damaged, and not valid JSON ({str(error)[:80]}). {RESTORE}.") from None
    if not isinstance(manifest, dict) or manifest.get("kind") != kind:
        raise StorageError(f"{path}: is not the manifest of an {kind}. Choose another folder.")
    version = manifest.get("format")
    if type(version) is not int or version < 1:
        raise StorageError(f"{path}: is damaged: it has no format version. {RESTORE}.")
    if version > FORMATS[kind]:
        raise StorageError(
            f"{path}: is in the newer format {version}, and this release reads up to {FORMATS[kind]}. "
            "Upgrade opioidsim."
        )
    return manifest


def find_manifest(path: Path, kind: str) -> Path:
    """Find the manifest, given its folder, one of its tables, or the file itself."""
    in_folder = path / NAMES[kind]
    as_file = path.with_name(NAMES[kind]) if path.suffix == ".parquet" else path
    with contextlib.suppress(OSError):
        for candidate in (in_folder, as_file):
            if candidate.is_file():
                return candidate
        other_kind = SWEEP if kind == RUN else RUN
        if (path / NAMES[other_kind]).is_file():
            raise StorageError(f"{path}: holds an {other_kind}, not an {kind}. Open it with {_OPENERS[other_kind]}.")
    raise StorageError(f"{path}: holds no {kind}, since there is no {NAMES[kind]}. Check the path.")


@contextlib.contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Let the code inside use a manifest's entries without checking each one.

    An entry that is missing or of the wrong type raises a built-in error there, which this reports as damage.
    """
    try:
        yield
    except (StorageError, ModelError):
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        problem = f"it lacks {error}" if type(error) is KeyError else str(error)[:120].rstrip(".")
        raise StorageError(f"{path}: is damaged: {problem}. {RESTORE}.") from None


def model_record(model: AbstractModel) -> dict[str, Any]:
    """Describe the whole model as plain data, with no reference to another file."""
    record: dict[str, Any]
    if isinstance(model, ReactionModel):
        record = {"sbml": model.document, "name": model.name, "changes": dict(model.changes)}
    else:
        assert isinstance(model, Model)
        settings = {"time_unit": model.time_unit, "until": model.declaration.until}  # stated even if they are defaults
        record = {"declaration": model.to_dict() | settings}
    if model.held_at is not None:
        record["held_at"] = model.held_at
    if model.start is not None:
        record["start"] = model.start
    return record


def needs_format_3(model: AbstractModel) -> bool:
    """Say whether a model has anything that formats 1 and 2 cannot hold, such as groups, a table or a calendar."""
    if not isinstance(model, Model):
        return False
    if model.has_parts or model.calendar.known or model.interventions or model.outputs:
        return True
    tables = model.to_dict()
    parameters, transitions = tables.get("parameters", {}).values(), model.transitions.values()
    if any(entry.keys() - {"value", "range", "description"} for entry in parameters):
        return True
    if any(entry.source == entry.target and not entry.replace for entry in transitions):
        return True
    # Even with no groups, a value may be given for the key "*", and a formula may say A[*].
    values = [entry.get("value") for entry in parameters]
    values += [value for entry in model.compartments.values() for value in (entry.initial, entry.count)]
    values += [value for entry in transitions for value in (entry.rate, entry.agent_rate, entry.source, entry.target)]
    return any(isinstance(value, dict) or (isinstance(value, str) and "[*" in value) for value in values)


def restore_model(record: Mapping[str, Any], path: Path) -> AbstractModel:
    """Rebuild a model from its record. It passes the same checks as a model file, so a manifest can run no code."""
    model: AbstractModel
    if "sbml" in record:
        from opioidsim.core.sbml.read import read_sbml

        model = read_sbml(path, str(record["sbml"]), str(record["name"])).with_changes(record["changes"])
    else:
        model = Model.from_dict(record["declaration"], Origins(str(path)))
    if "held_at" in record:
        model = model.held(record["held_at"])
    if "start" in record:
        model = model.starting_from(record["start"])
    return model


def column_names(names: Iterable[str], *, taken: Iterable[str]) -> list[str]:
    """Make the names distinct. One that is in use, such as a compartment called `time`, gets an underscore after it."""
    used = set(taken)
    columns = []
    for name in names:
        while name in used:
            name += "_"
        used.add(name)
        columns.append(name)
    return columns
