"""The `[interventions]` and `[outputs]` tables of a model file: what is done, and what is counted.

As in `schema`, each class is one kind of table and each field is one key. `core/lowering/interventions.py` and
`core/lowering/outputs.py` say how the engines run them.
"""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from .schema_base import MAX_POPULATION, Entry, Formula, Moment, as_list

MAX_INTERVENTION_TIMES = 10_000


def _one_or_several(times: Any) -> Any:
    listed = as_list(times)
    return listed if isinstance(listed, list) else [times]


class Intervention(Entry):
    """A move of many people at once, at given times, such as a campaign that brings people into treatment.

    In a model file, this is an entry under `[interventions]`. There, `source` is written `from` and `target` is written
    `to`. Give `share` or `count`, but not both. An intervention has a flow, as a transition does, and an output at one
    of its times shows the state after it.

    Attributes
    ----------
    at : tuple of float or str
        The times, in order. One time needs no list. If the model has an `origin`, they may be years or dates.
    source : str
        The compartment that people leave. As in a transition, it may name groups, or be `"*"` for every compartment.
    target : str, optional
        The compartment that people enter. Without one, they leave the model.
    share : float or str, optional
        The chance that each person in the source moves, from 0 to 1. The ODE moves that share exactly. A formula may
        use parameters and the time, but no compartment.
    count : float or str, optional
        How many people move, from all groups together. They are chosen at random, and if there are fewer, all move.
    label : str, default ""
        A readable name, for tables and plots.

    Raises
    ------
    ModelError
        If a key is unknown, a value is out of range, or two keys conflict.

    Examples
    --------
    >>> import opioidsim as osim
    >>> model = osim.Model(
    ...     compartments={"A": {"count": 100}, "R": {"count": 0}},
    ...     interventions={"campaign": osim.Intervention(at=[1, 2], source="A", target="R", share=0.3)},
    ... )
    >>> osim.simulate(model, times=[0, 1, 2])["R"].round(6).tolist()
    [[0.0, 30.0, 51.0]]
    """

    at: Annotated[
        tuple[Moment, ...], BeforeValidator(_one_or_several), Field(min_length=1, max_length=MAX_INTERVENTION_TIMES)
    ]
    source: str = Field(alias="from")
    target: str | None = Field(None, alias="to")
    share: Formula | None = None
    count: Formula | None = None
    label: str = ""

    @model_validator(mode="after")
    def _check_amount(self) -> Self:
        if self.share is not None and self.count is not None:
            raise ValueError("has both share and count; keep one")
        if self.share is None and self.count is None:
            raise ValueError("needs a share of the people to move, or a count of them")
        if isinstance(self.share, float) and not 0 <= self.share <= 1:
            raise ValueError(f"has share = {self.share:g}; write a share from 0 to 1 (for whole people, use count)")
        if isinstance(self.count, float) and not (0 <= self.count <= MAX_POPULATION and self.count % 1 == 0):
            raise ValueError(f"has count = {self.count:g}; write a whole number of people (for a part, use share)")
        return self


class Output(Entry):
    """A running total, such as deaths or costs, of what happens in a run. `Run.output` returns it.

    In a model file, this is an entry under `[outputs]`, whose keys have the same names as these attributes. A weight is
    a number, or a formula in parameters that do not change with time. They may differ by group.

    Attributes
    ----------
    per_event : dict of str to float or str, default {}
        What each firing of these transitions or interventions adds.
    per_time : dict of str to float or str, default {}
        What each person in these compartments adds per unit of the model's `time_unit`.
    discount : float or str, default 0
        The discount rate per unit of time. It is continuous, so whatever is added at time t counts exp(-rate * t).
    label : str, default ""
        A readable name, for tables and plots.

    Raises
    ------
    ModelError
        If a key is unknown, nothing is counted, or the discount is negative.

    Examples
    --------
    >>> import opioidsim as osim
    >>> model = osim.Model(
    ...     compartments={"R": {"count": 10}},
    ...     outputs={"cost": osim.Output(per_time={"R": 6_500}, discount=0.03)},
    ... )
    >>> round(float(osim.simulate(model, until=2).output("cost")[0, -1]))
    126177
    """

    per_event: dict[str, Formula] = Field(default_factory=dict)
    per_time: dict[str, Formula] = Field(default_factory=dict)
    discount: Formula = 0.0
    label: str = ""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if not self.per_event and not self.per_time:
            raise ValueError("counts nothing; give it per_event, per_time or both, as in per_event = { overdose = 1 }")
        if isinstance(self.discount, float) and self.discount < 0:
            raise ValueError("has a negative discount; write 0 or more, as in 0.03 for 3%")
        return self
