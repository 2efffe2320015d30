"""What the ODE predicts for the harness to check: a path, and a long-run state, each with its expected noise.

The path is checked at a few times. The long-run state is checked by averaging each run over a window of time, after a
burn-in in which the ODE comes close to its equilibrium. Both lengths are measured in relaxation times, which are set by
the equilibrium's slowest eigenvalue. The linear-noise approximation gives the variance and the bias to expect at any
population, from which `sample_size.py` sizes the runs. A model that is too large for that gets a rough guess along its
path, and no check of the long run.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from opioidsim.core.errors import LimitError, OpioidsimError
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.results.paths import Paths
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined
from opioidsim.core.workload import Workload
from opioidsim.harness.cost import estimate
from opioidsim.harness.settings import output_grid
from opioidsim.ode.integrate import integrate
from opioidsim.ode.linear_noise import Noise, check_size, noise_along, noise_at_rest
from opioidsim.ode.steady_states.equilibria import Equilibrium, equilibria

from .quantities import Quantities

BURN_IN, WINDOW, LONGEST_BURN_IN = 5, 5, 40  # in relaxation times
PATH_TIMES, WINDOW_TIMES = 4, 40
FLOOR = 0.01  # a gap is relative to the ODE's value, or to this part of the compartment's peak if that is more
_LINEAR_ENOUGH = 0.05  # the expected bias up to which a rung counts for the slope
_LARGE = 10**9  # a population at which the expansion in 1/N holds


class NoTargetError(Exception):
    """There is no long-run state to compare with. The message says why."""


@dataclass(frozen=True, eq=False)
class Target:
    """A run, and the `quantities` of it that are compared, at each time or averaged over them.

    `scale` is the share that a gap is relative to. At population N, one replicate is expected to have a
    relative variance of `variance / N` and a relative bias of `bias / N`. `work` is for one person.
    `noisy` marks the quantities that scatter as the square root of N, which one that a threshold holds does not.
    `residual` is how far the ODE's own long-run mean still is from the equilibrium, in shares.
    """

    model: AbstractModel
    times: Floats
    work: Workload
    quantities: Quantities
    scale: Floats
    variance: float
    bias: Floats
    noisy: np.ndarray
    equilibrium: Equilibrium | None = None
    note: str = ""
    residual: Floats | None = None

    @property
    def largest_bias(self) -> float:
        """The bias for which the runs are sized, which is that of the totals."""
        return float(self.bias[: self.quantities.totals].max())

    def is_linear_at(self, population: int) -> bool:
        """Whether so many people are enough for their spread to follow the square-root rule."""
        return bool(self.largest_bias / population <= _LINEAR_ENOUGH * 1.1)

    def reference(self, population: int) -> Floats:
        """The ODE's shares, by quantity and time. A path starts from the same whole people as the runs."""
        if self.equilibrium:
            return self.quantities.values(np.array([list(self.equilibrium.shares.values())]).T)
        return _shares(self.quantities, _path(self.model, population, self.times), population)

    def observe(self, shares: Floats) -> Floats:
        """The compared quantities of runs, given by quantity, replicate and time."""
        return shares.mean(axis=2, keepdims=True) if self.equilibrium else shares


def _path(model: AbstractModel, population: int, times: Floats, rtol: float = 1e-8) -> Paths:
    """The ODE's path from the whole people with whom a run of this size starts."""
    start = model.network(population).whole_initial(quiet=True) / population
    return integrate(model.starting_from(start).network(population), times, rtol=rtol)


def _shares(quantities: Quantities, path: Paths, population: int) -> Floats:
    """The quantities along the ODE's path, over the population."""
    return quantities.values(path.counts, path.outputs)[:, 0] / population


def is_too_large(network: ReactionNetwork) -> bool:
    """Whether a network is past the size for which the linear noise, with its dense matrices, is worked out."""
    try:
        check_size(network)
    except LimitError:
        return True
    return False


def in_shares(model: AbstractModel) -> AbstractModel:
    """The model with its starting counts turned into shares, so that its path has a limit as N grows."""
    return model.starting_from(model.network().initial / model.population)


def has_counts(model: AbstractModel) -> bool:
    """Whether some compartment starts with a fixed number of people, whatever the population."""
    return isinstance(model, Model) and model.start is None and any(c.count for c in model.compartments.values())


def scales_with_population(model: AbstractModel, until: float) -> bool:
    """Whether the shares follow the same ODE at every N. They do not if a rate uses N to count people."""
    times, shares = np.linspace(0, until, 9), in_shares(model)
    try:
        small, large = (
            integrate(shares.network(size), times, rtol=1e-8, check=False).counts / size
            for size in (model.population, 2 * model.population)
        )
    except OpioidsimError:
        return False
    return bool(np.allclose(small, large, rtol=1e-4, atol=1e-4 * FLOOR * small.max()))


class _Scatter(NamedTuple):
    """What to expect of each quantity at each time, in people. `blurs` is the part of `shifts` due to thresholds."""

    means: Floats
    variances: Floats
    shifts: Floats
    blurs: Floats


def _linear_scatter(quantities: Quantities, noises: list[Noise], covariances: list[Floats]) -> _Scatter:
    means, shifts, blurs = (
        quantities.values(np.array([getattr(noise, part) for noise in noises]).T) for part in ("mean", "shift", "blur")
    )
    variances = np.array([quantities.variances(covariance) for covariance in covariances]).T
    return _Scatter(means, variances, np.abs(shifts) + blurs, blurs)


def _rough_scatter(quantities: Quantities, network: ReactionNetwork, path: Paths) -> _Scatter:
    """Guess that counts scatter twice as much as Poisson's, and are off by a person where nonlinear rates fill them."""
    means, changes = quantities.values(path.counts[:, 0]), network.changes
    is_nonlinear = np.array(["count" in reaction.rate.leaves for reaction in network.reactions])[changes.reactions]
    inflows = changes.amounts.clip(0) * np.abs(path.flows[changes.reactions, 0, -1])
    nonlinear, everything = (
        np.bincount(changes.species, part, len(path.counts)) for part in (inflows * is_nonlinear, inflows)
    )
    people = np.maximum(np.abs(means), 1.0)
    shifts = quantities.values((nonlinear / np.maximum(everything, 1e-300))[:, None]) + np.zeros_like(means)
    # A bias spreads downstream, so each compartment is given the largest in relative terms.
    worst = (shifts / people.max(axis=1, keepdims=True))[: quantities.totals].max()
    variances = (
        2 * np.abs(means) * (quantities.values(np.ptp(np.c_[network.initial, path.counts[:, 0]], axis=1)) > 0)[:, None]
    )
    return _Scatter(means, variances, np.maximum(shifts, worst * people), np.zeros_like(means))


def _relative(scatter: _Scatter, peaks: Floats, size: int) -> tuple[Floats, Floats, Floats, np.ndarray]:
    """The scale, relative variance and bias, and noisiness of each quantity, from a population of `size`."""
    people = np.maximum(np.maximum(np.abs(scatter.means), FLOOR * peaks[:, None] * size), 1e-9 * size)
    held = (scatter.blurs > 0) & (scatter.variances < 1e-9 * people)
    with np.errstate(all="ignore"):
        variance = np.nan_to_num(scatter.variances * size / people**2, nan=1e30, posinf=1e30)
        return people / size, variance, np.nan_to_num(scatter.shifts * size / people, nan=1e30, posinf=1e30), ~held


def _with_outputs(
    relative: tuple[Floats, Floats, Floats, np.ndarray], totals: int, network: ReactionNetwork, path: Paths
) -> list[np.ndarray]:
    """Add a row for each output, whose gap is relative to its largest total.

    Its variance is taken as that of Poisson events, and that of the noisiest compartment on top.
    """
    assert path.outputs is not None
    _, variance, bias, _ = relative
    size, times = network.population, path.outputs.shape[2]
    largest = np.maximum(np.abs(path.outputs[:, 0]).max(axis=1), 1e-12 * size)
    of_events = network.weights.per_event**2 @ np.abs(path.flows[:, 0, -1]) * size / largest**2
    rows = [largest / size, of_events + variance[:totals].max(), bias[:totals].max(), False]
    return [
        np.vstack([above, np.broadcast_to(np.reshape(row, (-1, 1)), (len(largest), times))])
        for above, row in zip(relative, rows, strict=True)
    ]


def _judged(candidates: Quantities, relative: Any) -> tuple[Quantities, Floats, float, Floats, np.ndarray]:
    """The quantities of a target, with their scale, variance, bias and noisiness."""
    scale, variance, bias, noisy = relative
    quantities, kept, sized_for = candidates.within_reach(variance.max(axis=1), bias.max(axis=1))
    return quantities, scale[kept], sized_for, bias[kept], noisy[kept]


def path_target(model: AbstractModel, until: float, size: int | None) -> Target:
    """The state at a few times up to `until`. `size` is the population if it cannot vary."""
    note = ""
    if has_counts(model) and size is None:
        note = f"For the path, the starting counts are taken as shares of {model.population:,}, so they grow with N."
    model, size = in_shares(model), size or _LARGE
    network, times = model.network(size), output_grid(model, until, None, PATH_TIMES + 1)[0][1:]
    candidates = Quantities.of(network, outputs=True)
    peaks = np.abs(candidates.values(_path(model, size, np.linspace(0, until, 101), 1e-6).counts[:, 0]) / size).max(
        axis=1
    )
    path = integrate(network, times, rtol=1e-6)
    if is_too_large(network):
        scatter = _rough_scatter(candidates, network, path)
    else:
        noises = noise_along(network, times)
        scatter = _linear_scatter(candidates, noises, [noise.covariance for noise in noises])
    relative = _relative(scatter, peaks, size)
    judged = _judged(
        candidates, _with_outputs(relative, candidates.totals, network, path) if network.tallies else relative
    )
    note = f"{note} {judged[0].note(len(candidates.names))}".strip()
    return Target(model, times, estimate(network, until).scaled(1 / size), *judged, note=note)


def _starts(model: AbstractModel, stable: list[Equilibrium]) -> Iterator[tuple[AbstractModel, bool]]:
    """Starts to try, with whether each must be far from the equilibrium: the model's own, then displaced ones."""
    yield model, True
    yield in_shares(model), True
    network, rest = model.network(), np.array(list(stable[0].shares.values()))
    # A mix of the transitions' own changes keeps every conservation law. Its seed is fixed, so the plan is too.
    push = network.stoichiometry @ np.random.default_rng(0).normal(size=len(network.reactions))
    if push[rest <= 0].any():  # an empty compartment must stay empty, or the runs would leave this equilibrium
        push[:] = 0
    for reach in (0.5, 0.1, 0.0):
        largest = np.max(np.abs(push) / np.maximum(rest, 1e-300))
        yield model.starting_from(rest + reach * push / max(largest, 1e-300)), False


def _stable_equilibria(model: AbstractModel, until: float) -> list[Equilibrium]:
    """The equilibria that long runs could settle at. If there are none, `NoTargetError` says why."""
    found = equilibria(model)
    stable = []
    for equilibrium in found:
        if equilibrium.stable and equilibrium.relaxation_time > 0:
            stable.append(equilibrium)
        elif equilibrium.stable:
            # Where thresholds hold every count, nothing relaxes, so a quarter of the horizon stands in for that time.
            stable.append(replace(equilibrium, eigenvalues=np.array([-4 / until])))
    if stable:
        return stable
    if not found:
        why = "it has none at all, as when a compartment grows without bound"
    elif all(equilibrium.isolated for equilibrium in found):
        why = "its equilibria are unstable"
    else:
        why = "where it ends depends on the path"
    raise NoTargetError(f"the ODE has no stable equilibrium ({why})")


def rest_target(model: AbstractModel, until: float, size: int | None, tolerance: float) -> Target:
    """The mean over a long window after burn-in, with rates held at their values at `until`."""
    notes = []
    if model.network().varies_with_time:
        notes.append(f"Rates are held at their values at {model.time_text(until)} for the equilibrium.")
    if model.network().interventions:
        names = [intervention.name for intervention in model.network().interventions]
        notes.append(f"The path has {joined(names)}, but the equilibrium is that without any intervention.")
    model = model.held(until)
    if model.network().events or not model.network().stoichiometry.any():
        raise NoTargetError("the rates alone do not fix an equilibrium: the model has events, or nothing in it moves")
    stable = _stable_equilibria(model, until)
    sizes = [size] if size else [model.population, max(model.population, 10**7)]
    for number, (start, far) in enumerate(_starts(model, stable)):
        for equilibrium in stable:
            burn_in = _burn_in(start, equilibrium, sizes, tolerance, far=far)
            if burn_in is not None:
                if number > 1:
                    notes.append("Long runs start from a displaced equilibrium, not the model's own start.")
                return _at_rest(start, equilibrium, *burn_in, size or _LARGE, " ".join(notes))
    raise NoTargetError("the ODE does not settle at its stable equilibrium from any start that was tried")


def _burn_in(
    start: AbstractModel, equilibrium: Equilibrium, sizes: list[int], tolerance: float, *, far: bool
) -> tuple[float, Floats] | None:
    """The relaxation times until the ODE is well within tolerance, and the peak shares; None if it never is."""
    quantities, steps = Quantities.of(start.network(), outputs=False), np.arange(0, LONGEST_BURN_IN + 0.1, 0.25)
    rest = quantities.values(np.array([list(equilibrium.shares.values())]).T)
    needed = float(BURN_IN)
    for size in sizes:
        try:
            shares = integrate(start.network(size), steps * equilibrium.relaxation_time, rtol=1e-7).counts[:, 0] / size
        except OpioidsimError:
            return None
        shares = quantities.values(shares)
        peaks = shares.max(axis=1)
        gaps = (np.abs(shares - rest) / np.maximum(np.maximum(rest, FLOOR * peaks[:, None]), 1e-9)).max(axis=0)
        away = steps[gaps > tolerance / 10]
        if away.max(initial=0.0) >= LONGEST_BURN_IN - 1 or (far and gaps[0] < 0.2):
            return None
        delay = 2 if has_counts(start) else 0  # an outbreak from a few first cases may take off late
        needed = max(needed, away.max(initial=0.0) + delay)
    return needed, peaks


def _at_rest(
    start: AbstractModel, equilibrium: Equilibrium, burn_in: float, peaks: Floats, size: int, note: str
) -> Target:
    """The target for the mean over the window that follows so many relaxation times of burn-in."""
    times = equilibrium.relaxation_time * (burn_in + np.linspace(0, WINDOW, WINDOW_TIMES))
    network = start.network(size)
    try:
        noise = noise_at_rest(network, size * np.array(list(equilibrium.shares.values())))
    except OpioidsimError:
        raise NoTargetError("the equilibrium lies on a switch, where no theory gives the size of run to use") from None
    # The variance of a mean over the window adds up the covariances at every lag, which decay as exp(J lag).
    decay, lagged = expm(noise.jacobian * (times[1] - times[0])), noise.covariance
    covariance = lagged / WINDOW_TIMES
    for lag in range(1, WINDOW_TIMES):
        lagged = decay @ lagged
        covariance = covariance + 2 * (WINDOW_TIMES - lag) * lagged / WINDOW_TIMES**2
    work = estimate(network, times[-1]).scaled(1 / size)
    candidates = Quantities.of(network, outputs=False)
    judged = _judged(candidates, _relative(_linear_scatter(candidates, [noise], [covariance]), peaks, size))
    residual = np.abs(judged[0].values(integrate(network, times).counts[:, 0].mean(axis=1) - noise.mean)) / size
    return Target(start, times, work, *judged, equilibrium, note, residual)
