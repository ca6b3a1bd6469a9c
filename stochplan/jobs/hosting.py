"""The job of finding how much more load and generation each bus takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stochplan.assess.hosting.capacity import DIRECTIONS, hosting_capacity
from stochplan.assess.shortfalls.shortfall import limit_name
from stochplan.assess.tables import bus_places
from stochplan.case.asset_kinds import assets_that
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.inputs.given import PLAN_COLUMNS, read_plan
from stochplan.inputs.study import Inputs
from stochplan.jobs.running.loading import load_case
from stochplan.jobs.running.phases import Run
from stochplan.model.assemble import Model, build_model
from stochplan.model.core.declarations import Adjustments, Limit, Operation
from stochplan.parallel.stop import Stopped
from stochplan.parallel.workers import Workers
from stochplan.report.html.hosting import REPORT_FILES, write_hosting_report
from stochplan.solve.master.first_stage import cheapest
from stochplan.store.files import csv_text, json_text
from stochplan.store.folder import claimed, require_room
from stochplan.store.provenance import provenance
from stochplan.verify.peaks import with_best_peaks
from stochplan.verify.verifying import Verification

HOSTING_FORMAT = 1
STEERED = assets_that(lambda kind: kind.is_dispatched)


def hosting_study(
    workers: Workers,
    source: str | Path | Case,
    overrides: Mapping[str, Any],
    plan: Path | None,
    buses: Sequence[str],
    period: int | None,
    power_factor: float,
    out: Path,
    overwrite: bool,
) -> dict[str, Any]:
    """Without a plan, this is for the grid with what `given.existing` lists."""
    case = load_case(source, overrides)
    if not 0 < power_factor <= 1 or period not in (None, *range(1, case.economics.periods + 1)):
        raise InputError(
            f"--power-factor should be above 0 and at most 1, and --period from 1 to {case.economics.periods}."
        )
    if plan is None and case.given.committed:
        case = load_case(case, {"given.committed": []})
    table = None if plan is None else read_plan(plan)
    with claimed(out, "hosting") as files:
        require_room(files, ("hosting.csv", "hosting.json", *REPORT_FILES), overwrite)
        model = build_model(Inputs(case, workers.run_all), Adjustments(any_plan=True))
        declared, grid = model.declared, model.declared.grid
        chosen = list(dict.fromkeys(grid.bus_index(name, "--bus") for name in buses)) or list(range(len(grid.buses)))
        slices = [at for at, own in enumerate(declared.horizon.period.tolist()) if period in (None, own + 1)]
        try:
            operation = _operation(Run(workers, files, with_exports=False), model, table)
            capacity, broken = hosting_capacity(declared, operation, chosen, slices, power_factor, workers.stop)
        except Stopped:
            return {"status": "stopped"}
        warnings = list(declared.inputs.warnings)
        if broken:
            names = "; ".join(map(limit_name, broken[:3])) + f"; and {len(broken) - 3} more" * (len(broken) > 3)
            warnings.insert(0, f"LIMITS ARE BROKEN ALREADY: {names}. A capacity is what makes none of them worse.")
        summary = {"format": HOSTING_FORMAT, "status": "solved", "name": case.name, "buses": len(capacity)}
        summary |= {
            "hours": len(operation.hours) * len(slices),
            "with_plan": plan is not None,
            "power_factor": power_factor,
        }
        summary |= {f"{name}_kw": _spread(capacity[f"{name}_kw"]) for name in DIRECTIONS}
        summary |= {"tightest": {name: _tightest(capacity, name) for name in DIRECTIONS}, "warnings": warnings}
        files.write("hosting.csv", csv_text(capacity))
        files.write("hosting.json", json_text(summary | {"provenance": provenance(case, workers.size)}))
        write_hosting_report(files, summary, capacity, bus_places(declared), grid.geographic)
        return summary | {"folder": str(out), "files": ["report.html", "hosting.csv"]}


def _operation(run: Run, model: Model, plan: pd.DataFrame | None) -> Operation:
    """A plan's dispatch. The grid as it is needs none, unless something that exists is steered."""
    if plan is None and not (
        model.declared.given.locations(*STEERED) or any(each.asset == "home_ev" for each in model.declared.injections)
    ):
        return model.idle_operation(_nothing(model, run))
    plan = with_best_peaks(model, pd.DataFrame(columns=PLAN_COLUMNS) if plan is None else plan, run.workers)
    return Verification(run.workers, run.phase).of_plan(model, plan).assessment.operation


def _nothing(model: Model, run: Run) -> np.ndarray:
    """The first stage with nothing built, whatever the case's rules would ask for."""
    first, limits = model.program.first, model.program.first.constraints
    row_upper, upper = limits.row_upper.copy(), limits.upper.copy()
    row_upper[list(first.rules)] = np.inf
    upper[[column for each in model.declared.decisions for column in each.columns]] = 0.0
    return cheapest(
        replace(first, constraints=replace(limits, row_upper=row_upper, upper=upper)), run.workers.stop, gap=0.5
    )


def _tightest(capacity: pd.DataFrame, direction: str) -> str:
    row = capacity.loc[capacity[f"{direction}_kw"].idxmin()]
    if np.isinf(row[f"{direction}_kw"]) or not row[f"{direction}_element"]:
        return str(row["bus"])
    limit = limit_name(Limit(row[f"{direction}_limit"], row[f"{direction}_element"])).removesuffix(",")
    return f"{row['bus']}, held by {limit}"


def _spread(capacity_kw: pd.Series) -> dict[str, float]:
    finite = capacity_kw[np.isfinite(capacity_kw)]
    return {"least": float(finite.min()), "median": float(finite.median()), "most": float(finite.max())}
