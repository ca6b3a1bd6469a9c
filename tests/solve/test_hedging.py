"""What progressive hedging does on its own."""

import numpy as np
import pytest
from cases import optimum, plan_without_ac, random_case

from stochplan.solve.backends.sppy import Hedging


def hedged(case, **options):
    return plan_without_ac(case, gap=0.0005, **options).tables["convergence"]


@pytest.mark.parametrize("seed", [1, 2])
def test_its_own_bound_is_valid_and_nearly_that_of_the_pooled_cuts(tmp_path, seed):
    case = random_case(tmp_path, seed, hours=24)
    history = hedged(case, scenarios="all")
    rows = history.dropna(subset="hedging_bound")
    assert rows["hedging_bound"].max() <= optimum(case) * (1 + 1e-7)
    assert rows["hedging_bound"].max() >= rows["lower_bound"].max() * (1 - 0.005)
    assert rows["primal_residual"].iloc[-1] < history["primal_residual"].max() / 2
    rows = history.dropna(subset="rho")[1:]
    ratio, change = (rows["primal_residual"] / rows["dual_residual"])[:-1], np.sign(np.diff(rows["rho"]))
    assert (change == np.select([ratio > 3, ratio < 1 / 3], [1, -1]))[np.diff(rows["iteration"]) == 1].all()


@pytest.mark.parametrize("seed", [0, 1])
def test_it_does_worse_without_its_multipliers(tmp_path, monkeypatch, seed):
    case = random_case(tmp_path, seed, hours=24)
    history = hedged(case, scenarios="all")
    monkeypatch.setattr(Hedging, "Update_W", lambda *_, **__: None)
    without = hedged(case, scenarios="all")
    relaxed = history.dropna(subset="primal_residual")["lower_bound"].max()
    assert relaxed - without["hedging_bound"].max() > 3 * (relaxed - history["hedging_bound"].max())


def test_it_goes_on_after_each_split_with_its_multipliers(tmp_path, monkeypatch):
    monkeypatch.setattr("stochplan.assess.scenarios.STARTING_COUNT", 8)
    monkeypatch.setattr("stochplan.solve.partition.adapt.LEAST_SPLITS", 20)
    starts, restore = [], Hedging.restore
    monkeypatch.setattr(Hedging, "restore", lambda self, *state: starts.append(state) or restore(self, *state))
    history = hedged(random_case(tmp_path, 1, hours=240, prices=True))
    relaxed = history[history["phase"].isin(["hedging", "relaxed"])]
    assert relaxed["scenarios"].nunique() > 1
    assert (relaxed.groupby("scenarios")["phase"].first() == "hedging").all()
    assert not starts[0][0].any()
    assert all(np.abs(multipliers).max() > 0 and consensus is not None for multipliers, consensus in starts[1:])


def test_on_clusters_it_ends_once_its_bound_has_settled_and_the_plan_is_still_proven(tmp_path, monkeypatch):
    monkeypatch.setattr("stochplan.assess.scenarios.STARTING_COUNT", 8)
    case = random_case(tmp_path, 4, hours=240)
    early = plan_without_ac(case, gap=0.005)
    monkeypatch.setattr("stochplan.solve.methods.hedging.SETTLED_GAPS", 0)
    late = plan_without_ac(case, gap=0.005)
    few, many = ((each.tables["convergence"]["phase"] == "hedging").sum() for each in (early, late))
    assert few < many and early.status == "solved"
    assert early.lower_bound <= late.cost and late.lower_bound <= early.cost
