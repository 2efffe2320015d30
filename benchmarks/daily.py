"""SPAR as people usually write it for agents, with a daily step: in plain Mesa, and vectorised in Starsim.

Neither keeps histories, and a death only resets the person to S, which both favour them.
"""

import mesa
import numpy as np
import starsim as ss

import opioidsim as osim

DAY = 1 / 365
_SPAR = osim.load("spar")
_KEYS = list(_SPAR.compartments)
_SOURCES = np.array([_KEYS.index(move.source) for move in _SPAR.transitions.values()])
_TARGETS = np.array([_KEYS.index(move.target) for move in _SPAR.transitions.values()])


class Chances:
    """For each compartment, the running sum of the daily chances of moving to each other one."""

    def __init__(self, population: int) -> None:
        self.network = _SPAR.network(population)
        self.start = np.repeat(np.arange(len(_KEYS)), self.network.whole_initial().astype(int))

    def today(self, counts: np.ndarray) -> np.ndarray:
        table = np.zeros((len(_KEYS), len(_KEYS)))
        np.add.at(table, (_SOURCES, _TARGETS), self.network.rates(0.0, counts) * DAY)
        return table.cumsum(axis=1)


class Resident(mesa.Agent):
    def __init__(self, model: "Town", state: int) -> None:
        super().__init__(model)
        self.state = state

    def step(self) -> None:
        draw, row = self.random.random(), self.model.table[self.state]
        if draw < row[-1]:
            self.model.counts[self.state] -= 1
            self.state = next(target for target, limit in enumerate(row) if draw < limit)
            self.model.counts[self.state] += 1


class Town(mesa.Model):
    def __init__(self, population: int) -> None:
        super().__init__(rng=1)
        self.chances = Chances(population)
        self.counts = np.bincount(self.chances.start).tolist()
        for state in self.chances.start.tolist():
            Resident(self, state)

    def step(self) -> None:
        self.table = self.chances.today(np.array(self.counts, float)).tolist()
        self.agents.do("step")


class Spar(ss.Module):
    def __init__(self, population: int) -> None:
        super().__init__()
        self.chances, self.generator = Chances(population), np.random.default_rng(1)
        self.define_states(ss.Arr("state", dtype=np.int64, default=0, nan=-1))

    def init_post(self) -> None:
        super().init_post()
        self.state.raw[:] = self.chances.start
        self.counts = np.bincount(self.chances.start)

    def step(self) -> None:
        state, table = self.state.raw, self.chances.today(self.counts.astype(float))
        draws = self.generator.random(len(state))
        movers = np.flatnonzero(draws < table[:, -1][state])
        self.counts -= np.bincount(state[movers], minlength=len(_KEYS))
        state[movers] = (draws[movers, None] >= table[state[movers]]).sum(axis=1)
        self.counts += np.bincount(state[movers], minlength=len(_KEYS))


def starsim(population: int, days: int) -> np.ndarray:
    """The final counts."""
    sim = ss.Sim(
        n_agents=population, modules=Spar(population), start=0, stop=days - 1, dt=1, verbose=0, use_aging=False
    )
    sim.run()
    return sim.get_module(Spar).counts
