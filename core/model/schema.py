"""What a model may declare: its compartments, parameters and transitions, and its settings.

Each class here is one kind of table in a model file, and each field is one key. Pydantic checks the type and the range
of every value, and the validators check that the keys of one table agree with each other. Whether a name refers to
anything is checked later, in `name_resolution`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from opioidsim.core.lowering import schema as shapes
from opioidsim.core.lowering.parts import EVERY, split_name

from .schema_agents import Agents
from .schema_base import MAX_POPULATION, Entry, Formula, Moment, Number, Whole, as_list, finite_number, moment
from .schema_policy import Intervention, Output

FORMAT = 1  # the newest version of the model file that this release reads
# These three hold for the model with its groups written out.
MAX_COMPARTMENTS = 5_000
MAX_TRANSITIONS = 50_000
MAX_PARAMETERS = 50_000
MAX_OUTPUTS = 100


def _share_or_rest(value: Any) -> Any:
    if isinstance(value, str):
        if value.strip().lower() != "rest":
            raise ValueError('should be a share between 0 and 1, or "rest"')
        return "rest"
    if not 0 <= finite_number(value) <= 1:
        raise ValueError("should be a share between 0 and 1 (for whole people, use count)")
    return float(value)


def _people(value: Any) -> int:
    if finite_number(value) % 1 != 0:
        raise ValueError("should be a whole number of people")
    if not 0 <= value <= MAX_POPULATION:
        bound = "greater than or equal to 0" if value < 0 else f"less than or equal to {MAX_POPULATION}"
        raise ValueError(f"should be {bound}")
    return int(value)


def _horizon(value: Any) -> float | str:
    checked = moment(value)
    if isinstance(checked, float) and checked <= 0:
        raise ValueError("should be greater than 0")
    return checked


def _kinds(by: Any) -> Any:
    return [by] if isinstance(by, str) else as_list(by)


class Compartment(Entry):
    """A class of people in a model, such as those with a prescription, and how many are in it at the start.

    In a model file, this is an entry under `[compartments]`, whose keys have the same names as these attributes. Give
    `initial` or `count`, but not both. With neither, the compartment starts empty. A bare value is short for
    `initial`, both in a file and in `Model`: `P = 0.05` means `P = { initial = 0.05 }`.

    Attributes
    ----------
    initial : float, "rest" or dict, optional
        The share of the population N that starts here, from 0 to 1. One compartment may have `"rest"`, and then starts
        with everyone who is in no other. With groups, it is a share of each group, and a dict gives one for each.
    count : int or dict, optional
        The number of people who start here, whatever N is. With groups, they are shared among the groups in proportion
        to their sizes, and a dict gives a number for each. A group that a dict leaves out starts with nobody here.
    label : str, default ""
        A readable name, for tables and plots.
    prescribed : bool, default False
        Whether a stay here is a prescription. The agents engine then records it as one in a person's history.
    drug : str, default ""
        The drug that is prescribed. Compartments that name the same drug are one course of prescribing. It needs
        `prescribed=True`.

    Raises
    ------
    ModelError
        If a key is unknown, a value is out of range, or two keys conflict.

    Examples
    --------
    >>> import opioidsim as osim
    >>> model = osim.Model(
    ...     compartments={
    ...         "S": osim.Compartment(initial="rest"),
    ...         "P": osim.Compartment(initial=0.05, prescribed=True, label="With a prescription"),
    ...         "A": osim.Compartment(count=3),
    ...     }
    ... )
    >>> model.initial_counts(1_000).tolist()
    [947.0, 50.0, 3.0]
    """

    initial: Annotated[Any, BeforeValidator(shapes.one_or_by_group(_share_or_rest))] = None
    count: Annotated[Any, BeforeValidator(shapes.one_or_by_group(_people))] = None
    label: str = ""
    prescribed: bool = False
    drug: str = ""

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        each_by_group = isinstance(self.initial, dict) and isinstance(self.count, dict)
        if self.initial is not None and self.count is not None and not each_by_group:
            raise ValueError("has both initial and count; keep one")
        if self.drug and not self.prescribed:
            raise ValueError("names a drug, so it needs prescribed = true")
        return self


class Parameter(Entry):
    """A named number that rates can use, or a named formula, or a table of values over time.

    In a model file, this is an entry under `[parameters]`, whose keys have the same names as these attributes. A bare
    value is short for `value`, both in a file and in `Model`: `mu = 0.01` means `mu = { value = 0.01 }`.

    Attributes
    ----------
    value : float, str or dict, optional
        A number, or a formula in the time `t` and other parameters, such as `"0.15 if t < 5 else 0.05"`. Like a rate,
        the formula may also use `N` and the compartments. A rate is per unit of the model's `time_unit`. A dict has a
        value for each group, which may itself be a dict of `times` and `values`. Its key `"*"` serves all other groups.
    by : tuple of str, default ()
        The kinds of group by which the value differs. One kind needs no list.
    times : tuple of float or str, optional
        In place of `value`, the increasing times of a table. If the model has an `origin`, they may be years or dates.
    values : tuple of float, optional
        The table's value at each of its times. It is held before the first time and after the last.
    between : {"step", "linear"}, default "step"
        Whether a table keeps each value until the next time, or goes from one to the next in a straight line.
    scale : float, default 1
        A factor for all the numbers, such as 0.01 for a table that is per 100 people.
    range : (float, float), optional
        The lowest and the highest plausible value. Analyses that vary the parameter use this span unless they are
        given another. `value` may lie outside it.
    description : str, default ""
        What the parameter means, for tables.

    Raises
    ------
    ModelError
        If a key is unknown, a number is not finite, or the range is backwards.

    Examples
    --------
    >>> import opioidsim as osim
    >>> model = osim.Model(
    ...     compartments={"A": "rest"},
    ...     parameters={
    ...         "zeta": osim.Parameter(value=0.25, range=(0.2, 2), description="Entering treatment"),
    ...         "zeta_now": osim.Parameter(value="zeta if t < 5 else 2 * zeta"),
    ...     },
    ... )
    >>> dict(model.constants), model.ranges
    ({'zeta': 0.25}, {'zeta': (0.2, 2.0)})
    """

    value: Annotated[Any, BeforeValidator(shapes.one_or_by_group(shapes.value_or_time_table))]
    range: tuple[Number, Number] | None = None
    description: str = ""
    by: Annotated[tuple[str, ...], BeforeValidator(_kinds)] = ()
    times: Annotated[tuple[Moment, ...] | None, BeforeValidator(as_list)] = None
    values: Annotated[tuple[Number, ...] | None, BeforeValidator(as_list)] = None
    between: Literal["step", "linear"] = "step"
    scale: Number = 1.0

    @model_validator(mode="before")
    @classmethod
    def _let_a_table_stand_for_the_value(cls, keys: Any) -> Any:
        if isinstance(keys, Mapping) and ("times" in keys or shapes.is_time_table(keys)):
            return {"value": None, **keys}
        return keys

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if self.range and self.range[0] > self.range[1]:
            raise ValueError("has its range backwards; write [low, high]")
        if (self.times is None) != (self.values is None):
            raise ValueError("needs both times and values to make a table")
        if (self.value is None) == (self.times is None):
            raise ValueError("needs either a value, or times and values, but not both")
        if self.times is not None:
            shapes.check_lengths(self.times, self.values)
        return self

    def given(self) -> dict[str, Any]:
        """Gather the parameter's values in one form, however they were written.

        Returns
        -------
        dict
            A number, a formula, or a dict of `times`, `values` and `between`, for each key such as "young" or "*".
            The numbers and the formulas include `scale`.
        """
        if isinstance(self.value, dict):
            return {key: self._in_full(value) for key, value in self.value.items()}
        return {EVERY: self._in_full({"times": self.times, "values": self.values} if self.times else self.value)}

    def _in_full(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {"between": self.between, **value, "values": [self.scale * number for number in value["values"]]}
        if self.scale == 1:
            return value
        return f"{self.scale!r} * ({value})" if isinstance(value, str) else self.scale * value


class Transition(Entry):
    """A way for a person to go from one compartment to another, or to enter or leave the model.

    In a model file, this is an entry under `[transitions]`. There, `source` is written `from` and `target` is written
    `to`, and the other keys have the same names as these attributes. A dict in Python may use either spelling.

    Attributes
    ----------
    source : str, optional
        The compartment that people leave. Without one, they arrive from outside, at `rate * N` per unit of time. The
        transition happens within every group, unless this names some, as in `"A[young]"`. `"*"` is every compartment.
    target : str, optional
        The compartment that people enter. Without one, they leave the model. They keep their groups, apart from any
        that this names, and `"*[old]"` changes only the group. If it is the source, nobody moves, but events count.
    rate : float or str
        The hazard for each person in the source, per unit of the model's `time_unit`. So the transition's propensity
        is this rate times the number of people in the source. A formula may use parameters, the time `t`, the
        population `N` and compartments. A compartment's name stands for its share of N, and not for its count.
    agent_rate : float or str, optional
        The hazard that the agents engine uses in place of `rate`. Its formula may also use a person's traits and
        history: `since_entry`, `entries(X)`, `time_in(X)` and `came_from(X)`, for a compartment X;
        `times(j)`, for a transition j; and `accumulated(x)`, for a trait x that is drawn for each course.
    replace : bool, default False
        Whether the person dies, and a new person with no history enters the target.
    label : str, default ""
        A readable name, for tables and plots.

    Raises
    ------
    ModelError
        If a key is unknown, there is neither a source nor a target, or two keys conflict.

    Examples
    --------
    >>> import opioidsim as osim
    >>> model = osim.Model(
    ...     compartments={"S": "rest", "A": 0.01},
    ...     parameters={"beta": 0.3, "mu": 0.02},
    ...     transitions={
    ...         "birth": osim.Transition(target="S", rate="mu"),
    ...         "spread": osim.Transition(source="S", target="A", rate="beta * A"),
    ...         "death": osim.Transition(source="A", rate="mu"),
    ...     },
    ... )
    >>> model.equations()
    {'S': 'mu - beta * A * S', 'A': 'beta * A * S - mu * A'}
    """

    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: Formula
    agent_rate: Formula | None = None
    replace: bool = False
    label: str = ""

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if self.source is None and self.target is None:
            raise ValueError("needs from, to or both")
        if self.replace and None in (self.source, self.target):
            raise ValueError("has replace = true, so it needs both from and to")
        if self.source is None and self.agent_rate is not None:
            raise ValueError("is an arrival, which has no person yet; remove its agent_rate")
        return self


def as_table(section: str, entry: Any) -> Any:
    """Expand the short forms `alpha = 0.1` and `S = "rest"` into tables, and return any other entry as it is."""
    if isinstance(entry, Mapping | Entry):
        return entry
    if section == "parameters":
        return {"value": entry}
    if section == "compartments":
        return {"initial": entry}
    return entry


_CompartmentOrShare = Annotated[Compartment, BeforeValidator(lambda entry: as_table("compartments", entry))]
_ParameterOrValue = Annotated[Parameter, BeforeValidator(lambda entry: as_table("parameters", entry))]


class Declaration(Entry):
    """A whole model file, after `extends` has been resolved. The docstring of `Model` says what each key means."""

    format: Literal[1] = 1
    name: str = "model"
    title: str = ""
    description: str = ""
    citation: str = ""
    illustration: bool = False
    time_unit: str = "year"
    population: Annotated[Whole, Field(ge=1)] | None = None
    origin: Annotated[Any, BeforeValidator(lambda origin: None if origin is None else moment(origin))] = None
    until: Annotated[float | str, BeforeValidator(_horizon)] = 10.0
    affected: tuple[str, ...] = ()
    groups: dict[str, Annotated[dict[str, float], BeforeValidator(shapes.group_sizes)]] = Field(default_factory=dict)
    mixing: dict[str, Annotated[Any, BeforeValidator(shapes.mixing_rows)]] = Field(default_factory=dict)
    compartments: dict[str, _CompartmentOrShare] = Field(min_length=1, max_length=MAX_COMPARTMENTS)
    parameters: dict[str, _ParameterOrValue] = Field(default_factory=dict, max_length=MAX_PARAMETERS)
    transitions: dict[str, Transition] = Field(default_factory=dict, max_length=MAX_TRANSITIONS)
    interventions: dict[str, Intervention] = Field(default_factory=dict, max_length=MAX_TRANSITIONS)
    outputs: dict[str, Output] = Field(default_factory=dict, max_length=MAX_OUTPUTS)
    agents: Agents = Agents()

    @property
    def ways_to_move(self) -> dict[str, Transition | Intervention]:
        """The transitions, and then the interventions."""
        return {**self.transitions, **self.interventions}

    @property
    def closed(self) -> bool:
        """Whether everyone who moves has both a source and a target, so that the number of people never changes."""
        return all(None not in (entry.source, entry.target) for entry in self.ways_to_move.values())

    @property
    def has_parts(self) -> bool:
        """Whether some entry is run as several parts, because there are groups or it leaves every compartment."""
        return bool(self.groups) or any(entry.source == EVERY for entry in self.ways_to_move.values())

    @property
    def with_exits(self) -> set[str | None]:
        """The compartments that some transition takes people out of, and not only to another group."""
        left = set()
        for transition in self.transitions.values():
            left |= {source for source, target in self.ends(transition) if source != target or transition.replace}
        return left

    def ends(self, entry: Transition | Intervention) -> list[tuple[str | None, str | None]]:
        """List the pairs of compartments that an entry leads from and to, leaving groups aside. None is outside."""
        source, target = (end and split_name(end)[0] for end in (entry.source, entry.target))
        sources = list(self.compartments) if source == EVERY else [source]
        return [(key, key if target == EVERY else target) for key in sources]

    @property
    def drugs(self) -> dict[str, list[str]]:
        """The prescribed compartments of each drug. One with no `drug` gives its drug its label, or else its name."""
        drugs: dict[str, list[str]] = {}
        for key, compartment in self.compartments.items():
            if compartment.prescribed:
                drugs.setdefault(compartment.drug or compartment.label or key, []).append(key)
        return drugs

    @property
    def courses(self) -> dict[str, list[str]]:
        """The compartments that make up a course, for each name that a trait's `per` may have.

        Those names are the compartments and the drugs. Where both have one name, it means the compartment.
        """
        return self.drugs | {key: [key] for key in self.compartments}
