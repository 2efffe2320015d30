"""Gather the findings of a comparison, and say in sentences what they mean and what would settle any doubt."""

import math
from collections.abc import Iterator, Mapping, Sequence

from opioidsim.core.results.run import Run
from opioidsim.harness.simulate import simulate

from .equivalence_tests import AGREE, CONFIDENCE, DIFFER, INCONCLUSIVE, overall
from .findings import Rung, distribution_finding, mean_finding, spread_finding
from .plan import Plan
from .result import CHECKS, Comparison, Finding
from .sample_size import REPLICATES

# By check and engine, the runs at each population, smallest first. The list is empty if the budget allowed none.
Runs = dict[tuple[str, str], list[Run]]

_OVER_BUDGET = "the budget does not cover these runs"


def conclude(plan: Plan, runs: Runs, *, seed: int, budget: float, needed: float) -> Comparison:
    """Turn the runs into a `Comparison`. `needed` is the budget that the whole plan would have taken."""
    findings: list[Finding] = []
    ladder_rows: list[tuple[object, ...]] = []
    notes = list(plan.notes)
    ladder_check = "path" if plan.laddered is plan.path else "equilibrium"
    samples = _runs_of("distribution", runs)
    for engine in plan.engines:
        findings += _mean_findings(plan, runs, engine)
        ladder = [Rung.of(run, plan.laddered) for run in runs[ladder_check, engine]]
        for rung in ladder:
            ladder_rows += rung.rows(engine, plan.laddered, plan.level)
        notes += _notes_on_lost_runs(engine, ladder)
        if plan.fixed_population is None and ladder:
            findings.append(spread_finding(engine, ladder, plan.laddered, plan.level))
        elif plan.fixed_population is None:
            findings.append(Finding("spread", engine, 0, 0, reason=_OVER_BUDGET))
        if engine != plan.standard and engine in samples and plan.standard in samples:
            findings.append(distribution_finding(samples[engine], samples[plan.standard], plan.path, plan.level))
        elif engine != plan.standard:
            findings.append(Finding("distribution", engine, 0, 0, reason=_OVER_BUDGET))
    findings.sort(key=lambda finding: list(CHECKS).index(finding.check))

    features = {
        name: plan.model_of(name).agent_features for name, engine in plan.engines.items() if engine.needs_people
    }
    reasons = [*_explain(findings, plan, features), *_advice(plan, findings, budget, needed)]
    notes += _notes_on_features(plan, features, reasons)
    if not any(engine.compared_by_default for engine in plan.engines.values()):
        notes.append("The size of the noise is not checked, only how it falls with N. To check it, compare ssa too.")
    return Comparison(
        model=plan.model,
        seed=seed,
        tolerances=plan.tolerances,
        findings=tuple(findings),
        reasons=tuple(reasons),
        notes=tuple(notes),
        equilibrium=plan.rest.equilibrium if plan.rest else None,
        rungs=tuple(ladder_rows),
        paths={"ode": simulate(plan.model, until=plan.until), **_runs_of("picture", runs)},
        samples=samples,
        ladder_of_paths=plan.laddered is plan.path,
    )


def _runs_of(wanted: str, runs: Runs) -> dict[str, Run]:
    """Each engine's run for a check that has only one population."""
    return {engine: made[0] for (check, engine), made in runs.items() if check == wanted and made}


def _mean_findings(plan: Plan, runs: Runs, engine: str) -> Iterator[Finding]:
    """Compare an engine's mean with the ODE, along the path and in the long run, at the largest population."""
    for check, target in (("path", plan.path), ("equilibrium", plan.rest)):
        if target is None and plan.too_large:
            continue
        if target is None:
            yield Finding(check, engine, 0, 0, reason=plan.obstacle)
        elif not runs[check, engine]:
            yield Finding(check, engine, 0, 0, reason=_OVER_BUDGET)
        else:
            top = Rung.of(runs[check, engine][-1], target)
            yield mean_finding(check, engine, top, target, plan.tolerances[engine], plan.level)


def _notes_on_lost_runs(engine: str, ladder: Sequence[Rung]) -> Iterator[str]:
    losses = [f"{rung.lost:.0%} at N = {rung.population:,}" for rung in ladder if rung.lost]
    if losses:
        gone = " and ".join(dict.fromkeys(compartment for rung in ladder for compartment in rung.gone))
        yield f"With {engine}, {gone} died out in some runs: {', '.join(losses)}. Only the survivors are compared."


def _notes_on_features(plan: Plan, features: Mapping[str, list[str]], reasons: Sequence[str]) -> Iterator[str]:
    """Remind the reader of whatever the agents see and the ODE does not."""
    seen = list(dict.fromkeys(feature for listed in features.values() for feature in listed))
    if seen and not any("only agents see" in reason for reason in reasons):
        yield f"Only agents see: {'; '.join(seen)}."
    if seen and plan.rest:
        yield (
            f"The long run is t = {plan.rest.times[0]:.4g} to {plan.rest.times[-1]:.4g}, which is long for the ODE. "
            "Agents with features of their own may take longer to settle."
        )


def _explain(findings: Sequence[Finding], plan: Plan, features: Mapping[str, list[str]]) -> Iterator[str]:
    """Give a sentence for each engine that differs, and then one for each cause of doubt."""
    doubts: dict[str, list[str]] = {}
    for engine in dict.fromkeys(finding.engine for finding in findings):
        differences = []
        for finding in findings:
            if finding.engine == engine and finding.verdict == DIFFER:
                differences.append(_difference(finding, plan))
            elif finding.engine == engine and finding.verdict == INCONCLUSIVE:
                reason = finding.reason or "the interval reaches both inside and outside the tolerance"
                doubts.setdefault(reason, []).append(f"{engine} {finding.check}")
        if differences:
            yield f"With {engine}, {'; '.join(differences)}."
            if features.get(engine):
                yield f"A gap is to be expected, since only agents see: {'; '.join(features[engine])}."
    for reason, checks in doubts.items():
        yield f"Not settled for {', '.join(checks)}: {reason}."


def _difference(finding: Finding, plan: Plan) -> str:
    """Put the worst gap of a finding into words."""
    worst = finding.worst
    assert worst is not None
    if finding.check == "spread":
        return f"spread falls as N^{worst.value:.2f}, not N^-0.5"
    if finding.check == "distribution":
        return (
            f"at N = {finding.population:,} the distribution of {worst.compartment} is {worst.gap:.2f} from that "
            f"of {plan.standard}"
        )
    when = f"at {plan.model.time_text(worst.time)}" if finding.check == "path" else "in the long run"
    return f"{worst.compartment} {when} is {abs(worst.gap):.1%} {'above' if worst.gap > 0 else 'below'} the ODE"


def _advice(plan: Plan, findings: Sequence[Finding], budget: float, needed: float) -> list[str]:
    """Say what work would settle the open checks, or that everything agrees."""
    if overall(finding.verdict for finding in findings) == AGREE:
        return [f"Every interval lies within its tolerance, with {CONFIDENCE:.0%} confidence for all at once."]
    unsettled = [finding for finding in findings if finding.verdict == INCONCLUSIVE]
    if plan.obstacle:  # no number of runs can check an equilibrium that does not exist
        unsettled = [finding for finding in unsettled if finding.reason != plan.obstacle]
    if not unsettled:
        return []
    if needed > budget:
        rounded_up = float(f"{needed * 1.06:.2g}")  # two figures can round down by 5%
        return [
            f"The full plan needs a budget of {rounded_up:,.0f} (--budget), not {budget:g}. "
            "A wider --tolerance needs less."
        ]
    too_few_replicates = plan.replicates is not None and plan.replicates < REPLICATES
    too_few_people = plan.population is not None and any(finding.reason for finding in unsettled)
    if too_few_replicates or too_few_people:
        return ["Leave --replicates and --population out, and the harness sizes the runs that settle it."]
    if not any(finding.gaps for finding in unsettled):  # there is no interval that more runs would narrow
        return []
    factor = max(2.0, *map(_times_more_runs, unsettled))
    replicates = math.ceil(factor * (plan.replicates or REPLICATES))
    return [
        f"About {factor:.0f} times the runs should settle it: "
        f"--replicates {replicates} --budget {max(budget, needed * factor * 1.1):.0f}."
    ]


def _times_more_runs(finding: Finding) -> float:
    """How many times the runs would settle a finding, if its gaps stayed as they are.

    An interval narrows as the square root of the runs, and has to fit between the gap and the tolerance. The answer
    is doubled, because the gap itself will move.
    """
    factors = []
    for gap in finding.gaps:
        if gap.verdict != AGREE and gap.high < math.inf:
            space = max(abs(gap.tolerance - abs(gap.gap)), gap.tolerance / 10)
            factors.append(2 * ((gap.high - gap.gap) / space) ** 2)
    return max(factors, default=1.0)
