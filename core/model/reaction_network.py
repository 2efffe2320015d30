"""The reaction network: a model at one population size, in the form that every engine runs.

The words come from chemical kinetics, where the methods were first used. A compartment is a *species*, and a
transition is a *reaction*. The state x is the vector of counts, one for each species. Reaction j has

- a *propensity* a_j(x, t): it fires in a short time dt with probability a_j(x, t) * dt, and
- a column v_j of the *stoichiometry* matrix: when it fires, x becomes x + v_j.

These define both the random process that the stochastic engines sample, and the ODE

    dx/dt = sum over j of v_j * a_j(x, t)

For example, take a transition from S to A with the rate "beta * A". Its propensity is beta * (x_A / N) * x_S, and its
column has -1 for S and +1 for A. `Model.network` and `ReactionModel.network` make these networks.
"""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opioidsim.core.errors import RateError, warn
from opioidsim.core.expressions.evaluate import evaluate_all
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.lowering.interventions import Jump, Scheduled, list_jumps
from opioidsim.core.lowering.outputs import Changes, Tally, Weights, weigh
from opioidsim.core.lowering.reactions import Event, Reaction
from opioidsim.core.lowering.whole_people import largest_remainders, round_in_strata
from opioidsim.core.typing import Floats

_NEGLIGIBLE_AMOUNT = 1e-6  # an SBML amount that is this near a whole number is rounded with no warning
_NEGLIGIBLE_PERSON = 1e-9  # less of a person than this is a rounding error, and was meant to be nobody


@dataclass(frozen=True, eq=False)
class ReactionNetwork:
    """A model at one population size, reduced to what an engine needs: counts, propensities and stoichiometry.

    This is what `Engine.replicate` receives. You do not build one yourself: `model.network()` returns it.

    The words come from chemical kinetics. A *species* is a compartment, and a *reaction* is a transition. The state of
    a simulation is an array with one count for each species, and most engines need only two things to advance it:

    - `propensities(counts, t)` says how fast each reaction fires. In a short time dt, reaction j fires with
      probability `propensities[j] * dt`.
    - `stoichiometry[:, j]` is what reaction j adds to the counts each time that it fires.

    Everything is in people, and not in shares of N. Arrays over species are in the order of `species`, and arrays over
    reactions are in the order of `reactions`. Both are the order in which the model declares them.

    Attributes
    ----------
    source : str
        The file or the model that the network came from, for messages.
    species : tuple of str
        The names of the compartments.
    reactions : tuple of Reaction
        The transitions. Each has a `name`. Its `source` is the index of the compartment that people leave, or None for
        an arrival. Its `change` is its column of the stoichiometry, as pairs of an index and an amount.
    values : mapping of str to float
        The value of each constant parameter. For a `Model`, it also has `"N"`.
    initial : ndarray of float
        The count of each species at t = 0. These may be fractions of people, which `whole_initial` rounds.
    population : int
        The population size N. It is a fixed scale, and does not follow the total as people arrive and leave.
    events : tuple of Event, default ()
        The events of an SBML model, which set species when a condition turns true. A `Model` has none.
    variables : frozenset of int, default empty
        The indices of the species that no reaction changes and that need not be counts: the boundary species of an
        SBML model, and the parameters that its events set. A `Model` has none.
    outputs : mapping of str to Expr, default empty
        The formulas of the SBML species that a rule computes from the state. They are not among `species`.
    people : bool, default True
        True for the network of a `Model`, and False for that of a `ReactionModel`.
    strata : int, default 1
        How many species each compartment has been split into by the model's groups. They are next to each other.
    interventions : tuple, default ()
        The model's interventions, which `jumps` lists in numbers. Each is also among `reactions`, with the rate 0.
    tallies : tuple, default ()
        The entries of the model's `[outputs]`, which `weights` has in numbers.

    Examples
    --------
    >>> import opioidsim as osim
    >>> model = osim.Model(
    ...     compartments={"S": "rest", "A": 0.25},
    ...     transitions={
    ...         "spread": {"from": "S", "to": "A", "rate": "2 * A"},
    ...         "recover": {"from": "A", "to": "S", "rate": 0.5},
    ...     },
    ... )
    >>> network = model.network(population=100)
    >>> network.species, [reaction.name for reaction in network.reactions]
    (('S', 'A'), ['spread', 'recover'])
    >>> counts = network.whole_initial()
    >>> counts.tolist()
    [75.0, 25.0]

    Each of the 75 people in S has the hazard 2 * 0.25, and each of the 25 in A has the hazard 0.5:

    >>> network.rates(0.0, counts).tolist()
    [0.5, 0.5]
    >>> network.propensities(counts).tolist()
    [37.5, 12.5]

    When "spread" fires, its column of the stoichiometry is added to the counts:

    >>> (counts + network.stoichiometry[:, 0]).tolist()
    [74.0, 26.0]

    The stoichiometry times the propensities is the right-hand side of the ODE:

    >>> (network.stoichiometry @ network.propensities(counts)).tolist()
    [-25.0, 25.0]
    """

    source: str
    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    values: Mapping[str, float]
    initial: Floats
    population: int
    events: tuple[Event, ...] = ()
    variables: frozenset[int] = frozenset()
    outputs: Mapping[str, Expr] = field(default_factory=dict)
    people: bool = True
    strata: int = 1
    interventions: tuple[Scheduled, ...] = ()
    tallies: tuple[Tally, ...] = ()

    @functools.cached_property
    def changes(self) -> Changes:
        """The stoichiometry without its zeros, as the arrays `starts`, `species` and `amounts`, for large models."""
        entries = [entry for reaction in self.reactions for entry in reaction.change]
        return Changes(
            starts=np.cumsum([0, *(len(reaction.change) for reaction in self.reactions)]),
            species=np.array([index for index, _ in entries], dtype=np.int64),
            amounts=np.array([amount for _, amount in entries], dtype=float),
        )

    @functools.cached_property
    def weights(self) -> Weights:
        """The weights and the discount rates of the model's outputs, with a row for each."""
        return weigh(self.tallies, self.values, self.changes, len(self.species))

    def jumps(self, until: float = math.inf) -> list[Jump]:
        """List what the interventions do, in the order in which it happens.

        Parameters
        ----------
        until : float, optional
            The last time to include.

        Returns
        -------
        list of Jump
            Each has a `time`, a `name`, the `reactions` that fire, their `sources`, and `shares` or a `count`.

        Raises
        ------
        ModelError
            If a share is not between 0 and 1, or a count is negative.
        """
        return list_jumps(self.interventions, self.values, until)

    @functools.cached_property
    def stoichiometry(self) -> np.ndarray:
        """The change in each count when each reaction fires once, with shape (species, reaction).

        It holds integers in the network that `Engine.replicate` receives, and otherwise floats.
        """
        matrix = np.zeros((len(self.species), len(self.reactions)))
        for j, reaction in enumerate(self.reactions):
            for index, amount in reaction.change:
                matrix[index, j] += amount
        return matrix

    @functools.cached_property
    def counted(self) -> np.ndarray:
        """For each species, whether it is a count of people or molecules, and not one of the `variables`."""
        return np.array([i not in self.variables for i in range(len(self.species))], dtype=bool)

    @functools.cached_property
    def whole(self) -> bool:
        """Whether every reaction changes counts by whole numbers."""
        return not (self.changes.amounts % 1).any()

    @functools.cached_property
    def pools(self) -> list[list[int]]:
        """The groups of species that reactions link, directly or through others. Each is a sorted list of indices."""
        pool_of = [[index] for index in range(len(self.species))]
        for reaction in self.reactions:
            for index, _ in reaction.change[1:]:
                smaller, larger = sorted([pool_of[reaction.change[0][0]], pool_of[index]], key=len)
                if smaller is not larger:
                    larger += smaller
                    for member in smaller:
                        pool_of[member] = larger
        # Every member of a pool points to it, so it is listed only for the member that it began with.
        return sorted(sorted(pool) for index, pool in enumerate(pool_of) if index == pool[0])

    @functools.cached_property
    def closed_pools(self) -> list[list[int]]:
        """The `pools` of two or more species whose total no reaction changes. Each is a conservation law."""
        unbalanced = [reaction for reaction in self.reactions if sum(amount for _, amount in reaction.change) != 0]
        leaking = {reaction.change[0][0] for reaction in unbalanced}
        return [pool for pool in self.pools if len(pool) > 1 and leaking.isdisjoint(pool)]

    @property
    def varies_with_time(self) -> bool:
        """Whether any rate depends on t. If none does, the propensities change only when the counts do."""
        return any("time" in reaction.rate.leaves for reaction in self.reactions)

    def whole_initial(self, *, quiet: bool = False) -> Floats:
        """Round the starting state to whole people, in a way that keeps the total.

        This is the method of largest remainders. Every count is rounded down, and the people who are left over go, one
        each, to the compartments that lost most. With groups, each compartment is then shared among them.

        Parameters
        ----------
        quiet : bool, default False
            Whether to leave out the warning that a compartment rounds to nobody, or that an SBML amount is rounded.

        Returns
        -------
        ndarray of float
            The count of each species. The `variables` are not rounded.
        """
        exact = np.where(self.counted, self.initial, 0.0).reshape(-1, self.strata)
        exact_totals = exact.sum(axis=1)
        rounded = largest_remainders(exact_totals)
        if not quiet:
            self._warn_of_rounding(exact_totals, rounded)
        if self.strata > 1:
            rounded = round_in_strata(exact, rounded).ravel()
        return np.where(self.counted, rounded, self.initial)

    def _warn_of_rounding(self, exact: Floats, rounded: Floats) -> None:
        """Shares of N seldom give whole people, so only an emptied compartment is news. An SBML amount is exact."""
        if self.people:
            for index in np.flatnonzero((rounded == 0) & (exact > _NEGLIGIBLE_PERSON)):
                compartment = self.species[index * self.strata].partition("[")[0]
                warn(
                    f"{compartment} starts with {exact[index]:.3g} of a person, which rounds to nobody. "
                    f"Use a population of at least {math.ceil(self.population / exact[index]):,}, or give it a count."
                )
            return
        shifts = np.abs(rounded - exact)
        if shifts.max() > _NEGLIGIBLE_AMOUNT:
            worst = np.argmax(shifts)
            warn(
                f"Amounts are rounded to whole numbers: {self.species[worst]} starts at {rounded[worst]:g}, not "
                f"{exact[worst]:.6g}. A larger population scales the whole system up."
            )

    def propensities(self, counts: ArrayLike, t: float = 0.0) -> Floats:
        """Work out how often each transition is expected to fire, per unit of time.

        Parameters
        ----------
        counts : array_like
            The people in each compartment, in the order of `species`.
        t : float, default 0
            The time, which matters only to rates that change with it.

        Returns
        -------
        ndarray
            The propensity of each transition, in the order of `reactions`. It is 0 if the source is empty.

        Raises
        ------
        RateError
            If a rate is negative or not finite in this state.
        ValueError
            If `counts` has the wrong length, or a negative count is what makes a rate negative.

        Examples
        --------
        >>> import opioidsim as osim
        >>> model = osim.Model(
        ...     compartments={"A": {"count": 10}, "R": {"count": 0}},
        ...     transitions={"recover": {"from": "A", "to": "R", "rate": 0.5}},
        ... )
        >>> model.network().propensities([10, 0]).tolist()
        [5.0]
        """
        return self._propensity_function(counts, t)

    @functools.cached_property
    def _propensity_function(self) -> Callable[[ArrayLike, float], Floats]:
        from opioidsim.core.rates.propensities import PropensityFunction  # it imports this module

        return PropensityFunction(self)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the generated function out of pickles and copies. It is made again when it is needed."""
        return {key: value for key, value in vars(self).items() if key != "_propensity_function"}

    def with_integer_changes(self) -> "ReactionNetwork":
        """Copy the network, with a stoichiometry of integers that cannot be overwritten.

        Returns
        -------
        ReactionNetwork
            The copy. NumPy can add a column of its stoichiometry, in place, to counts of either type.
        """
        copied = copy.copy(self)
        vars(copied)["stoichiometry"] = self.stoichiometry.astype(np.int64)
        copied.stoichiometry.flags.writeable = False
        return copied

    def rates(self, time: float, state: Floats) -> Floats:
        """Work out each reaction's rate as the model states it, with no check that it is valid.

        For a transition, this is the hazard for one person. To simulate counts, use `propensities`, which multiplies
        it by the number of people exposed. Note that the time comes first here.

        Parameters
        ----------
        time : float
            The time.
        state : ndarray
            The count of each species.

        Returns
        -------
        ndarray of float
            The rate of each reaction, per unit of time. It may be negative, infinite or NaN.
        """
        rates = [reaction.rate for reaction in self.reactions]
        return np.array(evaluate_all(rates, name=self.values, count=state, time=time))

    def explain(self, time: float, state: Floats, *, signed: bool = False) -> RateError:
        """Find out which rate is at fault, for an engine that has met an invalid propensity.

        Parameters
        ----------
        time : float
            The time at which the engine stopped.
        state : ndarray
            The count of each species at that time.
        signed : bool, default False
            Whether a negative rate is allowed, as it can be in the ODE.

        Returns
        -------
        RateError
            The error for the engine to raise. It names the first invalid rate, or the fastest if all are valid.
        """
        just_after = time + 1e-9 * max(time, 1.0)  # the engine may have stopped at a time where a rate jumps
        for moment in (time, just_after):
            for reaction, rate in zip(self.reactions, self.rates(moment, state), strict=True):
                is_valid = _is_valid_rate(abs(rate) if signed else rate)
                can_fire = all(state[index] != 0 for index in reaction.needs)
                if can_fire and not is_valid:
                    return reaction.error(time, rate)
        rates = np.nan_to_num(self.rates(time, state), nan=0.0)
        fastest = self.reactions[int(np.argmax(rates))]
        return RateError(
            f"{self.source}: the rates have no finite bound near t = {time:.6g}, where {fastest.name!r} is the "
            f"fastest at {rates.max():.6g}. Look for a division by zero or unlimited growth."
        )

    def cover(self, index: int) -> list[int]:
        """Find the reactions that have the same source and the same effect on the counts as one reaction.

        A model may split one flow into parts, such as deaths at the rates `mu` and `mu_star - mu`. The ODE sees only
        their sum, so it can run with one part negative, as long as the other parts cover it.

        Parameters
        ----------
        index : int
            The position of the reaction in `reactions`.

        Returns
        -------
        list of int
            The positions of those reactions, including `index` itself.
        """
        reaction = self.reactions[index]
        return [
            j
            for j, other in enumerate(self.reactions)
            if (other.change, other.size) == (reaction.change, reaction.size)
        ]

    def check_start(self) -> None:
        """Refuse a rate that no engine, not even the ODE, could run from the starting state.

        Raises
        ------
        RateError
            If a rate is not finite at t = 0, or is negative where the ODE does not allow that.
        ModelError
            If an intervention's share or an output's weight is not valid.
        """
        self.jumps()
        if self.tallies:
            self.weights  # noqa: B018 (working them out checks them)
        rates = self.rates(0.0, self.initial)
        for j, reaction in enumerate(self.reactions):
            if _is_valid_rate(rates[j]):
                continue
            if "count" in reaction.rate.leaves and any(self.initial[index] <= 0 for index in reaction.needs):
                continue  # it cannot fire yet, and its rate may be valid by the time that it can
            if not self.people and np.isfinite(rates[j]):
                continue  # SBML allows a negative rate in the ODE
            # One part of a split rate, such as `mu_star - mu`, may be negative in the ODE if the whole is not.
            is_bare_number = reaction.rate.leaves == {"num"}
            if is_bare_number or not _is_valid_rate(rates[self.cover(j)].sum()):
                raise reaction.error(0.0, rates[j])


def _is_valid_rate(rate: float) -> bool:
    """Say whether a rate is finite and not negative. NaN is not valid, since it fails every comparison."""
    return 0 <= rate < np.inf
