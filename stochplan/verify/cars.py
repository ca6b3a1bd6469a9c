"""The verifier of the cars: their sessions, replayed one by one on the plan's chargers."""

import math
from dataclasses import replace

import numpy as np

from stochplan.assess.assessment import Assessment
from stochplan.findings import Topic
from stochplan.model.assets.stations import UNSERVED_EV
from stochplan.model.compile import cost_factor
from stochplan.model.tariff import IMPORT, Tariff
from stochplan.solve.backends.workers import Workers
from stochplan.verify.costing import with_more_cost
from stochplan.verify.verdict import Check

# Less than this is the rounding of the records.
LEAST_LOST_KWH = 0.05


def check_cars(assessment: Assessment, workers: Workers) -> Check:
    """Costs the cars that the model has not turned away, but that find no charger.

    Fails if more find none than the case allows, and then asks for enough chargers.
    """
    found = assessment.inspections
    wanted = {key: count for each in found for key, count in each.least_chargers.items()}
    holds = not any(warning.topic == Topic.BROKEN_LIMIT for each in found for warning in each.warnings)
    check = Check(assessment, holds, least_chargers=wanted, unavoidable=math.inf if wanted else 0.0)
    lost_kwh = np.sum([each.more_lost_kwh for each in found if each.more_lost_kwh is not None], axis=0)
    if not np.any(lost_kwh > LEAST_LOST_KWH):
        return check
    parts = _cost_of_losing(assessment, lost_kwh)
    return replace(
        check, assessment=with_more_cost(assessment, parts), unavoidable=check.unavoidable + sum(parts.values())
    )


def _cost_of_losing(assessment: Assessment, lost_kwh: np.ndarray) -> dict[str, np.ndarray]:
    """By part, for each slice and any of its samples. The energy is not bought, at the mean price of charging."""
    declared, served_kw = assessment.model.declared, assessment.operation.total("ev_kw").astype(float)
    assert declared.case.ev
    price = (served_kw * Tariff.of(declared).import_per_kwh).sum(axis=1) / served_kw.sum(axis=1).clip(1e-9)
    per_sample_kwh = lost_kwh / len(assessment.model.program.data)
    return {
        UNSERVED_EV: (per_sample_kwh * declared.case.ev.unserved_cost_per_kwh * cost_factor(declared, UNSERVED_EV))[
            :, None
        ],
        IMPORT: (-per_sample_kwh * price * declared.horizon.growth["energy"])[:, None],
    }
