"""Models and results as HTML, which is how a notebook shows them.

`to_html` has one function for each kind of thing, and `functools.singledispatch` picks it by the type. The HTML needs
no script, so it looks the same in a saved notebook or offline. Formulas are set with plain tags by `formula_html`, and
all of a user's text is escaped.
"""

import base64
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import pandas as pd

from opioidsim.analysis.extinction.result import Extinction
from opioidsim.analysis.fitting.result import Fit
from opioidsim.analysis.linear_noise import LinearNoise
from opioidsim.analysis.master_equation.distribution import Distribution
from opioidsim.analysis.scenarios import Scenarios
from opioidsim.analysis.sensitivity.parameter_map import ParameterMap
from opioidsim.core.errors import LimitError, SettingsError, shorten
from opioidsim.core.expressions.parse import FUNCTIONS
from opioidsim.core.lowering.parts import by_whole
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.describe import shown_equations
from opioidsim.core.results.run import Run
from opioidsim.harness.convergence.result import HEADINGS, Comparison
from opioidsim.ode.steady_states.continuation import Continuation

from .output_files import picture
from .plots.diagram import plot_diagram

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
)
_KEYWORDS = ("if", "else", "and", "or", "not")
# A centred dot, a true minus sign, and the signs for at most, at least and unequal.
_SIGNS = {" * ": "\u00b7", " ** ": "^", "-": "\u2212", "<=": "\u2264", ">=": "\u2265", "==": "=", "!=": "\u2260"}
_NAME = r"[^\W\d][\w.]*"
_NUMBER = r"\d[\d.]*(?:e[-+]?\d+)?"
_TOKEN = re.compile(
    "|".join(
        [
            # A power that can be raised: one whole name or number, which no call or further power follows.
            rf" \*\* (?P<exponent>(?>{_NAME}|{_NUMBER}))(?!\(| \*\*)",
            rf"(?P<name>{_NAME})",
            _NUMBER,  # taken whole, so that the minus sign in 1e-06 stays as it is
            r" \*\*? ",
            r"[<>=!]=",
            r".",
        ]
    ),
    re.DOTALL,
)
_MOST_ROWS = 60
_PIXELS_PER_INCH = 85  # at which a diagram's text is about as large as the notebook's


def _greek_letters() -> dict[str, str]:
    """Map each spelling, such as "beta" or "Lambda", to its letter."""
    letters = {}
    for name in _GREEK_NAMES.split():
        unicode_name = name.replace("lambda", "lamda")  # as Unicode spells it
        letters[name] = unicodedata.lookup(f"GREEK SMALL LETTER {unicode_name}")
        letters[name.capitalize()] = unicodedata.lookup(f"GREEK CAPITAL LETTER {unicode_name}")
    return letters


_GREEK = _greek_letters()


def _symbol(name: str) -> str:
    """Set a name in italics. What follows a single letter and an underscore, as in beta_A, becomes a subscript."""
    if name in FUNCTIONS or name in _KEYWORDS:
        return name
    stem, _, subscript = name.partition("_")
    if subscript and (len(stem) == 1 or stem in _GREEK):
        return f"<i>{_GREEK.get(stem, stem)}</i><sub>{escape(subscript)}</sub>"
    return f"<i>{escape(_GREEK.get(name, name))}</i>"


def formula_html(text: str) -> str:
    """Set an expression as a book would print it, with Greek letters, subscripts, and simple powers raised."""

    def printed(token: re.Match[str]) -> str:
        if token["exponent"]:
            return f"<sup>{formula_html(token['exponent'])}</sup>"
        if token["name"]:
            return _symbol(token["name"])
        return _SIGNS.get(token.group(), escape(token.group()))

    return _TOKEN.sub(printed, text)


def _paragraphs(*texts: str) -> str:
    """Make a paragraph of each text that is not empty."""
    return "".join(f'<p style="margin: .3em 0">{escape(text)}</p>' for text in texts if text)


def _block(heading: str, *parts: str) -> str:
    """Put parts under a heading. The classes keep MathJax from reading a user's dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(heading)}</b>{"".join(parts)}</div>'


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value + 0.0:.4g}"  # adding 0.0 turns -0.0 into 0.0


def _table(frame: pd.DataFrame, *, index: bool = True) -> str:
    frame = frame.rename_axis([None] * frame.index.nlevels)  # the names of an index would take a row of their own
    return frame.to_html(index=index, float_format=_number, na_rep="", border=0, max_rows=_MOST_ROWS)


def _text_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Make a table of rows of text, without the columns that are empty."""
    frame = pd.DataFrame(list(rows), columns=list(headings))
    if len(frame) == 0:
        return ""
    return _table(frame.loc[:, frame.ne("").any()], index=False)


@functools.singledispatch
def to_html(thing: object) -> str:
    """Return the HTML that a notebook shows for a model or a result.

    A model has its equations, its flow diagram and its tables. A result has a summary of its numbers. A notebook calls
    this by itself, so call it only to put the same HTML somewhere else.

    Parameters
    ----------
    thing : object
        A `Model` or `ReactionModel`, or a `Run`, `Comparison`, `Extinction`, `Scenarios`, `Fit`, `LinearNoise`,
        `Distribution`, `Continuation` or `ParameterMap`.

    Returns
    -------
    str
        One `<div>` element. It needs no script and no other file.

    Raises
    ------
    SettingsError
        If `thing` is none of those.

    Examples
    --------
    >>> import opioidsim as osim
    >>> print(osim.to_html(osim.simulate("spar")))
    <div class="..."><b>spar by ode: N = 10,000, to t = 10</b>...<th>A</th> <td>72.12</td>...</div>
    """
    raise SettingsError(f"to_html takes a model or a result, not {shorten(thing)}.")


def _equations(equations: Mapping[str, str]) -> str:
    """Set the ODE as a table, so that its equals signs line up."""
    cell = '<td style="text-align: {}; font: 1.2em serif; padding: .15em .2em">{}</td>'
    rows = []
    for compartment, derivative in itertools.islice(equations.items(), _MOST_ROWS):
        left = cell.format("right", f"d{_symbol(compartment)}/d<i>t</i>&nbsp;=")
        right = cell.format("left", formula_html(derivative))
        rows.append(f'<tr style="background: none">{left}{right}</tr>')
    return f'<table style="margin: .3em 1em; table-layout: auto">{"".join(rows)}</table>'


def _diagram(model: AbstractModel) -> str:
    try:
        figure = plot_diagram(model)
    except LimitError:
        return _paragraphs("There are too many compartments for a diagram.")
    size = f'width="{_PIXELS_PER_INCH * figure.get_figwidth():.0f}" style="max-width: 100%"'
    content = base64.b64encode(picture(figure)).decode()
    return f'<img alt="Flow diagram" {size} src="data:image/png;base64,{content}">'


@to_html.register
def _model(model: AbstractModel) -> str:
    introduction = [model.description]
    if isinstance(model, Model) and model.declaration.illustration:
        introduction.append("An illustration, not an estimate.")
    if model.citation:
        introduction.append(f"Source: {model.citation}")
    heading, equations = shown_equations(model)
    parts = [_paragraphs(*introduction, heading), _equations(equations)]
    if len(equations) > _MOST_ROWS:
        parts.append(_paragraphs(f"These are the first {_MOST_ROWS}. model.equations() has all {len(equations):,}."))
    if model.agent_features:
        parts.append(_paragraphs(f"Only agents see: {'; '.join(model.agent_features)}."))
    parts.append(_diagram(model))
    tables = "".join(_text_table(headings, rows) for headings, rows in model.tables())
    parts.append(f"<details><summary>Starting values, parameters and rates</summary>{tables}</details>")
    return _block(f"{model.name}: {model.title}" if model.title else model.name, *parts)


@to_html.register
def _run(run: Run) -> str:
    parts = []
    for heading, summary in (
        (f"{run.model.unit.capitalize()} at", run.summary()),
        ("Outputs up to", run.summary(outputs=True)),
    ):
        if run.replicates == 1:
            summary = summary[["mean"]].rename(columns={"mean": "value"})
        if len(summary):
            parts += [_paragraphs(f"{heading} {run.model.time_text(run.times[-1])}:"), _table(summary)]
    if run.histories is not None:
        events = sum(len(log.time) for log in run.histories.logs)
        text = f"Its history holds {events:,} events"
        if run.histories.sample_size is not None:
            text += f", those of a random sample of {run.histories.sample_size:,} from the people of each replicate"
        parts.append(_paragraphs(f"{text}."))
    return _block(run.describe(), *parts)


@to_html.register
def _comparison(result: Comparison) -> str:
    return _block(
        f"{result.model.name} against the ODE, seed {result.seed}: {result.verdict}",
        _text_table(HEADINGS, (finding.cells() for finding in result.findings)),
        _paragraphs(*result.reasons, *result.notes),
    )


@to_html.register
def _extinction(result: Extinction) -> str:
    low, high = result.interval
    interval = "bounds" if result.method == "exact" else "95% interval"
    text = f"Probability by t = {result.until:g}: {result.probability:.4g} ({interval} {low:.4g} to {high:.4g})."
    if result.median_time <= result.until:
        text += f" Median time: {result.median_time:.4g}."
    return _block(result.describe(), _paragraphs(text, *result.notes))


@to_html.register
def _scenarios(result: Scenarios) -> str:
    shown = result.table[["baseline", "policy", "averted", "low", "high", "share", "benefit", "variance_saved"]]
    sentences = _paragraphs(*result.definitions(), *result.cost_sentences())
    return _block(result.describe(), _table(shown.dropna(axis=1, how="all")), sentences)


@to_html.register
def _fit(fit: Fit) -> str:
    scores = f"Objective {fit.objective:.6g}; AICc {fit.aicc:.2f}."
    return _block(fit.describe(), _table(fit.parameters), _paragraphs(scores, *fit.notes))


@to_html.register
def _noise(noise: LinearNoise) -> str:
    rows = noise.to_frame()
    when = ""
    if noise.times is not None:
        rows = rows[rows["time"] == noise.times[-1]].drop(columns="time")
        when = f"At t = {noise.times[-1]:g}:"
    return _block(f"Linear noise of {noise.describe()}", _paragraphs(when), _table(rows, index=False))


@to_html.register
def _distribution(distribution: Distribution) -> str:
    moments = pd.DataFrame({"mean": distribution.mean, "sd": distribution.variance**0.5})
    size = f"{len(distribution.probabilities):,} states; error from truncation {distribution.error:.1g}."
    return _block(distribution.describe(), _table(moments), _paragraphs(size))


@to_html.register
def _continuation(result: Continuation) -> str:
    heading = f"{result.describe()}: {result.count} {'branch' if result.count == 1 else 'branches'}"
    if len(result.points) == 0:
        return _block(heading, _paragraphs("No fold, and no change of stability.", result.note))
    return _block(heading, _table(result.points, index=False), _paragraphs(result.note))


@to_html.register
def _map(grid: ParameterMap) -> str:
    extremes = {}
    for compartment in by_whole(grid.model.network(grid.population).species):
        values = grid[compartment].stack()
        extremes[compartment] = [values.min(), values.max()]
    table = pd.DataFrame.from_dict(extremes, orient="index", columns=["least", "most"])
    size = f"{len(grid.x)} values of {grid.x.name} by {len(grid.y)} of {grid.y.name}"
    return _block(grid.describe(), _paragraphs(f"{grid.model.unit.capitalize()}, over {size}:"), _table(table))
