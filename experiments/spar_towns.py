"""How long is a small town free of addiction, before a city brings it back?

In `spar-towns`, addiction spreads only through contacts, and a town has 1% of its contacts in the city. The ODE gives
every place the same share of cases for ever.
"""

import numpy as np

import opioidsim as osim

SETTLED = 50  # the years that pass before anything is measured
TRAVELS = (0.0, 0.01, 0.05)


def cases(run: osim.Run, place: str) -> np.ndarray:
    """Count the people of one place who have an addiction, in treatment or not."""
    return run[f"A[{place}]"] + run[f"R[{place}]"]


def returns_against_theory(model: osim.Model, run: osim.Run, town: str) -> tuple[float, float]:
    """Count the steps in which a free town got a new case, and how many such steps the rate of imports predicts."""
    was_free = cases(run, town)[:, :-1] == 0
    got_a_case = np.diff(run.flow(f"black_market[{town}]")) > 0
    city_share = run["A[city]"] / sum(run[f"{compartment}[city]"] for compartment in run.compartments)
    imports = model.constants["beta_A"] * model.constants["travel"] * city_share * run[f"S[{town}]"]
    chances = 1 - np.exp(-imports[:, :-1] * np.diff(run.times))
    return float(got_a_case[was_free].sum()), float(chances[was_free].sum())


def run(experiment: osim.Experiment) -> None:
    model = osim.load("spar-towns")
    assert isinstance(model, osim.Model)  # and not a model from SBML, which has no groups
    sizes = {place: round(share * model.population) for place, share in model.groups["place"].items()}
    towns = [place for place in sizes if place != "city"]
    paths, free = experiment.figure("towns", "spar-towns: addiction dies out in small towns, and comes back", 2)
    rows = []
    for travel, colour in zip(TRAVELS, experiment.palette[3:], strict=False):
        linked = model.with_parameters(travel=travel)
        runs = osim.simulate(linked, "ssa", replicates=40 if experiment.quick else 400, points=401, seed=1)
        settled = runs.times >= SETTLED
        shares = np.array([(cases(runs, town)[:, settled] == 0).mean(axis=1) for town in towns])
        means, errors = shares.mean(axis=1), shares.std(axis=1, ddof=1) / np.sqrt(runs.replicates)
        people = [sizes[town] for town in towns]
        free.errorbar(people, 100 * means, 196 * errors, fmt="o-", color=colour, label=f"travel = {travel:.0%}")
        for town, mean, error in zip(towns, means, errors, strict=True):
            seen, predicted = returns_against_theory(linked, runs, town)
            rows.append(
                {"travel": travel, "town": town, "people": sizes[town], "time free": mean, "se": error}
                | {"returns": seen, "predicted": predicted}
            )
        if travel == model.constants["travel"]:
            for place, line in zip(("city", "Carlow", "Elmley"), experiment.palette, strict=False):
                label = f"{place} ({sizes[place]:,})"
                paths.plot(runs.times, 100 * cases(runs, place)[0] / sizes[place], color=line, lw=1.2, label=label)
    ode = osim.simulate(model)
    paths.plot(ode.times, 100 * cases(ode, "city")[0] / sizes["city"], "k--", label="ODE, any place")
    paths.set(xlabel="Time (years)", ylabel="People with addiction (%)", title="One run", xlim=(0, model.until))
    paths.set_ylim(0, 1.3 * paths.get_ylim()[1])
    paths.legend(frameon=False, ncols=2, fontsize=9, loc="upper center")
    free.set(xscale="log", xlabel="People in the town", ylabel="Time with no cases (%)", ylim=(0, 105))
    free.set_title(f"Years {SETTLED} to {model.until:g}, with 95% intervals")
    free.legend(frameon=False, fontsize=9)

    table = experiment.table("towns", rows)
    linked_towns = table[table["travel"] == model.constants["travel"]].set_index("people")
    seen, predicted = linked_towns["returns"].sum(), linked_towns["predicted"].sum()
    experiment.check("returns to a free town", round(predicted), seen, round(4 * predicted**0.5), source="formula")
    smallest, largest = linked_towns["time free"].loc[[100, 2_000]]
    alone = table[table["travel"] == 0].set_index("people")["time free"]
    experiment.finding(
        f"With 1% of its contacts in the city, a town of 100 has no cases {smallest:.0%} of the time, and a town of "
        f"2,000 has none {largest:.1%} of the time. In the ODE, every town always has some.",
        f"With no such contacts nothing brings addiction back, and those shares are {alone[100]:.0%} and "
        f"{alone[2_000]:.0%}.",
    )


if __name__ == "__main__":
    osim.Experiment.main(run)
