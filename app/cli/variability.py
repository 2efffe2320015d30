"""`opioidsim variability` prints how far runs stray from the ODE, by the linear-noise approximation.

It simulates nothing. It prints one table for the horizon and one for the equilibrium, and each also gives the least
population at which a count's standard deviation is within `--spread` of its mean.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from opioidsim.app.output_files import Outputs, results_folder, write_all
from opioidsim.app.terminal import format_count, print_table, say, section
from opioidsim.core.errors import SettingsError

from .options import Changes, CompartmentNames, Counts, ModelName, Population, Spread, Until, open_model, read_names

if TYPE_CHECKING:
    from opioidsim.analysis.linear_noise import LinearNoise
    from opioidsim.core.model.base import AbstractModel


def variability(
    model_name: ModelName,
    compartments: CompartmentNames = None,
    changes: Changes = None,
    counts: Counts = None,
    population: Population = None,
    until: Until = None,
    spread: Spread = 0.1,
    groups: Annotated[bool, Option("--groups", help="Show each group, in the tables and the plots.")] = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="results/variability-MODEL by default.")] = None,
) -> None:
    """Find how far runs stray from the ODE, by the linear-noise approximation."""
    from opioidsim.core.lowering.parts import by_whole, require_parts
    from opioidsim.core.validate import positive_number
    from opioidsim.ode.linear_noise import check_size

    model = open_model(model_name, changes, counts)
    network = model.network(population)
    check_size(network)
    if groups and network.strata == 1:
        raise SettingsError(f"{model.source}: has no groups. Leave out --groups.")
    names: Sequence[str] | None = read_names(compartments)
    if names is None:
        names = model.affected or list(by_whole(network.species))
    for name in names:
        require_parts(name, network.species, "compartment")  # refuses an unknown name
    positive_number("spread", spread)
    folder = results_folder(out, "variability", model.name)
    say(f"{model.name}: N = {network.population:,}")
    say()
    write_all(folder, report_variability(model, names, spread, population, until, groups=groups))


def report_variability(
    model: AbstractModel,
    compartments: Sequence[str],
    spread: float,
    population: int | None,
    until: float | str | None,
    *,
    groups: bool = False,
) -> Outputs:
    """Print the noise at the horizon and at equilibrium, and return the files to write.

    The tables have each compartment's total, and then any parts that `compartments` names, or with `groups` all parts.
    """
    from opioidsim.analysis.linear_noise import linear_noise
    from opioidsim.app.plots.linear_noise import usual_lags

    def shown(noise: LinearNoise) -> LinearNoise:
        return noise.of([*noise.compartments, *(noise.parts.compartments if groups else ()), *compartments])

    until = model.until if until is None else until
    along_path = shown(linear_noise(model, population=population, until=until))
    when = f"at {model.time_text(along_path.mean.index[-1])}"
    _print_noise(along_path, when, _least_populations(model, compartments, spread, times=[until]), spread)
    outputs: Outputs = {"noise.png": along_path.plot, "noise.csv": along_path.to_frame()}
    say()
    with section("No noise at equilibrium"):
        stationary = shown(linear_noise(model, population=population))
        _print_noise(stationary, "at equilibrium", _least_populations(model, compartments, spread), spread)
        outputs["covariance.csv"] = stationary.covariance.rename_axis("compartment")
        if stationary.variance.any():
            outputs["autocorrelation.png"] = stationary.plot
            outputs["autocorrelation.csv"] = stationary.autocorrelation(usual_lags(stationary))
    return outputs


def _least_populations(model: AbstractModel, compartments: Sequence[str], spread: float, **when: Any) -> dict[str, str]:
    """Find, as text, the least N that brings each compartment within the spread. It is "none" if no N does."""
    from opioidsim.analysis.linear_noise import least_population, linear_noise
    from opioidsim.app.plots.style import MAX_PANELS

    @functools.cache
    def noise_at(population: int) -> LinearNoise:
        return linear_noise(model, population=population, **when)

    least = {}
    for name in compartments[:MAX_PANELS]:
        try:
            with warnings.catch_warnings(action="ignore"):
                least[name] = f"{least_population(model, noise_at, name, spread, None):,}"
        except SettingsError:
            least[name] = "none"
    return least


def _print_noise(noise: LinearNoise, when: str, least_populations: Mapping[str, str], spread: float) -> None:
    from opioidsim.analysis.linear_noise import FEW_PEOPLE

    table = noise.to_frame()
    if noise.times is not None:
        table = table[table["time"] == noise.times[-1]]
    rows, near_zero = [], []
    for row in table.itertuples():
        mean, sd, low, high = map(format_count, (row.mean, row.sd, row.low, row.high))
        relative_sd = f"{100 * row.spread:.3g}%" if row.mean > 0 else "-"
        rows.append([row.compartment, mean, sd, relative_sd, low, high, least_populations.get(row.compartment, "")])
        # The approximation is a normal distribution, which suits a count only while it stays well above zero.
        well_above_zero = row.mean >= max(2 * row.sd, FEW_PEOPLE)
        if row.sd > 0 and not well_above_zero:
            near_zero.append(row.compartment)
    headings = ["compartment", "ODE", "sd", "spread", "2.5%", "97.5%", f"least N for a spread of {100 * spread:.6g}%"]
    say(f"{noise.model.unit.capitalize()} {when}, by the linear-noise approximation")
    print_table(headings, rows, right=range(1, len(headings)))
    if near_zero:
        say(f"This is rough for {', '.join(near_zero)}, whose count comes close to zero.")
