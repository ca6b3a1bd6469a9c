"""The energy that AC loses and draws at the sources, against that which the model pays for."""

import numpy as np

from stochplan.assess.purchases import notable_money
from stochplan.model.builder import Builder
from stochplan.model.declarations import Operation
from stochplan.model.program import HOURS_PER_YEAR
from stochplan.model.supply import prices_per_kwh

LEAST_NOTABLE_SHARE = 0.005
CURES = {
    "lindistflow": 'It has no losses. Set grid.power_flow = "distflow".',
    "sensitivity": 'Its losses are linear, so they can even be negative. Set grid.power_flow = "distflow".',
    "distflow": 'Raise grid.loss_segments, or set grid.power_flow = "socp".',
    "socp": "Lower grid.cone_tolerance if it is set, and see whether the model invents losses.",
}
MESHED_CURE = (
    "Its losses are linear, so they can even be negative. Compare plans with this amount added, or open the loops and "
    'set grid.power_flow = "distflow".'
)


def losses_kwh_per_year(operation: Operation, losses_kw: np.ndarray) -> float | None:
    """In a mean year, expected over futures. None if AC has no solution in some hour."""
    mean_kw = np.average(losses_kw[:, operation.operated_hours].mean(axis=1), weights=operation.horizon.probability)
    return None if np.isnan(mean_kw) else float(mean_kw * HOURS_PER_YEAR)


def energy_cost_error(model: Builder, operation: Operation, source_kw: np.ndarray) -> float:
    """What the energy of AC costs more than the model's, weighted as the cost is. Hours without AC count nothing."""
    export_price, premium = prices_per_kwh(model)
    more_imported_kw = np.nansum(np.maximum(source_kw, 0) - operation.everywhere("import_kw")[1], axis=2)
    more_exported_kw = np.nansum(np.maximum(-source_kw, 0) - operation.everywhere("export_kw")[1], axis=2)
    per_hour = more_imported_kw * (export_price + premium) - more_exported_kw * export_price
    horizon = operation.horizon
    per_hour *= horizon.growth["energy"][:, None]
    return float((horizon.probability * horizon.yearly_worth[horizon.period]) @ per_hour.mean(axis=1) * HOURS_PER_YEAR)


def energy_warning(model: Builder, error: float, cost: float, investment: float) -> str | None:
    """None if the error is within the target gaps, or too small to matter."""
    case = model.case
    allowed = max(case.solve.gap, LEAST_NOTABLE_SHARE) * abs(cost)
    if investment > 0 and (investment_gap := case.solve.target_investment_gap) is not None:
        allowed = min(allowed, max(investment_gap * investment, notable_money(cost, investment)))
    if abs(error) <= max(allowed, 1.0):
        return None
    money = f"{float(f'{abs(error):.2g}'):,.0f} {case.currency}{' a year' * case.economics.annualised}"
    of_investment = f", or {abs(error) / investment:.1%} of the investment" if investment > 0 else ""
    share = f" ({abs(error / cost):.1%}{of_investment})" if cost else ""
    cure = MESHED_CURE if model.inputs.feeders.ties else CURES[case.grid.power_flow]
    return (
        f"The cost is about {money}{share} too {'low' if error > 0 else 'high'}, which no gap covers: AC draws other "
        f"energy at the sources than the '{case.grid.power_flow}' model. {cure}"
    )
