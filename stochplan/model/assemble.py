"""The one model: a demand, some assets and a power flow."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stochplan.errors import InputError
from stochplan.inputs.study import Inputs
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.checks.idle_settings import warn_of_idle_settings
from stochplan.model.checks.units import warn_of_wrong_units
from stochplan.model.components.assets import add_assets
from stochplan.model.components.assets.changers import add_changers
from stochplan.model.components.assets.protection import add_protection, find_devices
from stochplan.model.components.assets.reinforcement import add_reinforcement, limit_branches
from stochplan.model.components.assets.substation import limit_substations
from stochplan.model.components.demand import add_demand
from stochplan.model.components.demand_charges import add_demand_charges
from stochplan.model.components.existing import add_generators, add_loads, allow_curtailing, allow_shedding
from stochplan.model.components.supply import add_supply
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.compile import check_named_costs, compile_first_stage, compile_recourse
from stochplan.model.core.declarations import Adjustments, Operation
from stochplan.model.core.program import Program, RiskAversion, Slice
from stochplan.model.decisions.adapting import put_investments_at_risk, warn_of_blind_tree
from stochplan.model.decisions.exclusion import exclude_plans
from stochplan.model.decisions.rows import commit
from stochplan.model.formulations.conductors import add_conductor_shunts
from stochplan.model.power_flow import add_power_flow
from stochplan.model.reduction import choose_folding, lumped_power

MAX_BUSES = 20_000
MAX_VALUES = 1_000_000_000


@dataclass(frozen=True)
class Model:
    """The matrices, and the declarations that give them meaning."""

    program: Program
    declared: Builder

    @property
    def data(self) -> pd.DataFrame:
        """Every series that varies, by hour, before growth."""
        columns = {profile.name: profile.values for profile in self.declared.profiles if not profile.is_derived}
        return pd.DataFrame(columns, index=self.declared.inputs.hours)

    def idle_operation(self, plan: np.ndarray) -> Operation:
        """A plan with nothing dispatched."""
        declared, hours = self.declared, self.declared.inputs.hours
        values = np.broadcast_to(np.float32(0), (len(self.program.slices), len(hours), len(declared.records)))
        return Operation(plan, declared.horizon, hours, list(declared.records), values)

    def operation(self, plan: np.ndarray, outputs: np.ndarray, schedules: np.ndarray | None) -> Operation:
        """A first-stage solution and its outputs (slices by samples by outputs) in the model's own terms."""
        declared = self.declared
        hours = declared.inputs.hours
        values = outputs.reshape(len(self.program.slices), len(hours), len(declared.records))
        operation = Operation(plan, declared.horizon, hours, list(declared.records), values, schedules)
        for amend in declared.amendments:
            amend(operation)
        return operation


def declare(inputs: Inputs, adjustments: Adjustments) -> Builder:
    model = Builder(inputs, adjustments)
    add_loads(model)
    add_generators(model)
    stations = add_demand(model)
    add_assets(model)
    candidates = add_reinforcement(model)
    add_changers(model)
    devices = find_devices(model)
    iron_losses_mw = add_conductor_shunts(model)
    model.folding = choose_folding(model, [*candidates, *devices])
    existing = lumped_power(model)
    allow_shedding(model, existing)
    allow_curtailing(model, existing)
    for finish in model.after_assets:
        finish()
    network = add_power_flow(model, iron_losses_mw)
    limit_branches(model, network, candidates)
    limit_substations(model, network, stations)
    add_protection(model, network, devices, candidates)
    add_demand_charges(model, add_supply(model, network))
    model.given.require_all_taken()
    commit(model)
    exclude_plans(model)
    _limit_budget(model)
    put_investments_at_risk(model)
    return model


def build_model(inputs: Inputs, adjustments: Adjustments | None = None) -> Model:
    adjustments = adjustments or Adjustments()
    if len(inputs.grid.buses) > MAX_BUSES:
        raise InputError(
            f"{inputs.grid.name}: has {len(inputs.grid.buses):,} buses, and a plan takes at most {MAX_BUSES:,}. "
            "Split it by substation, or lump its low-voltage feeders."
        )
    declared = declare(inputs, adjustments)
    check_named_costs(declared)
    warn_of_idle_settings(inputs, declared.purchase_parts, [*declared.plan.costs, *declared.operation.costs])
    warn_of_wrong_units(inputs)
    warn_of_blind_tree(declared)
    steps, profiles = declared.operation.size, declared.profiles
    samples = len(inputs.hours) // steps
    per_hour = 2 * len(profiles) + len(declared.horizon.period) * (len(declared.records) + 2 * len(declared.links))
    if len(inputs.hours) * per_hour > MAX_VALUES:
        raise InputError(
            f"time.hours: {len(inputs.hours):,} hours of this case hold more than {MAX_VALUES:,} values. "
            "Use fewer hours, periods or futures."
        )
    risk = inputs.case.risk
    program = Program(
        first=compile_first_stage(declared),
        recourse=compile_recourse(declared),
        slices=_slices(declared),
        data=np.array([profile.values for profile in profiles]).T.reshape(samples, steps * len(profiles)),
        is_price=np.tile(np.array([profile.is_price for profile in profiles], dtype=bool), steps),
        excess_price=declared.violation_price("power") / KW_PER_MW,
        risk=RiskAversion(risk.weight, risk.level, risk.outcome == "future"),
        blocks=declared.blocks,
    )
    return Model(program, declared)


def _slices(model: Builder) -> tuple[Slice, ...]:
    horizon, steps = model.horizon, model.operation.size
    samples_per_year = HOURS_PER_YEAR / steps
    caps_t = model.case.energy.co2_cap_t_per_year
    slices = []
    for at, period in enumerate(horizon.period.tolist()):
        scale = np.tile([profile.growth[at] for profile in model.profiles], steps)
        worth = float(horizon.yearly_worth[period] * samples_per_year)
        each = Slice(int(horizon.node[at]), int(horizon.future[at]), float(horizon.probability[at]), worth, scale)
        slices.append(replace(each, cap=caps_t[period % len(caps_t)] * 1000 / samples_per_year) if caps_t else each)
    return tuple(slices)


def _limit_budget(model: Builder) -> None:
    budget = model.case.economics.budget
    if budget is not None:
        rule = f"economics.budget: what must be built costs {{amount}} more than the budget of {budget:,.0f}"
        model.plan.at_most(model.invested_by_future(), budget, rule)


def shared_model(inputs: Inputs, adjustments: Adjustments) -> Model:
    """It is built once for these inputs."""
    return inputs.once(f"model {adjustments}", lambda: build_model(inputs, adjustments))
