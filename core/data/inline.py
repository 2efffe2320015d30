"""Replace each `file` under `[groups]`, `[mixing]` and `[parameters]` by the numbers that it holds.

The model then stands alone: its fingerprint and its stored runs have the numbers, and no path. This happens before the
tables are checked, so whatever does not try to read a file is passed over, and left for the schema to refuse.

Every model comes through here, and few name a file. So the readers are imported only when one does.
"""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from opioidsim.core.errors import DataError, ModelError, shorten, suggest

if TYPE_CHECKING:
    from opioidsim.core.model.name_resolution import Origins

    from .sheets import Sheet

_HOW_SAVED = ("file", "sheet", "decimal", "encoding")
# The keys that say what to read. The sections are read in this order, since the others need the groups.
FILE_KEYS = {
    "groups": (*_HOW_SAVED, "column", "where"),
    "mixing": _HOW_SAVED,
    "parameters": (*_HOW_SAVED, "column", "where", "time", "day_first"),
}
# The readers also serve the command line, and their messages name its options.
_KEY_FOR_OPTION = {
    "--decimal . or --decimal ,": 'decimal = "." or decimal = ",".',
    "--day-first or --month-first": "day_first = true or day_first = false",
    "--encoding": 'encoding, as in encoding = "cp1250"',
}


def entries_with_files(tables: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """Yield the section, the name and the table of each entry that names a file.

    A group may be called "file". Its size is then a number, and its mixing a table, whereas a path is text.
    """
    for section in FILE_KEYS:
        entries = tables.get(section)
        if not isinstance(entries, Mapping):
            continue
        for name, entry in entries.items():
            if isinstance(entry, Mapping) and isinstance(entry.get("file"), str | os.PathLike):
                yield section, name, entry


def path_from(folder: Path, file: str | os.PathLike[str]) -> Path:
    """Find a file from a path that is relative to a folder, and may have been written on Windows."""
    return folder / os.path.expanduser(os.fspath(file).replace("\\", "/"))


def inline_files(tables: Mapping[str, Any], folder: Path, origins: "Origins") -> Mapping[str, Any]:
    """Return a model's tables with the contents of their data files written in. The tables given are not changed.

    Paths are relative to `folder`. A file that cannot be used raises a ModelError, which names its line, and through
    `origins` the line of the entry.
    """
    _check_no_file_missing(tables, origins)
    entries = list(entries_with_files(tables))
    if not entries:
        return tables
    inlined = dict(tables) | {section: dict(tables[section]) for section in {section for section, _, _ in entries}}
    reader = _Reader(inlined, Path(folder), origins)
    for section, name, entry in entries:
        _check_keys(entry, (section, str(name)), origins)
        with _data_errors_at((section, str(name)), origins):
            inlined[section][name] = getattr(reader, section)(str(name), entry)
    return inlined


class _Reader:
    """Has a method for each section, which gives the inline form of one entry. Each file is opened only once."""

    def __init__(self, tables: Mapping[str, Any], folder: Path, origins: "Origins") -> None:
        self.tables = tables
        self.folder = folder
        self.origins = origins
        self.opened: dict[tuple[Any, ...], list[Sheet]] = {}

    def groups(self, kind: str, entry: Mapping[str, Any]) -> dict[str, float]:
        from .groups import read_groups
        from .selection import Selection

        return read_groups(Selection(self._sheets(entry), entry, [kind]))

    def mixing(self, kind: str, entry: Mapping[str, Any]) -> dict[str, dict[str, float]]:
        from .groups import read_mixing

        return read_mixing(self._sheets(entry), self._names(kind, ("mixing", kind)), entry.get("decimal"))

    def parameters(self, name: str, entry: Mapping[str, Any]) -> dict[str, Any]:
        from .parameters import read_parameter
        from .selection import Selection

        by = entry.get("by", ())
        kinds = list(by) if isinstance(by, list | tuple) else [by]
        groups = [self._names(kind, ("parameters", name, "by")) for kind in kinds]
        selection = Selection(self._sheets(entry), entry, kinds)
        time_unit = str(self.tables.get("time_unit", "year"))
        inline = read_parameter(selection, groups, time_unit, self.tables.get("origin"))
        return {key: value for key, value in entry.items() if key not in FILE_KEYS["parameters"]} | inline

    def _sheets(self, entry: Mapping[str, Any]) -> "list[Sheet]":
        from .sheets import read_sheets

        key = (path_from(self.folder, entry["file"]), entry.get("sheet"), entry.get("encoding"))
        if key not in self.opened:
            self.opened[key] = read_sheets(*key)
        return self.opened[key]

    def _names(self, kind: Any, path: tuple[str, ...]) -> list[str]:
        """List the groups of a kind, which the entry at `path` asks for."""
        groups = self.tables.get("groups")
        if not isinstance(groups, Mapping) or not groups:
            raise self.origins.error(path, f"the model has no groups. Add {shorten(kind)} under [groups].")
        if not isinstance(kind, str) or kind not in groups:
            raise self.origins.error(path, f"unknown kind of group {shorten(kind)}. {suggest(str(kind), groups)}")
        if not isinstance(groups[kind], Mapping | list | tuple) or not groups[kind]:
            raise self.origins.error(("groups", kind), "should name its groups, as in { young = 0.3, old = 0.7 }.")
        return [str(name) for name in groups[kind]]


def _check_no_file_missing(tables: Mapping[str, Any], origins: "Origins") -> None:
    """Refuse an entry that says what to read, and has no path to read it from."""
    for section in FILE_KEYS:
        entries = tables.get(section)
        if not isinstance(entries, Mapping):
            continue
        for name, entry in entries.items():
            if not isinstance(entry, Mapping) or isinstance(entry.get("file"), str | os.PathLike):
                continue
            keys = [key for key in FILE_KEYS[section] if key in entry and _is_about_file(section, key, entry[key])]
            if keys and "file" in entry:
                problem = f'should be a path in quotes, as in "data.csv", not {shorten(entry["file"])}.'
                raise origins.error((section, str(name), "file"), problem)
            if keys:
                problem = 'says how to read a file, and none is named. Add one, as in file = "data.csv".'
                raise origins.error((section, str(name), keys[0]), problem)


def _is_about_file(section: str, key: str, value: Any) -> bool:
    """Tell a key for reading a file from a group of that name, or from a parameter's misspelt `times`."""
    if section == "groups":
        return isinstance(value, str | Mapping)
    if section == "mixing":
        return isinstance(value, str | int | float)
    return key != "time" or isinstance(value, str)


def _check_keys(entry: Mapping[str, Any], path: tuple[str, str], origins: "Origins") -> None:
    """Check the keys that say what to read. A parameter's other keys, such as `scale`, are left to the schema."""
    known = FILE_KEYS[path[0]]
    for key, value in entry.items():
        if key in known:
            expected = _expected(key, value)
            if expected:
                raise origins.error((*path, key), f"should be {expected}, not {shorten(value)}.")
        elif path[0] != "parameters":
            raise origins.error((*path, str(key)), f"unknown key {shorten(key)} beside file. {suggest(key, known)}")
        elif key in ("value", "times", "values"):
            raise origins.error((*path, key), "cannot go with file. Remove one of the two.")
        else:
            from opioidsim.core.model.schema import Parameter

            if key not in Parameter.model_fields:
                hint = suggest(key, [*known, *Parameter.model_fields])
                raise origins.error((*path, str(key)), f"unknown key {shorten(key)}. {hint}")


def _expected(key: str, value: Any) -> str | None:
    """Say what a key should hold, or return None if it does."""
    if key == "where":
        is_valid = isinstance(value, Mapping) and all(isinstance(name, str) for name in value)
        return None if is_valid else 'a table of columns and values, as in { state = "Ohio" }'
    if key == "day_first":
        return None if isinstance(value, bool) else "true or false, without quotes"
    if key == "decimal":
        return None if value in (".", ",") else '"." or ","'
    if key == "file":
        return None if "\0" not in os.fspath(value) else "a path"
    is_year = key == "column" and type(value) is int
    return None if isinstance(value, str) or is_year else "a name in quotes"


@contextlib.contextmanager
def _data_errors_at(path: tuple[str, ...], origins: "Origins") -> Iterator[None]:
    """Turn an error in a data file into one for the entry that names it, with the lines of both files."""
    try:
        yield
    except DataError as error:
        message = str(error)
        for option, key in _KEY_FOR_OPTION.items():
            message = message.replace(option, key)
        line = "" if origins.files is None else origins.files.line_note(path, origins.file, with_name=True)
        raise ModelError(f"{origins.where(path)}: {message}{line}") from None
