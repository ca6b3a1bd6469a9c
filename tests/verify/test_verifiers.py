"""Each verifier alone, on a plan that the model has operated."""

import math
from pathlib import Path

import numpy as np
import pytest
from cases import feeder_case, plan_rows
from feeders import Feeder

import stochplan
from stochplan.assess.assessment import Assessment
from stochplan.assess.plans.solutions import plan_solution
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.core.declarations import Adjustments
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.solve.driver import operate
from stochplan.verify.verifiers.ac import check_limits, check_losses
from stochplan.verify.verifiers.cars import check_cars
from stochplan.verify.verifiers.reduction import check_reduction


def checked(verifier, case, plan=None, **overrides):
    case, workers = stochplan.load_case(case, overrides), Workers(None, Stop())
    model = build_model(Inputs(case), Adjustments(any_plan=True))
    solution = plan_solution(model, plan_rows() if plan is None else plan, workers.stop)
    return verifier(Assessment(model, operate(model.program, workers, solution, case.solve.gap)), workers)


def far_voltage_pu(r_pu, p_pu, q_pu):
    """At the end of one line whose reactance equals its resistance."""
    half = 0.5 - r_pu * (p_pu + q_pu)
    return math.sqrt(half + math.sqrt(half**2 - 2 * r_pu**2 * (p_pu**2 + q_pu**2)))


@pytest.mark.parametrize(("r_ohm", "holds"), [(3.6, True), (3.74, False)])
def test_the_limits_are_judged_in_ac(tmp_path, r_ohm, holds):
    """Without losses both lines keep 0.95 p.u."""
    assert (far_voltage_pu(r_ohm / 100, 1, 0.3) >= 0.949) == holds and 1 - 2.6 * r_ohm / 100 > 0.95**2
    case = feeder_case(tmp_path, r_ohm=r_ohm, load={"must_serve": True}, grid={"power_flow": "lindistflow"})
    check = checked(check_limits, case)
    assert (check.holds, bool(check.margins)) == (holds, not holds)


def test_the_losses_are_costed_in_ac(tmp_path):
    check = checked(check_limits, feeder_case(tmp_path, r_ohm=2.0, grid={"power_flow": "distflow"}))
    losses_mw = 0.02 * 1.09 / far_voltage_pu(0.02, 1, 0.3) ** 2
    assert check.assessment.year.cost == pytest.approx((1 + losses_mw) * 876_000, rel=1e-6)


def test_a_replay_of_the_losses_says_what_the_model_misses(tmp_path):
    check = checked(check_losses, feeder_case(tmp_path, r_ohm=2.0, grid={"power_flow": "lindistflow"}))
    losses_mw = 0.02 * 1.09 / far_voltage_pu(0.02, 1, 0.3) ** 2
    assert check.assessment.ac.summary["energy_cost_error"] == pytest.approx(losses_mw * 876_000, rel=1e-4)


@pytest.mark.parametrize(("share", "holds"), [(0.999, False), (1.001, True)])
def test_the_cars_are_replayed_on_the_chargers(share, holds):
    """Slow cars take fast chargers too, so the replay loses more cars than the model expects."""
    folder = Path(__file__).parents[1] / "fixtures" / "proof_faults" / "two_ratings"
    plan = plan_rows((1, "charger", "A", "ac", 28), (1, "charger", "A", "dc", 7))
    overrides = {"time.hours": 336, "ac.check": False}
    lost = stochplan.evaluate(folder / "case.toml", plan, overrides=overrides).summary["figures"]["lost_car_share"]
    check = checked(check_cars, folder / "case.toml", plan, **overrides, **{"ev.max_lost_share": share * lost})
    assert check.holds == holds
    assert holds or max(check.least_chargers.values()) > 35


@pytest.mark.parametrize("is_hidden", [False, True])
def test_a_reduced_grid_is_unfolded_where_it_hides_a_limit(tmp_path, monkeypatch, is_hidden):
    feeder = Feeder([0, *range(29)], np.full(30, 0.3), np.r_[0, np.full(29, 10.0)], np.r_[np.zeros(29), 1.0])
    case = feeder.write(tmp_path, grid={"fold": "always"})
    if is_hidden:
        ranges = Assessment.ranges

        def sagging(assessment, workers):
            found = ranges(assessment, workers)
            found.lowest_pu[0, 15] = 0.9
            return found

        monkeypatch.setattr(Assessment, "ranges", sagging)
    check = checked(check_reduction, case)
    assert (15 in check.refined.unfolded) if is_hidden else check.refined is None
