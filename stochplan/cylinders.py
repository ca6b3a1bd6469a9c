"""Any case as a model module for mpi-sppy's own hubs and spokes.

    python -m mpi4py -m mpisppy.generic_cylinders --module-name stochplan.cylinders --case CASE --num-scens N ...

The functions here are the ones that `generic_cylinders` asks for. Costs are in the case's currency.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo

from scenario_gen.words import counted
from stochplan.assess.plans.solutions import plan_table
from stochplan.assess.scenarios import initial_scenarios
from stochplan.case.files import load_case
from stochplan.case.settings import parse_settings
from stochplan.errors import InputError
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import Model, build_model
from stochplan.model.core.declarations import Adjustments
from stochplan.solve.backends.other_solvers import pyomo_model
from stochplan.solve.backends.sppy import mark_first_stage
from stochplan.solve.master.first_stage import cleaned, money_unit
from stochplan.solve.partition.scenarios import Scenarios, cluster_means
from stochplan.solve.recourse.extensive_form import extensive_form
from stochplan.store.files import csv_text, write_atomically

PREFIX = "scenario"


def inparser_adder(cfg: Any) -> None:
    cfg.num_scens_required()
    cfg.add_to_config("case", "A stochplan case: a TOML file, or example:NAME", str, None)
    cfg.add_to_config("case_settings", "Changes to the case, as 'KEY=VALUE;KEY=VALUE'", str, "")


def kw_creator(cfg: Any) -> dict[str, Any]:
    if not cfg.case:
        raise SystemExit("error: give the case with --case.")
    return {"case": cfg.case, "count": cfg.num_scens, "settings": cfg.case_settings}


def scenario_names_creator(num_scens: int, start: int | None = None) -> list[str]:
    return [f"{PREFIX}{at}" for at in range(start or 0, (start or 0) + num_scens)]


def scenario_creator(scenario_name: str, case: str, count: int, settings: str = "") -> pyo.ConcreteModel:
    """The first stage, and one scenario in every period and future. Cones are their outer approximation."""
    model, scenarios = _prepared(case, count, settings)
    at, first = [int(scenario_name.removeprefix(PREFIX))], model.program.first
    alone = replace(scenarios, data=scenarios.data[at], probability=np.ones(1), sample=scenarios.sample[at])
    built = pyomo_model(extensive_form(model.program, replace(alone, cluster=np.zeros(1, dtype=int))), cones=False)
    built.arguments = (case, count, settings)
    columns = [column for decision in model.declared.decisions for column in decision.columns]
    cost = sum(float(first.cost[column]) * built.x[column] for column in np.flatnonzero(first.cost))
    hedged = [built.x[column] for column in columns if first.constraints.upper[column] > 0] or [built.x[0]]
    mark_first_stage(built, cost, hedged, float(scenarios.probability[at[0]]))
    return built


def scenario_denouement(rank: int, scenario_name: str, scenario: pyo.ConcreteModel) -> None:
    """Nothing is left to do for a scenario; `--solution-base-name` writes the plan."""


def _rho_setter(scenario: pyo.ConcreteModel, **_: Any) -> list[tuple[int, float]]:
    """Each decision's own cost, as Watson and Woodruff advise."""
    first = _prepared(*scenario.arguments)[0].program.first
    cost, least = np.abs(first.cost), money_unit(first) / 100
    variables = scenario._mpisppy_node_list[0].nonant_vardata_list
    return [(id(variable), float(max(cost[variable.index()], least))) for variable in variables]


def first_stage_solution_writer(file_name: str, scenario: pyo.ConcreteModel, bundling: bool) -> None:
    """Write `<base name>.plan.csv`, which `stochplan evaluate` reads."""
    arguments = getattr(scenario, "arguments", None)
    if arguments is None:
        return  # a bundle, whose solution mpi-sppy has written in its own form
    model = _prepared(*arguments)[0]
    plan = cleaned(model.program.first, np.array([variable.value or 0.0 for variable in scenario.x.values()]))
    write_atomically(Path(file_name).with_suffix(".plan.csv"), csv_text(plan_table(model, plan)))


ef_root_nonants_solution_writer = first_stage_solution_writer


@cache
def _prepared(case: str, count: int, settings: str) -> tuple[Model, Scenarios]:
    try:
        overrides = parse_settings(each for each in settings.split(";") if each.strip())
        loaded = load_case(case, overrides | {"scenarios.count": count})
        if loaded.risk.weight or loaded.energy.co2_cap_t_per_year:
            raise InputError(f"{case}: risk aversion and CO2 caps join the scenarios. Use `stochplan plan` for them.")
        model = build_model(Inputs(loaded), Adjustments(may_reshape=False))
        labels = initial_scenarios(model).labels
        if labels.max() + 1 != count:
            raise InputError(
                f"{case}: has {counted(labels.max() + 1, 'scenario')}. Give --num-scens {labels.max() + 1}."
            )
    except InputError as error:
        raise SystemExit(f"error: {error}") from None
    return model, cluster_means(model.program, labels)
