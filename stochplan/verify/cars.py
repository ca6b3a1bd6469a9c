"""The verifier of the cars: their sessions, replayed one by one on the plan's chargers."""

from dataclasses import replace

from stochplan.assess.assessment import Assessment
from stochplan.findings import Topic
from stochplan.solve.backends.workers import Workers
from stochplan.verify.verdict import Check


def check_cars(assessment: Assessment, workers: Workers) -> Check:
    """Fails if more cars find no charger than the case allows, and then asks for enough chargers."""
    adjustments, found = assessment.model.declared.adjustments, assessment.inspections
    known = adjustments.least_chargers
    wanted = {key: max(count, known.get(key, 0)) for each in found for key, count in each.least_chargers.items()}
    holds = not any(warning.topic == Topic.BROKEN_LIMIT for each in found for warning in each.warnings)
    return Check(assessment, holds, replace(adjustments, least_chargers=known | wanted) if wanted else None)
