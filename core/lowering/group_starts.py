"""How the people of each stratum start.

Each stratum is a small population of its own, with its share of N. A compartment's `initial` is a share of that
population, and "rest" is whoever is left in it. A `count` is shared among the strata that it covers, in proportion to
their sizes. Either may be a table by group, and a stratum that no key covers starts with nobody in that compartment.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from opioidsim.core.errors import ModelError
from opioidsim.core.typing import Floats

from .groups import Groups, Stratum
from .parts import EVERY, split_tags

if TYPE_CHECKING:
    from opioidsim.core.model.schema import Compartment

    from .origins import Origins


class Start(NamedTuple):
    """How one stratum's part of a compartment starts: with a share or "rest", with a count, or with nobody."""

    initial: float | str | None = None
    count: float | None = None


def starts_by_stratum(
    compartments: Mapping[str, Compartment], groups: Groups, origins: Origins
) -> dict[Stratum, dict[str, Start]]:
    """Work out the start of each compartment, for each stratum."""
    starts = {stratum: dict.fromkeys(compartments, Start()) for stratum in groups.strata}
    for key, compartment in compartments.items():
        shares, counts = by_group(compartment.initial), by_group(compartment.count)
        with origins.errors_at("compartments", key):
            both = [group for group in shares if group in counts]
            if both:
                raise ModelError(f"has both initial and count for {both[0]}. Keep one.")
            for stratum, group in groups.keys_by_stratum([*shares, *counts]).items():
                if group in shares:
                    starts[stratum][key] = Start(initial=shares[group])
                else:
                    share = groups.share_within(stratum, groups.select(split_tags(group)))
                    starts[stratum][key] = Start(count=counts[group] * share)
    return starts


def by_group(start: object) -> dict:
    """Write a compartment's `initial` or `count` as a table by group, whether it is one or not."""
    if start is None:
        return {}
    return dict(start) if isinstance(start, Mapping) else {EVERY: start}


def round_in_strata(exact: Floats, totals: Floats) -> Floats:
    """Round counts with the shape (compartment, stratum) to whole people, so that each compartment has its total.

    To round each count alone would lose a single first case who is spread over fifty towns. So every count is rounded
    down, and each compartment's people who are left over go to the strata that have lost most so far. The largest
    compartments come last, and make up the sizes of the strata.
    """
    rounded = np.floor(exact)
    lost = np.zeros(exact.shape[1])
    for compartment in np.argsort(totals, kind="stable"):
        remainders = exact[compartment] - rounded[compartment]
        lost += remainders
        left_over = round(totals[compartment] - rounded[compartment].sum())
        chosen = np.argsort(np.where(remainders > 0, -lost, np.inf), kind="stable")[:left_over]
        rounded[compartment, chosen] += 1
        lost[chosen] -= 1
    return rounded
