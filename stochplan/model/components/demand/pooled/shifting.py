"""Smart charging: load that may wait within the limits of its sessions."""

from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256

import numpy as np

from scenario_gen.charging import COLUMNS, ChargingSessions
from scenario_gen.flexibility import Carried, Flexibility, ShiftLimits, followed_share, nearest_load_kw
from stochplan.model.components.supply import energy_prices
from stochplan.model.components.tariff import IMPORT, Tariff
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Findings, Operation, Schedule
from stochplan.model.core.stage import Expr

SMART = "smart_charging"
# The whole numbers of the maximum flow leave this share of the energy in doubt.
FLOW_ROUNDING = 2e-4


@dataclass(frozen=True)
class Shifted:
    """The hourly arrays are in the order of the scenarios, for a growth of 1."""

    name: str
    sessions: ChargingSessions
    """At `drawn_growth`."""
    drawn_growth: float
    growth: np.ndarray
    """By slice."""
    first_hour: int
    earliest_kw: np.ndarray
    most_kw: np.ndarray
    power_mw: Expr
    most_mw: Expr
    """By step, as is `power_mw`."""


def split_smart(sessions: ChargingSessions) -> tuple[ChargingSessions, ChargingSessions]:
    """Those that charge at once, and those that may be shifted."""
    table = sessions.table
    return replace(sessions, table=table[~table["is_smart"]]), replace(sessions, table=table[table["is_smart"]])


@dataclass(frozen=True)
class _Limits:
    """By hour of the calendar."""

    groups: list[ShiftLimits]
    in_turn_kw: np.ndarray
    left: Carried
    taken_over: Carried


def add_shifted(
    model: Builder, name: str, sessions: ChargingSessions, drawn_growth: float, growth: np.ndarray, groups: int
) -> Shifted:
    """The load of these sessions, in so many groups. `growth` is its factor in each slice, or 0."""
    inputs, stage, evenness = model.inputs, model.operation, model.adjustments.cars.evenness
    price, groups = Tariff.of(model).import_per_kwh, groups * model.adjustments.group_factor
    cheapest_first = np.argsort(price.reshape(-1, stage.size).mean(axis=0), kind="stable")

    def find_limits() -> _Limits:
        flexibility = Flexibility(sessions, inputs.first_hour, stage.size, inputs.by_calendar(price), evenness or 0.0)
        return _Limits(
            flexibility.by_group(groups), flexibility.most_kw_in_turn(cheapest_first), *flexibility.carried()
        )

    def series_mw(key: str, values_kw: np.ndarray) -> Expr:
        return model.derived(f"{name}:{key}", inputs.by_scenario(values_kw) / drawn_growth, growth).steps / KW_PER_MW

    digest = sha256(sessions.table[list(COLUMNS)].to_numpy().tobytes()).hexdigest()
    limits = inputs.once(f"shifts {digest} {stage.size} {groups} {evenness or 0.0}", find_limits)
    earliest_kw, most_kw = np.sum([(own.earliest_kw, own.most_kw) for own in limits.groups], axis=0)
    power_mw: Expr = np.zeros(stage.size)
    most_mw: Expr = np.zeros(stage.size)

    def declared() -> Shifted:
        model.record(f"{SMART}_kw", name, power_mw * KW_PER_MW)
        earliest, most = (inputs.by_scenario(each) / drawn_growth for each in (earliest_kw, most_kw))
        return Shifted(name, sessions, drawn_growth, growth, inputs.first_hour, earliest, most, power_mw, most_mw)

    if schedule := model.adjustments.cars.schedule:
        for at in np.flatnonzero(growth).tolist():
            is_own = np.arange(len(growth)) == at
            power_mw = (
                power_mw + model.derived(f"{name}:{at}", schedule.power_kw[name][at], is_own * 1.0).steps / KW_PER_MW
            )
        most_mw, most_kw = power_mw, inputs.by_calendar(schedule.power_kw[name].max(axis=0))
        return declared()
    for number, own in enumerate(limits.groups):
        earliest, most, most_backlog = (series_mw(f"{number}:{key}", values) for key, values in vars(own).items())
        drawn_mw, backlog_mwh = stage.variable(0.0, most), stage.variable(0.0, most_backlog)
        stage.equal(backlog_mwh, np.roll(backlog_mwh, 1) + earliest - drawn_mw)
        power_mw, most_mw = power_mw + drawn_mw, most_mw + most
    power_mw = stage.define(power_mw, 0.0)
    if np.ptp(price):  # the load is pulled towards the hours that are usually cheap, so there its limit is made exact
        behind_mwh = stage.variable(size=stage.size - 1)
        lag_mw = (series_mw("in_turn", limits.in_turn_kw) - power_mw)[cheapest_first[:-1]]
        stage.equal(behind_mwh, np.append(0.0, behind_mwh[:-1]) + lag_mw)
    if limits.left.energy_kwh.any():
        model.has_borders = True
        if evenness is None:
            left_mw, taken_mw = (
                _carried_mw(model, series_mw(f"{key}:most", each.most_kw), series_mw(key, each.energy_kwh))
                for key, each in (("left", limits.left), ("taken_over", limits.taken_over))
            )
            _buy_beside_grid(model, left_mw - taken_mw)
            power_mw = stage.define(power_mw - left_mw + taken_mw, 0.0)
            most_kw = most_kw + limits.taken_over.most_kw
            most_mw = most_mw + series_mw("taken_over:most", limits.taken_over.most_kw)
    return declared()


def _carried_mw(model: Builder, most_mw: Expr, energy_mwh: Expr) -> Expr:
    carried_mw = model.operation.variable(0.0, most_mw)
    model.operation.at_most(carried_mw.sum(), energy_mwh.sum())
    return carried_mw


def _buy_beside_grid(model: Builder, power_mw: Expr) -> None:
    """Pay for energy that crosses a border. The cost of its CO2 must be the same in all hours, to cancel out."""
    model.operation.cost(IMPORT, energy_prices(model)[0] * power_mw)
    if per_t := model.case.energy.co2_cost_per_t:
        model.operation.cost("co2", model.price("co2") * (per_t * Tariff.of(model).co2_kg_per_kwh.mean()) * power_mw)


def confirm_shifts(shifted: list[Shifted], operation: Operation) -> Findings:
    """How much of the shifted load the cars can follow one by one, in the worst period and future."""
    followed_kwh, asked_kwh, moved_kwh = np.zeros((3, len(operation.values)))
    for each in shifted:
        known: dict[bytes, float] = {}
        for at in np.flatnonzero(each.growth).tolist():
            power_kw = operation.recorded(f"{SMART}_kw", each.name)[at].astype(float)
            drawn_kw = np.roll(power_kw, each.first_hour) * (each.drawn_growth / each.growth[at])
            if (key := drawn_kw.round(3).tobytes()) not in known:
                known[key] = followed_share(each.sessions, drawn_kw)
            followed_kwh[at] += known[key] * power_kw.sum()
            asked_kwh[at] += power_kw.sum()
            moved_kwh[at] += np.abs(power_kw - each.earliest_kw * each.growth[at]).sum() / 2
    if not asked_kwh.any():
        return Findings()
    followed = float((followed_kwh[asked_kwh > 0] / asked_kwh[asked_kwh > 0]).min())
    figures = {"smart_followed_share": followed, "smart_moved_share": float(moved_kwh.sum() / asked_kwh.sum())}
    unfollowed_kw = ((1 - FLOW_ROUNDING) * asked_kwh - followed_kwh).clip(0) / len(operation.hours)
    return Findings(
        figures=figures, unfollowed_kw=unfollowed_kw, schedule=partial(_nearest_schedule, shifted, operation)
    )


def _nearest_schedule(shifted: list[Shifted], operation: Operation) -> Schedule:
    """What the cars cannot follow goes into those hours of their stays in which the grid draws least."""
    net_kw, loads = operation.total("import_kw") - operation.total("export_kw"), {}
    for each in shifted:
        loads[each.name] = own = np.zeros(net_kw.shape)
        for at in np.flatnonzero(each.growth).tolist():
            wanted_kw, order = np.roll(
                [operation.recorded(f"{SMART}_kw", each.name)[at], net_kw[at]], each.first_hour, axis=1
            )
            own[at] = np.roll(nearest_load_kw(each.sessions, wanted_kw, order), -each.first_hour)
    return Schedule(sha256(np.array(list(loads.values())).tobytes()).hexdigest(), loads)
