"""Weather files."""

import csv
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scenario_gen.alignment import typical_year
from scenario_gen.errors import InputError
from scenario_gen.reading.cells import is_workbook
from scenario_gen.reading.clocks import find_zone, solar_zone, standard_offset
from scenario_gen.reading.numerals import is_number
from scenario_gen.reading.series import Reading
from scenario_gen.reading.text import read_text
from scenario_gen.reading.time_columns import TYPICAL_YEAR
from scenario_gen.reading.weather_tables import IRRADIANCE, read_weather_table
from scenario_gen.sun import hours_after_solar_noon, night_warnings
from scenario_gen.words import counted

NOON_TOLERANCE_H = 0.6
NAMES = {"ghi": "irradiance_w_m2", "temp_air": "air_temperature_c", "wind_speed": "wind_speed_m_s"}
# The formats mark a missing value with a number outside these.
PLAUSIBLE = {"irradiance_w_m2": (-20, 1600), "air_temperature_c": (-90, 65), "wind_speed_m_s": (0, 90)}


def read_weather(path: str | Path, **options: Any) -> pd.DataFrame:
    """Hourly `irradiance_w_m2`, `air_temperature_c` and `wind_speed_m_s`, by the start of each hour.

    Reads TMY3, EPW, PVGIS, NSRDB, NASA POWER and Open-Meteo files, and tables with a time and those columns. A
    quantity that the file lacks is left out. A typical year is put on the calendar of 2023. Stamps in UTC are shown in
    the site's zone, or the whole-hour one nearest to its longitude. The `options` are those of `read_series`, such as
    `timezone`. `attrs` has the `warnings`, and `wind_height_m` if the file tells it.
    """
    path, reading = Path(path), Reading(**options)
    text = "" if is_workbook(path) else read_text(path, reading.encoding).strip() + "\n"
    if kind := _pvlib_format(text):
        weather, longitude = _read_with_pvlib(path, text, kind)
        weather = _with_options(path, _hourly(path, weather), kind, options)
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
    if late_h is None or abs(late_h) <= NOON_TOLERANCE_H:
        return []
    return [
        f"{path.name}: its irradiance peaks {abs(late_h):.1f} hours {'after' if late_h > 0 else 'before'} the "
        "site's solar noon, so PV may be shifted against the load. Check the time zone in its first lines."
    ]


def _pvlib_format(text: str) -> str | None:
    first, second = [*text.split("\n", 2), ""][:2]
    kinds = {
        "EPW": first.upper().startswith("LOCATION,") and any(map(is_number, first.split(","))),
        "PVGIS": first.startswith("Latitude (") or (first.startswith("{") and '"outputs"' in text),
        "TMY3": second.startswith("Date (MM/DD/YYYY),"),
    }
    return next((kind for kind, fits in kinds.items() if fits), None)


def _with_options(path: Path, weather: pd.DataFrame, kind: str, options: dict[str, Any]) -> pd.DataFrame:
    """These formats leave nothing open, so `timezone` can only be the zone in which they are shown."""
    idle = [key for key, value in options.items() if value and key not in ("timezone", "encoding", "local_zone")]
    if name := options.get("timezone"):
        zone, own = find_zone(name), weather.index.tz
        if kind == "PVGIS" or standard_offset(zone, TYPICAL_YEAR) == standard_offset(own, TYPICAL_YEAR):
            weather = weather.tz_convert(zone)
        else:
            idle.append("timezone")
    weather.attrs["warnings"] = [f"{path.name}: {key} has no effect, since {kind} settles it." for key in idle]
    return weather


def _read_with_pvlib(path: Path, text: str, kind: str) -> tuple[pd.DataFrame, float | None]:
    """The weather, and the longitude of a file that states its own zone."""
    from pvlib import iotools

    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "TMY3":
                first, rest = text.split("\n", 1)
                site_fields = [field.replace(",", " ") for field in next(csv.reader([first]))[:7]]
                plain = io.StringIO(",".join(site_fields) + "\n" + rest)  # pvlib splits this line at every comma
                data, site = iotools.read_tmy3(plain, coerce_year=TYPICAL_YEAR)
                data.index -= pd.Timedelta(hours=1)  # its stamps end the hour
            else:
                data, site = iotools.read_epw(io.StringIO(text)) if kind == "EPW" else (_read_pvgis(text), {})
            return data[list(NAMES)].rename(columns=NAMES).astype(float), site.get("longitude")
    except Exception as error:  # pvlib raises anything at a damaged file
        raise InputError(f"{path}: cannot be read as {kind} ({error!r}). Use the file as it was downloaded.") from None


def _read_pvgis(text: str) -> pd.DataFrame:
    from pvlib import iotools

    form = "json" if text.startswith("{") else "csv"
    if "time(UTC)" in text:
        buffer = io.StringIO(text) if form == "json" else io.BytesIO(text.encode())
        data, meta = iotools.read_pvgis_tmy(buffer, pvgis_format=form)
        typical = typical_year(data.index)
        data.index = data.index if typical is None else typical
    else:
        data, meta = iotools.read_pvgis_hourly(io.StringIO(text), pvgis_format=form)
        parts = ["poa_global"] if "poa_global" in data else ["poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"]
        data["ghi"] = data[parts].sum(axis=1, skipna=False)
    site = meta["inputs"].get("location", meta["inputs"])
    return data.set_axis(data.index.floor("h").tz_convert(solar_zone(float(site["longitude"]))))


def _hourly(path: Path, weather: pd.DataFrame) -> pd.DataFrame:
    weather = weather.groupby(level=0, sort=False).mean() if weather.index.has_duplicates else weather
    breaks = np.flatnonzero(np.diff(weather.index.as_unit("s").asi8) != 3600)
    if len(breaks):
        common = weather[~((weather.index.month == 2) & (weather.index.day == 29))]
        if (typical := typical_year(common.index)) is None:
            raise InputError(f"{path}: hours are missing after {weather.index[breaks[0]]}. Use the complete file.")
        weather = common.set_axis(typical)
    return weather.rename_axis("time")
