"""Read a seed in any of the forms that Mesa takes, and start a community's future afresh from one."""

import copy
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from opioidsim.core.errors import SettingsError, shorten
from opioidsim.core.seeds import resolve_seed

Seed = int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator


def checked_seed(rng: Seed | None) -> int | np.random.Generator:
    """Return a whole number or a generator, which every version of Mesa treats alike. For None, draw a number."""
    if rng is None or isinstance(rng, numbers.Number | str):
        return resolve_seed(rng)  # type: ignore[arg-type]
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise SettingsError(
            "rng must be a whole number that is 0 or more, a list of such numbers, or a Generator, BitGenerator or "
            f"SeedSequence of NumPy, not {shorten(rng)}."
        ) from None


def chosen_seed(rng: Seed | None, seed: int | str | None, scenario: Any) -> int | np.random.Generator:
    """Return the seed from whichever of Mesa's three arguments has one."""
    if seed is not None:
        if rng is not None:
            raise SettingsError("rng and seed are two names for one setting. Give only rng.")
        if isinstance(seed, str) and seed.strip().isdecimal():  # as a text box of SolaraViz gives it
            seed = int(seed)
        rng = seed  # type: ignore[assignment]
    if scenario is not None:
        if not hasattr(scenario, "rng"):
            raise SettingsError(
                f"scenario must be a Scenario of Mesa, not {shorten(scenario)}. "
                "To change parameters, pass model.with_parameters(...) as the model."
            )
        if rng is None:
            rng = scenario.rng
        elif scenario.rng is not None and not np.array_equal(scenario.rng, rng):  # type: ignore[arg-type]
            raise SettingsError("The scenario has a seed that differs from rng. Give only one of them.")
    return checked_seed(rng)


def branch_streams(generator: np.random.Generator, now: float) -> tuple[np.random.Generator, int]:
    """Return a generator for the transitions from now on and a seed for `random`, without using up `generator`.

    They depend on the time too. Otherwise a seed that was used before would deal people the same thresholds again, and
    those whom chance has spared so far would be spared once more.
    """
    entropy = copy.deepcopy(generator).integers(2**63, size=4).tolist()
    for_transitions, for_random = np.random.SeedSequence([*entropy, *now.as_integer_ratio()]).spawn(2)
    return np.random.default_rng(for_transitions), int(for_random.generate_state(1, np.uint64)[0])
