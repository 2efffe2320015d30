"""Make a stored run again from its manifest, and see whether the numbers are the same.

The manifest holds the model, the engine's name and options, the seed, and a checksum of every number. So the run can be
confirmed even if its tables are lost. If they are there, they also show where a new run differs. A run that resumed
another also needs its checkpoint, which is stored beside the manifest.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from opioidsim.core.engine import Engine
from opioidsim.core.errors import SettingsError, StorageError, shorten
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.parallel import Progress
from opioidsim.core.results.checkpoint import Checkpoint
from opioidsim.core.results.run import Run
from opioidsim.core.store.atomic import PathLike
from opioidsim.core.store.manifest import changed_versions, reporting_damage, restore_model
from opioidsim.core.store.methods import changed_methods
from opioidsim.core.store.runs import StoredRun, numbers_digest
from opioidsim.core.validate import MAX_POINTS, output_times, positive_number, whole_number

from .engine_list import ENGINES
from .engines import make_engine, with_options_it_has
from .simulate import run_on_grid, simulate

if TYPE_CHECKING:
    from opioidsim.abm.community import Community

_ROUNDING = 1e-7  # of a series' largest value: what another processor or SciPy may change in the ODE


@dataclass(frozen=True)
class Repetition:
    """What `repeat` found. It is true, as in `if repeat(path):`, when the numbers are the same.

    Attributes
    ----------
    same : bool
        Whether every number is the same. The ODE may differ by rounding.
    run : Run
        The new run.
    notes : tuple of str
        Sentences on the result, and on any change of version or method since the run was stored.
    damaged : tuple of str
        A message for each stored table that could not be read.

    Examples
    --------
    >>> import opioidsim as osim
    >>> folder = osim.simulate("spar", "ssa", replicates=5, seed=1).save("stored")
    >>> repetition = osim.repeat(folder)
    >>> repetition.same, repetition.run.seed
    (True, 1)
    """

    same: bool
    run: Run
    notes: tuple[str, ...]
    damaged: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.same


def _largest_difference(new: Run, old: Run) -> tuple[bool, str]:
    """Say whether two runs differ only by rounding, and in a sentence where they differ most."""
    pairs = [(name, counts, old[name]) for name, counts in new.counts.items()]
    pairs += [(f"flow_{name}", flow, old.flow(name)) for name, flow in new.flows.items() if name in old.flows]
    gaps = [np.abs(now - then).max() / max(np.abs(then).max(), 1.0) for _, now, then in pairs]
    name, now, then = pairs[int(np.argmax(gaps))]
    if new.seed is None and max(gaps) <= _ROUNDING:
        return True, f"The numbers are the same to within rounding: {max(gaps):.1g} at most, in {name}."
    if new.flows.keys() != old.flows.keys() and max(gaps) == 0:
        return False, "The counts are the same, but only one of the two runs has flows."
    if max(gaps) == 0:
        return False, "The counts and flows are the same, but the histories differ."
    replicate, column = np.unravel_index(np.argmax(np.abs(now - then)), now.shape)
    return False, (
        f"The numbers differ, most of all in {name}: {now[replicate, column]:.10g}, and not "
        f"{then[replicate, column]:.10g}, in replicate {replicate} at t = {new.times[column]:g}."
    )


def _engine_of(stored: StoredRun, given: Engine | None) -> Engine:
    """The engine that made a stored run, with the options that it had. A user's own has to be `given` again."""
    name, settings = stored.manifest["engine"], stored.manifest["settings"]
    if given is None and name not in ENGINES and stored.intact:
        raise StorageError(
            f"{stored.path}: was run with the engine {shorten(name)}, whose code a manifest cannot hold. "
            "In Python, give it again: repeat(path, engine=...)."
        )
    engine = make_engine(name if given is None else given)
    if engine.name != name:
        raise SettingsError(f"{stored.path}: was run with the engine {shorten(name)}, not {engine.name!r}.")
    # Only the options that an engine stores are read back, whatever else an edited manifest may hold.
    stored_options = {*engine.settings(), "coupled"}
    return with_options_it_has(engine, **{key: value for key, value in settings.items() if key in stored_options})


def _arguments_of(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `simulate` that give a stored run's size, seed and output times."""
    arguments = {key: manifest[key] for key in ("population", "replicates", "seed")}
    arguments["until"] = manifest["settings"]["until"]
    times = manifest["times"]  # a list, or for an even grid its last time and its number of points
    if not isinstance(times, dict):
        arguments["times"] = times
    elif times["last"] == arguments["until"]:
        arguments["points"] = times["points"]
    else:
        arguments["times"] = np.linspace(0, times["last"], whole_number("points", times["points"], MAX_POINTS))
    return arguments


def _run_as_stored(
    model: AbstractModel, engine: Engine, checkpoint: Checkpoint | None, arguments: Mapping[str, Any]
) -> Run:
    """Do as `simulate`, from a checkpoint if there is one, and with no stored time t ever taken for a calendar year."""
    until = positive_number("until", arguments["until"])
    if "times" in arguments:
        times = output_times("times", arguments["times"])
    else:
        times = np.linspace(0.0, until, whole_number("points", arguments["points"], MAX_POINTS))
    if times[-1] > until or (checkpoint is not None and times[0] < checkpoint.time):
        raise SettingsError("its times lie outside the run.")
    if arguments["community"] is not None:
        engine = make_engine(engine, community=arguments["community"])
    settings = ("population", "replicates", "seed", "workers", "cluster", "max_events", "progress")
    return run_on_grid(model, engine, (times, until), checkpoint, **{key: arguments[key] for key in settings})


def _damaged_tables(stored: StoredRun) -> tuple[str, ...]:
    """A message for each table that is missing or changed. A manifest that was kept alone has lost none."""
    if not stored.has_tables:
        return ()
    messages = []
    for name in stored.files:
        try:
            stored.table_path(name)
        except StorageError as error:
            messages.append(str(error))
    return tuple(messages)


def _differing_output(stored: StoredRun, run: Run) -> str | None:
    """Name an output that differs by more than rounding from the stored one. The checksum does not cover them."""
    with reporting_damage(stored.path):
        for name, then in stored.outputs().items():
            now = run.outputs.get(name, np.nan)
            if not np.abs(now - then).max() <= _ROUNDING * max(np.abs(then).max(), 1.0):
                return name
    return None


def _judge(stored: StoredRun, run: Run) -> Repetition:
    """Compare a new run with the stored one, and note what may explain a difference."""
    damaged = _damaged_tables(stored)
    same = numbers_digest(run) == stored.manifest["numbers"]
    if same:
        note = "Every number is the same."
    elif stored.intact and stored.has_tables and not damaged:
        same, note = _largest_difference(run, stored.open())
    else:
        note = "The numbers differ from those that were stored."
    if same and stored.intact and stored.has_tables and not damaged and (output := _differing_output(stored, run)):
        same, note = False, f"The counts and flows are the same, but the output {output} differs."
    notes = [note]
    if not stored.intact:
        notes.append("The manifest was edited or damaged after it was written.")
    if versions := changed_versions(stored.manifest):
        notes.append(f"Since it was stored: {versions}.")
    if not same and (methods := changed_methods(stored.manifest, [run.engine], [run.model])):
        notes.append(f"Since it was stored, {methods}.")
    return Repetition(same, run, tuple(notes), damaged)


def repeat(
    path: PathLike,
    *,
    workers: int | None = None,
    cluster: Any = None,
    community: type[Community] | None = None,
    engine: Engine | None = None,
    max_events: float | None = None,
    progress: bool | Progress | None = None,
) -> Repetition:
    """Make a stored run again, and compare every count, flow and event with what was stored.

    Parameters
    ----------
    path : str or path
        The folder of a stored run, or its `manifest.json`. The manifest alone is enough, unless the run
        resumed another.
    workers : int, optional
        How many cores to use. By default it is all of them.
    cluster : str or Dask client, optional
        The address of a Dask scheduler, or a client, on which to run.
    community : subclass of Community, optional
        The class with which the run was made, if it was your own. A manifest holds no code.
    engine : Engine, optional
        The engine with which the run was made, if it was your own.
    max_events : float, optional
        The most work to accept, in events. By default it is the engine's own limit.
    progress : bool or callable, optional
        As for `simulate`.

    Returns
    -------
    Repetition
        Whether the numbers are the same, the new run, and notes on any difference.

    Raises
    ------
    StorageError
        If there is no run at `path`, its manifest cannot be read, or it needs a class that was not given.
    LimitError
        If the run would take more work than `max_events`.

    Examples
    --------
    >>> import opioidsim as osim
    >>> folder = osim.simulate("spar", "ssa", replicates=5, seed=1).save("stored")
    >>> osim.repeat(folder).notes
    ('Every number is the same.',)
    """
    stored = StoredRun(path)
    manifest = stored.manifest
    with reporting_damage(stored.path):
        if "community" in manifest["settings"] and community is None:
            raise StorageError(
                f"{stored.path}: was run with the class {shorten(manifest['settings']['community'])}, which a manifest "
                "cannot hold. In Python, give it again: repeat(path, community=...)."
            )
        model, arguments = restore_model(manifest["model"], stored.path), _arguments_of(manifest)
        checkpoint = stored.checkpoint()
    arguments |= {"workers": workers, "cluster": cluster, "community": community, "max_events": max_events}
    try:
        engine = _engine_of(stored, engine)
        if checkpoint is None and not model.calendar.known:
            run = simulate(model, engine, progress=progress, **arguments)
        else:
            run = _run_as_stored(model, engine, checkpoint, arguments | {"progress": progress})
    except SettingsError as error:
        if stored.intact:
            raise
        raise StorageError(f"{stored.path}: is damaged or was edited: {error}") from None
    return _judge(stored, run)
