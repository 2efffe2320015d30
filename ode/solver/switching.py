"""The switches of a model: the places where a rate jumps or bends as the state changes.

Each switch has an *argument* u and a *level*. For `T < beds` the argument is T - beds, and the level is its sign.
For a *staircase* such as floor(u), the level is the whole part of u. This module rewrites the fluxes so that they
read each switch's level as a further input, in place of testing the condition. With the levels *locked* at fixed
values, the fluxes are smooth, and that is what a `Regime` gives to the solver.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from opioidsim.core.expressions.rounding import magnitude
from opioidsim.core.expressions.tree import ZERO, Expr, count, num, product, total
from opioidsim.core.rates.thresholds import JUMP, Switch, describe, draining, find_switches
from opioidsim.core.typing import Floats
from opioidsim.ode.vector_field import Field

if TYPE_CHECKING:
    from .regime import Regime

TRACE = 1e-150  # a count that is above zero, and otherwise nothing


class Switching:
    """A field's switches, and its fluxes and triggers as functions of the counts followed by the levels.

    `stated` gives the arguments as the model writes them, and `arguments` gives them with any switches inside them
    locked. `magnitudes` is the size of the terms in each, against which rounding is judged. `jumps` marks the switches
    at which a flux jumps, which are called *thresholds*.

    `leads` has a term to add to the arguments of some switches: see `anticipating`.
    """

    def __init__(self, field: Field, leads: Mapping[int, Expr] | None = None) -> None:
        self.field = field
        self.network = field.network
        self.anticipated = dict(leads or {})
        reactions, size = self.network.reactions, len(self.network.species)
        # A drain, such as a clinic with fixed places, stops when its source is empty. That is a threshold too.
        drains = draining(self.network)
        guards = [Expr("gt", reactions[j].size, ZERO) for j in drains]
        switches, locked = find_switches((*field.exprs, *guards, *field.kinetics.triggers), size)
        self.switches = list(switches)
        for k, lead in self.anticipated.items():
            switch = switches[k]
            self.switches[k] = replace(switch, argument=total(switch.argument, lead), locked=total(switch.locked, lead))
        self._owners = [*range(len(reactions)), *drains]  # the reaction of each expression, up to the triggers

        fluxes = [field.unless_empty(j, locked[j]) for j in range(len(reactions))]
        for j, guard in zip(drains, locked[len(reactions) :], strict=False):
            # On the occupied side of zero, the flux is its limit as the source empties.
            source = reactions[j].size
            occupied = Expr("if", Expr("gt", source, ZERO), source, num(TRACE))
            fluxes[j] = Expr("if", guard, locked[j].replace({source: occupied}.get), ZERO)
        if not self.network.people:
            fluxes = [_with_limits_at_zero(flux, switches, size) for flux in fluxes]
        self.fluxes = field.functions(fluxes)
        self.triggers = field.functions(locked[len(self._owners) :])

        in_time = field.kinetics.formulas.all_in_time(switch.locked for switch in self.switches)
        self.stated = field.functions([switch.argument for switch in self.switches])
        self.arguments = field.functions([switch.locked for switch in self.switches])
        self.magnitudes = field.functions(list(map(magnitude, in_time)))
        self.staircase = np.array([switch.staircase for switch in self.switches], dtype=bool)
        self.jumps = np.array(
            [switch.kind == JUMP and switch.owner < len(self._owners) for switch in self.switches], dtype=bool
        )

    def levels(self, row: Floats, time: float, states: Floats) -> Floats:
        """Return the levels as the model's conditions give them, by switch and state."""
        arguments = self.stated(row, time, states)
        return np.where(self.staircase[:, None], np.floor(arguments), np.sign(arguments))

    def anticipating(
        self, switches: Sequence[int], lead: float, regime: Regime, time: float, state: Floats
    ) -> Switching | None:
        """Return a copy in which these thresholds are set off by u + lead * du/dt, in place of u.

        Where a rate that jumps does not move u at once, the path cannot slide on u = 0, and chatters about it (see
        `chatter.py`). It does slide on the anticipating threshold, along which u falls to 0 as well. Return None if
        that does not apply: the threshold must be a fixed sum of counts, with a speed that is itself smooth.
        """
        leads, size = dict(self.anticipated), len(state)
        normals = regime.normals(time, state).by_count
        elsewhere = regime.normals(time, 1.5 * state + 1).by_count  # a fixed sum has the same normal everywhere
        for k in switches:
            effects = normals[k] @ self.field.change
            terms = [product(num(lead * effects[j]), self.field.exprs[j]) for j in np.flatnonzero(effects)]
            jumps = any(switch.kind == JUMP for switch in find_switches(tuple(terms), size)[0])
            moves_with_time = "forcing" in self.switches[k].argument.leaves
            if k in leads or jumps or moves_with_time or not np.allclose(normals[k], elsewhere[k], atol=0):
                return None
            leads[k] = total(*terms)
        return Switching(self.field, leads)

    def only_count(self, switch: int) -> int | None:
        """The count that a threshold holds at a constant, if it reads one count and does not move."""
        argument = self.switches[switch].argument
        counts = argument.values("count")
        return counts[0] if len(counts) == 1 and "forcing" not in argument.leaves else None

    def describe(self, switch: int) -> str:
        """Name a switch for a message, as in "`T < cap` in 'admit'"."""
        found, network = self.switches[switch], self.network
        condition = describe(found.condition, network, self.field.kinetics.formulas)
        if found.owner >= len(self._owners):
            return f"`{condition}` in event {network.events[found.owner - len(self._owners)].name!r}"
        return f"`{condition}` in {network.reactions[self._owners[found.owner]].name!r}"


def _with_limits_at_zero(flux: Expr, switches: Sequence[Switch], size: int) -> Expr:
    """Give a rate law that guards a division, as `c / A * A if A > 0 else 0` does, its limit as A empties."""
    guards = [switches[index - size] for index in flux.values("count") if index >= size]
    guarded = {index for guard in guards if guard.kind == JUMP for index in guard.argument.values("count")}
    divisors = {index for node in flux.walk() if node.op == "div" for index in node.args[1].values("count")}
    amounts = [count(index) for index in guarded & divisors]
    never_zero = {amount: Expr("if", Expr("ne", amount, ZERO), amount, num(TRACE)) for amount in amounts}
    return flux.replace(never_zero.get)
