"""`opioidsim scenarios` runs a baseline and some policies in pairs, and prints what each policy averts.

The first table is about the mean over all pairs of runs. The second is about a single pair, which is what one real
town would see. If there is a cost, a sentence for each policy gives the cost of a death averted.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from opioidsim.app.output_files import output_folder, write_all
from opioidsim.app.terminal import print_table, say
from opioidsim.core.errors import SettingsError, shorten

from .options import (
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
    read_assignments,
    read_sums,
    whole_option,
)

if TYPE_CHECKING:
    from opioidsim.analysis.scenarios import Scenarios
    from opioidsim.core.model.policy import Policy

# A name ends at a colon, unless a slash follows it, as in the Windows path C:\models.
_NAMED = re.compile(r"(?P<name>[^:]+):(?![\\/])(?P<text>.*)", re.DOTALL)
# A comma or semicolon separates two changes only if "name =" follows it, so the comma of min(a, b) does not.
_BETWEEN_CHANGES = re.compile(r"[,;]\s*(?=[^\W\d][\w.]*(?:\[[^\]]*\])?\s*=(?!=))")


def scenarios(
    model_name: ModelName,
    policies: Annotated[
        list[str] | None,
        Option("--scenario", metavar="POLICY", help='As in "treatment: zeta=2*zeta", or a model file. Repeatable.'),
    ] = None,
    engine: Annotated[str, Option(metavar="NAME", help="Any engine of `run`.")] = "ssa",
    outcomes: Annotated[
        list[str] | None,
        Option("--outcome", metavar="NAME", help="A compartment, transition, output or sum. Repeatable."),
    ] = None,
    changes: Changes = None,
    counts: Counts = None,
    population: Population = None,
    until: Until = None,
    replicates: Annotated[
        int | None, whole_option("Pairs of runs: by default 1,000 for ssa and tau, and 100 for the others.")
    ] = None,
    independent: Annotated[bool, Option("--independent", help="Do not share random numbers.")] = False,
    seed: Seed = None,
    workers: Workers = None,
    cluster: Cluster = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write CSV and PNG files here.")] = None,
    max_events: MaxEvents = None,
    quiet: Quiet = False,
    cost: Annotated[str | None, Option(metavar="NAME", help="The output to count as cost; cost by default.")] = None,
    deaths: Annotated[
        str | None, Option(metavar="NAME", help="What to count as deaths; overdose_deaths or deaths by default.")
    ] = None,
) -> None:
    """Compare policies with a baseline: cases and deaths averted, and their cost."""
    from opioidsim.analysis.scenarios import scenarios as compare_policies

    model = open_model(model_name, changes, counts)
    named_policies = read_policies(policies or ())
    folder = None if out is None else output_folder(out)
    result = compare_policies(
        model,
        named_policies,
        engine=engine,
        outcomes=read_sums(outcomes),
        cost=cost,
        deaths=deaths,
        population=population,
        until=until,
        replicates=replicates,
        coupled=not independent,
        seed=seed,
        workers=workers,
        cluster=cluster,
        max_events=max_events,
        progress=not quiet,
    )
    say(result.describe())
    say()
    _print_means(result)
    if result.baseline.replicates > 1:
        say()
        _print_single_pairs(result)
    if result.cost is not None:
        say()
        say(f"Extra {result.cost}, over {result.deaths} averted")
        for sentence in result.cost_sentences():
            say(sentence)
    if folder is not None:
        tables = {"scenarios.csv": result.table.reset_index(), "pairs.csv": result.to_frame()}
        if result.cost is not None:
            tables["cost_per_death_averted.csv"] = result.cost_per_death_averted.reset_index()
        write_all(folder, tables | {"scenarios.png": result.plot})


def read_policies(items: Sequence[str]) -> dict[str, Policy]:
    """Read "NAME: a=1, b=2*b" or "NAME: FILE". Without a name, the changes or the file's stem serve as one."""
    policies: dict[str, Policy] = {}
    for item in items:
        named = _NAMED.fullmatch(item)
        text = (named["text"] if named else item).strip()
        is_file = "=" not in text
        if named:
            name = named["name"].strip()
        elif is_file:
            name = Path(text).stem
        else:
            name = text
        if name in policies or not text:
            raise SettingsError(
                f'--scenario takes a new name and its changes, as in "treatment: zeta=2*zeta", not {shorten(item)}.'
            )
        if is_file:
            policies[name] = text
        else:
            policies[name] = read_assignments("--scenario", _BETWEEN_CHANGES.split(text.rstrip(",;")))
    return policies


def _number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1e3 else f"{value + 0:.3g}"  # adding 0 turns -0.0 into 0.0


def _percent(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.1%}"


def _interval(low: float, high: float, write: Callable[[float], str] = _number) -> str:
    return "" if math.isnan(low) else f"{write(low)} to {write(high)}"


def _print_means(result: Scenarios) -> None:
    rows = []
    for row in result.table.itertuples():
        scenario, outcome = row.Index
        means = [_number(row.baseline), _number(row.policy), _number(row.averted)]
        rows.append([scenario, outcome, *means, _interval(row.low, row.high), _percent(row.share)])
    headings = ["scenario", "outcome", "baseline", "policy", "averted", "95% interval", "share"]
    print_table(headings, rows, right=range(2, len(headings)))
    for sentence in result.definitions():
        say(sentence)


def _print_single_pairs(result: Scenarios) -> None:
    rows = []
    for row in result.table.itertuples():
        scenario, outcome = row.Index
        benefit = [_percent(row.benefit), _interval(row.benefit_low, row.benefit_high, _percent)]
        saved = f"{_number(row.variance_saved)}x" if result.coupled and math.isfinite(row.variance_saved) else ""
        rows.append([scenario, outcome, _interval(row.run_low, row.run_high), *benefit, _percent(row.harm), saved])
    headings = ["scenario", "outcome", "95% avert", "P(benefit)", "95% interval", "P(harm)", "variance saved"]
    say("In a single pair of runs")
    print_table(headings, rows, right=range(2, len(headings)))
