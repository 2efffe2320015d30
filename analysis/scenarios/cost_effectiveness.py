"""The cost for each death averted, which health economists call an incremental cost-effectiveness ratio.

In pair i of the runs, a policy adds the cost c_i and averts d_i deaths. The ratio is R = mean(c) / mean(d). It is not
the mean of c_i / d_i, which is undefined for a pair with d_i = 0.

Fieller's interval holds each R for which the values c_i - R d_i could have the mean 0, by Student's test:

    (mean(c) - R mean(d))^2  <=  t^2 (V_cc - 2 R V_cd + R^2 V_dd)

Here V is the covariance matrix of the two means, and the ends of the interval are the roots of a quadratic in R. If
mean(d) cannot be told from 0 there are no such ends, since the true ratio could be of any size.

E. C. Fieller (1954). Some problems in interval estimation. J. R. Stat. Soc. B 16, 175-185.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from opioidsim.core.results.statistics import mean_interval
from opioidsim.core.typing import Floats

AT_A_COST = "averts deaths at a cost"
SAVES_BOTH = "averts deaths and saves money"
MAY_SAVE = "averts deaths, and may save money"
FREE = "averts deaths at no extra cost"
UNCLEAR = "deaths averted cannot be told from 0"
NO_EFFECT = "averts no deaths"
COSTS_LIVES = "costs lives"


def fieller(above: Floats, below: Floats) -> tuple[float, float]:
    """Find the 95% interval of mean(above) / mean(below), for paired values. It is infinite if it has no ends."""
    pairs = len(above)
    if pairs < 2 or not below.mean():
        return -math.inf, math.inf
    # The quadratic is written in the distance from the estimate, which keeps its digits if the interval is narrow.
    ratio = above.mean() / below.mean()
    covariance = special.stdtrit(pairs - 1, 0.975) ** 2 * np.cov(above - ratio * below, below) / pairs
    leading = below.mean() ** 2 - covariance[1, 1]
    if leading <= 0:
        return -math.inf, math.inf
    root = math.sqrt(covariance[0, 1] ** 2 + leading * covariance[0, 0])
    return float(ratio - (covariance[0, 1] + root) / leading), float(ratio - (covariance[0, 1] - root) / leading)


def cost_per_death(extra_cost: Floats, averted: Floats, *, exact: bool) -> dict[str, Any]:
    """Make a row of `Scenarios.cost_per_death_averted` from the pairs. `exact` values, as the ODE's, have no noise."""
    cost, deaths = float(extra_cost.mean()), float(averted.mean())
    cost_low, cost_high = map(float, mean_interval(extra_cost))
    deaths_low, deaths_high = map(float, mean_interval(averted))
    if exact:
        verdict = _verdict((cost, cost), (deaths, deaths), otherwise=NO_EFFECT)
    else:
        verdict = _verdict((cost_low, cost_high), (deaths_low, deaths_high), otherwise=UNCLEAR)
    low, high = (math.nan, math.nan) if exact or verdict == COSTS_LIVES else fieller(extra_cost, averted)
    return {
        "value": cost / deaths if deaths > 0 else math.nan,
        "low": low,
        "high": high,
        "extra_cost": cost,
        "cost_low": cost_low,
        "cost_high": cost_high,
        "deaths_averted": deaths,
        "deaths_low": deaths_low,
        "deaths_high": deaths_high,
        "verdict": verdict,
    }


def _verdict(cost: tuple[float, float], deaths: tuple[float, float], otherwise: str) -> str:
    """Judge a policy by the intervals of its extra cost and of the deaths that it averts."""
    if deaths[1] < 0:
        return COSTS_LIVES
    if not deaths[0] > 0:
        return otherwise
    if cost[0] > 0:
        return AT_A_COST
    if cost[1] < 0:
        return SAVES_BOTH
    return FREE if cost == (0, 0) else MAY_SAVE


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e3 else f"{value + 0:.3g}"  # adding 0 turns -0.0 into 0.0


def _with_interval(value: float, low: float, high: float) -> str:
    if math.isfinite(low) and math.isfinite(high):
        return f"{_amount(value)} (95% interval {_amount(low)} to {_amount(high)})"
    return _amount(value)


def in_words(row: Mapping[str, Any]) -> str:
    """Say what a row of the table means."""
    verdict = row["verdict"]
    if verdict in (COSTS_LIVES, UNCLEAR, NO_EFFECT):
        cost = _with_interval(row["extra_cost"], row["cost_low"], row["cost_high"])
        advice = " More replicates or people may settle it." if verdict == UNCLEAR else ""
        return f"{verdict}, so there is no cost per death averted. The extra cost is {cost}.{advice}"
    return f"{verdict}. The cost per death averted is {_with_interval(row['value'], row['low'], row['high'])}."
