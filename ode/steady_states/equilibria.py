"""Find the equilibria of a model, and say which are stable.

No method is sure to find every root of nonlinear equations, so the search casts a wide net:

1. It follows the ODE's path from the start (`long_run.py`), which finds the equilibrium that matters most.
2. It runs Newton's method (`newton.py`) from states along that path, and from rounds of random states, until a round
   finds nothing new. The random states have fixed seeds, so the answer is always the same.
3. If a rate jumps, it follows paths from other starts, since Newton's method cannot see a state that a threshold
   holds in place.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from opioidsim.core.errors import ModelError, warn
from opioidsim.core.lowering.parts import totals
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.selection import watched
from opioidsim.core.rates.reachability import feedback
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined
from opioidsim.ode.solver.switching import Switching
from opioidsim.ode.vector_field import Field

from .empty_compartments import must_be_empty_too, not_additive, start_without
from .groups import Shares, in_empty_groups, shares_of, without_empty_groups
from .held import check_size, hold
from .long_run import Rest, follow_to_rest
from .lost_contacts import lost_contacts
from .newton import MANY_SPECIES, Balance, roots
from .stability import Stability, sliding_stability, stability

STARTS = 256  # random states in a round of Newton's method
_MOST_ROUNDS = 12
_FEWEST_STARTS, _FEWEST_ROUNDS = 4, 3  # what a large model gets of each
_MANY_WITH_GROUPS = 16  # species. Past this, a model with groups gets fewer starts, since its groups are much alike.
_PATHS = 8  # random starts from which paths look for equilibria on thresholds
_PATH_STEPS = 3_000  # the most steps of any path


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state of the ODE, as `equilibria` returns it.

    Attributes
    ----------
    shares : dict of str to float
        The people in each compartment, as a share of the population N. With groups, its keys are the parts, such as
        "A[young]", and `shares["A"]` gives their total.
    eigenvalues : ndarray
        The eigenvalues of the Jacobian, per unit of time, in increasing order of real part. The zeros that
        conservation laws would bring are left out.
    stable : bool
        Whether every small disturbance dies away, which is so if all the eigenvalues have negative real parts.
    isolated : bool, default True
        False if an eigenvalue is zero, as for one of a continuum of equilibria.
    thresholds : tuple of str, default ()
        The conditions, such as a limit on beds, that hold the state in place.
    note : str, default ""
        What became of any interventions, and which contacts are lost if a group has drained away.

    Examples
    --------
    >>> import opioidsim as osim
    >>> equilibrium = osim.equilibria("spar")[0]
    >>> equilibrium.stable
    True
    >>> round(equilibrium.shares["A"], 4)
    0.0124
    >>> round(equilibrium.relaxation_time, 1)  # in years
    32.3
    """

    shares: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    isolated: bool = True
    thresholds: tuple[str, ...] = ()
    note: str = ""

    @property
    def relaxation_time(self) -> float:
        """The time in which the slowest disturbance shrinks by a factor of e. It is infinite if not stable."""
        return float(-1 / self.eigenvalues.real.max(initial=-np.inf)) if self.stable else np.inf

    def __repr__(self) -> str:
        shown = totals(self.shares) if isinstance(self.shares, Shares) else self.shares
        shares = ", ".join(f"{key} = {share:.6g}" for key, share in shown.items())
        return f"<Equilibrium, {'stable' if self.stable else 'not stable'}: {shares}>"


def equilibria(model: ModelLike, *, at: float | None = None, population: int | None = None) -> list[Equilibrium]:
    """Find the steady states of a model's ODE, and their stability.

    The search uses Newton's method, from the ODE's path and from many other states, inside the feasible region and on
    its boundary. It stops when a round of starts finds nothing new, and gives the same answer every time. Totals that
    the model conserves, such as a closed population, keep their starting values. Interventions are left out, unless
    they change such a total. A model with many compartments or groups gets fewer starts.

    If a group that others have contacts with drains away, the ODE's path differs from the equilibrium, at which the
    group is empty. A warning and the `note` then say so.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        A model, the name of a built-in one, or a model file.
    at : float, optional
        The time at which to hold any rates that vary in time, in the model's unit or as a calendar year. By default it
        is the model's horizon, `model.until`.
    population : int, optional
        The population N, by default the model's. It matters only if a rate uses N, or if starting counts fix a
        conserved total.

    Returns
    -------
    list of Equilibrium
        The equilibria with no negative share, stable ones first. The list is empty if none is found. Of a continuum of
        equilibria, one is given, with `isolated` false.

    Raises
    ------
    ModelError
        If the model cannot be loaded, or has SBML events, so that its rates alone do not fix an equilibrium.
    LimitError
        If the model has more than 600 compartments, counting each group's.
    RateError
        If a rate is undefined at the start.
    SettingsError
        If `population` is not valid.

    Examples
    --------
    In this model R0 is above 1. So the state with no addiction is unstable, and addiction persists:

    >>> import opioidsim as osim
    >>> for equilibrium in osim.equilibria("spar-illicit"):
    ...     print(equilibrium.stable, round(equilibrium.shares["A"], 4))
    True 0.4797
    False 0.0
    """
    model, network, note = hold(as_model(model), at, population)
    found = held_equilibria(model, network)
    for drained in dict.fromkeys(equilibrium.note for equilibrium in found if equilibrium.note):
        warn(drained)
    return [dataclasses.replace(equilibrium, note=f"{note} {equilibrium.note}".strip()) for equilibrium in found]


def held_equilibria(model: AbstractModel, network: ReactionNetwork) -> list[Equilibrium]:
    """Return the equilibria of a model whose rates are held, stable ones first, each with its note of lost contacts."""
    found = []
    for equilibrium in find_equilibria(network, model.until, watched(model, network, None) if model.affected else ()):
        state = network.population * np.array(list(equilibrium.shares.values()))
        found.append(dataclasses.replace(equilibrium, note=lost_contacts(model, network, state)))
    for equilibrium in found:
        state = network.population * np.array(list(equilibrium.shares.values()))
        names = not_additive(without_empty_groups(network, state), state, state == 0)
        if names:
            warn(
                f"{network.source}: at {equilibrium}, the rate of {joined(names)} is no sum of what each empty "
                "compartment brings, so eigenvalues do not settle its stability. Check it with a run from nearby."
            )
            break
    return sorted(found, key=lambda equilibrium: not equilibrium.stable)


def find_equilibria(network: ReactionNetwork, horizon: float, cases: Sequence[int] = ()) -> list[Equilibrium]:
    """Return the equilibria of a network whose rates are held, beginning with the one that its path leads to.

    Among many species, a random state seldom has nobody in all the `cases`, so such a state is tried on purpose.
    """
    if network.events:
        raise ModelError(f"{network.source}: has events, so its rates alone do not fix an equilibrium.")
    check_size(network)
    network.check_start()
    network = without_empty_groups(network, network.initial)
    search = _Search(network)
    rest, visited = follow_to_rest(network, horizon, _PATH_STEPS)
    with np.errstate(all="ignore"):
        search.add_rest(rest)
        search.add_roots(np.column_stack([*visited[::-1][: search.starts], search.spread(0)]))
        if cases and (search.is_large or network.strata > 1):
            search.add_roots(start_without(network, cases)[:, None])
        for seed in range(1, _FEWEST_ROUNDS if search.is_large else _MOST_ROUNDS):
            known = len(search.found)
            search.add_roots(search.spread(seed))
            if len(search.found) == known:
                break
        else:
            warn(f"{network.source}: the search still found new equilibria when it stopped, so there may be more.")
    # Newton's method cannot see a state that a threshold holds in place, since the rates there do not balance.
    if Switching(search.balance.field).jumps.any():
        for start in search.other_starts():
            rest, _ = follow_to_rest(dataclasses.replace(network, initial=start), horizon, _PATH_STEPS)
            with np.errstate(all="ignore"):
                search.add_rest(rest)
    return search.found


def _always_empty(network: ReactionNetwork) -> np.ndarray:
    """Mark the parts of groups that nobody is ever in: a whole group that stays empty, or an empty closed pool."""
    empty = np.zeros(len(network.species), dtype=bool)
    if network.strata > 1:
        empty[list(in_empty_groups(network, network.initial))] = True
        for pool in network.closed_pools:
            empty[pool] |= not network.initial[pool].any()
    return empty


class _Search:
    """The distinct equilibria found so far."""

    def __init__(self, network: ReactionNetwork) -> None:
        self.balance = Balance(Field(network, 1.0))
        self.network, self.size = self.balance.network, self.balance.size
        self.found: list[Equilibrium] = []
        species = len(network.species)
        self.states = np.empty((0, species))
        self.always_empty = _always_empty(network)
        self.is_large = species > MANY_SPECIES
        many = _MANY_WITH_GROUPS if network.strata > 1 else MANY_SPECIES
        self.starts = int(np.clip(STARTS * (many / species) ** 2, _FEWEST_STARTS, STARTS))

    def add(self, state: Floats, verdict: Stability | None = None, thresholds: tuple[str, ...] = ()) -> None:
        """Keep a root if it is new. One that `thresholds` hold in place comes with its `verdict` on stability."""
        state = np.where(self.always_empty, 0.0, state)  # Newton's method leaves its rounding there
        if np.isclose(self.states, state, rtol=1e-5, atol=1e-12 * self.size).all(axis=1).any():
            return
        if verdict is None:
            if not self.balance.slow_flows_cancel(state):
                return
            verdict = stability(self.network, state)
        if not verdict.isolated and any(not known.isolated for known in self.found):
            return  # one point of a continuum is enough
        shares = shares_of(self.network, state)
        self.found.append(Equilibrium(shares, verdict.eigenvalues, verdict.stable, verdict.isolated, thresholds))
        self.states = np.vstack([self.states, state])

    def add_roots(self, starts: Floats) -> None:
        """Add what Newton's method finds from each column of `starts`."""
        for state in roots(self.balance, starts).T:
            self.add(state)

    def add_rest(self, rest: Rest | None) -> None:
        """Add the state at which a path came to rest, if it did."""
        if rest is None:
            return
        if rest.regime.sliding:
            self.add(rest.state, sliding_stability(rest.regime, rest.state, self.network), rest.thresholds)
        else:
            self.add(rest.state)

    def spread(self, seed: int) -> Floats:
        """Draw states over many orders of magnitude, some with empty compartments. An open model's may exceed N."""
        rng = np.random.default_rng(seed)
        shape = (len(self.network.species), self.starts)
        decades = rng.random(shape) * rng.choice([1, 3, 6], self.starts)
        spread = 10**-decades
        spread *= rng.random(shape) >= rng.choice([0, 0, 0.3, 0.6], self.starts)  # a count's chance of being empty
        strata = self.network.strata
        spread[:, ::2] = np.repeat(spread[::strata, ::2], strata, axis=0)  # in every other state, all groups are alike
        is_open = self.network.stoichiometry.sum(axis=0).any()
        if seed > 0 and is_open:
            return self.size * spread * rng.choice([1, 3, 30, 1e3], self.starts)
        return self.size * spread / np.maximum(spread.sum(axis=0), 1)

    def other_starts(self) -> Iterator[Floats]:
        """Yield starts with the same conserved totals as the model's: some with no cases, and some at random."""
        yield from self._starts_without_cases()
        for aim in self.spread(0).T[: max(_PATHS * self.starts // STARTS, 2)]:
            yield self._start_towards(aim)

    def _start_towards(self, aim: Floats) -> Floats:
        """Move the start towards a state, as far as the conservation laws allow with no count going negative."""
        start, laws = self.network.initial, self.balance.laws
        for pool in self.network.closed_pools:
            occupied = aim[pool] + 1e-6 * self.size  # so that the pool is never empty
            aim[pool] = occupied * start[pool].sum() / occupied.sum()
        direction = aim - start - laws.T @ laws @ (aim - start)
        falling = (direction < -1e-9 * self.size) & self.network.counted
        length = np.min(start[falling] / -direction[falling], initial=1.0)
        return np.where(self.network.counted, np.maximum(start + length * direction, 0.0), start)

    def _starts_without_cases(self) -> Iterator[Floats]:
        """Yield the start with everyone moved out of a compartment that can multiply, and all that would refill it."""
        network = self.network
        _, multiplies = feedback(network)
        tried: list[set[int]] = []
        for index in np.flatnonzero(multiplies).tolist():
            empty = must_be_empty_too(network, [index], net_gain=False)
            if empty is None or empty in tried:
                continue
            tried.append(empty)
            occupied = set(np.flatnonzero(network.initial).tolist()) - empty
            if any(occupied.isdisjoint(pool) for pool in network.closed_pools):
                continue
            start = start_without(network, empty)
            if np.allclose(self.balance.laws @ (start - network.initial), 0, atol=1e-9 * self.size):
                yield start
