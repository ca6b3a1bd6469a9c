"""The dispatch of every hour, replayed through an AC power flow."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stochplan.assess.power import (
    describe_moment,
    dispatched_mva,
    fixed_power_mva,
    model_voltages_pu,
    planned_grid,
    when,
)
from stochplan.grid.ac import AcResult, solve_ac
from stochplan.grid.network import Grid
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Findings, Limit, Operation
from stochplan.solve.stop import Stop

BATCH_VALUES = 400_000
MOST_ROWS = 200_000
VIOLATION_COLUMNS = ["slice", "hour", "limit", "element", "excess"]


@dataclass
class AcCheck:
    summary: dict[str, Any]
    findings: Findings
    excess: dict[Limit, float]
    """The most by which each limit is broken in hours when the model thought that it held."""
    lowest_pu: np.ndarray
    """Slices by buses, as is `highest_pu`."""
    highest_pu: np.ndarray
    peak_current_pu: np.ndarray
    """Slices by branches."""


@dataclass
class _Replay:
    error_pu: np.ndarray
    losses_kw: np.ndarray
    lowest_pu: np.ndarray
    highest_pu: np.ndarray
    peak_current_pu: np.ndarray
    violations: list[pd.DataFrame] = field(default_factory=list)


def check_ac(model: Builder, operation: Operation, breaks_limits: np.ndarray, stop: Stop) -> AcCheck:
    """`breaks_limits` marks the hours, by slice, in which the model itself knows of a violation."""
    replay = _replay(model, operation, stop)
    violations = (
        pd.concat(replay.violations, ignore_index=True)
        if replay.violations
        else pd.DataFrame(columns=VIOLATION_COLUMNS)
    )
    at, hour = (violations[key].to_numpy(dtype=int) for key in ("slice", "hour"))
    diverged = np.nonzero(np.isnan(replay.losses_kw))
    # The pieces of the losses overstate them a little at low flows. Invented losses are far larger.
    allowance_kw = 0.25 * replay.losses_kw + 0.1 * np.nan_to_num(replay.losses_kw).max() + 0.01
    is_relaxed = model.case.grid.power_flow in ("distflow", "socp")
    invented = np.nonzero(is_relaxed & (operation.total("losses_kw") > replay.losses_kw + allowance_kw))
    summary = {
        "hours": int(replay.losses_kw.size),
        "max_voltage_error_pu": float(np.nan_to_num(replay.error_pu).max()),
        "hours_in_violation": len(set(zip(at.tolist(), hour.tolist(), strict=True))),
        "violation": float(violations["excess"].sum()),
        "hours_not_converged": len(diverged[0]),
        "hours_with_invented_losses": len(invented[0]),
        "voltage_tolerance_pu": model.case.ac.voltage_tolerance_pu,
        "rating_tolerance": model.case.ac.rating_tolerance,
    }
    findings = Findings(tables={"ac_violations": when(operation, at, hour).join(violations[VIOLATION_COLUMNS[2:]])})
    if len(violations):
        worst = violations.loc[violations["excess"].idxmax()]
        amount = f"{worst.excess:.4f} p.u." if "voltage" in worst.limit else f"{worst.excess:.1%}"
        findings.warnings.append(
            f"AC VIOLATION in {summary['hours_in_violation']} hours. The worst is {worst.limit} at {worst.element}, by "
            f"{amount}, on {describe_moment(operation, worst.slice, worst.hour)}. See ac_violations.csv."
        )
        findings.tables["ac_violations"] = findings.tables["ac_violations"].nlargest(MOST_ROWS, "excess").sort_index()
    for name, (slices, hours), text in (
        ("ac_not_converged", diverged, "THE AC POWER FLOW DID NOT CONVERGE"),
        ("invented_losses", invented, "The model has far more losses than AC, so its relaxation is not exact,"),
    ):
        if len(slices):
            findings.tables[name] = when(operation, slices, hours)
            first = describe_moment(operation, slices[0], hours[0])
            findings.warnings.append(f"{text} in {len(slices)} hours, first on {first}. See {name}.csv.")
    missed = violations[~breaks_limits[at, hour]].groupby(["limit", "element"])["excess"].max()
    excess = {Limit(*key): float(value) for key, value in missed.items()}
    return AcCheck(summary, findings, excess, replay.lowest_pu, replay.highest_pu, replay.peak_current_pu)


def _replay(model: Builder, operation: Operation, stop: Stop) -> _Replay:
    slices, hours, buses = len(operation.values), len(operation.hours), len(model.grid.buses)
    modelled_pu, loads = model_voltages_pu(operation), model.case.load
    replay = _Replay(
        *np.zeros((2, slices, hours)),
        *np.full((2, slices, buses), np.nan),  # type: ignore[call-arg]
        np.full((slices, len(model.grid.branches)), np.nan),
    )
    batch = max(BATCH_VALUES // buses, 1)
    for at, period in enumerate(operation.horizon.period.tolist()):
        grid = planned_grid(model, operation, period)
        for start in range(0, hours, batch):
            stop.check()
            span = slice(start, start + batch)
            load = fixed_power_mva(model, True, at, span)
            fed = fixed_power_mva(model, False, at, span) + dispatched_mva(model, operation, at, span)
            solved = solve_ac(grid, load, fed, loads.impedance_share, loads.current_share)
            voltage = np.abs(solved.voltage_pu)
            replay.error_pu[at, span] = np.abs(voltage - modelled_pu[at, span]).max(axis=1)
            replay.losses_kw[at, span] = solved.losses_mw * KW_PER_MW
            replay.lowest_pu[at] = np.fmin(replay.lowest_pu[at], np.fmin.reduce(voltage))
            replay.highest_pu[at] = np.fmax(replay.highest_pu[at], np.fmax.reduce(voltage))
            replay.peak_current_pu[at] = np.fmax(replay.peak_current_pu[at], np.fmax.reduce(solved.current_pu))
            load = load * (1 + loads.impedance_share * (voltage**2 - 1) + loads.current_share * (voltage - 1))
            for found in _violations(model, grid, solved, load - fed):
                replay.violations.append(found.assign(slice=at, hour=found["hour"] + start))
    return replay


def _violations(model: Builder, grid: Grid, solved: AcResult, net_load_mva: np.ndarray) -> list[pd.DataFrame]:
    """The excess is in p.u. for a voltage, and a share of the rating for the rest."""
    limits, check = model.case.grid, model.case.ac
    voltage = np.abs(solved.voltage_pu)
    voltage[:, [source.bus for source in grid.sources]] = np.nan
    buses, branches = [bus.name for bus in grid.buses], [branch.name for branch in grid.branches]
    excesses = {
        "min_voltage": (buses, limits.min_voltage_pu - voltage),
        "max_voltage": (buses, voltage - limits.max_voltage_pu),
        "current": (branches, solved.current_pu / [branch.rating_pu for branch in grid.branches] - 1),
        "protection": (branches, solved.current_pu / [branch.protection_pu for branch in grid.branches] - 1),
        "node": (buses, np.abs(net_load_mva) / [bus.rating_mva for bus in grid.buses] - 1),
        "substation": (
            [buses[source.bus] for source in grid.sources],
            np.abs(solved.source_mva) / [source.rating_mva for source in grid.sources] - 1,
        ),
    }
    found = []
    for kind, (names, excess) in excesses.items():
        hour, element = np.nonzero(
            excess > (check.voltage_tolerance_pu if "voltage" in kind else check.rating_tolerance)
        )
        if len(hour):
            found.append(
                pd.DataFrame(
                    {"hour": hour, "limit": kind, "element": np.array(names)[element], "excess": excess[hour, element]}
                )
            )
    return found
