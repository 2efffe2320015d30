"""Every branch of equilibria over a range of one parameter, which together make a bifurcation diagram.

`equilibria` is run at a few values of the parameter, and gives *seeds*. From each seed that is not on a known branch,
`arclength.py` follows a new branch in both directions. Where another branch crosses it, further seeds are sought on
both sides of the crossing.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from opioidsim.core.errors import ModelError, RateError, warn
from opioidsim.core.lowering.wholes import with_totals
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.varied_inputs import Inputs, span_of
from opioidsim.core.results.display import Shown, draw
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined

from .arclength import LONGEST, Point, Tracer
from .equilibria import held_equilibria
from .groups import in_empty_groups, read_as_zero
from .held import check_size, hold, lasting_interventions, left_out

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Where in the range seeds are sought. The fractions avoid round values, at which branches tend to cross.
_SEEDS = (0.0, 1.0, 0.5173, 0.2391, 0.7612, 0.1147, 0.3779, 0.6283, 0.8861)
_BESIDE = 2e-3  # how far from a crossing further seeds are sought, as a fraction of the range
_MOST_BRANCHES = 64
MAX_COMPARTMENTS, MAX_WITH_GROUPS = 200, 80  # groups may bring a branch point each

_Seed = tuple[float, Floats]  # a fraction of the range, and an equilibrium there in people
_Special = tuple[str, Point]  # the kind of a special point, and the point


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Continuation(Shown):
    """The branches of equilibria over a range of one parameter, as `continuation` returns them.

    Attributes
    ----------
    model : Model or ReactionModel
        The model, with any rates that vary in time held at its horizon.
    parameter : str
        The name of the parameter that was varied.
    span : tuple of float
        Its lowest and highest value.
    branches : pandas.DataFrame
        A row for each point along each branch. The columns are `branch` (its number), the parameter, each
        compartment's share of the population, and `stable`. With groups, the totals come first and then their parts.
    points : pandas.DataFrame
        A row for each special point, with its `kind`, the parameter and the shares. At a "fold" a branch turns back,
        and at a "hopf" point oscillations begin. At a "branch point" two branches cross and trade stability. At a
        "boundary" a branch leaves the feasible states, at "infinity" it grows without bound, and where it is "lost"
        it could be followed no further.
    note : str
        What became of any interventions, and which contacts are lost if a group has drained away.

    Examples
    --------
    >>> import opioidsim as osim
    >>> diagram = osim.continuation("spar-illicit", "beta_A", (0.02, 0.06))
    >>> diagram.count
    2
    >>> list(diagram.branches.columns)
    ['branch', 'beta_A', 'S', 'P', 'A', 'R', 'stable']
    """

    model: AbstractModel
    parameter: str
    span: tuple[float, float]
    branches: pd.DataFrame
    points: pd.DataFrame
    note: str = ""

    def __repr__(self) -> str:
        special = "".join(f"; {kind} at {value:.6g}" for kind, value, *_ in self.points.to_numpy())
        noun = "branch" if self.count == 1 else "branches"
        return f"<Continuation of {self.describe()}: {self.count} {noun}{special}>"

    @property
    def count(self) -> int:
        """The number of branches."""
        return int(self.branches.iloc[:, 0].nunique())

    def describe(self) -> str:
        """Say in one line what was varied.

        Returns
        -------
        str
            The model's name, the parameter and its range.
        """
        return f"{self.model.name}, {self.parameter} from {self.span[0]:g} to {self.span[1]:g}"

    def plot(self, compartments: str | Sequence[str] | None = None) -> Figure:
        """Draw the bifurcation diagram.

        Parameters
        ----------
        compartments : str or sequence of str, optional
            The compartments to show. By default they are the model's `affected`.

        Returns
        -------
        matplotlib.figure.Figure
            The equilibria against the parameter, with the special points marked.

        Raises
        ------
        SettingsError
            If a compartment is unknown.
        """
        return draw("plot_continuation", self, compartments)


def continuation(
    model: ModelLike, parameter: str, span: tuple[float, float] | None = None, *, population: int | None = None
) -> Continuation:
    """Follow every branch of equilibria as one parameter changes, and find the bifurcations.

    Branches start from the equilibria at nine values of the parameter, and beside each crossing of branches. A closed
    loop that lies wholly between two of those values is missed: narrow the span to look for one. Equilibria that a
    threshold holds in place are left out, with a warning. Rates that vary in time are held at the model's horizon.
    If a group that others have contacts with drains away, a warning and the `note` say so.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        A model, the name of a built-in one, or a model file.
    parameter : str
        The name of the parameter to vary. With groups, it may be one group's, as in "gamma[young]".
    span : tuple of float, optional
        Its lowest and highest value, in the parameter's unit. By default it is the range that the model gives it.
    population : int, optional
        The population N, by default the model's. It matters only if a rate uses N, or if starting counts fix a
        conserved total.

    Returns
    -------
    Continuation
        The branches with no negative share, their stability, and their special points.

    Raises
    ------
    SettingsError
        If the parameter is unknown, or the span is missing or is not two increasing numbers.
    ModelError
        If the model has SBML events, an intervention that changes a conserved total, or no isolated equilibrium in the
        span. Other interventions are left out.
    LimitError
        If the model has more than 200 compartments, or with groups more than 80, counting each group's.

    Examples
    --------
    Strong relapse makes a backward bifurcation. Between the fold and the branch point, R0 is under 1 and yet
    addiction can persist:

    >>> import opioidsim as osim
    >>> model = osim.load("spar-illicit").with_parameters(nu_2=5)
    >>> points = osim.continuation(model, "beta_A", (0.02, 0.06)).points
    >>> for kind, value in zip(points["kind"], points["beta_A"]):
    ...     print(kind, round(value, 4))
    fold 0.0338
    branch point 0.0401
    """
    import pandas as pd

    model = as_model(model)
    declared = model.network(population)
    check_size(declared, MAX_WITH_GROUPS if declared.strata > 1 else MAX_COMPARTMENTS, "continuation")
    note = _note_on_interventions(model, population)
    model = model.at_rest()
    inputs = Inputs(model, [parameter], population)
    parameter = inputs.names[0]
    network = inputs.network
    low, high = span_of(model, parameter, span)
    seeder = _Seeder(inputs, low, high)
    seeds = [seed for fraction in _SEEDS for seed in seeder.at(fraction)]
    if seeder.thresholds:
        warn(
            f"Continuation leaves out the equilibria that are held in place by {joined(sorted(seeder.thresholds))}. "
            'A sweep with until="equilibrium" shows them.'
        )
    if not seeds:
        raise ModelError(f"{model.source}: has no isolated equilibrium with {parameter} from {low:g} to {high:g}.")
    scales = np.abs([state for _, state in seeds]).max(axis=0)
    midway = inputs.model_at(np.array([low + _SEEDS[2] * (high - low)])).network(population)
    occupied = read_as_zero(network, in_empty_groups(midway, scales))
    tracer = Tracer(inputs, occupied, low, high, np.where(scales > 0, scales, network.population))
    with np.errstate(all="ignore"):
        branches, special = _trace_all(tracer, seeder, seeds)

    special_rows = []
    for kind, point in _distinct(special):
        special_rows.append([kind, *_row(tracer, point)])
        if kind == "lost":
            value = tracer.value(point.position)
            warn(f"A branch was lost at {parameter} = {value:.6g}, where a rate may jump or bend.")
    special_rows.sort(key=operator.itemgetter(1))  # by the parameter
    branch_rows = []
    for number, branch in enumerate(branches):
        branch_rows += [[number, *_row(tracer, point), not point.unstable] for point in branch]
    columns = [parameter, *_shares(network, network.initial)]
    drained = seeder.note()
    if drained:
        warn(drained)
    return Continuation(
        model,
        parameter,
        (low, high),
        branches=pd.DataFrame(branch_rows, columns=["branch", *columns, "stable"]),
        points=pd.DataFrame(special_rows, columns=["kind", *columns]),
        note=f"{note} {drained}".strip(),
    )


def _note_on_interventions(model: AbstractModel, population: int | None) -> str:
    """Say that the interventions are left out, or refuse any that cannot be."""
    lasting = lasting_interventions(model, model.until, population)
    if lasting:
        raise ModelError(
            f"{model.source}: the intervention {lasting[0]} changes a total that the transitions conserve, by an "
            "amount that continuation cannot follow. Drop it, or use equilibria at each value of the parameter."
        )
    names = [intervention.name for intervention in model.network(population).interventions]
    return left_out(names) if names else ""


class _Seeder:
    """Finds equilibria from which to start branches.

    `thresholds` collects what holds any others in place, and `notes` each one's parameter and note of lost contacts.
    """

    def __init__(self, inputs: Inputs, low: float, high: float) -> None:
        self.inputs = inputs
        self.low = low
        self.high = high
        self.thresholds: set[str] = set()
        self.notes: list[tuple[float, str]] = []

    def at(self, fraction: float) -> list[_Seed]:
        """Return the equilibria that can be followed, at a fraction of the way through the range."""
        population = self.inputs.network.population
        value = self.low + fraction * (self.high - self.low)
        model, network, _ = hold(self.inputs.model_at(np.array([value])), population=population)
        seeds = []
        for equilibrium in held_equilibria(model, network):
            self.notes.append((value, equilibrium.note))
            self.thresholds.update(equilibrium.thresholds)
            if equilibrium.isolated and not equilibrium.thresholds:
                seeds.append((fraction, population * np.array(list(equilibrium.shares.values()))))
        return seeds

    def note(self) -> str:
        """Return the first note of lost contacts, and say where it holds unless that is everywhere."""
        value, first = next(((value, note) for value, note in self.notes if note), (self.low, ""))
        if all(note == first for _, note in self.notes):
            return first
        return f"{first} This holds at {self.inputs.names[0]} = {value:.6g}, and may differ elsewhere in the range."

    def beside(self, crossing: Point) -> list[_Seed]:
        """Return the equilibria on both sides of a branch point, among which are those of the other branch."""
        seeds = []
        for fraction in (crossing.position[-1] - _BESIDE, crossing.position[-1] + _BESIDE):
            if 0 <= fraction <= 1:
                with contextlib.suppress(RateError):
                    seeds += self.at(fraction)
        return seeds


def _trace_all(tracer: Tracer, seeder: _Seeder, seeds: list[_Seed]) -> tuple[list[list[Point]], list[_Special]]:
    """Trace a branch from each seed that is not on one already. Return the branches and their special points."""
    branches: list[list[Point]] = []
    special: list[_Special] = []
    while seeds and len(branches) < _MOST_BRANCHES:
        fraction, state = seeds.pop(0)
        first = tracer.start(state, fraction)
        if first is None or any(_passes_through(branch, tracer, first.position) for branch in branches):
            continue
        branch, found = _trace(tracer, first)
        branches.append(branch)
        special += found
        for kind, point in found:
            if kind == "branch point":
                seeds += seeder.beside(point)
    return branches, special


def _passes_through(branch: list[Point], tracer: Tracer, position: Floats) -> bool:
    """Say whether an equilibrium is on a branch, by stepping to it from the branch's three nearest points."""
    gaps = np.linalg.norm(np.array([point.position for point in branch]) - position, axis=1)
    within_reach = 2 * LONGEST * max(np.abs(position).max(), 1)
    for k in np.argsort(gaps)[:3]:
        if gaps[k] < within_reach:
            near = branch[k]
            there = tracer.step(near, float(near.tangent @ (position - near.position)))
            if there is not None and np.abs(there.position - position).max() < 1e-6:
                return True
    return False


def _trace(tracer: Tracer, first: Point) -> tuple[list[Point], list[_Special]]:
    """Follow a branch both ways from one point. Return its points in order, and the special ones."""
    ahead, why_it_ends = tracer.follow(first)
    behind: list[Point] = []
    why_it_begins = "loop"
    if why_it_ends != "loop":
        behind, why_it_begins = tracer.follow(first.turned_round())
    branch = [*(point.turned_round() for point in reversed(behind)), first, *ahead]

    special = []
    for before, after in itertools.pairwise(branch):
        # The last tiny steps to a boundary are too near a zero eigenvalue to tell its sign.
        if np.abs(before.position - after.position).max() > 1e-5:
            found = tracer.locate(before, after)
            if found is not None:
                special.append(found)
    for why, point in ((why_it_begins, branch[0]), (why_it_ends, branch[-1])):
        if why not in ("range", "loop"):
            special.append((why, point))
    return branch, special


def _distinct(special: list[_Special]) -> list[_Special]:
    """Keep one of each cluster of special points. A bifurcation says more than the end of a branch, so it wins."""
    bifurcations_first = sorted(special, key=lambda found: found[0] in ("boundary", "lost"))
    kept: list[_Special] = []
    for kind, point in bifurcations_first:
        if all(np.abs(point.position - known.position).max() > 1e-3 for _, known in kept):
            kept.append((kind, point))
    return kept


def _row(tracer: Tracer, point: Point) -> list[float]:
    """Return the parameter and then the shares at a point."""
    shares = _shares(tracer.network, point.position[:-1] * tracer.scales)
    return [tracer.value(point.position), *shares.values()]


def _shares(network: ReactionNetwork, state: Floats) -> dict[str, float]:
    """Label a state as shares of N, with any totals over groups first."""
    values = np.where(network.counted, np.maximum(state, 0.0), state) / network.population
    shares = dict(zip(network.species, values, strict=True))
    return with_totals(shares) if network.strata > 1 else shares
