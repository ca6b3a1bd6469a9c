"""Smart charging: load that may wait within the limits of its sessions."""

from dataclasses import dataclass, replace

import numpy as np

from scenario_gen.charging import ChargingSessions
from scenario_gen.flexibility import Flexibility, ShiftLimits, followed_share
from stochplan.case.pooled import Pooled
from stochplan.findings import Finding, Severity, Topic
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Findings, Operation
from stochplan.model.stage import Expr

SMART = "smart_charging"
LEAST_FOLLOWED_SHARE = 0.97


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


def add_shifted(
    model: Builder, name: str, sessions: ChargingSessions, drawn_growth: float, growth: np.ndarray, groups: int
) -> Shifted:
    inputs, stage = model.inputs, model.operation
    price = inputs.series(model.case.energy.price_per_kwh, "energy.price_per_kwh")
    cheapest_first = np.argsort(price.reshape(-1, stage.size).mean(axis=0), kind="stable")

    def find_limits() -> tuple[list[ShiftLimits], np.ndarray]:
        flexibility = Flexibility(sessions, inputs.first_hour, stage.size, inputs.by_calendar(price))
        return flexibility.by_group(groups), flexibility.most_kw_in_turn(cheapest_first)

    limits, in_turn_kw = inputs.once(f"shifts {name}", find_limits)
    power_mw: Expr = np.zeros(stage.size)
    earliest_kw, most_kw = np.zeros((2, len(inputs.hours)))
    most_profiles = []
    for number, own in enumerate(limits):
        own = ShiftLimits(*(inputs.by_scenario(values) / drawn_growth for values in vars(own).values()))
        earliest, most, most_backlog = (
            model.derived(f"{name}:{number}:{key}", values, growth) for key, values in vars(own).items()
        )
        drawn_mw, backlog_mwh = (stage.variable(0.0, each.steps / KW_PER_MW) for each in (most, most_backlog))
        stage.equal(backlog_mwh, np.append(0.0, backlog_mwh[:-1]) + earliest.steps / KW_PER_MW - drawn_mw)
        power_mw, earliest_kw, most_kw = power_mw + drawn_mw, earliest_kw + own.earliest_kw, most_kw + own.most_kw
        most_profiles.append(most)
    power_mw = stage.define(power_mw, 0.0)
    if np.ptp(price):  # the load is pulled towards the hours that are usually cheap, so there its limit is made exact
        in_turn_mw = (
            model.derived(f"{name}:in_turn", inputs.by_scenario(in_turn_kw) / drawn_growth, growth).steps / KW_PER_MW
        )
        behind_mwh = stage.variable(size=stage.size - 1)
        lag_mw = (in_turn_mw - power_mw)[cheapest_first[:-1]]
        stage.equal(behind_mwh, np.append(0.0, behind_mwh[:-1]) + lag_mw)
    model.record(f"{SMART}_kw", name, power_mw * KW_PER_MW)
    most_mw = sum((each.steps / KW_PER_MW for each in most_profiles), np.zeros(stage.size))
    return Shifted(name, sessions, drawn_growth, growth, inputs.first_hour, earliest_kw, most_kw, power_mw, most_mw)


def confirm_shifts(table: Pooled, shifted: list[Shifted], operation: Operation) -> Findings:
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
    warning = (
        f"Car by car, the sessions can follow only {followed:.1%} of the shifted load, so smart charging may save "
        f"less than planned. Raise ev.smart_groups from {table.smart_groups}."
    )
    return Findings(
        [Finding(Topic.CARS, Severity.NOTABLE, warning)] if followed < LEAST_FOLLOWED_SHARE else [], figures
    )
