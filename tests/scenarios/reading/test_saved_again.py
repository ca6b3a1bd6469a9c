"""Each kind of table, saved again in several random ways at once, gives the result of the clean file."""

import csv
import io
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from file_cases import FILES

from scenario_gen import read_series, read_sessions, read_weather
from scenario_gen.commuters import read_stays
from scenario_gen.reading.tables import read_table
from scenario_gen.roads import read_roads
from stochplan.inputs.given import read_plan

HOURS = pd.date_range("2023-03-11", periods=72, freq="h")
DAYS = pd.date_range("2023-03-11 09:30", periods=14)
NAMES = ["Mühle Süd", "Genève", "North; South, East", "007"]
DATES = (
    "%Y-%m-%dT%H:%M:%S",
    "%d.%m.%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d %b %Y %H:%M",
    "%a, %B %d, %Y %H:%M",
    "%Y/%m/%d %H:%M",
)
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")


def in_time(data):
    return list(data.index), data.to_numpy().tolist()


def cells(*required, numbers):
    def read(path):
        table = read_table(path, required)
        return [table.text(name) for name in required], [table.numbers(name).tolist() for name in numbers]

    return read


def sessions(path):
    found = read_sessions(path)
    return found.arrival_h.tolist(), found.energy_kwh.tolist(), found.stay_h.tolist(), found.on_weekend.tolist()


KINDS = {
    "series": ({"time": HOURS, "load": np.arange(72) * 37 % 101 * 25.25}, lambda path: in_time(read_series(path))),
    "weather": (
        {"time": HOURS, "irradiance_w_m2": (HOURS.hour == 12) * 1000.5, "air_temperature_c": -1.5},
        lambda path: in_time(read_weather(path)),
    ),
    "sessions": (
        {"arrival": DAYS, "departure": DAYS + pd.Timedelta(hours=5), "energy_kwh": 12.5, "site": NAMES[2]},
        sessions,
    ),
    "buses": (
        {"bus": NAMES, "voltage_kv": 0.4, "load_kw": [0, 1250.5, 80.25, 12000]},
        cells("bus", numbers=("voltage_kv", "load_kw")),
    ),
    "lines": (
        {"from_bus": NAMES[:3], "to_bus": NAMES[1:], "r_ohm": [0.125, 1.25, 0.3], "rating_a": 1200},
        cells("from_bus", "to_bus", numbers=("r_ohm", "rating_a")),
    ),
    "sites": ({"bus": NAMES, "cost": [12500.5, 3000, 100, 0]}, cells("bus", numbers=("cost",))),
    "plan": (
        {"period": 1, "asset": "pv", "location": NAMES, "option": "", "quantity": [1250.5, 1, 2, 3]},
        lambda path: read_plan(path).to_numpy().tolist(),
    ),
    "roads": (
        {"from_node": NAMES[:3], "to_node": NAMES[1:], "length": [12.5, 1200, 3.25]},
        lambda path: (read_roads(path).nodes, read_roads(path).links_km),
    ),
    "stays": (
        {"car": list("aabb"), "bus": NAMES, "arrive_h": [18, 8.5] * 2, "depart_h": [7, 17] * 2}
        | {"trip_kwh": 5.5, "battery_kwh": 60},
        lambda path: [astuple(car) for car in read_stays(path, 24)[0]],
    ),
}


def saved_again(table, rng):
    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    separator, dates = one_of(",", ";", "\t", "|"), one_of(*DATES)
    grouping, marks = one_of("", ","), str.maketrans(".,", one_of(".,", ",.", ", ", ".'"))

    def spelled(cell):
        if isinstance(cell, pd.Timestamp):
            return cell.strftime(dates)
        return cell if isinstance(cell, str) else f"{cell:{grouping}g}".translate(marks)

    body = [list(map(spelled, row)) for row in table.itertuples(index=False)]
    body.insert(rng.integers(len(body)), one_of([], [""] * table.shape[1]))
    titles = one_of([], [["Synthetic data, März"], []], [["Exported", "2024-05-01"], []], [["# a remark"]])
    header = list(map(one_of(str, str.upper, str.title), table.columns))
    text, style = io.StringIO(), {"quoting": one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)}
    csv.writer(text, delimiter=separator, lineterminator=one_of("\n", "\r\n", "\r"), **style).writerows(
        [*titles, header, *body]
    )
    return text.getvalue().encode(one_of(*ENCODINGS))


@pytest.mark.parametrize("kind", KINDS)
def test_the_result_is_that_of_the_clean_file(tmp_path, kind):
    (columns, read), path = KINDS[kind], tmp_path / "table.csv"
    table = pd.DataFrame(columns)
    table.to_csv(path, index=False)
    clean = read(path)
    for seed in range(25):
        path.write_bytes(saved_again(table, np.random.default_rng(seed)))
        assert read(path) == clean, seed


@pytest.mark.parametrize(("separator", "mark"), [(";", ","), ("\t", "."), (",", ".")])
@pytest.mark.parametrize("name", ["pvgis_hourly_west.csv", "nsrdb_weather.csv", "open_meteo_cloudy.csv"])
def test_a_weather_services_file_from_a_spreadsheet(tmp_path, name, separator, mark):
    lines = (FILES / name).read_text(encoding="utf-8").replace("\t", " ").splitlines()
    lines = [line.replace(",", separator).replace(".", mark) + separator for line in ["Weather", "", *lines]]
    lines.insert(-20, separator * 3)
    (tmp_path / name).write_text("\r\n".join(lines), encoding="cp1252")
    pd.testing.assert_frame_equal(read_weather(tmp_path / name), read_weather(FILES / name))
