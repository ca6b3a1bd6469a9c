"""Layouts of series, sessions and weather as their publishers write them, with synthetic values."""

import json

import numpy as np
import pandas as pd
import pytest
from file_cases import FILES, HOUR, busy_hours, rows, says, write

from scenario_gen import InputError, read_series, read_weather
from scenario_gen.reading.sessions import read_sessions

HOURS = pd.date_range("2023-07-13", periods=72, freq="h")
DAYS = HOURS[::24].strftime("%Y-%m-%d")
VALUES = np.arange(72) % 24 * 7 % 24 + 0.5
BODY = rows(HOURS, VALUES)


def assert_clean(series):
    assert list(series.index.tz_localize(None)) == list(HOURS) and series.tolist() == pytest.approx(VALUES)


@pytest.mark.parametrize(
    ("above", "header", "beside", "below", "offset_h"),
    [
        ("", "Time (EST),load", "", "", -5),
        ("", "datetime_beginning_ept,load", "", "", -4),
        ("", "TimeUTC,load", "", "", 0),
        ("", "time,load (UTC+2)", "", "", 2),
        ("", "time,load,Time Zone", ",EDT", "", -4),
        ("", "time,load,tz", ",Asia/Tokyo", "", 9),
        ("", "time,load,utc_offset", ",+02:00", "", 2),
        ("", "time,load,utc_offset", ",-3", "", -3),
        ("Time zone: Europe/Lisbon", "time,load", "", "", 1),
        ("Site,Time Zone,Elevation\n-,h,m\n1,-7,1600", "time,load", "", "", -7),
        ("timezone,-7", "time,load", "", "", -7),
        ("# All times are in GMT", "time,load", "", "", 0),
        ("", "time,load", "", "Note: times are Pacific Time", -7),
        ("Exported 2024-05-01 10:00 UTC", "time,load", "", "", None),
        ("Region WEST", "time,load,zone", ",WEST", "", None),
    ],
)
def test_a_zone_that_the_file_states(tmp_path, above, header, beside, below, offset_h):
    series = read_series(write(tmp_path, [above, header, *(row + beside for row in BODY), below]))
    assert_clean(series)
    assert series.index[0].utcoffset() == (None if offset_h is None else offset_h * HOUR)


@pytest.mark.parametrize(
    ("labels", "per_hour"),
    [
        (range(1, 25), 1),
        (range(24), 1),
        ([f"HE{hour:02}" for hour in range(1, 25)], 1),
        ([f"Hour {hour}" for hour in range(1, 26)], 1),
        ([f"{hour:02}:00" for hour in range(1, 25)], 1),
        ([f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)], 1),
        (HOURS[:24].strftime("%I %p"), 1),
        (pd.date_range("2023-01-01 00:30", periods=48, freq="30min").strftime("%H:%M"), 2),
        (range(1, 97), 4),
    ],
)
def test_a_day_in_each_row(tmp_path, labels, per_hour):
    cells = ",".join(map(str, np.repeat(VALUES[:24], per_hour))) + "," * (len(labels) == 25)
    lines = [f"Meter,Date,{','.join(map(str, labels))},Total", *(f"4711,{day},{cells},288" for day in DAYS)]
    assert_clean(read_series(write(tmp_path, lines)))


@pytest.mark.parametrize(
    ("header", "lines"),
    [
        ("YEAR,DOY,HR,load", rows(HOURS.strftime("%Y,%j,%H"), VALUES)),
        ("Date,Time,load", rows(HOURS.strftime("%Y%m%d"), HOURS.hour * 100, VALUES)),
        ("Date/Time,load", [f" {at:%m/%d}  {at.hour + 1:02}:00:00,{kw}" for at, kw in zip(HOURS, VALUES, strict=True)]),
        (
            "Date,Delivery Hour,Delivery Interval,load",
            rows(HOURS.date.repeat(4), HOURS.hour.repeat(4) + 1, [1, 2, 3, 4] * 72, VALUES.repeat(4)),
        ),
        (
            "Year,Month,Day," + ",".join(map(str, range(1, 25))),
            [",".join([*day.split("-"), *map(str, VALUES[:24])]) for day in DAYS],
        ),
    ],
)
def test_time_in_parts(tmp_path, header, lines):
    assert_clean(read_series(write(tmp_path, [header, *lines])))


def test_a_day_in_each_row_from_right_to_left(tmp_path):
    lines = [["Date", *HOURS[:24].strftime("%H:%M")], *([day, *map(str, VALUES[:24])] for day in DAYS)]
    assert_clean(read_series(write(tmp_path, [",".join(cells[::-1]) for cells in lines])))


def test_numbered_columns_beside_a_time_are_series_of_their_own(tmp_path):
    lines = ["time," + ",".join(map(str, range(1, 25))), *rows(HOURS, *[VALUES] * 24)]
    assert_clean(read_series(write(tmp_path, lines), "7"))


@pytest.mark.parametrize(("day", "periods"), [("2023-03-26", 46), ("2023-10-29", 50)])
@pytest.mark.parametrize("zone", ["Europe/London", None])
def test_settlement_periods_at_clock_changes(tmp_path, day, periods, zone):
    days = pd.Timestamp(day) + pd.to_timedelta(np.repeat([-1, 0, 1], [48, periods, 48]), unit="D")
    numbers = [*range(1, 49), *range(1, periods + 1), *range(1, 49)]
    lines = rows(days.strftime("%d-%b-%Y"), numbers, np.arange(len(days)) // 2)
    series = read_series(write(tmp_path, ["SettlementDate,SettlementPeriod,ND", *lines]), timezone=zone)
    assert series.tolist() == list(range(48 + periods // 2))


def test_a_step_that_changes_at_local_midnight(tmp_path):
    quarters = pd.date_range(HOURS[46], HOURS[-1] + 0.75 * HOUR, freq="15min")
    lines = [*BODY[:46], *rows(quarters, np.repeat(VALUES[46:], 4))]
    assert_clean(read_series(write(tmp_path, ["time,load", *lines])))


@pytest.mark.parametrize(
    ("start", "row", "cell", "end"),
    [
        ("<html><head><style>td {}</style></head><body><h1>Load</h1><table>", "tr", "<td>&nbsp;{}</td>", "</table>"),
        ('<?xml version="1.0"?><Workbook><Worksheet><Table>', "Row", "<Cell><Data>{}</Data></Cell>", "</Table>"),
    ],
)
@pytest.mark.parametrize("name", ["export.xls", "export.xlsx"])
def test_markup_under_a_workbooks_suffix(tmp_path, start, row, cell, end, name):
    lines = [f"<{row}>{''.join(map(cell.format, line.split(',')))}</{row}>" for line in ["time,load", *BODY]]
    assert_clean(read_series(write(tmp_path, [start, *lines, end], name)))
    assert_clean(read_series(write(tmp_path, ["time,load", *BODY], name)))


def test_an_old_binary_workbook_is_refused(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(500))
    with pytest.raises(InputError, match=r"Save it as \.xlsx"):
        read_series(tmp_path / "old.xls")


def test_meter_readings_at_odd_times(tmp_path):
    seconds = np.cumsum(np.random.default_rng(0).integers(500, 1500, 300))
    stamps = HOURS[0] + pd.to_timedelta(seconds, unit="s")
    series = read_series(write(tmp_path, ["time,Zählerstand", *rows(stamps, 900 + seconds / 1800)]))
    assert series.tolist() == pytest.approx([2] * (seconds[-1] // 3600 - 1))


@pytest.mark.parametrize("layout", ["forwards", "backwards", "offsets"])
def test_meter_readings_across_the_autumn_clock_change(tmp_path, layout):
    times = pd.date_range("2024-10-25", "2024-10-30", freq="15min", tz="Europe/Berlin")
    stamps = times if layout == "offsets" else times.tz_localize(None)
    lines = [f"{stamp},{81234 + 10 * step}" for step, stamp in enumerate(stamps)]
    path = write(tmp_path, ["time,kWh", *(lines[::-1] if layout == "backwards" else lines)])
    series = read_series(path, timezone="Europe/Berlin")
    assert series.tolist() == pytest.approx([40] * 121)
    assert not says(series.attrs["warnings"], "scale by")


@pytest.mark.parametrize("reset", ["D", "W", "M"])
def test_a_counter_that_is_reset_is_not_averaged_in_silence(tmp_path, reset):
    stamps = pd.date_range("2023-01-01", "2023-03-10", freq="15min")
    totals = pd.Series(10.0 + stamps.hour % 2).groupby(stamps.to_period(reset)).cumsum()
    path = write(tmp_path, ["time,kWh" if reset != "M" else "time,a", *rows(stamps, totals.to_numpy())])
    warnings = read_series(path).attrs["warnings"]
    assert says(warnings, "set meter_readings") and not says(warnings, "scale by")
    assert read_series(path, meter_readings=True, fill_gaps="interpolate").between(40, 44).all()


def test_nsrdb_leaves_out_the_leap_day(tmp_path):
    hours = pd.date_range("2020-02-27", "2020-03-02 23:00", freq="h")
    hours = hours[hours.day != 29]
    site = ["Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,Version"]
    site += ["NSRDB,1,40.0,-105.0,0,1600,-7,4", "Year,Month,Day,Hour,Minute,GHI,Temperature,Wind Speed"]
    body = [f"2020,{at.month},{at.day},{at.hour},30,{500 * (at.hour in (18, 19))},10,3" for at in hours]
    weather = read_weather(write(tmp_path, site + body))
    assert len(weather) == 120 and busy_hours(weather["irradiance_w_m2"]) == [11, 12]
    assert weather.attrs["wind_height_m"] == 2 and says(weather.attrs["warnings"], "29 February")


def sunshine(hours, noon_h):
    return (800 * np.cos((hours.hour.to_numpy() + 0.5 - noon_h) * np.pi / 12)).clip(0).round(2)


@pytest.mark.parametrize(("standard", "noon_h"), [("LST", 12), ("UTC", 19)])
@pytest.mark.parametrize("form", ["csv", "json"])
def test_nasa_power(tmp_path, standard, noon_h, form):
    units = {"ALLSKY_SFC_SW_DWN": "MJ/hr", "T2M": "C", "WS50M": "m/s"}
    columns = dict(zip(units, (sunshine(HOURS, noon_h) * 0.0036, [20] * 72, [6] * 72), strict=True))
    lines = ["-BEGIN HEADER-", "NASA/POWER Source Native Resolution Hourly Data"]
    lines += [f"Dates (month/day/year): 07/13/2023 through 07/15/2023 in {standard}"]
    lines += ["Location: Latitude  40.0   Longitude -105.0", "Parameter(s):"]
    lines += [f"{name}     Synthetic ({unit})" for name, unit in units.items()]
    lines += ["-END HEADER-", f"YEAR,MO,DY,HR,{','.join(units)}"]
    lines += rows(HOURS.year, HOURS.month, HOURS.day, HOURS.hour, *columns.values())
    by_stamp = {name: dict(zip(HOURS.strftime("%Y%m%d%H"), each, strict=True)) for name, each in columns.items()}
    content = {"geometry": {"coordinates": [-105.0, 40.0, 1600]}, "properties": {"parameter": by_stamp}}
    content |= {"header": {"time_standard": standard}, "parameters": {key: {"units": units[key]} for key in units}}
    weather = read_weather(write(tmp_path, lines if form == "csv" else [json.dumps(content)], f"power.{form}"))
    assert weather.loc["2023-07-14 12:00-07:00"].tolist() == pytest.approx([793.16, 20, 6])
    assert weather.attrs == {"warnings": [], "wind_height_m": 50}


@pytest.mark.parametrize(("zone", "offset_h"), [("GMT", 0), ("Europe/Berlin", 2)])
@pytest.mark.parametrize("form", ["csv", "json"])
def test_open_meteo(tmp_path, zone, offset_h, form):
    site = {"latitude": 52.5, "longitude": 15.0, "elevation": 38.0, "utc_offset_seconds": offset_h * 3600}
    site |= {"timezone": zone, "timezone_abbreviation": f"GMT+{offset_h}"}
    units = {"time": "iso8601", "temperature_2m": "°F", "wind_speed_10m": "km/h", "shortwave_radiation": "W/m²"}
    # Its radiation is the mean of the hour before the stamp.
    columns = [list(HOURS.strftime("%Y-%m-%dT%H:%M")), [68] * 72, [18] * 72, list(sunshine(HOURS, 12 + offset_h))]
    header = ",".join(["time", *(f"{name} ({unit})" for name, unit in list(units.items())[1:])])
    lines = [",".join(site), ",".join(map(str, site.values())), "", header, *rows(*columns)]
    content = site | {"hourly_units": units, "hourly": dict(zip(units, columns, strict=True))}
    weather = read_weather(write(tmp_path, lines if form == "csv" else [json.dumps(content)], f"meteo.{form}"))
    assert weather.loc["2023-07-14 11:00+01:00":"2023-07-14 12:00+01:00"].to_numpy() == pytest.approx(
        np.array([[793.16, 20, 5]] * 2)
    )
    assert not weather.attrs["warnings"]
    path = tmp_path / f"meteo.{form}"
    assert says(read_series(path, "shortwave").attrs["warnings"], "Set stamps to end")
    assert read_series(path, "shortwave", stamps="end")["2023-07-14 11:00+01:00"] == 793.16


@pytest.mark.parametrize(("name", "first_quarter"), [("shortwave_radiation", 1), ("shortwave_radiation_instant", 0)])
def test_open_meteos_quarter_hours(tmp_path, name, first_quarter):
    quarters = pd.date_range(HOURS[0], periods=288, freq="15min")
    site = ["latitude,longitude,utc_offset_seconds", "50,0,0", "", f"time,temperature_2m (°C),{name} (W/m²)"]
    weather = read_weather(write(tmp_path, site + rows(quarters, np.arange(288) % 4, np.arange(288))))
    assert list(weather.index.tz_localize(None)) == list(HOURS) and set(weather["air_temperature_c"]) == {1.5}
    assert weather["irradiance_w_m2"].iloc[:71].tolist() == list(np.arange(71) * 4 + first_quarter + 1.5)


def test_sessions_with_a_zone_on_some_stamps(tmp_path):
    lines = [f"2023-10-{day} 02:30,2023-10-{day} 04:30,20" for day in range(20, 29)]
    lines += ["2023-10-29 02:30 (CEST),2023-10-29 02:30 (CET),20", "2023-10-29 02:30 (CET),2023-10-29 04:30,20"]
    path = write(tmp_path, ["arrival,departure,energy_kwh", *lines])
    assert read_sessions(path, timezone="Europe/Berlin").stay_h.tolist() == [2] * 9 + [1, 2]
    with pytest.raises(InputError, match=r"line 2: .*set timezone"):
        read_sessions(path)


@pytest.mark.parametrize("text", ['{"hourly": {"time": [1], "a": []}}', '{"daily": {}}', '{"hourly": '])
def test_other_json_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="JSON"):
        read_weather(write(tmp_path, [text], "file.json"))


def test_sessions_past_midnight_with_one_date(tmp_path):
    lines = [f"{day:%d.%m.%Y},22:00,02:00,20" for day in pd.date_range("2023-01-02", periods=14)]
    path = write(tmp_path, ["Date,Start,End,Energy (kWh)", *lines])
    sessions = read_sessions(path, arrival_column="Start", departure_column="End")
    assert set(sessions.arrival_h) == {22} and set(sessions.power_kw) == {5}


def test_many_unusable_sessions_are_refused(tmp_path):
    lines = (FILES / "sessions_local.csv").read_text().replace("13:00", "08:00", 3).splitlines()
    with pytest.raises(InputError, match=r"line 2.*3 of 14 rows"):
        read_sessions(write(tmp_path, lines))


def test_sessions_at_norwegian_homes(shared_data):
    columns = {"arrival_column": "plugin_time", "departure_column": "plugout_time", "energy_unit": "kWh"}
    sessions = read_sessions(shared_data / "ev_sessions_norway_homes" / "sessions.csv", **columns)
    left_out = 35377 - len(sessions.energy_kwh)
    assert 38 <= left_out < 50 and says(sessions.warnings, f"{left_out} of 35,377")
    assert np.median(sessions.energy_kwh) == pytest.approx(9.0, abs=0.05)
