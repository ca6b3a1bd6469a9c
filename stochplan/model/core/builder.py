"""The model under construction: what assets, demand models and power flows declare themselves to."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn.standard_repn import generate_standard_repn

from stochplan.case.base import Series
from stochplan.errors import InputError
from stochplan.inputs.given import Given
from stochplan.inputs.horizon import Horizon, part_factor, share_of_life
from stochplan.inputs.study import Inputs
from stochplan.model.core.blocks import Blocks
from stochplan.model.core.declarations import (
    Adjustments,
    Bill,
    BranchChoice,
    Changer,
    Chargers,
    Decision,
    FixedPower,
    Folding,
    GridChange,
    Growth,
    Injection,
    Inspection,
    KnownQueue,
    Limit,
    Operation,
    Profile,
    Shunt,
    SwitchedBank,
    TapModel,
)
from stochplan.model.core.stage import Expr, Stage, spread

KW_PER_MW = 1000.0
FEW_PROFILES, FEW_SLICES = 3, 8
# These shares of the tolerances make up for keeping a dispatch clear of where a tap changer switches.
VOLTAGE_ROOM, RATING_ROOM = 0.8, 0.15
VIOLATION = "limit_violation"
REPLACEMENTS, RESIDUAL_VALUE = "replacements", "residual_value"
# Breaking a limit by 1 MVA or 1 p.u. for an hour costs this many MWh of shed load, so shedding comes first.
MWH_PER_VIOLATION = {"power": 20.0, "voltage": 1000.0, "demand": 2.0}


class Builder:
    """`plan` is the first stage, by node of the tree. `operation` is one scenario of one period, by hour.

    Power is in MW, which is also per unit, and money is in the case's currency.
    """

    def __init__(self, inputs: Inputs, adjustments: Adjustments) -> None:
        self.inputs, self.adjustments = inputs, adjustments
        self.case, self.grid, self.feeders = inputs.case, inputs.grid, inputs.feeders
        self.horizon, self.fineness = Horizon.of(self.case), adjustments.fineness
        self.is_optimistic = self.case.grid.power_flow in ("distflow", "socp")
        """Whether the power flow admits every operation that AC does, so that its bound holds for every plan."""
        self.given = inputs.once("given", lambda: Given(self.case.given, self.grid, inputs.warn))
        self.blocks: Blocks | None = None
        """The integer part of the operation, where it has one."""
        self.after_assets: list[Callable[[], None]] = []
        """Steps that must know every injection."""
        self.pyomo = pyo.ConcreteModel()
        self.pyomo.plan, self.pyomo.operation, self.pyomo.given = pyo.Block(), pyo.Block(), pyo.VarList()
        self.plan = Stage(self.pyomo.plan, len(self.horizon.tree))
        is_joined = adjustments.may_reshape and inputs.joins_scenarios
        self.operation = Stage(
            self.pyomo.operation, len(inputs.hours) if is_joined else self.case.scenarios.length_hours
        )
        self.one = self.plan.variable(1.0, 1.0, size=1)[0]
        self.decisions: list[Decision] = []
        self._investments: list[tuple[str, Expr]] = []
        self.purchase_parts: set[str] = set()
        self.links: list[tuple[Any, np.ndarray]] = []
        self.link_interior: list[float] = []
        self.implied_links: list[np.ndarray] = []
        self.needs: list[tuple[np.ndarray, Callable[[Operation], np.ndarray], bool]] = []
        self.profiles: list[Profile] = []
        self.mixes: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self._profile_numbers: dict[int, int] = {}
        self.fixed_power: list[FixedPower] = []
        self.injections: list[Injection] = []
        self.shunts: list[Shunt] = []
        """The power of admittances that the plan adds. AC takes them from the planned grid."""
        self.switched_banks: list[SwitchedBank] = []
        self.branch_choices: dict[int, BranchChoice] = {}
        self.highest_ratings_pu: dict[int, float] = {}
        self.changers: dict[int, Changer] = {}
        """By branch, as are the two above."""
        self.tap_models: list[TapModel] = []
        """The changers as the power flow has them, from the sources outwards."""
        self.folding: Folding | None = None
        """How the power flow's grid is reduced, if it is."""
        self.roughly_rated: set[str] = set()
        """The branches whose rating has one row in place of its polygon."""
        self.missed_losses_mw = 0.0
        """Roughly what the tangents miss of the losses in a mean hour."""
        self.emissions_kg: list[Expr] = []
        self.slacks: list[tuple[Limit, np.ndarray, float]] = []
        self.cones: list[tuple[Any, ...]] = []
        self.records: dict[tuple[str, str], np.ndarray] = {}
        self.amendments: list[Callable[[Operation], None]] = []
        """Changes to the records of a finished operation, among solutions of equal cost."""
        self.has_borders = self.has_overflow = False
        """Whether smart stays cross between samples, and whether cars can take a faster charger than they need."""
        self.chargers_to_replay: Callable[[Operation], Chargers | None] = lambda _: None
        """A plan's chargers, unless the model has the load of their replay anyway."""
        self.queues_near: Callable[[Chargers], frozenset[KnownQueue]] = lambda _: frozenset()
        self.inspections: list[Inspection] = []
        self.grid_changes: list[GridChange] = []
        self.bills: list[Bill] = []

    @cached_property
    def source_pu(self) -> np.ndarray:
        """The voltage of the sources, as hours by sources."""
        own, series = [source.voltage_pu for source in self.grid.sources], self.case.grid.source_voltage_pu
        if not isinstance(series, Series):
            return np.broadcast_to(own, (len(self.inputs.hours), len(own)))
        values = self.inputs.series(series, "grid.source_voltage_pu", lowest=0.5)
        if values.max() > 1.5:
            raise InputError(f"grid.source_voltage_pu: reaches {values.max():g}, but is per unit. Add a scale.")
        return np.broadcast_to(values[:, None], (len(values), len(own)))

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
        """How much is built at each node, at most `most` in any future."""
        built = self.plan.variable(0.0, most, integer=integer)
        if self.plan.size > 1 and np.isfinite(most):
            rule = f"{asset} {option} at {location}: {{amount}} more than the {most:g} allowed"
            self.plan.at_most(self.at_horizon(self.in_service(built)), most, rule)
        self.decisions.append(Decision(asset, location, option, built, implied, details))
        return built

    def set_point(self, asset: str, location: str, option: str, most: np.ndarray) -> np.ndarray:
        """A value for each node, up to `most`, that is no purchase. Where a given plan has none, the best is sought."""
        values = self.plan.variable(0.0, most)
        self.decisions.append(Decision(asset, location, option, values, True, {}))
        return values

    def in_service(self, built: Expr) -> np.ndarray:
        """By node: what has been built there and before."""
        return self.horizon.tree.so_far(built)

    def at_horizon(self, by_node: np.ndarray) -> np.ndarray:
        """The values of the last period, one for each way to get there."""
        return np.asarray(by_node[self.horizon.tree.leaves])

    def invest(self, part: str, by_node: Expr, life_years: float | None = None) -> None:
        """Money paid at the start of each period, at today's prices, for something that lasts so long."""
        paid, money, tree = by_node * self.horizon.mean_growth(part), self.case.economics, self.horizon.tree
        worth = self.horizon.investment_worth[tree.period] * tree.probability
        self._investments.append((part, spread(by_node, self.plan.size)))
        self.purchase_parts.add(part)
        self.plan.cost(part, paid * worth)
        if life_years:
            beyond = (share_of_life(money, life_years)[tree.period] - 1) * worth * part_factor(money, part, False)
            for name, share in ((REPLACEMENTS, np.maximum(beyond, 0.0)), (RESIDUAL_VALUE, np.minimum(beyond, 0.0))):
                if share.any():
                    self.plan.cost(name, paid * share)

    def invested_by_future(self) -> np.ndarray:
        """At each future's own prices, and not discounted. Futures that must pay the same have one entry."""
        horizon, totals = self.horizon, {}
        for future, path in enumerate(horizon.tree.nodes):
            is_own = horizon.future == future
            factors = [horizon.growth.get(part, horizon.growth["none"])[is_own] for part, _ in self._investments]
            paid = (own @ by_node[path] for own, (_, by_node) in zip(factors, self._investments, strict=True))
            totals[path.tobytes(), np.array(factors).tobytes()] = sum(paid, 0.0 * self.one)
        return np.array(list(totals.values()), dtype=object)

    def maintain(self, part: str, per_year: Expr) -> None:
        """Money paid in every year of each period, whatever the operation."""
        worth = self.horizon.yearly_worth[self.horizon.tree.period] * self.horizon.tree.probability
        self.plan.cost(part, per_year * (worth * self.horizon.mean_growth("upkeep")))

    def price(self, growth: Growth) -> Expr:
        """The factor on a running cost's price, by step. Like any price, it may multiply a second-stage variable."""
        return self.profile(f"{growth}_price_scale", np.ones(len(self.inputs.hours)), growth, is_price=True).steps

    def link(
        self,
        by_node: Expr,
        most: float,
        needed: Callable[[Operation], np.ndarray] | None = None,
        *,
        least: float = 0.0,
        any_size: bool = False,
        interior: float = np.nan,
    ) -> np.ndarray:
        """Make a first-stage value from `least` to `most` known to the operation. Scale it to about MW.

        Give `needed` for a pure capacity: the least value at each node that the dispatch still fits.
        What a plan has beyond that is then trimmed, to a step unless it comes in `any_size`.
        Give `interior` for a link that switches a part of the
        operation on: a value at which that part and its alternatives are all partly on.
        """
        variables = self.plan.define(by_node, least, most)
        if needed:
            self.needs.append((variables, needed, any_size))
        return self._linked(variables, interior)

    def implied_link(self, most: float) -> tuple[np.ndarray, np.ndarray]:
        """A link that rows hold up, and whose rise never lowers a cost: by node, and as the operation sees it.

        In every plan it has the least value that those rows allow.
        """
        self.implied_links.append(self.plan.variable(0.0, most))
        return self.implied_links[-1], self._linked(self.implied_links[-1], np.nan)

    def _linked(self, variables: np.ndarray, interior: float) -> np.ndarray:
        symbol = self.pyomo.given.add()
        self.links.append((symbol, variables))
        self.link_interior.append(interior)
        return spread(symbol, self.operation.size)

    def profile(
        self, name: str, values: np.ndarray, growth: Growth | np.ndarray = "none", *, is_price: bool = False
    ) -> Profile:
        """An hourly series as scenario data. It may multiply a link, but no second-stage variable.

        `growth` names its factor in each slice, or gives it. A price is the other way round: it appears in costs and
        emissions only, times anything. The operation must stay bounded at every mix of each price's lowest and highest.
        """
        factors = self.horizon.growth[growth] if isinstance(growth, str) else growth
        return self._series(name, values, factors, is_price=is_price)

    def derived(self, name: str, values: np.ndarray, factors: np.ndarray) -> Profile:
        """A series that follows from the others, with its factor in each slice. Users never see it."""
        return self._series(name, values, factors, is_derived=True)

    def at_least(self, name: str, values: np.ndarray) -> Expr:
        """A derived series that is these values, which are slices by hours. Of many slices it takes the highest."""
        kinds, kind = np.unique(values, axis=0, return_inverse=True)
        if len(kinds) > FEW_SLICES:
            return self.derived(name, values.max(axis=0), self.horizon.growth["none"]).steps
        return sum(self.derived(f"{name}:{at}", own, (kind.ravel() == at) * 1.0).steps for at, own in enumerate(kinds))

    def by_slice(self, weights: np.ndarray) -> np.ndarray:
        """The series with these `weights`, as slices by hours."""
        used = [(weights[1 + at], self.profiles[at]) for at in np.flatnonzero(weights[1:])]
        return np.asarray(weights[0] + sum(weight * np.outer(each.growth, each.values) for weight, each in used))

    def _series(
        self, name: str, values: np.ndarray, factors: np.ndarray, is_price: bool = False, is_derived: bool = False
    ) -> Profile:
        """One that is known already is used again, and one that never varies becomes a number."""
        for known in self.profiles:
            if known.is_price == is_price and (known.growth == factors).all() and np.array_equal(known.values, values):
                return known
        is_constant = np.ptp(values) == 0 and np.ptp(factors) == 0
        steps = np.full(self.operation.size, values[0] * factors[0]) if is_constant else self._symbols()
        profile = Profile(name, steps, values, factors, is_price, is_derived)
        if not is_constant:
            self._profile_numbers[id(steps[0])] = len(self.profiles)
            self.profiles.append(profile)
        return profile

    def combine(self, terms: Iterable[tuple[float, Profile]]) -> Expr:
        """A weighted sum of profiles, by step. Many become one mix, which keeps the rows short."""
        used = [(float(weight), profile) for weight, profile in terms if weight]
        if len(used) <= FEW_PROFILES:
            return sum((weight * profile.steps for weight, profile in used), spread(0.0, self.operation.size))
        weights = np.zeros(1 + len(self.profiles))
        for weight, profile in used:
            number = self._profile_numbers.get(id(profile.steps[0]))
            weights[0 if number is None else 1 + number] += weight * (profile.steps[0] if number is None else 1.0)
        return spread(self.mix(weights), self.operation.size)

    def weights(self, in_profiles: Expr) -> np.ndarray:
        """A linear expression in profiles as its constant, followed by its weight on each profile."""
        form = generate_standard_repn(spread(in_profiles, 1)[0])
        weights = np.zeros(1 + len(self.profiles))
        weights[0] = form.constant
        for symbol, weight in zip(form.linear_vars, form.linear_coefs, strict=True):
            weights[1 + self._profile_numbers[id(symbol)]] = weight
        return weights

    def mix(self, weights: np.ndarray) -> Expr:
        """The series with these `weights`. Like a profile it may multiply a link, and it does so in one column."""
        if not weights[1:].any():
            return float(weights[0])
        if weights.tobytes() not in self.mixes:
            self.mixes[weights.tobytes()] = self._symbols(), weights.copy()
        return self.mixes[weights.tobytes()][0]

    def _symbols(self) -> np.ndarray:
        steps = np.empty(self.operation.size, dtype=object)
        for at in range(len(steps)):
            steps[at] = self.pyomo.given.add()
        return steps

    def inject(self, injection: Injection) -> None:
        """Add to a bus's power balance, and record it as `<asset>_kw` and `<asset>_kvar`."""
        self.injections.append(injection)
        self.record(f"{injection.asset}_kw", injection.location, injection.p_mw * KW_PER_MW)
        if isinstance(injection.q_mvar, np.ndarray):
            self.record(f"{injection.asset}_kvar", injection.location, injection.q_mvar * KW_PER_MW)

    def emit(self, kg_per_kwh: np.ndarray | float, power_mw: Expr) -> None:
        """The intensity is by hour, or the same in all."""
        intensity = kg_per_kwh * np.ones(len(self.inputs.hours))
        self.emissions_kg.extend(self.profile("co2_kg_per_kwh", intensity, is_price=True).steps * KW_PER_MW * power_mw)
        if per_t := self.case.energy.co2_cost_per_t:
            priced = self.profile("priced_co2_kg_per_kwh", intensity, "co2", is_price=True).steps
            self.operation.cost("co2", priced * per_t * power_mw)

    def slack(self, limit: Limit, unit: str = "power", upper: Expr = np.inf) -> np.ndarray:
        """By how much a hard limit is broken. It lets any plan be evaluated; a plan that needs it is infeasible."""
        price = self.violation_price(unit)
        amount = self.operation.variable(0.0, upper)
        self.operation.cost(VIOLATION, amount * price)
        self.slacks.append((limit, amount, price))
        return amount

    def violation_price(self, unit: str) -> float:
        per_kwh = max(self.case.load.unserved_cost_per_kwh, self.case.ev.unserved_cost_per_kwh if self.case.ev else 0)
        return per_kwh * KW_PER_MW * MWH_PER_VIOLATION[unit] * self.adjustments.penalty_factor

    def margin(self, limit: Limit) -> float:
        """What is taken from a limit, or given to it if negative: p.u. for a voltage, and a share for a rating."""
        if self.adjustments.is_for_dispatch and any(each.holds_target for each in self.changers.values()):
            return -self.tolerance(limit) * (VOLTAGE_ROOM if limit.is_voltage else RATING_ROOM)
        return self.adjustments.margins.get(limit, 0.0)

    def tolerance(self, limit: Limit) -> float:
        return self.case.ac.voltage_tolerance_pu if limit.is_voltage else self.case.ac.rating_tolerance

    def record(self, quantity: str, location: str, by_step: Expr) -> None:
        """Keep a linear expression for every hour. Records of one quantity and location add up."""
        by_step = spread(by_step, self.operation.size)
        known = self.records.get((quantity, location))
        self.records[quantity, location] = by_step if known is None else known + by_step
