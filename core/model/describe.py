"""Put the declaration of a `Model` into text: its equations, its tables and the arrows of its diagram.

The text keeps the names that the author wrote, so a parameter that is a formula is shown by its name. The command
`opioidsim show`, notebooks and the flow diagram all use it. `core/sbml/describe.py` does the same for SBML models.
"""

from opioidsim.core.expressions.tree import Expr, factors, name, quotient, total

from .base import Arrow, Table
from .name_resolution import read_formula
from .schema import Compartment, Declaration, Parameter, Transition


def equations(declaration: Declaration) -> dict[str, str]:
    """Write the rate of change of each compartment's share of N, as its inflows minus its outflows."""
    terms: dict[str, list[Expr]] = {key: [] for key in declaration.compartments}
    for transition in declaration.transitions.values():
        if transition.source == transition.target:
            continue
        flow = _flow(transition)
        if transition.source:
            terms[transition.source].append(Expr("neg", flow))
        if transition.target:
            terms[transition.target].append(flow)
    texts = {}
    for key, flows in terms.items():
        negative_last = sorted(flows, key=lambda flow: flow.op == "neg")
        texts[key] = str(total(*negative_last))
    return texts


def _flow(transition: Transition) -> Expr:
    """Multiply a rate by the share in its source, above the line of any fraction: a * S / b, and not a / b * S."""
    above, below = factors(read_formula(transition.rate))
    if transition.source:
        above.append(name(transition.source))
    return quotient(above, below)


def tables(declaration: Declaration) -> list[Table]:
    """Make the tables of compartments, of parameters and of transitions."""
    compartments = [_compartment_row(key, entry) for key, entry in declaration.compartments.items()]
    parameters = [_parameter_row(key, entry) for key, entry in declaration.parameters.items()]
    transitions = [_transition_row(key, entry) for key, entry in declaration.transitions.items()]
    return [
        (["compartment", "start", "label", "prescribed"], compartments),
        (["parameter", "value", "range", "description"], parameters),
        (["transition", "move", "rate", "agent_rate", "label"], transitions),
    ]


def _compartment_row(key: str, compartment: Compartment) -> list[str]:
    if compartment.count is not None:
        start = f"{compartment.count:,} {'person' if compartment.count == 1 else 'people'}"
    elif compartment.initial == "rest":
        start = "the rest"
    else:
        start = f"{compartment.initial or 0:.6g}"
    prescribed = ""
    if compartment.prescribed:
        prescribed = compartment.drug or "yes"
    return [key, start, compartment.label, prescribed]


def _parameter_row(key: str, parameter: Parameter) -> list[str]:
    span = "{:g} to {:g}".format(*parameter.range) if parameter.range else ""
    return [key, _formula_text(parameter.value), span, parameter.description]


def _transition_row(key: str, transition: Transition) -> list[str]:
    if transition.replace:
        effect = f"{transition.source} dies, new {transition.target}"
    else:
        effect = f"{transition.source or '(arrives)'} -> {transition.target or '(leaves)'}"
    return [key, effect, _formula_text(transition.rate), _formula_text(transition.agent_rate), transition.label]


def arrows(declaration: Declaration) -> list[Arrow]:
    """Make one arrow for each transition. An arrival has no source, so its arrow shows the whole flow."""
    found = []
    for transition in declaration.transitions.values():
        rate = _formula_text(transition.rate)
        if transition.source is None:
            rate = f"N * ({rate})"
        found.append(Arrow(transition.source, transition.target, rate, transition.replace))
    return found


def _formula_text(formula: float | str | None) -> str:
    """Write a formula with uniform spacing, and with no needless brackets."""
    return "" if formula is None else str(read_formula(formula))
