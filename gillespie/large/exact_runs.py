"""The runs of exact steps that tau-leaping takes wherever a leap would hold too few events.

A small model takes a few dozen steps of the direct or the next reaction method, and then considers a leap again. A
large one takes the steps of this folder. To plan a leap, or to set up all bounds after one, then costs as much as
thousands of steps. So its runs are long, and go on across output times and time segments.

A small model gives the number of `steps`, and a large one its `Bounds`. The other is None, and Numba then compiles
nothing for it.
"""

from opioidsim.core.compile.numba_tools import inline
from opioidsim.core.typing import Floats

from ..arrays import Mechanism, Replicate
from ..direct import direct_steps
from ..next_reaction import next_reaction_steps
from ..poisson_paths import PoissonPaths
from ..status import PAUSED
from .bounds import Bounds, forget, is_in_use
from .next_reaction import scheduled_steps_between_leaps
from .rejection import rejection_steps


@inline
def is_in_exact_run(bounds: Bounds | None) -> bool:
    """Whether the last run of exact steps was cut short by a stop, and should go on."""
    if bounds is None:
        return False
    return is_in_use(bounds)


@inline
def exact_run(
    mechanism: Mechanism,
    replicate: Replicate,
    coefficients: Floats,
    stop: float,
    steps: int | None,
    bounds: Bounds | None,
) -> int:
    """Take a run of exact steps towards the time `stop`, and return a status."""
    status = PAUSED
    if steps is not None:
        status = direct_steps(mechanism, replicate, coefficients, stop, steps)
    if bounds is not None:
        status = rejection_steps(mechanism, replicate, coefficients, stop, bounds)
        if status == PAUSED:
            forget(bounds)  # planning a leap writes over the bounds in the tables
    return status


@inline
def coupled_exact_run(  # noqa: PLR0917 (a compiled kernel takes no keyword-only arguments)
    mechanism: Mechanism,
    replicate: Replicate,
    coefficients: Floats,
    stop: float,
    paths: PoissonPaths,
    steps: int | None,
    bounds: Bounds | None,
) -> int:
    """Do the same, with every random number read off the Poisson paths."""
    status = PAUSED
    if steps is not None:
        status = next_reaction_steps(mechanism, replicate, coefficients, stop, (paths, steps))
    if bounds is not None:
        status = scheduled_steps_between_leaps(mechanism, replicate, coefficients, stop, (paths, bounds))
        if status == PAUSED:
            forget(bounds)
    return status
