"""Three switches that show what agents can do and counts cannot: memory, fixed stays and a contact network.

Each is worked out from the structure of the model, so it suits a user's model as well as those of the catalogue. None
changes the ODE or the count process. So when a switch is on, the agents drift away from the other engines.
"""

from typing import Any, NamedTuple

from opioidsim.core.lowering.parts import split_name
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.policy import CASES, usual_outcomes

# Each earlier prescription multiplies the risk by this, up to so many times, as in the model spar-rising-risk.
RISE = 1.44
MOST_RISES = 5
LABELS = {"memory": "Memory", "fixed": "Fixed stays", "network": "Network"}


class Step(NamedTuple):
    """A call of one of a model's `with_` methods. The page makes it, and the downloaded script spells it out."""

    method: str
    values: dict[str, Any]

    def apply(self, model: Any) -> Any:
        """Make the call, and return the changed model."""
        method = getattr(model, self.method)
        if self.method == "with_agents":  # it takes keywords, and the others a dict
            return method(**self.values)
        return method(self.values)

    def code(self) -> str:
        """Write the same call as Python."""
        if self.method == "with_agents":
            return f"model.with_agents({as_keywords(self.values)})"
        return f"model.{self.method}({self.values!r})"


class Switch(NamedTuple):
    """What a switch does to one model. Without a `step`, the `hint` says why the model has no use for it."""

    hint: str
    step: Step | None = None


def as_keywords(values: dict[str, Any]) -> str:
    """Write values as the keyword arguments of a call."""
    return ", ".join(f"{name}={value!r}" for name, value in values.items())


def _memory(model: Model) -> Switch:
    """Make the rate of becoming a case rise with the number of prescriptions that a person has had before."""
    if any(transition.agent_rate is not None for transition in model.transitions.values()):
        return Switch("The model has personal rates of its own.")
    prescribed = {name for name, compartment in model.compartments.items() if compartment.prescribed}
    internal = [
        (name, source, target)
        for name, transition in model.transitions.items()
        for source, target in model.declaration.ends(transition)
        if source and target and source != target and not transition.replace
    ]
    # A prescription starts when someone enters a prescribed compartment from one that is not.
    entry_points = dict.fromkeys(
        target for _, source, target in internal if target in prescribed and source not in prescribed
    )
    if not entry_points:
        return Switch("Nobody here gets a second prescription.")
    prescriptions = " + ".join(f"entries({name})" for name in entry_points)
    makes_a_case = {split_name(name)[0] for name in usual_outcomes(model).get(CASES, ())}
    rates = {}
    for name, source, _ in internal:
        if name in makes_a_case:
            # The prescription that a person holds now is not an earlier one.
            earlier = f"max({prescriptions} - 1, 0)" if source in prescribed else prescriptions
            rates[name] = f"({model.transitions[name].rate}) * {RISE} ** min({earlier}, {MOST_RISES})"
    if not rates:
        return Switch("No transition leads into an affected compartment.")
    return Switch(f"Each earlier prescription raises the risk by {RISE - 1:.0%}.", Step("with_agent_rates", rates))


def _fixed_stays(model: Model) -> Switch:
    """Make every stay in a prescribed or affected compartment last its mean time, and not an exponential one."""
    if model.agents.stay:
        return Switch("The model shapes its own stays.")
    has_exit = model.declaration.with_exits
    names = [
        name
        for name, compartment in model.compartments.items()
        if name in has_exit and (compartment.prescribed or name in model.affected)
    ]
    if not names:
        return Switch("It needs a prescribed or affected compartment with a way out.")
    step = Step("with_agents", {"stay": dict.fromkeys(names, "fixed")})
    return Switch(f"Each stay in {', '.join(names)} lasts exactly its mean.", step)


def _contact_network(model: Model) -> Switch:
    """Make the rates that depend on other people depend only on a person's contacts in a small-world network."""
    if model.agents.network:
        return Switch("The model has a network of its own.")
    if model.declaration.mixing:
        return Switch("The model's mixing already says who meets whom.")
    social = [
        name
        for name, transition in model.transitions.items()
        if transition.source and "count" in model.names.rates[name].leaves
    ]
    if not social or not model.closed:
        return Switch("It needs a closed population whose rates depend on others.")
    contacts = {"kind": "watts-strogatz", "degree": 6, "transitions": social}
    return Switch("People meet about six contacts, not everyone.", Step("with_agents", {"network": contacts}))


def switches(model: AbstractModel) -> dict[str, Switch]:
    """Work out each switch for a model, under the names of `LABELS`."""
    if not isinstance(model, Model):
        return dict.fromkeys(LABELS, Switch("An SBML model has no people."))
    return {"memory": _memory(model), "fixed": _fixed_stays(model), "network": _contact_network(model)}
