from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from scenario_gen import (
    ChargingSessions,
    InputError,
    VehicleType,
    draw_sessions,
    read_sessions,
    scale_sessions,
    simulate_ev_demand,
)
from scenario_gen.measured import drawn_demand_kw

COLUMNS = ["plug_in_h", "unplug_h", "energy_kwh", "power_kw"]
DAY = pd.date_range("2023-01-02", periods=24, freq="h")
EVENING = [0] * 18 + [1] + [0] * 5


def overlap_kw(sessions):
    """Hourly power by the overlap of every charge with every hour."""
    start, _, energy, power = sessions.table[COLUMNS].to_numpy().T[:, :, None]
    hour = np.arange(len(sessions.hours))
    return (power * (np.minimum(start + energy / power, hour + 1) - np.maximum(start, hour)).clip(0)).sum(axis=0)


def stays_h(sessions):
    return (sessions.table["unplug_h"] - sessions.table["plug_in_h"]).to_numpy()


def homes(folder, departure="departure", stay_h=13):
    arrivals = pd.date_range("2023-01-02 22:30", periods=14)
    table = pd.DataFrame({"arrival": arrivals, departure: arrivals + pd.Timedelta(hours=stay_h), "energy_kwh": 26})
    table.to_csv(folder / "s.csv", index=False)
    return folder / "s.csv"


@pytest.mark.parametrize(("days", "charger_kw"), [(1, 1.0), (3, 3.7), (10, 50)])
def test_simulated_sessions_give_the_series(days, charger_kw):
    vehicles = [VehicleType(60, charger_kw=charger_kw), VehicleType(40, stay_h=30, stay_spread_h=5)]
    demand = simulate_ev_demand(80, days=days, vehicles=vehicles, start="2023-03-25", timezone="Europe/Paris")
    table = demand.sessions.table
    assert overlap_kw(demand.sessions) == pytest.approx(demand.demand_kw.to_numpy(), abs=1e-8)
    assert demand.sessions.demand_kw.to_numpy() == pytest.approx(demand.demand_kw.to_numpy(), abs=1e-8)
    within = table[table["plug_in_h"] >= 0]
    assert len(within) == demand.charges < len(table)
    assert within["energy_kwh"].sum() * 0.92 == pytest.approx(demand.charged_kwh)
    assert table["plug_in_h"].is_monotonic_increasing and (table["unplug_h"] > 0).all()


def test_a_seed_keeps_its_series_whatever_the_stays():
    plain = simulate_ev_demand(40, seed=7, days=3)
    assert (plain.demand_kw.sum(), plain.demand_kw.max()) == pytest.approx((2313.4751997645, 128.879961382898))
    vehicles = [VehicleType(40, stay_h=8, stay_spread_h=2), VehicleType(60, departure_hour=7, stay_spread_h=1)]
    staying, again = (simulate_ev_demand(40, seed=7, days=3, vehicles=vehicles) for _ in range(2))
    assert staying.demand_kw.equals(plain.demand_kw) and staying.sessions.table.equals(again.sessions.table)
    assert stays_h(plain.sessions) == pytest.approx(plain.sessions.table["energy_kwh"].to_numpy() / 50)


def test_each_kind_has_its_stay_but_never_leaves_uncharged():
    vehicles = [VehicleType(40, stay_h=8, stay_spread_h=2), VehicleType(60, charger_kw=11, stay_h=2)]
    sessions = simulate_ev_demand(1000, days=20, vehicles=vehicles).sessions
    is_first, stay_h = sessions.table["vehicle"].to_numpy() == 0, stays_h(sessions)
    assert (stay_h[is_first].mean(), stay_h[is_first].std()) == pytest.approx((8, 2), rel=0.03)
    assert stay_h[~is_first] == pytest.approx(np.maximum(2, sessions.table["energy_kwh"][~is_first] / 11))


def test_departures_follow_the_wall_clock_across_its_change():
    arrivals = {"weekday_arrivals": EVENING, "weekend_arrivals": EVENING}
    vehicles = [VehicleType(40, departure_hour=7.5)]
    demand = simulate_ev_demand(20, start="2023-03-24", days=4, vehicles=vehicles, timezone="Europe/Paris", **arrivals)
    # Summer time begins in the night before the third day.
    assert sorted(set(demand.sessions.table["unplug_h"].round(6))) == [6.5, 31.5, 54.5, 78.5, 102.5]
    spread = [VehicleType(40, departure_hour=7.5, stay_spread_h=1)]
    leaving = simulate_ev_demand(1000, days=5, vehicles=spread, **arrivals).sessions.table["unplug_h"] % 24
    assert (leaving.mean(), leaving.std()) == pytest.approx((7.5, 1), abs=0.06)


@pytest.mark.parametrize(
    ("stay", "cure"),
    [
        ({"stay_h": 2, "departure_hour": 7}, "Keep one"),
        ({"stay_h": 0}, "above 0"),
        ({"departure_hour": 730}, "0 to 24"),
        ({"stay_h": 1, "stay_spread_h": -1}, "0 or more"),
        ({"stay_spread_h": 1}, "Add stay_h"),
    ],
)
def test_bad_stays_are_refused(stay, cure):
    with pytest.raises(InputError, match=cure):
        VehicleType(40, **stay)


@pytest.mark.parametrize(("charger_kw", "power_kw"), [(None, 2), (11, 11)])
def test_measured_sessions_keep_their_departure_and_give_the_series(tmp_path, charger_kw, power_kw):
    measured = read_sessions(str(homes(tmp_path)), charger_kw=charger_kw)
    study = {"seed": 3, "start": pd.Timestamp("2023-10-26"), "days": 6, "zone": ZoneInfo("Europe/Oslo")}
    sessions = draw_sessions(measured, 9, **study)
    assert overlap_kw(sessions) == pytest.approx(drawn_demand_kw(measured, 9, **study).to_numpy(), abs=1e-8)
    assert stays_h(sessions) == pytest.approx(13) and set(sessions.table["power_kw"]) == {power_kw}
    assert sessions.table["plug_in_h"].min() == -1.5 and not measured.warnings


def test_without_a_usable_departure_a_measured_car_leaves_when_charged(tmp_path):
    def stays(**options):
        measured = read_sessions(tmp_path / "s.csv", charger_kw=13, **options)
        return set(stays_h(draw_sessions(measured, 5, seed=0, start=DAY[0], days=2))), " ".join(measured.warnings)

    homes(tmp_path, "left")
    assert stays() == ({2}, "") and stays(departure_column="left") == ({13}, "")
    with pytest.raises(InputError, match="departure_column"):
        stays(departure_column="gone")
    homes(tmp_path, stay_h=1)
    assert stays()[0] == {2} and "14 of 14, first line 2" in stays()[1]
    pd.read_csv(tmp_path / "s.csv").assign(departure="soon").to_csv(tmp_path / "s.csv", index=False)
    assert stays()[0] == {2} and "cannot be read" in stays()[1]


def test_a_window_keeps_the_cars_that_are_there_already():
    demand = simulate_ev_demand(300, days=3, vehicles=[VehicleType(60, charger_kw=11)])
    hours = demand.demand_kw.index[17:40]
    window = demand.sessions.window(hours)
    assert overlap_kw(window) == pytest.approx(demand.demand_kw[hours].to_numpy())
    assert window.table["plug_in_h"].min() < 0 < window.table["unplug_h"].min()
    with pytest.raises(InputError, match="within that"):
        window.window(demand.demand_kw.index)


@pytest.mark.parametrize(
    ("row", "cure"),
    [
        ((1, 2, 60, 50), "row 1: the stay is too short"),
        ((1, np.nan, 5, 50), "row 1: a value is missing"),
        ((1, 2, 5, 0), "row 1: .* above 0"),
        ((24, 25, 5, 50), "row 1: it begins after"),
        (("noon", 25, 5, 50), "plug_in_h must hold numbers"),
    ],
)
def test_bad_tables_are_refused(row, cure):
    with pytest.raises(InputError, match=cure):
        ChargingSessions(pd.DataFrame([(0, 1, 5, 50), row], columns=COLUMNS), DAY)


def test_scaled_sessions_are_nested_and_repeatable():
    sessions = simulate_ev_demand(300, days=28).sessions
    scaled = [scale_sessions(sessions, factor, seed=4) for factor in (0, 0.3, 0.8, 1, 1.5, 3.2)]
    assert [len(each) / len(sessions) for each in scaled] == pytest.approx([0, 0.3, 0.8, 1, 1.5, 3.2], abs=0.02)
    times = [set(each.table["plug_in_h"]) for each in scaled]
    assert all(times[at] < times[at + 1] for at in range(5)) and len(times[-1]) == len(scaled[-1])
    assert scale_sessions(sessions, 1.5, seed=4).table.equals(scaled[4].table)
    assert not scale_sessions(sessions, 1.5, seed=5).table.equals(scaled[4].table)


def test_new_sessions_come_from_other_days_of_the_same_kind_season_and_clock():
    sessions = simulate_ev_demand(30, days=120, timezone="Europe/Paris", vehicles=[VehicleType(40, stay_h=9)]).sessions
    marked = ChargingSessions(
        sessions.table.assign(was_h=sessions.table["plug_in_h"]), sessions.hours, sessions.timezone
    )
    new = scale_sessions(marked, 3).table.query("plug_in_h != was_h")
    assert (new["plug_in_h"] < 0).any() and (new["unplug_h"] - new["plug_in_h"]).to_numpy() == pytest.approx(9)
    new = new.query("plug_in_h >= 0")
    now, was = (sessions.hours[0] + pd.to_timedelta(new[name].to_numpy(), "h") for name in ("plug_in_h", "was_h"))
    assert set(abs(now.dayofyear - was.dayofyear)) <= set(range(1, 45))
    assert ((now.dayofweek >= 5) == (was.dayofweek >= 5)).all()
    assert (now.floor("15min").time == was.floor("15min").time).all()
    assert ((now >= "2023-03-26 02:00") == (was >= "2023-03-26 02:00")).all()


def test_a_single_day_grows_without_duplicates_and_part_of_one_does_not():
    sessions = simulate_ev_demand(100, days=1).sessions
    grown = scale_sessions(sessions, 4)
    assert grown.table["plug_in_h"].is_unique
    assert grown.demand_kw.sum() == pytest.approx(4 * sessions.demand_kw.sum())
    with pytest.raises(InputError, match="Scale them first"):
        scale_sessions(sessions.window(sessions.hours[:20]), 2)
    for factor in (-1, np.nan, 1e9):
        with pytest.raises(InputError, match="sessions: "):
            scale_sessions(sessions, factor)
