"""The ranges of plans near a run's cost, against trying every plan."""

import itertools
import json
import shutil

import numpy as np
import pytest
from cases import FIXTURES, feeder_case, plan_rows, plan_without_ac, random_case, run_command

import stochplan
from stochplan.assess.plans.solutions import plan_solution
from stochplan.assess.plans.totals import Totals
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.core.declarations import Adjustments
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.solve.alternatives import Ranging
from stochplan.solve.driver import operate

TINY = {
    "stations.chargers.fast.max_per_site": 3,
    "stations.chargers.fast.rating_kw": 200,
    "stations.at": {"b4": {"cost": 200000}},
    "pv.max_kw": 400,
    "wind": None,
    "protection": None,
    "ac.check": False,
}
MARGIN = 0.02


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = random_case(tmp_path_factory.mktemp("case"), seed=3, hours=48, prices=True, periods=1)
    return stochplan.load_case(path, TINY)


@pytest.fixture(scope="module")
def run(case, tmp_path_factory):
    return stochplan.plan(case, tmp_path_factory.mktemp("run"), method="benders").folder


@pytest.fixture(scope="module")
def every_plan(case):
    """Each with its cost, its totals and its sites. A station may stand empty."""
    model, workers, plans = build_model(Inputs(case), Adjustments(any_plan=True)), Workers(None, Stop()), []
    at_site = [(0, 0), *((1, chargers) for chargers in range(4))]
    for b2, b4, units in itertools.product(at_site, at_site, range(3)):
        rows = [(1, "pv", "b3", "", units)]
        for site, (station, chargers) in {"b2": b2, "b4": b4}.items():
            rows += [(1, "station", site, "", station), (1, "charger", site, "", chargers)]
        cost = operate(model.program, workers, plan_solution(model, plan_rows(*rows), workers.stop), 1e-9).cost
        totals = {"station": b2[0] + b4[0], "charger": b2[1] + b4[1], "pv": 200 * units}
        plans.append((cost, totals, {(asset, site) for _, asset, site, _, quantity in rows if quantity}))
    return plans


def assert_is_true(result, every_plan):
    near = [(totals, sites) for cost, totals, sites in every_plan if cost <= result.summary["most_cost"]]
    assert 1 < len(near) < len(every_plan)
    assert set(result.ranges["asset"]) == {"station", "charger", "pv"}
    for row in result.ranges.itertuples():
        totals = [each[row.asset] for each, _ in near]
        assert row.least_proven <= min(totals) <= row.least_found <= row.most_found <= max(totals) <= row.most_proven
        assert row.least_settled == (row.least_proven == row.least_found)
        assert row.most_settled == (row.most_proven == row.most_found)
    for row in result.sites.itertuples():
        is_needed = all((row.asset, row.location) in sites for _, sites in near)
        assert row.verdict in ("needed" if is_needed else "avoidable", "open")


def assert_is_exact(result, every_plan):
    assert_is_true(result, every_plan)
    assert result.status == "solved"
    assert result.ranges[["least_settled", "most_settled"]].all(axis=None)
    assert "open" not in set(result.sites["verdict"])


@pytest.mark.parametrize(("margin", "verdicts"), [(MARGIN, {"needed", "avoidable"}), (0.15, {"avoidable"})])
def test_the_limits_meet_at_those_of_brute_force(run, every_plan, margin, verdicts):
    result = stochplan.alternatives(run, margin=margin)
    assert_is_exact(result, every_plan)
    assert set(result.sites["verdict"]) == verdicts
    assert result.summary["most_cost"] == pytest.approx((1 + margin) * stochplan.load_result(run).cost)


@pytest.mark.parametrize("options", [{"method": "ef", "scenarios": "all"}, {"method": "benders", "scenarios": 3}])
def test_other_runs_are_ranged_over_all_hours_too(case, every_plan, tmp_path, options):
    """Prices vary inside the three scenarios, so their cuts do not hold for the hours."""
    stochplan.plan(case, tmp_path, **options)
    assert_is_exact(stochplan.alternatives(tmp_path, margin=MARGIN), every_plan)


def test_a_search_that_is_cut_short_says_only_what_is_true(run, every_plan, monkeypatch):
    monkeypatch.setattr(Ranging, "_turn", lambda self, _: self._search.stop.request("the time limit"))
    result = stochplan.alternatives(run, margin=MARGIN)
    assert_is_true(result, every_plan)
    assert result.status == "stopped"
    assert "still open" in str(result) and "Stopped by the time limit" in str(result)


def test_the_command_writes_plans_that_evaluate_takes_and_leaves_the_run_alone(case, run):
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    done = run_command("alternatives", run, "--margin", MARGIN, "--json")
    summary, out = json.loads(done.stdout), run / "alternatives"
    assert done.returncode == 0
    assert all(path.read_bytes() == content for path, content in before.items())
    chargers = next(row for row in summary["ranges"] if row["asset"] == "charger")
    for side in ("least", "most"):
        evaluated = stochplan.evaluate(case, out / chargers[f"{side}_plan"])
        assert evaluated.cost == pytest.approx(chargers[f"{side}_cost"], rel=1e-7)
        assert evaluated.plan.query("asset == 'charger'")["quantity"].sum() == chargers[f"{side}_found"]

    with pytest.raises(stochplan.InputError, match="--overwrite"):
        stochplan.alternatives(run, out)
    again = stochplan.alternatives(run, out, margin_money=5000, assets="pv", overwrite=True)
    assert {path.name for path in out.glob("*.csv")} == {"alternatives.csv", "alternative_sites.csv", *again.plans}
    assert "at most 5,000 USD" in str(again) and "not checked in AC" in str(again)


def test_sizes_that_no_best_plan_uses_count_and_any_size_is_closed_in_on(tmp_path):
    """Energy is free and nothing is needed, so the margin buys 10 chargers and their site, or 110 kW of PV."""
    stations = {"sites": ["b1"], "cost": 1000, "chargers": {"fast": {"rating_kw": 50, "cost": 1000}}}
    tables = {"energy": {"price_per_kwh": 0}, "ev": {"demand_kw": 1, "unserved_cost_per_kwh": 1e-6}}
    tables["stations"] = stations | {"max_chargers": 40}
    tables["pv"] = {"sites": ["b1"], "cost_per_kw": 105, "max_kw": 900, "profile": 0.5}
    plan_without_ac(feeder_case(tmp_path, **tables), out=tmp_path / "run")
    result = stochplan.alternatives(tmp_path / "run", margin_money=11550)
    ranges = result.ranges.set_index("asset")
    assert result.status == "solved"
    assert ranges.loc["charger", ["most_found", "most_proven"]].tolist() == [10, 10]
    assert 108.9 <= ranges.loc["pv", "most_found"] <= 110 <= ranges.loc["pv", "most_proven"] <= 111.2


@pytest.mark.parametrize(("price", "margin_money"), [(0.1, 0.05 * 120_000), (0.04, 0.01 * (120_000 + 600 * 350.4))])
def test_the_default_margin_follows_the_investment_where_energy_is_most_of_the_cost(tmp_path, price, margin_money):
    pv = {"sites": ["b1"], "unit_kw": 100, "max_kw": 400, "cost_per_kw": 300, "profile": 1}
    plan_without_ac(feeder_case(tmp_path, pv=pv, energy={"price_per_kwh": price}), out=tmp_path / "run", gap=1e-6)
    result = stochplan.alternatives(tmp_path / "run")
    assert result.summary["margin_money"] == pytest.approx(margin_money) and "of the investment" in str(result)


def test_a_branch_that_is_replaced_twice_counts_once(tmp_path):
    model = build_model(Inputs(stochplan.load_case(random_case(tmp_path))), Adjustments(any_plan=True))
    first, second = [each.option for each in model.declared.decisions if each.asset == "protection"][:2]
    rows = [(1, "protection", "b0-b1", first, 1), (2, "protection", "b0-b1", second, 1)]
    rows += [(1, "wind", "b4", "", 1), (2, "wind", "b4", "", 2)]
    totals = Totals(model)
    plan = totals.extended(plan_solution(model, plan_rows(*rows), Stop()))
    built = {(each.asset, each.unit): each.weights @ plan for each in totals.by_asset() if each.weights @ plan}
    assert built == {("wind", "kW"): 1500, ("protection", "branches"): 1}
    limits = totals.first.constraints
    assert (limits.matrix @ plan <= limits.row_upper + 1e-9).all()
    assert (limits.matrix @ np.append(plan[:-1], 0) > limits.row_upper + 1e-9).any()


def test_a_plan_that_differs_by_future_has_the_mean_of_its_totals(tmp_path):
    futures = {"low": {"probability": 0.25, "ev_scale_by_period": 0.5}, "high": {"probability": 0.75}}
    case = stochplan.load_case(random_case(tmp_path), {"futures": futures, "economics.adaptive": True})
    model = build_model(Inputs(case), Adjustments(any_plan=True))
    rows = plan_rows((1, "wind", "b4", "", 1), (2, "wind", "b4", "", 2)).assign(future=["", "high"])
    totals = Totals(model)
    (wind,) = (each for each in totals.by_asset() if each.asset == "wind")
    assert wind.weights @ totals.extended(plan_solution(model, rows, Stop())) == 500 + 0.75 * 1000
    assert wind.step == 125


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda run: (run / "checkpoint.npz").unlink(), {}, "checkpoint.npz: is not there"),
        (lambda run: (run / "checkpoint.npz").write_text("x"), {}, "is damaged.*stochplan plan"),
        (lambda run: edit(run / "inputs/lines.csv", ",150", ",140"), {}, "changed since the run, in grid.source"),
        (lambda run: edit(run / "result.json", '"full_year": {', '"full_year": null, "x": {'), {}, "has no cost"),
        (None, {"margin": 5}, "For 1%, give 0.01"),
        (None, {"margin": 0.1, "margin_money": 5}, "one of the two"),
        (None, {"assets": ["chargers"]}, "Did you mean 'charger'"),
        (None, {"out": ".", "overwrite": True}, "holds a run"),
    ],
)
def test_what_cannot_work_is_refused(run, tmp_path, monkeypatch, damage, options, message):
    copy = shutil.copytree(run, tmp_path / "run")
    monkeypatch.chdir(copy)
    if damage:
        damage(copy)
    with pytest.raises(stochplan.InputError, match=message):
        stochplan.alternatives(copy, **options)


def test_a_fleet_is_refused(run, tmp_path):
    """Its case and its checkpoint are enough to tell."""
    fleet = shutil.copytree(FIXTURES / "format-2/fleet", tmp_path / "fleet")
    shutil.copy(fleet / "case.toml", fleet / "case.resolved.toml")
    shutil.copy(fleet / "run/checkpoint.npz", fleet)
    shutil.copy(run / "result.json", fleet)
    with pytest.raises(stochplan.InputError, match="integer schedules"):
        stochplan.alternatives(fleet)


def test_a_run_of_the_first_release_is_ranged():
    result = stochplan.alternatives(FIXTURES / "format-1/solved", assets="station")
    (stations,) = result.ranges.itertuples()
    assert result.status == "solved"
    assert stations.least_proven == stations.least_found <= stations.run <= stations.most_found
