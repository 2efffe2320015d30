"""The options that several commands share, and how their text is read."""

import re
from typing import Annotated, Any

import typer
from typer import Argument, Option


def whole(text: str) -> int:
    """Read 10000, 10_000, 10,000 and 1e4 alike."""
    try:
        value = float(text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)
    except ValueError:
        value = 0.5
    if value % 1 != 0:
        raise typer.BadParameter(f"{text!r} is not a whole number, such as 10000 or 1e6.")
    return int(value)


def fraction(text: str) -> float:
    try:
        return float(str(text).removesuffix("%")) / (100 if str(text).endswith("%") else 1)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a fraction, such as 0.02 or 2%.") from None


def count(*flags: str, help: str) -> Any:
    return Option(*flags, parser=whole, metavar="N", help=help)


Name = Annotated[str, Argument(metavar="MODEL", help="A catalogue name, a .toml model file or an SBML file.")]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Change a parameter, or a compartment's starting share. Repeatable."),
]
Counts = Annotated[list[str] | None, Option("--count", metavar="NAME=N", help="Start a compartment with N people.")]
Until = Annotated[float | None, Option(metavar="TIME", help="The horizon, in the model's time unit.")]
Seed = Annotated[int | None, Option(metavar="N", help="Repeats a result. Without it, one is drawn and printed.")]
Workers = Annotated[int | None, count(help="Cores to use; all by default. Results do not depend on it.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Population = Annotated[int | None, count(help="The number of people; the model's own by default.")]
MaxEvents = Annotated[float | None, Option(metavar="N", help="Raise the limit on work.")]
Chosen = Annotated[
    list[str] | None,
    Option("--compartments", "--compartment", metavar="NAMES", help="As in A,R; the model's affected ones by default."),
]
Spread = Annotated[
    float, Option(parser=fraction, metavar="X", help="Find the least N at which sd / mean is within this.")
]


def names(items: list[str] | None) -> list[str] | None:
    """Names from an option that may be repeated, or hold a list with commas."""
    return [name for item in items or () for name in item.replace(",", " ").split()] or None
