"""The `with_` methods of `Model`, each of which returns a changed copy.

They all work in the same way. They take the model's tables from `to_dict`, edit them, and pass them to `redeclared`,
which builds a new model. So a changed copy goes through every check that a model file does.
"""

import abc
import functools
import re
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, Self

from opioidsim.core.data.edge_list import graph_table
from opioidsim.core.errors import ModelError, shorten, suggest
from opioidsim.core.lowering.groups import Groups
from opioidsim.core.lowering.parts import split_name, widest_first
from opioidsim.core.lowering.starts import by_group

from .declared import DeclaredModel
from .first_cases import number_first_cases
from .name_resolution import Origins
from .schema import Parameter

_SECTIONS = ("groups", "mixing", "compartments", "parameters", "transitions", "interventions", "outputs")
_ABOUT_A_PARAMETER = ("range", "description")  # its other keys all say what its value is

# A function that changes one entry, for a selection of groups or for all, to a new value.
_Edit = Callable[[dict[str, Any], Groups, dict[str, str], Any], None]


def earlier_name(key: str, taken: Container[str]) -> str:
    """Choose the name under which `with_relative` keeps a parameter's old value. It is none of those `taken`."""
    name = f"{key}_baseline"
    while name in taken:
        name += "_baseline"
    return name


class EditableModel(DeclaredModel):
    """A model that is changed by editing its tables. `Model` is the only one."""

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Write the model as new nested tables, which the caller may edit."""

    @abc.abstractmethod
    def redeclared(self, tables: Mapping[str, Any]) -> Self:
        """Build a model from edited tables."""

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with other values for some parameters.

        Parameters
        ----------
        values : mapping of str to float or str, optional
            The new values, by name. Each is a number, a formula such as `"0.15 if t < 5 else 0.05"`, a dict by group,
            or a dict with the keys of a `Parameter`, such as a table. A name such as "gamma[young]" changes one group.
        **more : float or str
            More new values, given as keywords.

        Returns
        -------
        Model
            The copy. Each parameter keeps its range and its description.

        Raises
        ------
        ModelError
            If there is no such parameter, or a value is not valid.

        Examples
        --------
        >>> import opioidsim as osim
        >>> model = osim.load("spar")
        >>> model.with_parameters(zeta=0.5).constants["zeta"], model.constants["zeta"]
        (0.5, 0.25)
        """
        return self._with_entries("parameters", {**(values or {}), **more}, _set_value)

    def with_relative(self, values: Mapping[str, Any], /) -> Self:
        """Copy the model, with new values for some parameters that may be stated in terms of their old values.

        Parameters
        ----------
        values : mapping of str to float or str
            The new values, as for `with_parameters`. In a parameter's own formula, its name means its old value.

        Returns
        -------
        Model
            The copy. An old value that is used stays in it as a parameter, whose name ends in `_baseline`.

        Raises
        ------
        ModelError
            If there is no such parameter, or a value is not valid.

        Examples
        --------
        >>> import opioidsim as osim
        >>> doubled = osim.load("spar").with_relative({"zeta": "2 * zeta"})
        >>> doubled.parameters["zeta"].value, doubled.constants["zeta_baseline"]
        ('2 * zeta_baseline', 0.25)
        """
        tables = self.to_dict()
        values = dict(values)
        for key, value in values.items():
            parameter, _ = split_name(str(key))
            # The name itself, and not a part of a longer name or of a number, or a group in brackets.
            whole_name = rf"(?<![\w.]){re.escape(parameter)}(?!\w)(?![^\[]*\])"
            if parameter in self.parameters and isinstance(value, str) and re.search(whole_name, value):
                earlier = earlier_name(parameter, self.parameters)
                tables["parameters"][earlier] = tables["parameters"][parameter]
                values[key] = re.sub(whole_name, earlier, value)
        return self.redeclared(tables).with_parameters(values)

    def with_initial(self, shares: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with other starting shares for some compartments.

        Parameters
        ----------
        shares : mapping of str to float or "rest", optional
            The share of N that starts in each of these compartments, from 0 to 1. With groups, it is a share of each
            group, and a name such as "A[young]" changes one of them.
        **more : float or "rest"
            More shares, given as keywords.

        Returns
        -------
        Model
            The copy. The compartment that starts with the rest makes up the difference.

        Raises
        ------
        ModelError
            If there is no such compartment, a share is not valid, or the shares add up to more than 1.

        Examples
        --------
        >>> import opioidsim as osim
        >>> osim.load("spar").with_initial(A=0.01, R=0).initial_counts(1_000).tolist()
        [940.0, 50.0, 10.0, 0.0]
        """
        return self._with_entries("compartments", {**(shares or {}), **more}, functools.partial(_set_start, "initial"))

    def with_counts(self, counts: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with a fixed number of people at the start in some compartments.

        Parameters
        ----------
        counts : mapping of str to int, optional
            The people who start in each of these compartments, whatever N is. A name may have groups, as in "A[young]".
        **more : int
            More counts, given as keywords.

        Returns
        -------
        Model
            The copy. The compartment that starts with the rest makes up the difference.

        Raises
        ------
        ModelError
            If there is no such compartment, or a count is negative or not a whole number.

        Examples
        --------
        >>> import opioidsim as osim
        >>> osim.load("spar").with_counts(A=2, R=0).initial_counts(1_000).tolist()
        [948.0, 50.0, 2.0, 0.0]
        """
        return self._with_entries("compartments", {**(counts or {}), **more}, functools.partial(_set_start, "count"))

    def with_agent_rates(self, rates: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with an `agent_rate` for some transitions. Only the agents engine uses these rates.

        Parameters
        ----------
        rates : mapping of str to float or str, optional
            The hazard of each of these transitions. A formula may use a person's history and traits, as
            `Transition` describes. None removes a transition's `agent_rate`.
        **more : float or str
            More rates, given as keywords.

        Returns
        -------
        Model
            The copy.

        Raises
        ------
        ModelError
            If there is no such transition, or a rate is not valid.

        Examples
        --------
        >>> import opioidsim as osim
        >>> osim.load("spar").with_agent_rates(addict="gamma * entries(P)").agent_features
        ['agent_rate of addict']
        """
        return self._with_entries("transitions", {**(rates or {}), **more}, _set_agent_rate)

    def with_entries(self, **sections: Mapping[str, Any]) -> Self:
        """Copy the model, with some entries of its tables added, replaced or dropped.

        Parameters
        ----------
        **sections : mapping
            Any of `groups`, `mixing`, `compartments`, `parameters`, `transitions`, `interventions` and `outputs`. Each
            entry replaces the whole of the model's entry of that name, and None drops it. Any other key of a model
            file, such as `origin` or `until`, is simply set.

        Returns
        -------
        Model
            The copy.

        Raises
        ------
        ModelError
            If an entry is not valid, or there is none to drop.

        Examples
        --------
        >>> import opioidsim as osim
        >>> model = osim.load("spar").with_entries(
        ...     groups={"age": {"young": 0.3, "old": 0.7}},
        ...     interventions={"campaign": {"at": 5, "from": "A[young]", "to": "R", "share": 0.3}},
        ... )
        >>> model, list(model.interventions)
        (<Model 'spar': S, P, A, R by age; 13 transitions>, ['campaign'])
        """
        tables = self.to_dict()
        for section, given in sections.items():
            if section not in _SECTIONS or not isinstance(given, Mapping):
                tables[section] = given
                continue
            entries = tables.setdefault(section, {})
            for key, entry in given.items():
                if entry is not None:
                    entries[key] = entry
                elif entries.pop(key, None) is None:
                    raise ModelError(f"{self.source}: {section} has no {shorten(key)} to drop. {suggest(key, entries)}")
        return self.redeclared(tables)

    def with_agents(self, **tables: Any) -> Self:
        """Copy the model, with other stays, traits or contacts. Only the agents engine uses these.

        Parameters
        ----------
        **tables : dict
            Any of `stay`, `traits` and `network`, with the keys that they have under `[agents]` in a model file. Each
            one that is given replaces the whole of the model's table of that name.

        Returns
        -------
        Model
            The copy.

        Raises
        ------
        ModelError
            If a table is not valid.

        Examples
        --------
        >>> import opioidsim as osim
        >>> osim.load("spar").with_agents(stay={"P": {"distribution": "gamma", "shape": 3}}).agent_features
        ['gamma stay in P (shape 3)']
        """
        declaration = self.to_dict()
        declaration["agents"] = {**declaration.get("agents", {}), **tables}
        return self.redeclared(declaration)

    def with_network(
        self,
        graph: Any,
        *,
        transitions: Sequence[str],
        weighted: bool = True,
        first_cases: Mapping[str, Any] | None = None,
    ) -> Self:
        """Copy the model, with its people on a contact network, one to a node. Only the agents engine uses it.

        Parameters
        ----------
        graph : networkx.Graph, or iterable of pairs or triples
            The contacts, which go both ways. An edge's weight is its attribute "weight", or the last item of a triple.
            An edge from a node to itself is left out, and a repeated one counts once, with the mean of its weights.
            People are numbered from 0 in the order of `graph.nodes`, or in the order in which a list first names them.
        transitions : sequence of str
            The transitions that act through contacts. In their rates, a compartment's name stands for its share of a
            person's neighbours, and not of the whole population. Each neighbour counts by the weight of their edge.
        weighted : bool, default True
            False ignores the weights, so that every contact counts the same.
        first_cases : mapping of str to str or list, optional
            Who starts in each of these compartments: a list of nodes, `"highest-degree"` or `"lowest-degree"`. The
            compartment's starting count says how many there are, and any that a list lacks are chosen at random.

        Returns
        -------
        Model
            The copy. Its `population` is the number of nodes.

        Raises
        ------
        ModelError
            If the graph is directed, the model is not closed, or a transition is unknown or names no compartment in
            its rate. Also if a weight is negative, not finite, or missing where other edges have one, and if the
            first cases are not in the graph or outnumber their compartment.

        Examples
        --------
        >>> import opioidsim as osim
        >>> circle = [(person, (person + 1) % 50) for person in range(50)]
        >>> model = osim.load("spar-illicit").with_network(circle, transitions=["black_market"])
        >>> model.population, model.agent_features
        (50, ['listed network (nodes 50) for black_market'])

        Here Kim is the first case, and matters three times as much to Lee as Roe does:

        >>> ties = [("Lee", "Kim", 3), ("Lee", "Roe", 1)]
        >>> one_case = osim.load("spar-illicit").with_counts(P=0, A=1, R=0)
        >>> model = one_case.with_network(ties, transitions=["black_market"], first_cases={"A": ["Kim"]})
        >>> model.agents.network.weights, model.agents.network.first_cases
        ((3.0, 1.0), {'A': (1,)})
        """
        if weighted not in (True, False):
            raise ModelError(f"weighted should be True or False, not {shorten(weighted)}.")
        network = graph_table(graph, weighted=weighted, with_names=True)
        names = network.pop("names")
        if first_cases is not None:
            network["first_cases"] = number_first_cases(first_cases, names, Origins(self.source))
        return self.with_agents(network={**network, "transitions": transitions})

    def _with_entries(self, section: str, changes: Mapping[str, Any], edit: _Edit) -> Self:
        """Edit some of the entries of one section, such as "parameters". Their names may have groups in brackets."""
        tables = self.to_dict()
        entries, groups = tables.get(section, {}), Groups(tables.get("groups", {}))
        changed_groups: dict[str, list[str]] = {}
        for name in widest_first(changes):
            key, tags = (name, ()) if name in entries else split_name(str(name))
            if key not in entries:
                kind = section.removesuffix("s")
                raise ModelError(f"{self.source}: unknown {kind} {shorten(name)}. {suggest(key, entries)}")
            with Origins(self.source).errors_at(section, key):
                edit(entries[key], groups, groups.select(tags), changes[name])
            changed_groups.setdefault(key, []).append(groups.key(groups.select(tags)))
        for key, selections in changed_groups.items():
            if len(selections) > 1:
                with Origins(self.source).errors_at(section, key):
                    groups.keys_by_stratum(selections)  # the order of the changes must not decide where they overlap
        return self.redeclared(tables)


def _set_value(parameter: dict[str, Any], groups: Groups, selection: dict[str, str], value: Any) -> None:
    """Give a parameter a new value, which replaces the old one whichever way that was given."""
    if isinstance(value, Parameter):
        value = value.model_dump(exclude_defaults=True, exclude_none=True)
    is_whole_entry = isinstance(value, Mapping) and not {"value", "times", "values", "file"}.isdisjoint(value)
    if selection:
        kinds = parameter.get("by", ())
        new = {"value": groups.with_entry(Parameter(**parameter).given(), selection, value)}
        if kinds:
            new["by"] = tuple(dict.fromkeys([*kinds, *selection]))  # type: ignore[assignment]
    else:
        new = dict(value) if is_whole_entry else {"value": value}
    for key in set(parameter) - set(_ABOUT_A_PARAMETER):
        del parameter[key]
    parameter.update(new)


def _set_start(field: str, compartment: dict[str, Any], groups: Groups, selection: dict[str, str], value: Any) -> None:
    """Give a compartment a new `initial` or `count`, which replaces the old start whichever way that was given."""
    old = {key: by_group(compartment.pop(key, None)) for key in ("initial", "count")}
    if not selection:
        compartment[field] = value
        return
    for key, table in old.items():
        kept = groups.without_entries(table, selection)
        if key == field:
            # A share can be repeated for each overlap with another key. A count would then be placed twice.
            kept = (
                groups.with_entry(kept, selection, value) if key == "initial" else kept | {groups.key(selection): value}
            )
        if kept:
            compartment[key] = kept


def _set_agent_rate(transition: dict[str, Any], groups: Groups, selection: dict[str, str], rate: Any) -> None:
    if selection:
        raise ModelError("has one agent_rate for all groups. Let it use a parameter that differs by group.")
    transition["agent_rate"] = rate
