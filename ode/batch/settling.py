"""Find where the path of each point in a batch comes to rest, for a sweep with `until="equilibrium"`.

The implicit method can take ever longer steps as a path settles, so it is cheap to solve to a time that is for ever
in practice. A state that is the same at two such times is an equilibrium, and `stability.py` then checks it.
There are three tries, each slower and surer than the last:

1. A quick try uses fixed floors, since following a count all the way to zero is slow. Its answer stands if it is a
   stable state with no count too small to trust.
2. A close try follows small counts down.
3. The general search of `steady_states/long_run.py` takes any point that is still in doubt.
"""

import numpy as np

from opioidsim.core.parallel import CANCEL
from opioidsim.core.typing import Floats, Ints
from opioidsim.ode.steady_states.long_run import follow_to_rest

from . import stability
from .integrator import Chunk, Integrator
from .small_counts import FloorPolicy, fixed_floors
from .status import GIVEN_UP, PENDING, REASONS, SOLVED, TOO_LONG, UNDEFINED, UNSEEDED, UNSETTLED

FOR_EVER = np.array([1e6, 1e7])  # the two times, in units of the model's horizon
_FAST = 1e3  # turnovers within the horizon, above which the implicit method's longest steps may be too long
_MOST_STEPS_TO_REST = 20_000


def settle(integrator: Integrator, chunk: Chunk) -> Floats:
    """Set the status of each point, and return the resting states by row, point and one output."""
    results = np.full((*chunk.points.results.shape[:2], 1), np.nan)
    states = results[: len(integrator.network.species), :, 0]  # a view; the cumulative flows have no resting value
    if integrator.compiled and not integrator.code.switches and not integrator.network.events:
        _try_quickly(integrator, chunk, states)
    if integrator.compiled or integrator.network.events:
        _try_closely(integrator, chunk, states)
    _search_one_by_one(integrator, chunk, states)
    if (chunk.points.status == UNSEEDED).any():
        integrator.notes.add(
            "At some points the path rests only because nobody starts in a compartment that would grow. "
            f"Their status is {REASONS[UNSEEDED]!r}. For a stable equilibrium, start someone there."
        )
    return results


def _try_quickly(integrator: Integrator, chunk: Chunk, states: Floats) -> None:
    """Solve with fixed floors, and put back as PENDING each point whose answer is not plainly right."""
    points = chunk.points
    done = _solve_for_ever(integrator, chunk, fixed_floors(len(integrator.code.effect)))
    states[:, done], kinds = _last_states(integrator, chunk, done, closely=False)
    sizes = np.abs(states[:, done])
    too_small = ((sizes != 0) & (sizes < points.floors[done])).any(axis=0)
    points.status[done[too_small | (kinds != stability.STABLE)]] = PENDING


def _try_closely(integrator: Integrator, chunk: Chunk, states: Floats) -> None:
    """Solve with floors that follow the counts down, and set each point's status by the kind of state it ends in."""
    status = chunk.points.status
    done = _solve_for_ever(integrator, chunk, integrator.policy)
    states[:, done], kinds = _last_states(integrator, chunk, done, closely=True)
    status[done[kinds == stability.UNSEEDED]] = UNSEEDED
    status[done[kinds == stability.DOUBTFUL]] = GIVEN_UP
    status[done[np.isin(kinds, (stability.UNSTABLE, stability.MOVING))]] = UNSETTLED
    if not integrator.network.events:
        # A path that still moves, but is not growing without bound, may only need more time.
        earlier_total = np.abs(chunk.points.results[: len(states), done, 0]).sum(axis=0)
        bounded = (np.abs(states[:, done]) < 2 * earlier_total).all(axis=0)
        status[done[(kinds == stability.MOVING) & bounded]] = GIVEN_UP


def _solve_for_ever(integrator: Integrator, chunk: Chunk, policy: FloorPolicy) -> Ints:
    """Solve the points that are waiting, and return those that reached the last time."""
    status = chunk.points.status
    has_events = bool(integrator.network.events)
    tried = (status == PENDING) | has_events  # with events, every point was given up from the start
    integrator.solve(chunk, policy)
    status[tried & (status == TOO_LONG)] = UNSETTLED
    if not has_events:
        failed = np.flatnonzero(tried & np.isin(status, (UNSETTLED, UNDEFINED)))
        fast = integrator.fastest_turnover(chunk, failed) * integrator.inputs.model.until > _FAST
        status[failed[fast]] = GIVEN_UP
    return np.flatnonzero(tried & (status == SOLVED))


def _last_states(integrator: Integrator, chunk: Chunk, done: Ints, *, closely: bool) -> tuple[Floats, np.ndarray]:
    """Return the last state of each of these points, with counts that are only error set to zero, and its kind."""
    points = chunk.points
    species = len(points.initial)
    early, late = points.results[:species, done].transpose(2, 0, 1)
    noise = 1e-16 * points.floors[done]
    if closely:  # a count that was followed all the way down is known however small it is
        noise = noise * (integrator.policy.lowest[:species, None] > 0)
    late[np.abs(late) <= noise] = 0.0
    if integrator.network.events:  # the rates alone then say nothing of stability
        kinds = np.full(len(done), stability.STABLE)
    else:
        kinds = _classify(integrator, chunk, done, late)
    changed = np.abs(late - early) > 10 * (integrator.rtol * np.abs(late) + noise)
    kinds[changed.any(axis=0)] = stability.MOVING
    return late, kinds


def _classify(integrator: Integrator, chunk: Chunk, chosen: Ints, states: Floats) -> np.ndarray:
    values = stability.values_of(chunk.values, chosen)
    return stability.classify(integrator.code.network, values, chunk.points.initial[:, chosen], states)


def _search_one_by_one(integrator: Integrator, chunk: Chunk, states: Floats) -> None:
    """Give each point that is GIVEN_UP to the general search, which goes on for as long as the path needs."""
    status = chunk.points.status
    horizon = integrator.inputs.model.until
    for point in np.flatnonzero(status == GIVEN_UP).tolist():
        status[point] = UNSETTLED
        if chunk.control[CANCEL]:
            continue
        network = integrator.network_at(chunk, point)
        rest, _ = follow_to_rest(network, horizon, _MOST_STEPS_TO_REST)
        if rest is None or rest.stability.growing:
            continue
        states[:, point] = rest.state
        (kind,) = _classify(integrator, chunk, np.array([point]), rest.state[:, None])
        if kind == stability.DOUBTFUL and stability.grows_if_seeded(network, rest.state, horizon):
            kind = stability.UNSEEDED
        status[point] = UNSEEDED if kind == stability.UNSEEDED else SOLVED
