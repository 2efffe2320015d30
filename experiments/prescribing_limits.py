"""What does a cap on days' supply or on dose do to new addiction, and why do agents and the ODE disagree?

This is an illustration with the model spar-dose, and no estimate for any real law. A cap shortens or weakens every
prescription that is above it, and nobody gets a refill or other pills to make up for that.

The ODE knows only the mean supply and the mean dose, so its risk is proportional to exposure: dose times days. An
agent's hazard rises with their exposure so far. Their risk therefore grows faster than their exposure, and much of it
lies in the long, strong prescriptions that a cap cuts first.
"""

from typing import Any, cast

import numpy as np
import pandas as pd

import opioidsim as osim

MODEL = cast(osim.Model, osim.load("spar-dose"))
SUPPLY, DOSE = MODEL.agents.stay["P"], MODEL.agents.traits["dose"]
SUPPLIES, DOSES = np.array(SUPPLY.values), np.array(DOSE.values)
YEARS = 10
NO_CAP = float("inf")
CAPS = {"days": (30, 15, 7), "dose": (90, 60, 30)}
UNITS = {"days": "Cap on days' supply", "dose": "Cap on dose (MME a day)"}


def capped(days: float = NO_CAP, dose: float = NO_CAP) -> tuple[osim.Model, osim.Model]:
    """Return the model under these caps, once for the agents and once for the ODE."""
    supplies, doses = np.minimum(SUPPLIES, days), np.minimum(DOSES, dose)
    # A stay's values are relative, so the new mean has to go into the rates as well.
    model = MODEL.with_parameters(days=float(np.average(supplies, weights=SUPPLY.weights)))
    for_agents = model.with_agents(
        stay={"P": {"distribution": "choice", "values": supplies.tolist(), "weights": SUPPLY.weights}},
        traits={"dose": {"distribution": "choice", "values": doses.tolist(), "weights": DOSE.weights, "per": "P"}},
    )
    # The ODE has no doses. The best that it can do is to scale its one hazard by the mean dose.
    dose_ratio = np.average(doses, weights=DOSE.weights) / np.average(DOSES, weights=DOSE.weights)
    return for_agents, model.with_parameters(gamma=float(MODEL.constants["gamma"] * dose_ratio))


def new_addictions(caps: dict[str, float], size: int, replicates: int, seed: int) -> dict[str, float]:
    """Count the addictions that begin during a prescription, for each 100,000 people, on both engines."""
    for_agents, for_ode = capped(**caps)
    ode = osim.simulate(for_ode, population=100_000, until=YEARS)
    agents = osim.simulate(
        for_agents, "agents", population=size, until=YEARS, replicates=replicates, seed=seed, history=False
    )
    cases = agents.flow("addict")[:, -1] * 100_000 / size
    return {"ODE": ode.flow("addict")[0, -1], "agents": cases.mean(), "se": cases.std(ddof=1) / np.sqrt(replicates)}


def add_falls(table: pd.DataFrame) -> None:
    """Add each cap's fall from the first row, in percent. The runs are independent, so relative variances add."""
    baseline = table.iloc[0]
    ratio = table["agents"] / baseline["agents"]
    table["ODE fall, %"] = 100 * (1 - table["ODE"] / baseline["ODE"])
    table["agents fall, %"] = 100 * (1 - ratio)
    table["se of fall"] = 100 * ratio * np.hypot(table["se"] / table["agents"], baseline["se"] / baseline["agents"])
    table.loc[0, "se of fall"] = 0.0


def draw_caps(axes: Any, table: pd.DataFrame, kind: str, colour: str) -> None:
    rows = table[table["cap on"].isin(["nothing", kind])]
    labels = ["none", *map(str, CAPS[kind])]
    axes.plot(labels, rows["ODE"], "s--", color="black", mfc="white", label="ODE")
    axes.errorbar(labels, rows["agents"], 1.96 * rows["se"], fmt="^-", color=colour, capsize=4, label="agents, 95% CI")
    axes.set(xlabel=UNITS[kind], ylabel=f"New addictions per 100,000 in {YEARS} years", ylim=(0, None))
    axes.legend(frameon=False)


def draw_reason(axes: Any, colour: str) -> None:
    """Draw the chance of addiction against total exposure x, in weeks at the usual dose.

    At that dose an agent's hazard is gamma * first_day * (1 + rise * x), so its integral is quadratic in x.
    """
    gamma, first_day, rise = (MODEL.constants[name] for name in ("gamma", "first_day", "rise"))
    weeks = np.linspace(0, 40, 101)
    by_ode = gamma * weeks * 7 / 365.25
    by_agents = by_ode * first_day * (1 + rise * weeks / 2)
    axes.plot(weeks, -100 * np.expm1(-by_ode), "--", color="black", label="ODE")
    axes.plot(weeks, -100 * np.expm1(-by_agents), color=colour, label="agents")
    for days, dose in ((30, 90), (30, 180), (90, 90)):
        exposure = days / 7 * dose / MODEL.constants["usual_dose"]
        axes.axvline(exposure, color="grey", linewidth=0.7)
        axes.text(exposure - 0.4, 9.8, f"{days} days at {dose} MME", rotation=90, ha="right", va="top", fontsize=8)
    axes.set(xlabel="Exposure so far (weeks at 45.3 MME a day)", ylabel="Chance of addiction (%)")
    axes.set(xlim=(0, 40), ylim=(0, 10))
    axes.legend(frameon=False, loc="lower right")


def run(experiment: osim.Experiment) -> None:
    size, replicates = (20_000, 30) if experiment.quick else (200_000, 50)
    rows = [{"cap on": "nothing", "cap": np.nan, **new_addictions({}, size, replicates, seed=1)}]
    for kind, limits in CAPS.items():
        for limit in limits:
            cases = new_addictions({kind: limit}, size, replicates, seed=len(rows) + 1)
            rows.append({"cap on": kind, "cap": limit, **cases})
    table = pd.DataFrame(rows)
    add_falls(table)
    experiment.table("limits", table, digits=3)

    green = experiment.colours["agents"]
    panels = experiment.figure("limits", "spar-dose, an illustration: addictions that begin during a prescription", 3)
    for axes, kind in zip(panels, CAPS, strict=False):
        draw_caps(axes, table, kind, green)
    draw_reason(panels[2], green)
    panels[2].set_title("Why they differ", fontsize=10)

    by_cap = table.set_index(["cap on", "cap"]).sort_index()
    days, dose = by_cap.loc["days", 30], by_cap.loc["dose", 90]
    # The cap takes 60 days from 3.6% of prescriptions, or 90 MME from 5%. The formula leaves out that shorter
    # prescriptions free a few people sooner for their next.
    experiment.check("ODE's fall at 30 days, %", 100 * 0.036 * 60 / 18, days["ODE fall, %"], 0.2, source="formula")
    experiment.check("ODE's fall at 90 MME, %", 100 * 0.05 * 90 / 45.3, dose["ODE fall, %"], 0.2, source="formula")
    experiment.finding(
        f"In this illustration, a cap of 30 days lowers new addiction during prescriptions by {describe(days)}, and a "
        f"cap of 90 MME a day by {describe(dose)}.",
        "The ODE sees only the fall in mean exposure. Among agents, risk grows faster than exposure, so the few "
        "prescriptions that a cap cuts hold far more than their share of it.",
    )


def describe(row: pd.Series) -> str:
    agents = f"{row['agents fall, %']:.0f}% on agents (standard error {row['se of fall']:.1f})"
    return f"{agents} but {row['ODE fall, %']:.0f}% on the ODE"


if __name__ == "__main__":
    osim.Experiment.main(run)
