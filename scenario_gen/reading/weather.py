"""Weather files."""

import io
import warnings
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.alignment import TYPICAL_YEAR, typical_year
from scenario_gen.errors import InputError
from scenario_gen.reading.series import read_series
from scenario_gen.reading.text import read_text

SOLAR_TIME = "solar time"
NOON_TOLERANCE_H = 0.6
NAMES = {"ghi": "irradiance_w_m2", "temp_air": "air_temperature_c", "wind_speed": "wind_speed_m_s"}
# The formats mark a missing value with a number outside these.
PLAUSIBLE = {"irradiance_w_m2": (-20, 1600), "air_temperature_c": (-90, 65), "wind_speed_m_s": (0, 90)}


def read_weather(path: str | Path) -> pd.DataFrame:
    """Hourly `irradiance_w_m2`, `air_temperature_c` and `wind_speed_m_s`, by the start of each hour.

    Reads TMY3, EPW, PVGIS (CSV or JSON), and tables with a time and those three columns. A typical year is put
    on the calendar of 2023. PVGIS stamps are shown in the whole-hour zone nearest to the site's longitude.
    """
    path = Path(path)
    text = "" if path.suffix.lower() == ".xlsx" else read_text(path).strip() + "\n"
    if not text or "irradiance_w_m2" in text[:5000].lower():
        columns = {name: read_series(path, name) for name in PLAUSIBLE}
        weather, notes = pd.DataFrame(columns), columns["irradiance_w_m2"].attrs["warnings"]
    else:
        weather, longitude = _read_with_pvlib(path, text)
        weather = _hourly(path, weather)
        notes = _clock_warnings(path, weather["irradiance_w_m2"], longitude)
    for name, (low, high) in PLAUSIBLE.items():
        wrong = ~weather[name].between(low, high).to_numpy()
        if wrong.any():
            raise InputError(
                f"{path}: {name} is {weather[name].iloc[wrong.argmax()]:g} at {weather.index[wrong.argmax()]}, which "
                f"marks a gap or a wrong unit ({wrong.sum()} hours in all). Correct these values."
            )
    weather = weather.assign(irradiance_w_m2=weather["irradiance_w_m2"].clip(lower=0.0))
    weather.attrs["warnings"] = notes
    return weather


def _clock_warnings(path: Path, irradiance: pd.Series, longitude: float | None) -> list[str]:
    """A file may name one zone and be stamped in another. The sun shows it."""
    if longitude is None or not irradiance.sum() > 0:
        return []
    turns = (irradiance.index.tz_convert("UTC").hour.to_numpy() + 0.5 + longitude / 15 - 12) / 24
    late_h = np.angle(irradiance.to_numpy() @ np.exp(2j * np.pi * turns)) * 12 / np.pi
    text = (
        f"{path.name}: its irradiance peaks {abs(late_h):.1f} hours {'after' if late_h > 0 else 'before'} the "
        "site's solar noon, so PV may be shifted against the load. Check the time zone in its first line."
    )
    return [text] if abs(late_h) > NOON_TOLERANCE_H else []


def _read_with_pvlib(path: Path, text: str) -> tuple[pd.DataFrame, float | None]:
    """The weather, and the longitude of a file that states its own zone."""
    head = text[:300]
    kinds = {
        "EPW": head.upper().startswith("LOCATION"),
        "PVGIS": head.startswith(("Latitude", "{")),
        "TMY3": "Date (MM/DD/YYYY)" in head,
    }
    kind = next((kind for kind, fits in kinds.items() if fits), None)
    if kind is None:
        raise InputError(
            f"{path}: is no TMY3, EPW or PVGIS file. Give one, or a table with time, {', '.join(PLAUSIBLE)}."
        )
    from pvlib import iotools

    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "TMY3":
                data, site = iotools.read_tmy3(io.StringIO(text), coerce_year=TYPICAL_YEAR)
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
    zone = timezone(timedelta(hours=round(float(site["longitude"]) / 15)), SOLAR_TIME)
    return data.set_axis(data.index.floor("h").tz_convert(zone))


def _hourly(path: Path, weather: pd.DataFrame) -> pd.DataFrame:
    weather = weather.groupby(level=0, sort=False).mean() if weather.index.has_duplicates else weather
    breaks = np.flatnonzero(np.diff(weather.index.as_unit("s").asi8) != 3600)
    if len(breaks):
        common = weather[~((weather.index.month == 2) & (weather.index.day == 29))]
        if (typical := typical_year(common.index)) is None:
            raise InputError(f"{path}: hours are missing after {weather.index[breaks[0]]}. Use the complete file.")
        weather = common.set_axis(typical)
    return weather.rename_axis("time")
