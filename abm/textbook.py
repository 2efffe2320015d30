"""Agents as ordinary Mesa objects with a `step`. Start here to learn how an agent model works.

Time moves in short steps of length dt. In each, a person leaves their compartment by transition j with probability
h_j dt, where the hazard h_j is the transition's propensity divided by the people in that compartment. Everyone acts
on the counts at the start of the step, so the mean follows Euler's method for the ODE, with an error in proportion
to dt. The engine "agents" has no time step: it jumps from event to event, and its people remember their past.

V. Grimm and S. F. Railsback (2005). Individual-based Modeling and Ecology. Princeton University Press.
"""

from dataclasses import dataclass

import mesa
import numpy as np

from opioidsim.core.engine import Engine
from opioidsim.core.errors import ModelError
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import require_people
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.problem import Problem
from opioidsim.core.typing import Floats, Ints
from opioidsim.core.validate import fraction
from opioidsim.core.workload import Workload

from .numbering import NumberingModel


class Resident(mesa.Agent):
    """A person, who knows only which compartment they are in."""

    def __init__(self, town: "Town", compartment: int) -> None:
        super().__init__(town)
        self.compartment = compartment

    def step(self) -> None:
        """Leave by at most one transition. One uniform number decides whether, and by which."""
        draw = self.random.random()
        for transition, probability in self.model.ways_out[self.compartment]:
            if draw < probability:
                self.model.fire(transition, self)
                return
            draw -= probability


class Town(NumberingModel):
    """The people of one replicate. `dt` is the length of the next step."""

    def __init__(self, network: ReactionNetwork, start: Ints, rng: np.random.Generator) -> None:
        super().__init__(rng=int(rng.integers(2**63)))
        self.network, self.counts = network, start.copy()
        self.firings = np.zeros(len(network.reactions), dtype=np.int64)
        self.now = self.dt = 0.0
        self.ways_out: list[list[tuple[int, float]]] = []
        for compartment, count in enumerate(start):
            for _ in range(count):
                Resident(self, compartment)

    def step(self) -> None:
        """Work out this step's probabilities, let everyone act on them, and then let newcomers in."""
        expected_firings = self.network.propensities(self.counts, self.now) * self.dt
        self.ways_out = [[] for _ in self.counts]
        arrivals = []
        for transition, reaction in enumerate(self.network.reactions):
            if reaction.source is None:
                arrivals += [transition] * self.rng.poisson(expected_firings[transition])
            elif expected_firings[transition] > 0:
                probability = float(expected_firings[transition] / self.counts[reaction.source])
                self.ways_out[reaction.source].append((transition, probability))
        self.agents.do("step")
        for transition in arrivals:
            self.fire(transition, None)
        self.now += self.dt

    def fire(self, transition: int, person: Resident | None) -> None:
        """Carry out a transition for one person, or for a newcomer from outside."""
        change = self.network.stoichiometry[:, transition]
        self.counts += change
        self.firings[transition] += 1
        if person is None:
            Resident(self, int(change.argmax()))
        elif change.max() > 0:
            person.compartment = int(change.argmax())
        elif change.min() < 0:  # the transition leads out of the model
            person.remove()


@dataclass(frozen=True)
class TextbookAgents(Engine):
    """The engine "textbook-agents": one Mesa agent for each person, moved on a time step, written to be read.

    It refuses rates that change with time or have a threshold, and features such as memory, stays and networks.

    Parameters
    ----------
    accuracy : float, default 0.05
        The largest share of any compartment that is expected to enter or leave it in one step.

    Raises
    ------
    SettingsError
        If `accuracy` is not between 0 and 1.

    Examples
    --------
    >>> import opioidsim as osim
    >>> osim.simulate("spar", osim.TextbookAgents(), population=5_000, until=1, points=2, seed=1)
    <Run of spar by textbook-agents: N = 5,000, to t = 1, 1 replicate, seed 1>
    """

    accuracy: float = 0.05

    name = "textbook-agents"
    needs_people = True
    parallelism = "processes"

    def replicate(
        self, network: ReactionNetwork, start: Ints, times: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Ints]:
        """Step a town through the output times. The arguments are those of `Engine.replicate`."""
        town = Town(network, start, rng)
        # A transition touches the compartments that it changes, and its source even if the person stays there.
        touches = network.stoichiometry != 0
        for transition, reaction in enumerate(network.reactions):
            if reaction.source is not None:
                touches[reaction.source, transition] = True

        counts_at, firings_at = [], []
        for output_time in times:
            while town.now < output_time:
                turnover = touches @ network.propensities(town.counts, town.now) / np.maximum(town.counts, 1)
                town.dt = output_time - town.now
                if turnover.max() * town.dt > self.accuracy:
                    town.dt = self.accuracy / turnover.max()
                town.step()
            counts_at.append(town.counts.copy())
            firings_at.append(town.firings.copy())
        return np.array(counts_at), np.array(firings_at)

    def __post_init__(self) -> None:
        fraction("accuracy", self.accuracy)

    def check(self, problem: Problem) -> None:
        """Refuse what a step could pass over, and what these people are too simple to remember."""
        features = require_people(problem.model).agent_features
        if features:
            raise ModelError(f"{problem.model.source}: {self.name} cannot run this: {'; '.join(features)}. Use agents.")
        super().check(problem)
        problem.require_steady_rates(self.name)
        problem.require_smooth_rates(self.name)

    def seconds(self, model: AbstractModel, work: Workload) -> float:
        """Estimate the steps, in each of which every person acts. That takes a third of a microsecond each."""
        steps = (2 * work.turnover + 1) / self.accuracy
        return (work.peak + work.events + 4 * steps) * self.seconds_per_event + steps * work.peak * 3e-7
