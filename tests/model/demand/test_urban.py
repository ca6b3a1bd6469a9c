import numpy as np
import pytest
from cases import plan_rows, write_case, write_grid
from scipy.special import softmax

import stochplan
from scenario_gen.choice import Provider, choice_probabilities, site_shares

NO_PROTECTION = {"protection": None}
NO_VOLTAGE_COST = NO_PROTECTION | {"grid.voltage_cost_per_pu2": 0}


def spots(result):
    return result.plan.query("asset == 'charger'").groupby("location")["quantity"].sum().to_dict()


def test_the_toy_gives_the_printed_costs():
    stations_only = stochplan.plan("example:urban-toy", overrides=NO_VOLTAGE_COST | {"substation": None})
    assert stations_only.cost == pytest.approx(1_112_200)
    assert list(spots(stations_only).values()) == [30]
    assert stochplan.plan("example:urban-toy", overrides=NO_VOLTAGE_COST).cost == pytest.approx(2_152_360)


def test_protection_draws_the_station_towards_the_substation():
    assert spots(stochplan.plan("example:urban-toy", overrides=NO_PROTECTION)) == {"B3": 30}
    assert spots(stochplan.plan("example:urban-toy")) == {"B2": 30}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"economics.budget": 2e6}, "costs 152,360 more than the budget of 2,000,000"),
        ({"stations.max_chargers": 10}, "spots in area 'all' fall 27.17 cars an hour short"),
    ],
)
def test_what_cannot_be_met_is_explained(overrides, message):
    result = stochplan.plan("example:urban-toy", overrides=NO_PROTECTION | overrides)
    assert result.status == "infeasible"
    assert message in result.summary["warnings"][0]


def test_connection_lines_go_with_length_and_capacity():
    line = {
        "stations.connection_cost_per_kva_km": 120,
        "stations.connection_km": 0.5,
        "stations.connection_base_kva": 100,
    }
    result = stochplan.plan("example:urban-toy", overrides=line | {"stations.at.B2.connection_km": 2})
    assert result.costs["connection_lines"] == pytest.approx(120 * 0.5 * (100 + 30 * 44))


def test_a_plan_with_too_few_spots_is_refused():
    with pytest.raises(stochplan.InputError, match="cars an hour short"):
        stochplan.evaluate("example:urban-toy", plan_rows((1, "charger", "B2", "spot", 29)))


def test_probabilities_add_up_follow_the_formula_and_reduce_to_the_plain_logit():
    rng = np.random.default_rng(0)
    utility, sigma = rng.normal(size=(50, 3, 6)), np.array([0.3, 0.7, 1.0])
    powers = np.exp(utility / sigma[:, None])
    sums = powers.sum(axis=2, keepdims=True)
    printed = powers * sums ** (sigma[:, None] - 1) / (sums ** sigma[:, None]).sum(axis=1, keepdims=True)
    assert choice_probabilities(utility, sigma) == pytest.approx(printed)
    assert choice_probabilities(utility, np.ones(3)) == pytest.approx(softmax(utility, axis=(1, 2)))
    assert choice_probabilities(utility * 1e5, sigma / 100).sum(axis=(1, 2)) == pytest.approx(1)


def test_detour_destination_amenity_and_income_by_hand():
    """One trip along 0 - 1 - 2, with sites at the origin, at the destination, and 2 km off the middle."""
    distance = 3.0 * np.abs(np.subtract.outer(range(3), range(3)))
    roads = {
        "trips": np.eye(3, k=2),
        "distance_km": distance,
        "site_nodes": np.array([0, 2, 1]),
        "access_km": np.array([0, 0, 2]),
    }
    shares = site_shares([Provider(0.5, independence=1)], np.array([0.2, 0, 0]), **roads)
    assert shares[0] == pytest.approx(softmax([0.2, 0.5, -0.3 * 4]))
    offers = [Provider(1.0, 0.2, independence=1), Provider(0.25, 0.6, independence=1)]
    expected = sum(
        share * softmax([0.3 - 0.4 / income, 1.2 - 1.2 / income]) for income, share in ((0.5, 0.25), (2, 0.75))
    )
    assert site_shares(offers, np.zeros(1), [(0.5, 1), (2, 3)])[:, 0] == pytest.approx(expected)


def test_each_area_gets_spots_for_its_own_drivers(tmp_path):
    write_grid(tmp_path, [0, 10, 10, 10], [(0, bus, 0.1, 0.1, 400) for bus in (1, 2, 3)])
    ev = {"model": "urban", "cars_per_hour": 40, "energy_per_charge_kwh": 50, "efficiency": 1}
    ev |= {
        "providers": {"dc": {"independence": 1}},
        "amenities": {"shop": {"sites": ["b2"], "weight": np.log(2).item()}},
    }
    ev["areas"] = {"x": {"sites": ["b1", "b2"]}, "y": {"sites": ["b3"], "serviceability": 0.5}}
    stations = {"cost": 10, "max_chargers": 25, "chargers": {"dc": {"rating_kw": 50, "cost": 100}}}
    content = {"grid": {"source": "buses.csv"}, "time": {"hours": 1}, "energy": {"price_per_kwh": 0}}
    result = stochplan.plan(write_case(tmp_path, content | {"ev": ev, "stations": stations}), gap=0)
    assert result.tables["site_demand"]["cars_per_hour"].tolist() == pytest.approx([10, 20, 10])
    assert spots(result) == {"b1": 10, "b2": 25, "b3": 5}


def test_the_town_plans_by_hedging_and_agrees_with_the_extensive_form():
    options = {"overrides": {"time.hours": 48, "reinforcement": None}, "scenarios": 2, "gap": 0.02}
    hedged, whole = (stochplan.plan("example:urban", method=method, **options) for method in ("ph", "ef"))
    assert max(hedged.lower_bound, whole.lower_bound) <= min(hedged.cost, whole.cost) * (1 + 1e-9)
    served = hedged.tables["serviceability"]
    assert (served["served_cars_per_hour"] >= served["needed_cars_per_hour"] - 1e-6).all()
    assert hedged.summary["holds"] and hedged.summary["ac"]["hours_in_violation"] == 0


def test_a_site_that_cannot_be_built_changes_nothing():
    ghost = {"stations.sites": ["B2", "B3", "B4"], "stations.at.B4.max_chargers": 0}
    ghost["ev.amenities.cafe"] = {"sites": ["B4"], "weight": 0.5}
    plain, haunted = (stochplan.plan("example:urban-toy", overrides=each) for each in ({}, ghost))
    assert haunted.cost == pytest.approx(plain.cost)
    assert haunted.plan.query("asset == 'charger'").quantity.sum() == 30


def test_the_load_follows_the_cars_of_each_future():
    futures = {"few": {"probability": 0.99, "ev_scale_by_period": 0.1}, "many": {"probability": 0.01}}
    result = stochplan.plan("example:urban-toy", overrides={"energy.price_per_kwh": 0.1, "futures": futures})
    assert result.tables["dispatch"].set_index("future").ev_kw.to_dict() == pytest.approx({"few": 132, "many": 1320})
