"""Interventions, as the engines see them: at a given time, some people move all at once.

Each way in which an intervention moves people is a reaction of the network with the rate 0. So it has a flow and a
place in people's histories, as a transition has, but it never fires by itself. A `Jump` says when it fires, and how
often:

- With `shares`, each person in a reaction's source moves with that chance. The number is binomial, and on the ODE it is
  that share of the source exactly.
- With `count`, so many people are drawn without replacement from all the sources together, or everyone if there are
  fewer. The numbers are multivariate hypergeometric, and on the ODE they are in proportion to the sources.

A jump's reactions have different sources, and all its numbers are decided before anyone moves. Jumps at the same time
happen in the order in which they are listed. An output at that time shows the state after them, even at t = 0.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.typing import Floats, Ints


@dataclass(frozen=True)
class Scheduled:
    """An intervention of a network. It has either a formula in `shares` for each of its `reactions`, or a `count`.

    `sources` has the species that each reaction takes people from. The formulas are in constants and time. `where`
    names the file and the entry, to start an error message with.
    """

    name: str
    times: tuple[float, ...]
    reactions: tuple[int, ...]
    sources: tuple[int, ...]
    shares: tuple[Expr, ...] = ()
    count: Expr | None = None
    where: str = ""


@dataclass(frozen=True)
class Jump:
    """An intervention at one of its times, in numbers. `shares` is empty if it has a count, and otherwise `count` is 0.

    A count that came from a formula may be a fraction. The engines that move whole people round it to the nearest.
    """

    time: float
    name: str
    reactions: Ints
    sources: Ints
    shares: Floats
    count: float


def list_jumps(interventions: Iterable[Scheduled], values: Mapping[str, float], until: float) -> list[Jump]:
    """List the jumps up to and including the time `until`, in the order in which they happen."""
    jumps = []
    for intervention in interventions:
        times = np.array([time for time in intervention.times if time <= until])
        reactions, sources = np.array(intervention.reactions), np.array(intervention.sources)
        shares = np.empty((len(times), len(intervention.shares)))
        for k, share in enumerate(intervention.shares):
            shares[:, k] = _checked(intervention, "share", evaluate(share, name=values, time=times), times)
        counts = np.zeros(len(times))
        if intervention.count is not None:
            counts[:] = _checked(intervention, "count", evaluate(intervention.count, name=values, time=times), times)
        for time, shares_then, count in zip(times.tolist(), shares, counts.tolist(), strict=True):
            jumps.append(Jump(time, intervention.name, reactions, sources, shares_then, count))
    return sorted(jumps, key=lambda jump: jump.time)  # the sort is stable, so a tie keeps the declared order


def _checked(intervention: Scheduled, key: str, amounts: Floats, times: Floats) -> Floats:
    """Refuse a share that is not between 0 and 1, or a count that is negative or not finite."""
    amounts = np.broadcast_to(amounts, times.shape)
    is_valid = (amounts >= 0) & (amounts <= 1 if key == "share" else amounts < np.inf)
    if not is_valid.all():
        first = np.argmin(is_valid)
        rule = "between 0 and 1" if key == "share" else "finite and not negative"
        raise ModelError(
            f"{intervention.where}: its {key} is {amounts[first]:.6g} at t = {times[first]:.6g}. A {key} must be "
            f"{rule}: check its parameters, or bound it with min and max."
        )
    return amounts
