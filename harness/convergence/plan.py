"""Decide which runs a comparison needs.

Each engine gets up to four tasks. "path" and "equilibrium" compare its mean with the ODE, and one of the two is run at
several populations, as a *ladder* whose rungs show how the spread falls with N. "distribution" is many runs of a small
population, to be set against those of the first engine. "picture" is only for the figure in the report.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from opioidsim.core.engine import Engine
from opioidsim.core.errors import ModelError, SettingsError
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.problem import Problem
from opioidsim.core.typing import Floats

from .equivalence_tests import CONFIDENCE, DISTANCE_TOLERANCE
from .ode_predictions import NoTargetError, Target, is_too_large, path_target, rest_target, scales_with_population
from .sample_size import REPLICATES, RUNGS, Task, is_slow, size_task, with_runs_for_spread

SMALL_POPULATION = 200
PICTURE_POPULATION = 100_000
_SLOW_PICTURE_POPULATION, _SLOW_PICTURE_REPLICATES = 2_000, 16  # a figure is not worth a long wait
_MOST_NUMBERS = 100_000_000  # in one run: replicates, times times, times counts and flows
_STANDARD_RUNS = 8  # the engine that the others are set against gets this many times their runs
_DISTANCE_BY_CHANCE = 2.1  # in units of 1 / sqrt(runs): samples of one distribution are hardly ever further apart


class Plan:
    """What a comparison is to check, and the ODE's predictions for it.

    `path` and `rest` are the targets for the mean path and the long-run mean. If there is no equilibrium to check,
    `rest` is None and `obstacle` says why, unless the model is `too_large` for that check. `laddered` is the one of the
    two that is run at several populations, and `fixed_population` is set if the model makes sense at only one.
    `standard` names the engine whose distribution the others are set against. Each interval has the error rate `level`,
    so that all hold at once with `CONFIDENCE`.
    """

    def __init__(
        self,
        model: AbstractModel,
        engines: Mapping[str, Engine],
        *,
        substitutes: Mapping[str, AbstractModel],
        tolerances: Mapping[str, float],
        until: float,
        population: int | None,
        replicates: int | None,
    ) -> None:
        self.model, self.engines, self.substitutes, self.tolerances = model, engines, substitutes, tolerances
        self.until, self.population, self.replicates = until, population, replicates
        self.standard = next(iter(engines))
        self.notes: list[str] = []
        self._refuse_early()

        self.fixed_population = self._only_population()
        self.path = path_target(model, until, self.fixed_population)
        self.rest: Target | None = None
        self.obstacle = ""
        self.too_large = is_too_large(model.network())
        if self.too_large:
            self.notes.append(
                "The model is too large for the linear noise, so the runs are sized by a rough guess, and the long run "
                "is not checked. Memory may limit their number too."
            )
        else:
            try:
                self.rest = rest_target(model, until, self.fixed_population, min(tolerances.values()))
            except NoTargetError as error:
                self.obstacle = str(error)
        # The ladder of populations needs runs that scatter, and at some equilibria everything has stopped.
        self.laddered = self.rest if self.rest and self.rest.variance > 1e-9 else self.path
        self.notes += [target.note for target in (self.path, self.rest) if target and target.note]

        # Bonferroni's correction. Each quantity has an interval at each time of the path, one in the long run and one
        # for its distribution, and the exponent of the spread is one more.
        in_the_long_run = (self.rest or self.path).quantities.counts
        intervals_per_engine = self.path.scale.size + in_the_long_run + self.path.quantities.counts + 1
        self.level = (1 - CONFIDENCE) / (len(engines) * intervals_per_engine)

    def _refuse_early(self) -> None:
        """Let each engine refuse the model now, and not after minutes of the other engines' runs."""
        self.model.check_horizon(self.until)
        self.model.network().check_start()
        for name, engine in self.engines.items():
            model = self.model_of(name)
            nobody = model.starting_from(np.zeros(len(model.network().species)))  # so that no limit on memory applies
            times = np.array([self.until])
            problem = Problem(model=model, network=nobody.network(), times=times, until=self.until, quiet=True)
            problem.kinetics.check_stochastic()
            if not engine.compared_by_default:  # the default engines run every model that passes the line above
                engine.check(problem)

    def _only_population(self) -> int | None:
        """The one population at which the model makes sense, if there is only one."""
        model = self.model
        has_listed_network = isinstance(model, Model) and model.agents.network and model.agents.network.nodes
        if has_listed_network and any(engine.needs_people for engine in self.engines.values()):
            note = "The listed network fixes N, so there is no ladder."
        elif not scales_with_population(model, self.until):
            note = "The ODE's shares change with N, so there is no limit to approach and no ladder."
        else:
            return None
        if self.population not in (None, model.population):
            raise SettingsError(f"{note} Leave the population out, or set it in the model.")
        self.notes.append(note)
        return model.population

    def model_of(self, engine: str) -> AbstractModel:
        """The model that the engine of this name runs: its substitute, if it has one."""
        return self.substitutes.get(engine, self.model)

    def tasks(self) -> list[Task]:
        """List the runs that should settle every check, whatever they cost."""
        tasks = []
        for engine in self.engines.values():
            path = self._mean_task("path", engine, self.path)
            if self.rest is None:
                tasks.append(with_runs_for_spread(path) if self.too_large else path)
            else:
                tasks += [with_runs_for_spread(path), self._mean_task("equilibrium", engine, self.rest)]
            tasks.append(self._picture_task(engine))
            if len(self.engines) > 1:
                tasks.append(self._distribution_task(engine))
        return [self._within_memory(task) for task in tasks]

    def _within_memory(self, task: Task) -> Task:
        """Lower the replicates of a task whose results would not fit, as can happen in a model with many groups."""
        network = self.model.network()
        numbers_each = len(self.times_for(task)) * (len(network.species) + len(network.reactions))
        numbers = numbers_each * max((replicates for _, replicates in task.runs()), default=0)
        if numbers <= _MOST_NUMBERS or not task.replicates_may_fall:
            return task
        return dataclasses.replace(task, replicates=task.replicates * _MOST_NUMBERS // numbers)

    def _mean_task(self, check: str, engine: Engine, target: Target) -> Task:
        return size_task(
            check,
            engine,
            target,
            tolerance=self.tolerances[engine.name],
            population=self.fixed_population or self.population,
            replicates=self.replicates,
            rungs=RUNGS if target is self.laddered and not self.fixed_population else 1,
        )

    def _picture_task(self, engine: Engine) -> Task:
        """All engines are drawn at one population, so that their bands can be compared."""
        largest = _SLOW_PICTURE_POPULATION if any(map(is_slow, self.engines.values())) else PICTURE_POPULATION
        population = self.fixed_population or min(self.model.population, largest)
        replicates = _SLOW_PICTURE_REPLICATES if is_slow(engine) else REPLICATES
        return Task("picture", engine, self.path, population, replicates, population_may_fall=False)

    def _distribution_task(self, engine: Engine) -> Task:
        """Enough runs that the interval on the distance, and its chance value, fit inside the tolerance."""
        half_width = math.sqrt((1 + math.log(1 / self.level)) / 2)  # as in `distance_interval`, times sqrt(runs)
        needed = ((half_width + _DISTANCE_BY_CHANCE) / DISTANCE_TOLERANCE) ** 2 * (1 + 1 / _STANDARD_RUNS)
        runs = math.ceil(needed / 100) * 100
        if engine.name == self.standard:
            runs *= _STANDARD_RUNS
        if self.replicates is not None:  # whoever asks for fewer or more replicates gets that here in proportion
            runs = runs * self.replicates // REPLICATES
        population = self.fixed_population or SMALL_POPULATION
        return Task("distribution", engine, self.path, population, runs, population_may_fall=False)

    def times_for(self, task: Task) -> Floats:
        """The output times of a task's runs."""
        if task.check == "picture":
            return np.linspace(0, self.until, 101)
        if task.check == "distribution":
            return np.array([self.until])
        return task.target.times

    def model_for(self, task: Task, population: int) -> AbstractModel:
        """The model that a task runs: the engine's model, started and held as the task's target is."""
        model, target = self.model_of(task.engine.name), task.target.model
        if target.held_at is not None:
            model = model.held(target.held_at)
        # Runs that are not compared with the ODE keep any starting counts that the model gives, where those fit.
        keeps_counts = task.check == "distribution" or (task.check == "picture" and population == self.model.population)
        if target.start is not None and not keeps_counts:
            return model.starting_from(target.start)
        try:
            model.network(population)
        except ModelError:  # its counts do not fit this population
            return model.starting_from(self.path.model.start or ())
        return model
