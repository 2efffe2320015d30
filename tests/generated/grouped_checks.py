"""Set each engine and analysis against `grouped_reference`, on one case. `checks` runs these beside its own."""

import functools
from pathlib import Path

import numpy as np
import tomli_w

import opioidsim as osim

from .assertions import NotApplicableError, assert_close, assert_mean, assert_share
from .grouped_cases import UNTIL, make_grouped_case
from .grouped_reference import Chances, Meaning

TIMES = [0.0, 1.3, 2.0, UNTIL]  # interventions often fall on three of these
_MASTER_ERROR = 1e-6


def name_of(cell):
    return f"{cell[0]}[{','.join(cell[1])}]" if cell[1] else cell[0]


class GroupedChecks:
    def __init__(self, seed, level, folder):
        self.case, self.level, self.folder = make_grouped_case(seed), level, Path(folder)
        self.meaning = Meaning(self.case, self.case.population)
        self.parts = [name_of(cell) for cell in self.meaning.cells]
        self.model, self.tiny = self.load(tiny=False), self.load(tiny=True)
        self.times = [self.case.written(time) for time in TIMES]

    def load(self, tiny):
        (self.folder / "grouped.toml").write_text(tomli_w.dumps(self.case.tables(self.folder, tiny)))
        return osim.load(self.folder / "grouped.toml")

    @functools.cached_property
    def path(self):
        return self.meaning.path(TIMES)

    @functools.cached_property
    def master(self):
        if "arrival" in self.case.features:
            raise NotApplicableError
        chain = Chances(self.case)
        return chain.counts, *chain.solve()

    def assert_columns(self, table, names, true, rtol):
        found = np.array([table[name] for name in names], float)
        true = true[:, -found.shape[1] :]
        assert_close(found, true, rtol * (np.abs(true) + 1e-3 * self.case.population), f"{names} at ")

    def assert_path(self, table, rtol):
        counts, flows, outputs = self.path
        self.assert_columns(table, self.parts, counts, rtol)
        self.assert_columns(table, ["S", "A", "T"], counts.reshape(3, -1, len(TIMES)).sum(axis=1), rtol)
        self.assert_columns(table, [f"flow_{key}" for key in self.meaning.names], flows, rtol)
        self.assert_columns(table, [f"output_{key}" for key in self.case.outputs], outputs, rtol)

    def grouped_ode(self):
        self.assert_path(osim.simulate(self.model, times=self.times).to_frame(flows=True), 1e-6)

    def resumed_ode(self):
        """Through a stored run, at a time when there may be an intervention."""
        first = osim.open_run(osim.simulate(self.model, times=self.times[:3]).save(self.folder / "run"))
        second = osim.simulate(first.model, resume=first, times=self.times[2:])
        self.assert_path(second.to_frame(flows=True), 1e-6)

    def grouped_sweep(self):
        key, value = next(iter(self.model.constants.items()))
        table = osim.sweep(self.model, {key: [0.9 * value, value]}, times=self.times, flows=True, workers=1)
        self.assert_path(table[len(TIMES) :], 2e-4)

    def grouped_sbml(self):
        """Our reader takes no rate rules, which is what outputs become. They are tested with libRoadRunner."""
        model = self.model.with_entries(outputs=dict.fromkeys(self.case.outputs))
        (self.folder / "grouped.xml").write_text(osim.to_sbml(model), encoding="utf-8")
        counts = [values[0] for values in osim.simulate(self.folder / "grouped.xml", times=TIMES).counts.values()]
        self.assert_columns(counts, range(len(self.parts)), self.path[0], 1e-6)

    def assert_sample(self, run):
        states, chances, flows, outputs = self.master
        totals = states.reshape(len(states), 3, -1).sum(axis=2)
        for name, counts in zip([*self.parts, "S", "A", "T"], [*states.T, *totals.T], strict=True):
            for n in range(min(counts.max() + 1, 3)):
                chance = chances[counts <= n].sum()
                assert_share(run[name][:, -1] <= n, chance, _MASTER_ERROR, self.level, f"{name} <= {n}")
        for key, mean in zip(self.meaning.names, flows, strict=True):
            assert_mean(run.flow(key)[:, -1], mean, _MASTER_ERROR, self.level, f"mean flow of {key}")
        for key, mean in zip(self.case.outputs, outputs, strict=True):
            assert_mean(run.output(key)[:, -1], mean, _MASTER_ERROR, self.level, f"mean output {key}")

    def sampled(self, engine, runs):
        """Coupled for some seeds, and in two stretches for others."""
        self.master  # noqa: B018 (this finds out first whether the check applies)
        seed = self.case.seed
        options = {"replicates": runs, "points": 2, "seed": seed, "workers": 1, "coupled": seed % 4 == 0}
        first = None if seed % 5 > 1 else osim.simulate(self.tiny, engine, until=self.times[2], **options)
        self.assert_sample(osim.simulate(self.tiny, engine, resume=first, **options))

    def grouped_ssa(self):
        self.sampled("ssa", 8_000)

    def grouped_tau(self):
        self.sampled("tau", 4_000)

    def grouped_agents(self):
        self.sampled("agents", 400)

    def grouped_leaps(self):
        """In a population so large that the runs lie within a few parts in ten thousand of the ODE."""
        population = 10**10
        run = osim.simulate(self.model, "tau", population=population, times=self.times, seed=self.case.seed)
        found = [[run[name][0] for name in self.parts], [run.output(key)[0] for key in self.case.outputs]]
        counts, _, outputs = Meaning(self.case, population).path(TIMES)
        for values, true in zip(found, (counts, outputs), strict=True):
            assert_close(values, true, 0.01 * (np.abs(true) + 0.05 * population), "count or output")

    def grouped_master_equation(self):
        states, chances, _, _ = self.master
        table = osim.master_equation(self.tiny).distribution(self.times[-1]).to_frame()
        found = dict(zip(map(tuple, table[self.parts].to_numpy().tolist()), table["probability"], strict=True))
        assert_close([found.get(tuple(state), 0.0) for state in states.tolist()], chances, 1e-5, "chance of state")


GROUPED = (
    *("grouped_ode", "grouped_sweep", "grouped_sbml"),
    *("grouped_ssa", "grouped_tau", "grouped_agents"),
    *("resumed_ode", "grouped_leaps", "grouped_master_equation"),
)
