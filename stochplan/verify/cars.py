"""The verifier of the cars: their sessions, one by one, on the plan's chargers and within its smart load."""

from dataclasses import replace

from stochplan.assess.assessment import Assessment
from stochplan.findings import Topic
from stochplan.solve.backends.workers import Workers
from stochplan.verify.verdict import Check

MOST_GROUP_FACTOR = 16


def check_cars(assessment: Assessment, workers: Workers) -> Check:
    """Fails if more cars find no charger than the case allows, or if they cannot follow the smart load.

    It then asks for enough chargers, or for more groups of sessions.
    """
    found, own = assessment.inspections, assessment.model.declared.adjustments
    wanted = {key: count for each in found for key, count in each.least_chargers.items()}
    holds = not any(warning.topic == Topic.BROKEN_LIMIT for each in found for warning in each.warnings)
    is_coarse = any(each.needs_more_groups for each in found) and own.group_factor < MOST_GROUP_FACTOR
    refined = replace(own, group_factor=2 * own.group_factor) if is_coarse else None
    return Check(assessment, holds, refined, least_chargers=wanted)
