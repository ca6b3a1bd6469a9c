"""Solving in rounds, until the model that chose a plan agrees with what that plan costs in AC.

Each round solves a model and settles its plan. The margins of that plan then go into the next round's model. A
tighter model keeps the cuts and the bound, and a looser one starts again. So a case with grid remedies starts from
the room that its grid has without them, which errs on the loose side, and tightens from there.
"""

import contextlib
import logging
import math
from dataclasses import replace

import numpy as np

from scenario_gen.words import counted
from stochplan.assess.assessment import Assessment
from stochplan.assess.diagnosis import PENALTIES
from stochplan.assess.margins import (
    NOTABLE_SHARE,
    Margins,
    room_behind_plants,
    room_behind_remedies,
    room_with_each_changer,
    room_with_nothing_built,
)
from stochplan.assess.plans import REMEDIES, plan_solution, plan_table
from stochplan.assess.shortfall import breaks_limits
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.model.assemble import Model, build_model
from stochplan.model.declarations import Adjustments
from stochplan.run.outcome import Outcome
from stochplan.run.phases import Run
from stochplan.run.results import save_plan
from stochplan.run.resume import Checkpointer
from stochplan.run.settling import Settled, check, settle_solved
from stochplan.run.solving import UNCLOSED, solve_model
from stochplan.solve.backends.highs import SolverFailure
from stochplan.solve.backends.stop import Stop, Stopped
from stochplan.solve.backends.workers import Workers
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.search import Candidate, Search
from stochplan.solve.settings import Settings
from stochplan.solve.state import State, relative_gap

log = logging.getLogger("stochplan")

PENALTY_STEP, MOST_PENALTY_FACTOR = 30.0, 900.0
# For each of `ac.rounds`: one to tighten, one to give room, and one to take some of that back.
SOLVES_PER_AC_ROUND = 3
# With margins, a plan's settled cost differs a little from that in the model which chose it.
GAP_SHARE_WITH_MARGINS = 0.98
# Room that saves less than this share of the gap is not worth starting again.
NOTABLE_GAP_SHARE = 0.25
MORE_CHARGERS = (
    "Replayed one by one, the cars needed more chargers than estimated to keep ev.max_lost_share. "
    "The bound is for the plans that have those."
)
UNCORRECTED = "The cost and the bound are not yet corrected by AC for this plan, so `evaluate` may give another cost."


def with_first_room(model: Model, workers: Workers) -> Model:
    """The model to start from. It has the room that AC shows with nothing built, if it offers grid remedies."""
    declared = model.declared
    offers_remedies = any(each.asset in REMEDIES for each in declared.decisions)
    if not (offers_remedies and declared.case.ac.check and declared.case.ac.rounds) or model.program.blocks:
        return model
    try:
        least = cheapest(model.program.first, workers.stop, gap=0.5)
        room = room_with_nothing_built(model, least, workers) | room_with_each_changer(model, least, workers)
    except (NoFeasiblePlan, Stopped, SolverFailure):  # the solve says what is wrong
        return model
    return build_model(declared.inputs, Adjustments(room)) if room else model


def plan_in_rounds(run: Run, model: Model, settings: Settings, state: State, ac_round: int) -> Outcome:
    """A run that can get no further is solved if it misses only an investment gap that nobody asked for."""
    outcome = _rounds(run, model, settings, state, ac_round)
    is_unclosed = UNCLOSED in outcome.notes and not run.workers.stop.reason and outcome.assessment is not None
    is_default = model.declared.case.solve.investment_gap is None and settings.investment_gap is not None
    if (
        is_unclosed
        and is_default
        and _is_closed(outcome, replace(settings, investment_gap=None))
        and _is_sound(outcome)
    ):
        outcome.status, outcome.notes = "solved", [note for note in outcome.notes if note != UNCLOSED]
        model.declared.inputs.warn(
            f"The gap is met, but would not close to {settings.investment_gap:.0%} of the investment. "
            "A plan that builds something else may be cheaper by up to the gap in money."
        )
    return outcome


def _rounds(run: Run, model: Model, settings: Settings, state: State, ac_round: int) -> Outcome:
    best, has_looked_for_room, folds = None, ac_round > 0, set[frozenset[int]]()
    known: dict[str, Settled] = {}
    while True:
        adjustments = model.declared.adjustments
        checkpointer = Checkpointer(run.files, model, state, ac_round)
        checkpointer.save()
        with run.phase("solve"):
            own = settings.tightened(GAP_SHARE_WITH_MARGINS if adjustments.margins else 1.0)
            search = Search(model.program, run.workers, own, state, checkpointer.save_if_due)
            solved = solve_model(model, search)
        checkpointer.save()
        if solved.assessment is None:
            return best or solved
        save_plan(run, solved)
        try:
            settled = _settle(run, solved, search.is_conic, known)
            outcome = _as_settled(solved, settled.assessment, settings)
            room = {} if has_looked_for_room else _hidden_room(solved, settled, run.workers)
        except Stopped:
            return best or _unsettled(run, solved)
        best, has_looked_for_room = outcome if _is_sound(outcome) else best, True
        margins, is_looser = dict(adjustments.margins), False
        if ac_round < SOLVES_PER_AC_ROUND * model.declared.case.ac.rounds:
            margins, is_looser = _next_margins(solved, outcome, settled, room)
        factor = adjustments.penalty_factor if is_looser else _next_penalty_factor(solved, outcome)
        following = replace(adjustments, margins=margins, penalty_factor=factor)
        following = _with_enough_chargers(model, following, settled.assessment, run.workers.stop)
        outcome.notes += [MORE_CHARGERS] * bool(adjustments.least_chargers)
        # On a fixed set of scenarios, the settled year says nothing of the gap.
        if following != adjustments or outcome.status != "solved" or outcome.solved is not settled.assessment.year:
            following = replace(following, unfolded=following.unfolded | settled.unfolded)
        folds.add(adjustments.unfolded)
        # Two folds differ a little in their losses, so a fine gap closes only on the one that costs the plan.
        if following == adjustments and UNCLOSED in outcome.notes and settled.unfolded not in folds:
            following = replace(following, unfolded=settled.unfolded)
        if following == adjustments or run.workers.stop.reason:
            if following != adjustments and (is_looser or best is not outcome):
                outcome.status = "stopped"
                outcome.notes.append("No time was left to solve again with what checking the plan had shown.")
            return outcome if best in (None, outcome) else _stopped(best, outcome, settings)
        log.info(f"Solving again, with {_describe_change(adjustments, following)}")
        ac_round += following.margins != adjustments.margins
        # A tighter model costs no less, so the cuts and the bound still hold. The best plan's cost does not.
        state.best_cost = math.inf
        with run.phase("prepare"):
            before, model = model, build_model(model.declared.inputs, following)
        is_refolded = _kept_buses(before) != _kept_buses(model)
        if is_looser or is_refolded:
            state.forget_bounds()
        if following.least_chargers != adjustments.least_chargers:
            state.best_plan = None
        elif is_refolded:  # other bounds on the flows may leave other options
            state.best_plan = _carried_over(before, model, solved.plan, run.workers.stop)


def _with_enough_chargers(model: Model, adjustments: Adjustments, assessment: Assessment, stop: Stop) -> Adjustments:
    """With the chargers that the replay asks for, if the case allows them."""
    known = adjustments.least_chargers
    wanted = {
        key: max(count, known.get(key, 0)) for each in assessment.findings for key, count in each.least_chargers.items()
    }
    if wanted:
        with contextlib.suppress(NoFeasiblePlan, Stopped):
            more = replace(adjustments, least_chargers=known | wanted)
            cheapest(build_model(model.declared.inputs, more).program.first, stop, gap=0.5)
            return more
    return adjustments


def _kept_buses(model: Model) -> list[int] | None:
    return model.declared.folding.fold.kept.tolist() if model.declared.folding else None


def _carried_over(before: Model, model: Model, plan: np.ndarray, stop: Stop) -> np.ndarray | None:
    with contextlib.suppress(InputError, Stopped):
        return plan_solution(model, plan_table(before, plan), stop)
    return None


def _settle(run: Run, solved: Outcome, is_conic: bool, known: dict[str, Settled]) -> Settled:
    """`known` holds the last plan that was settled, since a round often ends on that again."""
    model, assessment = solved.model, solved.assessment
    assert assessment
    if model.program.blocks or is_conic:  # another pass would have to find schedules again, or lose the true cones
        correction = check(run, assessment)
        return Settled(assessment, {**model.declared.adjustments.margins, **correction.tighter, **correction.looser})
    plan = plan_table(model, solved.plan)
    if (key := plan.to_csv()) not in known:
        known.clear()
        known[key] = settle_solved(run, assessment, plan)
    return known[key]


def _as_settled(solved: Outcome, assessment: Assessment, settings: Settings) -> Outcome:
    """The outcome with the settled cost in place of the solve's own."""
    assert solved.assessment and solved.solved
    is_year = solved.solved is solved.assessment.year
    outcome = replace(solved, assessment=assessment, notes=list(solved.notes))
    if assessment is not solved.assessment and is_year:
        outcome.model, outcome.plan, outcome.solved = assessment.model, assessment.year.plan, assessment.year
    assert outcome.solved
    if outcome.lower_bound is None:
        return outcome
    # What settling saved on this plan, it may save on the best one too.
    saved = max(solved.solved.cost - outcome.solved.cost, 0.0) * (solved.status != "infeasible")
    outcome.lower_bound = min(outcome.lower_bound - saved, outcome.solved.cost)
    if solved.status == "stopped" and UNCLOSED not in solved.notes:
        return outcome
    outcome.notes = [note for note in outcome.notes if note != UNCLOSED]
    if solved.status == "infeasible" and breaks_limits(outcome.model, outcome.solved.operated):
        return outcome
    is_broken = is_year and _is_broken(assessment)
    outcome.status = "solved" if _is_closed(outcome, settings) and not is_broken else "stopped"
    outcome.notes += [UNCLOSED] * (outcome.status == "stopped")
    return outcome


def _is_closed(outcome: Outcome, settings: Settings) -> bool:
    assert outcome.solved
    cost, investment = outcome.solved.cost, outcome.model.program.first.investment(outcome.plan)
    bound = -math.inf if outcome.lower_bound is None else outcome.lower_bound
    return relative_gap(cost, bound) <= settings.target_gap(cost, investment)


def _is_sound(outcome: Outcome) -> bool:
    """Whether the plan keeps its limits, in the model and in AC."""
    assessment = outcome.assessment
    assert assessment
    in_violation = assessment.ac and assessment.ac.summary["hours_in_violation"]
    return not (in_violation or _is_broken(assessment))


def _hidden_room(solved: Outcome, settled: Settled, workers: Workers) -> Margins:
    model = solved.model
    if settled.assessment.ac and model.declared.case.ac.rounds and not model.program.blocks:
        with contextlib.suppress(SolverFailure):
            arguments = (model, solved.plan, settled.assessment, workers)
            return room_behind_plants(*arguments) | room_behind_remedies(*arguments)
    return {}


def _next_margins(solved: Outcome, outcome: Outcome, settled: Settled, room: Margins) -> tuple[Margins, bool]:
    """Those of the next round, and whether they loosen the model. The present ones mean that none is needed."""
    assert solved.assessment
    now, assessment = dict(solved.model.declared.adjustments.margins), settled.assessment
    own, cost = assessment.model.declared.adjustments.margins, assessment.year.cost
    looser = {limit: new for limit, new in settled.margins.items() if new < now.get(limit, 0.0)}
    notable = max(NOTABLE_SHARE, NOTABLE_GAP_SHARE * solved.model.declared.case.solve.gap) * abs(cost)
    was_held_back = assessment is solved.assessment or cost < solved.assessment.year.cost - notable
    is_mended = solved.status == "infeasible" and not _is_broken(assessment)
    if room or (looser and (was_held_back or is_mended)):
        return now | settled.margins | room, True
    # On a fixed set of scenarios, the settled year says nothing of the gap.
    agrees = own == settled.margins and (outcome.solved is assessment.year or own == now)
    if solved.status == "infeasible" or (outcome.status == "solved" and agrees):
        return now, False
    tighter = now | {limit: new for limit, new in settled.margins.items() if limit not in looser}
    if tighter == now and outcome.status != "solved":  # it counted on room that this plan is not given
        tighter = {limit: each for limit, each in now.items() if each > 0 or limit in settled.margins}
    return tighter, False


def _next_penalty_factor(solved: Outcome, outcome: Outcome) -> float:
    """Raised if a plan may break a limit only because that is cheaper than building what would meet it."""
    assert solved.solved and outcome.solved
    first, factor = solved.model.program.first, solved.model.declared.adjustments.penalty_factor
    if solved.status == "infeasible":
        is_too_low = _penalty(solved.solved) <= first.cost_of_everything
    else:  # the next model would let this plan pass, at a penalty below the price of a single remedy
        is_too_low = 0 < factor * _penalty(outcome.solved) <= np.abs(first.cost[1:]).max(initial=0.0)
    return min(factor * PENALTY_STEP, MOST_PENALTY_FACTOR) if is_too_low and outcome.status != "solved" else factor


def _penalty(candidate: Candidate) -> float:
    return sum(candidate.operated.parts.get(name, 0.0) for name in PENALTIES)


def _is_broken(assessment: Assessment) -> bool:
    return breaks_limits(assessment.model, assessment.year.operated)


def _describe_change(before: Adjustments, after: Adjustments) -> str:
    changed = sum(before.margins.get(limit) != after.margins.get(limit) for limit in {*before.margins, *after.margins})
    parts = [f"{counted(changed, 'limit')} corrected by AC"] * bool(changed)
    parts += ["the grid unfolded where the plan needs it"] * (after.unfolded != before.unfolded)
    parts += ["the chargers that the replay needs"] * (after.least_chargers != before.least_chargers)
    return " and ".join(parts + ["a higher price on breaking a limit"] * (after.penalty_factor > before.penalty_factor))


def _stopped(best: Outcome, last: Outcome, settings: Settings) -> Outcome:
    """An earlier round's plan, since the last one's breaks a limit. Only the lower of their bounds holds."""
    assert best.solved
    bounds = [each.lower_bound for each in (best, last)]
    best.lower_bound = None if None in bounds else min(bound for bound in bounds if bound is not None)
    if best.status == "solved" and not _is_closed(best, settings):
        best.status = "stopped"
        best.notes.append("Cheaper plans broke limits in AC, and no round was left to mend them. Raise ac.rounds.")
    return best


def _unsettled(run: Run, solved: Outcome) -> Outcome:
    """What can still be said of a plan when the time has ended: its AC check, in the model that chose it."""
    assert solved.assessment
    solved.status, stop, ac = "stopped", run.workers.stop, solved.model.declared.case.ac
    if not any(note.startswith("Stopped by") for note in solved.notes):
        solved.notes.append(f"Stopped by {stop.reason}. --resume continues.")
    solved.notes += [UNCORRECTED] * bool(ac.check and ac.rounds)
    stop.grace()
    try:
        if ac.check and solved.assessment.ac is None:
            with run.phase("ac"):
                solved.assessment.check_ac(run.workers)
    except Stopped:
        solved.notes.append("No time was left for the AC check.")
    finally:
        stop.grace(0.0)
    return solved
