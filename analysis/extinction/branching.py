"""Approximate the first few cases in a large population by a multitype branching process.

While cases are few they never meet, so each founds an independent *lineage*. A case's *type* is the watched
compartment that it is in. A case of type i sets off reaction j at the rate r_ij, which is the derivative of that
reaction's propensity with respect to the count of type i. The case is then replaced by n_ijk cases of each type k, its
*offspring*, among which it counts itself if it remains.

Let q_i(s) be the probability that the lineage of one case of type i, at time s, has ended by time T. It follows the
backward Kolmogorov equation

    -dq_i/ds = sum over j of r_ij(s) * (product over k of q_k ** n_ijk  -  q_i),        q_i(T) = 0.

With constant rates, the probability of ever ending is the least root of the right-hand side. For one type with birth
rate b and death rate d, that is the smaller of 1 and d / b = 1 / R0 (Kendall 1948). Lineages are independent, so c_i
cases of each type all die out with the probability given by the product of q_i ** c_i.

Everyone who is not a case forms the *background*, which follows the ODE without cases. With groups, each
part of a watched compartment is a type. `lineages.py` solves the equation.
"""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from opioidsim.core.errors import LimitError, ModelError, warn
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.selection import Compartments, watched
from opioidsim.core.rates.kinetics import Kinetics
from opioidsim.core.rates.reachability import possible_reactions
from opioidsim.core.rates.thresholds import JUMP, LANDMARK, find_switches
from opioidsim.core.typing import Floats
from opioidsim.harness.settings import output_grid
from opioidsim.ode.integrate import whole_path
from opioidsim.ode.steady_states.averaged_rates import averaged
from opioidsim.ode.steady_states.disease_free import check_additive, free_state
from opioidsim.ode.steady_states.empty_compartments import without_cases
from opioidsim.ode.steady_states.one_sided import new_people

from .absorbing import require_absorbing
from .lineages import Lineages

_FEW_CASES = 0.1  # the largest share of N for which the approximation means something
_HANDFUL = 20  # a lineage that dies out seldom grows past this many cases
MAX_SPECIES, MAX_REACTIONS = 500, 2_500  # the matrices are dense


@dataclass(frozen=True, eq=False)
class Branching:
    """Whether the first cases die out, in the limit of a large population. `branching` returns one.

    Attributes
    ----------
    probability : float
        The probability that all the starting cases, and everyone whom they lead to, ever die out.
    per_case : dict
        The same probability for a single case in each compartment, or with groups in each part of one.
    cases : dict
        The number of starting cases in each compartment.
    growth_rate : float
        The exponential rate at which cases first multiply, per unit of time. If it is not above 0, they are certain
        to die out.

    Examples
    --------
    >>> import opioidsim as osim
    >>> result = osim.branching("spar-illicit")
    >>> result.cases, round(result.per_case["A"], 3), round(result.probability, 3)
    ({'A': 2, 'R': 0}, 0.401, 0.161)
    >>> round(result.probability_by(10), 3)
    0.036
    """

    probability: float
    per_case: dict[str, float]
    cases: dict[str, int]
    growth_rate: float
    _network: ReactionNetwork = field(repr=False)
    _model: AbstractModel = field(repr=False)

    @property
    def few(self) -> bool:
        """Whether there are cases, and few enough for this approximation to mean something."""
        return 0 < sum(self.cases.values()) <= _FEW_CASES * self._network.population

    def probability_by(self, times: ArrayLike) -> Floats | float:
        """Give the probability that the cases have died out by each time.

        Unlike `probability`, this follows the rates, and the people who are not cases, as they change in time.

        Parameters
        ----------
        times : float or array_like
            One time or several increasing ones, in the model's unit of time. With an `origin`, they may be years.

        Returns
        -------
        float or ndarray
            A probability for each time.

        Raises
        ------
        SettingsError
            If the times are negative or out of order.
        ModelError
            If the people who are not cases are held at a threshold that a case's rate reads.
        """
        grid, _ = output_grid(self._model, None, times, None)
        network, until = self._network, grid[-1] or 1.0
        lineages = Lineages(network, tuple(map(network.species.index, self.cases)), until)
        _refuse_sliding_background(network, lineages.watch, until)
        all_ended = np.prod(lineages.ended_by(grid) ** np.array(list(self.cases.values())), axis=1)
        return all_ended if np.ndim(times) else float(all_ended[0])


def _refuse_sliding_background(network: ReactionNetwork, watch: list[int], until: float) -> None:
    """Refuse a background that slides along a threshold which a case's rate reads.

    That rate is then an average of its values on the two sides, with weights that the backward equation does not know.
    """
    case_rates = [
        reaction.rate for reaction in network.reactions if any(index in watch for index, _ in reaction.change)
    ]
    counts_read: set[int] = set()
    for switch in find_switches(tuple(case_rates), len(network.species))[0]:
        if switch.kind == JUMP:
            counts_read.update(switch.argument.values("count"))
    counts_read -= set(watch)
    if not counts_read:
        return
    for piece in whole_path(network, until, 1e-6):
        switching = piece.leg.regime.switching
        for k in piece.leg.regime.sliding:
            if counts_read.intersection(switching.switches[k].argument.values("count")):
                raise ModelError(
                    f"{network.source}: the others are held at {switching.describe(k)}, which probability_by cannot "
                    "follow in time. Use extinction for the chance by each time."
                )


def _warn_of_early_threshold(network: ReactionNetwork, watch: tuple[int, ...], background: Floats) -> None:
    """Warn if a rate switches within a handful of cases, since the rates per case are those for a vanishing share."""
    one_case_each = new_people(network, background)[:, list(watch)].sum(axis=1)
    states = background[:, None] + one_case_each[:, None] * [1e-9, _HANDFUL]
    for switch in find_switches(tuple(reaction.rate for reaction in network.reactions), len(background))[0]:
        reaction = network.reactions[switch.owner]
        arguments = evaluate(switch.argument, name=network.values, count=states)
        sides = np.floor(arguments) if switch.staircase else np.sign(arguments)
        if switch.kind != LANDMARK and sides[0] != sides[1] and any(index in watch for index, _ in reaction.change):
            warn(
                f"{reaction.where}: at N = {network.population:,}, the rate of {reaction.name!r} switches within the "
                f"first {_HANDFUL} cases, which a branching process does not see. Use extinction for the true chance."
            )
            return


def _check_network(network: ReactionNetwork) -> None:
    """Refuse interventions, and a model that is too large."""
    if network.interventions:
        raise ModelError(
            f"{network.source}: has the intervention {network.interventions[0].name}, which a branching process cannot "
            "follow. Use extinction, or leave the interventions out with model.at_rest()."
        )
    species, reactions = len(network.species), len(network.reactions)
    if species > MAX_SPECIES or reactions > MAX_REACTIONS:
        raise LimitError(
            f"{network.source}: has {species:,} compartments and {reactions:,} transitions, counting each group, and "
            f"a branching process takes at most {MAX_SPECIES} and {MAX_REACTIONS:,}. Use extinction, or fewer groups."
        )


def _without_unused_groups(network: ReactionNetwork, watch: tuple[int, ...]) -> tuple[int, ...]:
    """Drop the watched parts of any group that starts empty and that nobody can ever join."""
    if network.strata == 1:
        return watch
    filled = [index for j in possible_reactions(network) for index, _ in network.reactions[j].change]
    used = {index % network.strata for index in [*np.flatnonzero(network.initial).tolist(), *filled]}
    return tuple(index for index in watch if index % network.strata in used) or watch


def _check_group_sizes(model: AbstractModel, watch: tuple[int, ...], backgrounds: Floats) -> None:
    """Under mixing a case counts as one in the size of its group, so that group must be large in each background."""
    if not isinstance(model, Model) or not model.declaration.mixing:
        return
    strata = model.expansion.strata
    sizes = backgrounds.reshape(-1, len(strata), backgrounds.shape[1]).sum(axis=0).min(axis=1)
    smallest = min({index % len(strata) for index in watch}, key=lambda stratum: sizes[stratum])
    if sizes[smallest] < 1:
        raise ModelError(
            f"{model.source}: without cases, the group {','.join(strata[smallest])} is empty at the start or in the "
            "long run, and a branching process needs large groups. Use extinction."
        )


def branching(model: ModelLike, *, population: int | None = None, compartments: Compartments = None) -> Branching:
    """Find the probability that the first cases leave no lasting line of cases, in a large population.

    Everyone else is taken to rest at the equilibrium without cases, with the rates held at their values at the model's
    horizon. The result leaves out the much later extinction of an established epidemic: for that, use `extinction`.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        The model, the name of a built-in one, or the path of a model file.
    population : int, optional
        The population size N. By default it is the model's.
    compartments : str or sequence of str, optional
        The compartments whose people are cases. By default they are the model's `affected`.

    Returns
    -------
    Branching
        The probability of dying out, for all the starting cases and for one of each kind, and their growth rate.

    Raises
    ------
    ModelError
        If cases can come back from zero, if the model has events, interventions or fractional stoichiometry, or if
        it has no equilibrium without cases.
    LimitError
        If the model has more than 500 compartments or 2,500 transitions, counting each group.
    SettingsError
        If no compartment is named, or the population is out of range.

    Examples
    --------
    This model starts with two cases, so the answer is 1 / R0 ** 2:

    >>> import opioidsim as osim
    >>> round(osim.branching("spar-illicit").probability, 4)
    0.161
    """
    model = as_model(model)
    network = dataclasses.replace(model.network(population), tallies=())
    watch = watched(model, network, compartments)
    _check_network(network)
    require_absorbing(model, network, watch)
    if network.events or not network.whole:
        raise ModelError(f"{model.source}: a branching process needs whole stoichiometry and no events. Use ssa.")
    watch = _without_unused_groups(network, watch)
    Kinetics(network, model.until).check_stochastic()
    cases = network.whole_initial()[list(watch)]

    at_rest = dataclasses.replace(model.at_rest().network(population), tallies=())
    background = free_state(at_rest, watch, model.until)
    start = without_cases(network, watch).initial
    _check_group_sizes(model, watch, np.column_stack([start, background]))
    at_rest = averaged(at_rest, background)
    lineages = Lineages(at_rest, watch, until=1.0)  # its rates are constant, so any time will do
    rates = lineages.rates(0, 0.0, background)
    check_additive(at_rest, watch, background)
    _warn_of_early_threshold(at_rest, watch, background)

    ended = lineages.ever_ended(rates)
    mean_growth = lineages.jacobian(rates, np.ones(len(watch)))  # at q = 1, this is the matrix of the mean cases' ODE
    names = [network.species[i] for i in watch]
    return Branching(
        probability=float(np.prod(ended**cases)),
        per_case=dict(zip(names, ended.tolist(), strict=True)),
        cases=dict(zip(names, map(int, cases), strict=True)),
        growth_rate=float(np.linalg.eigvals(mean_growth).real.max()),
        _network=dataclasses.replace(network, initial=start),
        _model=model,
    )
