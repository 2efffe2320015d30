"""What does it cost to avert an overdose death, with more treatment places, outreach or naloxone?

Every cost in `spahr-care` is a placeholder, and so are many of its rates. This shows the method, and not which policy
is best.
"""

import numpy as np

import opioidsim as osim

POLICIES: dict[str, dict[str, float]] = {
    "double the places": {"places": 100},
    "outreach": {"reach": 0.2},
    "naloxone": {"kits": 1_000},
    "all three": {"places": 100, "reach": 0.2, "kits": 1_000},
}
COUNTY = 100_000


def run(experiment: osim.Experiment) -> None:
    model = osim.load("spahr-care")
    pairs = 32 if experiment.quick else 300
    outcomes = ["overdose_deaths", "cost"]
    result = osim.scenarios(model, POLICIES, "ssa", outcomes=outcomes, population=COUNTY, replicates=pairs, seed=1)
    on_the_ode = osim.scenarios(model, POLICIES, "ode", population=COUNTY).cost_per_death_averted
    found = result.cost_per_death_averted
    table = found[["deaths_averted", "extra_cost", "value", "low", "high"]].assign(ODE=on_the_ode["value"])
    experiment.table("care", table.rename(columns={"value": "cost_per_death"}).round(1).reset_index(), digits=7)

    title = f"spahr-care: three policies in a county of {COUNTY:,}, with placeholder costs"
    over_time, plane = experiment.figure("care", title, 2)
    for policy, colour in zip(POLICIES, experiment.palette, strict=False):
        averted = result.averted(policy, "overdose_deaths")
        over_time.plot(result.baseline.years, averted.mean(axis=0), color=colour, linewidth=2, label=policy)
        extra_cost = -result.averted(policy, "cost")[:, -1] / 1e6
        plane.plot(averted[:100, -1], extra_cost[:100], ".", color=colour, alpha=0.3)
        plane.plot(averted[:, -1].mean(), extra_cost.mean(), "o", color=colour, markeredgecolor="black", markersize=9)
    over_time.set(xlabel="Year", ylabel="Overdose deaths averted so far", title="Mean of the runs")
    over_time.legend(frameon=False, fontsize=9)
    plane.axvline(0, color="black", linewidth=0.8)
    plane.set(xlabel="Overdose deaths averted", ylabel="Extra cost (million dollars)", ylim=(0, None))
    plane.set_title("Single counties, and their means")

    # Kits cost the same in every run, so their discounted total has a closed form.
    only_kits = {key: 0 for key in model.constants if key.startswith("cost_") and key != "cost_kit"}
    spent = osim.simulate(model.with_parameters(only_kits, kits=1_000), population=COUNTY).output("cost")[0, -1]
    formula = 1_000 * model.constants["cost_kit"] * (1 - np.exp(-0.03 * model.until)) / 0.03
    experiment.check("discounted cost of the kits", round(formula, 2), spent, 0.01, source="formula")

    together = found.loc["all three"]
    apart = on_the_ode["deaths_averted"].drop("all three").sum()
    experiment.finding(
        f"Together the three policies avert {together['deaths_averted']:.0f} overdose deaths in ten years, at "
        f"{together['value']:,.0f} placeholder dollars each (95% interval {together['low']:,.0f} to "
        f"{together['high']:,.0f}).",
        f"On the ODE they avert {on_the_ode.loc['all three', 'deaths_averted']:.1f}, and their separate effects add up "
        f"to {apart:.1f}, since the policies reach some of the same people.",
    )


if __name__ == "__main__":
    osim.Experiment.main(run)
