"""`opioidsim data` shows how a file of observations is read, and `opioidsim fit` fits a model to such a file.

They share the options for reading, so a user can check the data with the first before giving them to the second.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from opioidsim.app.output_files import csv_text, output_file, results_folder, write_all, write_bytes, write_csv
from opioidsim.app.terminal import print_table, remark, say, section
from opioidsim.core.errors import SettingsError, shorten

from .options import Changes, Counts, ModelName, Quiet, Seed, Workers, open_model, read_spans, whole_option

if TYPE_CHECKING:
    import pandas as pd

    from opioidsim.analysis.fitting.result import Fit

DataFile = Annotated[str, Argument(metavar="FILE", help='CSV, TSV, xlsx or a CDC WONDER export; or "tennessee".')]
Where = Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="Pick a place, a drug or years. Repeatable.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook that has several tables.")]
DecimalMark = Annotated[str | None, Option(metavar="MARK", help="The decimal mark, where 1,234 or 1.234 is in doubt.")]
DayFirst = Annotated[
    bool | None, Option("--day-first/--month-first", help="Where a date such as 01/02/2024 is in doubt.")
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="For text that is not Unicode; cp1252 by default.")]

_YEARS = re.compile(r"(?P<first>\d{1,4}):(?P<last>\d{1,4})")
# A column may have a filter with an equals sign of its own, as in people[series=A]=any(A).
_COLUMN_AND_QUANTITY = re.compile(r"(?P<column>.*\]|[^=\[]*)\s*=(?P<quantity>.*)")
_DEFAULT_STARTS = 16


def data(
    file: DataFile,
    where: Where = None,
    sheet: Sheet = None,
    decimal: DecimalMark = None,
    day_first: DayFirst = None,
    encoding: Encoding = None,
    out: Annotated[Path | None, Option(metavar="PATH", help="A folder, or a .csv; standard output by default.")] = None,
) -> None:
    """Print what is understood of a file of observations, as CSV."""
    observations = _read_file(file, where, sheet=sheet, decimal=decimal, day_first=day_first, encoding=encoding)
    if out is None:
        sys.stdout.flush()
        sys.stdout.buffer.write(csv_text(observations).encode())
    else:
        remark(f"Wrote {write_csv(output_file(out, 'data.csv'), observations)}")


def fit(
    model_name: ModelName,
    file: DataFile,
    observe: Annotated[
        list[str] | None, Option(metavar="COLUMN=QUANTITY", help="As in deaths=overdose, people=any(P) or n=0.5*A.")
    ] = None,
    free: Annotated[
        list[str] | None, Option(metavar="NAME[=LOW:HIGH]", help="A parameter or starting share to fit. Repeatable.")
    ] = None,
    where: Where = None,
    loss: Annotated[
        str, Option(metavar="NAME", help="negative-binomial, poisson, squares or relative.")
    ] = "negative-binomial",
    intervals: Annotated[str, Option(metavar="NAME", help="profile, bootstrap, none or auto.")] = "auto",
    starts: Annotated[int | None, whole_option(f"Points to search from; {_DEFAULT_STARTS} by default.")] = None,
    origin: Annotated[str | None, Option(metavar="DATE", help="When t = 0, if the model has no origin.")] = None,
    population: Annotated[int | None, whole_option("Whom the counts are out of; the data's own by default.")] = None,
    changes: Changes = None,
    counts: Counts = None,
    sheet: Sheet = None,
    decimal: DecimalMark = None,
    day_first: DayFirst = None,
    encoding: Encoding = None,
    seed: Seed = None,
    workers: Workers = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="results/fit-MODEL by default.")] = None,
    quiet: Quiet = False,
) -> None:
    """Fit a model to observations, and write it as a model file."""
    from opioidsim.analysis.fitting.fit import fit as fit_model

    model = open_model(model_name, changes, counts)
    observations = _read_file(file, where, sheet=sheet, decimal=decimal, day_first=day_first, encoding=encoding)
    folder = results_folder(out, "fit", model.name)
    with section():
        result = fit_model(
            model,
            observations,
            _read_observe(observe),
            read_spans("--free", free),
            loss=loss,
            intervals=intervals,
            starts=_DEFAULT_STARTS if starts is None else starts,
            origin=origin,
            population=population,
            seed=seed,
            workers=workers,
            progress=not quiet,
        )
        _print_fit(result)
    write_all(folder, {"parameters.csv": result.parameters, "fit.csv": result.table, "fit.png": result.plot})
    _write_model(result, folder)


def _read_file(file: str, where: Sequence[str] | None, **options: Any) -> pd.DataFrame:
    """Read the rows that `--where` picks. A column given twice takes either value, and 2010:2017 is a range."""
    from opioidsim.analysis.observations.read import read_observations

    wanted: dict[str, Any] = {}
    for item in where or ():
        column, equals, value = (part.strip() for part in item.partition("="))
        if not column or not equals:
            raise SettingsError(f"--where takes column=value, as in --where county=Essex, not {shorten(item)}.")
        years = _YEARS.fullmatch(value)
        if years:
            wanted[column] = range(int(years["first"]), int(years["last"]) + 1)
        else:
            wanted[column] = [*wanted.get(column, ()), value]
    return read_observations(file, where=wanted, **options)


def _read_observe(items: Sequence[str] | None) -> dict[str, str] | str | None:
    """Read `--observe`, which is COLUMN=QUANTITY for each series, or a single quantity with no column."""
    if not items:
        return None
    quantities = {}
    for item in items:
        match = _COLUMN_AND_QUANTITY.fullmatch(item)
        if match:
            quantities[match["column"].strip()] = match["quantity"]
        elif len(items) == 1:
            return item
        else:
            raise SettingsError("--observe takes column=quantity, as in --observe deaths=overdose.")
    return quantities


def _print_fit(result: Fit) -> None:
    say(result.describe())
    if result.origin:
        say(f"N = {result.population:,}, and t = 0 is {result.origin:%Y-%m-%d}")
    else:
        say(f"N = {result.population:,}")
    say()
    rows = []
    for name, row in result.parameters.iterrows():
        interval = "" if result.intervals is None else f"{row['low']:.4g} to {row['high']:.4g}"
        cautions = []
        if not row["identified"]:
            cautions.append("not identified")
        if row["on_bound"]:
            cautions.append("on a bound")
        rows.append(
            [name, f"{row['value']:.5g}", interval, f"{row['lower']:g} to {row['upper']:g}", ", ".join(cautions)]
        )
    if rows:
        headings = ["free", "value", f"{result.level:.0%} interval ({result.intervals})", "bounds", "warning"]
        print_table(headings, rows, right=[1])
        say()
    scores = f"Objective {result.objective:.6g}; sum of squares {result.sum_of_squares:.5g}; AICc {result.aicc:.2f}"
    if result.size is not None:
        scores += f"; negative-binomial size {result.size:.3g}"
    say(scores)
    if not rows:
        say("Nothing was free, so this only scores the model as it is. Name values to fit with --free.")


def _write_model(result: Fit, folder: Path) -> None:
    """Write the fitted model as a model file. For SBML, print the options that give the fitted values instead."""
    from opioidsim.core.model.compartmental import Model
    from opioidsim.core.model.toml_file import to_toml

    if isinstance(result.model, Model):
        remark(f"The fitted model is {write_bytes(folder / 'model.toml', to_toml(result.model).encode())}")
    else:
        changes = [f"--set {name.removeprefix('initial_')}={value!r}" for name, value in result.values.items()]
        remark(" ".join([f"SBML is not rewritten. Run it with: --population {result.population}", *changes]))
