"""Each option that a reader's message advises ends that message, and gives the right values, in a case."""

import re

import numpy as np
import pandas as pd
import pytest
from file_cases import STATIONS, hours_of, inputs_of, rows, says, write

from scenario_gen import InputError, pv_output
from scenario_gen.reading.sessions import read_sessions

HOURS = pd.date_range("2023-02-01", periods=72, freq="h")
QUARTERS = pd.date_range("2023-02-01 00:15", periods=288, freq="15min")
SUN = 500 * (HOURS.hour == 12)
SPRING = pd.date_range("2023-03-25", periods=96, freq="h")
NAME = "irradiance_w_m2"
GAP = np.where(np.arange(72) == 27, "", SUN.astype(str))
# The lines below the header's first columns, the message, and the options that it advises.
FOR_SERIES_AND_WEATHER = [
    ("time", rows(HOURS.strftime("%d/%m/%Y %H:%M"), SUN), "Set date_order to dmy", {"date_order": "dmy"}),
    ("time", rows(HOURS, [f'"{each},000"' if each else 0 for each in SUN]), "set decimal", {"decimal": ","}),
    ("time", rows(QUARTERS, np.repeat(SUN, 4)), "Set stamps", {"stamps": "end"}),
    ("time", rows(HOURS + HOURS.freq, SUN), "Set stamps", {"stamps": "end"}),
    *(
        ("time", rows(HOURS, GAP), f"fill_gaps.*{how}", {"fill_gaps": how})
        for how in ("interpolate", "previous_day", "zero")
    ),
    (
        "site,time",
        rows(["N"] * 72 + ["S"] * 72, [*HOURS] * 2, [*SUN, *SUN + 1]),
        "where, such as site=N",
        {"where": {"site": "N"}},
    ),
    ("t", rows(HOURS.as_unit("s").asi8 - 3600, SUN), "set time_column", {"time_column": "t"}),
    (
        "time",
        rows((HOURS - 7 * HOURS.freq).strftime("%Y-%m-%d %H:%M CST"), SUN),
        "CST.*Set timezone",
        {"timezone": "UTC-6"},
    ),
]


def outcome(kind, options, start="2023-02-02", hours=24):
    """The study's values, and what is said of the file."""
    tables = {"energy": {"price_per_kwh": options}}
    if kind == "weather":
        tables = {"weather": options, "energy": {"price_per_kwh": "weather:pv"}}
    inputs = inputs_of(time={"timezone": "Europe/Berlin", "start": start, "hours": hours}, **tables)
    try:
        return inputs.series(inputs.case.energy.price_per_kwh, "energy.price_per_kwh"), " ".join(inputs.warnings)
    except InputError as error:
        return None, str(error)


def assert_cured(kind, options, message, cure, right, **time):
    assert re.search(message, outcome(kind, options, **time)[1])
    values, said = outcome(kind, options | cure, **time)
    assert not re.search(message, said)
    assert values == pytest.approx(pv_output(right, np.full(len(right), 9)) if kind == "weather" else right)


@pytest.mark.parametrize("kind", ["series", "weather"])
@pytest.mark.parametrize(("first", "lines", "message", "cure"), FOR_SERIES_AND_WEATHER)
def test_series_and_weather(tmp_path, kind, first, lines, message, cure):
    path = write(tmp_path, [f"{first},{NAME},air_temperature_c", *(f"{line},9" for line in lines)])
    assert_cured(kind, {"file": path} | ({"column": NAME} if kind == "series" else {}), message, cure, SUN[:24])


@pytest.mark.parametrize("kind", ["series", "weather"])
def test_sheet(tmp_path, kind):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for sheet, factor in (("old", 2), ("new", 1)):
            table = pd.DataFrame({"time": HOURS, NAME: SUN * factor, "air_temperature_c": 9})
            table.to_excel(book, sheet_name=sheet, index=False)
    options = {"file": tmp_path / "book.xlsx"} | ({"column": NAME} if kind == "series" else {})
    assert_cured(kind, options, "Set sheet", {"sheet": "new"}, SUN[:24])


@pytest.mark.parametrize(("clock", "noon"), [("wall", 11), ("standard", 12)])
@pytest.mark.parametrize("zone", [{}, {"timezone": "Europe/Paris"}])
def test_clock(tmp_path, clock, noon, zone):
    options = {"file": write(tmp_path, ["time,value", *rows(SPRING, 1 * (SPRING.hour == 12))])} | zone
    right = 1 * (np.arange(24) == noon)
    assert_cured("series", options, f"Set clock.*{clock}", {"clock": clock}, right, start="2023-03-27")


RISING = np.cumsum(SUN + 1) - SUN - 1
RESET = np.where(np.arange(72) < 30, 10**6 + RISING, RISING)


@pytest.mark.parametrize(
    ("header", "lines", "message", "cure", "right"),
    [
        ("a,b", rows(HOURS, SUN + 1, SUN), "Set column to one of: a, b", {"column": "b"}, SUN),
        ("a,a", rows(HOURS, SUN + 1, SUN), "Set column to one of: a #1, a #2", {"column": "a #2"}, SUN),
        ("a", rows(HOURS, RISING), "set meter_readings", {"meter_readings": True}, SUN + 1),
        ("kWh", rows(HOURS, RISING), "meter_readings to true", {"meter_readings": True}, SUN + 1),
        ("kWh", rows(HOURS, RISING), "meter_readings.*false", {"meter_readings": False}, RISING[24:]),
        ("kWh", rows(HOURS, RESET), "reset, set fill_gaps", {"fill_gaps": "interpolate"}, SUN + 1),
        ("kWh", rows(HOURS, RESET), "set meter_readings to false", {"meter_readings": False}, RESET[24:]),
    ],
)
def test_columns_and_meters(tmp_path, header, lines, message, cure, right):
    assert_cured("series", {"file": write(tmp_path, [f"time,{header}", *lines])}, message, cure, right[:24])


def test_scale_turns_energy_per_step_into_power(tmp_path):
    options = {"file": write(tmp_path, ["time,kWh", *rows(QUARTERS - QUARTERS.freq, np.repeat(SUN, 4) / 4)])}
    assert "scale by 4" in outcome("series", options)[1]
    assert outcome("series", options | {"scale": 4})[0] == pytest.approx(SUN[:24])


def test_a_shorter_study_fits_a_short_series(tmp_path):
    options = {"file": write(tmp_path, ["time,value", *rows(HOURS, SUN)])}
    assert "time.start and time.hours" in outcome("series", options, hours=8760)[1]
    assert outcome("series", options)[0] == pytest.approx(SUN[:24])


def test_the_height_of_the_wind(tmp_path):
    weather = {"file": write(tmp_path, ["time,WS80M", *rows(HOURS, [7.5] * 72)]), "power_curve": "linear"}
    for cure, is_said in (({}, False), ({"wind_height_m": 80}, False), ({"wind_height_m": 10}, True)):
        inputs = inputs_of(
            time={"start": "2023-02-01", "hours": 1}, weather=weather | cure, energy={"price_per_kwh": "weather:wind"}
        )
        output = inputs.series(inputs.case.energy.price_per_kwh, "wind.profile")
        assert says(inputs.warnings, "gives the wind at 80 m") == is_said == (output[0] != 0.5)


NINE = pd.date_range("2023-02-01 09:00", periods=10, freq="D")
ONE = NINE + pd.Timedelta(hours=4)
USUAL = "arrival,departure,energy_kwh"


def written(times, form, later_h=0):
    return (times + pd.Timedelta(hours=later_h)).strftime(form)


@pytest.mark.parametrize(
    ("header", "columns", "message", "cure"),
    [
        ("in,departure,energy_kwh", (NINE, ONE, 20), "Set arrival_column", {"arrival_column": "in"}),
        ("arrival,out,energy_kwh", (NINE, ONE, 20), "Set departure_column", {"departure_column": "out"}),
        ("arrival,departure,kWh", (NINE, ONE, 20), "Set energy_column", {"energy_column": "kWh"}),
        ("arrival,departure,energy", (NINE, ONE, 20), "Set energy_unit", {"energy_unit": "kWh"}),
        (USUAL, (NINE, ONE, 20000), "energy_unit", {"energy_unit": "Wh"}),
        (USUAL, (NINE, NINE, 20), "set charger_kw", {"charger_kw": 5}),
        (USUAL, (NINE, ONE, '"20,000"'), "set decimal", {"decimal": ","}),
        (f"{USUAL},in", (NINE.date, ONE, 20, NINE), "Set arrival_column", {"arrival_column": "in"}),
        (
            USUAL,
            (*(written(each, "%d/%m/%Y %H:%M") for each in (NINE, ONE)), 20),
            "Set date_order",
            {"date_order": "dmy"},
        ),
        (USUAL, (*(written(each, "%F %R CST", -7) for each in (NINE, ONE)), 20), "Set timezone", {"timezone": "UTC-6"}),
    ],
)
def test_sessions(tmp_path, header, columns, message, cure):
    path = write(tmp_path, [header, *rows(*([each] * 10 if np.isscalar(each) else each for each in columns))])

    def demand(options):
        time, ev = {"timezone": "Europe/Berlin", "hours": 168}, {"sessions": {"file": path, "per_day": 9} | options}
        try:
            data, warnings = hours_of(inputs_of(time=time, ev=ev, stations=STATIONS))
        except InputError as error:
            return None, str(error)
        return data["ev_kw:all"], " ".join(warnings)

    assert message in demand({})[1]
    demand_kw, said = demand(cure)
    assert message not in said and set(demand_kw.index.hour[demand_kw > 1e-6]) == {9, 10, 11, 12}
    assert (demand_kw.round(6) % 5 == 0).all()


def test_sessions_in_utc_ask_for_the_places_zone(tmp_path):
    path = write(tmp_path, [USUAL, *rows(written(NINE, "%FT%TZ"), written(ONE, "%FT%TZ"), [20] * 10)])
    assert says(read_sessions(path).warnings, "Set time.timezone")
    time = {"timezone": "Europe/Berlin", "hours": 168}
    data, warnings = hours_of(inputs_of(time=time, ev={"sessions": {"file": path}}, stations=STATIONS))
    assert data["ev_kw:all"].idxmax().hour == 10 and not says(warnings, "UTC")
