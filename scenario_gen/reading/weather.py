"""Weather files."""

from pathlib import Path
from typing import Any

import pandas as pd

from scenario_gen.errors import InputError
from scenario_gen.irradiance import MIDDLE_H, OFFSET
from scenario_gen.reading.series import Reading
from scenario_gen.reading.weather_formats import as_published, read_with_pvlib
from scenario_gen.reading.weather_tables import IRRADIANCE, read_weather_table
from scenario_gen.sun import hours_after_solar_noon, night_warnings
from scenario_gen.words import counted

NOON_TOLERANCE_H = 0.6
# The formats mark a missing value with a number outside these.
PLAUSIBLE = {"irradiance_w_m2": (-20, 1600), "air_temperature_c": (-90, 65), "wind_speed_m_s": (0, 90)}


def read_weather(path: str | Path, **options: Any) -> pd.DataFrame:
    """Hourly `irradiance_w_m2`, `air_temperature_c` and `wind_speed_m_s`, by the start of each hour.

    Reads TMY3, EPW, PVGIS, NSRDB, NASA POWER and Open-Meteo files, and tables with a time and those columns. A
    quantity that the file lacks is left out. A typical year is put on the calendar of 2023. Stamps in UTC are shown in
    the site's zone, or the whole-hour one nearest to its longitude. The `options` are those of `read_series`, such as
    `timezone`. `attrs` has the `warnings`. If the file tells them, it also has `wind_height_m`, and
    `irradiance_offset_h`: how long after the start of each hour the irradiance was taken.
    """
    path, reading = Path(path), Reading(**options)
    if published := as_published(path, reading):
        weather, longitude = read_with_pvlib(path, *published, reading)
    else:
        weather, longitude = read_weather_table(path, reading)
    for name in weather:
        low, high = PLAUSIBLE[name]
        wrong = ~weather[name].between(low, high).to_numpy()
        if wrong.any():
            raise InputError(
                f"{path}: {name} is {weather[name].iloc[wrong.argmax()]:g} at {weather.index[wrong.argmax()]}, which "
                f"marks a gap or a wrong unit ({counted(wrong.sum(), 'hour')} in all). Correct these values."
            )
    if IRRADIANCE in weather:
        weather[IRRADIANCE] = weather[IRRADIANCE].clip(lower=0.0)
        weather.attrs["warnings"] += _clock_warnings(path, weather[IRRADIANCE], longitude)
    return weather


def _clock_warnings(path: Path, irradiance: pd.Series, longitude: float | None) -> list[str]:
    """A file may name one zone and be stamped in another, or name none. The sun shows it."""
    if irradiance.index.tz is None:
        return night_warnings(irradiance, path.name)
    late_h = None if longitude is None else hours_after_solar_noon(irradiance, longitude)
    if late_h is None or abs(late_h := late_h + irradiance.attrs.get(OFFSET, MIDDLE_H) - MIDDLE_H) <= NOON_TOLERANCE_H:
        return []
    return [
        f"{path.name}: its irradiance peaks {abs(late_h):.1f} hours {'after' if late_h > 0 else 'before'} the "
        "site's solar noon, so PV may be shifted against the load. Check the time zone in its first lines."
    ]
