"""What a run says of its shortfalls."""

import pandapower
import pytest
from cases import feeder_case, plan_rows, warnings_of
from feeders import CABLES, random_feeder

import stochplan


@pytest.mark.parametrize("power_flow", ["distflow", "sensitivity"])
def test_the_range_of_flows_is_not_blamed(tmp_path, power_flow):
    case = feeder_case(
        tmp_path, 4000, rating_a=100, grid={"power_flow": power_flow}, reinforcement={"conductors": CABLES}
    )
    text = warnings_of(stochplan.evaluate(case, plan_rows((1, "reinforcement", "b0-b1", "thin", 1))))
    assert "the rating of branch b0-b1" in text and "range of flows" not in text


@pytest.mark.parametrize("method", ["ef", "ph"])
def test_a_free_site_opens_only_with_its_chargers(tmp_path, method):
    case = random_feeder(0).write(
        tmp_path,
        load={"profile": 0.1},
        economics={"periods": 2},
        ev={"demand_kw": 40, "scale_by_period": [0, 1]},
        stations={"chargers": {"dc": {"rating_kw": 50, "cost": 300}}},
    )
    plan = stochplan.plan(case, method=method).plan
    places = [
        plan[plan["asset"] == asset][["period", "location"]].to_numpy().tolist() for asset in ("station", "charger")
    ]
    assert places[0] == places[1] != []


@pytest.mark.parametrize(("hours", "steps", "words"), [(1, 1, "in 1 hour:"), (48, 24, "on 2 days:")])
def test_broken_limits_are_counted_in_their_own_unit(tmp_path, hours, steps, words):
    tables = {"load": {"must_serve": True}, "time": {"hours": hours}, "scenarios": {"length_hours": steps}}
    result = stochplan.evaluate(feeder_case(tmp_path, rating_a=40, **tables), plan_rows())
    assert f"LIMIT BROKEN {words}" in warnings_of(result)
    assert " 1 hours" not in str(result)


def test_a_parallel_line_joins_one_that_is_committed_or_exists(tmp_path):
    plan_rows((1, "reinforcement", "b0-b1", "thin", 1)).to_csv(tmp_path / "given.csv", index=False)
    conductors = {"thin": CABLES["thin"], "second": CABLES["thin"] | {"rating_a": 160, "parallel": True}}
    case = feeder_case(tmp_path, 4000, rating_a=50, reinforcement={"conductors": conductors})
    for key in ("given.committed", "given.existing"):
        assert stochplan.plan(case, overrides={key: tmp_path / "given.csv"}).summary["headline"] is None


@pytest.mark.parametrize("is_equipped", [False, True])
def test_a_lack_of_chargers_is_named_beside_a_limit_that_binds(tmp_path, is_equipped):
    stations = {"sites": ["b1"], "chargers": {"dc": {"rating_kw": 50, "cost": 300}}}
    case = feeder_case(tmp_path, r_ohm=3.8, ev={"demand_kw": 5000}, stations=stations)
    result = stochplan.evaluate(case, plan_rows(*[(1, "charger", "b1", "dc", 2)] * is_equipped))
    assert "lower voltage limit" in result.summary["headline"]
    assert (
        ("no chargers" in warnings_of(result))
        == ("too few chargers" in result.summary["headline"])
        == (not is_equipped)
    )


@pytest.mark.parametrize("is_upstream", [False, True])
def test_a_tap_changer_is_suggested_only_upstream(is_upstream):
    net = pandapower.create_empty_network()
    source, end, low = (pandapower.create_bus(net, kv) for kv in (20, 20, 0.4))
    pandapower.create_ext_grid(net, source)
    pandapower.create_line(net, source, end, 20, "48-AL1/8-ST1A 20.0")
    pandapower.create_transformer(net, end if is_upstream else source, low, "0.63 MVA 20/0.4 kV")
    pandapower.create_load(net, end, 2.5)
    pandapower.create_load(net, low, 0.1)
    net.trafo["tap_pos"] = 2 * is_upstream
    text = stochplan.evaluate({"grid": {"source": net}, "time": {"hours": 1}}, plan_rows()).summary["headline"]
    assert "[regulators]" in text
    assert ("[tap_changers]" in text) == ("grid.taps" in text) == is_upstream


@pytest.mark.parametrize(
    ("budget", "must_serve", "words"),
    [
        (10000, True, "cannot pay 20,000 for reinforcement at b0-b1"),
        (20500, False, "spends 20,000 of the budget of 20,500"),
        (30000, False, "cannot pay 14,000"),
        (1e6, False, None),
    ],
)
def test_a_budget_that_stands_in_the_way_is_named(tmp_path, budget, must_serve, words):
    tables = {"economics": {"budget": budget}, "load": {"must_serve": must_serve}}
    case = feeder_case(tmp_path, 7000, 0.1, 100, reinforcement={"conductors": CABLES}, **tables)
    text = stochplan.plan(case).summary["headline"]
    assert words in text if words else "budget" not in text


def test_a_cost_that_misses_the_losses_is_warned_of_by_its_amount(tmp_path):
    case = feeder_case(
        tmp_path,
        r_ohm=3.0,
        time={"hours": 2},
        load={"profile": [1, 0.1] * 12},
        economics={"periods": 2, "discount_rate": 0.1},
    )
    exact = stochplan.evaluate(case, plan_rows(), overrides={"grid.power_flow": "distflow"})
    assert "With the losses of AC" not in warnings_of(exact)
    for power_flow in ("lindistflow", "sensitivity"):
        result = stochplan.evaluate(case, plan_rows(), overrides={"grid.power_flow": power_flow})
        assert "With the losses of AC" in warnings_of(result) and '"distflow"' in warnings_of(result)
        assert result.cost + result.summary["ac"]["energy_cost_error"] == pytest.approx(exact.cost, rel=1e-3)


def test_an_error_in_the_losses_is_weighed_against_the_investment(tmp_path):
    """It is a small share of a cost that is nearly all energy, but could change what is built."""
    pv = {"sites": ["b1"], "unit_kw": 10, "max_kw": 10, "cost_per_kw": 300, "profile": 0.5}
    case = feeder_case(tmp_path, r_ohm=0.3, pv=pv)

    def evaluated(overrides):
        return stochplan.evaluate(case, plan_rows((1, "pv", "b1", "", 1)), overrides=overrides)

    lossless = evaluated({"grid.power_flow": "lindistflow"})
    error = lossless.summary["ac"]["energy_cost_error"]
    assert error == pytest.approx(0.003 * (0.995**2 + 0.3**2) * 8760 * 100, rel=0.02) and error < 0.005 * lossless.cost
    assert f"this plan costs {lossless.cost + error:,.0f}" in warnings_of(lossless)
    assert "With the losses of AC" not in warnings_of(evaluated({"grid.power_flow": "distflow"}))


@pytest.mark.parametrize(
    ("table", "entry", "meant"),
    [
        ("conductors", {"NA2XS2Y 1x185": {"cost_per_km": 1}}, "NA2XS2Y 1x185 RM/25 12/20 kV"),
        ("transformers", {"0.63 MVA 10/0,4": {"cost": 1}}, "0.63 MVA 20/0.4 kV"),
    ],
)
def test_a_mistyped_standard_type_gets_one_of_the_grids_voltage(table, entry, meant):
    net = pandapower.create_empty_network()
    source, end, low = (pandapower.create_bus(net, kv) for kv in (20, 20, 0.4))
    pandapower.create_ext_grid(net, source)
    pandapower.create_line(net, source, end, 1, "48-AL1/8-ST1A 20.0")
    pandapower.create_transformer(net, end, low, "0.25 MVA 20/0.4 kV")
    pandapower.create_load(net, low, 0.1)
    with pytest.raises(stochplan.InputError, match=f"Did you mean '{meant}'"):
        stochplan.plan({"grid": {"source": net}, "time": {"hours": 1}, "reinforcement": {table: entry}})
