"""Equilibria and their stability, within the conservation laws that the starting state fixes."""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, orth

from ..core.catalogue import ModelLike, as_model
from ..core.errors import ModelError, OpioidsimError
from ..core.evaluate import Floats
from ..core.network import Network
from .field import Field
from .integrate import integrate

STARTS, _ROUNDS = 256, 12
_NEUTRAL = 1e-10  # an eigenvalue this small, next to the largest, is taken as zero


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state, in shares of N. `eigenvalues` leave out the zeros that conservation laws bring."""

    shares: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    isolated: bool = True

    @property
    def relaxation_time(self) -> float:
        """How long the slowest disturbance takes to shrink by a factor e; infinite if not stable."""
        return float(-1 / self.eigenvalues.real.max(initial=-np.inf)) if self.stable else np.inf

    def __repr__(self) -> str:
        shares = ", ".join(f"{key} = {share:.6g}" for key, share in self.shares.items())
        return f"<Equilibrium, {'stable' if self.stable else 'not stable'}: {shares}>"


def equilibria(model: ModelLike, *, at: float | None = None, population: int | None = None) -> list[Equilibrium]:
    """The equilibria with no negative share, stable ones first. The list is empty if none is found.

    Rates that vary in time are held at their values at time `at`, by default the model's horizon. The
    search is Newton's method from the ODE's own path and from rounds of seeded starts, inside and on the
    boundary, until a round finds nothing new.

    Of a continuum of equilibria, one is given, with `isolated` false. `population` matters only
    if a rate uses N, or starting counts fix a conserved total.
    """
    model = as_model(model)
    network = (model.at_rest() if at is None else model.held(at)).network(population)
    return sorted(find_equilibria(network, model.until), key=lambda equilibrium: not equilibrium.stable)


def find_equilibria(network: Network, horizon: float) -> list[Equilibrium]:
    """Those of a network whose rates are held, beginning with the one that its path leads to."""
    if network.events:
        raise ModelError(f"{network.source}: has events, so its rates alone do not fix an equilibrium.")
    network.check_start()
    field = Field(network, 1.0)
    basis = orth(network.stoichiometry) if network.stoichiometry.any() else np.zeros((len(network.species), 0))
    found: list[Equilibrium] = []
    states = np.empty((0, len(network.species)))
    for attempt in range(_ROUNDS):
        before = len(found)
        starts = np.hstack([_path(network, horizon), _spread(network, 0)]) if not attempt else _spread(network, attempt)
        with np.errstate(all="ignore"):
            for state in _newton(field, starts, null_space(basis.T).T).T:
                if np.isclose(states, state, rtol=1e-5, atol=1e-12 * network.population).all(axis=1).any():
                    continue
                jacobian = network.stoichiometry @ field.flux_jacobian(0, 0.0, state)
                spectrum = np.sort(np.linalg.eigvals(basis.T @ jacobian @ basis))
                zero = _NEUTRAL * np.abs(spectrum).max(initial=0.0)
                isolated = bool((np.abs(spectrum) > zero).all())
                if isolated or all(known.isolated for known in found):
                    shares = dict(zip(network.species, (state / network.population).tolist(), strict=True))
                    found.append(Equilibrium(shares, spectrum, bool((spectrum.real < -zero).all()), isolated))
                    states = np.vstack([states, state])
        if attempt and len(found) == before:
            break
    return found


def _path(network: Network, horizon: float) -> Floats:
    """States along the ODE's path, latest first."""
    with contextlib.suppress(OpioidsimError):  # a path that blows up simply offers no start
        return integrate(network, horizon * np.array([0, 1, 10, 100.0]), rtol=1e-6, check=False).counts[:, 0, ::-1]
    return network.initial[:, None]


def _spread(network: Network, seed: int) -> Floats:
    """States spread over many orders of magnitude, inside and on the boundary. An open model's may exceed N."""
    rng = np.random.default_rng(seed)
    shape = (len(network.species), STARTS)
    spread = 10 ** -(rng.random(shape) * rng.choice([1, 3, 6], STARTS))
    spread *= rng.random(shape) >= rng.choice([0, 0, 0.3, 0.6], STARTS)
    if seed and network.stoichiometry.sum(axis=0).any():
        return network.population * spread * rng.choice([1, 3, 30, 1e3], STARTS)
    return network.population * spread / np.maximum(spread.sum(axis=0), 1)


def _newton(field: Field, states: Floats, laws: Floats) -> Floats:
    """The roots that Newton's method reaches from the columns of `states`, in the order of their starts."""
    network = field.network
    stoichiometry, size = network.stoichiometry, network.population
    states, converged = states.copy(), np.zeros(states.shape[1], dtype=bool)
    active = np.arange(states.shape[1])
    for _ in range(120):
        x = states[:, active]
        flux = field.flux(0, 0.0, x)
        residual = np.vstack([stoichiometry @ flux, laws @ (x - network.initial[:, None])])
        scale = np.vstack([np.abs(stoichiometry) @ np.abs(flux), np.full((len(laws), len(active)), size)])
        sane = np.isfinite(residual).all(axis=0) & (x.max(axis=0) < 1e6 * size)
        converged[active] = sane & (np.abs(residual) <= 1e-12 * scale).all(axis=0)
        going = sane & ~converged[active]
        active, x, residual = active[going], x[:, going], residual[:, going]
        if not active.size:
            break
        slopes = np.tensordot(stoichiometry, field.flux_jacobian(0, 0.0, x), axes=1).transpose(2, 0, 1)
        system = np.concatenate([slopes, np.broadcast_to(laws, (len(active), *laws.shape))], axis=1)
        weight = np.abs(system).max(axis=2, keepdims=True)
        weight[weight == 0] = 1.0  # rows are levelled, so that slow processes count as much as fast ones
        step = (np.linalg.pinv(system / weight, rcond=1e-14) @ (residual.T[:, :, None] / weight))[:, :, 0].T
        x = np.maximum(x - step, x / 20)
        states[:, active] = np.where(x < 1e-14 * size, 0.0, x)
    return states[:, converged]
