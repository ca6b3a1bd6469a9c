"""`plan` and `evaluate` allow the same plans, and give them the same cost."""

import contextlib

import numpy as np
import pytest
from mixes import changed_plans, random_mix

import stochplan
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.core.declarations import MOST_MARGIN, Adjustments
from stochplan.solve.checkpoint import signature


@pytest.mark.parametrize("seed", [*range(5), 146, 203, 210])  # in 146, a safety margin would set the size of PV
def test_no_enlarged_or_perturbed_plan_beats_the_bound(tmp_path, seed):
    case = stochplan.load_case(random_mix(tmp_path, seed), {"ac.check": seed % 2 == 0, "solve.gap": 1e-4})
    result, compared = stochplan.plan(case, method=("ph", "benders", "ef")[seed % 3]), 0
    assert result.summary["holds"]
    # In 210 the hours of the lost cars differ from the model's by more than this narrow gap.
    assert result.gap < 1e-3 if seed == 210 else result.status == "solved"
    assert stochplan.evaluate(case, result.plan).cost == pytest.approx(result.cost, rel=1e-7)
    slack = 1e-6 * abs(result.cost)
    for plan in changed_plans(case, result.plan, seed, 8):
        with contextlib.suppress(stochplan.InputError):
            other = stochplan.evaluate(case, plan)
            assert other.cost >= result.lower_bound - slack
            compared += 1
    assert compared >= 3


@pytest.mark.parametrize(("seed", "with_ac"), [(31, False), (52, True)], ids=["a rounded link", "a battery's ties"])
def test_the_cost_is_exactly_that_of_evaluate(tmp_path, seed, with_ac):
    case = stochplan.load_case(random_mix(tmp_path, seed), {"ac.check": with_ac})
    result = stochplan.plan(case, method="benders", gap=1e-3)
    assert stochplan.evaluate(case, result.plan).cost == pytest.approx(result.cost, rel=1e-9)


@pytest.mark.parametrize("seed", range(10, 22))
def test_margins_leave_the_first_stage_alone_and_caps_the_second(tmp_path, seed):
    inputs = Inputs(random_mix(tmp_path, seed))
    model = build_model(inputs)
    limits = [limit for limit, _, _ in model.declared.slacks]
    for share in (0.02, MOST_MARGIN):
        margins = {limit: share / 20 if "voltage" in limit.kind else share for limit in limits}
        first, other = model.program.first, build_model(inputs, Adjustments(margins)).program.first
        assert np.array_equal(first.cost, other.cost)
        assert np.array_equal(first.constraints.upper, other.constraints.upper)
        assert (first.constraints.matrix != other.constraints.matrix).nnz == 0
    any_plan = build_model(inputs, Adjustments(any_plan=True)).program
    assert signature(any_plan)[-2:] == signature(model.program)[-2:]
