"""The AC check as a step of a run, and the tighter model that it may call for."""

import logging
from dataclasses import replace

from stochplan.model.declarations import Adjustments
from stochplan.run.results import Outcome, Run, save_plan
from stochplan.solve.driver import GRACE_SECONDS
from stochplan.solve.stop import Stopped

log = logging.getLogger("stochplan")

MOST_MARGIN = 0.5


def check_and_tighten(run: Run, outcome: Outcome, ac_round: int) -> Adjustments | None:
    """Save the plan and replay it in AC. Returns a tighter model if one is called for."""
    declared, assessment, stop = outcome.model.declared, outcome.assessment, run.team.stop
    if assessment is None or not declared.case.ac.check:
        return None
    save_plan(run, outcome)
    stop.grace(GRACE_SECONDS)
    try:
        with run.phase("ac"):
            check = assessment.check_ac(stop)
    except Stopped:
        outcome.status = "stopped"
        outcome.notes.append("No time was left for the AC check.")
        return None
    finally:
        stop.grace(0.0)
    figures = check.summary
    log.info(
        f"AC check: {figures['hours_in_violation']} of {figures['hours']} hours in violation, "
        f"voltage error {figures['max_voltage_error_pu']:.5f} p.u."
    )
    if not check.excess or ac_round >= declared.case.ac.rounds or outcome.status == "infeasible":
        return None
    if stop.is_due:
        outcome.status = "stopped"
        outcome.notes.append("No time was left to tighten the model where AC breaks a limit.")
        return None
    log.info(f"Tightening {len(check.excess)} limits, and solving again")
    margins = dict(declared.adjustments.margins)
    for limit, excess in check.excess.items():
        margins[limit] = min(margins.get(limit, 0.0) + excess, MOST_MARGIN)
    return replace(declared.adjustments, margins=margins)
