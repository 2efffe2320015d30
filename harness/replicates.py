"""Make the replicates of one run: in this process, in worker processes, or on a cluster.

Replicate i depends on the seed and on i alone, so where and in what batches it is made changes no number.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from opioidsim.core.engine import Engine
from opioidsim.core.errors import EngineError, LimitError, ModelError, SettingsError
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.model.compartmental import require_people
from opioidsim.core.parallel import Progress
from opioidsim.core.problem import Problem, Sample
from opioidsim.core.rates.kinetics import MAX_COUNT
from opioidsim.core.results.paths import Paths
from opioidsim.core.results.run import Run
from opioidsim.core.seeds import name_key
from opioidsim.core.workload import Workload

from . import cost
from .execution import process_pool
from .execution.dask_cluster import Cluster


@dataclass(frozen=True)
class Replicator:
    """An engine, a problem and a seed, which together decide every replicate of a run.

    `limit` is the most work that may be asked for, in events. None stands for the engine's own limit.
    """

    engine: Engine
    problem: Problem
    seed: int
    limit: float | None = None

    @functools.cached_property
    def work(self) -> Workload:
        """The events and people that one replicate is expected to have."""
        problem = self.problem
        return cost.estimate(problem.network, problem.times[-1] or problem.until, problem.start_time)

    @property
    def _engine_seed(self) -> int:
        """The seed that the engine draws from. A resumed run must not use the numbers of the run before it again."""
        checkpoint = self.problem.checkpoint
        return self.seed if checkpoint is None else (self.seed + 1) << 64 | name_key(f"resumed at {checkpoint.time!r}")

    def check(self, replicates: int) -> None:
        """Refuse a problem that the engine cannot run, or so many replicates if they are past the limit."""
        engine, problem = self.engine, self.problem
        if problem.checkpoint is not None and not engine.resumes:
            raise SettingsError(f"The engine {engine.name} cannot resume a run. Use ode, ssa, tau or agents.")
        if problem.network.interventions and not engine.runs_interventions:
            raise ModelError(
                f"{problem.network.source}: has interventions, which the engine {engine.name} cannot run. "
                "Use ode, ssa, tau or agents."
            )
        if engine.stochastic:
            problem.network.check_start()
            problem.start  # noqa: B018 (this warns, once, of a compartment that rounds to nobody)
        try:
            engine.check(problem)
        except LimitError:
            # The engine has seen only the start. With the whole workload, it can name a size that fits to the end.
            engine.most_workers(problem, self.work, replicates, 1)
            raise
        cost.check_work(
            engine,
            problem.model,
            problem.network,
            problem.times[-1],
            replicates=replicates,
            limit=self.limit,
            start=problem.start_time,
        )

    def run(self, replicates: int, workers: int, progress: Progress, cluster: Cluster | None = None) -> Run:
        """Make so many replicates, and gather them into a `Run`."""
        if cluster is None:
            sample = self.sample(range(replicates), progress, workers)
        else:
            sample = self._sample_on_cluster(cluster, replicates, progress)
        problem, histories = self.problem, None
        if sample.logs:
            from opioidsim.core.results.histories import Histories  # pandas is slow to import

            histories = Histories(require_people(problem.model), sample.logs, float(problem.times[-1]))
        outputs = self.outputs_by_name(sample.paths)
        counts, flows = self.by_name(sample.paths)
        if problem.checkpoint is not None:
            flows = _continued(flows, problem.checkpoint.flows)
            outputs = _continued(outputs, problem.checkpoint.outputs)
            outputs = {name: values for name, values in outputs.items() if not np.isnan(values).any()}
        return Run(
            model=problem.model,
            engine=self.engine.name,
            population=problem.network.population,
            seed=self.seed if self.engine.stochastic else None,
            times=problem.times,
            counts=counts,
            flows=flows,
            settings={"until": problem.until} | self.engine.settings(),
            histories=histories,
            outputs=outputs,
            checkpoint=problem.checkpoint,
        )

    def sample(self, batch: range, progress: Progress, workers: int = 1) -> Sample:
        """Make the replicates with these numbers, on this machine."""
        self.check(len(batch))
        engine = self.engine
        if engine.parallelism == "processes":
            workers = min(workers, len(batch))
            if workers == 1 and self._fits_at_worst(len(batch)):
                return engine.sample(self.problem, batch, seed=self._engine_seed, workers=1, progress=progress)
            workers = engine.most_workers(self.problem, self.work, len(batch), workers)
            seconds = engine.seconds(self.problem.model, self.work)
            if workers > 1 and process_pool.worthwhile(len(batch) * seconds, workers):
                # If a user's engine fails there, fail again here, where the message can quote a notebook's line.
                with contextlib.suppress(EngineError):
                    return self._sample_in_processes(batch, seconds, workers, progress)
        return engine.sample(self.problem, batch, seed=self._engine_seed, workers=workers, progress=progress)

    def _fits_at_worst(self, replicates: int) -> bool:
        """Whether one worker is sure to have enough memory. Then the ODE, which is slow to import, is not needed."""
        worst = cost.worst_case(self.problem.network, self.problem.times[-1])
        if worst is None or not math.isfinite(worst.events):
            return False
        try:
            self.engine.most_workers(self.problem, worst, replicates, 1)
        except LimitError:
            return False
        return True

    def _sample_in_processes(self, batch: range, seconds_each: float, workers: int, progress: Progress) -> Sample:
        task = self._sample_in_worker
        parts = process_pool.run_batches(task, len(batch), seconds_each, workers, progress, batch.start)
        return Sample(Paths.joined([part.paths for part in parts]), [log for part in parts for log in part.logs])

    def _sample_in_worker(self, batch: range, progress: Progress) -> list[Sample]:
        return [self.engine.sample(self.problem, batch, seed=self._engine_seed, workers=1, progress=progress)]

    def _sample_on_cluster(self, cluster: Cluster, replicates: int, progress: Progress) -> Sample:
        self.check(replicates)
        engine, network, points = self.engine, self.problem.network, len(self.problem.times)
        seconds_each = engine.seconds(self.problem.model, self.work)
        bytes_each = 8.0 * points * (len(network.species) + len(network.reactions)) + engine.log_bytes(self.work)
        batches = cluster.batches(replicates, seconds_each, bytes_each, engine.batch_multiple)

        # The limit has been checked and the warnings given here, so the cluster's workers skip both.
        remote = Replicator(engine, dataclasses.replace(self.problem, quiet=True), self.seed, limit=math.inf)
        paths = Paths.empty(len(network.species), len(network.reactions), replicates, points)
        outputs = np.zeros((len(network.tallies), replicates, points))
        logs: dict[range, list] = {}
        for batch, part in cluster.stream(remote.sample, batches, lambda: progress(len(logs) / len(batches))):
            if len(part.paths.flows) == 0:  # the engine reports no flows
                paths = dataclasses.replace(paths, flows=paths.flows[:0])
            if not part.paths.whole:
                paths = dataclasses.replace(paths, whole=False)
            paths.counts[:, batch.start : batch.stop] = part.paths.counts
            paths.flows[:, batch.start : batch.stop] = part.paths.flows
            if part.paths.outputs is not None:
                outputs[:, batch.start : batch.stop] = part.paths.outputs
                paths = dataclasses.replace(paths, outputs=outputs)
            logs[batch] = part.logs
        return Sample(paths, [log for batch in batches for log in logs[batch]])

    def outputs_by_name(self, paths: Paths) -> dict[str, np.ndarray]:
        """Label the outputs. Call this before `by_name`, which turns the flows into integers in place.

        Of an engine that reports none, those outputs are still known that only add up events, with no discount.
        """
        tallies = self.problem.network.tallies
        if paths.outputs is not None:
            return {tally.name: values for tally, values in zip(tallies, paths.outputs, strict=True)}
        outputs = {}
        for row, tally in enumerate(tallies):
            weights = self.problem.network.weights
            if len(paths.flows) and not (weights.discount[row] or weights.per_time[row].any()):
                outputs[tally.name] = np.tensordot(weights.per_event[row], paths.flows, axes=1)
        return outputs

    def by_name(self, paths: Paths) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Label the counts and the flows with their names, and make them integers where they are whole."""
        network = self.problem.network
        counts = dict(zip(network.species, paths.counts, strict=True))
        for name, formula in network.outputs.items():
            value = evaluate(formula, name=network.values, count=paths.counts, time=self.problem.times)
            counts[name] = np.broadcast_to(value, paths.counts.shape[1:]).astype(float)
        flows = dict(zip((reaction.name for reaction in network.reactions), paths.flows, strict=False))
        if self.engine.stochastic and paths.whole:
            flows = {name: self._as_integers(values, name) for name, values in flows.items()}
            for name, counted in zip(network.species, network.counted, strict=True):
                if counted and network.whole:
                    counts[name] = self._as_integers(counts[name], name)
        return counts, flows

    def _as_integers(self, values: np.ndarray, name: str) -> np.ndarray:
        if not values.max() <= MAX_COUNT:
            raise LimitError(
                f"{self.problem.network.source}: {name!r} passes {MAX_COUNT:.0e}, the most that is counted exactly. "
                "Shorten the run, or use the ode engine."
            )
        integers = values.view(np.int64)
        integers[...] = values  # in place, so that the results are never held twice
        return integers


def _continued(series: dict[str, np.ndarray], so_far: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add the totals of the run before. A name that it did not have counts from now."""
    return {name: values + so_far[name][:, None] if name in so_far else values for name, values in series.items()}
