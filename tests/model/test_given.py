"""Starting from what exists and what is decided."""

import pytest
from cases import feeder_case, plan_rows, plan_without_ac, random_case
from feeders import CABLES, random_feeder
from fleet_cases import random_stays, small_case

import stochplan

CHARGERS = {"sites": ["b1"], "cost": 1000, "chargers": {"dc": {"rating_kw": 50, "cost": 300}}}
PURCHASES = ["stations", "chargers", "plugs", "connection_lines", "pv", "wind", "storage", "protection", "substation"]
PURCHASES += ["reinforcement", "regulators", "tap_changers", "capacitor"]


def given(folder, *rows):
    plan_rows(*rows).to_csv(folder / "given.csv", index=False)
    return str(folder / "given.csv")


def rows_of(result):
    return result.plan[["period", "asset", "location", "quantity"]].to_numpy().tolist()


def pooled(folder):
    return stochplan.load_case(
        random_case(folder, 3, hours=6, periods=1), {"substation": {"cost_per_kva": 20, "surplus_kva": 50}}
    )


def remedies(folder):
    tables = {"reinforcement": {"conductors": CABLES}, "regulators": {"cost": 25000, "branches": ["b0-b1"]}}
    tables["capacitors"] = {"unit_kvar": 100, "cost_per_kvar": 1, "sites": ["b3"]}
    return stochplan.load_case(random_feeder(2).write(folder, **tables))


def storage(folder):
    battery = {"cost_per_kw": 10, "cost_per_kwh": 5, "max_kw": 500, "max_kwh": 1000, "unit_kwh": 250, "site_cost": 99}
    tables = {
        "time": {"hours": 24},
        "scenarios": {"length_hours": 24},
        "energy": {"price_per_kwh": [0.05] * 20 + [0.3] * 4},
    }
    return stochplan.load_case(feeder_case(folder, storage=battery, **tables))


def fleet(folder):
    return small_case(folder, random_stays(1, 2), ports="multi")


def urban(_):
    return stochplan.load_case("example:urban-toy")


def highway(_):
    return stochplan.load_case(
        "example:highway",
        {
            "pv": None,
            "time.hours": 24,
            "scenarios": {"count": 1},
            "ev.vehicles": {"car": {"range_km": 400}},
            "solve.gap": 0.002,
        },
    )


@pytest.mark.parametrize("make", [pooled, remedies, storage, fleet, urban, highway])
def test_last_years_plan_works_as_existing_and_as_committed(tmp_path, make):
    case = stochplan.load_case(make(tmp_path), {"ac.check": False})
    first = stochplan.plan(case, tmp_path / "run")
    plan, paid = tmp_path / "run" / "plan.csv", first.costs.reindex(PURCHASES).sum()
    assert paid > 0
    committed = stochplan.plan(case, overrides={"given.committed": plan})
    assert committed.cost == pytest.approx(first.cost, rel=case.solve.gap + 1e-6)
    keys = ["asset", "location", "option"]
    before, after = (each.plan.query("asset != 'stop'").groupby(keys)["quantity"].sum() for each in (first, committed))
    assert (after.reindex(before.index) >= before - 1e-6).all()
    existing = stochplan.plan(case, overrides={"given.existing": plan})
    # Without AC a cost is the model's, whose tangents of the losses span only what can still be built.
    share = 1e-2 if make is remedies else 1e-6
    assert existing.lower_bound <= first.cost - paid + share * abs(first.cost)
    assert existing.costs.reindex(PURCHASES).sum() <= 0.2 * paid
    if make is not highway:  # there the trips may stop elsewhere
        as_it_is = stochplan.evaluate(case, plan_rows(), overrides={"given.existing": plan})
        assert as_it_is.cost == pytest.approx(first.summary["full_year"]["cost"] - paid, rel=share, abs=1e-3)


def test_the_plan_builds_on_an_existing_station(tmp_path):
    stations = CHARGERS | {"upkeep_share_per_year": 0.1}
    case = feeder_case(tmp_path, ev={"demand_kw": 240}, stations=stations, substation={"cost_per_kva": 2})
    result = stochplan.plan(case, gap=0, overrides={"given.existing": given(tmp_path, (1, "charger", "b1", "", 3))})
    assert rows_of(result) == [[1, "charger", "b1", 2], [1, "substation", "b0", 100]]
    assert (result.costs["stations"], result.costs["station_upkeep"]) == pytest.approx((0, 0.1 * (1000 + 5 * 300)))


def test_what_is_given_may_stand_at_no_candidate_and_above_the_limits(tmp_path):
    case = random_case(tmp_path, hours=4, periods=1)
    rows = [(1, "pv", "b1", "kW", 1234.5), (1, "charger", "b3", "fast", 9)]
    result = plan_without_ac(case, {"given.existing": given(tmp_path, *rows), "pv.profile": 1, "pv.cost_per_kw": 1e6})
    assert result.tables["dispatch"]["pv_available_kw"].tolist() == [1234.5] * 4
    assert not {"pv", "station", "charger"} & set(result.plan["asset"])


def test_what_is_committed_is_built_and_paid_although_it_is_useless(tmp_path):
    money = {"periods": 2, "discount_rate": 0.25}
    case = feeder_case(tmp_path, ev={"demand_kw": 40}, stations=CHARGERS, economics=money)
    overrides = {"given.committed": given(tmp_path, (2, "charger", "b1", "dc", 7))}
    result = stochplan.plan(case, gap=0, overrides=overrides)
    assert rows_of(result) == [[1, "station", "b1", 1], [1, "charger", "b1", 1], [2, "charger", "b1", 7]]
    assert result.costs["chargers"] == pytest.approx(300 + 7 * 300 / 1.25)
    assert stochplan.evaluate(case, plan_rows((1, "charger", "b1", "", 1)), overrides=overrides).cost == pytest.approx(
        result.cost
    )
    refused = stochplan.plan(case, overrides=overrides | {"economics.budget": 2000})
    assert refused.status == "infeasible"
    assert "1,100 more than the budget" in refused.summary["warnings"][0]


def test_an_existing_conductor_can_be_replaced_again(tmp_path):
    case = feeder_case(tmp_path, 4000, rating_a=50, reinforcement={"conductors": CABLES})
    result = stochplan.plan(
        case, overrides={"given.existing": given(tmp_path, (1, "reinforcement", "b0-b1", "thin", 1))}
    )
    assert result.plan["option"].tolist() == ["thick"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((1, "pv", "b1", "kW", 5), r"given\.csv, line 2: .* Describe it in \[pv\]"),
        ((1, "charger", "b1", "ac", 1), r"line 2: the case cannot take the charger 'ac' at 'b1'.*(from: |mean ')dc"),
        ((1, "charger", "b9", "dc", 1), r"line 2: .* has no bus 'b9'"),
        ((1, "charger", "b1", "dc", 1.5), "whole number"),
        ((1, "chrager", "b1", "dc", 1), "Did you mean 'charger'"),
        ((1, "protection", "b0-b1", "fuse", 1), "such as 'fuse 80 A'"),
    ],
)
def test_a_row_that_fits_nothing_is_refused(tmp_path, row, message):
    case = feeder_case(tmp_path, ev={"demand_kw": 40}, stations=CHARGERS)
    with pytest.raises(stochplan.InputError, match=message):
        stochplan.plan(case, overrides={"given.existing": given(tmp_path, row)})
