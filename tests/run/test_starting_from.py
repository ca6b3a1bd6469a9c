"""A run that starts from another's plan and clusters."""

import numpy as np
import pytest
from cases import optimum, random_case

import stochplan
from stochplan.assess.plans.solutions import plan_table
from stochplan.inputs.study import Inputs
from stochplan.jobs.earlier.starting_from import EarlierRun
from stochplan.model.assemble import build_model
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.verify.targets import settings_of


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = random_case(tmp_path_factory.mktemp("case"), seed=1, hours=96, periods=1)
    return stochplan.load_case(path, {"ac.check": False})


@pytest.fixture(scope="module")
def earlier(case, tmp_path_factory):
    return stochplan.plan(case, tmp_path_factory.mktemp("run"), method="benders", scenarios=60)


def start(case, earlier, overrides):
    changed, run = stochplan.load_case(case, overrides), EarlierRun.read(earlier.folder)
    model = build_model(Inputs(changed))
    state = run.start(model, settings_of(changed), Workers(None, Stop()))[1]
    return state, plan_table(model, state.best_plan), " ".join(run.notes)


@pytest.mark.parametrize("method", ["ph", "benders"])
def test_bound_and_cost_enclose_the_new_optimum(case, earlier, method):
    """Everything gets cheaper, so the earlier bound and cuts would be too high."""
    cheaper = {"energy.price_per_kwh": 0.05, "pv.cost_per_kw": 200}
    best = optimum(case, **cheaper)
    result = stochplan.plan(case, overrides=cheaper, method=method, start_from=earlier.folder)
    assert best < 0.9 * earlier.lower_bound
    assert result.status == "solved"
    assert result.lower_bound <= best * (1 + 1e-7) and best <= result.cost * (1 + 1e-7)
    assert f"Started from the plan and the 60 clusters of {earlier.folder}." in result.summary["notes"]


def test_it_takes_the_plan_and_the_clusters_but_no_cut_or_bound(case, earlier):
    state, plan, _ = start(case, earlier, {"energy.price_per_kwh": 0.2})
    assert plan.iloc[:, :5].to_numpy().tolist() == earlier.plan.iloc[:, :5].to_numpy().tolist()
    assert np.array_equal(state.labels, earlier.tables["scenario_hours"]["scenario"])
    assert (len(state.cuts), state.lower_bound, state.best_cost) == (0, -np.inf, np.inf)


@pytest.mark.parametrize("overrides", [{"time.hours": 72}, {"scenarios.count": 5}])
def test_other_hours_and_fixed_scenarios_keep_their_own_clusters(case, earlier, overrides):
    state, _, notes = start(case, earlier, overrides)
    assert state.labels.max() + 1 < 60
    assert "Started from the plan of" in notes


def test_rows_that_are_no_longer_offered_are_dropped_with_a_note(case, earlier):
    _, plan, notes = start(case, earlier, {"pv": None})
    assert "Left out 1 row of its plan that this case does not offer or allow: pv 200 kW at b3" in notes
    assert len(plan) == len(earlier.plan) - 1


def test_a_plan_above_the_new_budget_is_cut_down_to_it(case, earlier):
    budget = 0.6 * earlier.summary["investment"]
    state, plan, notes = start(case, earlier, {"economics.budget": budget})
    assert "breaks a rule" in notes
    assert len(plan) and 0 < build_model(Inputs(case)).program.first.investment(state.best_plan) <= budget


def test_a_folder_without_a_run_is_refused(tmp_path):
    with pytest.raises(stochplan.InputError, match=r"--start-from .*: holds no result\.json"):
        stochplan.plan("example:urban-toy", start_from=tmp_path)
