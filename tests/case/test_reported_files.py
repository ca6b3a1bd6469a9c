"""Small synthetic files of the kinds that were once misread or refused, with their right values."""

import json
from datetime import UTC

import numpy as np
import pandas as pd
import pytest
from cases import run_command
from file_cases import FILES, HOUR, busy_hours, hours_of_file, inputs_of, rows, says, write

import stochplan
from scenario_gen import InputError, read_series, read_weather
from scenario_gen.reading.sessions import read_sessions

APART = {"arrival_column": "Start Date", "energy_column": "Total kWh"}


def test_load_sessions_and_tariff_peak_together_in_summer():
    data, _ = hours_of_file("summer.toml")
    assert len(data.columns) == 3
    assert set(data.groupby(data.index.hour).mean().idxmax()) == {17}  # 18:00 on the wall clock
    result = stochplan.plan(FILES / "summer.toml")
    plan, unserved = result.tables["plan"], result.tables["unserved"]
    assert plan.loc[plan["asset"] == "charger", "quantity"].sum() == pytest.approx(16, abs=2)
    assert len(unserved)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("local", {}),
        ("gmt", {}),
        ("date_and_time_apart", APART | {"charger_kw": 5}),
        ("date_and_time_apart", APART | {"arrival_column": "Start Time", "departure_column": "End Time"}),
        ("date_and_time_apart", APART | {"arrival_column": "Start", "departure_column": "End"}),
        ("one_without_departure", {}),
        ("one_empty_event", {}),
        ("other_name", {"energy_column": "kWhDelivered"}),
    ],
)
def test_sessions_charge_from_nine_to_one(name, options):
    changes = {f"ev__sessions__{key}": value for key, value in options.items()}
    data, warnings = hours_of_file("sessions.toml", ev__sessions__file=FILES / f"sessions_{name}.csv", **changes)
    assert busy_hours(data["ev_kw:all"]) == [9, 10, 11, 12]
    assert data["ev_kw:all"].sum() == pytest.approx(14 * 50 * 20, rel=0.1)
    assert says(warnings, "left out") == name.startswith("one")


@pytest.mark.parametrize(("name", "count", "line"), [("without_departure", 13, 7), ("empty_event", 14, 16)])
def test_an_unusable_session_is_left_out(name, count, line):
    sessions = read_sessions(FILES / f"sessions_one_{name}.csv")
    assert len(sessions.energy_kwh) == count and says(sessions.warnings, f"line {line}")


def test_a_year_that_cannot_be_is_named():
    with pytest.raises(InputError, match=r"line 2.*year 0023"):
        read_sessions(FILES / "sessions_year_0014.csv")


@pytest.mark.parametrize(
    ("changes", "hours"),
    [
        ({}, [11, 12]),
        ({"pv__profile": "weather:pv", "weather__file": FILES / "pvgis_hourly_west.csv"}, [11, 12]),
        # Open-Meteo stamps the hour from 11:00 with 12:00.
        ({"pv__profile__file": FILES / "zone_in_preamble.csv", "pv__profile__column": "shortwave"}, [11]),
        ({"pv__profile": "weather:pv", "weather__file": FILES / "nsrdb_weather.csv"}, [10, 11]),
    ],
)
def test_the_sun_shines_at_noon(changes, hours):
    data, warnings = hours_of_file("pv.toml", **changes)
    assert busy_hours(data["pv"]) == hours and not says(warnings, "night")


def test_sun_at_night_is_a_warning_with_a_cure():
    changes = {"pv__profile": "weather:pv", "weather__file": FILES / "weather_utc_unmarked.csv"}
    assert sum("night" in each and "timezone" in each for each in hours_of_file("pv.toml", **changes)[1]) == 1
    data, warnings = hours_of_file("pv.toml", **changes, weather__timezone="UTC")
    assert busy_hours(data["pv"]) == [11, 12] and not says(warnings, "night")


def test_nsrdb():
    irradiance = read_weather(FILES / "nsrdb_weather.csv")["irradiance_w_m2"]
    assert irradiance["2023-01-01 11:00-07:00":"2023-01-01 12:00-07:00"].tolist() == [600, 600]
    assert irradiance.sum() == 2400


def test_a_long_first_line_of_tmy3(tmp_path):
    hours = pd.date_range("2021-01-01", periods=8760, freq="h")
    body = [f"{at:%m/%d/%Y},{at.hour + 1:02}:00,{600 * (at.hour in (11, 12))},10,3" for at in hours]
    header = "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),Dry-bulb (C),Wspd (m/s)"
    short, long = (
        read_weather(write(tmp_path, [f"0,Synthetic,NA,-5,44.0,-75.0,40{remark}", header, *body]))
        for remark in ("", ',"' + "A remark, which is long. " * 20 + '"')
    )
    assert long.equals(short) and busy_hours(short["irradiance_w_m2"]) == [11, 12]
    assert read_series(tmp_path / "file.csv", "GHI")["2021-06-01 11:00-05:00"] == 600


@pytest.mark.parametrize(
    ("name", "options", "hours", "mean"),
    [
        ("hour_ending_spring.csv", {"timezone": "America/Chicago"}, 71, 897 / 71),
        ("hour_ending_autumn.csv", {"timezone": "America/Chicago"}, 73, 902.5 / 73),
        ("quarter_hour_ends_in_summer.csv", {"timezone": "Europe/Lisbon", "stamps": "end"}, 48, 11.5),
        ("quarter_hour_ends_in_winter.csv", {"timezone": "Europe/Lisbon", "stamps": "end"}, 48, 11.5),
        ("meter_register.csv", {}, 48, 56 / 48),
        ("text_named.xls", {}, 24, 111.5),
        ("settlement_periods.csv", {"column": "ND"}, 48, 124.5),
        ("day_per_row.csv", {}, 72, 21.5),
        ("year_mo_dy_hr.csv", {"column": "WS10M"}, 48, 11.5),
        ("blocks_with_rules.csv", {}, 48, 11.5),
        ("same_name_twice.csv", {"column": "Usage #2"}, 24, 1),
        ("same_name_twice.csv", {"column": "Usage #1"}, 24, 4),
        ("pipe_in_cell.csv", {}, 48, 83.75),
        ("zone_on_some_stamps.csv", {}, 73, 76.375),
    ],
)
def test_series(name, options, hours, mean):
    series = read_series(FILES / name, **options)
    assert (len(series), series.mean(), series.index[0].hour) == pytest.approx((hours, mean, 0))


def test_semicolons_in_a_cell_separate_nothing():
    assert read_sessions(FILES / "semicolon_in_cell.csv").energy_kwh.tolist() == [12] * 28


@pytest.mark.parametrize("name", ["CEST", "Central European Summer Time", "Mitteleuropäische Sommerzeit"])
def test_javascript_stamps(tmp_path, name):
    path = write(tmp_path, (FILES / "javascript_stamps.csv").read_text().replace("CEST", name).splitlines())
    assert read_sessions(path).arrival_h.tolist() == pytest.approx([9 + 1 / 6, 21 + 1 / 6] * 14)
    assert read_sessions(path, local_zone=UTC).arrival_h.tolist() == pytest.approx([7 + 1 / 6, 19 + 1 / 6] * 14)


@pytest.mark.parametrize("read", [read_series, read_weather, read_sessions])
@pytest.mark.parametrize("first_row", [0, 1])
def test_nem12_is_named(tmp_path, read, first_row):
    with pytest.raises(InputError, match="format NEM12"):
        read(write(tmp_path, (FILES / "nem12.csv").read_text().splitlines()[first_row:]))


def test_open_meteos_radiation_ends_at_its_stamp_under_clouds_too():
    path = FILES / "open_meteo_cloudy.csv"

    def from_seven_utc(irradiance):
        return irradiance.tz_convert(UTC).at_time("07:00").mean()

    assert from_seven_utc(read_weather(path)["irradiance_w_m2"]) == pytest.approx(540, abs=0.5)
    assert from_seven_utc(read_series(path, "shortwave")) == pytest.approx(540, abs=0.5)
    assert from_seven_utc(read_series(path, "shortwave", stamps="start")) == pytest.approx(407, abs=0.5)


def test_a_wind_file_of_three_years_says_which_it_gives(tmp_path):
    hours = pd.date_range("2021-01-01", "2023-12-31 23:00", freq="h")
    wind = {"file": write(tmp_path, ["time,wind", *rows(hours, (hours.year - 2020) / 10)])}

    def read(**time):
        inputs = inputs_of(
            time=time, wind={"sites": ["B2"], "unit_kw": 1, "max_kw": 1, "cost_per_kw": 1, "profile": wind}
        )
        return set(inputs.series(inputs.case.wind.profile, "wind.profile")), inputs.warnings

    values, warnings = read()
    assert values == {0.3}
    assert says(warnings, "covers 2021 to 2023", "uses only 2023", "time.start = 2021-01-01", "time.hours = 26280")
    values, warnings = read(start="2021-01-01", hours=26280)
    assert values == {0.1, 0.2, 0.3} and not says(warnings, "uses only")


def test_the_repeated_hour_keeps_both_its_values():
    series = read_series(FILES / "hour_ending_autumn.csv", timezone="America/Chicago")
    assert (series["2021-11-07 01:00-05:00"], series["2021-11-07 01:00-06:00"]) == (2, 2.5)


@pytest.mark.parametrize("season", ["summer", "winter"])
def test_stamps_that_may_be_ends_are_asked_about(season):
    with pytest.raises(InputError, match="Set stamps"):
        read_series(FILES / f"quarter_hour_ends_in_{season}.csv", timezone="Europe/Lisbon")


def test_a_wall_clock_with_24_rows_a_day():
    path = FILES / "wall_clock_24_rows.csv"
    assert says(read_series(path, timezone="Europe/Paris").attrs["warnings"], "Set clock to wall")
    series = read_series(path, timezone="Europe/Paris", clock="wall")
    assert series.index.hour[series == 100].tolist() == [19] * 4
    shown = run_command(
        "series", path, "--timezone", "Europe/Paris", "--clock", "wall", "--no-meter-readings", "--json"
    )
    assert json.loads(shown.stdout)["hours"] == 95


def test_a_meter_register():
    series = read_series(FILES / "meter_register.csv")
    assert series.tolist() == [5 if at.hour == 18 else 1 for at in series.index]


def test_a_price_in_the_skipped_hour(tmp_path):
    hours = pd.date_range("2023-03-25", "2023-10-30 23:00", freq="h")
    hours = hours.append(pd.DatetimeIndex(["2023-10-29 02:00"])).sort_values()
    lines = [f"{at:%d.%m.%Y %H:%M} - {at + HOUR:%d.%m.%Y %H:%M},{at.hour}" for at in hours]
    for header in ("MTU (CET/CEST),Price", "MTU,Price"):
        series = read_series(write(tmp_path, [header, *lines]))
        assert len(series) == 5280 and says(series.attrs["warnings"], "line 28 is left out")


def test_a_year_without_dates(tmp_path):
    series = read_series(write(tmp_path, ["hour,load", *rows(range(1, 8761), np.arange(8760) % 24 + 1)]), "load")
    assert (len(series), series.mean(), f"{series.index[0]:%m-%d %H}") == (8760, 12.5, "01-01 00")
    assert says(series.attrs["warnings"], "weekdays")


def test_normalise_takes_the_peak_of_the_file(tmp_path):
    hours = pd.date_range("2023-01-01", periods=48, freq="h")
    profile = {"file": write(tmp_path, ["time,load", *rows(hours, [1, 2] * 12 + [3, 4] * 12)]), "normalise": True}
    inputs = inputs_of(time={"hours": 24}, load={"profile": profile})
    assert inputs.series(inputs.case.load.profile, "load.profile").max() == 0.5
