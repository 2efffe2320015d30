"""The set-up that `sobol` and `prcc` share: which inputs vary, over what ranges, and what the outputs are there.

Both methods choose their points in the *unit cube*, which has a coordinate from 0 to 1 for each input. `SampledModel`
stretches each coordinate over its input's range, runs the model, and adds up the outputs.

Points come in *samples*. For `prcc` a sample is one point. For `sobol` it is a group of points that are compared with
one another, so if the model fails at one of them, the whole sample is left out.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from opioidsim.core.errors import SettingsError, warn
from opioidsim.core.lowering.wholes import typical
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.selection import read_terms
from opioidsim.core.model.varied_inputs import INITIAL, Inputs, all_inputs, span_of
from opioidsim.core.parallel import Progress
from opioidsim.core.seeds import resolve_seed
from opioidsim.core.typing import Floats
from opioidsim.core.validate import names_in, positive_number
from opioidsim.harness.engines import EngineLike
from opioidsim.harness.execution.progress import reporting
from opioidsim.harness.sweeps.sweepers import DEFAULT_RTOL, Outcomes, describe_failures, make_sweeper
from opioidsim.ode.solver.small_counts import system_size

Vary = Mapping[str, tuple[float, float] | None] | Sequence[str] | str | None

# Given the numbers of some samples, this returns their unit-cube points, as inputs by points. It also returns a seed
# for each point, or None if the engine is not stochastic.
PointMaker = Callable[[range], tuple[Floats, np.ndarray | None]]

MOST_FAILED = 0.05  # leaving out a larger share of the samples would distort the inputs' distribution
_FINE_RTOL = 1e-11  # the ODE solver's tolerance for an output that hardly varies
_NEGLIGIBLE_SHARE = 1e-18  # of the whole system: a sweep follows a count no lower, unless it can grow back
_BLOCK_POINTS, _BLOCK_NUMBERS = 2**18, 2**24  # in memory at once


def input_ranges(
    model: AbstractModel, vary: Vary, within: float | None, population: int | None, *, initial: bool
) -> dict[str, tuple[float, float]]:
    """Choose the inputs and their ranges: as given, or else `within` a share of the value, or else the model's."""
    values = all_inputs(model, population)
    given: dict[str, Any]
    if isinstance(vary, Mapping):
        given = dict(vary)
    elif vary is not None:
        given = dict.fromkeys(names_in("vary", vary))
    elif within:
        given = {name: None for name in model.constants if values[name] != 0}
    else:
        given = {name: None for name in model.constants if name in model.ranges}
    # `Inputs` checks the names, and writes a compartment's as `initial_A`.
    ranges = dict(zip(Inputs(model, given, population).names, given.values(), strict=True))
    if initial:
        for name, value in values.items():
            if name.startswith(INITIAL) and name not in model.constants and value != 0:
                ranges.setdefault(name, None)
    if not ranges:
        raise SettingsError(
            f"{model.source}: no parameter has a range. Give vary (--vary), or within=0.5 (--within 50%)."
        )
    for name, span in ranges.items():
        value = typical(name, values) or 0.0
        if span is None and within is not None and value:
            share = positive_number("within", within)
            ranges[name] = tuple(sorted([value * (1 - share), value * (1 + share)]))
    return {name: span_of(model, name, span) for name, span in ranges.items()}


def _output_terms(network: ReactionNetwork, outputs: str | Sequence[str]) -> dict[str, list[str]]:
    """List, under each output's label, the results of a sweep that add up to it."""
    wanted = names_in("output", outputs)
    if not wanted:
        raise SettingsError("Name at least one output.")
    terms = {}
    for output in wanted:
        if output in network.outputs:  # a formula that the model itself defines
            terms[output] = [output]
        else:
            found = read_terms(network, output)
            terms[found.label] = found.keys(network)
    return terms


class SampledModel:
    """A model seen as a function from the unit cube to some outputs, each the mean over a point's replicates.

    The arguments are those that `sobol` and `prcc` share. `names` lists the inputs, in the order of the cube's axes.
    """

    def __init__(
        self,
        model: ModelLike,
        output: str | Sequence[str],
        *,
        until: float | str | None,
        vary: Vary,
        within: float | None,
        initial: bool,
        engine: EngineLike,
        population: int | None,
        replicates: int,
        seed: int | None,
        workers: int | None,
    ) -> None:
        self.model = as_model(model)
        self.seed = resolve_seed(seed)
        self.ranges = input_ranges(self.model, vary, within, population, initial=initial)
        self.names = list(self.ranges)
        network = self.model.network(population)
        self._one_output = isinstance(output, str)
        self._terms = _output_terms(network, output)
        self._system_size = system_size(network)
        needed = {key for keys in self._terms.values() for key in keys}
        self._make_sweeper = functools.partial(
            make_sweeper,
            self.model,
            self.names,
            engine,
            population=population,
            until=until,
            replicates=replicates,
            flows=[reaction.name for reaction in network.reactions if f"flow_{reaction.name}" in needed],
            outputs=[tally.name for tally in network.tallies if f"output_{tally.name}" in needed],
            workers=workers,
        )
        self._sweeper = self._make_sweeper()
        self.workers = self._sweeper.workers
        self.stochastic = self._sweeper.engine.stochastic

    def evaluate(
        self, samples: int, points_per_sample: int, make_points: PointMaker, *, progress: bool | Progress | None
    ) -> tuple[dict[str, Floats], np.ndarray]:
        """Run the model at every point, a block of samples at a time.

        Return each output by sample and point, for the samples in which no point failed, and a mask of those samples.
        """
        points = samples * points_per_sample
        self._sweeper.check_size(points, len(self._terms) + 2)
        values = {label: np.empty(points) for label in self._terms}
        statuses, failures = [], []
        most_points = min(_BLOCK_POINTS, _BLOCK_NUMBERS // len(self._sweeper.keys))
        block_size = max(most_points // (points_per_sample * self._sweeper.replicates), 1)
        with reporting(progress, f"{self.model.name}: {points:,} points") as report:
            for first in range(0, samples, block_size):
                block = range(first, min(first + block_size, samples))

                def report_block(done: float, block: range = block) -> None:
                    report((block.start + done * len(block)) / samples)

                outcomes = self._run(*make_points(block), report_block, is_first_block=first == 0)
                for label, output in self._outputs(outcomes).items():
                    values[label][block.start * points_per_sample : block.stop * points_per_sample] = output
                statuses.append(outcomes.status)
                failures.append(outcomes.failed)
            kept = np.asarray(~np.concatenate(failures).reshape(samples, points_per_sample).any(axis=1))
            _report_failures(pd.api.types.union_categoricals(statuses), 1 - kept.mean())
        return {label: output.reshape(samples, points_per_sample)[kept] for label, output in values.items()}, kept

    def _run(self, points: Floats, seeds: np.ndarray | None, progress: Progress, *, is_first_block: bool) -> Outcomes:
        """Run one block of unit-cube points, which are changed in place into the inputs' values."""
        bounds = np.array(list(self.ranges.values()))
        points *= np.diff(bounds)
        points += bounds[:, :1]
        if seeds is None and self._sweeper.seeded:
            # An engine that is run point by point always takes a seed, even if it draws nothing from it.
            seeds = np.zeros(points.shape[1], np.int64)
        outcomes = self._sweeper.run(points, seeds, progress)
        solves_the_ode = not self._sweeper.seeded
        if is_first_block and solves_the_ode and any(map(_hardly_varies, self._outputs(outcomes).values())):
            self._sweeper = self._make_sweeper(rtol=_FINE_RTOL)  # or the solver's error would pass for an effect
            outcomes = self._sweeper.run(points, seeds, progress)
        return outcomes

    def _outputs(self, outcomes: Outcomes) -> dict[str, Any]:
        """Add up each output at the last time, and average it over the replicates of each point."""
        return {
            label: sum(outcomes.values[key][:, :, -1].mean(axis=1) for key in keys)
            for label, keys in self._terms.items()
        }

    def constant_outputs(self, values: Mapping[str, Floats]) -> set[str]:
        """Name the outputs that vary by no more than the solver's error, and warn of each."""
        constant = set()
        for label, output in values.items():
            if np.ptp(output) <= 100 * _FINE_RTOL * np.abs(output).max() + _NEGLIGIBLE_SHARE * self._system_size:
                warn(f"{label} is {output.flat[0]:.6g} at every point, so nothing explains it. Its row has NaN.")
                constant.add(label)
        return constant

    def result(self, tables: Mapping[str, pd.DataFrame], kept: np.ndarray, points_per_sample: int) -> pd.DataFrame:
        """Return one output's table, or stack those of a list of outputs, with the facts of the study as `attrs`."""
        frame = next(iter(tables.values())) if self._one_output else pd.concat(tables, names=["output"])
        frame.attrs = {
            "seed": self.seed,
            "solves": len(kept) * points_per_sample,
            "left_out": int((~kept).sum()),
            "ranges": self.ranges,
        }
        return frame


def _hardly_varies(values: Floats) -> bool:
    """Tell whether an output varies, but by less than a thousand times the solver's usual error."""
    values = values[np.isfinite(values)]
    return bool(values.size and 0 < values.std() < 1e3 * DEFAULT_RTOL * np.abs(values).mean())


def _report_failures(status: pd.Categorical, share_lost: float) -> None:
    """Warn that some samples are left out, or refuse to go on if they are too many."""
    if share_lost > MOST_FAILED:
        raise SettingsError(f"{describe_failures(status)}, too many to leave out. Narrow the ranges.")
    if share_lost > 0:
        warn(f"{describe_failures(status)}. The {100 * share_lost:.2g}% of samples that hold them are left out.")
