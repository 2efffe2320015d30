"""Write the formulas of a network, in which groups and tables are spelled out, so that no long part is repeated.

With mixing, the share of A among a town's contacts is a sum over all towns, and many rates hold that one sum. A table
may have thousands of rows. SBML's formulas are trees, so writing each in full would make the file grow with the square
of the model. Each such *term* therefore becomes a parameter with an assignment rule, and the rates use its name.
"""

import collections
from collections.abc import Iterable

from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import Expr, name, num
from opioidsim.core.lowering.parts import part_name
from opioidsim.core.lowering.time_formulas import year_formula
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.reaction_network import ReactionNetwork

MAX_ROWS = 200_000  # of all step functions together; each row is about 700 bytes of MathML
_SHORT = 3  # nodes; a term as short as A / N is clearer where it is used
_MOST_REPEATED = 20  # nodes that are written again before their term gets a name


class Terms:
    """Rewrites a network's formulas in names alone. `rules` gathers the formula of each term that they come to use.

    A term has the name of the parameter that it is, if it is one. Any other has a name such as "term 3".
    """

    def __init__(self, model: Model, network: ReactionNetwork) -> None:
        self.network = network
        self.rules: dict[str, Expr] = {}
        self._declared = _declared_terms(model)
        self._uses = _count_uses(reaction.rate for reaction in network.reactions)
        self._rewritten: dict[Expr, Expr] = {}
        self._rows = 0

    def in_names(self, formula: Expr) -> Expr:
        """Replace each count by the name of its species, and each term by its own name."""
        if formula.op == "count":
            return name(self.network.species[formula.value])
        if not formula.args:
            return formula
        if formula.op == "step" and "time" not in formula.leaves:  # the model is held
            return num(evaluate(formula))
        if formula not in self._rewritten:
            rewritten = Expr(formula.op, *map(self.in_names, formula.args))
            is_shared = rewritten.size > _SHORT and (self._uses[formula] - 1) * rewritten.size > _MOST_REPEATED
            if formula.op == "step":
                self._count_rows(formula)
            if formula in self._declared or is_shared or formula.op == "step":
                rewritten = self.named(rewritten, self._declared.get(formula))
            self._rewritten[formula] = rewritten
        return self._rewritten[formula]

    def named(self, formula: Expr, key: str | None = None) -> Expr:
        """Make a term of a formula that is already in names, and return the term's name."""
        key = key or f"term {len(self.rules) + 1}"  # no name of the user's has a space outside brackets
        self.rules[key] = formula
        return name(key)

    def _count_rows(self, step: Expr) -> None:
        self._rows += len(step.args[1].value.jumps)
        if self._rows > MAX_ROWS:
            raise ModelError(
                f"{self.network.source}: its tables are past the limit of {MAX_ROWS:,} rows for SBML, where each row "
                "of a linear table counts three times. Use tables with fewer rows."
            )


def _declared_terms(model: Model) -> dict[Expr, str]:
    """Map the formulas of the model's parameters, and of `year`, to their names."""
    declared = {}
    if model.calendar.known and "year" not in {*model.parameters, *model.compartments}:
        declared[year_formula(model.calendar)] = "year"
    groups = model.names.groups
    for key, parameter in model.parameters.items():
        if parameter.by or isinstance(parameter.value, dict):
            formulas = {part_name(key, stratum): model.names.parameter_in(key, stratum) for stratum in groups.strata}
        else:
            formulas = {key: model.names.parameter_in(key, ())}
        for part, formula in formulas.items():
            # With groups, a parameter's counts are those of whole compartments, so no rate holds it as it is.
            if formula.args and not (groups.kinds and "count" in formula.leaves):
                declared.setdefault(formula, part)
    return declared


def _count_uses(formulas: Iterable[Expr]) -> collections.Counter[Expr]:
    """Count how often each node would be written, if everything above it were written once."""
    uses: collections.Counter[Expr] = collections.Counter()
    waiting = list(formulas)
    while waiting:
        node = waiting.pop()
        if node.args:
            uses[node] += 1
            if uses[node] == 1:
                waiting += node.args
    return uses
