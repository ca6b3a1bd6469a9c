"""What a file says of its clock and its place: in a column's name, in a column of its own, or in its remarks."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np

from scenario_gen.errors import InputError
from scenario_gen.reading.cells import plain_name
from scenario_gen.reading.clocks import find_zone, solar_zone
from scenario_gen.reading.dates import OFFSETS_H, UNCLEAR_ZONES
from scenario_gen.reading.numerals import is_number
from scenario_gen.reading.tables import Table
from scenario_gen.reading.time_columns import names_an_end, words_of

# Names that cover winter and summer time alike.
WALL_CLOCKS = {
    "CET ?/ ?CEST|MEZ ?/ ?MESZ": "Europe/Berlin",
    "EET ?/ ?EEST": "Europe/Helsinki",
    "WET ?/ ?WEST": "Europe/Lisbon",
    "(GMT|UTC) ?/ ?BST": "Europe/London",
    r"EST ?/ ?EDT|(?i:ept|eastern (prevailing )?time)|\(ET\)": "America/New_York",
    r"CST ?/ ?CDT|CPT|(?i:central (prevailing )?time)|\(CT\)": "America/Chicago",
    r"MST ?/ ?MDT|MPT|(?i:mountain (prevailing )?time)|\(MT\)": "America/Denver",
    r"PST ?/ ?PDT|PPT|(?i:pacific (prevailing )?time)|\(PT\)": "America/Los_Angeles",
    "AEST ?/ ?AEDT": "Australia/Sydney",
}
# European files name one season's time and mean the clock on the wall; their stamps show which it is.
REGIONS = {"(?i:ces?t)|MES?Z": "Europe/Berlin", "EES?T": "Europe/Helsinki", "WET": "Europe/Lisbon"}
REGIONS |= {"BST": "Europe/London"}
ZONE_NAME = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada|Etc)/[\w/+-]*\w"
UTC_NAME = r"(?i:(?<![a-z])(?:UTC|GMT)(?![a-z]) ?(?:[-+]\d\d?(?::?\d\d)?)?)"
ZONE_COLUMN = re.compile(r"zone$|\btz\b|offset", re.IGNORECASE)
ABOUT_TIME = re.compile(r"time|zeit|stamp|date|\btz\b|hour|heure|hora", re.IGNORECASE)
ABOUT_THE_EXPORT = re.compile(r"(export|generat|creat|download|print|updat|retriev|erstellt)\D*\d.*", re.IGNORECASE)


@dataclass(frozen=True)
class StatedZone:
    zone: tzinfo | None = None
    """That of the stamps."""
    offset_s: np.ndarray | None = None
    """Or each row's own offset from UTC."""
    is_wall_clock: bool = False
    """Whether the file says that its stamps follow summer time."""
    place: tzinfo | None = None
    """The zone of the site, which may differ from that of the stamps."""
    unclear: str = ""
    """Words that name a zone, but not just one."""


def stated_zone(table: Table, time_columns: list[str], value_column: str = "") -> StatedZone:
    """The nearest statement counts: the time's name, a column of zones, the value's name, and then the remarks."""
    in_column, in_remarks = _in_column(table, time_columns[0] if time_columns else ""), _in_remarks(table, time_columns)
    in_value = _in_text(value_column) if re.search(UTC_NAME, value_column) else StatedZone()
    statements = [*(_in_text(name) for name in time_columns), in_column, in_value, in_remarks]
    found = next((each for each in statements if each.zone or each.offset_s is not None or each.unclear), StatedZone())
    longitude = stated_longitude(table)
    place = in_column.place or in_remarks.place or (None if longitude is None else solar_zone(longitude))
    return replace(found, place=place)


def stated_longitude(table: Table) -> float | None:
    """In degrees east."""
    inline = re.search(r"(?i)\blongitude\b[^\d\n-]{0,25}(-?\d+(?:\.\d+)?)(?![\d.]*°? ?W)", table.remark_text)
    return _number(_settings(table).get("longitude") or (inline[1] if inline else ""), 360)


def is_mean_before_stamp(table: Table, column: str) -> bool:
    """Whether this is Open-Meteo's radiation, which it documents as the mean of the step that ends at the stamp."""
    is_mean = re.search("radiation|irradiance", column, re.IGNORECASE) and "instant" not in column.lower()
    is_its_name = re.fullmatch(r"(shortwave|direct|diffuse)_radiation \(W/m²\)", column)
    return bool(is_mean and (is_its_name or "utc_offset_seconds" in _settings(table)))


def _number(text: str, largest: float) -> float | None:
    with suppress(ValueError):
        if abs(value := float(text.replace(",", "."))) <= largest:
            return value
    return None


def _fixed(hours: float | None) -> tzinfo | None:
    return None if hours is None else timezone(timedelta(minutes=round(hours * 60)))


def _settings(table: Table) -> dict[str, str]:
    """The remarks that give a value to a name: beside it, or below it as NSRDB and Open-Meteo do."""
    settings: dict[str, str] = {}
    for at, values in enumerate(table.remarks):
        if len(values) > 2 and any(map(is_number, values)):
            for names in reversed(table.remarks[max(at - 2, 0) : at]):  # a row of units may stand between
                settings = (
                    dict(zip(map(plain_name, names), values, strict=False)) if len(names) > 2 else {}
                ) | settings
    for cells in table.remarks:
        if len(pair := cells if len(cells) > 1 else re.split("[:=]", cells[0], maxsplit=1)) == 2:
            settings[plain_name(pair[0].strip("#: "))] = pair[1].strip()
    return settings


def _in_text(text: str) -> StatedZone:
    def has(letters: str) -> re.Match[str] | None:
        return re.search(rf"(?<![A-Za-z])(?:{letters})(?![A-Za-z])", spaced)

    spaced = words_of(text)
    if named := re.search(ZONE_NAME, text):
        with suppress(InputError):
            return StatedZone(find_zone(named[0]))
    for letters, zone in WALL_CLOCKS.items():
        if has(letters):
            return StatedZone(find_zone(zone), is_wall_clock=True)
    for letters, zone in REGIONS.items():
        if has(letters):
            return StatedZone(find_zone(zone))
    if utc := re.search(UTC_NAME, spaced):
        with suppress(InputError):
            return StatedZone(find_zone(utc[0]))
        return StatedZone(unclear=utc[0])
    if fixed := has("|".join(name.upper() for name in OFFSETS_H if name not in ("z", "west"))):
        return StatedZone(_fixed(OFFSETS_H[fixed[0].lower()]))
    unclear = has("|".join(UNCLEAR_ZONES).upper())
    return StatedZone(unclear=unclear[0] if unclear else "")


def _in_column(table: Table, time_column: str) -> StatedZone:
    names = [name for name in table.labels if ZONE_COLUMN.search(words_of(name))]
    for name in sorted(names, key=lambda name: _is_of_leaving(name) != _is_of_leaving(time_column)):
        cells = table.text(name)
        distinct = [cell for cell in dict.fromkeys(cells) if cell]
        if len(distinct) == 1 and re.fullmatch(ZONE_NAME, distinct[0]):
            zone = _in_text(distinct[0]).zone
            return StatedZone(zone, place=zone)
        offsets_h = {cell: _offset_h(cell, name, distinct) for cell in distinct[:20]}
        if 0 < len(distinct) <= 20 and None not in offsets_h.values():
            if len(distinct) == 1 and distinct[0].upper() in ("CET", "MEZ", "EET", "WET"):
                return _in_text(distinct[0].upper())
            return StatedZone(offset_s=np.array([offsets_h.get(cell) for cell in cells], dtype=float) * 3600)
        if distinct and re.search("time|tz|utc", name, re.IGNORECASE):
            return StatedZone(unclear=", ".join(distinct[:3]))
    return StatedZone()


def _is_of_leaving(column: str) -> bool:
    return names_an_end(column) or bool(re.search(r"depart|disconnect|stop|out\b", words_of(column), re.IGNORECASE))


def _offset_h(cell: str, column: str, others: list[str]) -> float | None:
    if not re.search("time|zeit|tz|utc|gmt", column, re.IGNORECASE) and not re.search("UTC|GMT|ST$|DT$|ET$|:", cell):
        return None  # a price zone, or an offset of something else
    if cell.lower() == "cst" and "cdt" in map(str.lower, others):
        return -6
    if cell.lower() in OFFSETS_H and (cell.lower() != "west" or "wet" in map(str.lower, others)):
        return OFFSETS_H[cell.lower()]
    if (number := _number(cell, 14 * 3600)) is not None and not re.fullmatch(r"[-+][01]\d[034][05]", cell):
        hours = number / (3600 if "sec" in column.lower() else 60 if "min" in column.lower() else 1)
        return hours if abs(hours) <= 14 else None
    with suppress(InputError):
        if (offset := find_zone(cell).utcoffset(None)) is not None:
            return offset / timedelta(hours=1)
    return None


def _in_remarks(table: Table, time_columns: list[str]) -> StatedZone:
    text = table.remark_text
    for column in time_columns:
        if own := re.search(rf"\b{re.escape(column)} in ({ZONE_NAME}|{UTC_NAME})", text):
            return _in_text(own[1])
    if known := _of_a_weather_service(table):
        return known
    lines = [ABOUT_THE_EXPORT.sub("", line) for line in text.splitlines()]
    about_time = [line for line in lines if ABOUT_TIME.search(line) or re.search(f"{ZONE_NAME}|{UTC_NAME}", line)]
    about_time += [value for key, value in _settings(table).items() if key in ("timezone", "time_zone")]
    found = {str(each.zone or each.unclear): each for each in map(_in_text, about_time) if each.zone or each.unclear}
    if any("local" in name.lower() for name in time_columns):
        found.pop("UTC", None)
    return StatedZone(unclear=" and ".join(found)) if len(found) > 1 else next(iter(found.values()), StatedZone())


def _of_a_weather_service(table: Table) -> StatedZone | None:
    settings, text = _settings(table), table.remark_text
    if (seconds := _number(settings.get("utc_offset_seconds", ""), 14 * 3600)) is not None:
        # Open-Meteo keeps one offset through the whole file, whichever zone it names.
        named = settings.get("timezone", "")
        return StatedZone(_fixed(seconds / 3600), place=_in_text(named).zone if "/" in named else None)
    if zone := _fixed(_number(settings.get("time_zone") or settings.get("timezone", ""), 14)):  # NSRDB
        return StatedZone(zone, place=_fixed(_number(settings.get("local_time_zone", ""), 14)))
    if "Longitude (decimal degrees)" in text and re.fullmatch(r"\d{8}:\d{4}", table.cells[0][0]):  # PVGIS
        return StatedZone(UTC)
    if re.search(r"\bin LST\b", text) and (longitude := stated_longitude(table)) is not None:  # NASA POWER
        return StatedZone(solar_zone(longitude))
    if table.has("Date (MM/DD/YYYY)") and table.remarks and len(table.remarks[0]) > 5:  # TMY3
        return StatedZone(_fixed(_number(table.remarks[0][3], 14)))
    return None
