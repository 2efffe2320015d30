"""`opioidsim run` calls `simulate`, prints a summary of the end, and with `--out` stores the run with its plots."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from opioidsim.app.output_files import Outputs, output_folder, write_all
from opioidsim.app.terminal import format_count, print_table, remark, say
from opioidsim.core.errors import SettingsError

from .options import (
    ENGINE_NAMES,
    Changes,
    Cluster,
    Counts,
    MaxEvents,
    ModelName,
    Population,
    Quiet,
    Seed,
    Until,
    Workers,
    open_model,
    read_sums,
    whole_option,
)

if TYPE_CHECKING:
    import pandas as pd

    from opioidsim.core.model.base import AbstractModel
    from opioidsim.core.results.run import Run

_POINTS_PER_UNIT = 4
_LONGEST_HORIZON = 250  # at that density, it has about a thousand output times


def run(
    model_name: ModelName,
    engine: Annotated[str, Option(metavar="NAME", help=f"{ENGINE_NAMES}.")] = "ode",
    changes: Changes = None,
    counts: Counts = None,
    population: Population = None,
    until: Until = None,
    replicates: Annotated[int | None, whole_option("By default 100 for ssa and tau, and 10 for the others.")] = None,
    points: Annotated[int | None, whole_option("Output times; 101 by default.")] = None,
    seed: Seed = None,
    workers: Workers = None,
    cluster: Cluster = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Store the run here, with CSV and PNG files.")] = None,
    coupled: Annotated[bool, Option("--coupled", help="Give each transition or person their own stream.")] = False,
    backend: Annotated[str, Option(metavar="NAME", help="For ssa: numba, or the numpy reference.")] = "numba",
    accuracy: Annotated[
        float | None, Option(metavar="X", help="For tau: the largest relative change in a leap; 0.05 by default.")
    ] = None,
    no_history: Annotated[bool, Option("--no-history", help="For agents: keep only the counts.")] = False,
    history: Annotated[int | None, whole_option("For agents: keep the histories of a sample of N people.")] = None,
    time_step: Annotated[
        float | None, Option(metavar="TIME", help="For agents: move on a fixed step, which brings a bias.")
    ] = None,
    noise: Annotated[bool, Option("--noise", help="Draw the linear-noise band on the plot.")] = False,
    plot: Annotated[
        list[str] | None, Option(metavar="NAMES", help="What to plot: compartments, transitions, or sums with +.")
    ] = None,
    max_events: MaxEvents = None,
    quiet: Quiet = False,
    groups: Annotated[bool, Option("--groups", help="Show each group, in the tables and the plot.")] = False,
    resume: Annotated[Path | None, Option(metavar="DIR", help="Take on the run that is stored here.")] = None,
) -> None:
    """Run a model on one engine and print a summary."""
    from opioidsim.harness.engines import engine_class
    from opioidsim.harness.simulate import simulate

    model = open_model(model_name, changes, counts)
    plotted = read_sums(plot)
    earlier = None if resume is None else _run_to_resume(resume, out)
    if replicates is None:
        replicates = (
            earlier.replicates if earlier and earlier.seed is not None else engine_class(engine).default_replicates
        )
    if groups and not getattr(model, "groups", None):
        raise SettingsError(f"{model.source}: has no groups. Leave out --groups.")
    if (noise or plotted) and out is None:
        raise SettingsError(f"{'--noise' if noise else '--plot'} is about the plot, so it needs --out.")
    if plotted and _counts_events(model, population, plotted) and points is None:
        points = _points_on_whole_units(model.model_time(until or model.until) - (earlier.times[-1] if earlier else 0))
    histories = _histories_to_keep(history, no_history, out)
    folder = None if out is None else _folder_for_run(out)

    result = simulate(
        model,
        engine,
        population=population,
        until=until,
        replicates=replicates,
        points=points,
        seed=seed,
        workers=workers,
        cluster=cluster,
        coupled=coupled,
        backend=backend,
        accuracy=accuracy,
        history=histories,
        time_step=time_step,
        max_events=max_events,
        progress=not quiet,
        resume=earlier,
    )

    say(result.describe())
    _print_summary(result, f"{model.unit.capitalize()} at", result.summary(groups=groups))
    _print_summary(result, "Events up to", result.summary(flows=True, groups=groups))
    _print_summary(result, "Outputs up to", result.summary(outputs=True))
    if folder is not None:
        remark(f"Stored the run in {result.save(folder)}")
        write_all(folder, _outputs(result, plotted, noise=noise, groups=groups))


def _run_to_resume(folder: Path, out: Path | None) -> Run:
    from opioidsim.core.store.runs import open_run

    if out is not None and out.resolve() == folder.resolve():
        raise SettingsError("--out would replace the run that --resume takes on. Choose another folder.")
    return open_run(folder)


def _histories_to_keep(sample: int | None, no_history: bool, out: Path | None) -> bool | int | None:
    """Turn the two flags into the `history` of `simulate`. Histories are kept only if they are to be written."""
    if sample and no_history:
        raise SettingsError("--history keeps a sample of histories, and --no-history keeps none. Leave one out.")
    if sample and out is None:
        raise SettingsError("--history chooses the histories to store, so it needs --out.")
    if no_history or out is None:
        return False
    return sample


def _counts_events(model: AbstractModel, population: int | None, plotted: Sequence[str]) -> bool:
    """Say whether any quantity to plot is a count of transitions. An unknown one is refused now, before the run."""
    from opioidsim.core.model.selection import read_output

    network = model.network(population)
    declared_outputs = [tally.name for tally in network.tallies]
    found = False
    for quantity in plotted:
        if quantity not in network.outputs and quantity.removeprefix("output_") not in declared_outputs:
            _, _, transition_weights = read_output(network, quantity)
            if transition_weights.any():
                found = True
    return found


def _points_on_whole_units(until: float) -> int | None:
    """Choose output times that include every whole time, so that a plot can count events by the year or the month."""
    if until % 1 == 0 and 0 < until <= _LONGEST_HORIZON:
        return int(_POINTS_PER_UNIT * until + 1)
    return None


def _folder_for_run(out: Path) -> Path:
    """Make the folder and check it first, so that a long run is not lost for want of a place to store it."""
    from opioidsim.core.store.runs import check_folder

    folder = output_folder(out)
    check_folder(folder)
    return folder


def _print_summary(result: Run, heading: str, summary: pd.DataFrame) -> None:
    """Print a row for each compartment, transition or output, if there are any."""
    if summary.empty:
        return
    if result.replicates == 1:
        summary = summary[["mean"]].rename(columns={"mean": "value"})
    headings = [summary.index.name, *summary.columns]
    rows = [[name, *map(format_count, values)] for name, *values in summary.itertuples()]
    say()
    say(f"{heading} {result.model.time_text(result.times[-1])}")
    print_table(headings, rows, right=range(1, len(headings)))


def _outputs(result: Run, plotted: list[str] | None, *, noise: bool, groups: bool) -> Outputs:
    from opioidsim.app.plots.run import plotted_intervals

    outputs: Outputs = {"paths.csv": result.to_frame(flows=True), "summary.csv": result.summary(groups=groups)}
    if result.outputs:
        outputs["outputs.csv"] = result.summary(outputs=True)
    if result.replicates > 1:
        outputs["intervals.csv"] = result.intervals(groups=groups)
    if plotted:
        outputs["plotted.csv"] = plotted_intervals(result, plotted)
    if result.histories is not None:
        outputs["history.csv"] = result.history
        outputs["prescriptions.csv"] = result.prescriptions
        outputs["people.csv"] = result.people
        if (result.history["replicate"] == 0).any():
            outputs["timeline.png"] = result.plot_timeline
    outputs["paths.png"] = lambda: result.plot(plotted, noise=noise, groups=groups)
    return outputs
