"""The model under construction: what assets, demand models and power flows declare themselves to."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo

from stochplan.model.declarations import (
    Adjustments,
    Decision,
    FixedPower,
    GridChange,
    Growth,
    Injection,
    Inspection,
    Limit,
    Operation,
    Profile,
)
from stochplan.model.economics import Horizon
from stochplan.model.inputs import Inputs
from stochplan.model.stage import Expr, Stage, spread

KW_PER_MW = 1000.0
VIOLATION = "limit_violation"
# Breaking a limit by 1 MVA or 1 p.u. for an hour costs this many MWh of shed load, so shedding comes first.
MWH_PER_VIOLATION = {"power": 20.0, "voltage": 1000.0, "demand": 2.0}


class Builder:
    """`plan` is the first stage, by period. `operation` is one scenario of one period, by hour.

    Power is in MW, which is also per unit, and money is in the case's currency.
    """

    def __init__(self, inputs: Inputs, adjustments: Adjustments, run: int = 0) -> None:
        self.inputs, self.adjustments = inputs, adjustments
        self.case, self.grid = inputs.case, inputs.grid
        self.horizon = Horizon.of(self.case)
        self.run = run
        self.differs_by_run = False
        """Set by a part whose rows depend on `run`; the model is then built once for every run."""
        self.notes: dict[str, Any] = {}
        """What such a part must know later about this run's columns."""
        self.notes_by_run = [self.notes]
        """Those of every run, once all are built. Only the first run's inspections are called."""
        self.after_assets: list[Callable[[], None]] = []
        """Steps that must know every injection."""
        self.pyomo = pyo.ConcreteModel()
        self.pyomo.plan, self.pyomo.operation, self.pyomo.given = pyo.Block(), pyo.Block(), pyo.VarList()
        self.plan = Stage(self.pyomo.plan, self.case.economics.periods)
        self.operation = Stage(self.pyomo.operation, self.case.scenarios.length_hours)
        self.one = self.plan.variable(1.0, 1.0, size=1)[0]
        self.decisions: list[Decision] = []
        self.investments: list[Expr] = []
        self.links: list[tuple[Any, np.ndarray]] = []
        self.needs: list[tuple[np.ndarray, Callable[[Operation], np.ndarray]]] = []
        self.profiles: list[Profile] = []
        self.fixed_power: list[FixedPower] = []
        self.injections: list[Injection] = []
        self.emissions_kg: list[Expr] = []
        self.slacks: list[tuple[Limit, np.ndarray, float]] = []
        self.cones: list[tuple[Any, ...]] = []
        self.records: dict[tuple[str, str], np.ndarray] = {}
        self.inspections: list[Inspection] = []
        self.grid_changes: list[GridChange] = []

    def decide(
        self,
        asset: str,
        location: str,
        option: str,
        most: float,
        *,
        integer: bool = True,
        implied: bool = False,
        **details: Any,
    ) -> np.ndarray:
        """How much is built in each period, at most `most` in all. `np.cumsum` gives what is in service."""
        built = self.plan.variable(0.0, most, integer=integer)
        if self.plan.size > 1 and np.isfinite(most):
            rule = f"{asset} {option} at {location}: {{amount}} more than the {most:g} allowed"
            self.plan.at_most(built.sum(), most, rule)
        self.decisions.append(Decision(asset, location, option, built, implied, details))
        return built

    def invest(self, part: str, by_period: Expr) -> None:
        """Money paid at the start of each period."""
        self.investments.extend(by_period)
        self.plan.cost(part, by_period * self.horizon.investment_worth)

    def maintain(self, part: str, per_year: Expr) -> None:
        """Money paid in every year of each period, whatever the operation."""
        self.plan.cost(part, per_year * self.horizon.yearly_worth)

    def link(self, by_period: Expr, most: float, needed: Callable[[Operation], np.ndarray] | None = None) -> np.ndarray:
        """Make a first-stage value from 0 to `most` known to the operation. Scale it to about MW.

        Give `needed` for a pure capacity: the least value in each period that the dispatch still fits.
        What a plan has beyond that is then trimmed where it costs money.
        """
        variables = self.plan.define(by_period, 0.0, most)
        symbol = self.pyomo.given.add()
        self.links.append((symbol, variables))
        if needed:
            self.needs.append((variables, needed))
        return spread(symbol, self.operation.size)

    def profile(self, name: str, values: np.ndarray, growth: Growth = "none", *, is_price: bool = False) -> Profile:
        """An hourly series as scenario data. It may multiply a link, but no second-stage variable.

        A price is the other way round: it appears in costs and emissions only, times anything. The
        operation must stay bounded at every mix of each price's lowest and highest value.
        """
        factors = self.horizon.growth[growth]
        for known in self.profiles:
            if known.is_price == is_price and np.array_equal(known.values, values) and (known.growth == factors).all():
                return known
        if np.ptp(values) == 0 and np.ptp(factors) == 0:
            return Profile(name, np.full(self.operation.size, values[0] * factors[0]), values, factors, is_price)
        steps = np.empty(self.operation.size, dtype=object)
        for at in range(len(steps)):
            steps[at] = self.pyomo.given.add()
        self.profiles.append(Profile(name, steps, values, factors, is_price))
        return self.profiles[-1]

    def inject(self, injection: Injection) -> None:
        """Add to a bus's power balance, and record it as `<asset>_kw` and `<asset>_kvar`."""
        self.injections.append(injection)
        self.record(f"{injection.asset}_kw", injection.location, injection.p_mw * KW_PER_MW)
        if isinstance(injection.q_mvar, np.ndarray):
            self.record(f"{injection.asset}_kvar", injection.location, injection.q_mvar * KW_PER_MW)

    def emit(self, kg_per_hour: Expr) -> None:
        self.emissions_kg.extend(kg_per_hour)
        if self.case.energy.co2_cost_per_t:
            self.operation.cost("co2", kg_per_hour * (self.case.energy.co2_cost_per_t / 1000))

    def slack(self, limit: Limit, unit: str = "power", upper: Expr = np.inf, size: int | None = None) -> np.ndarray:
        """By how much a hard limit is broken. It lets any plan be evaluated; a plan that needs it is infeasible."""
        price = self.violation_price(unit)
        amount = self.operation.variable(0.0, upper, size=size)
        self.operation.cost(VIOLATION, amount * price)
        self.slacks.append((limit, amount, price))
        return amount

    def violation_price(self, unit: str) -> float:
        per_kwh = max(self.case.load.unserved_cost_per_kwh, self.case.ev.unserved_cost_per_kwh if self.case.ev else 0)
        return per_kwh * KW_PER_MW * MWH_PER_VIOLATION[unit] * self.adjustments.penalty_factor

    def margin(self, limit: Limit) -> float:
        return self.adjustments.margins.get(limit, 0.0)

    def record(self, quantity: str, location: str, by_step: Expr) -> None:
        """Keep a linear expression for every hour. Records of one quantity and location add up."""
        by_step = spread(by_step, self.operation.size)
        known = self.records.get((quantity, location))
        self.records[quantity, location] = by_step if known is None else known + by_step
