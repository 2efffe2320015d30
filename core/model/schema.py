"""What a model may declare: its compartments, parameters and transitions, and its settings.

Each class here is one kind of table in a model file, and each field is one key. Pydantic checks the type and the range
of every value, and the validators check that the keys of one table agree with each other. Whether a name refers to
anything is checked later, in `name_resolution`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .schema_agents import Agents
from .schema_base import Entry, Formula, Number, Positive, Whole, finite_number

FORMAT = 1  # the newest version of the model file that this release reads
MAX_COMPARTMENTS = 5_000
MAX_TRANSITIONS = 50_000
MAX_PARAMETERS = 50_000


def _share_or_rest(value: Any) -> Any:
    if isinstance(value, str):
        if value.strip().lower() != "rest":
            raise ValueError('should be a share between 0 and 1, or "rest"')
        return "rest"
    if not 0 <= finite_number(value) <= 1:
        raise ValueError("should be a share between 0 and 1 (for whole people, use count)")
    return float(value)


class Compartment(Entry):
    """A class of people in a model, such as those with a prescription, and how many are in it at the start.

    In a model file, this is an entry under `[compartments]`, whose keys have the same names as these attributes. Give
    `initial` or `count`, but not both. With neither, the compartment starts empty. A bare value is short for
    `initial`, both in a file and in `Model`: `P = 0.05` means `P = { initial = 0.05 }`.

    Attributes
    ----------
    initial : float or "rest", optional
        The share of the population N that starts here, from 0 to 1. One compartment may have `"rest"`, and then starts
        with everyone who is in no other.
    count : int, optional
        The number of people who start here, whatever N is.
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

    initial: Annotated[float | Literal["rest"], BeforeValidator(_share_or_rest)] | None = None
    count: Whole | None = None
    label: str = ""
    prescribed: bool = False
    drug: str = ""

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if self.initial is not None and self.count is not None:
            raise ValueError("has both initial and count; keep one")
        if self.drug and not self.prescribed:
            raise ValueError("names a drug, so it needs prescribed = true")
        return self


class Parameter(Entry):
    """A named number that rates can use, or a named formula.

    In a model file, this is an entry under `[parameters]`, whose keys have the same names as these attributes. A bare
    value is short for `value`, both in a file and in `Model`: `mu = 0.01` means `mu = { value = 0.01 }`.

    Attributes
    ----------
    value : float or str
        A number, or a formula in the time `t` and other parameters, such as `"0.15 if t < 5 else 0.05"`. Like a rate,
        the formula may also use `N` and the compartments. A rate is per unit of the model's `time_unit`.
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

    value: Formula
    range: tuple[Number, Number] | None = None
    description: str = ""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.range and self.range[0] > self.range[1]:
            raise ValueError("has its range backwards; write [low, high]")
        return self


class Transition(Entry):
    """A way for a person to go from one compartment to another, or to enter or leave the model.

    In a model file, this is an entry under `[transitions]`. There, `source` is written `from` and `target` is written
    `to`, and the other keys have the same names as these attributes. A dict in Python may use either spelling.

    Attributes
    ----------
    source : str, optional
        The compartment that people leave. Without one, they arrive from outside, at `rate * N` per unit of time.
    target : str, optional
        The compartment that people enter. Without one, they leave the model.
    rate : float or str
        The hazard for each person in the source, per unit of the model's `time_unit`. So the transition's propensity
        is this rate times the number of people in the source. A formula may use parameters, the time `t`, the
        population `N` and compartments. A compartment's name stands for its share of N, and not for its count.
    agent_rate : float or str, optional
        The hazard that the agents engine uses in place of `rate`. Its formula may also use a person's traits and
        history: `since_entry`, `entries(X)`, `time_in(X)` and `came_from(X)`, for a compartment X;
        `times(j)`, for a transition j; and `accumulated(x)`, for a trait x that is drawn for each course.
    replace : bool, default False
        Whether the person dies, and a new person with no history enters the target. Only then may the source and the
        target be the same.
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
        if self.source == self.target and not self.replace:
            raise ValueError("leads back to its own compartment; change to, or add replace = true")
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
    until: Positive = 10.0
    affected: tuple[str, ...] = ()
    compartments: dict[str, _CompartmentOrShare] = Field(min_length=1, max_length=MAX_COMPARTMENTS)
    parameters: dict[str, _ParameterOrValue] = Field(default_factory=dict, max_length=MAX_PARAMETERS)
    transitions: dict[str, Transition] = Field(default_factory=dict, max_length=MAX_TRANSITIONS)
    agents: Agents = Agents()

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
