"""The JSON of Open-Meteo, NASA POWER and PVGIS, laid out as each one's CSV is."""

import json
import re
from pathlib import Path
from typing import Any

from scenario_gen.errors import InputError

JSON = re.compile(r'\s*(\[\s*)?\{\s*"')
Cells = list[list[Any]]


def json_rows(path: Path, text: str) -> Cells:
    """Remarks on the place and its clock, then a header, then a row for each stamp."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). Use the file as it was downloaded.") from None
    if isinstance(content, list) and len(content) == 1:
        content = content[0]
    try:
        if "properties" in content:
            return _nasa_power(content)
        return _pvgis(content) if "outputs" in content else _open_meteo(content)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(
            f"{path}: is not the hourly JSON of Open-Meteo, NASA POWER or PVGIS for one place. Save the data as CSV."
        ) from None


def _open_meteo(content: dict[str, Any]) -> Cells:
    block = "hourly" if "hourly" in content else "minutely_15"
    units = content.get(f"{block}_units", {})
    keys = [key for key in ("latitude", "longitude", "utc_offset_seconds", "timezone") if key in content]
    header = [f"{name} ({units[name]})" if name in units and name != "time" else name for name in content[block]]
    return [keys, [content[key] for key in keys], header, *map(list, zip(*content[block].values(), strict=True))]


def _nasa_power(content: dict[str, Any]) -> Cells:
    columns, about = content["properties"]["parameter"], content.get("parameters", {})
    standard = content.get("header", {}).get("time_standard", "LST")
    remarks = [[f"# NASA/POWER dates in {standard}"], [f"# Longitude {content['geometry']['coordinates'][0]}"]]
    header = ["time", *(f"{name} ({about[name]['units']})" if name in about else name for name in columns)]
    stamps = dict.fromkeys(stamp for values in columns.values() for stamp in values)
    return [*remarks, header, *([stamp, *(values.get(stamp) for values in columns.values())] for stamp in stamps)]


def _pvgis(content: dict[str, Any]) -> Cells:
    rows = content["outputs"].get("hourly") or content["outputs"]["tmy_hourly"]
    remark = f"# Longitude (decimal degrees): {content['inputs']['location']['longitude']}"
    return [[remark], list(rows[0]), *([row[name] for name in rows[0]] for row in rows)]
