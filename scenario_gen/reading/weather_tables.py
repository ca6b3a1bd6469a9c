"""Weather in a table: a plain one, or that of NASA POWER or Open-Meteo, for which pvlib has no reader."""

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from scenario_gen.errors import InputError
from scenario_gen.reading.cells import plain_name
from scenario_gen.reading.series import Reading, column_as_series
from scenario_gen.reading.stated_zones import is_mean_before_stamp, stated_longitude
from scenario_gen.reading.tables import Table

IRRADIANCE, TEMPERATURE, WIND = "irradiance_w_m2", "air_temperature_c", "wind_speed_m_s"
# The names of each quantity, the most fitting first.
NAMES = {
    IRRADIANCE: (IRRADIANCE, "ghi", "allsky_sfc_sw_dwn", "shortwave_radiation(_instant)?", "global_tilted_irradiance"),
    TEMPERATURE: (TEMPERATURE, "t2m", "temperature_2m", "temp_air", "(air_)?temperature", "dry_bulb"),
    WIND: (WIND, "(ws|wind_?speed_)10m", "wind_?speed|wspd", r"(ws|wind_?speed_)\d+m"),
}
# The factor and the offset that lead from each unit to ours.
UNITS: dict[str, dict[str, tuple[float, float]]] = {
    IRRADIANCE: {
        r"wh?/m\^?\W*[2²]|w ?m-2": (1, 0),
        r"k(w|wh|w-hr)/m\^?[2²]": (1000, 0),
        r"mj/(hr|m\^?[2²](/hr)?)": (1e6 / 3600, 0),
    },
    TEMPERATURE: {r"\W*c": (1, 0), r"\W*f": (5 / 9, -160 / 9), "k": (1, -273.15)},
    WIND: {"m/s|ms": (1, 0), "km/?h": (1 / 3.6, 0), "mp/?h": (0.44704, 0), "kn|kt|knots": (1852 / 3600, 0)},
}
NSRDB_WIND_HEIGHT_M = 2.0


def read_weather_table(path: Path, reading: Reading) -> tuple[pd.DataFrame, float | None]:
    """Those of the three quantities that the table has, in our units, and the longitude that it states."""
    table = reading.table(path, IRRADIANCE)
    names = {quantity: name for quantity in NAMES if (name := _column(table, quantity))}
    if not names:
        raise InputError(
            f"{path}: is no TMY3, EPW, PVGIS, NSRDB, NASA POWER or Open-Meteo file. Give one, or a table with time, "
            f"{', '.join(NAMES)}."
        )
    reading = replace(reading, meter_readings=False)
    read = {quantity: column_as_series(table, name, reading) for quantity, name in names.items()}
    first = next(iter(read.values()))
    weather = pd.DataFrame({key: _in_our_unit(table, key, names[key], series) for key, series in read.items()})
    if first.attrs["place"]:
        weather = weather.tz_convert(first.attrs["place"])
    warnings = [text for series in read.values() for text in series.attrs["warnings"] if "energy per step" not in text]
    longitude = stated_longitude(table) if first.index.tz is not None else None
    if IRRADIANCE in read and not reading.stamps and is_mean_before_stamp(table, names[IRRADIANCE]):
        # It starts and stops an hour before the other columns. The day before gives its last hour.
        weather = weather.fillna({IRRADIANCE: weather[IRRADIANCE].shift(24)}).dropna()
        warnings = [text for text in warnings if "incomplete first or last hour" not in text]
    weather.attrs = {"warnings": list(dict.fromkeys(warnings)), "wind_height_m": _wind_height_m(table, names.get(WIND))}
    return weather, longitude


def _column(table: Table, quantity: str) -> str | None:
    bare = {name: plain_name(re.split(r"[(\[]", name)[0]) for name in table.labels}
    return next((name for pattern in NAMES[quantity] for name in bare if re.fullmatch(pattern, bare[name])), None)


def _in_our_unit(table: Table, quantity: str, name: str, values: pd.Series) -> pd.Series:
    """The unit stands after the column's name: in the header, or in a remark as NASA POWER has it."""
    remark = re.search(rf"(?m)^{re.escape(name)}\s.*\(([^()]+)\)\s*$", table.remark_text)
    if not (stated := re.search(r"[(\[](.+)[)\]]", name) or remark):
        return values
    for pattern, (factor, offset) in UNITS[quantity].items():
        if re.fullmatch(pattern, stated[1].strip().lower().replace("â", "")):  # a spreadsheet garbles ² and °
            return values * factor + offset
    raise InputError(f"{table.path}: '{name}' is in the unknown unit {stated[1]}. Convert it, and call it {quantity}.")


def _wind_height_m(table: Table, name: str | None) -> float | None:
    if name and (height := re.search(r"(\d+)m(?![a-z/])", name.lower())):
        return float(height[1])
    return NSRDB_WIND_HEIGHT_M if name and "NSRDB" in table.remark_text else None
