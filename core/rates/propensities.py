"""A network's propensities as one plain Python function, for engines that are written in Python.

The propensity of a transition is its expected number of firings per unit of time: its rate, times the number of
people who are exposed to it. The compiled engines evaluate the same formulas from `kinetics.py`.
"""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from opioidsim.core.compile.rate_functions import python_rates, rates_source
from opioidsim.core.expressions.evaluate import evaluate_all
from opioidsim.core.expressions.rounding import with_exact_ties
from opioidsim.core.expressions.tree import ZERO, Expr, count, num
from opioidsim.core.lowering.reactions import Reaction
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

from .structure import separate_constants


class PropensityFunction:
    """Call it with the counts and the time to get the propensity of every transition of `network`."""

    def __init__(self, network: ReactionNetwork) -> None:
        self.network = network
        formulas = separate_constants(tuple(reaction.propensity for reaction in network.reactions))
        self.constants = list(map(float, evaluate_all(formulas.coefficients, name=network.values)))
        guarded = tuple(map(with_guards, formulas.exprs, network.reactions))
        # Walking the expression trees at every event would take many times as long as running generated source.
        self.fill = python_rates(formulas, guarded, _select)
        source = rates_source(formulas, guarded)
        self.has_powers = "**" in source  # with Python's floats, the root of a negative number would be complex
        if (
            "np." in source or "step" in source
        ):  # a bad value is reported below, so NumPy's functions need not warn of it
            self.fill = np.errstate(all="ignore")(self.fill)

    def __call__(self, counts: ArrayLike, time: float) -> Floats:
        """Return the propensities, or raise if one of them is negative or not finite."""
        state = np.asarray(counts, dtype=float)
        if state.shape != (len(self.network.species),):
            raise ValueError(f"counts must have one entry for each of {self.network.species}, not shape {state.shape}")
        values = [0.0] * len(self.network.reactions)
        self._fill_in(values, state, time)
        # A single NaN or infinity shows in the sum.
        if not (sum(values) < math.inf and min(values, default=0.0) >= 0):
            for name, value in zip(self.network.species, state, strict=True):
                if not 0 <= value < math.inf:
                    raise ValueError(f"the count of {name} is {value:g}, and a count must be finite and not negative")
            raise self.network.explain(time, state)
        return np.array(values)

    def _fill_in(self, values: list[float], state: Floats, time: float) -> None:
        """Use Python's floats where we can, since they are several times as quick as NumPy's."""
        if not self.has_powers:
            try:
                self.fill(state.tolist(), self.constants, float(time), values)
                return
            except ZeroDivisionError:  # perhaps in a branch that is not taken, where NumPy's infinity does no harm
                pass
        with np.errstate(all="ignore"):
            self.fill(state, np.array(self.constants), np.float64(time), values)


def with_guards(propensity: Expr, reaction: Reaction, vanishes_with: Collection[Expr] = ()) -> Expr:
    """Make a propensity zero wherever its reaction lacks the people or molecules to fire.

    No test is added for a count in `vanishes_with` of which just one is needed: the caller knows that the propensity
    is zero when that count is. The two sides of a comparison are also made to tie if only rounding parts them.
    """
    guarded = with_exact_ties(propensity)
    for index, needed in reaction.needs.items():
        if needed != 1 or count(index) not in vanishes_with:
            guarded = Expr("if", Expr("ge", count(index), num(needed)), guarded, ZERO)
    return guarded


def _select(condition: object, yes: float, no: float) -> float:
    """Choose between two plain numbers, which is much faster without NumPy."""
    return yes if condition else no
