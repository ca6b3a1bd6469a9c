"""The gap as a share of what the plan buys."""

import pytest
from cases import feeder_case, optimum, plan_without_ac, random_case, run_command

import stochplan
from stochplan.case.files import case_toml
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings

PURCHASES = ["stations", "chargers", "pv", "wind", "protection"]
# A tenth of the cost is investment, so 0.5% of the cost is 5% of it.
MOSTLY_ENERGY = {"load.scale": 1.5, "grid.min_voltage_pu": 0.9, "wind": None, "pv.max_kw": 200, "protection": None}


@pytest.mark.parametrize("method", ["ph", "benders", "ef"])
def test_the_default_run_pins_the_investment(tmp_path, method):
    case = random_case(tmp_path, 2, hours=72)
    result = plan_without_ac(case, MOSTLY_ENERGY, method=method)
    summary = result.summary
    assert summary["investment"] == pytest.approx(result.costs.reindex(PURCHASES).sum())
    assert 0.05 < summary["investment"] / result.cost < 0.25
    assert summary["gap_money"] == pytest.approx(result.cost - result.lower_bound)
    assert summary["investment_gap"] == pytest.approx(summary["gap_money"] / summary["investment"])
    assert (result.status, summary["target_investment_gap"]) == ("solved", 0.01)
    assert summary["investment_gap"] <= 0.01
    assert result.cost - optimum(case, **MOSTLY_ENERGY) <= 0.01 * summary["investment"]


def test_gap_alone_sets_no_other_target(tmp_path):
    case = random_case(tmp_path, 2, hours=72)
    loose = plan_without_ac(case, MOSTLY_ENERGY, gap=0.2)
    assert (loose.status, loose.summary["target_investment_gap"]) == ("solved", None)
    assert loose.summary["investment_gap"] > 0.01
    both = plan_without_ac(case, MOSTLY_ENERGY, gap=0.2, investment_gap=0.002)
    assert both.summary["investment_gap"] <= 0.002


def test_the_default_survives_saving_and_changing_a_case(tmp_path):
    case = stochplan.load_case(feeder_case(tmp_path))
    (tmp_path / "saved.toml").write_text(case_toml(case))
    for same in (stochplan.load_case(tmp_path / "saved.toml"), stochplan.load_case(case, {"seed": 2})):
        assert (same.solve.gap, same.solve.target_investment_gap) == (0.005, 0.01)
        given = stochplan.load_case(same, {"solve.gap": 0.005})
        assert stochplan.load_case(given, {"seed": 3}).solve.target_investment_gap is None


def test_a_plan_that_buys_little_has_a_floor(tmp_path):
    settings = Settings(gap=0.005, investment_gap=0.01)
    assert [settings.target_gap(100.0, each) for each in (0.0, 5.0, 20.0, 90.0)] == pytest.approx(
        [5e-4, 5e-4, 2e-3, 5e-3]
    )
    ended = run_command("plan", feeder_case(tmp_path), "--out", tmp_path / "run", "--investment-gap", 0.001)
    summary = stochplan.load_result(tmp_path / "run").summary
    assert (ended.returncode, summary["investment"], summary["investment_gap"]) == (0, 0, None)


def test_only_an_investment_gap_that_was_asked_for_can_fail_a_run(tmp_path, monkeypatch):
    raise_bound = Search.raise_bound
    monkeypatch.setattr(Search, "raise_bound", lambda search, bound: raise_bound(search, bound - 0.002 * abs(bound)))
    default, asked = (stochplan.plan(feeder_case(tmp_path), investment_gap=each) for each in (None, 0.01))
    assert (default.status, asked.status) == ("solved", "stopped")
    assert default.gap == pytest.approx(0.002)
    assert default.summary["open_gap"] == asked.summary["open_gap"] is not None
