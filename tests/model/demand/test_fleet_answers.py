"""Each car's dynamic programme against its own mixed-integer rows, at random prices."""

import itertools

import numpy as np
import pytest
from fleet_cases import random_stays, small_case
from scipy.optimize import linprog

from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.components.demand.fleet.battery import Batteries
from stochplan.parallel.stop import Stop
from stochplan.solve.backends import highs

RULES = itertools.product((True, False), ("single", "multi"), ("forgetful", "cooperative"))


def cheapest_by_solver(blocks, block, prices):
    limits, to_slots = blocks.rows(block)
    return highs.solve_mip(highs.load(limits, prices @ to_slots, integer=True), 1e-9, Stop()).cost


@pytest.mark.parametrize(("seed", "rules"), list(enumerate(RULES)))
def test_bounds_and_answers_enclose_each_cars_optimum_and_mostly_meet_it(tmp_path, seed, rules):
    rng, fast_kw = np.random.default_rng(seed), {"stations.chargers.fast.rating_kw": (6.0, 5.3)[seed % 3 == 0]}
    rules = dict(zip(("whole_hours", "ports", "drivers"), rules, strict=True))
    case = small_case(tmp_path, random_stays(seed, 7, days=2), days=2, overrides=fast_kw, **rules)
    blocks = build_model(Inputs(case)).program.blocks
    everything, resources = np.arange(len(blocks.subproblem)), blocks.resources
    by_resource = rng.uniform(0, 0.3, len(resources.link)) * (resources.link >= 0)
    by_resource += rng.uniform(-0.1, 1, len(resources.link)) * resources.weight
    by_resource[(resources.column >= 0) & (resources.weight == 0)] = 100.0
    prices = by_resource[blocks.slots(everything)]
    best = np.array([cheapest_by_solver(blocks, block, prices[block]) for block in everything])
    schedules, finer = blocks.idle(everything), blocks
    while blocks := finer:
        for turn in range(12):
            answer = blocks.answer(everything, prices, schedules, rng.random((len(everything), 2)), turn)
            is_better = (prices * answer).sum(axis=1) < (prices * schedules).sum(axis=1)
            schedules[is_better] = answer[is_better]
        bounds, costs = (
            blocks.least_costs(everything, prices, blocks.idle(everything)),
            (prices * schedules).sum(axis=1),
        )
        assert (bounds - 1e-6 <= best).all()
        assert (best <= costs + 1e-6).all()
        finer = blocks.refined()
    assert costs.sum() - bounds.sum() <= 0.15 * np.abs(best).sum()
    assert np.median((costs - bounds) / np.abs(best)) <= (0.1 if rules["whole_hours"] else 0.02)


def test_fitted_amounts_fit_whenever_any_do():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(150):
        trip_kwh, most_kwh, usable_kwh = (
            rng.uniform(0, 5, 4),
            rng.uniform(0, 14, 4) * (rng.random(4) < 0.7),
            rng.uniform(5, 9),
        )
        batteries, before = Batteries(np.array([usable_kwh]), trip_kwh[:, None]), np.tri(4)
        limits = [*(usable_kwh + np.cumsum(trip_kwh) - trip_kwh), *-np.cumsum(trip_kwh)]
        rows = np.column_stack([np.vstack([before, -before]), [1] * 4 + [-1] * 4])
        bounds = [*((0, most) for most in most_kwh), (0, None)]
        verdicts.append(linprog([0] * 5, rows, limits, [[1, 1, 1, 1, 0]], [trip_kwh.sum()], bounds).success)
        charged_kwh = batteries.fitted(rng.uniform(0, 6, (4, 1)), most_kwh[:, None])
        lowest, highest = batteries.starts(charged_kwh)
        assert (lowest[0] <= highest[0] + 1e-9 and abs(charged_kwh.sum() - trip_kwh.sum()) < 1e-9) == verdicts[-1]
    assert 30 < sum(verdicts) < 120
