"""`opioidsim sensitivity` ranks a model's inputs by how much they change its outputs.

Sobol indices and partial rank correlations (PRCC) are global: they sample the inputs over their whole ranges.
Elasticities are local: they are derivatives at the model's present values.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from opioidsim.app.output_files import Outputs, results_folder, write_all
from opioidsim.app.terminal import print_frame, say
from opioidsim.core.errors import SettingsError
from opioidsim.core.lowering.parts import by_whole

from .options import (
    Changes,
    Counts,
    ModelName,
    Population,
    Quiet,
    Seed,
    Until,
    Workers,
    fraction_option,
    open_model,
    read_spans,
    read_sums,
    whole_option,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from opioidsim.core.model.base import AbstractModel

# Each method, and the options that mean nothing to it.
_REFUSED_OPTIONS = {
    "sobol": (),
    "prcc": ("second_order",),
    "elasticity": ("second_order", "vary", "within", "samples", "engine", "replicates"),
}
_MOST_DEFAULT_OUTPUTS = 6
_MOST_PAIRS = 5
_ELASTICITY_TIMES = 41


def sensitivity(
    model_name: ModelName,
    method: Annotated[str, Option(metavar="NAME", help="sobol, prcc or elasticity.")] = "sobol",
    outputs: Annotated[
        list[str] | None,
        Option(
            "--output", "--compartments", metavar="NAMES", help="Compartments, transitions, outputs, or sums as A+R."
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME[=LOW:HIGH]", help="An input. By default, every parameter that has a range."),
    ] = None,
    within: Annotated[float | None, fraction_option("Vary each within this share of its value, as 50%.")] = None,
    initial: Annotated[bool, Option("--initial", help="With --within: vary the starting shares too.")] = False,
    second_order: Annotated[bool, Option("--second-order", help="For sobol: pairs of inputs too.")] = False,
    samples: Annotated[int | None, whole_option("By default 8,192 for sobol on the ODE, and 2,000 for prcc.")] = None,
    engine: Annotated[str | None, Option(metavar="NAME", help="Any engine of `run`; ode by default.")] = None,
    replicates: Annotated[int | None, whole_option("Runs to average at each point; 1 by default.")] = None,
    until: Until = None,
    equilibrium: Annotated[bool, Option("--equilibrium", help="At equilibrium, not at the horizon.")] = False,
    changes: Changes = None,
    counts: Counts = None,
    population: Population = None,
    seed: Seed = None,
    workers: Workers = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="results/sensitivity-MODEL by default.")] = None,
    quiet: Quiet = False,
) -> None:
    """Find which parameters and starting values matter most."""
    from opioidsim.core.validate import choice

    model = open_model(model_name, changes, counts)
    method = choice("method", method, tuple(_REFUSED_OPTIONS))
    outputs = outputs_or_default(model, read_sums(outputs))
    if equilibrium and until is not None:
        raise SettingsError("Give --until or --equilibrium, not both.")
    if not equilibrium and until is None:
        until = model.until  # from here on, None means the equilibrium
    options = {
        "vary": read_spans("--vary", vary) or None,
        "within": within,
        "initial": initial,
        "second_order": True if second_order else None,
        "samples": samples,
        "engine": engine,
        "replicates": replicates,
        "population": population,
        "seed": seed,
        "workers": workers,
        "progress": not quiet,
    }
    for option in _REFUSED_OPTIONS[method]:
        if options[option]:
            raise SettingsError(f"--{option.replace('_', '-')} is not an option of {method}. Leave it out.")
    folder = results_folder(out, "sensitivity", model.name)
    if method == "elasticity":
        write_all(folder, report_elasticities(model, outputs, until, population))
    else:
        given = {option: value for option, value in options.items() if value is not None}
        write_all(folder, _report_indices(model, method, outputs, until, given))


def outputs_or_default(model: AbstractModel, given: Sequence[str] | None) -> list[str]:
    """Return the outputs asked for, or else the model's affected compartments, or else its first few."""
    if given:
        return list(given)
    return list(model.affected or list(by_whole(model.network().species))[:_MOST_DEFAULT_OUTPUTS])


def _when(model: AbstractModel, until: float | str | None) -> str:
    return "at equilibrium" if until is None else f"at {model.time_text(model.model_time(until))}"


def _report_indices(
    model: AbstractModel, method: str, outputs: list[str], until: float | str | None, options: dict[str, Any]
) -> Outputs:
    """Run Sobol's method or PRCC, print a table for each output, and return the files to write."""
    from opioidsim.analysis.sensitivity.prcc import prcc
    from opioidsim.analysis.sensitivity.sobol import sobol
    from opioidsim.app.plots.sensitivity import plot_sensitivity

    options = options | {"until": "equilibrium" if until is None else until}
    if method == "sobol":
        result, name, ranked_by = sobol(model, outputs, **options), "Sobol indices", "total"
    else:
        result, name, ranked_by = prcc(model, outputs, **options), "PRCC", "prcc"
    title = f"{model.name} {_when(model, until)}: {name}"
    say(f"{title}, with 95% intervals, from {result.attrs['solves']:,} points; seed {result.attrs['seed']}")
    for output in result.index.unique(0):
        say()
        say(output)
        _print_indices(result.loc[output], result.attrs["ranges"], ranked_by)
    return {f"{method}.csv": result.reset_index(), f"{method}.png": lambda: plot_sensitivity(result, title)}


def _print_indices(indices: pd.DataFrame, ranges: dict[str, tuple[float, float]], ranked_by: str) -> None:
    """Print one output's inputs, largest first, and then its largest pairs of inputs if it has any."""
    indices = indices.round({column: 4 for column in indices if column != "p_value"})
    singles = indices[indices.index.isin([*ranges, "(chance)"])]
    order = singles[ranked_by].abs().sort_values(ascending=False).index
    spans = {name: f"{low:.4g} to {high:.4g}" for name, (low, high) in ranges.items()}
    print_frame(singles.loc[order].assign(range=[spans.get(name, "") for name in order]).reset_index(), ".3g")
    if len(singles) < len(indices):
        pairs = indices.nlargest(_MOST_PAIRS, "second").dropna(subset="second")
        say()
        print_frame(pairs.rename_axis("largest pairs").reset_index(), ".3g")


def report_elasticities(
    model: AbstractModel, outputs: Sequence[str], until: float | str | None, population: int | None
) -> Outputs:
    """Print the elasticities at the time `until`, or at equilibrium if that is None, and return the files to write."""
    import numpy as np
    import pandas as pd

    from opioidsim.app.plots.sensitivity import plot_sensitivity
    from opioidsim.app.plots.style import time_axis
    from opioidsim.harness.settings import horizon_of
    from opioidsim.ode.elasticity import elasticities

    times = None if until is None else np.linspace(0, horizon_of(model, until), _ELASTICITY_TIMES)
    by_output = {output: elasticities(model, output, at=times, population=population) for output in outputs}
    stacked = pd.concat(by_output, names=["output"])
    if times is None:
        final = written = pd.DataFrame(by_output)
        title = f"{model.name}: elasticities at equilibrium"
    else:
        final = pd.DataFrame({output: table.iloc[-1] for output, table in by_output.items()})
        written = stacked.reset_index(allow_duplicates=True)
        title = f"{model.name}: elasticities over time"

    gap = max(table.attrs["gap"] for table in by_output.values())
    say(f"Elasticities {_when(model, until)}. Forward and adjoint differ by at most {max(gap, 1e-16):.0e}.")
    effective = final[final.round(4).ne(0).any(axis=1)]
    order = effective.iloc[:, 0].abs().sort_values(ascending=False).index  # by the first output
    print_frame(effective.loc[order].reset_index(allow_duplicates=True), "+.4f")
    if len(effective) < len(final):
        say(f"No effect: {', '.join(final.index.difference(effective.index, sort=False))}.")

    def draw() -> Figure:
        figure = plot_sensitivity(stacked, title)
        if times is not None:
            for axes in figure.axes:
                time_axis(axes, model)
        return figure

    return {"elasticities.csv": written, "elasticities.png": draw}
