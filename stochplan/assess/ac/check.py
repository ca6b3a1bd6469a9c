"""The AC check: what the power flows of all hours say of a dispatch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scenario_gen.words import counted
from stochplan.assess.ac.extremes import VIOLATION_COLUMNS, Extremes, replay_all_hours
from stochplan.assess.ac.power import describe_moment, when
from stochplan.findings import Finding, Severity, Topic
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Findings, Limit, Operation
from stochplan.parallel.workers import Workers

# Of the power at the sources. On a lightly loaded grid even a small error is many times the losses.
NEGLIGIBLE_SHARE = 0.002
MOST_ROWS = 200_000


@dataclass
class AcCheck:
    summary: dict[str, Any]
    findings: Findings
    missed: dict[Limit, float]
    """The most by which each limit is broken in hours when the model thought that it held."""
    extremes: Extremes


def check_ac(model: Builder, operation: Operation, breaks_limits: np.ndarray, workers: Workers) -> AcCheck:
    """`breaks_limits` marks the hours, by slice, in which the model itself knows of a violation."""
    replay = replay_all_hours(model, operation, workers)
    violations = (
        pd.concat(replay.violations, ignore_index=True)
        if replay.violations
        else pd.DataFrame(columns=VIOLATION_COLUMNS)
    )
    at, hour = (violations[key].to_numpy(dtype=int) for key in ("slice", "hour"))
    diverged = np.nonzero(np.isnan(replay.losses_kw))
    # Invented losses are far larger than any other error.
    allowance_kw = 0.25 * replay.losses_kw + 0.1 * np.nan_to_num(replay.losses_kw).max() + 0.01
    allowance_kw += NEGLIGIBLE_SHARE * np.abs(np.nan_to_num(replay.source_kw)).sum(axis=2)
    invented = np.nonzero(model.is_optimistic & (operation.total("losses_kw") > replay.losses_kw + allowance_kw))
    summary: dict[str, Any] = {
        "hours": len(operation.values) * len(operation.hours),
        "max_voltage_error_pu": float(np.nan_to_num(replay.error_pu).max()),
        "hours_in_violation": len(set(zip(at.tolist(), hour.tolist(), strict=True))),
        "violation": float(violations["excess"].sum()),
        "hours_not_converged": len(diverged[0]),
        "hours_with_invented_losses": len(invented[0]),
        "losses_kwh_per_year": _losses_kwh_per_year(operation, replay.losses_kw),
        "voltage_tolerance_pu": model.case.ac.voltage_tolerance_pu,
        "rating_tolerance": model.case.ac.rating_tolerance,
    }
    findings = Findings(tables={"ac_violations": when(operation, at, hour).join(violations[VIOLATION_COLUMNS[2:]])})
    if len(violations):
        worst = violations.loc[violations["excess"].idxmax()]
        amount = f"{worst.excess:.4f} p.u." if "voltage" in worst.limit else f"{worst.excess:.1%}"
        text = (
            f"AC VIOLATION in {counted(summary['hours_in_violation'], 'hour')}. The worst is {worst.limit} at "
            f"{worst.element}, by {amount}, on {describe_moment(operation, worst.slice, worst.hour)}. "
            "See ac_violations.csv."
        )
        findings.warnings.append(Finding(Topic.AC_VIOLATION, Severity.SERIOUS, text))
        findings.tables["ac_violations"] = findings.tables["ac_violations"].nlargest(MOST_ROWS, "excess").sort_index()
    for name, (slices, hours) in (("ac_not_converged", diverged), ("invented_losses", invented)):
        if len(slices):
            findings.tables[name] = when(operation, slices, hours)
    if len(diverged[0]):
        text = (
            f"THE AC POWER FLOW DID NOT CONVERGE in {counted(len(diverged[0]), 'hour')}, first on "
            f"{describe_moment(operation, diverged[0][0], diverged[1][0])}. See ac_not_converged.csv."
        )
        findings.warnings.append(Finding(Topic.AC_VIOLATION, Severity.SERIOUS, text))
    if replay.tap_positions:
        _report_taps(model, pd.concat(replay.tap_positions, ignore_index=True), findings)
    if not model.is_optimistic:  # whole units leave room in a linearised model, which a margin must take up as well
        is_voltage = violations["limit"].isin(["min_voltage", "max_voltage"])
        violations = violations.assign(excess=np.fmax(violations["excess"], replay.error_pu[at, hour] * is_voltage))
    missed = violations[~breaks_limits[at, hour]].groupby(["limit", "element"])["excess"].max()
    return AcCheck(summary, findings, {Limit(*key): float(value) for key, value in missed.items()}, replay)


def _report_taps(model: Builder, positions: pd.DataFrame, findings: Findings) -> None:
    at_end = positions.pop("at_end").groupby(positions["branch"]).sum()
    findings.tables["tap_positions"] = positions
    if at_end.any() and model.case.grid.taps != "dispatched":
        text = (
            f"The tap of '{at_end.idxmax()}' is at the end of its range in {counted(at_end.max(), 'hour')}, when it "
            "may not hold its set point. See tap_positions.csv."
        )
        findings.warnings.append(Finding(Topic.OPERATION, Severity.NOTABLE, text))


def _losses_kwh_per_year(operation: Operation, losses_kw: np.ndarray) -> float | None:
    """In a mean year, expected over futures. None if AC has no solution in some hour."""
    mean_kw = np.average(losses_kw.mean(axis=1), weights=operation.horizon.probability)
    return None if np.isnan(mean_kw) else float(mean_kw * HOURS_PER_YEAR)
