"""`opioidsim extinction` asks one or more methods whether addiction dies out, and prints their answers side by side.

It then gives the mean time to extinction by each, and ends with the tables of `opioidsim variability`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from opioidsim.app.output_files import Outputs, results_folder, write_all
from opioidsim.app.terminal import format_count, print_table, say, section
from opioidsim.core.errors import SettingsError, shorten

from .options import (
    Changes,
    CompartmentNames,
    Counts,
    MaxEvents,
    ModelName,
    Population,
    Quiet,
    Seed,
    Spread,
    Until,
    Workers,
    fraction_option,
    open_model,
    read_names,
    whole_option,
)
from .variability import report_variability

if TYPE_CHECKING:
    from opioidsim.analysis.estimates import Estimate
    from opioidsim.analysis.extinction.result import Extinction


def extinction(
    model_name: ModelName,
    methods: Annotated[
        list[str] | None,
        Option("--method", metavar="NAMES", help="ssa (default), exact, splitting or agents; several with commas."),
    ] = None,
    compartments: CompartmentNames = None,
    changes: Changes = None,
    counts: Counts = None,
    population: Population = None,
    until: Until = None,
    replicates: Annotated[int | None, whole_option("By default 10,000 for ssa, and 500 for agents.")] = None,
    limits: Annotated[
        list[str] | None, Option("--limit", metavar="NAME=N", help="For exact: truncate a count at N. Repeatable.")
    ] = None,
    precision: Annotated[float | None, fraction_option("For splitting: the interval's half-width; 10%.")] = None,
    budget: Annotated[
        float | None, Option(metavar="SECONDS", help="For splitting: the most work, in nominal seconds; 60.")
    ] = None,
    spread: Spread = 0.1,
    seed: Seed = None,
    workers: Workers = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="results/extinction-MODEL by default.")] = None,
    max_events: MaxEvents = None,
    quiet: Quiet = False,
) -> None:
    """Find whether addiction dies out, when, and how far it strays from the ODE."""
    import pandas as pd

    from opioidsim.analysis.extinction.methods import extinction as find_extinction
    from opioidsim.app.plots.extinction import plot_extinction
    from opioidsim.core.seeds import resolve_seed
    from opioidsim.core.validate import positive_number

    model = open_model(model_name, changes, counts)
    methods = _read_methods(methods)
    settings = {
        "compartments": read_names(compartments),
        "population": population,
        "until": until,
        "replicates": replicates,
        "limits": _read_limits(limits) if limits else None,
        "precision": precision,
        "budget": budget,
        "seed": resolve_seed(seed),  # drawn here, so that one seed repeats every method
        "workers": workers,
        "max_events": max_events,
        "progress": not quiet,
    }
    positive_number("spread", spread)
    folder = results_folder(out, "extinction", model.name)

    with section():
        results = [find_extinction(model, method=name, **_settings_for(name, methods, settings)) for name in methods]
        _print_side_by_side(results)
    outputs: Outputs = {
        "survival.csv": pd.concat([each.survival.assign(method=each.method) for each in results]).set_index("method"),
        "survival.png": lambda: plot_extinction(*results),
    }
    for result in results:
        outputs |= _report_times(result)
    say()
    with section("No linear noise"):
        outputs |= report_variability(model, results[0].compartments, spread, population, until)
    write_all(folder, outputs)


def _read_methods(items: Sequence[str] | None) -> list[str]:
    """Read `--method`, and drop any method that is named twice."""
    from opioidsim.analysis.extinction.methods import METHODS
    from opioidsim.core.validate import choice

    names = read_names(items) or ["ssa"]
    return list(dict.fromkeys(choice("method", name, tuple(METHODS)) for name in names))


def _read_limits(items: Sequence[str]) -> dict[str, Any]:
    """Read `--limit`, which is NAME=HIGH or NAME=LOW:HIGH."""
    limits = {}
    for item in items:
        name, _, text = item.partition("=")
        try:
            ends = tuple(int(end) for end in text.split(":"))
        except ValueError:
            raise SettingsError(f"--limit takes NAME=HIGH or NAME=LOW:HIGH, as in A=50, not {shorten(item)}.") from None
        limits[name.strip()] = ends[0] if len(ends) == 1 else ends
    return limits


def _settings_for(method: str, methods: Sequence[str], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Clear the settings that are meant for another of the methods.

    A setting that none of them takes is left in, so that the first method refuses it with a message.
    """
    from opioidsim.analysis.extinction.methods import METHODS

    kept = dict(settings)
    for other in methods:
        for setting in METHODS[other].options:
            if setting not in METHODS[method].options:
                kept[setting] = None
    # Splitting's replicates are whole ensembles. A number of plain runs, meant for another method, would be too many.
    makes_plain_runs = any(other not in ("exact", "splitting") for other in methods)
    if method == "splitting" and makes_plain_runs:
        kept["replicates"] = None
    return kept


def _with_interval(estimate: Estimate, number_format: str = ".4g") -> str:
    value, low, high = (format(number, number_format) for number in estimate)
    return value if low == high else f"{value} ({low} to {high})"


def _basis(result: Extinction) -> str:
    """Say where a method's number and interval come from."""
    if result.method == "exact":
        return "master equation; error bounds"
    if result.method == "splitting":
        return f"{result.replicates:,} ensembles; 95% interval"
    return f"{result.replicates:,} runs; 95% Wilson interval"


def _print_side_by_side(results: Sequence[Extinction]) -> None:
    """Print a row for each method, and one for the branching process if it applies."""
    from opioidsim.app.plots.extinction import branching_theory
    from opioidsim.core.lowering.parts import totals

    first = results[0]
    heading = f"{first.model.name}: {first.event}, N = {first.population:,}"
    seeds = [result.seed for result in results if result.seed is not None]
    say(f"{heading}, seed {seeds[0]}" if seeds else heading)
    say()
    rows = []
    for result in results:
        probabilities = [f"{number:.4g}" for number in (result.probability, *result.interval)]
        median = f"{result.median_time:.4g}" if math.isfinite(result.median_time) else f"> {result.until:g}"
        share = "" if result.share_at_zero is None else _with_interval(result.share_at_zero, ".3g")
        rows.append([result.method, *probabilities, median, share, _basis(result)])
    process = branching_theory(first)
    if process is not None:
        rows.append(
            ["branching", f"{process.probability_by(first.until):.4g}", "", "", "", "", "the limit of a large N"]
        )
    numbers = [
        f"probability by {first.model.time_text(first.until)}",
        "low",
        "high",
        "median time",
        "share of time at zero",
    ]
    print_table(["method", *numbers, "basis"], rows, right=range(1, 1 + len(numbers)))
    say()
    if process is not None:
        cases = ", ".join(f"{count:,} in {name}" for name, count in totals(process.cases).items() if count)
        say(f"In a large population, the first cases ({cases}) die out with probability {process.probability:.4g}.")


def _report_times(result: Extinction) -> Outputs:
    """Print one method's mean time to extinction, and return its files."""
    import pandas as pd

    from opioidsim.app.plots.style import time_units

    outputs: Outputs = {}
    event = "extinction" if result.absorbing else "zero"
    with section(f"No mean time to {event}"):
        mean_time = result.mean_time_estimate
        if mean_time.value == math.inf:
            say(f"Mean time to {event}, by {result.method}: infinite, since it may never come.")
        elif not math.isnan(mean_time.value):
            duration = f"{_with_interval(mean_time)} {time_units(result.model)}".rstrip()
            say(f"Mean time to {event}, by {result.method}: {duration}.")
        if result.master is not None and result.absorbing and 0 < mean_time.value < math.inf:
            survivors = result.quasi_stationary
            means = ", ".join(f"{name} {format_count(survivors.mean[name])}" for name in result.compartments)
            say(f"Runs that survive settle at a quasi-stationary mean of {means}.")
            outputs["quasi-stationary.png"] = survivors.plot
            outputs["quasi-stationary.csv"] = survivors.to_frame()
    if result.times is not None:
        columns = {"time": result.times.clip(max=result.until), "censored": result.times > result.until}
        outputs[f"times-{result.method}.csv"] = pd.DataFrame(columns).rename_axis("replicate")
    return outputs
