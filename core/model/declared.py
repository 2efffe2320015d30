"""What a `Model` says about itself: its entries as they were declared, and their description in text."""

import functools
from collections.abc import Mapping
from types import MappingProxyType

from opioidsim.core.data.calendar import Calendar
from opioidsim.core.errors import ModelError, shorten, suggest
from opioidsim.core.lowering.expansion import Expansion
from opioidsim.core.lowering.parts import parts_of

from . import describe
from .base import AbstractModel, Arrow, Table
from .name_resolution import Names, Origins
from .schema import Compartment, Declaration, Parameter, Transition
from .schema_agents import Agents
from .schema_policy import Intervention, Output


class DeclaredModel(AbstractModel):
    """A model that is made from a declaration. `Model` is the only one."""

    declaration: Declaration  # the entries, as they were given
    origins: Origins  # the file that each entry came from
    names: Names  # the rates, with every name resolved

    @functools.cached_property
    def expansion(self) -> Expansion:
        """The model written out for each of its groups, from which its networks are made."""
        return Expansion(self.declaration, self.names, self.origins)

    @property
    def compartments(self) -> Mapping[str, Compartment]:
        """Each `Compartment` by its name, in the order declared."""
        return MappingProxyType(self.declaration.compartments)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """Each `Parameter` by its name. For the bare numbers, see `constants`."""
        return MappingProxyType(self.declaration.parameters)

    @property
    def transitions(self) -> Mapping[str, Transition]:
        """Each `Transition` by its name, in the order declared."""
        return MappingProxyType(self.declaration.transitions)

    @property
    def interventions(self) -> Mapping[str, Intervention]:
        """Each `Intervention` by its name, in the order declared."""
        return MappingProxyType(self.declaration.interventions)

    @property
    def outputs(self) -> Mapping[str, Output]:
        """Each `Output` by its name, in the order declared."""
        return MappingProxyType(self.declaration.outputs)

    @property
    def groups(self) -> Mapping[str, Mapping[str, float]]:
        """For each kind of group, each group's share of the people at the start."""
        return {kind: dict(shares) for kind, shares in self.names.groups.shares.items()}

    @functools.cached_property
    def has_parts(self) -> bool:
        """Whether compartments or transitions are run as several parts, with names such as "A[young]"."""
        return self.declaration.has_parts

    @property
    def calendar(self) -> Calendar:
        """The place of the model's time on the calendar. It is `known` only if the model has an `origin`."""
        return self.names.calendar

    @property
    def intervention_times(self) -> list[float]:
        """The times at which any intervention happens, in order."""
        happening = self.expansion.interventions if self.held_at is None else ()
        return sorted({time for intervention in happening for time in intervention.times})

    @property
    def agents(self) -> Agents:
        """The `[agents]` table, with the attributes `stay`, `traits` and `network`."""
        return self.declaration.agents

    @property
    def constants(self) -> Mapping[str, float]:
        """The value of each parameter that is a plain number. One by group has a name for each, as in "mu[old]"."""
        return MappingProxyType(self.names.constants)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest plausible value of each parameter that declares a `range`."""
        ranges: dict[str, tuple[float, float]] = {}
        for key, parameter in self.parameters.items():
            if parameter.range:
                ranges |= dict.fromkeys(parts_of(key, self.constants) or [key], parameter.range)
        return ranges

    @property
    def labels(self) -> dict[str, str]:
        """The label of each compartment, or its name if it has no label."""
        return {key: compartment.label or key for key, compartment in self.compartments.items()}

    @functools.cached_property
    def closed(self) -> bool:
        """Whether the number of people never changes, since everyone who moves has both a source and a target."""
        return self.declaration.closed

    @property
    def agent_features(self) -> list[str]:
        """A phrase for each feature that only the agents engine sees: agent rates, stays, traits and contacts."""
        personal = [key for key, transition in self.transitions.items() if transition.agent_rate is not None]
        return [f"agent_rate of {key}" for key in personal] + self.agents.describe()

    def course_compartments(self, trait: str) -> list[str]:
        """List the compartments that make up a course, for a trait that is drawn anew for each.

        Parameters
        ----------
        trait : str
            The name of a trait.

        Returns
        -------
        list of str
            The compartment that its `per` names, or else those of the drug that it names. With no `per`, none.
        """
        if trait not in self.agents.traits:
            raise ModelError(f"{self.source}: unknown trait {shorten(trait)}. {suggest(trait, self.agents.traits)}")
        per = self.agents.traits[trait].per
        return [] if per is None else self.declaration.courses[per]

    def equations(self) -> dict[str, str]:
        """Write out the ODE that follows from the transitions.

        Returns
        -------
        dict of str to str
            For each compartment, the formula for the rate of change of its share of N. With groups, there is one for
            each part, and the mixing is written out.
        """
        return describe.equations_of_parts(self.expansion) if self.has_parts else describe.equations(self.declaration)

    def tables(self) -> list[Table]:
        """Write out the compartments, the parameters and the transitions, as `opioidsim show` prints them.

        Returns
        -------
        list of (headings, rows)
            Three tables, in which every cell is text, and one each for any groups, interventions and outputs.
        """
        return describe.tables(self.declaration)

    def arrows(self) -> list[Arrow]:
        """List the arrows that `plot_diagram` draws.

        Returns
        -------
        list of Arrow
            For each transition, a named tuple of its `source`, its `target`, the text of its `rate`, and `replace`.
        """
        return describe.arrows(self.declaration)
