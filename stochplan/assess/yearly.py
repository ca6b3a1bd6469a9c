"""A plan's figures for a mean year of the horizon, expected over futures."""

from dataclasses import dataclass

import numpy as np

from stochplan.assess.assessment import Assessment
from stochplan.assess.shortfalls.shortfall import NOTICEABLE_KW, violation_cost
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.assemble import Model
from stochplan.model.components.assets.stations import UNSERVED_EV
from stochplan.model.components.existing import UNSERVED_LOAD
from stochplan.model.core.builder import KW_PER_MW
from stochplan.model.core.program import RISK_PREMIUM
from stochplan.solve.recourse.results import Pass, part_names
from stochplan.solve.search import Candidate


@dataclass(frozen=True)
class Yearly:
    unserved_load_kwh: float
    unserved_ev_kwh: float
    co2_t: float
    hours_breaking_limits: float
    """In the model. A scenario that breaks one counts with all its hours."""


def yearly_figures(model: Model, results: Pass, probability: np.ndarray | None = None) -> Yearly:
    """From a pass with outputs. Its scenarios are equally likely, unless a `probability` is given."""
    steps, count = model.declared.operation.size, results.capped.shape[1]
    weights = np.outer(_slice_shares(model), np.full(count, 1 / count) if probability is None else probability)

    def per_year(by_scenario: np.ndarray) -> float:
        return float((weights * by_scenario).sum() * HOURS_PER_YEAR / steps)

    return Yearly(
        per_year(unserved_kwh(model, results, UNSERVED_LOAD)),
        per_year(unserved_kwh(model, results, UNSERVED_EV)),
        per_year(results.capped) / 1000,
        per_year(steps * (violation_cost(model, results) > 0)),
    )


def unserved_kwh(model: Model, results: Pass, quantity: str) -> np.ndarray:
    """Slices by scenarios."""
    records = model.declared.records
    columns = [at for at, (name, _) in enumerate(records) if name == f"{quantity}_kw"]
    kw = results.outputs.reshape(*results.capped.shape, model.declared.operation.size, len(records))[..., columns]
    return np.asarray(kw.sum(axis=(2, 3), where=kw > NOTICEABLE_KW, dtype=float))


def existing_kw(model: Model, is_load: bool, is_charging: bool = False) -> np.ndarray:
    """The grid's own load or generation, or the homes' charging that is not shifted, as slices by hours."""
    declared = model.declared
    total_mw = np.zeros((len(model.program.slices), len(declared.inputs.hours)))
    for power in (each for each in declared.fixed_power if (each.is_load, each.is_charging) == (is_load, is_charging)):
        total_mw += np.outer(power.profile.growth, power.profile.values) * power.power_mva.real.clip(0).sum()
    return total_mw * KW_PER_MW


def charging_demand_kw(assessment: Assessment) -> np.ndarray:
    """Served or not, as slices by hours."""
    steered_kw = sum(assessment.operation.total(f"{name}_kw") for name in ("ev", "home_ev", UNSERVED_EV))
    return np.asarray(steered_kw + existing_kw(assessment.model, True, is_charging=True))


def demand_kwh_per_year(assessment: Assessment) -> dict[str, float]:
    """Of `load` and `ev`."""
    shares = _slice_shares(assessment.model)
    demands_kw = {"load": existing_kw(assessment.model, True), "ev": charging_demand_kw(assessment)}
    return {kind: float(shares @ kw.mean(axis=1)) * HOURS_PER_YEAR for kind, kw in demands_kw.items()}


def cost_parts(model: Model, candidate: Candidate) -> dict[str, float]:
    parts = {name: float(costs @ candidate.plan) for name, costs in model.program.first.cost_parts.items()}
    for name, cost in candidate.operated.parts.items():
        parts[name] = parts.get(name, 0.0) + cost
    return {name: cost + 0.0 for name, cost in parts.items()}


def cost_by_future(assessment: Assessment) -> dict[str, float] | None:
    """The present value if each future comes. What futures decide together counts at its mean price."""
    program, horizon, year = assessment.model.program, assessment.operation.horizon, assessment.year
    if len(horizon.future_names) < 2:
        return None
    is_paid = np.array(part_names(program)) != RISK_PREMIUM
    operation = program.weights * year.operated.results.parts[:, :, is_paid].sum(axis=2).mean(axis=1)
    by_node = np.bincount(program.first.nodes, program.first.cost * year.plan, len(horizon.tree))
    costs = np.bincount(horizon.future, operation) / horizon.tree.future_probability
    costs += (by_node / horizon.tree.probability)[horizon.tree.nodes].sum(axis=1)
    return dict(zip(horizon.future_names, costs.tolist(), strict=True))


def _slice_shares(model: Model) -> np.ndarray:
    shares = np.array([each.probability for each in model.program.slices])
    return np.asarray(shares / shares.sum())
