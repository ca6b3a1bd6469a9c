"""The verifier of the power flow: every hour in AC at whole steps, mended where it fails, and costed as it is."""

from dataclasses import replace

import numpy as np

from stochplan.assess.ac.check import AcCheck, check_ac
from stochplan.assess.assessment import Assessment
from stochplan.assess.plans.purchases import notable_money
from stochplan.assess.shortfalls.shortfall import breaks_limits, violation_cost
from stochplan.findings import Finding, Severity, Topic
from stochplan.model.components.assets.storage import in_both_directions
from stochplan.parallel.workers import Workers
from stochplan.verify.costing import energy_cost_error, tangent_error, truly_costed
from stochplan.verify.exact import exact_twin, most_regretted
from stochplan.verify.repair.dispatch import repair
from stochplan.verify.targets import is_short, target_money
from stochplan.verify.verdict import Check

# Once the model's error is the first share of the target gap, tangents are added until they miss the second.
NOTABLE_SHARE, AIMED_SHARE = 0.6, 0.2
MOST_FINENESS = 8
# Whole steps are searched where the first repair has cost this share of the target gap.
REGRETTED_SHARE = 0.1
# So many samples that the model itself cannot keep within the limits are tried, before the others are given up.
FIRST_HOPELESS = 24
LEAST_NOTABLE_SHARE = 0.005


def check_losses(assessment: Assessment, workers: Workers) -> Check:
    """Replays the dispatch in AC, and asks for more tangents if the losses that the model misses are notable."""
    declared = assessment.model.declared
    if not declared.case.ac.check:
        return Check(assessment)
    assessment.ac = ac = _replayed(assessment, workers)
    error, target = ac.summary["energy_cost_error"], target_money(assessment)
    missed = min(tangent_error(declared), error)
    is_in_vain = error - missed > NOTABLE_SHARE * target and not is_short(assessment.model)
    if error <= NOTABLE_SHARE * target or missed <= AIMED_SHARE * target or is_in_vain:
        return Check(assessment)
    fineness = min(declared.fineness << int(np.ceil(np.log(missed / AIMED_SHARE / target) / np.log(4))), MOST_FINENESS)
    return Check(assessment, refined=replace(declared.adjustments, fineness=fineness))


def check_limits(assessment: Assessment, workers: Workers) -> Check:
    """Mends the samples that fail in AC, and gives the plan its true cost. It holds if none fails any more."""
    declared = assessment.model.declared
    ac = (assessment.ac or _replayed(assessment, workers)) if declared.case.ac.check else None
    margins = ac.missed if ac else {}
    if ac and declared.case.ac.rounds and not assessment.model.program.blocks:
        assessment, ac = _mended(assessment, ac, workers)
    costed = truly_costed(assessment, ac)
    if ac and not declared.is_optimistic:
        ac.findings.warnings += _missed_energy(costed, ac.summary["energy_cost_error"])
    fails = breaks_limits(costed.model, costed.year.operated) or (ac and _failing(costed, ac).any())
    strained = frozenset(limit.element for limit in margins if limit.kind == "current") & declared.roughly_rated
    refined = replace(declared.adjustments, strained_branches=strained) if strained else None
    return Check(costed, not fails, refined, margins)


def _replayed(assessment: Assessment, workers: Workers) -> AcCheck:
    declared, operation = assessment.model.declared, assessment.operation
    is_broken = np.repeat(
        violation_cost(assessment.model, assessment.year.operated.results) > 0, declared.operation.size, axis=1
    )
    ac = check_ac(declared, operation, is_broken, workers)
    ac.summary["energy_cost_error"] = energy_cost_error(declared, operation, ac)
    return ac


def _failing(assessment: Assessment, ac: AcCheck) -> np.ndarray:
    """Slices by samples."""
    operation = assessment.operation
    by_hour = (ac.extremes.penalty > 0) | in_both_directions(operation.records, operation.values)
    return np.asarray(by_hour.reshape(*assessment.year.operated.results.capped.shape, -1).any(axis=2))


def _mended(relaxed: Assessment, ac: AcCheck, workers: Workers) -> tuple[Assessment, AcCheck]:
    """First with the whole steps that lie nearest, and then, where that fails or is dear, with the best."""
    model, plan, before = relaxed.model, relaxed.year.plan, relaxed.year.operated.results
    if not (is_failing := _failing(relaxed, ac)).any():
        return relaxed, ac
    results = replace(before, parts=before.parts.copy(), capped=before.capped.copy())
    year = replace(relaxed.year, operated=replace(relaxed.year.operated, results=results))

    def mend(twin: tuple, is_wanted: np.ndarray) -> tuple[Assessment, AcCheck]:
        repair(twin[0], relaxed.operation, results, is_wanted, workers, twin[1])
        mended = Assessment(model, year)
        return mended, _replayed(mended, workers)

    modelled = violation_cost(model, before) * is_failing
    is_later = (modelled > 0) & (np.argsort(np.argsort(-modelled, axis=None)).reshape(modelled.shape) >= FIRST_HOPELESS)
    mended, ac = mend((model, plan), is_failing & ~is_later)
    if is_later.any() and not (_failing(mended, ac) & ~is_later).any():
        mended, ac = mend((model, plan), is_later)
    regret = (results.cost - before.cost).clip(0) * model.program.weights[:, None] / before.cost.shape[1]
    regret = np.where(_failing(mended, ac), np.where(modelled > 0, 0.0, np.inf), regret)
    is_wanted = most_regretted(model, regret)
    if regret[is_wanted].sum() > REGRETTED_SHARE * target_money(relaxed):
        mended, ac = mend(exact_twin(relaxed, workers, is_for_dispatch=True), is_wanted)
    return mended, ac


def _missed_energy(assessment: Assessment, error: float) -> list[Finding]:
    """For a linearised power flow, unless the error is within the target gaps or too small to matter."""
    case, cost = assessment.model.declared.case, assessment.year.cost
    investment = assessment.model.program.first.investment(assessment.year.plan)
    allowed = max(case.solve.gap, LEAST_NOTABLE_SHARE) * abs(cost)
    if investment > 0 and (investment_gap := case.solve.target_investment_gap) is not None:
        allowed = min(allowed, max(investment_gap * investment, notable_money(cost, investment)))
    if abs(error) <= max(allowed, 1.0):
        return []
    opening = "open the loops and " * bool(assessment.model.declared.feeders.ties)
    text = (
        f"The cost and the bound are those of the '{case.grid.power_flow}' model. With the losses of AC, this plan "
        f"costs {cost + error:,.0f} {case.currency}{' a year' * case.economics.annualised}, which is {abs(error):,.0f} "
        f'{"more" if error > 0 else "less"}. To plan with them, {opening}set grid.power_flow = "distflow".'
    )
    return [Finding(Topic.COST, Severity.NOTABLE, text)]
