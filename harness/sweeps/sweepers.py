"""Run a model at many points: all at once for the ODE, and point by point for any other engine.

A *point* is one value for each of the inputs that a sweep varies, which are parameters and starting shares. A
`Sweeper` checks the settings once and can then run any points. `sweep`, studies on disk and the global sensitivity
analyses all go through `make_sweeper`.
"""

import abc
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opioidsim.core.engine import Engine
from opioidsim.core.errors import EngineError, LimitError, OpioidsimError, SettingsError, warn
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.lowering.parts import by_whole, require_parts
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import require_people
from opioidsim.core.model.varied_inputs import Inputs
from opioidsim.core.parallel import CANCEL, DONE, Progress, batches_of, run_batches
from opioidsim.core.problem import Problem
from opioidsim.core.results.run import no_flows
from opioidsim.core.seeds import replicate_rng_states
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined, names_in, positive_number, whole_number
from opioidsim.harness import cost
from opioidsim.harness.engines import EngineLike, make_engine, with_options_it_has
from opioidsim.harness.replicates import Replicator
from opioidsim.harness.settings import MAX_REPLICATES, output_grid, resolve_workers
from opioidsim.ode.batch.size import is_compiled
from opioidsim.ode.engine import ODE

OK, UNSEEDED = "ok", "unstable if seeded"
DEFAULT_RTOL = 1e-6
MAX_STOCHASTIC_POINTS = 1_000_000

# Nominal seconds: to solve the ODE at one point, for each transition; and to set up one point of another engine.
_SOLVE_TRANSITION, _SET_UP_POINT = 3e-7, 3e-3
_SOLVE_LARGE_TRANSITION = 1e-4  # in a model that is too large to compile

Flows = bool | str | Sequence[str]


@dataclass(frozen=True)
class Outcomes:
    """Counts, `flow_NAME`s and `output_NAME`s, each by point, replicate and time, and NaN where the point has `failed`.

    `status` is "ok" or a reason, for each point. `implicit` marks the points that needed the ODE's stiff solver.
    """

    values: dict[str, Floats]
    status: pd.Categorical
    implicit: np.ndarray | None = None

    @property
    def failed(self) -> np.ndarray:
        """A mask of the points that have no result."""
        return np.asarray(~self.status.isin([OK, UNSEEDED]))

    def total(self, keys: Sequence[str]) -> Floats:
        """Add up some of the values. A single one is not copied."""
        first, *others = (self.values[key] for key in keys)
        return sum(others, first)


def make_sweeper(
    model: AbstractModel,
    names: Sequence[Any],
    engine: EngineLike = "ode",
    *,
    population: int | None = None,
    until: float | str | None = None,
    times: ArrayLike | None = None,
    replicates: int = 1,
    flows: Flows = False,
    outputs: Sequence[str] | None = None,
    rtol: float | None = None,
    workers: int | None = None,
    coupled: bool = False,
) -> "Sweeper":
    """Check the settings of a sweep over the inputs called `names`, and return what can run its points.

    `outputs` names those of the model's outputs that are needed. By default it gives all that it can.
    """
    engine, workers = make_engine(engine), resolve_workers(workers)
    is_ode = type(engine) is ODE
    replicates = whole_number("replicates", replicates, MAX_REPLICATES) if engine.stochastic else 1
    if rtol is not None and not (is_ode and 1e-12 <= positive_number("rtol", rtol) <= 1e-2):
        raise SettingsError("rtol is a setting of the ode engine, between 1e-12 and 0.01.")

    if until in (math.inf, "equilibrium"):
        if not is_ode or flows or outputs or times is not None:
            raise SettingsError(
                "At equilibrium there are no times or cumulative flows or outputs, and only the ode engine gets "
                "there. Give a long until instead."
            )
        before_horizon, at_rest = Inputs(model, names, population), Inputs(model.at_rest(), names, population)
        return OdeSweeper(at_rest, np.array([math.inf]), flows, (), workers, rtol=rtol, before_horizon=before_horizon)

    grid, horizon = output_grid(model, until, times, None)
    if times is None:
        grid = np.array([horizon])
    inputs = Inputs(model, names, population)
    if is_ode:
        return OdeSweeper(inputs, grid, flows, outputs, workers, rtol=rtol)
    if coupled:
        engine = with_options_it_has(engine, coupled=True)
    return ReplicateSweeper(inputs, grid, flows, outputs, workers, engine=engine.counts_only(), replicates=replicates)


class Sweeper(abc.ABC):
    """The checked settings of a sweep. `keys` are the names of its results, and `warn` is told of any surprise.

    With groups, the keys are parts such as "A[young]". `totals` lists the keys that add up to each wider result.
    """

    engine: Engine
    replicates = 1
    seeded = False  # whether each point needs a seed

    def __init__(
        self, inputs: Inputs, times: Floats, flows: Flows, outputs: Sequence[str] | None, workers: int
    ) -> None:
        self.inputs, self.network, self.times, self.workers = inputs, inputs.network, times, workers
        transitions = {reaction.name: j for j, reaction in enumerate(self.network.reactions)}
        if isinstance(flows, bool):
            flow_parts = _wholes(transitions, inputs.model) if flows else {}
        else:
            flow_parts = {name: require_parts(name, transitions, "transition") for name in names_in("flows", flows)}
        self.flows = {part: transitions[part] for parts in flow_parts.values() for part in parts}
        tallies = enumerate(self.network.tallies)
        self.tallies = {tally.name: k for k, tally in tallies if outputs is None or tally.name in outputs}
        flow_keys, output_keys = [f"flow_{name}" for name in self.flows], [f"output_{name}" for name in self.tallies]
        self.keys = [*self.network.species, *flow_keys, *output_keys, *self.network.outputs]
        self.totals = _wholes(self.network.species, inputs.model)
        self.totals |= {f"flow_{name}": [f"flow_{part}" for part in parts] for name, parts in flow_parts.items()}
        self.totals |= {key: [key] for key in (*output_keys, *self.network.outputs)}
        self.required_flows = set(self.flows)  # the others are NaN if the engine reports no flows
        self.required_outputs = set(outputs or ())  # and likewise
        self.warn: Callable[[str], None] = warn
        self._warned = False

    @abc.abstractmethod
    def run(
        self, columns: Floats, seeds: np.ndarray | None, progress: Progress, batch: range | None = None
    ) -> Outcomes:
        """Run some points. `columns` is inputs by points, and `batch` picks some of each point's replicates."""

    @abc.abstractmethod
    def seconds_per_point(self) -> float:
        """The nominal cost of one point, going by the model's own parameters."""

    def columns(self, *, groups: bool = True) -> dict[str, list[str]]:
        """List the keys that add up to each column of a table: the totals, and then with `groups` the parts."""
        return self.totals | {key: [key] for key in self.keys} if groups else self.totals

    def check_size(self, points: int, kept: int) -> None:
        """Refuse so many points if `kept` numbers for each of them would not fit in memory."""
        if excess := cost.memory_excess(8.0 * points * kept):
            raise LimitError(f"{points:,} points {excess}. Ask for fewer points, times or replicates.")

    def _warn_once(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            self.warn(message)


def _wholes(names: Iterable[str], model: AbstractModel) -> dict[str, list[str]]:
    return by_whole(names) if model.has_parts else {name: [name] for name in names}


class OdeSweeper(Sweeper):
    """Solves the ODE at many points side by side, in compiled code.

    In a sweep to equilibrium, `times` is infinite and the rates of `inputs` are held at the horizon. If they vary
    until then, or there are interventions, each point is first taken to the horizon by `before_horizon`.
    """

    engine = ODE()

    def __init__(
        self,
        inputs: Inputs,
        times: Floats,
        flows: Flows,
        outputs: Sequence[str] | None,
        workers: int,
        *,
        rtol: float | None,
        before_horizon: Inputs | None = None,
    ) -> None:
        from opioidsim.ode.batch.solver import Batch  # Numba is slow to import

        super().__init__(inputs, times, flows, outputs, workers)
        rtol, lead_in = rtol or DEFAULT_RTOL, None
        if before_horizon is not None and not self.network.events:
            running = before_horizon.network
            if running.varies_with_time or running.interventions:
                lead_in = Batch(before_horizon, np.array([inputs.model.until]), rtol)
        tallies = list(self.tallies.values())
        self._batch = Batch(inputs, times, rtol, list(self.flows.values()), tallies=tallies, lead_in=lead_in)

    def seconds_per_point(self) -> float:
        """The cost grows with the transitions, and a little with the output times."""
        each = _SOLVE_TRANSITION if is_compiled(self.network) else _SOLVE_LARGE_TRANSITION
        return each * max(len(self.network.reactions), 1) * (1 + len(self.times) / 20)

    def run(
        self, columns: Floats, seeds: np.ndarray | None, progress: Progress, batch: range | None = None
    ) -> Outcomes:
        """Solve at these points. The ODE has one replicate, and needs no seeds."""
        from opioidsim.ode.batch.solver import REASONS

        solved = self._batch.solve(columns, self.workers, progress)
        values = {key: series[:, None] for key, series in zip(self.keys, solved.values, strict=False)}
        for key, formula in self.network.outputs.items():
            constants = {name: np.asarray(value)[..., None] for name, value in self.inputs.at(columns)[0].items()}
            time = np.minimum(self.times, self._batch.times[-1])
            output = evaluate(formula, name=constants, count=solved.values, time=time)
            # Adding zero times a count gives a constant output its shape, and makes it NaN where the point failed.
            values[key] = (output + 0 * solved.values[0])[:, None]
        if self._batch.notes:
            self._warn_once(min(self._batch.notes))
        codes = np.searchsorted(list(REASONS), solved.status).astype(np.int8)
        return Outcomes(values, pd.Categorical.from_codes(codes, list(REASONS.values())), solved.implicit)


class _Cancelled(Exception):
    """Ends a point's run when the sweep has been interrupted."""


class ReplicateSweeper(Sweeper):
    """Makes a model for each point, and runs its replicates on an engine as `simulate` would."""

    seeded = True

    def __init__(
        self,
        inputs: Inputs,
        times: Floats,
        flows: Flows,
        outputs: Sequence[str] | None,
        workers: int,
        *,
        engine: Engine,
        replicates: int,
    ) -> None:
        super().__init__(inputs, times, flows, outputs, workers)
        self.engine, self.replicates = engine, replicates
        if engine.needs_people:
            require_people(inputs.model)

    def replicator(self, model: AbstractModel, seed: int, *, quiet: bool = False) -> Replicator:
        """What makes the replicates of one point's model."""
        network, until = model.network(self.network.population), float(self.times[-1]) or self.inputs.model.until
        problem = Problem(model=model, network=network, times=self.times, until=until, quiet=quiet)
        return Replicator(self.engine, problem, seed)

    def seconds_per_point(self) -> float:
        """The cost is that of making the point's model, and then of its replicates."""
        work = self.replicator(self.inputs.model, seed=0).work
        return _SET_UP_POINT + self.replicates * self.engine.seconds(self.inputs.model, work)

    def check_size(self, points: int, kept: int) -> None:
        """Also refuse so many points that merely setting them up would take an hour."""
        if points > MAX_STOCHASTIC_POINTS:
            raise LimitError(
                f"{points:,} points are past the limit of {MAX_STOCHASTIC_POINTS:,} for a stochastic engine. "
                "Use fewer, or the ode engine."
            )
        super().check_size(points, kept)

    def run(
        self, columns: Floats, seeds: np.ndarray | None, progress: Progress, batch: range | None = None
    ) -> Outcomes:
        """Run each point with its own seed. A point that fails gets its error as its status, and the rest go on."""
        assert seeds is not None
        replicates, count = batch or range(self.replicates), columns.shape[1]
        results = np.full((len(self.keys), count, len(replicates), len(self.times)), np.nan)
        status = [OK] * count
        # With enough points, each thread takes whole points. Otherwise the workers share each point's replicates.
        side_by_side = self.engine.parallelism == "threads" and count >= 2 * self.workers
        threads, workers_per_point = (self.workers, 1) if side_by_side else (1, self.workers)

        def run_points(points: range, control: Floats) -> None:
            for point in points:

                def report(fraction: float, done: int = point - points.start) -> None:
                    control[DONE] = (done + fraction) / len(points)
                    if control[CANCEL]:
                        raise _Cancelled

                report(0.0)
                try:
                    replicator = self.replicator(self.inputs.model_at(columns[:, point]), int(seeds[point]))
                    paths = replicator.sample(replicates, report, workers_per_point).paths
                    outputs = replicator.outputs_by_name(paths)
                    counts, flows = replicator.by_name(paths)
                except EngineError:  # a fault in a user's engine is not the fault of this point
                    raise
                except OpioidsimError as error:
                    status[point] = str(error)
                    continue
                if self.required_flows and not flows:
                    raise SettingsError(no_flows(self.engine.name))
                series = counts | {f"flow_{name}": flow for name, flow in flows.items() if name in self.flows}
                series |= {f"output_{name}": total for name, total in outputs.items()}
                self._check_outputs(outputs)
                for row, key in enumerate(self.keys):
                    results[row, point] = series.get(key, np.nan)

        size = math.ceil(count / (16 * self.workers))
        batches = batches_of(range(count), size)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            run_batches(run_points, batches, threads, progress)
        if caught:
            self._warn_once(f"At some points: {min(str(warning.message) for warning in caught)}")
        return Outcomes(dict(zip(self.keys, results, strict=True)), pd.Categorical(status))

    def _check_outputs(self, reported: Collection[str]) -> None:
        """Refuse an engine that cannot work out an output which is needed, and warn if it lacks another."""
        missing = [name for name in self.tallies if name not in reported]
        if missing:
            message = f"The engine {self.engine.name} cannot work out {joined(missing)}. Use ode, ssa, tau or agents."
            if self.required_outputs.intersection(missing):
                raise SettingsError(message)
            warn(message)


def point_seeds(seed: int, first: int, count: int) -> np.ndarray:
    """A seed for `simulate` at each point, which depends only on the sweep's seed and the point's place."""
    return (replicate_rng_states(seed, "sweep", first, count)[:, 0] >> np.uint64(12)).astype(np.int64)


def describe_failures(status: pd.Categorical) -> str:
    """Say how many points failed, and the commonest reason. The text is empty if none did."""
    counts = pd.Series(status).value_counts().drop([OK, UNSEEDED], errors="ignore")
    if not counts.sum():
        return ""
    reason = counts.idxmax().removesuffix(".")
    if counts.max() < counts.sum():
        reason += ", among other reasons"
    return f"{counts.sum():,} of {len(status):,} points failed ({reason})"
