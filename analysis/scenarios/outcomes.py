"""Decide what the scenarios are compared by, and add it up from their runs.

An *outcome* is a sum of terms: counts of compartments, firings of transitions, and the model's outputs. The terms are
named as the columns of a sweep are, as in "A[young]", "flow_treat" and "output_cost". They may differ between
scenarios, since a policy can be another model altogether.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opioidsim.core.errors import SettingsError, shorten, warn
from opioidsim.core.lowering.wholes import briefly
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.policy import BASELINE, DEATHS, usual_outcomes
from opioidsim.core.model.selection import read_terms
from opioidsim.core.results.run import Run
from opioidsim.core.validate import joined, names_in

COST = "cost"
_NAMES_OF_DEATHS = (DEATHS, "deaths")


class Outcomes:
    """The outcomes of a comparison. `terms[outcome][scenario]` lists what to add up.

    `cost` and `deaths` name the two outcomes for the cost of a death averted, or are both None.
    """

    def __init__(self, models: Mapping[str, AbstractModel], outcomes: Any, cost: Any, deaths: Any) -> None:
        self.models = models
        self._networks = {scenario: model.network() for scenario, model in models.items()}
        self._usual = {scenario: usual_outcomes(model) for scenario, model in models.items()}
        self._outputs = {key: [tally.name for tally in network.tallies] for key, network in self._networks.items()}
        self._optional: set[str] = set()  # the outputs that nobody asked for by name
        self.terms: dict[str, dict[str, list[str]]] = {}
        if outcomes is None:
            self._add_defaults()
        else:
            named = outcomes if isinstance(outcomes, Mapping) else {key: key for key in names_in("outcomes", outcomes)}
            if not named:
                raise SettingsError("Name at least one outcome.")
            for outcome, definition in named.items():
                self._add(outcome, definition)
        self.cost, self.deaths = self._choose_pair(cost, deaths)
        if not self.terms:
            raise SettingsError(
                f"{models[BASELINE].source}: has no affected compartments and no overdose transition, so there are "
                'no cases or deaths to count. Name the outcomes (--outcome), as in "A + R".'
            )
        is_usual = DEATHS in self.terms and DEATHS not in self._outputs[BASELINE]
        self.guesses_deaths = is_usual and not isinstance(outcomes, Mapping)

    def _add_defaults(self) -> None:
        """Add new cases, overdose deaths, and every output that all the scenarios have."""
        for outcome in dict.fromkeys(outcome for usual in self._usual.values() for outcome in usual):
            self.terms[outcome] = {}
            for scenario, usual in self._usual.items():
                flows = [f"flow_{transition}" for transition in usual.get(outcome, ())]
                self.terms[outcome][scenario] = self._read(scenario, flows) if flows else []
        for output in dict.fromkeys(output for outputs in self._outputs.values() for output in outputs):
            lacking = [scenario for scenario, outputs in self._outputs.items() if output not in outputs]
            if lacking:
                warn(
                    f"The output {output} is not compared, since {shorten(lacking[0])} lacks it. Declare it there too."
                )
            else:
                self.terms[output] = {scenario: [f"output_{output}"] for scenario in self.models}
                self._optional.add(output)

    def _add(self, outcome: str, definition: str | Sequence[str]) -> None:
        """Add an outcome that the user named. It may be one of the default ones."""
        self.terms[outcome] = {}
        for scenario, usual in self._usual.items():
            is_taken = definition in [*self._networks[scenario].species, *self._outputs[scenario]]
            meaning = usual.get(definition, definition) if isinstance(definition, str) and not is_taken else definition
            self.terms[outcome][scenario] = self._read(scenario, meaning)

    def _read(self, scenario: str, definition: str | Sequence[str]) -> list[str]:
        network = self._networks[scenario]
        return read_terms(network, definition).keys(network)

    def _choose_pair(self, cost: Any, deaths: Any) -> tuple[str | None, str | None]:
        """Name the cost and the deaths. If the user names either, both are added to the outcomes where need be."""
        declared = [name for name in _NAMES_OF_DEATHS if name in self._outputs[BASELINE]]
        if cost is None and deaths is None:
            deaths = next((name for name in [*declared, *_NAMES_OF_DEATHS] if name in self.terms), None)
            return (COST, deaths) if COST in self.terms and deaths else (None, None)
        if cost is None and COST not in [*self.terms, *self._outputs[BASELINE]]:
            raise SettingsError("The model has no output called cost. Name the one to use, with cost (--cost).")
        if deaths is None:
            known = [*declared, *self.terms, *self._usual[BASELINE]]
            deaths = next((name for name in known if name in _NAMES_OF_DEATHS), None)
        if deaths is None:
            raise SettingsError("The model has no deaths to count. Name an output or a transition (--deaths).")
        pair = (COST if cost is None else cost, deaths)
        for name in pair:
            if not isinstance(name, str):
                raise SettingsError(f"cost and deaths each name one outcome, not {shorten(name)}.")
            if name not in self.terms:
                self._add(name, name)
            self._optional.discard(name)
        return pair

    def add_up(self, scenario: str, run: Run) -> dict[str, np.ndarray]:
        """Work out each outcome of a scenario's run, by replicate and time."""
        unreported = [name for name in self.terms if name in self._optional and name not in run.outputs]
        if unreported and len(unreported) < len(self.terms):
            warn(
                f"The engine {run.engine} cannot work out {joined(unreported)}. For that, use ode, ssa, tau or agents."
            )
            self.terms = {name: terms for name, terms in self.terms.items() if name not in unreported}
            if self.cost in unreported or self.deaths in unreported:
                self.cost = self.deaths = None
        zeros = np.zeros((run.replicates, len(run.times)), np.int64)
        return {name: sum((_series(run, key) for key in terms[scenario]), zeros) for name, terms in self.terms.items()}

    def counted(self) -> dict[str, list[str]]:
        """Name, once each, everything that each outcome counts in any scenario."""
        counted = {}
        for outcome, by_scenario in self.terms.items():
            names = []
            for scenario, keys in by_scenario.items():
                network = self._networks[scenario]
                known = [*network.species, *(f"flow_{reaction.name}" for reaction in network.reactions), *keys]
                names += briefly(keys, dict.fromkeys(known)) if self.models[scenario].has_parts else keys
            counted[outcome] = list(dict.fromkeys(map(_without_prefix, names)))
        return counted


def _without_prefix(key: str) -> str:
    return key.removeprefix("flow_" if key.startswith("flow_") else "output_")


def _series(run: Run, key: str) -> np.ndarray:
    if key in run.counts:
        return run.counts[key]
    return run.flow(_without_prefix(key)) if key.startswith("flow_") else run.output(_without_prefix(key))
