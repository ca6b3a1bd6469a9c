"""The weather formats that pvlib reads: TMY3, EPW, PVGIS and NSRDB, each on the clock that it documents."""

import io
import re
import warnings
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.alignment import typical_year
from scenario_gen.errors import InputError
from scenario_gen.irradiance import MIDDLE_H, OFFSET
from scenario_gen.reading.cells import HEAD_ROWS, Rows, is_workbook, read_cells
from scenario_gen.reading.clocks import find_zone, solar_zone, standard_offset
from scenario_gen.reading.series import Reading
from scenario_gen.reading.text import read_text
from scenario_gen.reading.time_columns import TYPICAL_YEAR
from scenario_gen.reading.weather_tables import IRRADIANCE, NSRDB_WIND_HEIGHT_M, TEMPERATURE, WIND

NAMES = {"ghi": IRRADIANCE, "temp_air": TEMPERATURE, "wind_speed": WIND}
FIRST_LINES = {
    "EPW": r"(?i:LOCATION),.*,[-+]?\d",
    "PVGIS": r"Latitude \(decimal degrees\):.*\nLongitude .*\nElevation ",
    "TMY3": r".*\nDate \(MM/DD/YYYY\),",
    "NSRDB": r"Source,.*,Local Time Zone.*\n.*\nYear,Month,Day,Hour,Minute,",
}
# CSV, JSON and EPW each spell it in their own way, and pvlib passes it on only for some.
PVGIS_OFFSET = re.compile(r'irradiance.time.offset[ "(h)]*:\s*(-?\d+\.?\d*)', re.IGNORECASE)
PVGIS_EPW = "LOCATION,unknown,-,unknown,ECMWF/ERA,"
SETTLED_BY_THE_FORMAT = ("where", "time_column", "decimal", "date_order", "stamps", "fill_gaps", "clock")


@dataclass(frozen=True)
class _Parsed:
    """pvlib's table, with each row in the hour that it stands for, and what the format says of the site."""

    data: pd.DataFrame
    longitude: float | None = None
    """Only where the sun can confirm the clock."""
    offset_h: float = MIDDLE_H
    """How long after the start of each hour its irradiance was taken."""
    site_zone: tzinfo | None = None
    """Only where the rows may be in another."""


def as_published(path: Path, reading: Reading) -> tuple[str, str] | None:
    """The file's format and its text as pvlib expects it, however it was saved since. None if it has another format."""
    if not is_workbook(path) and re.match(r'(?s)\s*\{.*"outputs"', text := read_text(path, reading.encoding)):
        return "PVGIS", text.strip()
    sheets, separator = read_cells(path, reading.sheet, reading.encoding)
    for rows in sheets.values():
        head = _with_commas(rows[:HEAD_ROWS], " ")
        for kind, start in FIRST_LINES.items():
            if found := re.search(f"(?m)^{start}", head):
                data = [(at, "".join(cells)) for at, (_, cells) in enumerate(rows) if cells[0][:1].isdigit()]
                has_decimal_commas = separator != "," and not any("." in cells for _, cells in data[1:])
                own = rows[head.count("\n", 0, found.start()) : data[-1][0] + 1 if data else None]
                return kind, _with_commas(own, "." if has_decimal_commas else " ")
    return None


def _with_commas(rows: Rows, for_comma: str) -> str:
    """pvlib splits at every comma, so those within cells are replaced. PVGIS's `name: value` stays one cell."""
    text = "".join("\0".join(cells) + "\n" for _, cells in rows)
    return text.replace(",", for_comma).replace(":\0", ":").replace("\0", ",")


def read_with_pvlib(path: Path, kind: str, text: str, reading: Reading) -> tuple[pd.DataFrame, float | None]:
    """The hourly weather in a file of this `kind`, and the longitude at which the sun should fit its clock."""
    read = {"EPW": _epw, "PVGIS": _pvgis, "TMY3": _tmy3, "NSRDB": _nsrdb}[kind]
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = read(text)
            weather = parsed.data.filter(items=NAMES).rename(columns=NAMES).astype(float)
    except Exception as error:  # pvlib raises anything at a damaged file
        cause = re.split(r"[\n]|\. ", str(error))[0] or type(error).__name__
        raise InputError(f"{path}: cannot be read as {kind} ({cause}). Use the file as it was downloaded.") from None
    if weather.empty or weather.index.hasnans or not abs(parsed.longitude or 0) <= 360:
        raise InputError(f"{path}: lacks the weather, times or longitude of {kind}. Use the file as it was downloaded.")
    notes: list[str] = []
    weather = _hourly(path, weather, notes)
    idle = [key for key in SETTLED_BY_THE_FORMAT if getattr(reading, key)]
    zone = parsed.site_zone or weather.index.tz
    if reading.timezone:  # it can only be the zone in which the hours are shown
        wanted = find_zone(reading.timezone)
        if parsed.site_zone or standard_offset(wanted, TYPICAL_YEAR) == standard_offset(zone, TYPICAL_YEAR):
            zone = wanted
        else:
            idle.append("timezone")
    notes += [f"{key} has no effect, since {kind} settles it." for key in idle]
    weather = weather.tz_convert(zone)
    weather.attrs = {"warnings": [f"{path.name}: {note}" for note in notes], OFFSET: parsed.offset_h}
    weather.attrs["wind_height_m"] = NSRDB_WIND_HEIGHT_M if kind == "NSRDB" else None
    return weather, parsed.longitude


def _tmy3(text: str) -> _Parsed:
    from pvlib.iotools import read_tmy3

    data, site = read_tmy3(io.StringIO(text), coerce_year=TYPICAL_YEAR)
    return _Parsed(data.shift(-1, "h"), site["longitude"])  # its stamps end the hour


def _epw(text: str) -> _Parsed:
    from pvlib.iotools import read_epw

    data, site = read_epw(io.StringIO(text))
    if not (PVGIS_OFFSET.search(text) or text.startswith(PVGIS_EPW)):
        return _Parsed(data, site["longitude"])
    # PVGIS writes the rows of its CSV file, which are in UTC, whichever zone the first line names.
    in_utc = data.tz_localize(None).tz_localize("UTC")
    return _Parsed(in_utc, site["longitude"], _pvgis_offset_h(text, MIDDLE_H), solar_zone(site["longitude"]))


def _pvgis(text: str) -> _Parsed:
    from pvlib.iotools import read_pvgis_hourly, read_pvgis_tmy

    form = "json" if text.startswith("{") else "csv"
    if "time(UTC)" in text:
        data, meta = read_pvgis_tmy(io.StringIO(text) if form == "json" else io.BytesIO(text.encode()), form)
        offset_h = _pvgis_offset_h(text, MIDDLE_H)
        data.index = data.index if (typical := typical_year(data.index)) is None else typical
    else:
        data, meta = read_pvgis_hourly(io.StringIO(text), form)
        parts = ["poa_global"] if "poa_global" in data else ["poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"]
        data["ghi"] = data[parts].sum(axis=1, skipna=False)
        offset_h = data.index[0].minute / 60 or _pvgis_offset_h(text, 0.0)
    site = meta["inputs"].get("location", meta["inputs"])
    return _Parsed(data, None, offset_h, solar_zone(float(site["longitude"])))


def _pvgis_offset_h(text: str, otherwise_h: float) -> float:
    """From the start of the hour. An EPW file counts back from its end."""
    return float(stated[1]) % 1 if (stated := PVGIS_OFFSET.search(text)) else otherwise_h


def _nsrdb(text: str) -> _Parsed:
    from pvlib.iotools import read_nsrdb_psm4

    data, site = read_nsrdb_psm4(io.StringIO(text))
    offset_h = float(np.mean(data.index.minute)) / 60  # its values are those of the instants that it stamps
    return _Parsed(data, site["longitude"], offset_h, find_zone(f"UTC{site['Local Time Zone']:+}"))


def _hourly(path: Path, weather: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The mean of each hour. Months of different years make a typical year, and NSRDB may leave out a leap day."""
    weather = weather.groupby(weather.index.floor("h"), sort=False).mean().rename_axis("time")
    steps_h = np.diff(weather.index.as_unit("s").asi8) / 3600
    if (steps_h == 1).all():
        return weather
    common = weather[weather.index.strftime("%m-%d") != "02-29"]
    if (typical := typical_year(common.index)) is not None:
        return common.set_axis(typical)
    for at in np.flatnonzero(steps_h != 1):
        if steps_h[at] != 25 or f"{weather.index[at + 1]:%m-%d %H}" != "03-01 00":
            raise InputError(f"{path}: hours are missing after {weather.index[at]}. Use the complete file.")
    notes.append("it leaves out 29 February, which repeats the 28th.")
    weather = weather.asfreq("h")
    return weather.where(weather.notna() | (weather.index.day != 29)[:, None], weather.shift(24))
