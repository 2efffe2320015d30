"""Turn runs into findings. A finding is one check of one engine, and holds a `Gap` for each quantity compared."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from opioidsim.core.lowering.wholes import briefly
from opioidsim.core.results.run import Run
from opioidsim.core.typing import Floats

from . import equivalence_tests
from .equivalence_tests import DIFFER, DISTANCE_TOLERANCE, FEWEST_REPLICATES, SLOPE_TOLERANCE, Gap
from .ode_predictions import Target
from .result import Finding


@dataclass(frozen=True, eq=False)
class Rung:
    """The runs at one population of a ladder.

    A run is *lost* if a compartment that the ODE keeps has died out in it for good, and `gone` names those
    compartments. `shares` holds the other runs, by quantity, replicate and time.
    """

    population: int
    replicates: int
    shares: Floats
    gone: list[str]

    @classmethod
    def of(cls, run: Run, target: Target) -> "Rung":
        """Take the shares from a run. Only a long run, to an equilibrium, sets lost replicates aside."""
        network = run.model.network(run.population)
        counts = np.array([run[key] for key in network.species], dtype=float)
        lost, gone = np.zeros(run.replicates, dtype=bool), list[str]()
        if target.equilibrium:
            rest = np.array(list(target.equilibrium.shares.values()))
            lost, gone = equivalence_tests.lost_runs(network, counts[:, :, -1], rest)
        unreported = np.full(counts.shape[1:], np.nan)  # a user's engine, or a substitute, may lack an output
        outputs = np.array([run.outputs.get(tally.name, unreported) for tally in target.model.network().tallies])
        shares = target.quantities.values(counts, outputs)[:, ~lost] / run.population
        return cls(run.population, run.replicates, shares, briefly(gone, network.species))

    @property
    def lost(self) -> float:
        """The fraction of the runs that were lost."""
        return 1 - self.shares.shape[1] / self.replicates

    def gaps(self, target: Target, tolerance: float, level: float) -> Iterator[Gap]:
        """Compare the mean with the ODE, for each quantity and then each time."""
        quantities = target.quantities
        observed, reference = target.observe(self.shares), target.reference(self.population)
        for i, k in np.ndindex(target.scale.shape):
            if i >= quantities.counts and np.isnan(observed[i]).any():
                continue
            scale = float(target.scale[i, k])
            # A share moves in steps of one person, unless the compartment is empty in the ODE and in every run.
            empty = not reference[i, k] and not observed[i, :, k].any()
            resolution = 0.0 if empty else float(quantities.steps[i]) / self.population
            mean, half = equivalence_tests.mean_interval(observed[i, :, k], resolution, level)
            if target.residual is not None:
                half += float(target.residual[i])
            gap, half = (mean - float(reference[i, k])) / scale, half / scale
            bias = float(target.bias[i, k]) / self.population
            yield Gap(
                compartment=quantities.names[i],
                time=math.inf if target.equilibrium else float(target.times[k]),
                value=mean,
                reference=float(reference[i, k]),
                gap=gap,
                low=gap - half if half < math.inf else -math.inf,
                high=gap + half if half < math.inf else math.inf,
                tolerance=tolerance * float(quantities.slack[i]),
                allowance=math.inf if bias > 0.25 else 2 * bias,  # past that, the expansion in 1 / N says nothing
            )

    def rows(self, engine: str, target: Target, level: float) -> Iterator[tuple[object, ...]]:
        """Rows of the ladder, for the long-run mean or the path's last time."""
        times = target.scale.shape[1]
        gaps = list(self.gaps(target, math.nan, level))[times - 1 :: times]  # the last of each quantity
        shares = self.shares if target.equilibrium else self.shares[:, :, -1:]
        for gap, values, scale in zip(gaps[: target.quantities.totals], shares, target.scale[:, -1], strict=False):
            spread = math.sqrt(values.var(axis=0, ddof=1).mean()) / scale if len(values) > 1 else math.nan
            figures = (gap.value, gap.reference, gap.gap, gap.low, gap.high, spread)
            yield engine, self.population, self.replicates, self.lost, gap.compartment, *figures


def mean_finding(check: str, engine: str, top: Rung, target: Target, tolerance: float, level: float) -> Finding:
    """Compare an engine's mean with the ODE, at the top of its ladder."""
    gaps = tuple(top.gaps(target, tolerance, level))
    reason = ""
    if top.shares.shape[1] < FEWEST_REPLICATES:
        reason = (
            f"an interval needs {FEWEST_REPLICATES} runs, "
            f"and {top.shares.shape[1]} {'survived' if top.lost else 'were made'}"
        )
    elif any(gap.verdict != DIFFER and gap.nearest > gap.tolerance for gap in gaps):
        reason = (
            f"the gap is past the tolerance, but N = {top.population:,} is too small to tell that from finite-size bias"
        )
    return Finding(check, engine, top.population, top.replicates, gaps, reason)


def spread_finding(engine: str, rungs: Sequence[Rung], target: Target, level: float) -> Finding:
    """Test whether the spread of the shares falls as N to the power -1/2, over the rungs that are large enough."""
    usable = [rung for rung in rungs if target.is_linear_at(rung.population)]
    noisy = target.noisy[:, None]
    ladder = [(rung.population, (rung.shares * noisy)[: target.quantities.counts]) for rung in usable]
    slope, half = equivalence_tests.slope_interval(ladder, level)
    top = rungs[-1]
    if half == math.inf:
        reason = "there are too few runs, or nothing in them varies"
        if len(usable) < 2:
            reason = "fewer than two rungs of N are large enough for the square-root rule"
        return Finding("spread", engine, top.population, top.replicates, reason=reason)
    gap = slope + 0.5
    only = Gap("exponent", math.nan, slope, -0.5, gap, gap - half, gap + half, SLOPE_TOLERANCE)
    return Finding("spread", engine, top.population, top.replicates, (only,))


def distribution_finding(run: Run, standard: Run, target: Target, level: float) -> Finding:
    """Measure how far an engine's final counts are from those of the standard engine, in distribution."""
    gaps = []
    for key in target.quantities.names[: target.quantities.counts]:
        counts, standard_counts = run[key][:, -1], standard[key][:, -1]
        if counts.dtype != standard_counts.dtype:
            # One engine moves fractions of a person, so it would always be half a step from the other's whole numbers.
            counts, standard_counts = counts.round(), standard_counts.round()
        distance, half = equivalence_tests.distance_interval(counts, standard_counts, level)
        low, high = (max(distance - half, 0.0), min(distance + half, 1.0)) if half < math.inf else (0.0, 1.0)
        gaps.append(Gap(key, float(run.times[-1]), distance, 0.0, distance, low, high, DISTANCE_TOLERANCE))
    return Finding("distribution", run.engine, run.population, run.replicates, tuple(gaps))
