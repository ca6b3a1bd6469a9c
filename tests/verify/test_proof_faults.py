"""Small cases in which a bound, a status or a cost can easily be false, each with its right value."""

from pathlib import Path

import pandapower
import pytest
from cases import built, plan_rows

import stochplan
from benchmarks.proof_trials import trial
from scenario_gen import replay_sessions
from stochplan.inputs.study import Inputs

CASES = Path(__file__).parents[1] / "fixtures" / "proof_faults"


def planned(name, out=None, **options):
    result = stochplan.plan(CASES / name / "case.toml", out, **options)
    assert (result.status, result.summary["holds"]) == ("solved", True)
    assert result.lower_bound <= result.cost
    return result


@pytest.mark.parametrize(
    ("name", "at_most"),
    [
        ("false_bound_regulator", 118_300),
        ("false_bound_nothing", 508_000),
        ("false_infeasible", 334_100),
        ("regulator_stall", 4_050_000),
    ],
)
def test_no_plan_that_holds_lies_below_the_bound(name, at_most):
    result, other = planned(name), stochplan.evaluate(CASES / name / "case.toml", CASES / name / "better.csv")
    assert other.summary["holds"] and other.summary["ac"]["hours_in_violation"] == 0
    assert result.cost <= at_most
    # The bound is for exact limits, and a verified dispatch may use their tolerance.
    assert result.lower_bound <= max(other.cost, at_most if name == "regulator_stall" else 0) * (1 + 1e-6)


@pytest.mark.parametrize(
    ("name", "cost", "assets"),
    [
        ("battery_burns_energy", 100_000, {"reinforcement"}),
        ("export_price", -61_320, set()),
        ("demand_charge_two_years", 90_000, set()),
        ("shared_series", 120_000, {"station", "charger", "reinforcement"}),
    ],
)
def test_the_cost_is_that_of_a_hand_calculation(name, cost, assets):
    result = planned(name)
    assert (result.cost, set(result.built["asset"])) == (pytest.approx(cost, rel=1e-4), assets)
    assert set(result.built["period"]) <= {1}


def test_a_negative_price_buys_no_battery_without_cells():
    assert planned("battery_negative_price").built.empty


def test_the_cost_has_the_losses_of_ac():
    assert planned("loss_error", overrides={"grid.fold": "never"}).cost == pytest.approx(1_787_647, rel=1e-5)


@pytest.mark.parametrize("name", ["crash_compare_outcomes", "bound_above_cost"])
def test_every_method_finds_the_same_cost(name):
    costs = [planned(name, method=method).cost for method in ("ph", "benders", "ef")]
    assert costs == pytest.approx([costs[-1]] * 3, rel=0.005)


def test_cars_at_chargers_of_two_ratings_cost_what_their_replay_loses():
    result = planned("two_ratings")
    assert result.plan.query("asset == 'charger'")["quantity"].tolist() == [40, 7]
    assert result.cost == pytest.approx(430_122, abs=1)


def test_stays_of_more_than_a_day_are_not_divided_in_advance():
    result = planned("smart_long_stays")
    assert result.cost <= 2_480_718 and not built(result, "reinforcement")


@pytest.mark.parametrize(
    ("name", "overrides", "cost"),
    [
        ("lost_in_dear_hour", {}, 33_000 + 365 * 6.71008 * (55 * 0.1 + 50 * 0.7)),
        ("lost_on_full_line", {}, 372_216),
        ("lost_at_peak", {}, 298_570),
        ("lucky_overflow", {}, 201_046),
        ("three_ratings", {}, 108_271),
        ("cars_cannot_follow", {"ev.unserved_cost_per_kwh": 20}, 588_208),
    ],
)
def test_single_cars_decide_the_plan(name, overrides, cost):
    """The costs are by hand, from a replay of every plan, or from an LP of every session."""
    result = planned(name, overrides=overrides)
    assert result.cost == pytest.approx(cost, rel=2e-5)


def test_the_grid_gets_the_load_of_the_replay():
    overrides = {"time.hours": 168}
    case = stochplan.load_case(CASES / "two_ratings" / "case.toml", overrides)
    result = stochplan.evaluate(case, plan_rows((1, "charger", "A", "ac", 20), (1, "charger", "A", "dc", 12)))
    ratings_kw = [each.rating_kw for each in case.stations.chargers.values()]
    replay = replay_sessions(Inputs(case).sessions.at(0, 1.0), dict(zip(ratings_kw, (20, 12), strict=True)))
    assert replay.lost_kwh > 0
    assert result.tables["dispatch"]["ev_kw"].to_numpy() == pytest.approx(replay.demand_kw.to_numpy(), abs=0.06)


def test_a_switched_capacitor_is_on_or_off():
    """In pandapower, one of the bank's two states keeps the voltages in every hour, so no regulator is needed."""
    result = planned("switched_capacitor")
    assert (result.cost, built(result, "capacitor")) == (pytest.approx(30_000), 1)
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 3, 10)
    pandapower.create_ext_grid(net, 0, 1.02)
    pandapower.create_lines_from_parameters(net, [0, 1], [1, 2], [4.0, 4.6], 0.6, 0.38, 0, 0.254)
    pandapower.create_shunt(net, 2, q_mvar=-3)
    pandapower.create_loads(net, [1, 2], 0.0)

    def holds(share, step):
        net.shunt["step"], net.res_bus = step, net.res_bus[:0]
        voltage = [1.0, 1.0]
        for _ in range(12):  # the loads depend on their voltage
            factor = [share * (0.4 * each**2 + 0.2 * each + 0.4) for each in voltage]
            net.load["p_mw"] = [1.135 * factor[0], 0.859 * factor[1]]
            net.load["q_mvar"] = [0.227 * factor[0], 0.172 * factor[1]]
            pandapower.runpp(net, numba=False)
            voltage = net.res_bus["vm_pu"][1:].tolist()
        return net.res_bus["vm_pu"].between(0.949, 1.051).all() and net.res_line["loading_percent"].max() <= 101

    assert all(holds(share, 0) or holds(share, 1) for share in (1.0, 0.51, 0.644, 0.596, 0.793, 0.45))


def test_a_run_that_ends_early_prints_the_cost_of_its_plan():
    case = stochplan.load_case(CASES / "stopped_peaks" / "case.toml", {"solve.gap": 0.9})
    result = stochplan.plan(case)
    assert result.cost == pytest.approx(stochplan.evaluate(case, result.plan).cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_tiny_feeders_agree_with_trying_every_plan(seed):
    status, faults = trial(seed)
    assert (status in ("solved", "infeasible"), faults) == (True, [])
