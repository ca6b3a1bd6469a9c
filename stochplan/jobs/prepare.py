"""The jobs that solve nothing: writing an example, checking a case, and writing its scenarios or its matrices."""

import os
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from stochplan.assess.scenarios import initial_scenarios, scenario_tables
from stochplan.case.base import EXAMPLES
from stochplan.case.files import case_path
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.grid.sources import companion_files
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.core.declarations import Adjustments
from stochplan.parallel.stop import Stop
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.mps import is_our_mps, write_mps
from stochplan.solve.partition.scenarios import cluster_means
from stochplan.solve.recourse.extensive_form import extensive_form
from stochplan.store.files import csv_text, json_text, write_atomically
from stochplan.store.folder import claimed, require_room
from stochplan.verify.targets import settings_of

SCENARIOS_FORMAT = 1
BUNDLED = re.compile(r'"example:([^"]+)"')


def write_example(name: str, folder: Path) -> list[Path]:
    """Copy a bundled case and its data. Returns the files, the case first."""
    text = case_path(f"example:{name.removeprefix('example:')}").read_text(encoding="utf-8")
    data = dict.fromkeys(file for each in BUNDLED.findall(text) for file in companion_files(EXAMPLES / each))
    targets = [folder / "case.toml", *(folder / file.relative_to(EXAMPLES) for file in data)]
    if existing := [str(path) for path in targets if os.path.lexists(path)]:
        raise InputError(f"{', '.join(existing)}: already there, and left as it is. Choose another folder.")
    for target, file in zip(targets[1:], data, strict=True):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, target)
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(targets[0], BUNDLED.sub(r'"\1"', text))
    return targets


def describe_case(case: Case) -> dict[str, Any]:
    """Build the whole model, which finds every input error, and say what it holds."""
    settings_of(case)
    model = build_model(Inputs(case))
    declared, program = model.declared, model.program
    cheapest(program.first, Stop(), gap=0.5)
    grid, hours = declared.grid, declared.inputs.calendar
    candidates: dict[str, set[str]] = {}
    for decision in declared.decisions:
        candidates.setdefault(decision.asset, set()).add(decision.location)
    return {
        "name": case.name,
        "grid": grid.name,
        "power_flow": case.grid.power_flow,
        "buses": len(grid.buses),
        "branches": len(grid.branches),
        "sources": [grid.buses[source.bus].name for source in grid.sources],
        "load_kw": sum(load.power_mva.real for load in grid.loads) * 1000 * case.load.scale,
        "ev_model": case.ev.model if case.ev else None,
        "hours": len(hours),
        "first_hour": f"{hours[0]:%Y-%m-%d %H:%M}",
        "periods": case.economics.periods,
        "years_per_period": case.economics.years_per_period,
        "futures": declared.horizon.future_names,
        "candidates": {asset: len(locations) for asset, locations in candidates.items()},
        "integer_decisions": int(program.first.constraints.integer.sum()),
        "series": {
            name: {"min": column.min(), "mean": column.mean(), "max": column.max()}
            for name, column in model.data.items()
        },
        "warnings": declared.inputs.warnings,
    }


def write_scenarios(case: Case, folder: Path, overwrite: bool) -> dict[str, Any]:
    model = build_model(Inputs(case))
    scenarios = initial_scenarios(model)
    tables = scenario_tables(scenarios)
    summary = {"format": SCENARIOS_FORMAT, "scenarios": len(scenarios), "hours": len(scenarios.data), "seed": case.seed}
    summary |= {"steps": scenarios.steps, "series": list(scenarios.data), "tables": list(tables)}  # type: ignore[dict-item]
    with claimed(folder, "scenarios") as files:
        require_room(files, ["scenarios.json", *(f"{name}.csv" for name in tables)], overwrite)
        for name, table in tables.items():
            files.write(f"{name}.csv", csv_text(table))
        files.write("scenarios.json", json_text(summary))
    return summary | {"folder": str(folder), "warnings": model.declared.inputs.warnings}


def export_extensive_form(case: Case, path: Path, overwrite: bool) -> dict[str, Any]:
    if path.suffix.lower() != ".mps":
        raise InputError(f"{path}: the file's name must end in .mps.")
    if os.path.lexists(path) and not is_our_mps(path):
        raise InputError(f"{path}: is a file that this command did not write. Move it away, or choose another name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already there. Add --overwrite, or choose another name.")
    model = build_model(Inputs(case), Adjustments(may_reshape=False))
    scenarios = initial_scenarios(model)
    form = extensive_form(model.program, cluster_means(model.program, scenarios.labels))
    names = {
        column: re.sub(
            r"[^\w.-]+", "_", f"{each.asset}.{each.location}.{each.option}.p{period}.c{column}", flags=re.ASCII
        )
        for each in model.declared.decisions
        for period, column in enumerate(each.columns, 1)
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    if not write_mps(form, path, names):
        raise InputError(f"{path}: cannot write there. Choose another place.")
    rows, columns = form.constraints.matrix.shape
    integers = int(np.count_nonzero(form.constraints.integer))
    return {"file": str(path), "scenarios": len(scenarios), "rows": rows, "columns": columns, "integers": integers}
