import math
from itertools import combinations, pairwise, product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from cases import plan_rows, plan_without_ac, write_case, write_grid
from scipy.stats import norm, poisson

import stochplan
from scenario_gen.traffic import WEEKDAY_DEPARTURES
from stochplan import InputError
from stochplan.case.base import EXAMPLES

DAY = np.array(WEEKDAY_DEPARTURES) / np.mean(WEEKDAY_DEPARTURES)
STOP_HOURS = 200 * 0.14 / 44 / 0.92
EXACT = {"method": "ef", "scenarios": "all", "gap": 1e-7}


def corridor(folder, trips="A,D,600\n", lengths=(80, 70, 90), **overrides):
    """Towns A to D on one road, and a feeder along it. Costs are those of one undiscounted year."""
    write_grid(folder, [0, 200, 200], [(0, 1, 0.5, 0.5, 600), (1, 2, 0.5, 0.5, 600)], source_pu=1.03)
    links = "".join(f"{a},{b},{km}\n" for (a, b), km in zip(pairwise("ABCD"), lengths, strict=True))
    (folder / "links.csv").write_text("from_node,to_node,length\n" + links)
    (folder / "trips.csv").write_text("origin,destination,trips\n" + trips)
    (folder / "node_buses.csv").write_text("node,bus\nA,b1\nD,b2\n")
    content = {
        "grid": {"source": "buses.csv", "power_flow": "lindistflow", "min_voltage_pu": 0.9},
        "time": {"hours": 24},
        "economics": {"years_per_period": 1, "discount_rate": 0},
        "ev": {
            "model": "highway",
            "roads": {"links": "links.csv", "trips": "trips.csv", "node_buses": "node_buses.csv"},
            "departures": list(WEEKDAY_DEPARTURES),
            "vehicles": {"car": {"range_km": 200}},
            "stop_energy": "whole_range",
        },
        "stations": {"cost": 20_000, "chargers": {"spot": {"rating_kw": 44, "cost": 4000}}},
    }
    return stochplan.load_case(write_case(folder, content), overrides)


def built(result, asset):
    return result.plan.query("asset == @asset").groupby("location")["quantity"].sum().to_dict()


def passing(per_day, km):
    """The offered load in each hour of the day, from cars that leave minute by minute at 100 km/h."""
    return np.roll(np.repeat(DAY, 60), round(km * 0.6)).reshape(24, 60).mean(axis=1) * per_day / 24 * STOP_HOURS


def rule(load):
    return math.ceil(load + norm.ppf(0.8) * math.sqrt(load))


@pytest.fixture(scope="module")
def example():
    return stochplan.plan("example:highway", overrides={"time.hours": 24 * 14})


def test_the_example_is_solved_and_holds_in_ac(example):
    assert example.status == "solved"
    assert example.gap <= 0.01
    assert example.summary["ac"]["hours_in_violation"] == 0
    assert example.summary["figures"]["cone_shortfall"] <= 0.002 + 1e-5
    assert example.summary["figures"]["cone_slack"] < 1e-5
    levels = example.tables["service_levels"]
    assert (levels["spots"] >= levels["peak_offered_load"].map(rule)).all()


def test_the_run_says_how_much_energy_it_overstates(tmp_path):
    # The only way through is to stop after 80 and 230 km, with 100 km used before the start.
    result = plan_without_ac(corridor(tmp_path, lengths=(80, 150, 60)), **EXACT)
    assert result.summary["figures"]["stop_energy_overstated_share"] == pytest.approx(2 * 200 / 330 - 1)


REFILL = {"ev.stop_energy": "refill"}


def test_a_stop_takes_what_the_car_has_used(tmp_path):
    result = plan_without_ac(corridor(tmp_path, lengths=(80, 150, 60), **REFILL), **EXACT)
    assert result.tables["dispatch"]["ev_kw"].sum() == pytest.approx(600 * (180 + 150) * 0.14 / 0.92)
    loads = result.tables["service_levels"].set_index("location")["peak_offered_load"]
    assert loads["B"] == pytest.approx(passing(600, 80).max() * 180 / 200)
    assert loads["C"] == pytest.approx(passing(600, 230).max() * 150 / 200)


@pytest.mark.parametrize("seed", range(4))
def test_the_stops_are_the_cheapest_of_all_that_get_a_car_through(tmp_path, seed):
    lengths = np.random.default_rng(seed).integers(40, 100, 3).tolist()
    at_km, costs = dict(zip("ABCD", np.cumsum([0, *lengths]).tolist(), strict=True)), []

    def legs_km(stops):
        return np.diff([-100, *(at_km[each] for each in stops), at_km["D"] + 100])

    for stops in (each for count in (1, 2, 3, 4) for each in combinations("ABCD", count)):
        is_needed = (legs_km([each for each in stops if each != left_out]).max() > 200 for left_out in stops)
        if legs_km(stops).max() <= 200 and all(is_needed):
            spots = [
                rule(passing(600, at_km[each]).max() * km / 200)
                for each, km in zip(stops, legs_km(stops)[:-1], strict=True)
            ]
            energy_kwh = 365 * 600 * legs_km(stops)[:-1].sum() * 0.14 / 0.92
            costs.append(20_000 * len(stops) + 4000 * sum(spots) + 0.1 * (energy_kwh + 400 * 8760))
    case = corridor(tmp_path, lengths=lengths, **REFILL, **{"ev.service_margin_spots": 0})
    assert plan_without_ac(case, **EXACT).cost == pytest.approx(min(costs), rel=1e-6)


def test_every_car_gets_through_on_every_path(example):
    graph, stations = nx.Graph(), built(example, "charger")
    for start, end, km in pd.read_csv(EXAMPLES / "highway_links.csv").to_numpy():
        pieces = math.ceil(km / 40)
        nx.add_path(graph, [start, *(f"{start}~{end}.{step}" for step in range(1, pieces)), end], weight=km / pieces)
    stops = example.plan.query("asset == 'stop'").groupby("option")["location"].agg(set)
    towns = pd.read_csv(EXAMPLES / "highway_nodes.csv")["node"]
    for origin, destination, range_km in product(towns, towns, (200, 300, 400, 500)):
        own, lowest = stops.get(f"{origin}>{destination} {range_km}km", set()), []
        assert own <= set(stations)
        for path in nx.all_shortest_paths(graph, origin, destination, "weight"):
            left_km, margins = range_km - 100, []
            for node, onward in pairwise([*path, None]):
                left_km = (range_km if node in own else left_km) - (graph[node][onward]["weight"] if onward else 100)
                margins.append(left_km)
            lowest.append(min(margins))
        assert max(lowest) >= -1e-6, (origin, destination, range_km)


@pytest.mark.parametrize("with_stops", [True, False])
def test_a_plan_is_evaluated_with_or_without_its_stops(example, with_stops):
    rows = example.plan if with_stops else example.plan.query("asset in ('charger', 'pv')")
    again = stochplan.evaluate("example:highway", rows, overrides={"time.hours": 24 * 14})
    assert again.cost == pytest.approx(example.cost, rel=1e-6 if with_stops else 0.005)
    assert built(again, "charger") == built(example, "charger")


@pytest.mark.parametrize(("seed", "method"), [(0, "ef"), (1, "ph"), (2, "benders"), (3, "ph")])
def test_the_optimum_is_that_of_trying_every_choice_of_stops(tmp_path, seed, method):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(4, 11, 3) * 10
    place = dict(zip("ABCD", np.cumsum([0, *lengths]), strict=True))
    trips = {path: int(rng.integers(50, 500)) for path in ("ABCD", "DCB", "BC", "CBA")}
    options = []
    for path, per_day in trips.items():
        km = {node: abs(place[node] - place[path[0]]) for node in path}
        subsets = (
            [node for node, is_in in zip(path, flags, strict=False) if is_in] for flags in np.ndindex((2,) * len(path))
        )
        options.append(
            [
                np.array([passing(per_day, km[node]) if node in stops else 0 * DAY for node in "ABCD"])
                for stops in subsets
                if np.diff([-100, *(km[node] for node in stops), km[path[-1]] + 100]).max() <= 200
            ]
        )

    def cost(loads):
        spots = np.array([rule(each.max()) for each in loads])
        excess_kva = np.maximum(44 * spots - 500, 0).sum()
        line_km = 0.1 * np.array([min(km, place["D"] - km) for km in place.values()])
        energy = 0.1 * 8760 * (400 + 44 * loads.sum(axis=0).mean())
        return 20_000 * (spots > 0).sum() + spots @ (4000 + 10 * 44 * line_km) + 90 * excess_kva + energy

    case = corridor(
        tmp_path,
        "".join(f"{path[0]},{path[-1]},{per_day}\n" for path, per_day in trips.items()),
        lengths,
        substation={"per": "station", "surplus_kva": 500, "cost_per_kva": 90},
        **{"ev.service_margin_spots": 0, "ev.connection_share": 0.1, "stations.connection_cost_per_kva_km": 10},
    )
    best = min(cost(sum(choice)) for choice in product(*options))
    result = plan_without_ac(case, **EXACT | {"method": method})
    assert result.cost == pytest.approx(best, rel=1e-6)
    assert result.lower_bound <= best * (1 + 1e-7)
    assert plan_without_ac(case, {"ev.share_stops": True}, **EXACT).cost >= best * (1 - 1e-7)


@pytest.mark.parametrize(("load", "spots"), [(1, 2), (5, 7), (20, 24), (100, 109)])
def test_offered_loads_get_the_spots_of_the_rule(tmp_path, load, spots):
    case = corridor(tmp_path, f"A,B,{load * 24 / STOP_HOURS}\n", **{"ev.departures": 1, "time.hours": 1})
    result = plan_without_ac(case, **EXACT)
    assert list(built(result, "charger").values()) == [spots]
    assert result.summary["figures"]["lowest_service_level"] == pytest.approx(poisson.cdf(spots, load))
    assert result.tables["service_levels"]["lowest_free_spot_chance"][0] == pytest.approx(poisson.cdf(spots - 1, load))


def test_the_load_arrives_after_the_travel_time(tmp_path):
    case = corridor(tmp_path, "A,C,600\n", (130, 60, 90), **{"ev.entry_km": 50, "ev.exit_km": 120})
    result = plan_without_ac(case, **EXACT)
    assert result.tables["stops"][["location", "after_km"]].to_numpy().tolist() == [["B", 130]]
    assert result.tables["dispatch"]["ev_kw"].to_numpy() == pytest.approx(44 * passing(600, 130), abs=0.01)


def test_the_service_level_holds_in_a_rare_hour_of_the_busiest_future(tmp_path):
    counts = np.where(np.arange(96) == 50, 3.0, 1.0)
    hours = pd.date_range("2023-01-01", periods=96, freq="h")
    pd.DataFrame({"time": hours, "cars": counts}).to_csv(tmp_path / "cars.csv", index=False)
    futures = {"calm": {"probability": 0.99}, "boom": {"probability": 0.01, "ev_scale_by_period": [1, 2]}}
    overrides = {
        "ev.departures": "cars.csv",
        "time.hours": 96,
        "economics": {"periods": 2},
        "stations.at.B.max_chargers": 0,
    }
    result = plan_without_ac(corridor(tmp_path, "A,B,240\n", futures=futures, **overrides), scenarios=1, gap=1e-6)
    peak = 10 * STOP_HOURS * 3 / counts.mean()
    assert result.tables["service_levels"]["spots"].tolist() == [rule(peak), rule(2 * peak)]


def test_charging_that_the_grid_cannot_carry_is_priced(tmp_path):
    result = plan_without_ac(corridor(tmp_path, **{"grid.line_ratings_a": {"b0-b1": 100}}), **EXACT)
    dispatch = result.tables["dispatch"]
    asked_kw = 44 * sum(passing(600, km) for km in result.tables["stops"]["after_km"])
    assert (dispatch["ev_kw"] + dispatch["unserved_ev_kw"]).to_numpy() == pytest.approx(asked_kw, abs=0.02)
    assert result.costs["unserved_ev"] == pytest.approx(2 * 365 * dispatch["unserved_ev_kw"].sum(), rel=1e-4)
    assert result.costs["unserved_ev"] > 0


def test_typical_days_cost_the_same_as_days_or_as_hours(tmp_path):
    sun = pd.Series(np.random.default_rng(0).random(336), pd.date_range("2023-02-20", periods=336, freq="h"))
    sun.rename("pv").to_csv(tmp_path / "sun.csv", index_label="time")
    pv = {"profile": "sun.csv", "cost_per_kw": 300, "max_kw": 3000, "sites": ["b2"]}
    case = corridor(tmp_path, pv=pv, time={"start": "2023-02-20", "hours": 336})
    days, hours = (
        plan_without_ac(case, {"scenarios.length_hours": length}, scenarios="typical_days", gap=1e-5)
        for length in (24, 1)
    )
    assert (days.summary["scenarios"], hours.summary["scenarios"]) == (8, 192)
    assert days.cost == pytest.approx(hours.cost, rel=2e-5)


def test_tangent_planes_agree_with_true_cones_and_with_ac(tmp_path):
    pytest.importorskip("pyscipopt")
    pv = {"profile": 0.5, "cost_per_kw": 450, "max_kw": 1500, "sites": ["b2"], "reactive": "inverter"}
    case = corridor(tmp_path, pv=pv, **{"grid.power_flow": "socp", "time.hours": 2})
    cones = stochplan.plan(case, solver="scip", scenarios="all", gap=1e-6)
    coarse, fine = (stochplan.plan(case, overrides={"grid.cone_tolerance": each}, **EXACT) for each in (0.01, 1e-5))
    assert max(coarse.lower_bound, fine.lower_bound) <= cones.cost * (1 + 1e-6)
    assert fine.cost == pytest.approx(cones.cost, rel=2e-5)
    assert coarse.summary["figures"]["cone_shortfall"] <= 0.01
    assert fine.summary["figures"]["cone_missed_losses_kw"] < 0.01
    assert max(each.summary["ac"]["max_voltage_error_pu"] for each in (cones, fine)) < 2e-6


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"ev.vehicles.car.range_km": 120, "stations.at.B.max_chargers": 0}, "from A to D by 'car': between A and C"),
        ({"ev.vehicles.car.range_km": 90}, "entry_km or exit_km is above its range"),
        ({"stations.sites": ["b1"]}, "from A to D by 'car': between B and its end"),
        ({"stations.at.E.cost": 1}, "the roads have no node 'E'"),
        ({"stations.chargers.other": {"rating_kw": 1, "cost": 1}}, "Keep one type"),
        ({"ev.connection_share": 0.1}, "no effect"),
        ({"ev.departures": 0}, "is 0 in every hour"),
    ],
)
def test_what_cannot_be_served_is_named_before_any_solve(tmp_path, monkeypatch, overrides, message):
    monkeypatch.delattr("stochplan.solve.backends.highs.load")
    with pytest.raises(InputError, match=message):
        stochplan.plan(corridor(tmp_path, **overrides))


def test_sites_along_a_long_road_get_no_surplus(tmp_path):
    substation = {"per": "station", "surplus_kva": 9000, "cost_per_kva": 1}
    case = corridor(tmp_path, "A,B,100\n", (250, 10, 10), substation=substation, **{"ev.site_spacing_km": 125})
    result = plan_without_ac(case, **EXACT)
    assert set(built(result, "station")) == {"A", "A~B.1", "B"}
    assert built(result, "substation") == pytest.approx({"A~B.1": 44 * built(result, "charger")["A~B.1"]})


def test_too_few_spots_are_explained(tmp_path):
    result = plan_without_ac(corridor(tmp_path, **{"stations.max_chargers": 5}))
    assert result.status == "infeasible"
    assert "ev.service_level" in str(result.summary)
    with pytest.raises(InputError, match=r"trip A>D car: runs empty|there is no station|has no spots"):
        stochplan.evaluate(corridor(tmp_path), plan_rows((1, "charger", "B", "spot", 60)))


def test_short_trips_need_no_station(tmp_path):
    result = plan_without_ac(corridor(tmp_path, **{"ev.vehicles.car.range_km": 900}))
    assert (result.status, len(result.plan)) == ("solved", 0)


def test_a_stop_that_a_car_does_not_need_is_refused_by_name(tmp_path):
    case = corridor(tmp_path, lengths=(40, 40, 40), **REFILL)
    rows = [row for node in "BC" for row in ((1, "charger", node, "spot", 100), (1, "stop", node, "A>D car", 1))]
    with pytest.raises(InputError, match="A>D car: has a stop that it does not need"):
        stochplan.evaluate(case, plan_rows(*rows))
