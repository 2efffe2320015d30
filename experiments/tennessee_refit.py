"""Phillips et al.: refit both forms of SPAHR to Tennessee from random starts, and choose between them by AICc."""

import warnings
from typing import Any

import numpy as np

import opioidsim as osim

OBSERVE = {f"people[series={name}]": f"any({name[0]})" for name in ("P yearly", "A yearly", "H yearly", "P quarterly")}
STARTS = {"P": (1e-4, 0.5), "A": (1e-5, 0.1), "H": (1e-5, 0.1), "R": (1e-5, 0.1)}
# The objective and the sum of squares as computed from the rounded parameters; then as published, with the AICc.
FIGURES = {
    "spahr-linear": (0.16101, 8.0754e-4, 0.1609, 8.0617e-4, -323.16),
    "spahr": (0.12785, 1.2926e-4, 0.1279, 1.2961e-4, -382.09),
}
ROUNDING = 0.005 + 37 * 5e-9 / 1.2961e-4  # of the printed AICc, and of the sum of squares that goes into it


def aicc(squares: float, k: int) -> float:
    return 37 * np.log(squares / 37) + 2 * k + 2 * k * (k + 1) / (37 - k - 1)


def run(study: osim.Study) -> None:
    warnings.simplefilter("ignore", osim.OpioidsimWarning)  # the table has what they would say
    fits, options = {}, dict[str, Any](loss="relative", intervals=None, seed=1)
    for name, (objective, squares, best, their_squares, their_aicc) in FIGURES.items():
        model = osim.load(name)
        scored = osim.fit(model, "tennessee", OBSERVE, **options)
        study.check(f"{name}: objective, as it is", objective, scored.objective, 5e-6, source="computed")
        study.check(f"{name}: sum of squares, as it is", squares, scored.sum_of_squares, 5e-9, source="computed")

        rates = [key for key in model.ranges if not key.startswith("mu")]
        free = dict.fromkeys(rates) | STARTS
        fits[name] = own = osim.fit(
            model, "tennessee", OBSERVE, free, starts=4 if study.quick else 32, guess=False, **options
        )
        study.check(f"{name}: objective of the refit, at most", best, own.objective, 0, at_most=True)
        study.check(
            f"{name}: AICc", their_aicc, aicc(their_squares, len(free) + 1), ROUNDING, known="they count one more input"
        )
        study.check(f"{name}: AICc, with one more input", their_aicc, aicc(their_squares, len(free) + 2), ROUNDING)
        study.add(name, own.plot())
        published = [model.constants[key] for key in rates] + [
            osim.simulate(model, population=1)[key][0, 0] for key in STARTS
        ]
        table = own.parameters[["value", "identified", "on_bound"]].assign(published=published)
        study.table(name, table.reset_index())
        (study.folder / f"{name}.toml").write_text(osim.to_toml(own.model), encoding="utf-8")

    ranks = study.table("aicc", osim.rank_fits(fits).reset_index()).set_index("fit")
    study.check("Akaike weight of the piecewise form", 1, ranks["weight"]["spahr"], 0.01)
    vague = (~fits["spahr"].parameters["identified"]).sum()
    study.finding(
        f"The refits reach {fits['spahr-linear'].objective:.4f} (linear) and {fits['spahr'].objective:.4f} "
        "(piecewise), "
        f"and AICc prefers {ranks.index[0]} by an evidence ratio of {ranks['evidence_ratio'].iloc[1]:.0e}.",
        f"Yet the 37 observations cannot identify {vague} of that form's {len(fits['spahr'].parameters)} free values.",
    )


if __name__ == "__main__":
    osim.Study.main(run)
