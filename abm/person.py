"""`Person`, the Mesa agent of the agent engine.

A person object stores almost nothing. Their state is one *slot*, or row, of the community's arrays, which the
properties here read, and their past is in the community's log. When they die or leave, the slot passes to someone
else, so each property first checks that the slot still holds this person's id.
"""

from __future__ import annotations

import math
import numbers
from typing import TYPE_CHECKING, Any, NoReturn

from mesa.discrete_space import CellAgent

from opioidsim.core.errors import SettingsError, shorten
from opioidsim.core.lowering.parts import part_name, require_parts
from opioidsim.core.validate import pick

if TYPE_CHECKING:
    import pandas as pd

    from .community import Community


def refuse_to_add(person_class: type[Person]) -> NoReturn:
    """Explain why a user cannot make a person."""
    raise SettingsError(
        f"Only a Community can make a {person_class.__name__}, or its counts would be wrong. For more people, raise "
        "the population or give the model a transition with no 'from'. To use your class, set it as the person_class "
        "of a Community. For an agent that is not counted, such as a doctor, subclass mesa.Agent."
    )


class Person(CellAgent):
    """One person in a `Community`, as a Mesa agent.

    The community makes these objects, each when it is first needed. To give people attributes or behaviour, subclass
    `Person`, override `step` or `on_transition`, and set the subclass as the `person_class` of a subclass of
    `Community`. If it has an `__init__` or a `remove`, everyone is made at the start. A person changes compartment only
    by a transition, so call `move`: assigning to `compartment` is an error.

    Parameters
    ----------
    model : Community
        The community to which the person belongs.
    slot : int
        Their row in the community's arrays. A subclass with an `__init__` passes both arguments on unchanged.

    Attributes
    ----------
    unique_id : int
        Their number, which is also in the `person` column of the histories.

    Raises
    ------
    SettingsError
        If anyone but the community makes one.

    Examples
    --------
    These people enter treatment as soon as a prescription leads to addiction:

    >>> import opioidsim as osim
    >>> class Patient(osim.Person):
    ...     def on_transition(self, transition):
    ...         if transition == "addict":
    ...             self.move("treat")
    >>> class Clinic(osim.Community):
    ...     person_class = Patient
    >>> clinic = Clinic("spar", population=5_000, rng=1)
    >>> clinic.advance(5)
    >>> treated = [person for person in clinic.people("R") if person.entries("P") > 0]
    >>> treated[0]
    <Patient 4197: R>
    >>> treated[0].history["transition"].tolist()
    ['prescribe', 'addict', 'treat']
    """

    model: Community

    def __init__(self, model: Community, slot: int) -> None:
        if not hasattr(model, "_registry"):
            refuse_to_add(type(self))
        model._registry.check_invitation(self, slot)
        self._slot = slot
        super().__init__(model)
        if model._registry.space is not None:
            self.cell = model._registry.space[slot]

    @classmethod
    def create_agents(cls, model: Community, n: int, *args: Any, **kwargs: Any) -> None:
        """Refuse Mesa's way to add agents, since people arrive only by the model's transitions.

        Parameters
        ----------
        model, n, *args, **kwargs
            As for `mesa.Agent.create_agents`.

        Raises
        ------
        SettingsError
            Always.
        """
        refuse_to_add(cls)

    def __repr__(self) -> str:
        place = part_name(self.compartment or "gone", self.groups.values())
        return f"<{type(self).__name__} {self.unique_id}: {place}>"

    def on_transition(self, transition: str) -> None:
        """Override this to act just after each of the person's transitions, even one by which they die or leave.

        Parameters
        ----------
        transition : str
            The name of the transition.
        """

    @property
    def present(self) -> bool:
        """Whether the person is still in the community. It is False once they have died or left."""
        return self.model.id_in(self._slot) == self.unique_id

    def _read(self, field: str) -> Any:
        return self.model.arrays.world.people[field][self._slot]

    @property
    def compartment(self) -> str | None:
        """The declared name of the person's compartment, with no groups, or None once they have gone."""
        return self.model.arrays.rules.compartment_of(int(self._read("compartment"))) if self.present else None

    @property
    def groups(self) -> dict[str, str]:
        """The person's group of each kind, such as `{"age": "young"}`. It is empty once they have gone."""
        if not self.present:
            return {}
        expansion = self.model.definition.expansion
        stratum = expansion.strata[int(self._read("compartment")) % len(expansion.strata)]
        return dict(zip(expansion.groups.kinds, stratum, strict=True))

    @property
    def since_entry(self) -> float:
        """The time that the present stay has lasted, or NaN once the person has gone."""
        return self.model.now - float(self._read("entered")) if self.present else math.nan

    @property
    def traits(self) -> dict[str, float]:
        """A copy of the person's traits, which is empty once they have gone. Change a trait with `set_trait`.

        A trait that is drawn for each course, such as a dose, is 0 outside a course.
        """
        return self.model.arrays.traits_of(self._slot) if self.present else {}

    @property
    def cell(self) -> Any:
        """The person's node of the contact network, or None. The first use builds the community's `space`."""
        if self._mesa_cell is None and self.present:
            self.model._registry.build_space()
        return self._mesa_cell

    @cell.setter
    def cell(self, cell: Any) -> None:
        if self.present:
            self.model._registry.build_space()
        CellAgent.cell.fset(self, cell)

    @property
    def neighbours(self) -> list[Person]:
        """The person's contacts on the network. The list is empty if the model lays out no network."""
        network = self.model.arrays.network
        if network is None or not self.present:
            return []
        return self.model._registry.people_in(network.neighbours_of(self._slot))

    @property
    def history(self) -> pd.DataFrame:
        """A table with a row for each of the person's transitions. It can still be read after they have gone."""
        return self.model.histories.events_of(self.unique_id)

    @property
    def prescriptions(self) -> pd.DataFrame:
        """A table with a row for each of the person's prescriptions."""
        return self.model.histories.prescriptions_of(self.unique_id)

    def entries(self, compartment: str) -> int:
        """Count the person's stays in a compartment.

        Parameters
        ----------
        compartment : str
            The name of the compartment.

        Returns
        -------
        int
            How many times they have entered it. Starting there counts as one.

        Raises
        ------
        SettingsError
            If there is no such compartment, or the community keeps no histories.
        """
        return len(self.model.histories.stay_lengths(self.unique_id, compartment))

    def time_in(self, compartment: str) -> float:
        """Add up the person's stays in a compartment.

        Parameters
        ----------
        compartment : str
            The name of the compartment.

        Returns
        -------
        float
            All the time that they have spent there, the present stay included, in the model's unit.

        Raises
        ------
        SettingsError
            If there is no such compartment, or the community keeps no histories.
        """
        return float(self.model.histories.stay_lengths(self.unique_id, compartment).sum())

    def times(self, transition: str) -> int:
        """Count how often the person has made a transition.

        Parameters
        ----------
        transition : str
            The name of the transition.

        Returns
        -------
        int
            The number of its rows in their `history`.

        Raises
        ------
        SettingsError
            If there is no such transition, or the community does not keep this person's history.
        """
        pick(self.model.arrays.rules.whole_transitions, transition, "transition")
        return int((self.history["transition"] == transition).sum())

    def accumulated(self, trait: str) -> float:
        """Add up a trait over the time that the person has spent in its courses. For a dose, this is their exposure.

        Parameters
        ----------
        trait : str
            The name of a trait that has `per`.

        Returns
        -------
        float
            The sum of each course's value times its length so far, or NaN once the person has gone.

        Raises
        ------
        SettingsError
            If there is no such trait, or it is not drawn for each course.
        """
        if pick(self.model.definition.agents.traits, trait, "trait").per is None:
            raise SettingsError(f"{trait} is lifelong, so it has no courses to add up. Give it a per in the model.")
        return self.model.arrays.accumulated(self._slot, trait) if self.present else math.nan

    def move(self, transition: str) -> None:
        """Make a transition now, whatever its rate. It is counted and logged like any other.

        Parameters
        ----------
        transition : str
            The name of a transition or an intervention that starts from the person's compartment and group.

        Raises
        ------
        SettingsError
            If there is no such transition, or it starts from somewhere else.
        """
        rules = self.model.arrays.rules
        is_declared = isinstance(transition, str) and transition in rules.whole_transitions
        names = [transition] if is_declared else require_parts(transition, rules.reaction_names, "transition")
        species = int(self._read("compartment")) if self.present else None
        possible = [name for name in names if (species, name) in rules.way_out]
        if not possible:
            entry = self.model.definition.declaration.ways_to_move.get(transition)
            source = "somewhere else" if entry is None else entry.source or "outside"
            raise SettingsError(f"{self!r} cannot make {transition!r}, which starts from {source}.")
        self.model.carry_out(self._slot, possible[0])

    def set_trait(self, trait: str, value: float) -> None:
        """Change a trait from now on, and with it every hazard that uses it.

        Parameters
        ----------
        trait : str
            The name of a trait in the model's `[agents.traits]`.
        value : float
            Its new value. For a trait that is drawn for each course, it holds until the present course ends.

        Raises
        ------
        SettingsError
            If there is no such trait, the value is not a finite number, the person has gone, or the trait belongs to
            a course that they are not in.
        """
        per = pick(self.model.definition.agents.traits, trait, "trait").per
        if not self.present or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise SettingsError(
                f"Cannot set {trait} of {self!r} to {shorten(value)}. It needs a person who is present, "
                "and a finite number."
            )
        if per is not None and self.compartment not in self.model.definition.course_compartments(trait):
            course = " or ".join(self.model.definition.course_compartments(trait))
            raise SettingsError(
                f"Cannot set {trait} of {self!r}, since it is drawn anew for each course in {course}. "
                "Set it during a course, for example in on_transition as one begins."
            )
        self.model.arrays.set_trait(self._slot, trait, float(value))
        self.model.carry_out(self._slot, None)

    def remove(self) -> None:
        """Take the agent off Mesa's lists. The community does this for whoever dies or leaves.

        Raises
        ------
        SettingsError
            If the person is still present, since the counts would then be wrong.
        """
        if self.present:
            raise SettingsError(
                f"{self!r} is still counted. Use move() with a transition by which people die or leave."
            )
        super().remove()
