"""`opioidsim models` lists the catalogue, and `opioidsim show` describes one model without running it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from opioidsim.app.output_files import output_file, picture, write_bytes
from opioidsim.app.terminal import print_table, remark, say

from .options import Changes, Counts, ModelName, open_model

if TYPE_CHECKING:
    from opioidsim.core.model.base import AbstractModel


def models() -> None:
    """List the catalogue."""
    from opioidsim.core.model import catalogue
    from opioidsim.core.model.compartmental import Model

    published, illustrations = [], []
    for name in catalogue.models():
        model = catalogue.load(name)
        assert isinstance(model, Model)
        if model.declaration.illustration:
            illustrations.append((model.name, "illustration", " ".join(model.labels), model.title))
        else:
            published.append((model.name, "published", " ".join(model.labels), model.title))
    print_table(["name", "kind", "compartments", "title"], published + illustrations)


def show(
    model_name: ModelName,
    changes: Changes = None,
    counts: Counts = None,
    out: Annotated[
        Path | None, Option(metavar="PATH", help="Draw the flow diagram: a folder, or a .png, .svg or .pdf.")
    ] = None,
    kernel: Annotated[bool, Option("--kernel", help="Print only the source of the compiled exact loop.")] = False,
    groups: Annotated[bool, Option("--groups", help="Write out the equations of each group.")] = False,
) -> None:
    """Print a model's transitions and equations."""
    model = open_model(model_name, changes, counts)
    if kernel:
        from opioidsim.harness.simulate import kernel_source

        print(kernel_source(model), end="")
        return
    model.network().check_start()
    _print_model(model, groups=groups)
    if out is not None:
        from opioidsim.app.plots.diagram import plot_diagram

        path = output_file(out, "diagram.png", ".svg", ".pdf")
        content = picture(plot_diagram(model), path.suffix.removeprefix(".").lower())
        remark(f"Wrote {write_bytes(path, content)}")


def _print_model(model: AbstractModel, *, groups: bool) -> None:
    from opioidsim.core.model.compartmental import Model
    from opioidsim.core.model.describe import shown_equations

    say(f"{model.name}: {model.title}" if model.title else model.name)
    if isinstance(model, Model) and model.declaration.illustration:
        say("An illustration, not an estimate.")
    if model.description:
        say(model.description)
    if model.citation:
        say(f"Source: {model.citation}")
    time_unit = model.time_unit or "not stated"
    say(f"Time unit: {time_unit}. By default N = {model.population:,}, until {model.time_text(model.until)}.")
    for headings, rows in model.tables():
        if rows:
            say()
            print_table(headings, rows)
    say()
    heading, equations = shown_equations(model, groups=groups)
    say(heading)
    for compartment, derivative in equations.items():
        say(f"d{compartment}/dt = {derivative}", indent="  ")
    if model.agent_features:
        say()
        say(f"Only agents see: {'; '.join(model.agent_features)}.")
