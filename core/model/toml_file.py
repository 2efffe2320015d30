"""Read and write model files, which are TOML.

A file may start from another model, with `extends = "spar"`, and give only what differs. Reading one has four steps:

1. `_read_with_ancestors` follows the chain of `extends`, and merges each file's tables over those of its parent. It
   notes which file set each entry, so that an error can name that file and the line in it.
2. `inline_files` reads the data files that are left, so a file may change which rows an inherited entry reads.
3. `Model.from_dict` checks the merged tables and builds the model.
4. `read_model_file` refuses a new parameter that nothing uses, and a rate that is invalid from the start.

Merging comes before checking, so the code that merges cannot assume that a value has the right type. It passes over
whatever is not a table, and leaves that for the third step to refuse.
"""

import re
import tomllib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from opioidsim.core.data.edge_list import read_edges
from opioidsim.core.data.inline import FILE_KEYS, entries_with_files, inline_files, path_from
from opioidsim.core.errors import ModelError, RateError, shorten, suggest
from opioidsim.core.lowering.schema import are_people
from opioidsim.core.machine import without_garbage_collection
from opioidsim.core.textfiles import read_text

from .base import AbstractModel
from .compartmental import Model
from .first_cases import number_first_cases
from .name_resolution import Origins
from .schema import FORMAT, as_table
from .toml_lines import FileTexts, line_note

CATALOGUE = Path(__file__).parents[1] / "models"
MAX_FILE_BYTES = 20_000_000
MAX_ANCESTORS = 20
_OPTIONAL_SECTIONS = ("groups", "mixing", "interventions", "outputs")
_SECTIONS = ("compartments", "parameters", "transitions", *_OPTIONAL_SECTIONS)  # these are merged entry by entry
_ALTERNATIVE_KEYS = {"compartments": ("initial", "count"), "interventions": ("share", "count")}
_KEYS_OF_A_VALUE = ("value", "by", "times", "values", "between", "scale", *FILE_KEYS["parameters"])
_NOT_INHERITED = ("name", "title", "description")


def catalogue_names() -> list[str]:
    """List the models that come with the package, in alphabetical order."""
    return sorted(path.stem for path in CATALOGUE.glob("*.toml"))


def locate(reference: str, folder: Path = Path()) -> Path:
    """Find the file that a catalogue name, or a path relative to `folder`, stands for. The catalogue comes first."""
    names = catalogue_names()
    as_name = reference.strip().lower()
    if as_name in names:
        return CATALOGUE / f"{as_name}.toml"
    try:
        # The path may have been written on Windows, or without its ending.
        for spelling in (reference, reference.replace("\\", "/"), f"{reference}.toml"):
            path = folder / Path(spelling).expanduser()
            if path.is_file():
                return path
    except (OSError, RuntimeError, ValueError):
        pass  # not something that could be a path
    nearby = [path.name for path in folder.glob("*.toml")]
    raise ModelError(
        f"no catalogue model or file is named {shorten(reference, 200)}. {suggest(reference, names + nearby)}"
    )


@without_garbage_collection()
def read_model_file(path: Path) -> Model:
    """Read and check a model file, with everything that it extends."""
    merged = _read_with_ancestors(path, descendants=[])
    file = _display_name(path)
    inherited: dict[tuple[str, ...], str] = {
        entry: set_by
        for entry, set_by in merged.files.set_by.items()
        if set_by != file and (len(entry) == 1 or (len(entry) == 2 and entry[0] in _SECTIONS))
    }
    origins = Origins(file, inherited, merged.files)
    tables = dict(inline_files(merged.tables, Path(), origins))
    if any(_gives_people(tables["groups"].get(kind)) for kind in merged.groups_since_population):
        tables.pop("population", None)
    model = Model.from_dict(tables, origins)

    # A new parameter that no rate uses is most likely a misspelt change to an inherited one.
    inherited_parameters = merged.parent_parameters
    if inherited_parameters is not None and model.parameters.keys() - inherited_parameters.keys():
        used = model.names.used_parameters
        for key in model.parameters:
            if key not in inherited_parameters and key not in used:
                hint = suggest(key, inherited_parameters)
                message = f"is not in the model that is extended, and no rate uses it. {hint}"
                raise origins.error(["parameters", key], message)
    _check_start(model, origins)
    return model


def _gives_people(sizes: Any) -> bool:
    """Tell groups with sizes in people, which settle the population, from groups with shares."""
    return (
        isinstance(sizes, dict) and all(isinstance(size, int | float) for size in sizes.values()) and are_people(sizes)
    )


def _check_start(model: Model, origins: Origins) -> None:
    """Refuse a start that does not fit the population, or a rate or a weight that is invalid, and name the line."""
    model.checked_start(model.population, origins)
    network = model.network()
    try:
        network.check_start()
    except ModelError as error:
        entries: list[tuple[str, tuple[str, ...]]]
        if isinstance(error, RateError):
            moves = zip(network.reactions, model.expansion.moves, strict=True)
            entries = [(reaction.where, ("transitions", move.declared, "rate")) for reaction, move in moves]
        else:
            entries = [(entry.where, ("interventions", entry.name)) for entry in network.interventions]
            entries += [(tally.where, ("outputs", tally.name)) for tally in network.tallies]
        path = next((path for where, path in entries if str(error).startswith(f"{where}: ")), ())
        if path[:1] == ("transitions",) and path[:2] in origins.inherited:
            # An inherited rate was most likely spoilt by a parameter that the opened file sets.
            used = sorted(model.names.parameters_of(path[1]))
            changed = [name for name in used if ("parameters", name) not in origins.inherited]
            if changed:
                path = ("parameters", changed[0], "value")
        error.args = (f"{error}{origins.line_note(path)}",)
        raise


def to_toml(model: AbstractModel) -> str:
    """Write a model as the text of a model file.

    The file stands alone: whatever the model inherited through `extends` is written out in it. The effects of
    `Model.held` and `Model.starting_from` are no part of a declaration, and are left out.

    Parameters
    ----------
    model : Model
        The model to write. Open a name or a path with `load` first.

    Returns
    -------
    str
        The text, in TOML.

    Raises
    ------
    ModelError
        If `model` is not a `Model`. A model file cannot hold the general reactions of a model from SBML.

    Examples
    --------
    >>> import opioidsim as osim
    >>> model = osim.Model(
    ...     name="town",
    ...     compartments={"A": {"count": 40}},
    ...     transitions={"recover": {"from": "A", "rate": 0.5}},
    ... )
    >>> print(osim.to_toml(model))
    format = 1
    name = "town"
    <BLANKLINE>
    [compartments.A]
    count = 40
    <BLANKLINE>
    [transitions.recover]
    from = "A"
    rate = 0.5

    Reading the file back gives the same model:

    >>> from pathlib import Path
    >>> _ = Path("town.toml").write_text(osim.to_toml(model), encoding="utf-8")
    >>> osim.load("town.toml") == model
    True
    """
    import tomli_w

    if not isinstance(model, AbstractModel):
        raise ModelError(f"to_toml takes a Model, not {shorten(model)}. Open a name or a path with load first.")
    if not isinstance(model, Model):
        raise ModelError(f"{model.source}: is a reaction network, which a model file cannot hold. Use to_sbml.")
    return tomli_w.dumps(model.to_dict())


def read_toml(path: Path, newest: int) -> dict[str, Any]:
    """Read the tables of a model file or a study file. `newest` is the latest `format` that this release knows."""
    return _parse(read_text(path, MAX_FILE_BYTES), path, newest)


def _parse(text: str, path: Path, newest: int) -> dict[str, Any]:
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise ModelError(f"{path}: is nested too deeply. Check its brackets.") from None
    except ValueError as error:
        raise ModelError(f"{path}: not valid TOML: {_explain_syntax_error(str(error), text)}") from None
    version = tables.get("format", newest)
    if isinstance(version, int) and version > newest:
        raise ModelError(
            f"{path}: format: is {version}, and this release reads up to {newest}. Upgrade opioidsim."
            + line_note(text, ["format"])
        )
    return tables


def _explain_syntax_error(complaint: str, text: str) -> str:
    """Add the line at fault, and a hint at the likeliest fix, to the complaint of the TOML parser."""
    line_number = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(line_number[1]) - 1].strip() if line_number else ""
    if re.search(r"=\s*\d+,\d", line):
        hint = "Write decimals with a point, and thousands with _ or nothing."
    elif "overwrite" in complaint or "twice" in complaint:
        hint = "Give each entry once."
    else:
        hint = "Put text and expressions in straight quotes, and each entry on one line."
    quoted_line = f" in {shorten(line)}" if line else ""
    return f"{complaint[:100]}{quoted_line}. {hint}"


def _display_name(path: Path) -> str:
    """Name a file for messages. The folder of a catalogue model would mean nothing to the user."""
    return path.name if path.parent == CATALOGUE else str(path)


@dataclass
class _Merged:
    """The `tables` of a file, merged over those of its ancestors.

    `files` has their texts, and notes which file last set each path, such as ("parameters", "zeta").
    `parent_parameters` has those of the last file's parent, if it has one. `groups_since_population` has the kinds of
    group that were set by a later file than the population was.
    """

    tables: dict[str, Any] = field(default_factory=dict)
    files: FileTexts = field(default_factory=FileTexts)
    parent_parameters: dict[str, Any] | None = None
    groups_since_population: list[str] = field(default_factory=list)


def _read_with_ancestors(path: Path, descendants: list[Path]) -> _Merged:
    """Read a file and merge it over its ancestors. `descendants` are the files whose `extends` led to this one."""
    file, text = _display_name(path), read_text(path, MAX_FILE_BYTES)
    origins = Origins(file, files=FileTexts({file: text}))  # for a mistake that shows in this file alone
    tables = _parse(text, path, FORMAT)
    tables.setdefault("name", path.stem)
    _open_edge_list(path.parent, tables, text, origins)
    for _, _, entry in entries_with_files(tables):  # each path is relative to the file that gives it
        entry["file"] = str(path_from(path.parent, entry["file"]))
    merged = _Merged()
    if "extends" in tables:
        chain = [*descendants, path]
        with origins.errors_at("extends"):
            parent_path = _find_parent(tables.pop("extends"), chain)
        parent = _read_with_ancestors(parent_path, chain)
        merged.tables = {key: value for key, value in parent.tables.items() if key not in _NOT_INHERITED}
        merged.files = parent.files
        if isinstance(parent.tables.get("parameters"), dict):
            merged.parent_parameters = dict(parent.tables["parameters"])
        for section in tables.keys() & _OPTIONAL_SECTIONS:  # so that false is refused where there is nothing to drop
            merged.tables.setdefault(section, {})
        groups = tables.get("groups", {})
        if "population" not in tables and isinstance(groups, dict):
            merged.groups_since_population = [*parent.groups_since_population, *groups]
    merged.files.texts[file] = text
    for section, entries in tables.items():
        _merge_section(merged, section, entries, origins)
        for entry in _paths_set_by(section, entries):
            merged.files.set_by[entry] = file
    return merged


def _find_parent(reference: Any, chain: list[Path]) -> Path:
    """Find the file that the last file of the `chain` extends, and refuse a chain that would never end."""
    if not isinstance(reference, str):
        raise ModelError(f"should be one catalogue name or path in quotes, not {shorten(reference)}.")
    parent = locate(reference, chain[-1].parent)
    if parent.resolve() in [link.resolve() for link in chain]:
        circle = " -> ".join(link.name for link in [*chain, parent])
        raise ModelError(f"is circular: {circle}. Remove one of these links.")
    if len(chain) > MAX_ANCESTORS:
        raise ModelError(f"the chain is past the limit of {MAX_ANCESTORS} files. Merge some of them.")
    return parent


def _merge_section(merged: _Merged, section: str, entries: Any, origins: Origins) -> None:
    """Merge one top-level key of a file over what it inherits. A plain setting, such as `until`, replaces the old."""
    inherited = merged.tables.get(section)
    has_named_entries = section in _SECTIONS and isinstance(entries, dict)
    if has_named_entries and isinstance(inherited, dict):
        for key, entry in entries.items():
            old = as_table(section, inherited.get(key, {}))
            with origins.errors_at(section, key):
                override_entry(inherited, section, key, entry)
            if isinstance(old, dict) and isinstance(inherited.get(key), dict):
                for dropped in old.keys() - inherited[key].keys():
                    merged.files.set_by.pop((section, key, dropped), None)
    elif section == "agents" and isinstance(entries, dict):
        merged.tables[section] = _merged_agents(inherited, entries)
    else:
        merged.tables[section] = entries


def _paths_set_by(section: str, entries: Any) -> Iterator[tuple[str, ...]]:
    """Yield the paths that one top-level key of a file sets, down to the parts that are merged one by one."""
    yield (section,)
    if section not in (*_SECTIONS, "agents") or not isinstance(entries, dict):
        return
    for key, entry in entries.items():
        yield section, key
        table = as_table(section, entry)
        if isinstance(table, dict) and (section, key) != ("agents", "network"):  # a network is replaced whole
            for inner_key in table:
                yield section, key, inner_key


def override_entry(entries: dict[str, Any], section: str, key: str, entry: Any) -> None:
    """Change single keys of an inherited entry, add a new entry, or drop one that is set to false."""
    # A transition with neither end cannot be a new one, so it must be meant as a change.
    has_no_ends = section == "transitions" and isinstance(entry, dict) and "from" not in entry and "to" not in entry
    if key not in entries and (entry is False or has_no_ends):
        raise ModelError(f"is not in the model that is extended. {suggest(key, entries)}")
    if entry is False:
        del entries[key]
        return
    old = as_table(section, entries.get(key, {}))
    new = as_table(section, entry)
    if not (isinstance(old, dict) and isinstance(new, dict)):
        entries[key] = new
        return
    if section == "outputs":  # one new price leaves the others as they were
        for weights in ("per_event", "per_time"):
            if isinstance(old.get(weights), dict) and isinstance(new.get(weights), dict):
                new = new | {weights: _without_false(old[weights] | new[weights])}
    replaced = _replaced_keys(section, old, new)
    entries[key] = {name: value for name, value in old.items() if name not in replaced} | new


def _replaced_keys(section: str, old: dict[str, Any], new: dict[str, Any]) -> Collection[str]:
    """Name the keys of an inherited entry that are dropped, since the new entry says the same in another way."""
    if section in ("groups", "mixing"):
        # They are replaced whole, unless the new entry only reads the inherited file differently.
        reads_file = isinstance(old.get("file"), str) and "file" not in new and new.keys() <= {*FILE_KEYS[section]}
        return () if reads_file else old.keys()
    if section == "parameters":
        keeps_table = "times" in old and ("times" in new) != ("values" in new)  # new values at the old times
        if keeps_table or new.keys().isdisjoint(("value", "times", "values", "file")):
            return ()
        keeps_groups = isinstance(new.get("value"), dict)  # values for groups make no sense without a `by`
        return [key for key in _KEYS_OF_A_VALUE if not (key == "by" and keeps_groups)]
    alternatives = _ALTERNATIVE_KEYS.get(section, ())
    return () if new.keys().isdisjoint(alternatives) else alternatives


def _merged_agents(old: Any, new: dict[str, Any]) -> dict[str, Any]:
    """Merge two `[agents]` tables. A stay, a trait or the network is replaced whole, or dropped if set to false."""
    merged = dict(old) if isinstance(old, dict) else {}
    for key, table in new.items():
        if key in ("stay", "traits") and isinstance(table, dict) and isinstance(merged.get(key), dict):
            merged[key] = _without_false(merged[key] | table)
        else:
            merged[key] = table
    return _without_false(merged)


def _without_false(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not False}


def _open_edge_list(folder: Path, tables: dict[str, Any], text: str, origins: Origins) -> None:
    """Put the contents of `agents.network.file` in its place, so that the model stands alone."""
    agents = tables.get("agents")
    network = agents.get("network") if isinstance(agents, dict) else None
    if not isinstance(network, dict) or not isinstance(network.get("file"), str):
        return
    weighted = network.pop("weighted", True)
    if not isinstance(weighted, bool):
        message = f"should be true or false, without quotes, not {shorten(weighted)}."
        raise origins.error(["agents", "network", "weighted"], message)
    if "weights" in network:
        message = "cannot go with file. Put the weights in the third column of that file."
        raise origins.error(["agents", "network", "weights"], message)
    try:
        from_file = read_edges(folder / network.pop("file").replace("\\", "/"), weighted=weighted, with_names=True)
    except ModelError as error:
        # The message may name a line of the edge list, so this line needs the name of its file.
        path = ["agents", "network", "file"]
        raise ModelError(f"{origins.where(path)}: {error}{line_note(text, path, origins.file)}") from None
    names = from_file.pop("names")
    if "edges" in network:  # these replace the file's edges, so the file's weights do not belong to them
        from_file.pop("weights", None)
    if "first_cases" in network:
        network["first_cases"] = number_first_cases(network["first_cases"], names, origins)
    for key, value in from_file.items():
        network.setdefault(key, value)  # the model file may set more `nodes` than the edge list names
