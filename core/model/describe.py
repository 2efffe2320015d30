"""Put the declaration of a `Model` into text: its equations, its tables and the arrows of its diagram.

The text keeps the names that the author wrote, so a parameter that is a formula is shown by its name. The command
`opioidsim show`, notebooks and the flow diagram all use it. `core/sbml/describe.py` does the same for SBML models.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from opioidsim.core.expressions.tree import POPULATION, Expr, factors, name, product, quotient, total
from opioidsim.core.lowering.expansion import Expansion
from opioidsim.core.lowering.group_rates import NOBODY
from opioidsim.core.lowering.parts import EVERY, split_name
from opioidsim.core.lowering.starts import by_group

from .base import AbstractModel, Arrow, Table
from .name_resolution import read_formula
from .schema import Compartment, Declaration, Parameter, Transition
from .schema_policy import Intervention, Output

_MOST_LISTED = 6  # of a longer list in one cell, only the start is shown


def equations(declaration: Declaration) -> dict[str, str]:
    """Write the rate of change of each compartment's share of N, as its inflows minus its outflows."""
    flows = []
    for transition in declaration.transitions.values():
        for source, target in declaration.ends(transition):
            flows.append((source, target, _flow(transition.rate, source)))
    return _balance(declaration.compartments, flows)


def shown_equations(model: AbstractModel, *, groups: bool = False) -> tuple[str, dict[str, str]]:
    """Choose the equations to show, with a heading. Those of every group would fill pages, so they come on request."""
    declaration = getattr(model, "declaration", None)
    if declaration is None:
        return "Equations:", model.equations()
    if groups or not declaration.groups:
        return "Equations, in shares of N:", model.equations()
    return "Equations in outline, without the groups and the moves between them:", equations(declaration)


def equations_of_parts(expansion: Expansion) -> dict[str, str]:
    """Write the equations of a model that is run in parts. In them, every compartment's name is that of a part."""
    species = expansion.species

    def in_shares(node: Expr) -> Expr | None:
        if node.op == "div" and node.args[1] == POPULATION and _is_sum_of_counts(node.args[0]):
            return node.args[0].replace(in_shares)
        if node.op == "add" and node.args[-1] == NOBODY:
            return total(*node.args[:-1]).replace(in_shares)
        if node.op == "step":
            return name("table(t)")
        return name(species[node.value]) if node.op == "count" else None

    ends = []
    for move in expansion.moves:
        if not move.scheduled:
            source, target = (None if index is None else species[index] for index in (move.source, move.target))
            rate = move.rate.replace(in_shares)
            ends.append((source, target, product(rate, name(source)) if source else rate))
    return _balance(species, ends)


def _is_sum_of_counts(expr: Expr) -> bool:
    return expr.op == "count" or (expr.op == "add" and all(term.op == "count" for term in expr.args))


def _balance(compartments: Iterable[str], flows: Iterable[tuple[str | None, str | None, Expr]]) -> dict[str, str]:
    """Add up each compartment's inflows and outflows. Each flow comes after its source and its target."""
    terms: dict[str, list[Expr]] = {key: [] for key in compartments}
    for source, target, flow in flows:
        if source == target:
            continue
        if source:
            terms[source].append(Expr("neg", flow))
        if target:
            terms[target].append(flow)
    texts = {}
    for key, signed in terms.items():
        negative_last = sorted(signed, key=lambda flow: flow.op == "neg")
        texts[key] = str(total(*negative_last))
    return texts


def _flow(rate: float | str, source: str | None) -> Expr:
    """Multiply a rate by the share in its source, above the line of any fraction: a * S / b, and not a / b * S."""
    above, below = factors(read_formula(rate))
    if source:
        above.append(name(source))
    return quotient(above, below)


def tables(declaration: Declaration) -> list[Table]:
    """Make the tables of compartments, of parameters and of transitions, and of what else is declared."""
    compartments = [_compartment_row(key, entry) for key, entry in declaration.compartments.items()]
    parameters = [_parameter_row(key, entry) for key, entry in declaration.parameters.items()]
    transitions = [_transition_row(key, entry) for key, entry in declaration.transitions.items()]
    groups = [_group_row(kind, sizes, declaration) for kind, sizes in declaration.groups.items()]
    interventions = [_intervention_row(key, entry) for key, entry in declaration.interventions.items()]
    outputs = [_output_row(key, entry) for key, entry in declaration.outputs.items()]
    optional = [
        (["groups by", "share or size", "mixing"], groups),
        (["intervention", "move", "at", "who moves", "label"], interventions),
        (["output", "per event", "per time", "discount", "label"], outputs),
    ]
    return [
        (["compartment", "start", "label", "prescribed"], compartments),
        (["parameter", "value", "range", "description"], parameters),
        (["transition", "move", "rate", "agent_rate", "label"], transitions),
        *(table for table in optional if table[1]),
    ]


def _listed(texts: Sequence[str]) -> str:
    if len(texts) <= _MOST_LISTED:
        return ", ".join(texts)
    return f"{', '.join(texts[: _MOST_LISTED - 1])} and {len(texts) - _MOST_LISTED + 1:,} more"


def _keyed(values: Mapping[str, Any], text_of: Callable[[Any], str]) -> str:
    """Write a table by group or by name in one cell. A value that serves all groups stands alone."""
    if list(values) == [EVERY]:
        return text_of(values[EVERY])
    return _listed([f"{'others' if key == EVERY else key}: {text_of(value)}" for key, value in values.items()])


def _group_row(kind: str, sizes: Mapping[str, float], declaration: Declaration) -> list[str]:
    return [kind, _keyed(sizes, "{:.10g}".format), "by a matrix" if kind in declaration.mixing else "in proportion"]


def _intervention_row(key: str, entry: Intervention) -> list[str]:
    who = f"{_formula_text(entry.count)} people" if entry.share is None else f"a share {_formula_text(entry.share)}"
    times = _listed([_time_text(time) for time in entry.at])
    return [key, f"{entry.source} -> {entry.target or '(leaves)'}", times, who, entry.label]


def _output_row(key: str, entry: Output) -> list[str]:
    weights = [_keyed(table, _formula_text) for table in (entry.per_event, entry.per_time)]
    return [key, *weights, _formula_text(entry.discount or None), entry.label]


def _time_text(time: float | str) -> str:
    return time if isinstance(time, str) else f"{time:.10g}"


def _start_text(start: float | str) -> str:
    if isinstance(start, int):
        return f"{start:,} {'person' if start == 1 else 'people'}"
    return "the rest" if start == "rest" else f"{start:.6g}"


def _value_text(value: Any) -> str:
    if not isinstance(value, dict):
        return _formula_text(value)
    times, kind = value["times"], "stepped" if value["between"] == "step" else "linear"
    return f"a {kind} table of {len(times):,} rows, from {_time_text(times[0])} to {_time_text(times[-1])}"


def _compartment_row(key: str, compartment: Compartment) -> list[str]:
    start = _keyed(by_group(compartment.initial) | by_group(compartment.count), _start_text) or "0"
    prescribed = ""
    if compartment.prescribed:
        prescribed = compartment.drug or "yes"
    return [key, start, compartment.label, prescribed]


def _parameter_row(key: str, parameter: Parameter) -> list[str]:
    span = "{:g} to {:g}".format(*parameter.range) if parameter.range else ""
    return [key, _keyed(parameter.given(), _value_text), span, parameter.description]


def _transition_row(key: str, transition: Transition) -> list[str]:
    if transition.replace:
        effect = f"{transition.source} dies, new {transition.target}"
    elif transition.source == transition.target:
        effect = f"{transition.source} (counted, nobody moves)"
    else:
        effect = f"{transition.source or '(arrives)'} -> {transition.target or '(leaves)'}"
    return [key, effect, _formula_text(transition.rate), _formula_text(transition.agent_rate), transition.label]


def arrows(declaration: Declaration) -> list[Arrow]:
    """Make the arrows between compartments, with the groups left aside.

    An arrival has no source, so its arrow shows the whole flow. A move that changes only a person's group has no arrow.
    """
    found = []
    for transition in declaration.transitions.values():
        rate = _formula_text(transition.rate)
        if transition.source is None:
            rate = f"N * ({rate})"
        changes_group = bool(split_name(transition.target or "")[1])
        for source, target in declaration.ends(transition):
            if source != target or transition.replace or not changes_group:
                found.append(Arrow(source, target, rate, transition.replace))
    for key, intervention in declaration.interventions.items():
        for source, target in declaration.ends(intervention):
            if source != target:
                found.append(Arrow(source, target, f"{key}, at set times"))
    return found


def _formula_text(formula: float | str | None) -> str:
    """Write a formula with uniform spacing, and with no needless brackets."""
    return "" if formula is None else str(read_formula(formula))
