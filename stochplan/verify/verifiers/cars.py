"""The verifier of the cars: their sessions, one by one, on the plan's chargers and within its smart load."""

from stochplan.assess.assessment import Assessment
from stochplan.findings import Topic
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.parallel.workers import Workers
from stochplan.verify.targets import is_notable
from stochplan.verify.verdict import Check


def check_cars(assessment: Assessment, workers: Workers) -> Check:
    """Fails if more cars find no charger than the case allows, and then asks for enough chargers.

    If the cars cannot follow the smart load, it gives the nearest one that they can.
    """
    found, declared, schedule = assessment.inspections, assessment.model.declared, None
    wanted = {key: count for each in found for key, count in each.least_chargers.items()}
    holds = not any(warning.topic == Topic.BROKEN_LIMIT for each in found for warning in each.warnings)
    worth = declared.horizon.probability * declared.horizon.yearly_worth[declared.horizon.period] * HOURS_PER_YEAR
    for each in found if declared.adjustments.cars.schedule is None else ():
        if each.schedule and each.unfollowed_kw is not None and declared.case.ev:
            at_worst = worth @ each.unfollowed_kw * declared.case.ev.unserved_cost_per_kwh
            schedule = each.schedule() if is_notable(at_worst, assessment) else None
    return Check(assessment, holds, least_chargers=wanted, schedule=schedule)
