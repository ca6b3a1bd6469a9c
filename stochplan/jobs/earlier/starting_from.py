"""Starting from an earlier run's plan and clusters. Its cuts and its bound belong to its own case, and stay behind."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from scenario_gen.reduction import ScenarioSet
from scenario_gen.words import counted
from stochplan.assess.plans.solutions import decision_columns, plan_solution
from stochplan.assess.scenarios import STARTING_COUNT, initial_scenarios
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.inputs.given import read_plan
from stochplan.model.assemble import Model
from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import FirstStage
from stochplan.model.decisions.rows import read_quantities
from stochplan.parallel.stop import Stop, Stopped
from stochplan.parallel.workers import Workers
from stochplan.report.text.answer import has_plan
from stochplan.solve.driver import new_state
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.settings import Settings
from stochplan.solve.state import State
from stochplan.store.result import RESULT_FILE, read_result_table, read_summary

log = logging.getLogger("stochplan")

MOST_ROWS_NAMED = 5
# Any plan near the earlier one will do as a start.
REPAIR_GAP = 0.01


@dataclass
class EarlierRun:
    folder: Path
    plan: pd.DataFrame
    hours: pd.DataFrame | None
    """The `time` and the `scenario` of each."""
    notes: list[str] = field(default_factory=list)
    """What `start` took from it, and what it left."""

    @classmethod
    def read(cls, folder: Path) -> "EarlierRun":
        if not (folder / RESULT_FILE).is_file():
            raise InputError(f"--start-from {folder}: holds no {RESULT_FILE}. Give the folder of a run.")
        summary = read_summary(folder)
        if not has_plan(summary):
            raise InputError(
                f"--start-from {folder}: holds no costed plan. Finish that run with --resume, or leave the flag out."
            )
        path = folder / "scenario_hours.csv"
        has_hours = path.stem in summary["tables"] and path.exists()
        return cls(folder, read_plan(folder / "plan.csv"), read_result_table(path) if has_hours else None)

    def start(self, model: Model, settings: Settings, workers: Workers) -> tuple[ScenarioSet, State]:
        clusters, plan = self._clusters(model, settings), self._plan(model, workers.stop)
        scenarios = initial_scenarios(model, workers) if clusters is None else clusters
        state = new_state(model.program, scenarios.labels, settings)
        state.has_refined = state.has_regrouped = clusters is not None
        if plan is not None:
            state.best_plan = plan
            if not model.program.blocks:
                state.consensus = plan[model.program.first.links.ravel()]
        taken = ["the plan"] * (plan is not None)
        taken += [] if clusters is None else [f"the {counted(len(clusters), 'cluster')}"]
        self.notes.insert(0, f"Started from {' and '.join(taken) or 'nothing'} of {self.folder}.")
        for note in self.notes:
            log.info(note)
        return scenarios, state

    def _clusters(self, model: Model, settings: Settings) -> ScenarioSet | None:
        """Any clusters give a bound under `auto`. A fixed set of scenarios is part of the case, and must not change."""
        if self.hours is None or not settings.refine or model.program.blocks:
            return None
        data, steps = model.data, model.declared.operation.size
        if not {"time", "scenario"} <= set(self.hours) or not np.array_equal(self.hours["time"], data.index):
            self.notes.append("Its hours differ from this case's, so its clusters are not used.")
            return None
        by_sample = pd.factorize(self.hours["scenario"], sort=True, use_na_sentinel=False)[0].reshape(-1, steps)
        if (by_sample != by_sample[:, :1]).any():
            self.notes.append("Its scenarios have another length, so its clusters are not used.")
            return None
        # Fewer are no better than those of a fresh start, and one for each sample would make every pass a full one.
        is_useful = STARTING_COUNT + model.declared.case.scenarios.extremes < by_sample.max() + 1 < len(by_sample)
        return ScenarioSet(data, by_sample[:, 0], steps) if is_useful else None

    def _plan(self, model: Model, stop: Stop) -> np.ndarray | None:
        """None where the case has no plan at all or the time has ended, which the search then reports."""
        table = self._allowed_rows(model)
        try:
            try:
                return plan_solution(model, table, stop)
            except InputError:
                wanted = read_quantities(model.declared, table.itertuples(name=None))[0]
                plan = _nearest(model.program.first, wanted, stop)
        except (NoFeasiblePlan, Stopped):
            return None
        changed = sum(abs(plan[column] - wanted.get(column, 0.0)) > 1e-6 for column in decision_columns(model))
        self.notes.append(f"Its plan breaks a rule of this case, so the start differs in {counted(changed, 'row')}.")
        return plan

    def _allowed_rows(self, model: Model) -> pd.DataFrame:
        table = self.plan
        while len(refused := _refused_rows(model, table)):  # a row may hold only together with one that has gone
            table = table.drop(refused)
        if len(dropped := self.plan.drop(table.index)):
            names = [
                " ".join(f"{row.asset} {row.option} at {row.location} in period {row.period:g}".split())
                + f" for the future '{row.future}' alone" * bool(row.future)
                for row in dropped.head(MOST_ROWS_NAMED).itertuples()
            ]
            self.notes.append(
                f"Left out {counted(len(dropped), 'row')} of its plan that this case does not offer or allow: "
                f"{', '.join(names)}{' and more' * (len(dropped) > len(names))}."
            )
        return table


def _refused_rows(model: Model, table: pd.DataFrame) -> list[str]:
    try:
        read_quantities(model.declared, table.itertuples(name=None))
    except InputError as error:
        return [place for place in table.index if any(each.startswith(f"{place}:") for each in error.problems)]
    return []


def _nearest(first: FirstStage, wanted: dict[int, float], stop: Stop) -> np.ndarray:
    """The plan that keeps most of the `wanted` quantities, by column, and adds as little cost as the rules allow."""
    limits, size = first.constraints, len(first.cost)
    columns = np.array([column for column, quantity in wanted.items() if quantity > 0], dtype=int)
    quantities, count = np.array([wanted[column] for column in columns.tolist()]), len(columns)
    built = sparse.csr_array((np.ones(count), (np.arange(count), columns)), (count, size))
    with_shortfalls = Constraints(
        sparse.block_array([[limits.matrix, None], [built, sparse.eye_array(count)]], format="csr"),
        np.append(limits.row_lower, quantities),
        np.append(limits.row_upper, np.full(count, np.inf)),
        np.append(limits.lower, np.zeros(count)),
        np.append(limits.upper, quantities),
        np.append(limits.integer, np.zeros(count, dtype=bool)),
    )
    # To lose a row costs more than to pay for it and for whatever it needs, such as its site.
    penalty = 2 * (np.abs(first.cost[columns]) + max(np.abs(first.cost[1:]).max(initial=0.0), 1.0) / quantities)
    elastic = replace(first, constraints=with_shortfalls, cost_parts={"": np.append(first.cost, penalty)})
    return cheapest(elastic, stop, gap=REPAIR_GAP)[:size]
