"""Investments that adapt to the future: by hand, and each method against the extensive form."""

import json
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from cases import feeder_case, optimum, plan_rows, plan_without_ac, random_case, run_command, warnings_of

import stochplan
from stochplan.report.text import following

ADAPTIVE = {"economics.adaptive": True}


def tiny_tree(folder):
    """Chargers of 100 kW cost 1,000 today, and 500 at present value a year later. Nothing else costs anything."""
    futures = {
        "slow": {"probability": 0.7, "ev_scale_by_period": [1, 1]},
        "fast": {"probability": 0.2, "ev_scale_by_period": [2, 3]},
        "faster": {"probability": 0.1, "ev_scale_by_period": [2, 5]},
    }
    return feeder_case(
        folder,
        energy={"price_per_kwh": 0},
        economics={"periods": 2, "discount_rate": 1, "adaptive": True},
        ev={"demand_kw": 100, "sizing": "kw"},
        stations={"sites": ["b1"], "chargers": {"dc": {"rating_kw": 100, "cost": 1000}}},
        futures=futures,
    )


def chargers(result):
    return result.plan.query("asset == 'charger'")[["period", "future", "quantity"]].to_numpy().tolist()


@pytest.mark.parametrize("method", ["ph", "benders", "ef"])
def test_a_tiny_tree_equals_the_hand_calculation(tmp_path, method):
    result = plan_without_ac(tiny_tree(tmp_path), method=method, gap=1e-6)
    assert chargers(result) == [[1, "", 2], [2, "fast", 3], [2, "faster", 3]]
    assert result.cost == pytest.approx(2 * 1000 + 0.3 * 3 * 500) == result.plan["cost"].sum()
    fixed = plan_without_ac(tiny_tree(tmp_path), {"economics.adaptive": False}, method=method, gap=1e-6)
    assert chargers(fixed) == [[1, "", 2], [2, "", 3]] and fixed.cost == pytest.approx(3500)


def test_a_plan_that_knows_the_future_too_early_is_refused(tmp_path):
    plan = plan_rows((1, "charger", "b1", "dc", 2), (2, "charger", "b1", "dc", 3)).assign(future=["", "faster"])
    with pytest.raises(stochplan.InputError, match="more in the future 'faster' than in 'fast', but nobody can tell"):
        stochplan.evaluate(tiny_tree(tmp_path), plan)
    with pytest.raises(stochplan.InputError, match="no future 'fastest'"):
        stochplan.evaluate(tiny_tree(tmp_path), plan.replace("faster", "fastest"))


def test_a_budget_holds_in_every_future_and_what_is_committed_in_its_own(tmp_path):
    case = tiny_tree(tmp_path)
    assert chargers(plan_without_ac(case, {"economics.budget": 4000})) == [[1, "", 2], [2, "fast", 2], [2, "faster", 2]]
    plan_rows((2, "charger", "b1", "dc", 1)).assign(future="slow").to_csv(tmp_path / "later.csv", index=False)
    plan_rows((1, "charger", "b1", "dc", 1)).to_csv(tmp_path / "there.csv", index=False)
    given = {"given.committed": str(tmp_path / "later.csv"), "given.existing": str(tmp_path / "there.csv")}
    assert chargers(plan_without_ac(case, given)) == [[1, "", 1], [2, "slow", 1], [2, "fast", 3], [2, "faster", 3]]


def test_a_budget_holds_at_each_futures_own_prices(tmp_path):
    dear = {"economics.budget": 5000, "futures.faster.price_scale_by_period": {"chargers": [1, 3]}}
    plan = plan_without_ac(tiny_tree(tmp_path), dear, gap=1e-6).plan.query("asset == 'charger' and future != 'fast'")
    assert plan["quantity"] @ np.where(plan["period"] == 1, 1000, 3000) <= 5000 == 1000 * plan["quantity"].sum()


@pytest.mark.parametrize("method", ["ph", "benders", "ef"])
def test_risk_over_futures_counts_what_each_one_builds(tmp_path, method):
    """The worst tenth is `faster`. A charger for it alone would save 438 there, and cost it 500."""
    overrides = {"ev.unserved_cost_per_kwh": 0.002, "risk": {"weight": 0.9, "level": 0.9, "outcome": "future"}}
    result = plan_without_ac(tiny_tree(tmp_path), overrides, method=method, gap=1e-6)
    by_future = result.summary["cost_by_future"]
    assert chargers(result) == [[1, "", 2]]
    assert by_future == pytest.approx({"slow": 2000, "fast": 2438, "faster": 2000 + 3 * 438})
    mean = sum(by_future[name] * share for name, share in result.summary["futures"].items())
    assert result.cost == pytest.approx(0.1 * mean + 0.9 * by_future["faster"])
    built = plan_rows((1, "charger", "b1", "dc", 2), *[(2, "charger", "b1", "dc", 1)] * 2)
    later = stochplan.evaluate(tiny_tree(tmp_path), built.assign(future=["", "fast", "faster"]), overrides=overrides)
    assert later.cost == pytest.approx(result.cost + (0.1 * 0.3 + 0.9) * (500 - 438))


def test_what_nobody_could_see_does_not_split_the_tree_in_silence(tmp_path):
    slight = {"futures.faster.ev_scale_by_period": [2.0001, 5]}
    assert "differ by less than" in warnings_of(plan_without_ac(tiny_tree(tmp_path), slight))
    idle = {"futures.faster.price_scale_by_period": {"co2": [2, 2]}}
    assert len(plan_without_ac(tiny_tree(tmp_path), idle).summary["tree"]) == 3


def random_tree(folder, seed, prices=False):
    """Three periods and four futures, of which two are alike in the first period and two in the first two."""
    rng = np.random.default_rng(seed)
    case = random_case(folder, seed, hours=9, prices=prices, periods=1)
    low, high, second, third = rng.uniform(0.5, 0.9), rng.uniform(1, 1.3), rng.uniform(1, 2, 3), rng.uniform(1, 2.5, 4)
    growth = [(low, second[0]), (low, second[1]), (high, second[2]), (high, second[2])]
    futures = {
        name: {
            "probability": share,
            "ev_scale_by_period": [*early, last],
            "price_scale_by_period": {"pv": [1, 1, last / 2]},
        }
        for name, share, early, last in zip(
            "abcd", rng.dirichlet([3] * 4).tolist(), growth, third.tolist(), strict=True
        )
    }
    return stochplan.load_case(
        case,
        ADAPTIVE
        | {
            "economics.periods": 3,
            "futures": futures,
            "protection": None,
            "wind": None,
            "grid.power_flow": "lindistflow",
        },
    )


def built(result, future, period):
    rows = result.plan.query("period == @period and future in ('', @future)")
    return rows[["asset", "location", "option", "quantity"]].to_numpy().tolist()


@pytest.mark.parametrize(("seed", "prices"), [(0, False), (1, True), (2, False)])
def test_the_methods_agree_and_use_only_what_is_known(tmp_path, seed, prices):
    case = random_tree(tmp_path, seed, prices)
    best = optimum(case)
    for method in ("ph", "benders"):
        result = plan_without_ac(case, method=method, gap=0.002)
        assert result.status == "solved"
        assert result.summary["lower_bound"] <= best * (1 + 1e-6) <= result.cost * (1 + 2e-6)
        assert built(result, "a", 2) == built(result, "b", 2) and built(result, "c", 3) == built(result, "d", 3)
        assert set(result.plan.query("period == 1")["future"]) == {""}
        assert stochplan.evaluate(case, result.plan, overrides={"ac.check": False}).cost == pytest.approx(result.cost)
        if method == "ph":
            assert 0.98 * best < result.tables["convergence"]["hedging_bound"].max() <= best * (1 + 1e-6)


def test_foresight_is_no_dearer_than_adapting_and_that_no_dearer_than_one_plan(tmp_path):
    case = random_tree(tmp_path, 3)
    foresight = sum(
        each.probability * optimum(case, futures={name: each.model_dump() | {"probability": 1}})
        for name, each in case.futures.items()
    )
    assert foresight < optimum(case) < optimum(case, **{"economics.adaptive": False})


def test_the_plan_does_not_depend_on_the_ranks(tmp_path):
    case = random_tree(tmp_path, 4)
    results = [plan_without_ac(case, ranks=ranks, gap=0.01) for ranks in (1, 2, 3)]
    for other in results[1:]:
        pd.testing.assert_frame_equal(other.plan, results[0].plan)
        assert other.summary["lower_bound"] == pytest.approx(results[0].summary["lower_bound"], rel=1e-9)
    assert min(results[2].summary["seconds_by_rank"]) > 0


@pytest.mark.parametrize(
    "overrides",
    [
        {"risk": {"weight": 0.6, "level": 0.7, "outcome": "future"}},
        {"risk": {"weight": 0.5, "level": 0.8}},
        {"energy.co2_cap_t_per_year": 1500},
        {"economics.budget": 1_200_000},
    ],
    ids=["futures' CVaR", "hours' CVaR", "cap", "budget"],
)
def test_the_bound_holds_with(tmp_path, overrides):
    case = stochplan.load_case(random_tree(tmp_path, 5), overrides)
    result, best = plan_without_ac(case, gap=0.01), optimum(case)
    assert result.status == "solved"
    assert result.summary["lower_bound"] <= best * (1 + 1e-6) <= result.cost * (1 + 2e-6)


def test_with_one_future_nothing_changes(tmp_path):
    case = random_case(tmp_path, hours=12)
    plain, adaptive = plan_without_ac(case), plan_without_ac(case, ADAPTIVE)
    pd.testing.assert_frame_equal(plain.plan, adaptive.plan)
    assert plain.cost == adaptive.cost and "has no effect" in warnings_of(adaptive)


def test_each_future_is_checked_in_ac_on_its_own_grid_and_a_run_resumes(tmp_path):
    futures = {"flat": {"probability": 0.5}, "rising": {"probability": 0.5, "load_scale_by_period": [1.1, 2]}}
    cable = {"rating_a": 400, "cost_per_km": 1000, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.2}
    tables = {"economics": {"periods": 2, "discount_rate": 0.1, "adaptive": True}, "futures": futures}
    case = feeder_case(tmp_path, rating_a=80, reinforcement={"conductors": {"thick": cable}}, **tables)
    result = stochplan.plan(case, tmp_path / "run", gap=0.01)
    assert result.plan[["period", "future", "asset"]].to_numpy().tolist() == [[2, "rising", "reinforcement"]]
    assert result.tables["branch_loading"]["rating_a"].tolist() == [80, 80, 80, 400]
    assert result.summary["ac"]["hours"] == 4 and not result.summary["ac"]["hours_in_violation"]
    assert stochplan.plan(case, tmp_path / "run", gap=0, resume=True).cost == pytest.approx(result.cost)
    assert stochplan.evaluate(case, tmp_path / "run" / "plan.csv").cost == pytest.approx(result.cost)


def test_futures_can_be_drawn(tmp_path):
    drawn = {"futures": None, "growth": {"branching": [3, 1], "ev_midpoint_year": [0, 2], "ev_rise_years": 3}}
    result = plan_without_ac(tiny_tree(tmp_path), drawn)
    later = result.plan.query("period == 2 and asset == 'charger'").set_index("future")["quantity"]
    assert later["high"] > later.get("low", 0)
    with pytest.raises(stochplan.InputError, match="one value for each of the 2 periods"):
        stochplan.load_case(tiny_tree(tmp_path), drawn | {"growth.branching": [3]})


def test_the_summary_and_the_report_lead_with_what_to_build_now(tmp_path):
    result = stochplan.plan(tiny_tree(tmp_path), tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text()
    for text in (str(result), page):
        assert text.index("What to build now") < text.index("What follows") < text.index("fast, faster")
    assert [astuple(each)[:5] for each in following.branches(result)] == [
        ("EV demand \N{MULTIPLICATION SIGN} 1 (slow)", "2", "70%", "0", "nothing"),
        ("EV demand \N{MULTIPLICATION SIGN} 2 (fast, faster)", "2", "30%", "1,500", "charger dc: 3 at b1"),
    ]


def test_a_run_without_a_plan_gives_no_advice_for_any_future(tmp_path):
    result = stochplan.plan(tiny_tree(tmp_path), tmp_path / "run", time_limit_s=1e-3)
    for text in (str(result), (tmp_path / "run" / "report.html").read_text()):
        assert "No plan yet" in text and "Give it more time" in text and "What follows" not in text
        assert text.count("No plan yet") == 1 and text.index("No plan yet") < text.index("Investment")


def test_value_says_what_waiting_is_worth(tmp_path):
    done = run_command("value", tiny_tree(tmp_path), "--out", tmp_path / "value", "--gap", 0, "--json")
    assert json.loads(done.stdout)["value_of_waiting"] == pytest.approx({"lower": 1050, "upper": 1050}, abs=0.01)


@pytest.fixture
def stop_before_hedging(monkeypatch):
    def stop(hedging):
        hedging._search.stop.request("SIGTERM")
        hedging._search.stop.check()

    monkeypatch.setattr("stochplan.solve.futures.hedging._Hedging.relax", stop)


@pytest.mark.usefixtures("stop_before_hedging")
def test_each_node_first_follows_its_dearest_future(tmp_path):
    result = plan_without_ac(tiny_tree(tmp_path), gap=1e-6, time_limit_s=3600)
    assert chargers(result) == [[1, "", 2], [2, "fast", 3], [2, "faster", 3]]
    assert result.cost == pytest.approx(2 * 1000 + 0.3 * 3 * 500)


@pytest.mark.usefixtures("stop_before_hedging")
@pytest.mark.parametrize("seed", [0, 1])
def test_that_first_plan_has_its_true_cost_and_is_near_the_best(tmp_path, seed):
    case = random_tree(tmp_path, seed)
    result, best = plan_without_ac(case, gap=1e-4, time_limit_s=3600), optimum(case)
    assert result.cost == pytest.approx(stochplan.evaluate(case, result.plan, overrides={"ac.check": False}).cost)
    assert result.lower_bound <= best * (1 + 1e-6) <= result.cost * (1 + 2e-6) <= 1.1 * best


def test_hedging_goes_on_from_that_first_plan_to_the_proof(tmp_path):
    case = random_tree(tmp_path, 2)
    result = plan_without_ac(case, gap=0.002, time_limit_s=3600)
    assert result.tables["convergence"]["phase"].tolist()[:3] == ["foresight", "full year", "hedging"]
    assert result.status == "solved"
    assert result.lower_bound <= optimum(case) * (1 + 1e-6) <= result.cost * (1 + 2e-6)
