"""The scenario set of a case."""

from dataclasses import replace

import numpy as np
import pandas as pd

from scenario_gen.reduction import ScenarioSet, reduce_scenarios, typical_days
from stochplan.case.base import Series
from stochplan.case.method import TYPICAL_DAYS
from stochplan.model.assemble import Model
from stochplan.parallel.workers import Workers

STARTING_COUNT = 40


def initial_scenarios(model: Model, workers: Workers | None = None) -> ScenarioSet:
    """The scenarios that the case asks for; under `auto`, those to start from."""
    table, data = model.declared.case.scenarios, model.data
    count = {"auto": STARTING_COUNT + table.extremes, "all": len(data)}.get(table.count, table.count)
    samples, steps = len(model.program.data), model.declared.operation.size
    if model.program.blocks:
        if count == TYPICAL_DAYS or (isinstance(table.count, int) and count < samples):
            model.declared.inputs.warn(
                f"Scenarios with integer schedules cannot be averaged, so all {samples} are solved."
            )
        count = samples
    if count == TYPICAL_DAYS:
        return typical_days(data, _sunshine(model), steps=steps)
    if count >= samples:
        return ScenarioSet(data, np.arange(samples), steps)
    demand = [
        each.name for each in model.declared.profiles if each.name.startswith(("ev", "load")) and not each.is_derived
    ]
    options: dict = {"steps": steps, "extremes": table.extremes, "seed": model.declared.case.seed}
    options["extreme_by"] = data[demand] if demand else None
    if workers is None:
        return reduce_scenarios(data, count, **options)
    return ScenarioSet(data, workers.each(_labels_on_last_rank, data, count, options)[-1], steps)


def scenario_tables(scenarios: ScenarioSet, labels: np.ndarray | None = None) -> dict[str, pd.DataFrame]:
    scenarios = scenarios if labels is None else replace(scenarios, labels=labels)
    return {"scenarios": scenarios.table, "scenario_hours": scenarios.assignment.join(scenarios.data).reset_index()}


def _sunshine(model: Model) -> np.ndarray | None:
    case, inputs = model.declared.case, model.declared.inputs
    if case.pv or case.weather:
        return inputs.series(case.pv.profile if case.pv else Series(weather="pv"), "pv.profile")
    return None


def _labels_on_last_rank(workers: Workers, data: pd.DataFrame, count: int, options: dict) -> np.ndarray:
    """That rank has had the time to import scikit-learn."""
    return reduce_scenarios(data, count, **options).labels if workers.rank == workers.size - 1 else np.zeros(0)
