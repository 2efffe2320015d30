"""Estimate the work in a run before starting it, and refuse what is past a limit."""

from dataclasses import dataclass

import numpy as np

from ..core.errors import LimitError, OpioidsimError
from ..core.intervals import enclose
from ..core.network import Network

MAX_OUTPUT_BYTES = 4e9
MAX_EVENTS = {"ssa": 1e11, "numpy": 1e9, "tau": 1e11, "agents": 1e10}
NUMPY_WIDTH = 200  # the NumPy back end takes as long for one replicate as for about this many
_EVENTS_IN_A_LEAP = 50  # as many exact events as cost the same
_INSTEAD = {
    "ssa": "Use the tau engine, whose cost does not grow with the population",
    "numpy": "Use the default back end, numba, or the tau engine",
    "tau": "The model is stiff or the run is long. Use the ode engine",
    "agents": "Use the tau engine, whose cost does not grow with the population",
}


@dataclass(frozen=True)
class Workload:
    """What one replicate is expected to hold, going by a rough solution of the ODE.

    `turnover` is the time integral of the fastest rate at which any compartment is emptied.
    """

    flows: np.ndarray
    peak: float
    turnover: float

    @property
    def events(self) -> float:
        return float(self.flows.sum())

    def cost(self, engine: str, accuracy: float = 0.05) -> float:
        """In events, or for `tau` in the events that would cost as much as its leaps."""
        leaps = self.turnover / (4 * accuracy)
        return min(self.events, _EVENTS_IN_A_LEAP * leaps) if engine == "tau" else self.events


def estimate(network: Network, until: float) -> Workload:
    """The workload up to `until`, or up to where the ODE breaks down if it does."""
    from ..ode.integrate import integrate

    for horizon in until * 0.5 ** np.arange(0, 12, 2):
        times = np.linspace(0, horizon, 33)
        try:
            paths = integrate(network, times, rtol=1e-3, check=False)
        except OpioidsimError:  # the engine reports the cause, if its own path gets that far
            continue
        counts, flows = np.abs(paths.counts[:, 0]), np.abs(paths.flows[:, 0])
        leaving = np.maximum(-network.stoichiometry, 0) @ np.abs(np.diff(flows))
        turnover = leaving / np.maximum(np.maximum(counts[:, 1:], counts[:, :-1]), 1.0)
        return Workload(flows[:, -1], float(counts.sum(axis=0).max()), float(turnover.max(axis=0).sum()))
    return Workload(np.zeros(len(network.reactions)), float(network.initial.sum()), 0.0)


def _most_events(network: Network, until: float) -> float:
    """A bound that needs no ODE. It is finite only where the population cannot grow."""
    if network.events or (network.stoichiometry.sum(axis=0) > 0).any():
        return np.inf
    leaves = {
        "count": [(np.float64(0), network.initial.sum())] * len(network.species),
        "name": {key: (np.float64(value), np.float64(value)) for key, value in network.values.items()},
        "time": (np.float64(0), np.float64(until)),
    }
    return until * sum(float(enclose(r.propensity, **leaves)[1]) for r in network.reactions)


def check_output(network: Network, replicates: int, points: int) -> None:
    size = 8.0 * replicates * points * (len(network.species) + len(network.reactions) + len(network.outputs))
    if size > MAX_OUTPUT_BYTES:
        raise LimitError(
            f"{replicates:,} replicates at {points:,} times would fill {size / 1e9:,.1f} GB, past the limit of "
            f"{MAX_OUTPUT_BYTES / 1e9:g} GB. Ask for fewer output points or fewer replicates."
        )


def check_events(
    network: Network, engine: str, until: float, replicates: int, limit: float | None, accuracy: float
) -> None:
    """`engine` is "numpy" for that back end."""
    limit = MAX_EVENTS[engine] if limit is None else limit
    copies = max(replicates, NUMPY_WIDTH) if engine == "numpy" else replicates
    if limit == np.inf or copies * _most_events(network, until) <= limit:
        return
    if (cost := copies * estimate(network, until).cost(engine, accuracy)) > limit:
        raise LimitError(
            f"This run is about {cost:.1e} events of work, past the limit of {limit:.0e}. {_INSTEAD[engine]}; "
            "or ask for fewer replicates or a shorter run; or raise max_events (--max-events)."
        )
