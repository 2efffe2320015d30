"""`opioidsim analyze` studies the ODE itself.

By default it prints the equilibria, R0 and the elasticities. A model may lack any of these, so each is a section of
its own that can fail without ending the command. With `--continue` or `--map` it draws those instead.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from opioidsim.app.output_files import Outputs, results_folder, write_all
from opioidsim.app.terminal import print_frame, say, section
from opioidsim.core.errors import OpioidsimError, SettingsError
from opioidsim.core.lowering.parts import by_whole, totals

from .options import (
    Changes,
    CompartmentNames,
    Counts,
    ModelName,
    Population,
    Quiet,
    Workers,
    open_model,
    read_names,
    read_spans,
    time_option,
)
from .sensitivity import outputs_or_default, report_elasticities

if TYPE_CHECKING:
    from opioidsim.analysis.sensitivity.parameter_map import ParameterMap
    from opioidsim.core.model.base import AbstractModel
    from opioidsim.ode.steady_states.continuation import Continuation
    from opioidsim.ode.steady_states.equilibria import Equilibrium

_MOST_EIGENVALUES = 6
_MOST_COLUMNS = 12  # a wider table of equilibria is printed on its side


def analyze(
    model_name: ModelName,
    compartments: CompartmentNames = None,
    changes: Changes = None,
    counts: Counts = None,
    continued: Annotated[
        list[str] | None,
        Option("--continue", metavar="NAME[=LOW:HIGH]", help="Follow the equilibria as this parameter varies."),
    ] = None,
    mapped: Annotated[
        list[str] | None, Option("--map", metavar="NAME[=LOW:HIGH]", help="Give two, for a map over both.")
    ] = None,
    until: Annotated[Any, time_option("Elasticities and maps at this time or year, not at equilibrium.")] = None,
    population: Population = None,
    workers: Workers = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="results/analyze-MODEL by default.")] = None,
    quiet: Quiet = False,
    groups: Annotated[bool, Option("--groups", help="Print each group's part after the totals.")] = False,
) -> None:
    """Find equilibria, R0 and elasticities, or draw a bifurcation diagram or a map."""
    from opioidsim.core.model.selection import watched
    from opioidsim.harness.settings import horizon_of

    model = open_model(model_name, changes, counts)
    names = read_names(compartments)
    continued_spans = read_spans("--continue", continued)
    mapped_spans = read_spans("--map", mapped)
    network = model.network(population)
    network.check_start()
    if len(continued_spans) > 1:
        raise SettingsError("--continue takes one parameter. For two, use --map.")
    if names:
        watched(model, network, names)  # refuses an unknown name
    if until is not None:
        horizon_of(model, until)  # refuses one that is not valid
    folder = results_folder(out, "analyze", model.name)

    outputs: Outputs = {}
    if continued_spans:
        from opioidsim.ode.steady_states.continuation import continuation

        parameter, span = next(iter(continued_spans.items()))
        with _notes_are_printed():
            diagram = continuation(model, parameter, span, population=population)
        outputs |= _report_continuation(diagram, names, groups=groups)
    if mapped_spans:
        from opioidsim.analysis.sensitivity.parameter_map import parameter_map

        grid = parameter_map(
            model,
            mapped_spans,
            until=until or "equilibrium",
            population=population,
            workers=workers,
            progress=not quiet,
        )
        outputs |= _report_map(grid, names, groups=groups)
        if not until:
            _print_lost_contacts(model, grid)
    if not continued_spans and not mapped_spans:
        outputs |= _report_long_run(model, names, until, population, groups=groups)
    if outputs:
        write_all(folder, outputs)


@contextlib.contextmanager
def _notes_are_printed() -> Iterator[None]:
    """Drop the warning of a group that drains away, where the command prints the same words as a result's note."""
    from opioidsim.ode.steady_states.lost_contacts import DRAINED

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", DRAINED)
        yield


def _shown(model: AbstractModel, *, groups: bool) -> list[str]:
    """Name the compartments to print: their totals, and then their parts if those are asked for."""
    species = model.network().species
    return list(dict.fromkeys([*by_whole(species), *(species if groups else ())]))


def _report_continuation(result: Continuation, compartments: Sequence[str] | None, *, groups: bool) -> Outputs:
    say(f"{result.describe()}: {result.count} {'branch' if result.count == 1 else 'branches'}")
    if len(result.points):
        print_frame(result.points.iloc[:, : 2 + len(_shown(result.model, groups=groups))])
    else:
        say("No fold, and no change of stability.")
    if result.note:
        say(result.note)
    return {"branches.csv": result.branches, "bifurcation.png": lambda: result.plot(compartments)}


def _report_map(grid: ParameterMap, compartments: Sequence[str] | None, *, groups: bool) -> Outputs:
    import pandas as pd

    size = f"{len(grid.x)} values of {grid.x.name} by {len(grid.y)} of {grid.y.name}"
    say(f"{grid.describe()}: shares of N, over {size}")
    rows = []
    for name in compartments or _shown(grid.model, groups=groups):
        shares = grid[name].stack() / grid.population
        rows.append([name, shares.min(), shares.max()])
    print_frame(pd.DataFrame(rows, columns=["compartment", "least", "most"]))
    return {"map.csv": grid.frame, "map.png": lambda: grid.plot(compartments)}


def _print_lost_contacts(model: AbstractModel, grid: ParameterMap) -> None:
    """Print the note for the first point of a map of equilibria at which a group has drained away, if any."""
    import numpy as np

    from opioidsim.core.model.varied_inputs import Inputs
    from opioidsim.ode.steady_states.lost_contacts import lost_contacts

    inputs = Inputs(model.at_rest(), [str(grid.x.name), str(grid.y.name)], grid.population)
    network = inputs.network
    if network.strata == 1:
        return
    states = np.array([grid[name].to_numpy().ravel() for name in network.species]).T
    is_empty = states.reshape(len(states), -1, network.strata).sum(axis=1) == 0
    _, examples = np.unique(is_empty, axis=0, return_index=True)  # one point for each set of empty groups
    for point in sorted(examples):
        row, column = divmod(point, len(grid.x))
        x, y = grid.x[column], grid.y[row]
        there = inputs.model_at(np.array([x, y]))
        note = lost_contacts(there, there.network(grid.population), states[point])
        if note:
            say(f"{note} This holds at {grid.x.name} = {x:.6g} and {grid.y.name} = {y:.6g}, and may differ elsewhere.")
            return


def _report_long_run(
    model: AbstractModel,
    compartments: Sequence[str] | None,
    until: float | str | None,
    population: int | None,
    *,
    groups: bool,
) -> Outputs:
    """Print the equilibria, R0 and the elasticities, and return their files."""
    from opioidsim.ode.steady_states.equilibria import equilibria

    outputs: Outputs = {}
    if model.network(population).varies_with_time:
        say(f"{model.name}, with its rates held at {model.time_text(model.until)} for the long run")
    else:
        say(model.name)
    say()
    found: list[Equilibrium] = []
    with section("No equilibria"), _notes_are_printed():
        found = equilibria(model, population=population)
        outputs |= _report_equilibria(model, found, population, groups=groups)
    say()
    with section("No R0"), _notes_are_printed():
        _print_r0(model, compartments, population, [equilibrium.note for equilibrium in found])
    say()
    with section("No elasticities"), _notes_are_printed() if found else contextlib.nullcontext():
        names = outputs_or_default(model, compartments)
        if found and found[0].stable and until is None and not compartments:  # an empty one has no relative change
            names = [name for name in names if found[0].shares.get(name)] or names
        outputs |= report_elasticities(model, names, until, population)
    return outputs


def _report_equilibria(
    model: AbstractModel, found: list[Equilibrium], population: int | None, *, groups: bool
) -> Outputs:
    import pandas as pd

    from opioidsim.app.plots.style import time_units
    from opioidsim.core.validate import joined

    if not found:
        message = "No feasible equilibrium."
        growing = _growing_compartments(model, population)
        if growing:
            message += f" {joined(growing)} {'grows' if len(growing) == 1 else 'grow'} without bound."
        say(message)
        return {}
    unit = time_units(model)
    relaxation = f"relaxation time ({unit})" if unit else "relaxation time"

    def table_of(names: list[str]) -> pd.DataFrame:
        rows = [_equilibrium_row(equilibrium, names) for equilibrium in found]
        return pd.DataFrame(rows, columns=["stability", *names, relaxation, "leading eigenvalues"])

    table = table_of(_shown(model, groups=groups))
    say("Equilibria, in shares of N")
    if len(table.columns) <= _MOST_COLUMNS:
        print_frame(table)
    else:
        print_frame(table.rename(index=lambda row: f"#{row + 1}").T.reset_index(names="name"))
    for number, equilibrium in enumerate(found, 1):
        if equilibrium.thresholds:
            say(f"Equilibrium {number} is held in place by {joined(equilibrium.thresholds)}.")
    notes = [equilibrium.note for equilibrium in found]
    for note in filter(None, dict.fromkeys(notes)):
        numbers = [str(number) for number, other in enumerate(notes, 1) if other == note]
        say(note if len(numbers) == len(found) else f"For equilibrium {joined(numbers)}: {note}")
    return {"equilibria.csv": table_of(_shown(model, groups=True))}


def _equilibrium_row(equilibrium: Equilibrium, names: list[str]) -> list[str | float]:
    if equilibrium.stable:
        stability = "stable"
    elif equilibrium.isolated:
        stability = "unstable"
    else:
        stability = "one of a continuum"
    relaxation_time = equilibrium.relaxation_time if equilibrium.stable else math.nan
    leading = equilibrium.eigenvalues[::-1][:_MOST_EIGENVALUES]
    eigenvalues = ", ".join(f"{value if value.imag else value.real:.4g}" for value in leading)
    return [stability, *(equilibrium.shares[name] for name in names), relaxation_time, eigenvalues]


def _growing_compartments(model: AbstractModel, population: int | None) -> list[str]:
    """Name the compartments that still grow by half between a thousand horizons and ten thousand."""
    import numpy as np

    from opioidsim.ode.integrate import integrate

    network = model.at_rest().network(population)
    try:
        paths = integrate(network, model.until * np.array([1e3, 1e4]), rtol=1e-6)
    except OpioidsimError:
        return []
    counts = totals(dict(zip(network.species, paths.counts[:, 0], strict=True)))  # of the only replicate
    return [name for name, (early, late) in counts.items() if late > 1.5 * early > 0]


def _print_r0(
    model: AbstractModel, compartments: Sequence[str] | None, population: int | None, printed: Sequence[str]
) -> None:
    """Print R0 with its formula, and its note unless that is among those `printed` already."""
    from opioidsim.core.validate import joined
    from opioidsim.ode.steady_states.r0 import r0

    number = r0(model, compartments=compartments, population=population)
    if number.new_cases:
        say(f"R0 = {number:.6g}, with new cases from {joined(number.new_cases)}")
    else:
        say(f"R0 = {number:.6g}")
    if number.stages:
        say(f"Cases include those in {joined(number.stages)}, on the way from one case to the next.", indent="  ")
    say(f"R0 = {number.formula}", indent="  ")
    for symbol, formula in number.where.items():
        say(f"{symbol} = {formula}", indent="  ")
    if number.note and number.note not in printed:
        say(number.note)
