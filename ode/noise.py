"""The linear-noise approximation: how a large population scatters about the ODE, and how its mean shifts.

Both are the first terms of van Kampen's expansion in the population size. The covariance C follows
C' = JC + CJ' + D. The shift b follows b' = Jb + f''C / 2, and is zero in a linear model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, orth, solve_continuous_lyapunov

from ..core.evaluate import Floats
from ..core.network import Network
from .field import Field
from .integrate import integrate

_STEPS = 256


@dataclass(frozen=True)
class Noise:
    """In people. `jacobian` is that of the drift at `mean`."""

    mean: Floats
    covariance: Floats
    shift: Floats
    jacobian: Floats


def _local(field: Field, time: float, state: Floats) -> tuple[Floats, Floats]:
    """The Jacobian and the diffusion matrix."""
    change, cell = field.network.stoichiometry, field.kinetics.schedule.cell(time)
    return change @ field.flux_jacobian(cell, time, state), (change * np.abs(field.flux(cell, time, state))) @ change.T


def _curvature(field: Field, time: float, state: Floats, covariance: Floats) -> Floats:
    """The mean extra drift that scatter brings, from second differences along its axes."""
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0))
    steps = axes * np.sqrt(np.maximum(variances, 0.0))
    shrink = min(1.0, 1 / np.nanmax(np.abs(steps) / np.maximum(np.abs(state), 1e-300)[:, None] * 100, initial=1e-9))
    points = state[:, None] + shrink * np.hstack([steps, -steps, np.zeros((len(state), 1))])
    flux = field.flux(field.kinetics.schedule.cell(time), time, points)
    bend = (flux[:, :-1] - flux[:, -1:]).sum(axis=1)
    bend[~(np.abs(bend) > 1e-14 * len(state) * np.abs(flux[:, -1]))] = 0.0  # rounding, not curvature
    return field.network.stoichiometry @ bend / (2 * shrink**2) if shrink > 1e-100 else np.zeros(len(state))


def _propagate(jacobian: Floats, diffusion: Floats, span: float) -> tuple[Floats, Floats, Floats]:
    """Over a span with constant matrices: exp(J t), its integral, and the covariance gained.

    Van Loan's block exponential is taken on a short step and then doubled, which stiffness does not harm.
    """
    size = len(jacobian)
    doublings = int(np.ceil(np.log2(max(np.abs(jacobian).sum(axis=0).max() * span, 1.0))))
    scale, block = max(np.abs(diffusion).max() * span, 1.0), np.zeros((3 * size, 3 * size))
    block[:size] = np.hstack([jacobian, diffusion / scale, np.eye(size)])
    block[size : 2 * size, size : 2 * size] = -jacobian.T
    block = expm(block * (span / 2**doublings))
    growth, area = block[:size, :size], block[:size, 2 * size :]
    gained = scale * block[:size, size : 2 * size] @ growth.T
    for _ in range(doublings):
        growth, area, gained = growth @ growth, area + growth @ area, gained + growth @ gained @ growth.T
    return growth, area, gained


def noise_along(network: Network, times: Floats, steps: int = _STEPS, *, shifts: bool = True) -> list[Noise]:
    """The noise at each of `times`, from a start with none, by the exponential midpoint rule.

    Without `shifts`, those stay at zero, which saves time.
    """
    field = Field(network, times[-1] or 1.0)
    cells = field.kinetics.schedule.edges
    edges = np.unique(np.concatenate([np.linspace(0, times[-1], steps + 1), times, cells[cells < times[-1]]]))
    middles = (edges[:-1] + edges[1:]) / 2
    grid = np.unique(np.concatenate([times, middles]))
    path = dict(zip(grid, integrate(network, grid, rtol=1e-8).counts[:, 0].T, strict=True))
    size = len(network.species)
    covariance, shift, jacobian = np.zeros((size, size)), np.zeros(size), np.zeros((size, size))
    found = [Noise(path[0.0], covariance, shift, jacobian)] if times[0] == 0 else []
    with np.errstate(all="ignore"):
        for middle, span, end in zip(middles, np.diff(edges), edges[1:], strict=True):
            jacobian, diffusion = _local(field, middle, path[middle])
            growth, area, gained = _propagate(jacobian, diffusion, span)
            before, covariance = covariance, growth @ covariance @ growth.T + gained
            if shifts:
                shift = growth @ shift + area @ _curvature(field, middle, path[middle], (before + covariance) / 2)
            if end == times[len(found)]:
                found.append(Noise(path[end], covariance, shift, jacobian))
    return found


def noise_at_rest(network: Network, state: Floats) -> Noise:
    """The stationary noise about a stable equilibrium of a network whose rates do not vary in time."""
    field = Field(network, 1.0)
    basis = orth(network.stoichiometry)
    with np.errstate(all="ignore"):
        jacobian, diffusion = _local(field, 0.0, state)
        reduced = basis.T @ jacobian @ basis
        covariance = basis @ solve_continuous_lyapunov(reduced, -basis.T @ diffusion @ basis) @ basis.T
        shift = -basis @ np.linalg.solve(reduced, basis.T @ _curvature(field, 0.0, state, covariance))
    return Noise(state, covariance, shift, jacobian)
