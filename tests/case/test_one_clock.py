"""What people do follows the wall clock, and the sun does not."""

import numpy as np
import pandas as pd
import pytest
from file_cases import STATIONS, busy_hours, hours_of, inputs_of, rows, says, write

import stochplan
from scenario_gen import simulate_ev_demand
from stochplan.model.components.demand.highway import _departures

BERLIN = "Europe/Berlin"
AT_SIX = [float(hour == 18) for hour in range(24)]
JULY = pd.date_range("2023-07-03", periods=24 * 14, freq="h")
PV = {"sites": ["B3"], "max_kw": 100, "cost_per_kw": 1}


def at_hour(folder, stamps, hour, name="file.csv", written=None):
    return write(folder, ["time,value", *rows(stamps if written is None else written, 1 * (stamps.hour == hour))], name)


@pytest.mark.parametrize(
    ("zone", "start", "hour"),
    [(BERLIN, "2023-01-09", 18), (BERLIN, "2023-07-03", 17), ("Australia/Sydney", "2023-01-09", 17)],
)
def test_daily_lists_and_simulated_cars_follow_people(zone, start, hour):
    arrivals = np.repeat(AT_SIX, 4) * np.tile([1, 0, 0, 0], 24)
    ev = {"cars": 50, "weekday_arrivals": list(arrivals), "weekend_arrivals": list(arrivals)}
    ev["vehicles"] = {"quick": {"battery_kwh": 40, "charger_kw": 150}}
    time = {"timezone": zone, "start": start, "hours": 168}
    tables = {
        "load": {"profile": AT_SIX},
        "pv": PV | {"profile": list(np.divide(AT_SIX, 2))},
        "ev": ev,
        "stations": STATIONS,
    }
    data, _ = hours_of(inputs_of(time=time, **tables))
    assert [busy_hours(data[name]) for name in ("load", "ev_kw:all", "pv")] == [[hour], [hour], [18]]


def test_clock_changes_lose_no_energy():
    plain, shifted = (simulate_ev_demand(20, timezone=zone).demand_kw for zone in (None, "Australia/Sydney"))
    assert shifted.sum() == pytest.approx(plain.sum())
    assert shifted["2023-01-10"].tolist() == pytest.approx(plain.shift(-1)["2023-01-10"].tolist(), abs=1e-6)


def test_stamps_without_a_zone_are_on_the_wall_clock_unless_they_are_the_suns(tmp_path):
    load, pv = at_hour(tmp_path, JULY, 18, "load.csv"), at_hour(tmp_path, JULY, 12, "pv.csv")
    time = {"timezone": BERLIN, "start": "2023-07-03", "hours": len(JULY)}
    data, warnings = hours_of(inputs_of(time=time, load={"profile": str(load)}, pv=PV | {"profile": str(pv)}))
    assert (busy_hours(data["load"]), busy_hours(data["pv"])) == ([17], [12])
    assert says(warnings, "load.csv: lacks 16 July 23:00")


@pytest.mark.parametrize("with_offsets", [True, False])
def test_the_load_shows_the_clock_of_a_study_without_a_zone(tmp_path, with_offsets):
    stamps = pd.date_range("2023-03-06", "2023-04-09", freq="h", tz="America/Chicago")
    load = at_hour(tmp_path, stamps, 18, written=stamps if with_offsets else stamps.tz_localize(None))
    data, _ = hours_of(inputs_of(load={"profile": str(load)}, energy={"price_per_kwh": AT_SIX}))
    assert busy_hours(data["load"]) == [17, 18] and (data.nunique(axis=1) == 1).all() and data.shape[1] > 1


def test_a_price_shows_the_clock_if_the_load_does_not(tmp_path):
    price = {"file": at_hour(tmp_path, JULY, 18), "timezone": BERLIN}
    tables = {"load": {"profile": AT_SIX}, "energy": {"price_per_kwh": price}}
    data, _ = hours_of(inputs_of(time={"start": "2023-07-04", "hours": 48}, **tables))
    assert {tuple(busy_hours(data[name])) for name in data if data[name].any()} == {(17,)}


@pytest.mark.parametrize("year", [2016, 2019, 2022])
def test_weekdays_and_wall_hours_meet_across_years(tmp_path, year):
    stamps = pd.date_range(f"{year}-01-01", f"{year}-12-31 23:00", freq="h", tz=BERLIN)
    path = write(tmp_path, ["time,value", *rows(stamps, stamps.dayofweek * 100 + stamps.hour)])
    inputs = inputs_of(time={"timezone": BERLIN}, energy={"price_per_kwh": str(path)})
    series, wall = inputs.case.energy.price_per_kwh, inputs.wall_hours
    assert inputs.series(series, "energy.price_per_kwh").tolist() == list(wall.dayofweek * 100 + wall.hour)
    assert inputs.series(series, "wind.profile")[12] == stamps[0].dayofweek * 100 + 12


def test_weekdays_that_cannot_meet_are_said(tmp_path):
    price = at_hour(tmp_path, pd.date_range("2019-01-01", periods=48, freq="h"), 18)
    assert says(hours_of(inputs_of(time={"hours": 48}, energy={"price_per_kwh": str(price)}))[1], "weekdays do not")


def test_simbench_sets_the_german_clock():
    pytest.importorskip("simbench")
    inputs = inputs_of(grid={"source": "simbench:1-LV-rural1--0-sw"}, time={"start": "2023-07-03", "hours": 24})
    assert inputs.wall_hours[0].hour == 1
    for units, day in ((inputs.grid.loads, "2016-07-04"), (inputs.grid.generators, "2016-07-03")):
        profile = inputs.grid.profiles[units[0].p_profile]
        assert inputs.on_calendar(profile, "simbench")[12] == profile[f"{day} 13:00"]


def test_traffic_leaves_an_hour_earlier_in_summer():
    table, time = stochplan.load_case("example:highway").ev, {"start": "2023-07-04", "hours": 48}
    table = table.model_copy(update={"departures": None})
    plain, shifted = (_departures(inputs_of(time=time | zone), table) for zone in ({}, {"timezone": BERLIN}))
    assert shifted[:-1] == pytest.approx(plain[1:])


def test_a_fleet_parks_by_the_wall_clock(tmp_path):
    stays = write(tmp_path, ["car,bus,arrive_h,depart_h,trip_kwh,battery_kwh", "a,B2,0,3,10,60", "a,B3,9,12,5,60"])
    tables = {"ev": {"model": "fleet", "stays": stays}, "stations": STATIONS, "scenarios": {"length_hours": 24}}
    result = stochplan.plan(inputs_of(time={"timezone": BERLIN, "start": "2023-07-03", "hours": 24}, **tables).case)
    assert set(pd.DatetimeIndex(result.tables["fleet_schedule"]["time"]).hour) == {23, 0, 1}
    assert sorted(result.tables["fleet_stays"]["arrive_h"]) == [0, 9]


def test_a_pv_profile_at_night_is_a_warning(tmp_path):
    profile, time = {"file": at_hour(tmp_path, JULY, 20)}, {"timezone": "America/Los_Angeles", "start": "2023-07-04"}
    for zone, at_night in (({}, True), ({"timezone": "UTC"}, False)):
        _, warnings = hours_of(inputs_of(time=time | {"hours": 24}, pv=PV | {"profile": profile | zone}))
        assert says(warnings, "night") == at_night


@pytest.mark.parametrize("hours", [24, 8760])
def test_part_of_a_year_is_said_to_be_scaled_up(hours):
    assert says(hours_of(inputs_of(time={"hours": hours}))[1][-1:], "scaled up") == (hours < 8760)


WITH_CARS = {"ev": {"demand_kw": 10}}
TMY3 = {"file": "pvlib:723170TYA.CSV"}
FUSE = {"devices": {"B1-B2": {"type": "fuse", "rating_a": 200}}}


@pytest.mark.parametrize(
    ("tables", "idle"),
    [
        (WITH_CARS | {"stations": STATIONS | {"connection_km": 2}}, ["stations.connection_km"]),
        (WITH_CARS | {"stations": STATIONS | {"at": {"B2": {"connection_km": 2}}}}, ["stations.at.B2.connection_km"]),
        (
            WITH_CARS | {"stations": STATIONS | {"connection_cost_per_kva_km": 1, "connection_base_kva": 9}},
            ["stations.connection_cost_per_kva_km", "stations.connection_base_kva"],
        ),
        (WITH_CARS | {"stations": STATIONS | {"connection_cost_per_kva_km": 1, "connection_km": 2}}, []),
        ({"pv": PV, "weather": TMY3 | {"hub_height_m": 99, "noct_c": 50}}, ["weather.hub_height_m"]),
        ({"energy": {"export_price_share": 0.5}}, ["energy.export_price_share"]),
        ({"protection": FUSE | {"catalogue": {"own": {"steps": [[10, 1]]}}}}, ["protection.catalogue.own"]),
    ],
)
def test_settings_without_effect_are_named(tables, idle):
    _, warnings = hours_of(inputs_of(time={"hours": 1}, **tables))
    assert [each.split(":")[0] for each in warnings if "no effect" in each] == idle
