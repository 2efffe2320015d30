"""A reaction network prepared for sampling. Every exact and leaping sampler starts from a `Process`."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.graph import is_large
from opioidsim.core.rates.kinetics import Kinetics
from opioidsim.core.results.paths import Paths
from opioidsim.core.seeds import replicate_rng_states
from opioidsim.core.typing import Floats, Ints

from .interventions.table import Jumps, make_jumps, make_scratch
from .large.nodes import Node, make_nodes
from .stops import Stops, make_stops


class Batch(NamedTuple):
    """The replicates from `first` up to `end`, which one thread samples, in a form that a kernel can take."""

    first: int
    end: int
    stops: Stops
    coefficients: Floats  # a row for each time segment: the numbers in the rates, and the bounds of each forcing
    start_time: float
    initial: Floats  # a row of starting counts for each replicate, or one row for all
    jumps: Jumps | None  # the interventions, or None if there are none
    scratch: Floats  # their working array
    order: Ints  # as in `Process`
    rng_states: np.ndarray  # the start of each replicate's random stream
    counts: Floats  # to be filled in, by species, replicate and output
    flows: Floats  # to be filled in, by transition in the model's order, replicate and output
    sums: Floats  # to be filled in, by entry of `[outputs]`, replicate and output: see `outputs.py`
    control: Floats  # the cancel flag and the fraction done: see `core/parallel.py`


class Process:
    """The transitions in sampling order, the starting counts, and the stops at which sampling pauses.

    Sampling order puts the transitions with steady rates first, so that the running sums of the upper bounds and of
    the propensities share their first terms. Transition j in that order is number `order[j]` in the model.

    `thinned` says whether some propensity varies within a time segment, and so needs thinning (see `stops.py`).
    `safe[j]` says whether propensity j is proved finite and not negative in every state, and so needs no check.
    `large` says whether the samplers read the rates from tables, and compile nothing for them (see `large/`).

    A resumed run begins at `start_time`, and `starts` has a column of counts for each replicate that will be sampled.
    """

    def __init__(
        self,
        network: ReactionNetwork,
        times: Floats,
        until: float,
        *,
        quiet: bool = False,
        kinetics: Kinetics | None = None,
        start_time: float = 0.0,
        starts: Floats | None = None,
    ) -> None:
        if kinetics is None:
            kinetics = Kinetics(network, until)
        kinetics.check_stochastic()
        self.network = network
        self.times = times
        self.kinetics = kinetics
        self.large = is_large(len(network.reactions))
        is_forced = ["forcing" in propensity.leaves for propensity in kinetics.guarded]
        self.thinned = any(is_forced)
        self.order = np.argsort(is_forced, kind="stable")
        self.propensities = tuple(kinetics.guarded[j] for j in self.order)
        self.safe = tuple(kinetics.safe[j] for j in self.order)
        self.initial = network.whole_initial(quiet=quiet) if network.whole else network.initial.copy()
        self.start_time = float(start_time)
        self.starts = np.array(self.initial[None, :] if starts is None else starts.T, dtype=float, order="C")
        self.jumps = make_jumps(network, self.order, times[-1])
        jump_times = () if self.jumps is None else self.jumps.times
        self.stops = make_stops(kinetics.schedule.edges, times, jump_times, self.start_time)

    @functools.cached_property
    def stoichiometry(self) -> Floats:
        """The change in each species, by row, when each transition fires. It is dense, so only for small models."""
        return self.network.stoichiometry[:, self.order]

    @functools.cached_property
    def changes(self) -> list[tuple[tuple[int, float], ...]]:
        """For each transition, the species that it changes, in order, each with the amount."""
        changes = []
        for j in self.order.tolist():
            net_amounts: dict[int, float] = {}
            for species, amount in sorted(self.network.reactions[j].change):
                net_amounts[species] = net_amounts.get(species, 0.0) + amount
            changes.append(tuple(entry for entry in net_amounts.items() if entry[1] != 0))
        return changes

    @functools.cached_property
    def graph(self) -> tuple[list[Node], list[int]]:
        """The nodes of the propensities, and the root of each. Only a large model needs them."""
        return make_nodes(self.kinetics, self.propensities)

    @functools.cached_property
    def per_firing(self) -> Floats | None:
        """The weights c_j of `outputs.py`, by transition and output, or None if the model has no outputs."""
        if not self.network.tallies:
            return None
        return np.ascontiguousarray(self.network.weights.per_firing.T[self.order])

    @property
    def stop_times(self) -> Floats:
        """The output times, the ends of the time segments and the times of interventions, in order."""
        return self.stops.times

    def start(self, family: str, seed: int, replicates: int, first: int = 0) -> tuple[np.ndarray, Paths]:
        """Return a generator state for each replicate from number `first` on, and empty paths to fill in."""
        paths = Paths.empty(len(self.initial), len(self.order), replicates, len(self.times))
        if self.network.tallies:
            sums = np.zeros((len(self.network.tallies), replicates, len(self.times)))
            paths = dataclasses.replace(paths, outputs=sums)
        return replicate_rng_states(seed, family, first, replicates), paths

    def finish(self, paths: Paths) -> Paths:
        """Turn the running sums, which a sampler leaves in `paths.outputs`, into the outputs themselves."""
        if paths.outputs is None:
            return paths
        start = (self.start_time, self.starts.T)
        outputs = self.network.weights.totals(paths.counts, paths.flows, paths.outputs, self.times, start)
        return dataclasses.replace(paths, outputs=outputs)

    def batch(self, replicates: range, rng_states: np.ndarray, paths: Paths, control: Floats) -> Batch:
        """Gather what a compiled driver needs to sample some of the replicates that `start` prepared."""
        return Batch(
            first=replicates.start,
            end=replicates.stop,
            stops=self.stops,
            coefficients=self.kinetics.schedule.table,
            start_time=self.start_time,
            initial=self.starts,
            jumps=self.jumps,
            scratch=make_scratch(self.jumps),
            order=self.order,
            rng_states=rng_states,
            counts=paths.counts,
            flows=paths.flows,
            sums=np.zeros((0, 0, 0)) if paths.outputs is None else paths.outputs,
            control=control,
        )
