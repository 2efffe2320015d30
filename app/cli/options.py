"""The options that several commands share, and the functions that read their text.

Each name in capitals and small letters, such as `Population`, is a type with a Typer option attached. A command that
annotates an argument with it gets that option, with the same parsing and the same help as every other command.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from opioidsim.core.errors import SettingsError, shorten
from opioidsim.core.lowering.parts import split_list, split_name
from opioidsim.harness.engine_list import ENGINES

if TYPE_CHECKING:
    from opioidsim.core.model.base import AbstractModel

ENGINE_NAMES = ", ".join(ENGINES)

_WITH_THOUSANDS = re.compile(r"\d{1,3}(,\d{3})+")
_NAME_WITH_GROUPS = re.compile(r"(?:\[[^\]]*\]|[^\s,])+")  # only within brackets may it have commas and spaces
_DATE = re.compile(r"\d{4}-(\d\d?(-\d\d)?|[Qq][1-4])")
_NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?")

Spans = dict[str, tuple[float, float] | None]


def read_whole(text: str) -> int:
    """Read a whole number. 10000, 10_000, 10,000 and 1e4 are all the same."""
    refusal = typer.BadParameter(f"{text!r} is not a whole number, such as 10000 or 1e6.")
    try:
        value = float(text.replace(",", "") if _WITH_THOUSANDS.fullmatch(text) else text)
    except ValueError:
        raise refusal from None
    if not value.is_integer():
        raise refusal
    return int(value)


def read_fraction(text: str | float) -> float:
    """Read a fraction, such as 0.02 or 2%. Typer passes an option's default through here too."""
    written = str(text)
    try:
        return float(written[:-1]) / 100 if written.endswith("%") else float(written)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a fraction, such as 0.02 or 2%.") from None


def read_time(text: str) -> float | str:
    """Read a number. A date stays as text, for the model to place on its calendar."""
    if _DATE.fullmatch(text):
        return text
    try:
        return float(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a number, or a date such as 2026-07-01.") from None


def number_or_text(text: str) -> float | str:
    """Read a plain number. Anything else stays as text, for the model to read as an expression."""
    return float(text) if _NUMBER.fullmatch(text) else text


def read_names(items: Sequence[str] | None) -> list[str] | None:
    """Read names from an option that may be repeated, or may hold several with commas or spaces between."""
    names = _NAME_WITH_GROUPS.findall(",".join(items or ()))
    return names or None


def read_sums(items: Sequence[str] | None) -> list[str] | None:
    """Read outputs in the same way. Only commas separate them, since a sum such as "A + R" may have spaces."""
    if not items:
        return None
    return split_list(",".join(items))


def read_spans(flag: str, items: Sequence[str] | None) -> Spans:
    """Read NAME or NAME=LOW:HIGH, repeated or with commas between. A name alone has the span None."""
    spans: Spans = {}
    for item in read_sums(items) or ():
        if "=" in item:
            name, _, ends = item.partition("=")
            try:
                low, high = map(float, ends.split(":"))
            except ValueError:
                message = f"{flag} takes NAME or NAME=LOW:HIGH, as in zeta=0.2:2, not {shorten(item)}."
                raise SettingsError(message) from None
            spans[name.strip()] = (low, high)
        elif item:
            spans[item] = None
    return spans


def read_assignments(flag: str, items: Sequence[str] | None) -> dict[str, float | str]:
    """Read NAME=VALUE, where a value is a number or an expression."""
    values: dict[str, float | str] = {}
    for item in items or ():
        name, _, text = (part.strip() for part in item.partition("="))
        if not name or not text:
            example = "A=5" if flag == "--count" else "zeta=0.5"
            raise SettingsError(f"{flag} takes name=value, as in {flag} {example}, not {shorten(item)}.")
        values[name] = number_or_text(text)
    return values


def open_model(reference: str, changes: Sequence[str] | None, counts: Sequence[str] | None) -> AbstractModel:
    """Load a model, and apply `--set` and `--count` to it. To set a compartment is to set its starting share."""
    from opioidsim.core.model.catalogue import load

    model = load(reference)
    values = read_assignments("--set", changes)
    parameters = {name: value for name, value in values.items() if split_name(name)[0] not in model.labels}
    shares = {name: value for name, value in values.items() if name not in parameters}
    if parameters:
        model = model.with_parameters(parameters)
    if shares:
        model = model.with_initial(shares)
    if counts:
        model = model.with_counts(read_assignments("--count", counts))
    return model


def whole_option(help: str) -> Any:
    """Make an option that takes a whole number, in any of the forms of `read_whole`."""
    return Option(parser=read_whole, metavar="N", help=help)


def time_option(help: str) -> Any:
    """Make an option that takes a number or a date."""
    return Option(parser=read_time, metavar="TIME", help=help)


def fraction_option(help: str) -> Any:
    """Make an option that takes a fraction or a percentage."""
    return Option(parser=read_fraction, metavar="X", help=help)


ModelName = Annotated[str, Argument(metavar="MODEL", help="A catalogue name, a .toml model file or an SBML file.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Change a parameter, or a compartment's starting share. Repeatable."),
]
Counts = Annotated[list[str] | None, Option("--count", metavar="NAME=N", help="Start a compartment with N people.")]
Until = Annotated[Any, time_option("The horizon, in the model's time unit. With an origin, also a year or a date.")]
Seed = Annotated[int | None, Option(metavar="N", help="Repeats a result. Without it, one is drawn and printed.")]
Workers = Annotated[int | None, whole_option("Cores to use; all by default. Results do not depend on it.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler, with the same numbers.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Population = Annotated[int | None, whole_option("The number of people; the model's own by default.")]
MaxEvents = Annotated[float | None, Option(metavar="N", help="Raise the limit on work.")]
CompartmentNames = Annotated[
    list[str] | None,
    Option("--compartments", "--compartment", metavar="NAMES", help="As in A,R; the model's affected ones by default."),
]
Spread = Annotated[float, fraction_option("Find the least N at which sd / mean is within this.")]
